"""The ranking of a switch's own keys, against closed forms."""

import json
import math

import pytest
from clock import ticking, words
from tolerance import near

import capacity
from capacity import Link, Request, Switch


def one_request(*links, q=1.0, **keys):
    return Switch(links, [Request([link.name for link in links], q, 0.001)], **keys)


def two_links(p=0.1, **keys):
    return one_request(Link("a", p), Link("b", p)).with_settings(keys)


def by_key(result):
    return {each.key: each for each in result.improvements}


def gains(switch):
    return {key: each.gain for key, each in by_key(capacity.sensitivity(switch)).items()}


def stored_rate(p, partner_comes):
    """Two equal links of one memory, given the chance that a partner comes while a pair lasts."""
    lone = p * (1 - p) * partner_comes
    return (p * p + 2 * lone) / (1 + 2 * lone / p)


def rate_with_cutoff(p, cutoff):
    return stored_rate(p, 1 - (1 - p) ** cutoff)


def test_a_budget_is_advised_in_its_own_keys():
    far = Link("far", length="50 km", loss="3 dB", efficiency=0.5)
    switch = one_request(far, Link("near", 0.95), q=0.5)
    assert gains(switch) == {
        "far.length": near(10**0.1 - 1),
        "far.loss": near(10**0.03 - 1),
        "far.efficiency": near(0.1),
        "near.p": near(1 / 0.95 - 1),
        "far-near.q": near(0.1),
    }
    result = capacity.sensitivity(switch)
    assert words(result).startswith("Best to improve: far.length. Taking it from 50 km to 45 km")
    assert result.converged
    assert result.p_gain == near([0.01, 0.01])
    best = json.loads(json.dumps(result.to_dict(), allow_nan=False))["improvements"][0]
    assert best["lower"] <= 10**0.1 - 1 <= best["upper"]
    assert (best["value"], best["improved"], best["step"]) == ("50 km", "45 km", "10% shorter")


@pytest.mark.parametrize("period", ["round trip", "one way"])
def test_a_shorter_link_also_tries_more_often(period):
    switch = one_request(Link("a", length="50 km", period=period), slot="10 us")
    assert gains(switch) == {"a.length": near(10**0.1 / 0.9 - 1)}
    assert capacity.sensitivity(switch).p_gain == near([0.01])


def test_with_no_time_smooth_keys_are_estimated_and_the_rest_are_not_measured():
    link = Link("a", length="50 km", period="round trip", channels=2)
    result = capacity.sensitivity(one_request(link, slot="10 us"), time_limit=1e-9)
    length, channels = result.improvements
    assert length.gain == near(10**0.1 / 0.9 - 1)  # The margin is linear in the chance of a pair.
    assert all(map(math.isnan, (length.upper, channels.gain, channels.upper)))
    assert (result.converged, result.timed_out) == (False, True)
    assert "are estimates, because the time limit" in words(result)
    assert "Not measured: a.channels." in words(result)


@pytest.mark.parametrize("ticks", [10, 40, 160])
def test_a_proved_range_holds_the_gain_whenever_time_runs_out(ticks):
    with ticking():
        result = capacity.sensitivity(two_links(cutoff="3 slots"), time_limit=ticks)
    found = by_key(result)["cutoff"]
    truth = rate_with_cutoff(0.1, 4) / rate_with_cutoff(0.1, 3) - 1
    assert found.lower <= truth <= found.upper or (result.timed_out and math.isnan(found.gain))


def test_counts_rise_by_one():
    assert gains(one_request(Link("a", 0.2, channels=4)))["a.channels"] == near(1 / 4)
    assert gains(one_request(Link("a", 0.5, attempts=2)))["a.attempts"] == near(0.875 / 0.75 - 1)
    pool = Switch.from_arrays([0.5] * 4, [(j,) for j in range(4)], rates=[0.1] * 4, memories=2)
    assert gains(pool)["memories"] == near(1 / 2)


