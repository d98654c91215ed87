"""`run`: simulate a switch at given rates, and say whether its queues are stable.

With `slots` given, the path is:

1. `run` checks its arguments, and builds a `System`: the switch and the policy as arrays.
2. `Experiment.run` (evidence/experiments.py) makes a `Replication` (engine/replication.py), and
   `run_in_batches` advances it, a batch of slots at a time.
3. `StabilityTest.verdict` (evidence/stability.py) judges the batches after the warm-up.
4. `summarise` turns them into the confidence intervals of a `Run` (run_result.py).

Otherwise, or under a time limit, steps 2 and 3 are repeated at growing lengths.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from capacity.model import Rates, Switch, durations, hardware_of, values
from capacity.model.vectors import by_request, require_switch
from capacity.support.arrays import Bools, Floats, Ints, frozen
from capacity.support.errors import InputError, LimitError
from capacity.support.text import count, quote
from simulate.engine.arrivals import Arrivals, Recorded, arrivals_for
from simulate.engine.pacing import checked_deadline
from simulate.engine.policies import PolicyLike
from simulate.engine.randomness import branch, checked_seed
from simulate.engine.waits import WaitQuestion
from simulate.evidence.batch_means import (
    CONFIDENCE,
    Batches,
    Estimate,
    checked_confidence,
    ratio_estimate,
)
from simulate.evidence.experiments import MAX_SLOTS, Experiment, Observations, RunLengthControl
from simulate.evidence.models import system_for
from simulate.evidence.secret_key import key_rate
from simulate.evidence.sequential import run_until_decided
from simulate.evidence.stability import are_independent, stationary_types
from simulate.evidence.wait_tails import Bounded
from simulate.run_result import Interval, Run, Trace
from simulate.schedules import resolve_policy
from simulate.wording import why_no_waits

MAX_REPLICATIONS = 256
MAX_QUEUES = 200_000
MAX_BACKLOG = 10**12
USUAL_TIME_LIMIT = 60.0


def run(
    switch: Switch,
    rates: Rates | None = None,
    *,
    slots: float | None = None,
    seed: int | None = None,
    policy: PolicyLike = "max-weight",
    priority: Sequence[str] | None = None,
    spend: str = "oldest",
    ties: str = "fixed",
    arrivals: str | ArrayLike = "poisson",
    burst: float | None = None,
    backlog: Sequence[int] | Ints | Mapping[str, int] | None = None,
    percentiles: Sequence[float] = (),
    deadline: str | None = None,
    trace: bool = False,
    confidence: float = CONFIDENCE,
    replications: int = 1,
    time_limit: float | None = None,
    workers: int | None = None,
) -> Run:
    """Simulate a switch, and say whether its queues are stable.

    Args:
        rates: Requests a slot; by default the switch's own.
        slots: The length of the run. By default, enough for about five million arrivals, and more
            while the verdict is undecided.
        seed: By default a fresh one, which the result reports.
        policy: "max-weight", "greedy", "priority", "random", "schedule" for the linear
            program's at the boundary, any other schedule from `capacity`, a `Policy`, or a function
            of the queues and each link's pairs that returns the types to serve.
        priority: For "priority", the types that go first. The rest follow in the switch's order.
        spend: Which of a link's stored pairs a swap takes: the "oldest", or the "freshest". A
            schedule takes only the oldest.
        ties: How Max-Weight chooses among matchings of equal weight: in a "fixed" order, which is
            faster and gives some types shorter waits, or at "random".
        arrivals: "poisson", "bernoulli", "bursty", or counts: a row a slot and a column a type.
            The columns of a DataFrame are matched by name.
        burst: For "bursty", the mean length of a burst in slots.
        backlog: The requests waiting at the start.
        percentiles: Percentiles of the wait to measure, such as (50, 99).
        deadline: Measure the share served within this time, such as "50 ms" or "20 slots".
        trace: Whether to keep a thinned record of the queues.
        replications: Independent histories, which share the slots and can use several cores.
        time_limit: Run fewer slots, if need be, to end within so many seconds. By default there is
            a limit of 60 if `slots` is not given, and otherwise none.
        workers: The most threads to use; by default one a core. It never changes the result.

    >>> switch = Switch.from_arrays(p=[0.7, 0.8], requests=[(0, 1)], q=0.9)
    >>> run(switch, [0.4], slots=10**6, seed=0).verdict
    'stable'
    """
    require_switch(switch)
    seed, confidence = checked_seed(seed), checked_confidence(confidence)
    process = arrivals_for(switch, rates, arrivals, burst)
    replications = _checked_replications(replications, process)
    length = _checked_slots(slots, process, replications)
    waits = wait_question(switch, percentiles, deadline)
    start = None if backlog is None else _checked_backlog(switch, backlog)
    if time_limit is None and length is None:
        time_limit = USUAL_TIME_LIMIT
    clock = checked_deadline(time_limit)

    policy = resolve_policy(policy, switch, process.rates, clock.share(1 / 2))
    engine = system_for(switch, policy, priority, spend, ties)
    experiment = Experiment(
        engine,
        process,
        branch(seed),
        engine.pacer(workers),
        backlog=start,
        replications=replications,
        records_trace=bool(trace),
        waits=waits,
    )
    if length is None:
        observed = run_until_decided(experiment, clock.seconds_left)
    elif time_limit is None:
        observed = experiment.run(length)
    else:
        observed = RunLengthControl(experiment, clock.seconds_left).run(length)
    return summarise(experiment, observed, seed, confidence)


def summarise(
    experiment: Experiment,
    observed: Observations,
    seed: int,
    confidence: float,
) -> Run:
    """Turn an experiment's raw counts into its result."""
    switch, risk = experiment.engine.switch, (1 - confidence) / 2
    mean_fidelity, least_fidelity = _fidelities(switch, observed, risk)
    stationary = _stationary(experiment, observed)
    means = _steady_state_means(experiment, observed, mean_fidelity, stationary, risk)
    intervals: dict[str, Any] = {
        key: Interval(each.lower if key == "growth" else each.lower.clip(min=0), each.upper)
        for key, each in means.items()
    }
    # The virtual links of a network's `max_swaps` come after its own.
    links = len(switch.links)
    expired = observed.whole.expired.sum(axis=(0, 1))
    percentiles, within = _wait_tails(experiment, observed, stationary, risk)
    if percentiles:
        ends = {key: Interval(each.lower, each.upper) for key, each in percentiles.items()}
        intervals["wait_percentiles"] = MappingProxyType(ends)
    if within:
        intervals["within_deadline"] = Interval(within.lower, within.upper)
    at_start = 0 if experiment.backlog is None else experiment.backlog * experiment.replications
    return Run(
        verdict=observed.verdict.stability,
        reason=observed.verdict.reason,
        policy=experiment.engine.policy_name,
        seed=seed,
        slots=observed.slots,
        replications=experiment.replications,
        requests=switch.request_names,
        rates=experiment.arrivals.rates,
        arrivals=observed.whole.arrived.sum(axis=(0, 1)) + at_start,
        served=observed.whole.served.sum(axis=(0, 1)),
        backlog=observed.backlog,
        **{key: each.mean for key, each in means.items()},
        least_fidelity=least_fidelity,
        expired=expired[:links] if len(expired) else np.zeros(links, np.int64),
        timed_out=observed.timed_out,
        confidence=confidence,
        intervals=MappingProxyType(intervals),
        wait_percentiles=MappingProxyType(
            {key: frozen(each.value) for key, each in percentiles.items()}
        ),
        deadline=experiment.waits.deadline if experiment.waits else None,
        within_deadline=within.value if within else None,
        _overall=_overall_waits(experiment, observed, stationary, risk, percentiles, within),
        trace=Trace(observed.trace.slots, observed.trace.queues()) if observed.trace else None,
        switch=switch,
    )


