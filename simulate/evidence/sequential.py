"""Sequential tests: lengthen a run until it decides stability, or tests a predicted growth.

Some types may be too rare for any affordable run to show what their queues do. Where no pairs are
stored, Max-Weight is stable throughout the interior of the capacity region. So it is then enough to
find on which side of the boundary the rates lie, which importance sampling does for any type.

A schedule for stored pairs ignores the queues, so it is stable if each type's service exceeds its
arrivals (Loynes 1962). Near the boundary, measuring that service with saturated queues takes about
a tenth of the slots in which the queues themselves settle. A stepwise network is likewise judged by
its service, if its queues take too long.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Bools, Floats
from capacity.support.text import listing
from simulate.engine.pacing import OutOfTimeError, Pacer
from simulate.engine.randomness import branch
from simulate.engine.system import System
from simulate.evidence.batch_means import Batches, Estimate, critical_value
from simulate.evidence.experiments import Experiment, Observations, RunLengthControl
from simulate.evidence.models import service_intervals
from simulate.evidence.stability import RISK, Stability, Verdict
from simulate.wording import how_rare_types_are_measured

# At 4% from the boundary a queue takes some 200,000 arrivals to settle. A type with less than this
# share of the requests would need a run of minutes.
_RARE_SHARE = 1e-3

# The share of the requests that the rare types may have together, and still be left out of account.
_NEGLIGIBLE_SHARE = 0.01

# If a run of the usual length brings fewer of a type, no affordable one is likely to decide it.
_TOO_FEW_ARRIVALS = 500

# Sampling gives up once the boundary is known to this share, and the load is still within it.
_FINEST_PRECISION = 0.005

# The probability that noise alone fails one run's test of growth, over all its queues.
_GROWTH_RISK = 1e-4

# A test of growth starts at this share of a usual run. It fails at once only if it misses by so
# many half-widths.
_FIRST_EFFORT, _CLEAR_MISS = 0.2, 3

# A precise test also goes on until every half-width is under this share of the fastest growth.
_GROWTH_PRECISION = 0.1


def run_until_decided(experiment: Experiment, seconds: float) -> Observations:
    """Lengthen a run until it is decided. Where rare types prevent that, sample states for them."""
    engine, rates = experiment.engine, experiment.arrivals.rates
    rare = rare_types(engine, rates)
    if not rare.any():
        return RunLengthControl(experiment, seconds).run_until(Observations.is_decided)

    def stop(observed: Observations) -> bool:
        return observed.is_decided() or rates[rare].min() * observed.slots < _TOO_FEW_ARRIVALS

    pacer = experiment.pacer.within(seconds)
    observed = RunLengthControl(experiment, seconds / 2).run_until(stop)
    if observed.is_decided():
        return observed
    stability = _sampled_verdict(experiment, pacer)
    if stability == "undecided":
        return observed
    names = listing([engine.switch.request_names[i] for i in np.flatnonzero(rare)], most=4)
    side = "within" if stability == "stable" else "beyond"
    reason = (
        f"the rates are {side} what Max-Weight can serve. "
        f"Requests for {names} come too seldom for their queues to show that, so it was measured "
        f"on {how_rare_types_are_measured(engine.switch)}."
    )
    return replace(observed, verdict=Verdict(stability, reason, sampled=True))


class MeasuredGrowth(NamedTuple):
    """The result of `measure_growth`.

    Attributes:
        stability: That of the run; or, if `sampled`, that found by measuring the service.
        growth: Each queue's rise a slot, with an infinite error where it is not tested.
    """

    observed: Observations
    stability: Stability
    sampled: bool
    growth: Estimate


def measure_growth(
    experiment: Experiment, predicted: Floats, *, precise: bool, seconds: float
) -> MeasuredGrowth:
    """Lengthen a run until it is decided, and clearly agrees or disagrees with a prediction.

    Args:
        predicted: Each queue's rise a slot, or NaN if that is not known.
        precise: Whether an agreement counts only once the confidence intervals are narrow.
    """
    rates, pacer = experiment.arrivals.rates, experiment.pacer.within(seconds)
    rare = rare_types(experiment.engine, rates)
    # A rare queue is slow to reach the length at which Max-Weight gives it its share.
    distorted = rare.any() and rare_types_affect_others(rates)
    tested = ~rare & np.isfinite(predicted) & (not distorted)
    precise = precise and not rare.any()

    def stop(observed: Observations) -> bool:
        if not (observed.is_decided() or rare.any()):
            return False
        if not tested.any():
            return True
        # A narrow miss may be initialisation bias: the queues have yet to take their final shape.
        # A longer run removes that, and makes a true difference clearer.
        mean, error = _simultaneous_growth(observed.after_warm_up, tested)
        miss = (abs(mean - predicted) / error)[tested].max()
        too_wide = precise and error[tested].max() >= _GROWTH_PRECISION * predicted[tested].max()
        return bool(miss >= _CLEAR_MISS or (miss <= 1 and not too_wide))

    # Should the run be undecided, half the time is left in which to measure the service instead.
    can_sample = rare.any() or experiment.engine.settles_slowly
    control = RunLengthControl(experiment, seconds / 2 if can_sample else seconds)
    observed = control.run_until(stop, _FIRST_EFFORT)
    growth = _simultaneous_growth(observed.after_warm_up, tested)
    if observed.is_decided() or not can_sample:
        return MeasuredGrowth(observed, observed.verdict.stability, False, growth)
    stability = _sampled_verdict(experiment, pacer)
    return MeasuredGrowth(observed, stability, stability != "undecided", growth)


def _simultaneous_growth(batches: Batches, tested: Bools) -> Estimate:
    """Estimate each tested queue's growth, with intervals that hold all at once (Bonferroni)."""
    risk = _GROWTH_RISK / 2 / len(tested)
    mean, error = batches.growth(risk)
    # A queue that seldom changes may show no variance in any batch, so allow for one request.
    error = error + critical_value(batches.slots.size, risk) / batches.slots.sum()
    return Estimate(mean, np.where(tested, error, math.inf))


def rare_types(engine: System, rates: Floats) -> Bools:
    """Tell which types are too rare for a run to judge, if importance sampling can judge them."""
    return _are_rare(rates) & engine.is_optimal


def rare_types_affect_others(rates: Floats) -> bool:
    """Tell whether the rare types together are common enough to change the others' growth."""
    return bool(rates[_are_rare(rates)].sum() > _NEGLIGIBLE_SHARE * rates.sum())


def _are_rare(rates: Floats) -> Bools:
    """Tell which types have a tiny, but positive, share of the requests."""
    rare: Bools = (rates > 0) & (rates < _RARE_SHARE * rates.sum())
    return rare


def _sampled_verdict(experiment: Experiment, pacer: Pacer) -> Stability:
    """Narrow a confidence interval for the boundary along the rates, until it excludes them."""
    engine, rates, seed = experiment.engine, experiment.arrivals.rates, branch(experiment.seed, 3)
    with suppress(OutOfTimeError):
        for interval in service_intervals(engine, rates, 1 - RISK, seed, pacer):
            if interval.lower > 1:
                return "stable"
            if interval.upper < 1:
                return "unstable"
            if interval.upper - interval.lower < _FINEST_PRECISION:
                break
    return "undecided"
