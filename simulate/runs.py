"""`run`: simulate a switch at given rates, and say whether its queues are stable."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from capacity.model import Rates, Switch, hardware_of, values
from capacity.model.vectors import by_request, require_switch
from capacity.support.arrays import Floats, Ints, frozen
from capacity.support.errors import InputError, LimitError
from capacity.support.text import count, listing, quote
from simulate.engine.arrivals import Arrivals, Recorded, arrivals_for
from simulate.engine.pacing import Clock
from simulate.engine.policies import Policy
from simulate.engine.queues import wait_percentiles
from simulate.engine.randomness import branch, checked_seed
from simulate.engine.setup import Engine
from simulate.evidence import rare
from simulate.evidence.attempts import Attempts
from simulate.evidence.statistics import CONFIDENCE, Estimate, checked_confidence, ratio
from simulate.evidence.trials import MAX_SLOTS, Outcome, Trial
from simulate.evidence.verdicts import Verdict, settled_alone, spans_bursts
from simulate.results.run_result import Interval, Run, Trace
from simulate.schedules import resolved

MAX_REPLICATIONS = 256
MAX_QUEUES = 200_000
MAX_BACKLOG = 10**12
USUAL_TIME_LIMIT = 60.0

# If a run of the usual length brings fewer of a type, no affordable one is likely to settle it.
_HOPELESS_ARRIVALS = 500


def run(
    switch: Switch,
    rates: Rates | None = None,
    *,
    slots: float | None = None,
    seed: int | None = None,
    policy: Policy = "max-weight",
    priority: Sequence[str] | None = None,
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
    clock = Clock(USUAL_TIME_LIMIT if time_limit is None and length is None else time_limit)
    engine = Engine(switch, resolved(policy, switch, process.rates, clock.share(1 / 2)), priority)
    trial = Trial(
        engine,
        process,
        branch(seed),
        engine.pacer(workers),
        backlog=start,
        replications=replications,
        traced=bool(trace),
        timed=bool(percents),
    )
    seconds = clock.share(1)
    outcome = _decide(trial, seconds) if length is None else Attempts(trial, seconds).run(length)
    return summarise(trial, outcome, seed, confidence, percents)


def _decide(trial: Trial, seconds: float) -> Outcome:
    """Lengthen a run until it is decided. Where rare types prevent that, sample states for them."""
    rates = trial.arrivals.rates
    scarce = rare.types(trial.engine, rates)
    if not scarce.any():
        return Attempts(trial, seconds).run_until(Outcome.is_decided)

    def enough(outcome: Outcome) -> bool:
        return outcome.is_decided() or rates[scarce].min() * outcome.slots < _HOPELESS_ARRIVALS

    pacer = trial.pacer.within(seconds)
    outcome = Attempts(trial, seconds / 2).run_until(enough)
    word = "undecided" if outcome.is_decided() else rare.verdict(trial, pacer)
    if word == "undecided":
        return outcome
    names = listing([trial.engine.switch.request_names[i] for i in np.flatnonzero(scarce)], most=4)
    reason = (
        f"the rates are {'within' if word == 'stable' else 'beyond'} what Max-Weight can serve. "
        f"Requests for {names} come too seldom for their queues to show that, so it was measured "
        "on states drawn given that each type's links are up."
    )
    return replace(outcome, verdict=Verdict(word, reason, sampled=True))


def summarise(
    trial: Trial, outcome: Outcome, seed: int, confidence: float, percents: Sequence[float] = ()
) -> Run:
    """Turn a trial's raw counts into its result."""
    settled, risk = outcome.settled, (1 - confidence) / 2
    longer = settled.in_pairs()  # A queue remembers its past for longer than its changes do.
    switch = trial.engine.switch
    mean_fidelity, least_fidelity = _fidelities(switch, outcome, risk)
    expired = outcome.whole.expired.sum(axis=(0, 1))
    means = {
        "mean_queue": ratio(longer.area, longer.slots, risk),
        "mean_wait": ratio(longer.area, longer.arrived, risk),
        "throughput": settled.throughput(risk),
        "growth": settled.growth(risk),
        "mean_fidelity": mean_fidelity,
    }
    fair = spans_bursts(settled, trial.engine, trial.arrivals)
    steady = np.full(len(switch.requests), fair and outcome.verdict.word == "stable")
    if outcome.verdict.sampled and steady.any():
        steady = settled_alone(settled, trial.arrivals)
    for key, (mean, error) in means.items():
        founded = steady if key in ("mean_queue", "mean_wait") else fair
        means[key] = Estimate(mean, np.where(founded, error, math.nan))
    intervals = {
        key: Interval(each.lower if key == "growth" else each.lower.clip(min=0), each.upper)
        for key, each in means.items()
    }
    waits = wait_percentiles(outcome.waits, percents) if percents else ()
    by_percent = {f"{key:.12g}": frozen(row) for key, row in zip(percents, waits, strict=True)}
    at_start = 0 if trial.backlog is None else trial.backlog * trial.replications
    return Run(
        verdict=outcome.verdict.word,
        reason=outcome.verdict.reason,
        policy=trial.engine.chooser.name,
        seed=seed,
        slots=outcome.slots,
        replications=trial.replications,
        requests=switch.request_names,
        rates=trial.arrivals.rates,
        arrivals=outcome.whole.arrived.sum(axis=(0, 1)) + at_start,
        served=outcome.whole.served.sum(axis=(0, 1)),
        backlog=outcome.backlog,
        **{key: each.mean for key, each in means.items()},
        least_fidelity=least_fidelity,
        expired=expired if len(expired) else np.zeros(len(switch.links), np.int64),
        timed_out=outcome.timed_out,
        confidence=confidence,
        intervals=MappingProxyType(intervals),
        wait_percentiles=MappingProxyType(by_percent),
        trace=Trace(outcome.trace.slots, outcome.trace.queues()) if outcome.trace else None,
        switch=switch,
    )


def _fidelities(switch: Switch, outcome: Outcome, risk: float) -> tuple[Estimate, Floats]:
    """Return the mean and the least fidelity of each type; NaN if none of it was served."""
    served = outcome.whole.served.sum(axis=(0, 1)) > 0
    if outcome.least_fidelity is not None:
        mean = ratio(outcome.settled.fidelity, outcome.settled.served, risk)
        return mean, np.where(served, outcome.least_fidelity, math.nan)
    fresh = [delivery.fidelity for delivery in hardware_of(switch).deliveries]
    fidelities = np.where(served, fresh, math.nan)
    return Estimate(fidelities, np.zeros_like(fidelities)), fidelities


def _checked_replications(given: object, arrivals: Arrivals) -> int:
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
    def read(entry: object) -> float:
        return values.whole(entry, "a queue", least=0, most=MAX_BACKLOG)

    return by_request(switch, given, "backlog", read, omitted=0).astype(np.int64)