def _stationary(experiment: Experiment, observed: Observations) -> Bools:
    """Tell which queues were seen to settle, in batches that are nearly independent."""
    batches, arrivals = observed.after_warm_up, experiment.arrivals
    independent = are_independent(batches, experiment.engine, arrivals)
    stable = independent and observed.verdict.stability == "stable"
    if stable and observed.verdict.sampled:
        return stationary_types(batches, arrivals)
    return np.full(len(arrivals.rates), stable)


def _wait_tails(
    experiment: Experiment, observed: Observations, stationary: Bools, risk: float
) -> tuple[dict[str, Bounded], Bounded | None]:
    """Estimate each percentile that was asked for, and the share within any deadline."""
    question, tails = experiment.waits, observed.waits
    if question is None or tails is None:
        return {}, None
    percentiles = {
        f"{percent:.12g}": tails.percentile(percent, risk).valid_if(stationary)
        for percent in question.percents
    }
    if question.deadline is None:
        return percentiles, None
    return percentiles, tails.within_deadline(risk).valid_if(stationary)


def _overall_waits(
    experiment: Experiment,
    observed: Observations,
    stationary: Bools,
    risk: float,
    percentiles: Mapping[str, Bounded],
    within: Bounded | None,
) -> dict[str, tuple[float, float, float]]:
    """Return the mean wait of all requests, and the worst type's tails, each with its interval.

    `percentiles` and `within` are the tails by type, at this `risk`. There are no intervals unless
    every type with requests is `stationary`: one that was too rare to be seen may be the worst.

    The end that says how good the worst type could be errs if that of any type does, so the types
    share its risk (Bonferroni). The other end errs only if that of the truly worst type does.
    """
    active = (experiment.arrivals.rates > 0) | (experiment.initial_queues > 0)
    settled = bool(stationary[active].all())
    batches = _batches_for_queues(experiment, observed)
    area, arrived = (each.sum(axis=2, keepdims=True) for each in (batches.area, batches.arrived))
    mean = ratio_estimate(area, arrived, risk)
    waits = {"mean_wait": Bounded(mean.mean, mean.lower.clip(min=0), mean.upper)}
    shared_risk = risk / max(active.sum(), 1)
    wider, wider_within = _wait_tails(experiment, observed, stationary, shared_risk)
    for key, each in percentiles.items():
        waits[f"wait_{key}"] = each._replace(lower=wider[key].lower)
    overall = {key: each.valid_if(settled).worst(np.max) for key, each in waits.items()}
    if within and wider_within:
        within = within._replace(upper=wider_within.upper)
        overall["within_deadline"] = within.valid_if(settled).worst(np.min)
    return overall


