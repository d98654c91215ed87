"""`run`: simulate a switch at given rates, and say whether its queues are stable.

With `slots` given, the path is:

1. `run` checks its arguments, and builds an `Engine`: the switch and the policy as arrays.
2. `Experiment.run` (evidence/experiments.py) makes a `Replication` (engine/replication.py), and
   `run_in_batches` advances it, a batch of slots at a time.
3. `StabilityTest.verdict` (evidence/stability.py) judges the batches after the warm-up.
4. `summarise` turns them into the confidence intervals of a `Run` (run_result.py).

Otherwise, or under a time limit, steps 2 and 3 are repeated at growing lengths.
"""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from capacity.model import Rates, Switch, hardware_of, values
from capacity.model.vectors import by_request, require_switch
from capacity.support.arrays import Bools, Floats, Ints, frozen
from capacity.support.errors import InputError, LimitError
from capacity.support.text import count, quote
from simulate.engine.arrivals import Arrivals, Recorded, arrivals_for
from simulate.engine.pacing import checked_deadline
from simulate.engine.policies import Policy
from simulate.engine.queues import wait_percentiles
from simulate.engine.randomness import branch, checked_seed
from simulate.engine.setup import Engine
from simulate.evidence.batch_means import CONFIDENCE, Estimate, checked_confidence, ratio_estimate
from simulate.evidence.experiments import MAX_SLOTS, Experiment, Observations, RunLengthControl
from simulate.evidence.secret_key import key_rate
from simulate.evidence.sequential import run_until_decided
from simulate.evidence.stability import are_independent, stationary_types
from simulate.run_result import Interval, Run, Trace
from simulate.schedules import resolve_policy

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
    policy: Policy = "max-weight",
    priority: Sequence[str] | None = None,
    spend: str = "oldest",
    arrivals: str | ArrayLike = "poisson",
    burst: float | None = None,
    backlog: Sequence[int] | Ints | Mapping[str, int] | None = None,
    percentiles: Sequence[float] = (),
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
            program's at the boundary, any other schedule from `capacity`, or a function of the
            queues and each link's pairs that returns the types to serve.
        priority: For "priority", the types that go first. The rest follow in the switch's order.
        spend: Which of a link's stored pairs a swap takes: the "oldest", or the "freshest". A
            schedule takes only the oldest.
        arrivals: "poisson", "bernoulli", "bursty", or counts: a row a slot and a column a type.
            The columns of a DataFrame are matched by name.
        burst: For "bursty", the mean length of a burst in slots.
        backlog: The requests waiting at the start.
        percentiles: Percentiles of the wait to measure, such as (50, 99).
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
    percents = _checked_percentiles(percentiles)
    start = None if backlog is None else _checked_backlog(switch, backlog)
    if time_limit is None and length is None:
        time_limit = USUAL_TIME_LIMIT
    deadline = checked_deadline(time_limit)

    policy = resolve_policy(policy, switch, process.rates, deadline.share(1 / 2))
    engine = Engine(switch, policy, priority, spend)
    experiment = Experiment(
        engine,
        process,
        branch(seed),
        engine.pacer(workers),
        backlog=start,
        replications=replications,
        records_trace=bool(trace),
        records_waits=bool(percents),
    )
    if length is None:
        observed = run_until_decided(experiment, deadline.seconds_left)
    elif time_limit is None:
        observed = experiment.run(length)
    else:
        observed = RunLengthControl(experiment, deadline.seconds_left).run(length)
    return summarise(experiment, observed, seed, confidence, percents)


def summarise(
    experiment: Experiment,
    observed: Observations,
    seed: int,
    confidence: float,
    percents: Sequence[float] = (),
) -> Run:
    """Turn an experiment's raw counts into its result. `percents` are the waits' percentiles."""
    switch, risk = experiment.engine.switch, (1 - confidence) / 2
    mean_fidelity, least_fidelity = _fidelities(switch, observed, risk)
    means = _steady_state_means(experiment, observed, mean_fidelity, risk)
    intervals = {
        key: Interval(each.lower if key == "growth" else each.lower.clip(min=0), each.upper)
        for key, each in means.items()
    }
    expired = observed.whole.expired.sum(axis=(0, 1))
    waits = wait_percentiles(observed.waits, percents) if percents else ()
    by_percent = {f"{key:.12g}": frozen(row) for key, row in zip(percents, waits, strict=True)}
    at_start = 0 if experiment.backlog is None else experiment.backlog * experiment.replications
    return Run(
        verdict=observed.verdict.stability,
        reason=observed.verdict.reason,
        policy=experiment.engine.chooser.name,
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
        expired=expired if len(expired) else np.zeros(len(switch.links), np.int64),
        timed_out=observed.timed_out,
        confidence=confidence,
        intervals=MappingProxyType(intervals),
        wait_percentiles=MappingProxyType(by_percent),
        trace=Trace(observed.trace.slots, observed.trace.queues()) if observed.trace else None,
        switch=switch,
    )


def _steady_state_means(
    experiment: Experiment, observed: Observations, fidelity: Estimate, risk: float
) -> dict[str, Estimate]:
    """Estimate the six means of a `Run`, with an error of NaN where batch means are not valid.

    All need batches that are nearly independent. Queues and waits also need a stationary queue.
    """
    batches = observed.after_warm_up
    independent = are_independent(batches, experiment.engine, experiment.arrivals)
    stable = independent and observed.verdict.stability == "stable"
    stationary = np.full(len(experiment.arrivals.rates), stable)
    if stable and observed.verdict.sampled:
        stationary = stationary_types(batches, experiment.arrivals)

    def valid_if(valid: Bools | bool, estimate: Estimate) -> Estimate:
        return Estimate(estimate.mean, np.where(valid, estimate.error, math.nan))

    longer = batches.in_pairs()  # A queue's length is correlated for longer than its changes are.
    return {
        "mean_queue": valid_if(stationary, ratio_estimate(longer.area, longer.slots, risk)),
        "mean_wait": valid_if(stationary, ratio_estimate(longer.area, longer.arrived, risk)),
        "throughput": valid_if(independent, batches.throughput(risk)),
        "growth": valid_if(independent, batches.growth(risk)),
        "mean_fidelity": valid_if(independent, fidelity),
        "key_rate": valid_if(independent, key_rate(experiment.engine.switch, batches, risk)),
    }


def _fidelities(switch: Switch, observed: Observations, risk: float) -> tuple[Estimate, Floats]:
    """Return the mean and the least fidelity of each type; NaN if none of it was served."""
    served = observed.whole.served.sum(axis=(0, 1)) > 0
    if observed.least_fidelity is not None:
        mean = ratio_estimate(observed.after_warm_up.fidelity, observed.after_warm_up.served, risk)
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


def _checked_percentiles(given: object) -> list[float]:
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
