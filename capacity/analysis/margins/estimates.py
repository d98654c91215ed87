"""A best guess at a margin whose bounds have not met. It is never used to decide anything."""

import math

import numpy as np

from capacity.analysis.budget import Budget
from capacity.lp.bounds import Bracket, Goal, Plan
from capacity.lp.methods import Methods
from capacity.support import progress

# A guess is good to a few digits at most, so the searches behind it need no more than these.
_GAP = 1e-6


def between(lower: float, upper: float) -> float:
    """Return the number that is wrong by the least factor, wherever the truth lies."""
    if lower == upper:
        return lower
    return min(max(math.sqrt(lower) * math.sqrt(upper), lower), upper) if lower else upper / 2


def estimate(methods: Methods, found: Bracket, budget: Budget) -> float:
    """Return the least of the groups' guesses. A method may allow for its own error."""
    if budget.ran_out:
        return between(found.lower, found.upper)
    guess = min(_guess(methods, plan, found, budget) for plan in found.plans)
    return min(max(guess, found.lower), found.upper)


def _guess(methods: Methods, plan: Plan, found: Bracket, budget: Budget) -> float:
    group = plan.group
    base, direction = group.take(found.base), group.take(found.direction)
    moving = np.flatnonzero(direction)
    lower = float(((plan.service - base)[moving] / direction[moving]).min(initial=math.inf))
    if lower >= found.upper:
        return found.upper
    method, own = methods.of(group), budget.part(1.0)
    with own.spending(method.exact) as deadline, progress.watch(None):
        guess = method.estimate(lower, base, direction, Goal(_GAP, deadline))
    return between(max(lower, 0.0), found.upper) if guess is None or own.ran_out else guess