def _steady_state_means(
    experiment: Experiment,
    observed: Observations,
    fidelity: Estimate,
    stationary: Bools,
    risk: float,
) -> dict[str, Estimate]:
    """Estimate the six means of a `Run`, with an error of NaN where batch means are not valid.

    All need batches that are nearly independent. Queues and waits also need a stationary queue.
    """
    batches = observed.after_warm_up
    independent = are_independent(batches, experiment.engine, experiment.arrivals)

    def valid_if(valid: Bools | bool, estimate: Estimate) -> Estimate:
        return Estimate(estimate.mean, np.where(valid, estimate.error, math.nan))

    longer = _batches_for_queues(experiment, observed)
    return {
        "mean_queue": valid_if(stationary, ratio_estimate(longer.area, longer.slots, risk)),
        "mean_wait": valid_if(stationary, ratio_estimate(longer.area, longer.arrived, risk)),
        "throughput": valid_if(independent, batches.throughput(risk)),
        "growth": valid_if(independent, batches.growth(risk)),
        "mean_fidelity": valid_if(independent, fidelity),
        "key_rate": valid_if(independent, key_rate(experiment.engine.switch, batches, risk)),
    }


def _batches_for_queues(experiment: Experiment, observed: Observations) -> Batches:
    """Return the batches from which mean queues follow, and by Little's law mean waits.

    They are joined in pairs, since a queue's length is correlated for longer than its changes are.
    Where waits would mean nothing, neither would queues, so the areas under those are NaN.
    """
    batches = observed.after_warm_up.in_pairs()
    if why_no_waits(experiment.engine.switch):
        return replace(batches, area=np.full_like(batches.area, math.nan))
    return batches


