"""Schedules for stored pairs: tables made by hand with closed forms, and the linear program's."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from queueing import assert_holds, saturated, two_link_rate, two_links

import capacity
from capacity import InputError, Switch
from capacity.model import StoredPlan, StoredTable

ONE_MEMORY = np.array([[-1], [0]])


def swap_at_once(links=(0, 1), request=0, stride=1, share=1.0):
    """Two links with no cutoff keep a lone pair. Two pairs are swapped with chance `share`."""
    return StoredTable(
        *(links, (request,), stride, 0, (1, 1), (None, None), (ONE_MEMORY, ONE_MEMORY)),
        states=np.array([[0, 1], [1, 0], [1, 1], [1, 1]]),
        matchings=np.array([[0], [0], [1], [0]]),
        kept=np.array([[0, 1], [1, 0], [0, 0], [1, 1]]),
        shares=np.array([1, 1, share, 1 - share]),
    )


def schedule(switch, phases, shares=(1.0,), cycle=1, pooled=(), rates=None):
    links, requests = (tuple(range(len(each))) for each in (switch.links, switch.requests))
    rates = np.array(rates or [1.0] * len(requests))
    group = StoredPlan(links, requests, phases, np.array(shares), cycle, pooled, rates)
    return SimpleNamespace(tables=lambda: (group,))


def test_a_table_acts_only_at_its_decision_epochs():
    switch = two_links((0.01, 0.02), buffer=1)
    result = saturated(switch, schedule(switch, ((swap_at_once(stride=50),),)), slots=2e7)
    grouped = 1 - np.array([0.99, 0.98]) ** 50
    assert_holds(result, "throughput", [two_link_rate(grouped, cutoff=10**6) / 50], 0.02)


def test_a_row_that_is_seldom_followed_is_jumped_to():
    switch = two_links((1.0, 1.0), buffer=1)
    result = saturated(switch, schedule(switch, ((swap_at_once(share=1e-9),),)), slots=1e14)
    assert_holds(result, "throughput", [1e-9], 0.04)


def test_phases_take_turns():
    switch = Switch.from_arrays([1.0] * 3, [(0, 1), (1, 2)]).with_settings(buffer=1)
    phases = (swap_at_once(),), (swap_at_once((1, 2), 1),)
    result = saturated(switch, schedule(switch, phases, (0.3, 0.7), cycle=100), slots=1020)
    assert result.served.tolist() == [320, 700]


def test_unlimited_links_serve_by_token_bucket_within_max_swaps():
    switch = Switch.from_arrays([1.0, 1.0, 0.1], [(0,), (1,), (2,)], max_swaps=1)
    switch = switch.with_settings(buffer="unlimited")
    group = schedule(switch, ((),), pooled=(0, 1, 2), rates=[0.25, 0.5, 0.2])
    result = saturated(switch, group, slots=1e5)
    assert result.served.tolist() == pytest.approx([25_000, 50_000, 10_000], rel=0.04)
    assert result.served[:2].tolist() == pytest.approx([25_000, 50_000], abs=2)


def test_pairs_are_spent_even_if_no_request_waits():
    switch = two_links((1.0, 1.0), buffer=1, lifetime="2 slots")
    result = saturated(switch, schedule(switch, ((swap_at_once(),),)), slots=100, backlog=[3])
    assert (result.served[0], result.expired.tolist()) == (3, [0, 0])


def test_a_table_that_spends_what_it_lacks_is_refused():
    switch, table = two_links((0.5, 0.5), buffer=1), swap_at_once()
    greedy = replace(table, matchings=np.ones_like(table.matchings))
    with pytest.raises(InputError, match="spends pairs that a link does not hold"):
        saturated(switch, schedule(switch, ((greedy,),)), slots=100)


@pytest.mark.parametrize(
    ("keys", "scale"),
    [
        ({"cutoff": "2 slots", "buffer": 2}, 0.936809595),
        ({"lifetime": "5 slots", "cutoff": "2 slots"}, 0.875002590),
        ({"lifetime": "4 slots", "channels": 2, "buffer": 3}, 1.868415530),
        ({"lifetime": "4 slots", "channels": 2, "max_swaps": 1}, 1.150258351),
        ({"buffer": "unlimited"}, 0.937674419),
    ],
)
def test_the_linear_program_s_schedule_reaches_the_known_margin(paper, keys, scale):
    switch = paper.with_settings(keys)
    result = saturated(switch, capacity.margin(switch).schedule, slots=5e5)
    assert_holds(result, "throughput", scale * paper.rates, 0.04)


@pytest.mark.parametrize(
    "keys",
    [
        {"bob.cutoff": "3 slots", "alice.channels": 2},
        {"bob.buffer": "unlimited", "alice.lifetime": "4 slots"},
        {"p": 1e-4, "cutoff": "9000 slots"},
    ],
)
def test_the_linear_program_s_schedule_delivers_its_rates(paper, keys):
    switch = paper.with_settings(keys)
    planned = capacity.margin(switch, gap=0.5 if "p" in keys else 1e-7).schedule
    result = saturated(switch, planned, slots=round(2e5 / planned.rates.sum()))
    assert_holds(result, "throughput", planned.rates, 0.06)


def test_a_schedule_that_keeps_nothing_can_run_on_links_that_could(paper):
    planned = capacity.margin(paper).schedule
    result = saturated(paper.with_settings(buffer=3), planned, slots=5e5)
    assert_holds(result, "throughput", planned.rates, 0.04)
