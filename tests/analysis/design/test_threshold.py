import math

import pytest
from clock import ticking, words
from command_line import run
from families import any_switch, symmetric
from hypothesis import given
from tolerance import near

import capacity
from capacity import InputError, LimitError, Link, Request, Switch

FIBRE = Switch([Link("a", length="10 km")], [Request(["a"], 0.5, "1 Hz")], slot="1 ms")


@pytest.mark.parametrize(("settings", "least"), [({}, 0.868246484265), ({"q": 1}, 0.747620116177)])
def test_the_papers_least_common_p(paper, settings, least):
    result = capacity.threshold(paper.with_settings(settings), "p")
    assert (result.fits, result.value) == ("at least", near(least, 1e-10))
    assert result.scale >= 1


@pytest.mark.parametrize(
    ("key", "fits", "value", "unit"),
    [
        ("a.length", "at most", 50 * math.log10(500), "km"),
        ("attenuation", "at most", math.log10(500), "dB/km"),
        ("loss", "at most", 10 * math.log10(500) - 2, "dB"),
        ("efficiency", "at least", 2e-3 * 10**0.2, None),
        ("q", "at least", 1e-3 * 10**0.2, None),
        ("p", "at least", 2e-3, None),
        ("load", "at most", 500 / 10**0.2, None),
        ("rate", "at most", 0.5 / 10**0.2, None),
        ("slot", "at most", 0.5 / 10**0.2, "s"),
    ],
)
def test_each_key_of_one_fibre(key, fits, value, unit):
    result = capacity.threshold(FIBRE, key)
    assert (result.fits, result.value, result.unit) == (fits, near(value, 1e-9), unit)


def test_fewest_channels_and_attempts():
    switch = Switch.from_arrays([0.1], [(0,)])
    assert capacity.threshold(switch, "channels", [3.65]).value == 37
    assert capacity.threshold(switch, "channels", [0.5]).value == 5  # It fits exactly.
    assert capacity.threshold(switch, "attempts", [0.99]).value == math.ceil(math.log(0.01, 0.9))
    assert capacity.threshold(switch, "attempts", [1.01]).fits == "never"


def test_fewest_memories_and_swaps():
    assert capacity.threshold(symmetric(5, 0.4).with_settings(load=0.35), "memories").value == 3
    assert capacity.threshold(symmetric(8, 1.0).with_settings(load=2.5), "max_swaps").value == 3


def test_least_fidelity_is_where_a_round_of_purification_is_saved():
    switch = capacity.load("example:purified").with_settings(channels=2)
    needed = (1 + 3 * math.sqrt((4 * 0.85 - 1) / 3)) / 4
    assert capacity.threshold(switch, "fidelity").value == near(needed, 1e-9)


def test_no_value_works_or_every_value_does(paper):
    never = capacity.threshold(paper, "carol.p")
    assert (never.fits, never.value) == ("never", None)
    assert never.scale == near(0.56 / (0.35 / 0.9 + 0.15 / 0.7))
    assert str(never).startswith("No value of carol.p")
    for key in ("carol.p", "carol.length"):
        always = capacity.threshold(paper, key, [0.3, 0, 0])
        assert (always.fits, always.value) == ("always", None)
        assert str(always).startswith(f"Every value of {key}")


@given(any_switch(most_links=4, most_types=4))
def test_the_load_fits_at_the_threshold_and_not_just_past_it(switch):
    switch = switch.with_settings(load=0.9 * capacity.margin(switch).scale)
    value = capacity.threshold(switch, "q").value
    assert capacity.margin(switch.with_settings(q=value)).upper >= 1
    assert capacity.margin(switch.with_settings(q=value * (1 - 1e-7))).upper < 1


def test_a_search_that_outgrows_the_method_says_how_far_it_got(monkeypatch):
    monkeypatch.setattr("capacity.lp.models.one_slot.matcher.MAX_STATES", 6**3)
    monkeypatch.setattr("capacity.lp.models.window.oracle.MAX_CELLS", 0)
    with pytest.raises(LimitError, match=r"no value up to 5 lets the load fit\. At 6, .*limit"):
        capacity.threshold(symmetric(3, 0.5), "channels", [10, 10, 10])


@pytest.mark.parametrize(("key", "message"), [("pairs", "no threshold"), ("lenght", '"length"')])
def test_bad_keys(paper, key, message):
    with pytest.raises(InputError, match=message):
        capacity.threshold(paper, key)


@pytest.mark.parametrize("ticks", [30, 45])
def test_at_the_time_limit_the_threshold_lies_between_two_proved_values(paper, ticks):
    with ticking():
        result = capacity.threshold(paper, "p", time_limit=ticks)
    assert (result.fits, result.converged, result.timed_out) == ("at least", False, True)
    assert result.fails_at < 0.868246484265 < result.value
    assert "in doubt, because the time limit" in words(result)


def test_with_no_time_at_all_no_verdict_is_guessed():
    ran = run("capacity threshold example:paper --vary p --time-limit 1e-9 --json")
    assert (ran.code, ran.json["fits"], ran.json["value"]) == (3, "undecided", None)
