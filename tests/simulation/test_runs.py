"""Runs against closed forms, and against themselves by another route."""

import math
import tracemalloc

import numpy as np
import pytest
from families import case, random_switch, symmetric
from hard_cases import hard_case
from numpy.random import SeedSequence
from queueing import ONE_QUEUE, SERVICE, SURE, assert_holds, mean_queue
from scipy import stats

import capacity
import simulate
from capacity import Switch
from capacity.support import progress
from simulate.engine.arrivals import Bursty, Poisson
from simulate.engine.pacing import Pacer
from simulate.engine.replication import STEPS_A_CHUNK, Replication
from simulate.engine.setup import Engine


@pytest.fixture(params=["heaviest in a table", "in order in a table", "general"])
def policy(request, monkeypatch):
    """A policy for each of the loops."""
    if request.param == "general":
        monkeypatch.setattr(Engine, "table", None)
    return "greedy" if request.param == "in order in a table" else "max-weight"


@pytest.mark.parametrize(("arrivals", "square"), [("poisson", 0.35 + 0.35**2), ("bernoulli", 0.35)])
def test_one_queue(policy, arrivals, square):
    options = {"policy": policy, "arrivals": arrivals, "confidence": SURE}
    result = simulate.run(ONE_QUEUE, [0.35], slots=2e6, seed=0, **options)
    assert result.verdict == "stable"
    assert_holds(result, "mean_queue", [mean_queue(0.35, square)], 0.08)
    assert_holds(result, "mean_wait", [mean_queue(0.35, square) / 0.35], 0.08)
    assert_holds(result, "throughput", [0.35], 0.02)


def test_one_queue_on_rare_links_sets_its_own_length():
    rare, rate = ONE_QUEUE.with_settings(p=1e-5), 0.45e-10
    result = simulate.run(rare, [rate], seed=0, confidence=SURE)
    assert result.verdict == "stable"
    assert_holds(result, "mean_queue", [mean_queue(rate, rate, 0.9e-10)], 0.05)


@pytest.mark.parametrize(
    ("rates", "growth"),
    [
        ((0.35, 0.2, 0.15), (0.03426, 0.03854, 0.04405)),
        ((0.45, 0.35, 0.25), (0.13565, 0.15261, 0.17441)),
        ((0.6, 0.05, 0.02), (0.096, 0, 0.02)),
    ],
)
def test_growth_outside_the_region(paper, rates, growth):
    result = simulate.run(paper, rates, slots=1e7, seed=0, confidence=SURE)
    assert result.verdict == "unstable"
    assert_holds(result, "growth", growth, 0.04)


def test_a_flood_on_rare_links_is_served_at_the_rate_that_links_come_up():
    rare = ONE_QUEUE.with_settings(p=1e-3)
    result = simulate.run(rare, [0.3], slots=1e11, seed=0, confidence=SURE)
    assert result.verdict == "unstable"
    assert_holds(result, "throughput", [0.9e-6], 0.05)
    assert_holds(result, "growth", [0.3 - 0.9e-6], 1e-3)
    assert result.mean_queue[0] == pytest.approx(0.3 * 0.6e11, rel=1e-3)


