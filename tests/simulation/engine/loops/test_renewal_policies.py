"""One-waiting-pair policies, rounds that fill a request, and divisions of a pool, made by hand.

Each expected rate is a renewal-reward ratio: the mean swaps in a round over its mean length.
"""

import math
from dataclasses import replace
from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.random import SeedSequence
from queueing import assert_holds, saturated, two_link_rate, two_links

import capacity
from capacity import InputError, Switch
from capacity.model import DecisionTable, StoredPlan, StoredTable, WaitingTable
from capacity.model.decisions import FillRule
from capacity.support.deadlines import Deadline
from simulate.engine.arrivals import Poisson
from simulate.engine.replication import Replication
from simulate.engine.setup import Engine
from simulate.evidence.experiments import Experiment, RunLengthControl
from simulate.evidence.sequential import measure_growth
from simulate.validation import _predict

TRIANGLE = [(0, 1), (0, 2), (1, 2)]

# Each policy is its chance and its holders. A holder is its link, its coin and its partners.
MIXTURE = [
    (0.7, [(0, 1.0, [(1, 0.5), (2, 1.0)]), (1, 0.8, [(2, 1.0)])]),
    (0.3, [(2, 1.0, [(1, 1.0), (0, 0.6)])]),
]


def plan(switch, phases, shares=(1.0,), cycle=1, pooled=(), rate=1.0, **others):
    links, requests = (tuple(range(len(each))) for each in (switch.links, switch.requests))
    rates = np.full(len(requests), rate)
    group = StoredPlan(links, requests, phases, np.array(shares), cycle, pooled, rates, **others)
    return SimpleNamespace(tables=lambda: (group,))


def waiting_table(policies, types=TRIANGLE):
    holders = [holder for _, own in policies for holder in own]
    swaps = [(link, *partner) for link, _, partners in holders for partner in partners]
    requests = [types.index((min(u, v), max(u, v))) for u, v, _ in swaps]
    return WaitingTable(
        links=tuple(sorted({link for swap in swaps for link in swap[:2]})),
        requests=tuple(sorted(set(requests))),
        draws=np.array([draw for draw, _ in policies]),
        holder_starts=np.cumsum([0, *(len(own) for _, own in policies)]),
        holders=np.array([link for link, _, _ in holders]),
        holder_chances=np.array([coin for _, coin, _ in holders]),
        partner_starts=np.cumsum([0, *(len(partners) for *_, partners in holders)]),
        partners=np.array([partner for _, partner, _ in swaps]),
        partner_requests=np.array(requests),
        partner_chances=np.array([coin for *_, coin in swaps]),
    )


def first_chosen(chances):
    """The chance that each of some independent events is the first in its list to happen."""
    return np.array(chances) * np.cumprod([1, *(1 - np.array(chances[:-1]))])


def waiting_rates(policies, up, lifetime=math.inf, cutoff=math.inf):
    """A round is one slot with no pair waiting, and the wait that it may begin."""
    swaps, slots, survival = np.zeros(3), 1.0, math.exp(-1 / lifetime)
    for draw, holders in policies:
        begun = draw * first_chosen([up[link] * coin for link, coin, _ in holders])
        for chance, (link, _, partners) in zip(begun, holders, strict=True):
            met = first_chosen([up[partner] * coin for partner, coin in partners])
            goes_on = survival * (1 - met.sum())
            wait = survival * (1 - goes_on**cutoff) / (1 - goes_on)
            slots += chance * wait
            for (partner, _), each in zip(partners, met, strict=True):
                swaps[TRIANGLE.index((min(link, partner), max(link, partner)))] += (
                    chance * wait * each
                )
    return swaps / slots


def assert_serves(switch, schedule, rates):
    result = saturated(switch, schedule, slots=round(1e5 / np.sum(rates)))
    assert_holds(result, "throughput", rates, 0.06)
    return result


