"""Every Max-Weight kernel against the definition, and both against independent searches."""

import math
from dataclasses import replace
from functools import partial
from itertools import combinations, product
from types import SimpleNamespace

import brute_force
import numpy as np
import pytest
import rustworkx
from families import multiplexed_switch, random_switch, symmetric, three_equal_links
from tolerance import near

import simulate
from capacity import LimitError, Link, Request, Switch
from simulate.engine import lookup
from simulate.engine.policies import max_weight
from simulate.engine.policies.max_weight import (
    definition,
    link_selection,
    matching_graph,
    memory_allocation,
    packing,
)
from simulate.engine.switch_arrays import new_slot, switch_arrays_of


def decider(switch, kernel):
    """Return a function from queues and pairs to the swaps of each type, by one kernel."""
    arrays, rng = switch_arrays_of(switch), np.random.default_rng(0)
    chooser = kernel.chooser(arrays)
    workspace = chooser.new_workspace()  # Reused, as in a run, so that stale contents would show.

    def decide(queues, pairs):
        slot = new_slot(arrays, np.array(queues))
        slot.pairs[:] = pairs
        has_pairs = {i: slot.pairs[arrays.links_of(i)].min() for i in arrays.order}
        ready = [i for i in arrays.order if queues[i] and has_pairs[i] >= arrays.batches[i]]
        slot.ready[: len(ready)] = ready
        swaps = chooser.choose(workspace, arrays, slot, len(ready), rng)[0] if ready else 0
        assert swaps >= 0
        return np.bincount(slot.swaps[:swaps], minlength=len(queues))

    return decide


# It stands for a kernel's module, and builds on whichever suits the switch.
random_ties = SimpleNamespace(chooser=partial(max_weight.chooser, random_ties=True))


def largest_weight(switch, queues, pairs):
    return definition.weight(switch, queues, definition.max_weight(switch, queues, pairs))


def assert_is_max_weight(switch, queues, pairs, swaps):
    assert tuple(swaps) in definition.matchings(switch, queues, pairs)
    attained = definition.weight(switch, queues, swaps)
    assert attained == near(largest_weight(switch, queues, pairs), 1e-12)


def largest_expected_weight(switch, queues):
    return definition.expected_weight(switch, queues, definition.best_allocation(switch, queues))


def drawn(rng, links, users, channels):
    size = rng.integers(2, links + 1)
    parts = [Link(f"u{j}", 0.8, channels=int(rng.integers(channels)) + 1) for j in range(size)]
    groups = [rng.permutation(size)[: rng.choice(users)] for _ in range(rng.integers(1, 2 * size))]
    # Equal q, half the time, makes ties.
    q = rng.uniform(0.1, 1, len(groups)) if rng.random() < 0.5 else np.ones(len(groups))
    requests = [Request([f"u{j}" for j in g], each) for g, each in zip(groups, q, strict=True)]
    most = int(rng.integers(1, 4)) if rng.random() < 0.4 else None
    return Switch(parts, requests, max_swaps=most)


def drawn_states(rng, switch):
    """Yield queues, from so short that they bind to very long, and the pairs on each link."""
    for longest in (2, 3, 5, 100, 10**12):
        queues = rng.integers(longest, size=len(switch.requests))
        yield queues, [rng.binomial(supply.most, 0.85) for supply in switch.supplies]


