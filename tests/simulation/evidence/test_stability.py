"""The stability test on loads that invite a wrong verdict.

Undecided is always allowed; a false claim never is.
"""

import numpy as np
import pytest
from queueing import ONE_QUEUE, SERVICE

import capacity
import simulate
from capacity import Switch

PERFECT = Switch.from_arrays([1.0], [(0,), (0,)])


def verdicts(switch, rates, **options):
    return {simulate.run(switch, rates, seed=seed, **options).verdict for seed in range(10)}


@pytest.mark.parametrize("policy", ["max-weight", "greedy"])
@pytest.mark.parametrize(("load", "verdict"), [(0.96, "stable"), (1.04, "unstable")])
def test_four_per_cent_from_the_boundary(paper, policy, load, verdict):
    # Every type needs link bob, so greedy makes the same choices as Max-Weight.
    rates = load * 0.825153488372 * paper.rates
    assert simulate.run(paper, rates, slots=2e6, seed=0, policy=policy).verdict == verdict


@pytest.mark.parametrize("slots", [1, 39, 40, 200, 10**4, 10**6])
def test_the_boundary_itself_is_undecided(slots):
    assert verdicts(ONE_QUEUE, [SERVICE], slots=slots) == {"undecided"}


@pytest.mark.parametrize("policy", ["max-weight", "priority"])
def test_a_stable_queue_that_is_still_rising_is_not_unstable(policy):
    # Max-Weight all but starves the poor type until its queue is 1,000 times the other's.
    switch = Switch.from_arrays([1.0], [(0,), (0,)], q=[1.0, 0.001])
    assert "unstable" not in verdicts(switch, [0.9, 0.00009], slots=50_000, policy=policy)
    assert "unstable" not in verdicts(ONE_QUEUE, [0.999 * SERVICE], slots=20_000, policy=policy)


def test_a_rare_overloaded_type_is_not_hidden_by_a_busy_one():
    switch = Switch.from_arrays([0.9, 1e-4], [(0,), (1,)])
    assert "stable" not in verdicts(switch, [0.5, 1.05e-4], slots=1e6)
    result = simulate.run(switch, [0.5, 2e-4], slots=1e7, seed=0)
    assert (result.verdict, result.reason) == ("unstable", "requests for u2 pile up without limit.")


def test_a_type_that_has_hardly_arrived_is_not_called_stable():
    result = simulate.run(PERFECT, [0.5, 1e-6], slots=1e5, seed=0)
    assert (result.verdict, result.reason) == ("undecided", "too few requests for u1#2 arrived.")


def test_noiseless_arrivals_that_slightly_overload_are_not_stable():
    counts = np.eye(2, dtype=int)[np.random.default_rng(0).integers(2, size=200_000)]
    assert simulate.run(PERFECT, arrivals=counts, seed=0).verdict == "stable"
    counts[::10_000, 0] += 1  # Twenty requests more than there are slots.
    assert simulate.run(PERFECT, arrivals=counts, seed=0).verdict != "stable"


def test_a_draining_backlog_is_not_yet_settled():
    options = {"backlog": [100_000], "seed": 0}
    assert simulate.run(ONE_QUEUE, [0.4], slots=5e5, **options).verdict == "undecided"
    assert simulate.run(ONE_QUEUE, [0.4], slots=1e7, **options).verdict == "stable"


def test_one_long_burst_or_lull_decides_nothing():
    options = {"arrivals": "bursty", "burst": 1e6, "slots": 1e5}
    assert verdicts(ONE_QUEUE, [0.2], **options) == {"undecided"}
    assert verdicts(ONE_QUEUE, [0.4], **options) == {"undecided"}


def test_a_type_that_can_never_be_served():
    result = simulate.run(ONE_QUEUE.with_settings(q=0), [1e-9], slots=100, seed=0)
    assert result.verdict == "unstable"
    assert "u1-u2 can never be served, since its swap never succeeds" in result.reason


def test_no_traffic_is_stable():
    result = simulate.run(ONE_QUEUE.with_settings(p=0), [0], seed=0)
    assert (result.verdict, result.to_dict()["mean_wait"]) == ("stable", [None])


def test_queues_and_waits_have_no_interval_unless_stable():
    intervals = simulate.run(capacity.load("example:paper"), slots=1e5, seed=0).intervals
    assert np.isnan([intervals["mean_queue"].upper, intervals["mean_wait"].lower]).all()
    assert np.isfinite([intervals["growth"].upper, intervals["throughput"].lower]).all()


@pytest.mark.parametrize("policy", ["max-weight", "greedy", "priority", "random"])
@pytest.mark.parametrize("burst", [1e5, 1e6, 1e7])
def test_a_burst_that_outlasts_the_run_is_no_overload(policy, burst):
    options = {"arrivals": "bursty", "burst": burst, "slots": 1e5, "policy": policy}
    assert verdicts(ONE_QUEUE, [0.8 * SERVICE], **options) == {"undecided"}


def test_too_few_bursts_give_no_interval_and_still_show_a_sure_overload():
    options = {"arrivals": "bursty", "burst": 1e6, "slots": 1e5, "policy": "greedy", "seed": 0}
    result = simulate.run(ONE_QUEUE, [1.2 * SERVICE], **options)
    assert result.verdict == "unstable"
    assert np.isnan(result.intervals["throughput"].upper).all()


def test_recorded_arrivals_that_come_early_are_no_overload():
    counts = np.random.default_rng(0).poisson(1.1 * SERVICE, (200_000, 1))
    counts[160_000:] = 0
    assert simulate.run(ONE_QUEUE, arrivals=counts, policy="greedy", seed=0).verdict != "unstable"