@pytest.mark.parametrize(
    ("p", "lifetime", "cutoff", "keys"),
    [
        ([0.5, 0.3, 0.2], None, None, {"buffer": 1}),
        ([0.5, 0.3, 0.2], 3, None, {}),
        ([0.5, 0.3, 0.2], None, 1, {}),
        ([0.5, 0.3, 0.2], 4, 2, {"buffer": 3, "channels": 2}),
        ([1.0, 1.0, 1.0], 2, 2, {"buffer": "unlimited"}),
        ([3e-7, 2e-7, 1e-7], 10**7, 5 * 10**6, {"buffer": 2}),
    ],
)
def test_a_mixture_of_one_waiting_pair_policies_serves_its_renewal_rates(p, lifetime, cutoff, keys):
    limits = {key: n for key, n in (("lifetime", lifetime), ("cutoff", cutoff)) if n}
    switch = Switch.from_arrays(p, TRIANGLE, q=0.9)
    switch = switch.with_settings(keys | {key: f"{n} slots" for key, n in limits.items()})
    up = 1 - (1 - np.array(p)) ** keys.get("channels", 1)
    rates = 0.9 * waiting_rates(MIXTURE, up, **limits)
    assert_serves(switch, plan(switch, ((waiting_table(MIXTURE),),)), rates)


def test_a_busy_partner_costs_nothing_while_no_pair_waits():
    switch = Switch.from_arrays([1e-7, 1.0], [(0, 1)]).with_settings(buffer=2)
    table = waiting_table([(1.0, [(0, 1.0, [(1, 1.0)])])])
    assert_serves(switch, plan(switch, ((table,),)), [1 / (1e7 + 1)])


@pytest.mark.parametrize(("buffer", "replaced"), [(1, 0.0), (2, 0.3)])
def test_the_waiting_pair_ages_until_a_fresh_one_takes_its_place(buffer, replaced):
    switch = two_links((0.3, 0.1), buffer=buffer, coherence="10 slots")
    table = waiting_table([(1.0, [(0, 1.0, [(1, 1.0)])])])
    result = assert_serves(switch, plan(switch, ((table,),)), [1 / (1 / 0.3 + 1 / 0.1)])
    # In each slot of the wait, W becomes 1 if the pair is replaced, and otherwise decays.
    werners = [1.0]
    for _ in range(400):
        werners.append(replaced + (1 - replaced) * werners[-1] * math.exp(-0.1))
    werner = np.dot(werners[1:], 0.1 * 0.9 ** np.arange(400))
    assert result.mean_fidelity[0] == pytest.approx((1 + 3 * werner) / 4, abs=0.003)


def test_every_kind_of_part_keeps_to_its_own_phase_and_links():
    types = [(0, 1), (2, 3), (4,), (0, 2, 4)]
    switch = Switch.from_arrays([1.0] * 5, types).with_settings(buffer=1)
    left, right = (waiting_table([(1.0, [(u, 1.0, [(u + 1, 1.0)])])], types) for u in (0, 2))
    one = np.array([[1]])
    alone = StoredTable(
        (4,), (2,), 1, 0, (1,), (None,), (np.array([[-1], [0]]),), one, one, 0 * one, np.ones(1)
    )
    fills = (FillRule(3, (0, 2), (4,), 1, 0), None)
    schedule = plan(switch, ((), (left, alone, right)), (0.25, 0.75), cycle=100, fills=fills)
    # A pair waits in the 75th slot of the second phase, and is dropped at its end.
    assert saturated(switch, schedule, slots=1000).served.tolist() == [370, 370, 750, 250]


def test_a_swap_of_the_wrong_links_is_refused():
    switch = Switch.from_arrays([0.5] * 3, TRIANGLE).with_settings(buffer=1)
    table = waiting_table(MIXTURE)
    wrong = replace(table, partner_requests=table.partner_requests[::-1])
    short = plan(switch, ((),), fills=(FillRule(0, (0,), (), 1, 0),))
    for schedule in (plan(switch, ((wrong,),)), short):
        with pytest.raises(InputError, match="without all of its links"):
            saturated(switch, schedule, slots=100)


def fill_rate(holders, fresh, slots, extra_slots, lifetime):
    """Follow the chance of each set of full holders through a round. The lists hold each p."""
    survival, all_fresh = math.exp(-1 / lifetime), math.prod(fresh)
    goes_on = (1 - all_fresh) * survival ** len(holders)
    tries = sum(goes_on**slot for slot in range(extra_slots + 1))  # Slots from that of filling on.
    states = list(product((False, True), repeat=len(holders)))  # The last is the filled one.
    step = np.ones((len(states), len(states)))
    for (i, before), (j, after) in product(enumerate(states), repeat=2):
        for p, had, has in zip(holders, before, after, strict=True):
            full = p + (1 - p) * survival * had
            step[i, j] *= full if has else 1 - full
    chances, filled, length = np.eye(len(states))[0], 0.0, 0.0
    for _ in range(slots):
        length += chances.sum()
        chances = chances @ step
        filled, chances[-1] = filled + chances[-1], 0
    return filled * tries * all_fresh / (length + filled * (tries - 1))