def _fidelities(switch: Switch, observed: Observations, risk: float) -> tuple[Estimate, Floats]:
    """Return the mean and the least fidelity of each type; NaN if none of it was served."""
    served = observed.whole.served.sum(axis=(0, 1)) > 0
    if observed.least_fidelity is not None:
        mean = ratio_estimate(observed.after_warm_up.fidelity, observed.after_warm_up.served, risk)
        # Where every delivery is alike, the only error is that of rounding the sums.
        mean = Estimate(mean.mean, np.where(mean.error < 1e-12 * mean.mean, 0.0, mean.error))
        return mean, np.where(served, observed.least_fidelity, math.nan)
    fresh = [delivery.fidelity for delivery in hardware_of(switch).deliveries]
    fidelities = np.where(served, fresh, math.nan)
    return Estimate(fidelities, np.zeros_like(fidelities)), fidelities


def _checked_replications(given: object, arrivals: Arrivals) -> int:
    """Read the number of replications."""
    replications = values.whole(given, "replications", most=MAX_REPLICATIONS)
    if replications > 1 and isinstance(arrivals, Recorded):
        raise InputError("an array of arrivals is one history, so replications must be 1.")
    if replications * len(arrivals.rates) > MAX_QUEUES:
        raise LimitError(
            f"{replications} replications of {len(arrivals.rates):,} request types pass the limit "
            f"of {MAX_QUEUES:,} queues."
        )
    return replications


def _checked_slots(given: object, arrivals: Arrivals, replications: int) -> int | None:
    """Read the length of the run. Recorded arrivals fix it; None leaves it to be chosen."""
    recorded = len(arrivals.counts) if isinstance(arrivals, Recorded) else None
    if given is None:
        return recorded
    slots = values.whole(given, "slots", least=replications, most=MAX_SLOTS)
    if recorded not in (None, slots):
        raise InputError(
            f"slots is {slots:,}, and the array of arrivals has {count(recorded or 0, 'row')}. "
            "Leave slots out."
        )
    return slots


def wait_question(switch: Switch, percentiles: object, deadline: object) -> WaitQuestion | None:
    """Read `percentiles` and `deadline`. Return None if they ask for nothing."""
    percents = tuple(checked_percentiles(percentiles))
    if (percents or deadline is not None) and (why := why_no_waits(switch)):
        raise InputError(f'there are no waits to measure: {why}. Use swapping = "together".')
    if deadline is None:
        return WaitQuestion(percents) if percents else None
    duration = durations.checked(deadline, "deadline")
    slots = durations.whole_slots(duration, "deadline", switch.slot_seconds)
    if slots < 1:
        raise InputError(
            f"deadline is {quote(deadline)}, and every request waits at least one slot. "
            "Give a longer one."
        )
    return WaitQuestion(percents, slots)


def checked_percentiles(given: object) -> list[float]:
    """Read percentiles such as 50 or "99%"."""
    entries = values.sequence(given, "percentiles", "[50, 99]")
    bare = [
        entry.strip().removesuffix("%") if isinstance(entry, str) else entry for entry in entries
    ]
    percents = [values.number(entry, "each percentile") for entry in bare]
    for entry, number in zip(entries, percents, strict=True):
        if not 0 <= number <= 100:
            raise InputError(f"each percentile must be from 0 to 100, not {quote(entry)}.")
    return percents


def _checked_backlog(switch: Switch, given: object) -> Ints:
    """Read the initial queues, in order or by name."""

    def read(entry: object) -> float:
        return values.whole(entry, "a queue", least=0, most=MAX_BACKLOG)

    return by_request(switch, given, "backlog", read, omitted=0).astype(np.int64)
