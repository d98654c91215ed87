"""Verdicts on loads in which some types come too seldom for their queues to show anything.

Where no pairs are kept, Max-Weight is stable just inside the capacity region. So it is enough to
bracket the boundary along the rates, which sampled states do however rare a type is.
"""

from contextlib import suppress

from capacity.support.arrays import Bools, Floats
from simulate.engine.pacing import OutOfTimeError, Pacer
from simulate.engine.randomness import branch
from simulate.engine.setup import Engine
from simulate.evidence import closed_loop
from simulate.evidence.trials import Trial
from simulate.evidence.verdicts import RISK, Word

# At 4% from the boundary a queue takes some 200,000 arrivals to settle. A type with less than this
# share of the requests would need a run of minutes.
_RARE = 1e-3

# The share of the requests that the rare types may have together, and still be left out of account.
_SWAYING = 0.01

# Sampling gives up once the boundary is known to this share, and the load is still within it.
_FINEST = 0.005


def types(engine: Engine, rates: Floats) -> Bools:
    """Tell which types are too rare for a run to judge, if sampled states can judge them."""
    return _scarce(rates) & engine.is_optimal


def sway_the_others(rates: Floats) -> bool:
    """Tell whether the rare types together are common enough to change the others' growth."""
    return bool(rates[_scarce(rates)].sum() > _SWAYING * rates.sum())


def verdict(trial: Trial, pacer: Pacer) -> Word:
    """Judge a trial's rates on sampled states."""
    stream = branch(trial.seed, 3)
    with suppress(OutOfTimeError):
        for found in closed_loop.brackets(
            trial.engine, trial.arrivals.rates, 1 - RISK, stream, pacer
        ):
            if found.lower > 1:
                return "stable"
            if found.upper < 1:
                return "unstable"
            if found.upper - found.lower < _FINEST:
                break
    return "undecided"


def _scarce(rates: Floats) -> Bools:
    scarce: Bools = (rates > 0) & (rates < _RARE * rates.sum())
    return scarce
