import math

import numpy as np
import pytest
from clock import ticking, words
from families import any_switch
from hypothesis import given
from tolerance import near

import capacity
from capacity import InputError, Link, Request, Switch


def scale_with(switch, key, value):
    return capacity.margin(switch.with_settings({key: min(value, 1)}), gap=1e-10).scale


def test_the_papers_derivatives(paper):
    result = capacity.sensitivity(paper)
    assert result.p == pytest.approx([0.375070, 1.031442, 0.281302], abs=5e-7)
    swaps = paper.rates / paper.q
    assert result.q == near(0.704 * swaps / paper.q / swaps.sum() ** 2)
    assert result.p_gain[1] == near(0.01)
    assert not result.corner
    assert str(result).startswith("Best to improve: bob.p.")


@given(any_switch(most_links=5, most_types=5))
def test_derivatives_and_gains_equal_finite_differences(switch):
    result, step = capacity.sensitivity(switch), 1e-5
    keys = [f"{link.name}.p" for link in switch.links] + [f"{r.name}.q" for r in switch.requests]
    values = [link.p for link in switch.links] + list(switch.q)
    slopes, gains = np.append(result.p, result.q), np.append(result.p_gain, result.q_gain)
    for key, value, slope, gain in zip(keys, values, slopes, gains, strict=True):
        if value is None:
            assert math.isnan(slope)
            continue
        rise = scale_with(switch, key, value * (1 + step)) / result.scale - 1
        assert slope * value / result.scale == pytest.approx(rise / step, abs=1e-4), key
        assert scale_with(switch, key, value * 1.01) == near(result.scale * (1 + gain), 1e-8)


def test_at_a_kink_one_improvement_alone_brings_nothing():
    twins = Switch.from_arrays([0.5, 0.5, 0.8], [(0, 2), (1, 2)], q=0.5, rates=[0.2, 0.1])
    result = capacity.sensitivity(twins)  # u1 <= 0.4 and u1 + u2 <= 0.6 both bind.
    assert result.corner
    assert result.p == pytest.approx([0.8 * 0.5 / 0.6, 0, 1 / 0.8], abs=1e-4)
    assert result.q == pytest.approx([0.4 / 0.6 / 0.5, 0], abs=1e-4)
    assert "Several facets bind" in " ".join(str(result).split())


def test_a_kink_between_groups():
    result = capacity.sensitivity(Switch.from_arrays([0.5, 0.5], [(0,), (1,)]), [1, 1])
    assert result.corner
    assert not np.concatenate([result.p, result.q, result.p_gain, result.q_gain]).any()
    assert str(result).startswith("No single improvement")


def test_a_gain_stops_at_a_probability_of_one():
    result = capacity.sensitivity(Switch.from_arrays([0.995, 1], [(0, 1)]), [1])
    assert result.p_gain == near([1 / 0.995 - 1, 0])
    assert result.p == near([1, 0.995])


def test_a_budget_is_differentiated_in_the_chance_of_one_try():
    switch = Switch([Link("a", length="50 km", attempts=3)], [Request(["a"], rate=1)])
    assert capacity.sensitivity(switch).p == near([3 * 0.9**2])


def test_a_type_that_can_never_be_served_is_named(paper):
    with pytest.raises(InputError, match="bob-carol can never be served"):
        capacity.sensitivity(paper.with_settings({"carol.p": 0}))


def test_at_the_time_limit_gains_are_called_estimates(paper):
    whole = capacity.sensitivity(paper)
    with ticking():
        result = capacity.sensitivity(paper, time_limit=25)
    assert (whole.converged, result.converged, result.timed_out) == (True, False, True)
    assert result.scale <= 0.825153488373 <= result.upper + 1e-12
    gains, doubts = (
        np.append(result.p_gain, result.q_gain),
        np.append(result.p_doubt, result.q_doubt),
    )
    assert np.isnan(doubts).any()
    assert result.p_doubt[1] < 1e-9  # The most promising key was solved first.
    assert gains == near(np.append(whole.p_gain, whole.q_gain), 2e-2)
    assert "are estimates, because the time limit" in words(result)
