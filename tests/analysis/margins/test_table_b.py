"""T-states, matchings, the table b and the schedule, held against the definition."""

import math

import brute_force
import numpy as np
import pytest
from families import random_switch, seeds
from hypothesis import given
from hypothesis import strategies as st
from tolerance import near

import capacity
from capacity import InputError


def test_the_papers_states_and_matchings(paper):
    listed = capacity.link_states(paper)
    chances = dict(zip(map(tuple, listed.states.tolist()), listed.probabilities, strict=True))
    assert len(chances) == 8
    assert chances[1, 0, 1] == near(0.7 * 0.2 * 0.6)
    assert capacity.matchings(paper).tolist() == [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]


@given(seeds)
def test_every_matching_is_listed_once(seed):
    switch = random_switch(seed, hardware=True, most_links=4, most_types=4)
    expected = brute_force.matchings(switch, [supply.most for supply in switch.supplies])
    assert sorted(capacity.matchings(switch).tolist()) == sorted(expected.tolist())


@given(seeds, st.booleans(), st.booleans(), st.sampled_from(["enumerate", "generate"]))
def test_the_table_b_satisfies_the_definition(seed, hardware, tiny, method):
    switch = random_switch(seed, hardware=hardware, tiny=tiny, most_links=4, most_types=4)
    rates = capacity.margin(switch).boundary * (1 - 2e-6)
    table = capacity.check(switch, rates, method=method).table()
    assert (table.b > 0).all()
    assert (table.b.sum(axis=1) < 1).all()
    assert table.probabilities.sum() == near(1, 1e-11)

    service = np.zeros(len(rates))
    for state, chance, shares in zip(table.states, table.probabilities, table.b, strict=True):
        for matching, share in zip(table.matchings, shares, strict=True):
            pairs = _pairs_spent(switch, matching)
            up = [all(pairs[j] <= state[j] for j in links) for links in switch.request_links]
            service += chance * share * matching * up * switch.q
    assert (service >= rates).all()
    assert table.service() == near(service, 1e-11)


@given(seeds, st.sampled_from(["enumerate", "generate"]))
def test_a_schedule_written_out_is_legal_and_serves_its_rates(seed, method):
    switch = random_switch(seed, hardware=True, most_links=5)
    schedule, service = capacity.margin(switch, method=method).schedule, 0 * switch.rates
    for table in schedule.tables():
        for trial, state, own, share in zip(
            table.trials, table.states, table.matchings, table.shares, strict=True
        ):
            tried, matching = table.tried[trial], np.zeros(len(service))
            matching[list(table.requests)] = own
            assert (_pairs_spent(switch, matching)[list(table.links)] <= state * tried).all()
            assert tried.sum() <= (switch.memories or math.inf)
            assert matching.sum() <= (switch.max_swaps or math.inf)
            links = zip(table.links, state, tried, strict=True)
            chance = math.prod(switch.supplies[j].distribution[n] for j, n, yes in links if yes)
            service += table.trial_shares[trial] * chance * share * matching * switch.q
    assert service == near(schedule.rates, 1e-10)


def test_an_infeasible_load_has_no_table(paper):
    with pytest.raises(InputError, match="only feasible rates"):
        capacity.check(paper).table()


def _pairs_spent(switch, matching):
    pairs = np.zeros(len(switch.links))
    for links, swaps in zip(switch.request_links, matching, strict=True):
        pairs[list(links)] += swaps
    return pairs
