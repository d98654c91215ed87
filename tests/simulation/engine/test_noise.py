"""Delivered fidelities and secret keys, against known values and states worked out by hand."""

import math

import numpy as np
import pytest
from queueing import assert_holds, saturated, two_link_rate, two_links

import capacity
import simulate
from capacity import InputError, Link, Request, Switch


def bb84(error_x, error_z):
    return 1 + sum(e * math.log2(e) for e in (error_x, 1 - error_x, error_z, 1 - error_z) if e)


@pytest.mark.parametrize(
    ("key", "fidelity", "fraction"),
    [
        ("coherence", 0.935949, bb84(*[2 * (1 - 0.935949) / 3] * 2)),
        ("dephasing", 0.957300, 0.745460),
    ],
)
def test_known_fidelities_and_key_rates(key, fidelity, fraction):
    switch = two_links((0.1, 0.05), cutoff="10 slots", **{key: "50 slots"})
    result = saturated(switch, slots=5e6)
    assert_holds(result, "mean_fidelity", [fidelity], 0.002)
    assert_holds(result, "key_rate", [two_link_rate((0.1, 0.05), cutoff=10) * fraction], 0.04)
    assert result.key_rate / result.throughput == pytest.approx(fraction, abs=0.003)


@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.parametrize("keys", [{}, {"buffer": 1}])
def test_a_noisy_swap_of_fresh_pairs(keys, scheduled):
    switch = two_links((1.0, 1.0), fidelity=0.97, swap_fidelity=0.99, **keys)
    policy = capacity.margin(switch).schedule if scheduled else "max-weight"
    result = saturated(switch, policy, slots=1000)
    assert result.mean_fidelity == pytest.approx([0.931984], abs=1e-6)
    assert result.key_rate == pytest.approx([0.467442], abs=1e-6)
    assert "Secret bits a slot" in repr(result)


@pytest.mark.parametrize("keys", [{}, {"c.buffer": 1}])
def test_a_pair_has_aged_by_the_time_that_it_is_heralded(keys):
    noise = {"length": "20 km", "coherence": "10 ms", "dephasing": "4 ms"}
    links = [Link("a", period="round trip", **noise), Link("b", period="one way", **noise)]
    requests = [Request(users, swap_fidelity=0.97) for users in (("a", "b"), ("a", "b", "c"))]
    switch = Switch([*links, Link("c", 0.5)], requests, slot="100 us").with_settings(keys)
    result = saturated(switch, "random", slots=1e4)
    # The heralds take 0.2 and 0.1 ms, and the swap keeps its state with chance 0.96.
    werners, phase = np.exp([-0.02, -0.01]), math.exp(-0.3 / 4)
    werner = 0.96 * werners.prod()
    ghz = 0.96 * (((1 + werners) / 2).prod() + phase * werners.prod()) / 2 + 0.04 / 8
    assert result.mean_fidelity == pytest.approx([(1 + werner + 2 * phase * werner) / 4, ghz])
    fraction = bb84((1 - phase * werner) / 2, (1 - werner) / 2)
    assert result.to_dict()["key_rate"] == [pytest.approx(result.throughput[0] * fraction), None]


def test_perfect_pairs_give_a_bit_each_and_the_report_is_silent():
    result = saturated(two_links((0.5, 0.5)), slots=1000)
    assert result.key_rate == result.throughput
    assert "Secret" not in repr(result)


@pytest.mark.parametrize(("spend", "ages"), [("oldest", [3, 2]), ("freshest", [0, 1])])
def test_which_pairs_are_spent(spend, ages):
    link = Link("a", 1.0, buffer="unlimited", cutoff="3 slots", dephasing="10 slots")
    counts = np.zeros((100, 1), int)
    counts[9::10] = 2  # In the next slot the link holds pairs of ages 3, 2, 1 and 0.
    result = simulate.run(Switch([link], [Request(("a",))]), arrivals=counts, seed=0, spend=spend)
    fidelities = (1 + np.exp(-np.array(ages) / 10)) / 2
    assert result.least_fidelity[0] == pytest.approx(fidelities.min())
    assert result.mean_fidelity[0] == pytest.approx(fidelities.mean())


def test_an_endless_stock_is_fully_dephased_at_one_end_and_fresh_at_the_other():
    switch = two_links((1.0, 0.1), buffer="unlimited", dephasing="2 slots")
    oldest, freshest = (saturated(switch, slots=2e4, spend=end) for end in ("oldest", "freshest"))
    assert (oldest.mean_fidelity[0], oldest.key_rate[0]) == (0.5, 0)
    assert (freshest.least_fidelity[0], freshest.key_rate[0]) == (1, freshest.throughput[0])


def test_what_cannot_be_spent():
    switch = two_links((0.5, 0.5), buffer=2)
    with pytest.raises(InputError, match="proved for spending the oldest"):
        simulate.run(switch, policy="schedule", spend="freshest")
    with pytest.raises(InputError, match="oldest"):
        simulate.run(switch, spend="youngest")