@pytest.mark.parametrize(
    ("holders", "fresh", "slots", "extra_slots", "keys"),
    [
        ([0.5, 0.3, 0.2], [], 4, 0, {"cutoff": "3 slots"}),
        ([0.02, 0.05], [], 7, 0, {"cutoff": "6 slots", "buffer": 2}),
        ([0.5, 0.6], [0.4, 0.7], 3, 2, {"lifetime": "4 slots"}),
        ([0.9, 0.6], [0.2], 200, 200, {"lifetime": "3 slots", "buffer": 2}),
        ([], [0.3, 0.2], 1, 5, {"buffer": 1}),
        ([], [1.0, 1e-7], 1, 0, {"buffer": 1}),
    ],
)
def test_rounds_of_filling_serve_their_renewal_rate(holders, fresh, slots, extra_slots, keys):
    links = tuple(range(len(holders + fresh)))
    switch = Switch.from_arrays(holders + fresh, [links]).with_settings(keys)
    rule = FillRule(0, links[: len(holders)], links[len(holders) :], slots, extra_slots)
    lifetime = float(keys.get("lifetime", "inf").split()[0])
    rate = fill_rate(holders, fresh, slots, extra_slots, lifetime)
    assert_serves(switch, plan(switch, ((),), fills=(rule,)), [rate])


def test_many_rare_links_are_filled_in_the_mean_of_their_longest_wait():
    links = tuple(range(60))  # The chance that all come up at once underflows.
    switch = Switch.from_arrays([1e-7] * 60, [links]).with_settings(buffer=1)
    schedule = plan(switch, ((),), fills=(FillRule(0, links, (), 10**30, 0),))
    rate = 1e-7 / sum(1 / n for n in range(1, 61))
    assert_holds(saturated(switch, schedule, slots=round(4e3 / rate)), "throughput", [rate], 0.06)


def test_a_round_takes_the_pairs_of_an_unlimited_link_by_token():
    switch = two_links((0.5, 0.4), buffer=1).with_settings({"u2.buffer": "unlimited"})
    schedule = plan(switch, ((),), pooled=(1,), rate=0.3, fills=(FillRule(0, (0,), (), 9, 0),))
    assert_serves(switch, schedule, [0.3])


def divided(memories, divisions):
    """Three links of two channels and two memories. Each phase swaps one pair of them at once."""
    switch = Switch.from_arrays([0.2, 0.1, 0.3], TRIANGLE[:2])
    switch = switch.with_settings(channels=2, lifetime="5 slots", memories=memories)
    states = np.array([[0, 1], [1, 0], [1, 1]])
    swaps, holdings = np.array([[0], [0], [1]]), (np.array([[-1], [0]]),) * 2
    phases = tuple(
        (
            StoredTable(
                links,
                (i,),
                1,
                0,
                (1, 1),
                (None, None),
                holdings,
                states,
                swaps,
                states - swaps,
                np.ones(3),
            ),
        )
        for i, links in enumerate(TRIANGLE[:2])
    )
    return switch, plan(switch, phases, (0.4, 0.6), cycle=10_000, divisions=divisions)


def test_a_link_tries_only_as_many_channels_as_its_division_gives_it():
    switch, schedule = divided(3, np.array([[1, 2, 0], [2, 0, 1]]))
    first = two_link_rate((0.2, 1 - 0.9**2), lifetime=5)
    second = two_link_rate((1 - 0.8**2, 0.3), lifetime=5)
    result = saturated(switch, schedule, slots=8e5)  # Each batch is two whole cycles.
    assert_holds(result, "throughput", [0.4 * first, 0.6 * second], 0.06)


def test_no_slot_uses_more_memories_than_the_pool_has():
    switch, schedule = divided(3, np.array([[1, 2, 0], [2, 0, 1]]))
    short_cycle = replace(schedule.tables()[0], cycle=20)
    engine = Engine(switch, SimpleNamespace(tables=lambda: (short_cycle,)))
    run = Replication(engine, Poisson(np.zeros(2)), SeedSequence(0), np.zeros(2, np.int64))
    pacer, ever_held = engine.pacer(1), np.zeros(3)
    for _ in range(300):
        run.advance(1, pacer)
        # A link makes pairs only into the memories that `buffers` gives it.
        assert (run.store.held <= run.store.buffers).all()
        assert run.store.buffers.sum() == 3
        ever_held += run.store.held
    assert ever_held.all()