def test_one_more_memory_in_a_buffer():
    # The difference in stored pairs is a symmetric random walk. With the memories (1, 1) it has
    # three states, and with (2, 1) four; a link is blocked at its own end of the walk.
    p = 1e-6
    assert gains(two_links(p, buffer=1))["a.buffer"] == near((3 / 4) / (2 / 3) - 1, 1e-4)


@pytest.mark.parametrize(
    ("cutoff", "longer", "step"), [(0, 1, "one more slot"), (20, 22, "10% longer")]
)
def test_a_cutoff_moves_by_whole_slots(cutoff, longer, step):
    found = by_key(capacity.sensitivity(two_links(cutoff=f"{cutoff} slots")))["cutoff"]
    assert (found.improved, found.step) == (f"{longer} slots", step)
    assert found.gain == near(rate_with_cutoff(0.1, longer) / rate_with_cutoff(0.1, cutoff) - 1)


def test_a_lifetime_and_noise_that_nothing_limits():
    def rate(lifetime):
        survives = math.exp(-1 / lifetime)
        return stored_rate(0.1, 0.1 * survives / (1 - 0.9 * survives))

    found = gains(two_links(lifetime="10 slots", coherence="5 slots"))
    assert found["lifetime"] == near(rate(11) / rate(10) - 1)
    assert found["coherence"] == found["a.coherence"] == 0


@pytest.mark.parametrize(("key", "share"), [("coherence", 3 / 4), ("dephasing", 1 / 2)])
def test_a_time_of_decay_steps_far_enough_to_move_the_cutoff(key, share):
    # Two pairs of age t give 1 − share·(1 − exp(−2t/T)). So the floor is met up to t = 0.026·T.
    floor = 1 - share * (1 - math.exp(-2 * 0.026))
    found = by_key(capacity.sensitivity(two_links(**{key: "100 slots"}, min_fidelity=floor)))[key]
    assert (found.improved, found.step) == ("120 slots", "20% longer")
    assert found.gain == near(rate_with_cutoff(0.1, 3) / rate_with_cutoff(0.1, 2) - 1)


def test_a_link_outside_the_bottleneck_can_set_everyones_cutoff():
    links = [Link("a", 0.1), Link("b", 0.1), Link("c", 0.9, coherence="100 slots")]
    requests = [Request(["a", "b"], rate=0.01), Request(["c"], rate=0.01)]
    floor = (1 + math.exp(-0.028)) / 2  # One user's pair meets it for 2.8 slots, and then 3.08.
    found = gains(Switch(links, requests, min_fidelity=floor))
    assert found["c.coherence"] == near(rate_with_cutoff(0.1, 3) / rate_with_cutoff(0.1, 2) - 1)
    assert found["c.p"] == 0


def test_a_cutoff_that_would_break_the_floor_is_not_advised():
    floor = 1 - 0.75 * (1 - math.exp(-2 * 0.021))
    found = gains(two_links(coherence="100 slots", cutoff="2 slots", min_fidelity=floor))
    assert "a.p" in found
    assert not {"cutoff", "a.cutoff"} & set(found)


def test_a_swaps_noise_steps_far_enough_to_move_the_cutoff():
    # The floor is on the Werner parameter w·exp(−2t/100), where w = 1 − 4·error/3 for the swap.
    # It is met up to t = 3.5 + 50·ln w: 2.49 slots now, 2.997 with half the error, 3.5 with none.
    floor = (1 + 3 * math.exp(-0.07)) / 4
    switch = two_links(coherence="100 slots", swap_fidelity=0.985, min_fidelity=floor)
    found = by_key(capacity.sensitivity(switch))["swap_fidelity"]
    assert (found.improved, found.step) == (1, "100% less error")
    assert found.gain == near(rate_with_cutoff(0.1, 3) / rate_with_cutoff(0.1, 2) - 1)
