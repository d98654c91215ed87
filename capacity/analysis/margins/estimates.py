"""An estimate of a margin whose bounds have not met. It is never used to decide anything."""

import math

import numpy as np

from capacity.analysis.budget import Budget
from capacity.lp.bounds import Bracket
from capacity.lp.methods import Methods
from capacity.lp.stopping import StoppingRule
from capacity.support import progress

# A guess is good to a few digits at most, so the searches behind it need no more than these.
_GAP = 1e-6


def estimate(methods: Methods, found: Bracket, budget: Budget) -> float:
    """Return the least of the groups' estimates, or the lower bound if no method supports one.

    The bounds alone support none: either may be the loose one, by any factor.
    """
    if budget.ran_out:
        return found.lower
    estimates, unestimated = [], []
    for mixture in found.mixtures:
        base, direction = mixture.group.take(found.base), mixture.group.take(found.direction)
        moving = np.flatnonzero(direction)
        lower = float(((mixture.service - base)[moving] / direction[moving]).min(initial=math.inf))
        if lower >= found.upper:
            continue
        method, own = methods.of(mixture.group), budget.part(1.0)
        with own.spending(method.exact) as deadline, progress.watch(None):
            guess = method.estimate(lower, base, direction, StoppingRule(_GAP, deadline))
        if guess is None or own.ran_out:
            unestimated.append(lower)
        else:
            estimates.append(guess)
    if not estimates:
        return found.lower
    least = min(max(min(estimates), found.lower), found.upper)
    # A group with no estimate of its own may be the bottleneck, unless it is proved to reach this.
    return least if all(lower * (1 + _GAP) >= least for lower in unestimated) else found.lower
