"""Reading `--vary`."""

import itertools
import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sweeping import PAPER

from capacity import InputError, LimitError
from capacity.sweeps.grid import MAX_POINTS, grid_of


@pytest.mark.parametrize(
    ("key", "written", "values", "unit"),
    [
        ("p", "0.5:0.8:4", (0.5, 0.6, 0.7, 0.8), None),
        ("p", "80%:60%:3", (0.8, 0.7, 0.6), None),
        ("p", "0.5:0.5:1", (0.5,), None),
        ("p", "1e-4:1:5:log", (1e-4, 1e-3, 1e-2, 0.1, 1), None),
        (" P ", "[0.9, 0.1]", (0.9, 0.1), None),
        ("p", np.linspace(0.1, 0.4, 4), (0.1, 0.2, 0.3, 0.4), None),
        ("load", 2, (2,), None),
        ("alice.length", "500 m:1.5km:3", (0.5, 1, 1.5), "km"),
        ("slot", ["1 us", "1 ms"], (1e-6, 1e-3), "s"),
        ("rate", "1Hz,2kHz", (1, 2000), "Hz"),
        ("channels", "1:7:3", (1, 4, 7), None),
        ("channels", range(1, 4), (1, 2, 3), None),
        ("attempts", "1:4:5:log", (1, 2, 3, 4), None),
        ("protocol", "DEJMPS, bbpssw", ("dejmps", "bbpssw"), None),
    ],
)
def test_values(key, written, values, unit):
    (axis,) = grid_of(PAPER, {key: written}).axes
    assert (axis.values, axis.unit) == (values, unit)


def test_the_last_key_changes_fastest():
    grid = grid_of(PAPER, {"p": [0.2, 0.1], "load": [1, 2]})
    assert list(grid) == [(0.2, 1), (0.2, 2), (0.1, 1), (0.1, 2)]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({}, "vary must map keys to values"),
        ("p=0:1:3", "vary must map keys to values"),
        ({"lod": [1]}, 'Did you mean "load"'),
        ({"carl.p": [1]}, 'Did you mean "carol"'),
        ({"p": "0:1"}, "FIRST:LAST:COUNT"),
        ({"p": "0:1:0.1"}, "COUNT .* must be a whole number"),
        ({"p": "0:1:1"}, "2 or more"),
        ({"p": "0:1:3:log"}, "cannot start or end at 0"),
        ({"p": "0.1:1:3:lug"}, 'Did you mean "log"'),
        ({"p": []}, "no values"),
        ({"p": "0.5,,1"}, "finite number"),
        ({"p": [math.nan]}, "finite number"),
        ({"p": "0.5,50%"}, "0.5 comes twice"),
        ({"p": [1], "P": [0.5]}, "varied twice"),
        ({"p": [1], "length": ["1 km"]}, "cannot both vary"),
        ({"length": "10:50:5"}, "with a unit"),
        ({"rate": "0.1,2Hz"}, "with a unit"),
        ({"channels": "1:4:3"}, "A COUNT of 4"),
        ({"pairs": [1]}, "cannot be varied"),
        ({"protocol": "a:b:2"}, "takes a list"),
    ],
)
def test_mistakes_are_named(vary, message):
    with pytest.raises(InputError, match=message):
        grid_of(PAPER, vary)


@pytest.mark.parametrize(
    "vary",
    [
        {"p": "0:1:1e15"},
        {"p": "0:1:501", "q": "0:1:500"},
        {"p": "0," * MAX_POINTS + "1"},
        {"attempts": range(1, 10**15)},
        {"attempts": itertools.count(1)},
    ],
)
def test_a_huge_grid_is_refused_unbuilt(vary):
    with pytest.raises(LimitError, match="250,000"):
        grid_of(PAPER, vary)


def test_the_limit_itself_is_allowed():
    assert len(grid_of(PAPER, {"p": "0:1:500", "q": "0:1:500"})) == MAX_POINTS


_WORDS = ["0", "1", "7", "0.5", "-1", "1e-320", "1.7e308", "50%", "2km", "3 Hz", "log", ""]
_PIECES = st.lists(st.sampled_from(_WORDS) | st.text(max_size=3), max_size=5)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(
    key=st.sampled_from(["p", "load", "length", "rate", "channels", "protocol"]),
    text=st.builds(str.join, st.sampled_from(":,"), _PIECES) | st.text(),
)
def test_any_text_gives_a_grid_or_our_error(key, text):
    with suppress(InputError):
        (axis,) = grid_of(PAPER, {key: text}).axes
        assert len(set(axis.values)) == len(axis.values) > 0
        assert all(isinstance(value, str) or 0 <= value < math.inf for value in axis.values)