@pytest.mark.parametrize(
    ("divisions", "why"),
    [(np.array([[1, 2, 0], [2, 0, 2]]), "more memories than"), (None, "short of memories")],
)
def test_a_schedule_that_overfills_the_pool_is_refused(divisions, why):
    with pytest.raises(InputError, match=why):
        saturated(*divided(3, divisions), slots=100)


def test_links_that_keep_nothing_can_share_a_pool_beside_one_that_keeps():
    switch = Switch.from_arrays([0.2, 0.1, 0.3], [(0, 1)])
    switch = switch.with_settings({"channels": 2, "memories": 3, "u3.buffer": 1})
    states = np.array([[1, 1], [1, 2]])
    table = DecisionTable(
        *((0, 1), (0,), np.ones((1, 2), bool), np.ones(1), np.zeros(2, int), states),
        *(np.ones((2, 1), int), np.ones(2), np.array([[1, 2]])),
    )
    assert_serves(switch, SimpleNamespace(tables=lambda: (table,)), [0.2 * (1 - 0.9**2)])


def every_pair(p, **keys):
    pairs = list(combinations(range(len(p)), 2))
    return Switch.from_arrays(p, pairs, rates=[0.01] * len(pairs)).with_settings(keys)


def assert_delivers_its_rates(switch, schedule):
    """Each of the run's 40 batches is a whole number of the schedule's cycles."""
    (group,) = schedule.tables()
    cycle = group.cycle if len(group.phases) > 1 else 1
    slots = 40 * cycle * math.ceil(5e3 / schedule.rates.sum() / cycle)
    result = saturated(switch, schedule, slots=slots)
    assert_holds(result, "throughput", schedule.rates, 0.2)
    assert result.throughput.sum() == pytest.approx(schedule.rates.sum(), rel=0.01)


def test_the_linear_program_s_one_waiting_pair_policies_deliver_their_rates():
    switch = every_pair(np.linspace(1e-3, 5e-4, 10).tolist(), cutoff="100 slots")
    schedule = capacity.margin(switch, gap=0.3).schedule
    assert any(isinstance(each, WaitingTable) for each in schedule.tables()[0].phases[0])
    assert_delivers_its_rates(switch, schedule)


def test_the_linear_program_s_rounds_deliver_the_rate_of_twenty_users():
    switch = Switch.from_arrays([0.6] * 20, [tuple(range(20))], rates=[0.1]).with_settings(buffer=1)
    assert_serves(switch, capacity.margin(switch).schedule, [0.225910041])


def test_the_linear_program_s_divisions_of_a_pool_deliver_their_rates():
    switch = every_pair([0.03, 0.01, 0.02], channels=4, lifetime="40 slots", memories=4)
    schedule = capacity.margin(switch, gap=0.3).schedule
    assert schedule.tables()[0].divisions.sum(axis=1).max() <= 4
    assert_delivers_its_rates(switch, schedule)


@pytest.mark.parametrize(("load", "verdict"), [(0.96, "stable"), (1.04, "unstable")])
def test_a_run_too_short_to_judge_is_decided_by_the_schedule_s_service(monkeypatch, load, verdict):
    monkeypatch.setattr(RunLengthControl, "run_until", lambda control, *_: control.run(400))
    switch = Switch.from_arrays([0.5, 0.3, 0.2], TRIANGLE).with_settings(buffer=1)
    engine = Engine(switch, plan(switch, ((waiting_table(MIXTURE),),)))
    arrivals = Poisson(load * waiting_rates(MIXTURE, [0.5, 0.3, 0.2]))
    experiment = Experiment(engine, arrivals, SeedSequence(0), engine.pacer(1))
    found = measure_growth(experiment, np.full(3, math.nan), precise=False, seconds=math.inf)
    assert (found.observed.is_decided(), found.sampled, found.stability) == (False, True, verdict)


def test_growth_is_not_predicted_from_a_rate_that_is_only_a_lower_bound():
    # The first type sets the margin. The second has rounds that may do better than is proved.
    groups = [(0,), tuple(range(1, 25))]
    switch = Switch.from_arrays([0.3] * 25, groups, rates=[0.3, 0.005])
    margin = capacity.margin(switch.with_settings(lifetime="30 slots"))
    growth = _predict(margin, 1.25, Deadline.after(60)).growth
    assert growth[0] == pytest.approx(0.075)
    assert math.isnan(growth[1])
