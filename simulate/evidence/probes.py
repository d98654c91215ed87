"""Runs at a load whose outcome has been predicted, long enough to test the prediction."""

import math
from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Bools, Floats
from simulate.engine.pacing import OutOfTimeError
from simulate.engine.seeds import branch
from simulate.evidence import closed_loop
from simulate.evidence.attempts import Attempts
from simulate.evidence.statistics import Batches, Estimate, critical_value
from simulate.evidence.trials import Outcome, Trial
from simulate.evidence.verdicts import RISK, Word

# The chance that noise alone fails the test of growth in one probe, over all its queues.
_GROWTH_RISK = 1e-4

# A probe starts at this share of a usual run, and goes on unless it misses by this many tolerances.
_EFFORT, _CLEAR_MISS = 0.2, 3

# A sharp probe also goes on until every tolerance is under this share of the fastest growth.
_SHARPNESS = 0.1

# At 4% from the boundary a queue takes some 200,000 arrivals to settle. A type with less than this
# share of the requests would need a run of minutes.
_RARE = 1e-3

# The share of the requests that the rare types may have together, and still be left out of account.
_SWAYING = 0.01

# Sampling gives up once the boundary is known to this share, and the load is still within it.
_FINEST = 0.005


class Finding(NamedTuple):
    """What a probe found.

    Attributes:
        verdict: That of the run; or, if `sampled`, that of states sampled for each type.
        growth: Each queue's, with an infinite error where it is not tested.
    """

    outcome: Outcome
    verdict: Word
    sampled: bool
    growth: Estimate


def rare_types(rates: Floats) -> Bools:
    """Tell which types have requests, but too few beside the others for a run to judge them."""
    rare: Bools = (rates > 0) & (rates < _RARE * rates.sum())
    return rare


def is_swayed_by_rare_types(rates: Floats) -> bool:
    """Tell whether the rare types together are common enough to change the others' growth."""
    return bool(rates[rare_types(rates)].sum() > _SWAYING * rates.sum())


def probe(trial: Trial, predicted: Floats, *, sharp: bool, seconds: float) -> Finding:
    """Run a trial. `predicted` is each queue's growth, or NaN if that is not known."""
    rates, clock = trial.arrivals.rates, trial.pacer.within(seconds)
    rare = rare_types(rates) & trial.engine.is_optimal
    # A rare queue is slow to reach the length at which Max-Weight gives it its share.
    swayed = trial.engine.is_optimal and is_swayed_by_rare_types(rates)
    tested = ~rare & np.isfinite(predicted) & (not swayed)
    sharp = sharp and not rare.any()

    def enough(outcome: Outcome) -> bool:
        if not (outcome.is_decided() or rare.any()):
            return False
        if not tested.any():
            return True
        # A narrow miss may be the start of the run, when queues have yet to take their final shape.
        # A longer run removes that, and makes a true difference clearer.
        mean, error = _growth(outcome.settled, tested)
        miss = (abs(mean - predicted) / error)[tested].max()
        blurred = error[tested].max() >= _SHARPNESS * predicted[tested].max()
        return bool(miss >= _CLEAR_MISS or (miss <= 1 and not (sharp and blurred)))

    outcome = Attempts(trial, seconds / 2 if rare.any() else seconds).run_until(enough, _EFFORT)
    growth = _growth(outcome.settled, tested)
    if outcome.is_decided() or not rare.any():
        return Finding(outcome, outcome.verdict.word, False, growth)
    search = closed_loop.brackets(trial.engine, rates, 1 - RISK, branch(trial.seed, 3), clock)
    try:
        for lower, _, upper in search:
            if lower > 1 or upper < 1:
                return Finding(outcome, "stable" if lower > 1 else "unstable", True, growth)
            if upper - lower < _FINEST:
                break
    except OutOfTimeError:
        pass
    return Finding(outcome, "undecided", False, growth)


def _growth(batches: Batches, tested: Bools) -> Estimate:
    """Estimate each queue's growth, with errors that hold for all of them at once."""
    risk = _GROWTH_RISK / 2 / len(tested)
    mean, error = batches.growth(risk)
    # A queue that seldom changes may look quite still in every batch.
    error = error + critical_value(batches.slots.size, risk) / batches.slots.sum()
    return Estimate(mean, np.where(tested, error, math.inf))
