"""A pool of memories beside stored pairs, under the policies that look at the queues."""

from itertools import combinations

import numpy as np
import pytest
from queueing import assert_holds, saturated, two_link_rate, two_links

import simulate
from capacity import LimitError, Link, Purification, Request, Switch
from simulate.engine.arrivals import Poisson
from simulate.engine.pacing import Pacer
from simulate.engine.policies import NAMES
from simulate.engine.randomness import branch
from simulate.engine.replication import Replication
from simulate.engine.setup import Engine


def all_pairs(p, **keys):
    groups = list(combinations(range(len(p)), 2))
    return Switch.from_arrays(p, groups, rates=[0.01] * len(groups)).with_settings(keys)


@pytest.mark.parametrize("policy", NAMES)
@pytest.mark.parametrize(
    ("p", "keys", "slots"),
    [
        ((0.3, 0.2), {"cutoff": 2}, 2e5),
        ((0.3, 0.2), {"lifetime": 3}, 2e5),
        ((1e-7, 4e-7), {"lifetime": 3e6}, 1e12),
    ],
)
def test_two_memories_for_two_links_are_one_each(policy, p, keys, slots):
    in_slots = {key: f"{value} slots" for key, value in keys.items()}
    switch = two_links(p, channels=1, buffer=4, memories=2, **in_slots)
    result = saturated(switch, policy, slots=slots)
    assert_holds(result, "throughput", [two_link_rate(p, **keys)], 0.06)


def test_a_stored_pair_leaves_the_other_memories_to_its_partner():
    # Link b keeps nothing, so a swap waits for a to make its pair, which takes one memory, and then
    # for b, which tries with the other two.
    links = [Link("a", 1e-6, buffer=1), Link("b", 1e-6, channels=3)]
    result = saturated(Switch(links, [Request(("a", "b"))], memories=3), slots=5e10)
    assert_holds(result, "throughput", [1 / (1 / 1e-6 + 1 / 2e-6)], 0.05)


@pytest.mark.parametrize("policy", NAMES)
def test_pairs_that_never_expire_cannot_block_the_pool(policy):
    # While no request waits, the idle pool fills with pairs of the first links.
    groups = [(0, 1), (2, 3), (4, 5), (1, 3, 5)]
    switch = Switch.from_arrays([0.5] * 6, groups).with_settings(buffer=3, memories=3)
    counts = np.zeros((3000, 4), int)
    counts[100], counts[1500] = [0, 0, 20, 20], [20, 20, 20, 20]
    result = simulate.run(switch, arrivals=counts, policy=policy, seed=0)
    assert result.served.tolist() == [20, 20, 40, 40]


@pytest.mark.parametrize("policy", NAMES)
def test_no_more_memories_are_in_use_than_there_are(policy):
    links = [
        Link("a", 0.4, channels=3, buffer="unlimited"),
        Link("b", 0.3, channels=2, buffer=2, cutoff="4 slots"),
        Link("c", 0.2, channels=2),
        Link("d", 0.5, buffer=3, lifetime="5 slots"),
    ]
    switch = Switch(links, [Request(tuple(users), 0.8) for users in ("abc", "ab", "cd", "d")])
    engine = Engine(switch.with_settings(memories=4), policy)
    path = Replication(engine, Poisson(np.full(4, 0.04)), branch(0), np.zeros(4, np.int64))
    (pool,) = (each for each in path._loop._arguments if hasattr(each, "quotas"))
    most_held = 0
    for _ in range(400):
        path.advance(1, Pacer(1))
        assert pool.quotas.sum() <= 4
        assert (path.store.held <= np.minimum(pool.quotas, [4, 2, 0, 3])).all()
        most_held = max(most_held, path.store.held.sum())
    assert most_held == 4


# The margins are from an independent linear program over the whole decision process.
KNOWN = [
    (all_pairs([0.1] * 4, cutoff="5 slots", memories=3), 1.719818122),
    (all_pairs([0.2, 0.1, 0.05, 0.02], lifetime="30 slots", memories=3), 0.644627368),
    (all_pairs([0.03, 0.01, 0.02], channels=4, lifetime="40 slots", memories=4), 0.812857432),
]


@pytest.mark.parametrize(("switch", "margin"), KNOWN)
def test_max_weight_comes_near_the_exact_margin_and_does_not_pass_it(switch, margin):
    rates = np.full(len(switch.requests), 0.01 * margin)
    over = simulate.run(switch, 1.05 * rates, slots=1e6, seed=0)
    assert (over.intervals["throughput"].lower / rates).min() <= 1
    assert over.verdict != "stable"
    assert simulate.run(switch, 0.8 * rates, slots=2e6, seed=0).verdict == "stable"


def test_a_pool_that_cannot_run_short_changes_nothing():
    switch = all_pairs([0.1, 0.2, 0.3], buffer=2)
    runs = [
        simulate.run(each, slots=1e4, seed=0) for each in (switch, switch.with_settings(memories=6))
    ]
    assert runs[0].to_dict() == runs[1].to_dict()


def test_links_that_purify_need_room_to_do_so_side_by_side():
    links = [Link(name, 1.0, channels=2, fidelity=0.9, rounds=1, buffer=4) for name in "ab"]
    switch = Switch(links, [Request(("a", "b"))], purification=Purification("dejmps", 0.6))
    with pytest.raises(LimitError, match="memories = 4 or more"):
        saturated(switch.with_settings(memories=3), slots=100)
    # Each link purifies with this chance in a slot, and then its pair waits for the other's.
    success = 0.9**2 + 2 * 0.9 * 0.1 / 3 + 5 * (0.1 / 3) ** 2
    result = saturated(switch.with_settings(memories=4), slots=1e5)
    assert_holds(result, "throughput", [two_link_rate((success, success), cutoff=10**6)], 0.03)