def test_a_default_length_stays_within_what_can_be_counted():
    result = simulate.run(ONE_QUEUE.with_settings(p=1e-8), [0.5], seed=0)
    assert result.verdict == "unstable"
    assert result.arrivals[0] == pytest.approx(0.5 * result.slots, rel=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_every_request_is_served_or_still_waiting(seed):
    switch = random_switch(seed, hardware=seed % 3 > 0, tiny=seed % 8 == 7)
    policy = ("max-weight", "max-weight", "greedy", "priority", "random")[seed % 5]
    kind = [{}, {"arrivals": "bernoulli"}, {"arrivals": "bursty", "burst": 20}, {}][seed % 4]
    start, slots = np.arange(len(switch.requests)), math.ceil(3000 / switch.rates.sum())
    result = simulate.run(
        switch, slots=slots, seed=seed, policy=policy, backlog=start, trace=True, **kind
    )
    assert result.served.sum() > 0
    assert (result.backlog >= 0).all()
    assert (result.arrivals == result.served + result.backlog).all()
    assert result.trace.queues[[0, -1]].tolist() == [start.tolist(), result.backlog.tolist()]
    assert result.trace.slots[-1] == float(slots)
    assert len(result.trace.slots) <= 1001


@pytest.mark.parametrize("name", ["mixed-7", "channels-4", "memories-6"])
def test_jumping_and_stepping_agree_in_distribution(name):
    switch = case(name).with_settings(p=0.09)
    arrivals = Poisson(0.9 * capacity.margin(switch).boundary)
    start, slots = np.full(len(switch.requests), 3), 1500

    def sample(jump_below):
        engine = Engine(switch)
        engine.jump_below = jump_below
        assert engine.arrays.chances.sum() < 1
        seeds = SeedSequence(jump_below).spawn(600)
        runs = [Replication(engine, arrivals, seed, start) for seed in seeds]
        tallies = [each.advance(slots, Pacer(1)) for each in runs]
        rows = [[*tally.served, tally.served.sum(), tally.area.sum()] for tally in tallies]
        return np.array(rows), sum(each.steps - STEPS_A_CHUNK for each in runs)

    (stepped, slow), (jumped, quick) = sample(0), sample(1)
    assert quick < slow / 3
    least = 1e-4 / stepped.shape[1]
    assert stats.ttest_ind(stepped, jumped).pvalue.min() > least
    assert stats.ks_2samp(stepped, jumped, method="asymp").pvalue.min() > least


def test_a_jump_counts_a_slot_once_when_several_types_are_ready():
    switch = Switch.from_arrays([0.1, 0.1], [(0,), (1,)], max_swaps=1)
    result = simulate.run(switch, [0, 0], backlog=[10**9] * 2, slots=2e6, seed=0)
    # One swap in 19% of slots. The sum of the two chances, 20%, is 36 deviations away.
    assert result.served.sum() == pytest.approx(0.19 * 2e6, abs=4 * math.sqrt(2e6 * 0.19 * 0.81))


@pytest.mark.parametrize("name", ["max-weight", "greedy", "priority", "random"])
def test_the_table_and_the_general_loop_agree(name):
    # The loops break ties differently, so no sum of these q is a simple multiple of another.
    q = np.sqrt([2, 3, 5, 7, 11, 13, 17]) % 0.4 + 0.6
    switch = Switch.from_arrays([0.9, 0.5, 0.7, 0.8], (*symmetric(4, 1).request_links, (1,)), q)
    arrivals, start = Poisson(0.85 * capacity.margin(switch, range(1, 8)).boundary), np.zeros(7)
    tabled, general = Engine(switch, name), Engine(switch, name)
    general.table = None
    assert tabled.table is not None

    def areas(engine, seed):
        runs = (Replication(engine, arrivals, s, start) for s in SeedSequence(seed).spawn(300))
        return [each.advance(2000, Pacer(1)).area for each in runs]

    assert stats.ttest_ind(areas(tabled, 0), areas(general, 1)).pvalue.min() > 1e-5


def test_the_order_within_a_slot_and_first_come_first_served(policy):
    counts = np.zeros((1000, 1), int)
    counts[::10] = 4  # They join at the end of their slot, and leave 1, 2, 3 and 4 slots later.
    perfect = Switch.from_arrays([1.0], [(0,)])
    result = simulate.run(
        perfect, arrivals=counts, policy=policy, percentiles=[25, 26, 75, 100], trace=True, seed=0
    )
    assert result.trace.queues[:7, 0].tolist() == [0, 4, 3, 2, 1, 0, 0]
    assert (result.mean_queue[0], result.mean_wait[0]) == (1.0, 2.5)
    waits = {key: row[0] for key, row in result.wait_percentiles.items()}
    assert waits == {"25": 1, "26": 2, "75": 3, "100": 4}


def test_wait_percentiles_of_one_queue(policy):
    # With Bernoulli arrivals the wait is geometric: it exceeds n slots with chance ratio^n.
    ratio, percents = (1 - SERVICE) / (1 - 0.3), [40, 80, 95]
    options = {"arrivals": "bernoulli", "percentiles": percents, "policy": policy}
    result = simulate.run(ONE_QUEUE, [0.3], slots=1e6, seed=0, replications=2, **options)
    expected = [math.ceil(math.log(1 - percent / 100, ratio)) for percent in percents]
    assert [row[0] for row in result.wait_percentiles.values()] == expected


def test_bursts_have_the_stated_rate_and_length():
    rate, burst, window, rng = 2.0, 50, 37, np.random.default_rng(0)
    process = Bursty(np.array([rate]), burst)
    counts = np.array([process.draw(rng, window).counts.sum() for _ in range(10_000)])
    # An on/off chain that flips with chance 1/burst has correlation (1 − 2/burst)^lag.
    lags = np.subtract.outer(np.arange(window), np.arange(window))
    within, across = (((1 - 2 / burst) ** abs(lags + shift)).sum() for shift in (0, window))
    assert counts.mean() == pytest.approx(rate * window, rel=0.04)
    assert counts.var() == pytest.approx(rate * window + rate**2 * within, rel=0.04)
    assert np.cov(counts[1:], counts[:-1])[0, 1] == pytest.approx(rate**2 * across, rel=0.1)


@pytest.mark.parametrize("name", ["paper", "channels-4"])
def test_a_seed_gives_one_result_however_the_work_is_split(name, paper):
    switch = paper if name == "paper" else case(name)
    options = {"slots": 1e5, "replications": 5, "percentiles": [90]}
    first = simulate.run(switch, workers=1, **options)
    again = simulate.run(switch, workers=3, seed=first.seed, trace=True, **options)
    other = simulate.run(switch, workers=1, seed=first.seed + 1, **options)
    assert again.to_dict() == first.to_dict()
    assert other.mean_queue.tolist() != first.mean_queue.tolist()


def test_asking_for_the_length_that_was_chosen_repeats_the_run(paper):
    chosen = simulate.run(paper, seed=0)
    assert simulate.run(paper, seed=0, slots=chosen.slots).to_dict() == chosen.to_dict()


def test_memory_does_not_grow_with_the_length(policy):
    def peak(slots):
        tracemalloc.start()
        simulate.run(ONE_QUEUE, [0.3], slots=slots, seed=0, policy=policy, trace=True)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    simulate.run(ONE_QUEUE, [0.3], slots=1000, seed=0, policy=policy)
    assert peak(1e7) < 30e6  # Its arrivals alone are over 70 MB.


@pytest.mark.parametrize("replications", [1, 2])
def test_an_endless_run_reports_progress_and_can_be_interrupted(paper, replications):
    fractions = []

    def listener(text, fraction):
        fractions.append(fraction)
        if len(fractions) == 3:
            raise KeyboardInterrupt

    with progress.watch(listener), pytest.raises(KeyboardInterrupt):
        simulate.run(paper, slots=1e15, replications=replications, workers=2)
    assert 0 <= fractions[0] <= fractions[2] < 1


def test_a_time_limit_shortens_a_run_and_says_so(paper):
    result = simulate.run(paper, slots=1e15, seed=0, time_limit=0.05)
    assert result.timed_out
    assert result.slots < 1e15
    assert "The time limit cut it short" in repr(result)
    repeated = simulate.run(paper, slots=result.slots, seed=0)
    assert repeated.served.tolist() == result.served.tolist()


@pytest.mark.parametrize(("scale", "verdict"), [(1.6, "stable"), (1.73, "unstable")])
def test_a_verdict_that_hangs_on_a_rare_type(scale, verdict):
    """The boundary is at 5/3, where the rarest type has all that it could have alone."""
    switch = hard_case("rare-type").with_settings(load=scale)
    assert simulate.run(switch, seed=0, time_limit=1e6).verdict == verdict


def test_a_link_whose_chance_underflows_serves_nothing():
    far = capacity.load("example:metro").with_settings(length="1e12 km")
    result = simulate.run(far, slots=10_000, seed=1)
    assert (result.verdict, sum(result.served)) == ("unstable", 0)
