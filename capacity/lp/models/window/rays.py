"""Maximising over a few free rates by margins alone, for groups too large for the master LP.

The cuts found so far enclose the region. A margin toward their best corner either reaches it, or
finds a cut that removes it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from capacity.lp.bounds import Cut, Outcome
from capacity.lp.column_generation import ColumnGeneration, GroupSolver
from capacity.lp.highs import solve_packing_lp
from capacity.lp.stopping import StoppingRule
from capacity.support import progress
from capacity.support.arrays import Floats

_MOST_CHEAP_CUTS, _MOST_RAYS = 50, 20

# A corner is removed if a cut takes more than this share off the way to it.
_REMOVED = 1e-9


def maximise_by_rays(
    solver: GroupSolver,
    cut_along: Callable[[Floats, Floats], Cut],
    search: ColumnGeneration,
    objective: Floats,
    stopping: StoppingRule,
) -> Outcome:
    """Maximise objective·x over the x ≥ 0 that keep the search's base + demands·x in the region."""
    base, demands = search.base, search.demands
    cuts = [cut_along(base, demands @ (search.knapsack.most * (objective > 0))), *solver.warm.cuts]
    found: list[Outcome] = []
    while True:
        for _ in range(_MOST_CHEAP_CUTS):
            corner, ceiling = _best_corner(cuts, search, objective)
            cuts.append(cut_along(base, demands @ corner))
            if cuts[-1].step_length(base, demands @ corner) > 1 - _REMOVED or stopping.expired:
                break
        with progress.watch(None):
            ray = solver.shoot_ray(base, demands @ corner, _for_one_ray(stopping))
        found.append(replace(ray, amounts=ray.amounts[0] * corner))
        cuts.append(ray.cut)
        best = max(found, key=lambda each: objective @ each.amounts / each.overrun)
        lower = float(objective @ best.amounts) / best.overrun
        stands = ray.cut.step_length(base, demands @ corner) > 1 - _REMOVED
        upper = search.knapsack.ceiling(ceiling, objective)
        if stopping.stops_at(lower, upper) or stands or len(found) == _MOST_RAYS:
            return replace(best, cut=ceiling)


def _for_one_ray(stopping: StoppingRule) -> StoppingRule:
    """Leave a ray once it is clear that the corner is removed, and by about how much."""
    return StoppingRule(
        stopping.gap, stopping.deadline, lambda lower, upper: upper - lower < (1 - upper) / 10
    )


def _best_corner(
    cuts: list[Cut], search: ColumnGeneration, objective: Floats
) -> tuple[Floats, Cut]:
    """Return the best x within the cuts and the solo rates, and the sum of cuts that shows it."""
    weights = np.array([cut.weights / cut.bound for cut in cuts])
    rooms, most = np.maximum(1 - weights @ search.base, 1e-12), search.knapsack.most
    costs, worth = weights @ search.demands * most / rooms[:, None], objective * most
    rows = [(np.arange(len(worth)), row) for row in costs]
    shares, prices = solve_packing_lp(worth / worth.max(), rows, np.ones(len(cuts)))
    if not shares.any():  # The solver failed. Any corner and any cut are valid, if less good.
        return most * (objective > 0), cuts[-1]
    corner, multiples = shares.clip(max=1) * most, prices / rooms
    summed = Cut(multiples @ weights, float(multiples.sum()))
    return corner, summed if multiples.any() else cuts[-1]