def test_the_definition_agrees_with_the_brute_force_in_each_state():
    rng = np.random.default_rng(4)
    for _ in range(30):
        switch = drawn(rng, 5, (1, 2, 3), 3)
        for queues, pairs in drawn_states(rng, switch):
            options = brute_force.matchings(switch, pairs)
            allowed = options[(options <= queues).all(axis=1)]
            assert set(definition.matchings(switch, queues, pairs)) == set(map(tuple, allowed))
            heaviest = (allowed @ (switch.q * queues)).max()
            assert largest_weight(switch, queues, pairs) == near(heaviest, 1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_with_long_queues_the_definition_attains_the_support_function(seed):
    switch = multiplexed_switch(seed)
    queues = np.random.default_rng(seed).integers(10, 100, len(switch.requests))
    assert largest_expected_weight(switch, queues) == near(
        brute_force.support(switch, queues), 1e-9
    )


@pytest.mark.parametrize(
    ("kernel", "links", "users", "channels"),
    [
        (packing, 8, (1, 2, 3, 4), 1),
        (packing, 5, (1, 2, 3), 3),
        (matching_graph, 9, (1, 2, 2, 2), 1),
        (matching_graph, 5, (1, 2, 2, 2), 3),
        (random_ties, 5, (1, 2, 3), 3),
    ],
    ids=["packing", "packing-channels", "blossom", "blossom-channels", "random-ties"],
)
def test_a_kernel_attains_the_weight_of_the_definition(kernel, links, users, channels):
    rng = np.random.default_rng(0)
    for _ in range(40):
        switch = drawn(rng, links, users, channels)
        decide = decider(switch, kernel)
        for queues, pairs in drawn_states(rng, switch):
            assert_is_max_weight(switch, queues, pairs, decide(queues, pairs))


@pytest.mark.parametrize("max_swaps", [None, 3, 5])
@pytest.mark.parametrize("kernel", [packing, random_ties])
def test_packing_attains_it_with_purification_after_the_swap(kernel, max_swaps):
    switch = replace(three_equal_links(6, 0.9, 0.85, "after", q=0.7), max_swaps=max_swaps)
    decide, rng = decider(switch, kernel), np.random.default_rng(5)
    for _ in range(6):
        for queues, pairs in drawn_states(rng, switch):
            assert_is_max_weight(switch, queues, pairs, decide(queues, pairs))


@pytest.mark.parametrize("links", [16, 64])
def test_large_matchings_weigh_the_same_as_those_of_rustworkx(links):
    switch, rng = symmetric(links, 0.9), np.random.default_rng(1)
    decide, ends = decider(switch, matching_graph), np.array(switch.request_links)
    for longest, density in product((3, 30, 10**9), (0.05, 0.1, 0.3, 1) * 4):
        queues = rng.integers(longest, size=len(ends)) * (rng.random(len(ends)) < density)
        pairs = (rng.random(links) < 0.9).astype(int)
        graph, live = rustworkx.PyGraph(), pairs[ends].all(axis=1) & (queues > 0)
        edges = np.column_stack([ends, queues])[live].tolist()
        graph.extend_from_weighted_edge_list(list(map(tuple, edges)))
        theirs = rustworkx.max_weight_matching(graph, weight_fn=int)
        swaps = decide(queues, pairs)
        assert (np.bincount(np.repeat(ends, swaps, axis=0).ravel(), minlength=links) <= pairs).all()
        assert swaps @ queues == sum(graph.get_edge_data(*edge) for edge in theirs)


def assert_table_is_max_weight(switch, rng, at_random=False):
    """Run one slot of the table's kernel in every link state, with every swap succeeding."""
    table, types = lookup.table_for(switch_arrays_of(switch)), len(switch.requests)
    for state in range(2 ** len(switch.links)):
        before = rng.integers(rng.choice([2, 50]), size=types)
        queues, weights = before.copy(), np.append(switch.q * before, 0.0)
        states, successes = np.array([[state], [2**types - 1]], np.uint32)
        area, arriving = np.zeros(types), np.zeros(types, np.int32)
        uniforms = rng.random(1) if at_random else None
        lookup._serve_max_weight(
            table, weights, queues, area, states, arriving, successes, uniforms
        )
        pairs = [(state >> link) & 1 for link in range(len(switch.links))]
        assert_is_max_weight(switch, before, pairs, before - queues)


def test_the_lookup_table_attains_the_weight_of_the_definition(paper, monkeypatch):
    rng = np.random.default_rng(2)
    for _ in range(10):
        assert_table_is_max_weight(paper, rng)
    monkeypatch.setattr(lookup, "_MOST_UNROLLED", 0)  # Else each shape is compiled afresh.
    for _ in range(30):
        switch = drawn(rng, 5, (1, 2, 3), 1)
        assert_table_is_max_weight(switch, rng)
        assert_table_is_max_weight(switch, rng, at_random=True)


@pytest.mark.parametrize("kernel", [packing, matching_graph])
def test_pairs_are_never_spent_on_more_requests_than_are_queued(kernel):
    links = [Link(name, 1.0, channels=4) for name in "abc"]
    switch = Switch(links, [Request(("a", "b"), 1.0), Request(("a", "c"), 0.1)])
    # Four swaps of the first type would weigh most, but only one of them has a request.
    assert decider(switch, kernel)([1, 5], [4, 4, 4]).tolist() == [1, 3]


def mean_weight_attained(switch, kernel, queues):
    """Average a kernel's weight over every outcome of the links."""
    decide, states = decider(switch, kernel), brute_force.states(switch, range(len(switch.links)))
    return sum(chance * decide(queues, pairs) @ (switch.q * queues) for pairs, chance in states)


def test_memories_go_to_the_links_with_the_largest_expected_weight():
    switch = Switch.from_arrays([0.9] * 4, [(0, 1), (0, 2), (1, 2), (0, 3)], memories=3)
    attained = mean_weight_attained(switch, link_selection, np.array([2, 2, 2, 3]))
    assert attained == near(2.592)  # The triangle gives 1.944, and seeing the outcomes gives more.


@pytest.mark.parametrize("kernel", [link_selection, memory_allocation, random_ties])
def test_scarce_memories_on_links_of_one_channel(kernel):
    for seed in range(25):
        switch, rng = random_switch(seed, most_links=5), np.random.default_rng(seed)
        if len(switch.links) < 3:
            continue
        switch = replace(switch, memories=len(switch.links) - 1, max_swaps=seed % 3 or None)
        queues = rng.integers(6, size=len(switch.requests))
        attained = mean_weight_attained(switch, kernel, queues)
        assert attained == near(largest_expected_weight(switch, queues), 1e-12)
        assert attained == near(brute_force.support(switch, queues), 1e-12)


def test_scarce_memories_on_links_of_several_channels():
    """The kernel draws the pairs that its allocation makes, so each decision is checked apart."""
    switches = [
        s for s in map(multiplexed_switch, range(24)) if switch_arrays_of(s).short_of_memories
    ]
    assert len(switches) >= 6
    rng = np.random.default_rng(6)
    for switch, longest in product(switches, (3, 100)):
        arrays, queues = switch_arrays_of(switch), rng.integers(longest, size=len(switch.requests))
        chooser, slot = memory_allocation.chooser(arrays), new_slot(arrays, queues)
        work = chooser.new_workspace()
        chooser.choose(work, arrays, slot, 1, rng)

        allocation = work.vectors[memory_allocation._best_allocation(work)]
        attained = definition.expected_weight(switch, queues, allocation.tolist())
        assert attained == near(largest_expected_weight(switch, queues), 1e-12)
        for number, pairs in enumerate(work.vectors):
            if (pairs <= arrays.most_pairs).all():
                made = memory_allocation._trace_back(work, arrays, slot, number)
                swaps = np.bincount(slot.swaps[:made], minlength=len(queues))
                assert_is_max_weight(switch, queues, pairs.tolist(), swaps)


@pytest.mark.parametrize(
    ("switch", "kernel"),
    [
        (symmetric(3, 0.7), packing),
        (symmetric(20, 0.7), matching_graph),
        (three_equal_links(4, 0.9, 0.85, "after"), packing),
        (symmetric(4, 0.7, memories=3), link_selection),
        (symmetric(4, 0.7, memories=3).with_settings(channels=2), memory_allocation),
    ],
    ids=["few links", "many links", "purified", "scarce memories", "and channels"],
)
def test_each_kind_of_switch_gets_its_kernel(switch, kernel):
    assert max_weight.chooser(switch_arrays_of(switch)).choose is kernel.choose


def test_too_many_groups_of_three_are_refused_and_greedy_runs():
    rng, triples = np.random.default_rng(3), list(combinations(range(60), 3))
    switch = Switch.from_arrays([1.0] * 60, rng.permutation(triples)[:500])
    options = {"rates": [0.0] * 500, "backlog": [5] * 500, "slots": 10, "seed": 0}
    with pytest.raises(LimitError, match=r"exact Max-Weight is too costly.*greedy"):
        simulate.run(switch, **options)
    assert simulate.run(switch, policy="greedy", **options).served.sum() > 100


def test_too_many_choices_of_links_are_refused():
    with pytest.raises(LimitError, match=rf"{math.comb(30, 10):,} ways.*greedy"):
        simulate.run(symmetric(30, 0.5, memories=10))
