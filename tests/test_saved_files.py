"""Files that a release saved must open in every later one. Add to tests/saved; never edit it."""

import re
from pathlib import Path

import pytest
from tolerance import near

import capacity
from capacity import Link, Purification
from capacity.model import hardware_of

SAVED = Path(__file__).parent / "saved"


def test_a_toml_switch_of_format_1():
    switch = capacity.load(SAVED / "switch-1.toml")
    assert (switch.name, switch.slot, switch.max_swaps) == ("Every key but memories", "10 us", 2)
    assert switch.purification == Purification("dejmps", 0.85)
    assert switch.links[2] == Link("noisy", 0.9, channels=4, fidelity=0.9)
    assert switch.p == near([0.5, 1 - 0.95**2, 0.9, 0.9])
    assert switch.request_names[:2] == ("named", "plain-budget-noisy")
    assert switch.q == near([0.5, 1, 1, 1, 1])
    assert switch.rates == near([0.01] * 5)


def test_a_network_of_format_3():
    network = capacity.load(SAVED / "switch-3-network.toml")
    assert network.node_names == ("delft", "utrecht", "arnhem", "breda")
    assert network.nodes[0] == capacity.Node(
        "delft", 0, swap_fidelity=0.99, latitude=52, longitude=4.36
    )
    assert network.nodes[1] == capacity.Node("utrecht", 0.9, max_swaps=1, swap_fidelity=0.97)
    assert (network.swapping, network.max_routes) == ("together", 4)
    assert network.rates == near([0.005, 0.01, 0.01, 0.01])
    assert [route.links for route in network.routes] == [(0, 1), (1,), (1, 3), (3,)]


def test_a_json_switch_of_format_1():
    switch = capacity.load(SAVED / "switch-1.json")
    assert (switch.memories, len(switch.requests)) == (3, 10)
    assert capacity.margin(switch).scale == near(0.352 / 0.3)


@pytest.mark.parametrize(("kind", "arithmetic"), [("rows", "exact"), ("gains", "floating-point")])
def test_a_certificate_of_format_1(kind, arithmetic):
    verdict = capacity.verify(SAVED / f"certificate-1-{kind}.json")
    assert (verdict.valid, verdict.arithmetic) == (True, arithmetic)


def test_a_certificate_of_format_1_keeps_the_rounds_that_it_was_made_with():
    """Its poorer link was purified, though beside this partner it need not be."""
    verdict = capacity.verify(SAVED / "certificate-1-unequal.json")
    assert (verdict.valid, verdict.arithmetic) == (True, "exact")
    assert [link.rounds for link in verdict.switch.links] == [0, 1]


def test_a_switch_of_format_2_with_clocks_rounds_and_a_pool():
    switch = capacity.load(SAVED / "switch-2-multiplexed.toml")
    assert (switch.memories, switch.purification) == (7, Purification("dejmps", 0.85, "after"))
    assert [link.rounds for link in switch.links] == [None, None, 1]
    assert switch.p == near([1 - 0.7**4, 1 - (0.5**2 + 0.5**3) / 2, 0.9])


@pytest.mark.parametrize("kind", ["pool", "rounds", "window"])
def test_a_certificate_of_format_2_for_one_slot(kind):
    assert capacity.verify(SAVED / f"certificate-2-{kind}.json").valid


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("2-multiplexed", "the period of link counted does not divide the slot"),
        ("2-slow-clock", "the period of link a does not divide the slot"),
        ("2-buffer", "more pairs than it has.*fewer memories than channels"),
        ("1-underflow", "link far has a chance too small for a double"),
    ],
)
def test_a_certificate_of_a_wrong_answer_opens_and_says_why_it_is_not_valid(kind, reason):
    verdict = capacity.verify(SAVED / f"certificate-{kind}.json")
    assert not verdict.valid
    assert re.search(reason, verdict.reason)


def test_a_switch_of_format_2_that_keeps_pairs():
    switch = capacity.load(SAVED / "switch-2-stored.toml")
    assert switch.min_fidelity == 0.8
    assert switch.links[0] == Link("lossy", 0.3, buffer=2, lifetime="50 us", cutoff="2 slots")
    assert (switch.links[1].coherence, switch.links[2].buffer) == ("0.1 ms", "unlimited")
    # Two slots at a coherence of ten leave a fidelity of 0.864, three 0.806 and four 0.753.
    cutoffs = [storage.cutoff for storage in hardware_of(switch).storages]
    assert cutoffs == [2, 3, 3]


def test_a_switch_of_format_3_with_heralds_and_noise():
    switch = capacity.load(SAVED / "switch-3-noise.toml")
    assert [link.period for link in switch.links] == ["round trip", "one way", "2 slots"]
    assert [request.swap_fidelity for request in switch.requests] == [0.99, 1, 1, 1]
    assert switch.p == near([0.1 / 5, 0.01 / 5, 0.3 / 2])
    storages = hardware_of(switch).storages
    assert [storage.herald_age for storage in storages] == near([5, 5, 0])
    assert [storage.dephasing for storage in storages] == near([500, 200, float("inf")])
    # The noisy swap gives 0.9 at Z = 0.8176. That takes 28.8 slots, 5 of them before the herald.
    assert [storage.cutoff for storage in storages] == [23] * 3


@pytest.mark.parametrize("kind", ["stored", "long-cutoff"])
def test_a_certificate_of_format_2_for_stored_pairs(kind):
    verdict = capacity.verify(SAVED / f"certificate-2-{kind}.json")
    assert (verdict.valid, verdict.arithmetic) == (True, "exact")


def test_a_certificate_of_format_3_for_stored_pairs_in_a_pool():
    verdict = capacity.verify(SAVED / "certificate-3-pool.json")
    assert (verdict.valid, verdict.arithmetic, verdict.switch.memories) == (True, "exact", 3)


def test_a_certificate_of_format_3_with_one_waiting_pair():
    verdict = capacity.verify(SAVED / "certificate-3-waiting.json")
    assert (verdict.valid, verdict.arithmetic) == (True, "exact")


def test_a_certificate_of_format_3_for_a_stepwise_network():
    verdict = capacity.verify(SAVED / "certificate-3-stepwise.json")
    assert (verdict.valid, verdict.all_routes) == (True, False)
