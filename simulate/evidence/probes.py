"""Runs at a load whose outcome has been predicted, long enough to test the prediction."""

import math
from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Bools, Floats
from simulate.evidence import rare
from simulate.evidence.attempts import Attempts
from simulate.evidence.statistics import Batches, Estimate, critical_value
from simulate.evidence.trials import Outcome, Trial
from simulate.evidence.verdicts import Word

# The chance that noise alone fails the test of growth in one probe, over all its queues.
_GROWTH_RISK = 1e-4

# A probe starts at this share of a usual run, and goes on unless it misses by this many tolerances.
_EFFORT, _CLEAR_MISS = 0.2, 3

# A sharp probe also goes on until every tolerance is under this share of the fastest growth.
_SHARPNESS = 0.1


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


def probe(trial: Trial, predicted: Floats, *, sharp: bool, seconds: float) -> Finding:
    """Run a trial. `predicted` is each queue's growth, or NaN if that is not known."""
    rates, clock = trial.arrivals.rates, trial.pacer.within(seconds)
    scarce = rare.types(trial.engine, rates)
    # A rare queue is slow to reach the length at which Max-Weight gives it its share.
    swayed = scarce.any() and rare.sway_the_others(rates)
    tested = ~scarce & np.isfinite(predicted) & (not swayed)
    sharp = sharp and not scarce.any()

    def enough(outcome: Outcome) -> bool:
        if not (outcome.is_decided() or scarce.any()):
            return False
        if not tested.any():
            return True
        # A narrow miss may be the start of the run, when queues have yet to take their final shape.
        # A longer run removes that, and makes a true difference clearer.
        mean, error = _growth(outcome.settled, tested)
        miss = (abs(mean - predicted) / error)[tested].max()
        blurred = error[tested].max() >= _SHARPNESS * predicted[tested].max()
        return bool(miss >= _CLEAR_MISS or (miss <= 1 and not (sharp and blurred)))

    outcome = Attempts(trial, seconds / 2 if scarce.any() else seconds).run_until(enough, _EFFORT)
    growth = _growth(outcome.settled, tested)
    if outcome.is_decided() or not scarce.any():
        return Finding(outcome, outcome.verdict.word, False, growth)
    verdict = rare.verdict(trial, clock)
    return Finding(outcome, verdict, verdict != "undecided", growth)


def _growth(batches: Batches, tested: Bools) -> Estimate:
    """Estimate each queue's growth, with errors that hold for all of them at once."""
    risk = _GROWTH_RISK / 2 / len(tested)
    mean, error = batches.growth(risk)
    # A queue that seldom changes may look quite still in every batch.
    error = error + critical_value(batches.slots.size, risk) / batches.slots.sum()
    return Estimate(mean, np.where(tested, error, math.inf))
