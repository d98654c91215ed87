"""Where one cluster's policies and limits come from, by how much of it fits."""

import math
from typing import Protocol

import numpy as np

from capacity.lp.models.stored.designs import Design
from capacity.lp.models.stored.limits import Limit
from capacity.lp.models.stored.policies import Phase, worth_of
from capacity.lp.models.stored.sizing import Cluster
from capacity.lp.models.stored.solvers import Solvers
from capacity.lp.models.stored.teams import Teams
from capacity.support.arrays import Floats
from capacity.support.deadlines import NEVER, Deadline

# The most work in a pass that is solved exactly: 18 links of one memory, with every pair requested.
EXACT_WORK = 2.5e7

# Past that, the work of the finest design. It is less for many types, which take more replies.
_FINEST_WORK = 1e7
_FINEST_WORK_IN_ALL = 1e8
_LEVELS = (1 / 200, 1 / 14, 1.0)

# Up to this many links, splitting a cluster into teams does no better than coarsening it.
_NEVER_SPLIT = 5

# A horizon is searched in steps of this factor.
_STEP = 1.35


class Source(Protocol):
    """Policies and limits for a cluster's gains, which are given over all the switch's types.

    Attributes:
        exact: Whether the best policy reaches the best limit.
        work: Roughly the steps in one pass over the states of its designs.
    """

    cluster: Cluster
    exact: bool
    work: float

    def phase(self, gains: Floats, tolerance: float) -> Phase:
        """Return good policies that can run side by side."""

    def limits(self, gains: Floats, tolerance: float) -> list[Limit]:
        """Return limits at these gains."""

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Move to finer designs, or return False if there are none."""


def source_for(cluster: Cluster, solvers: Solvers, swaps_alone: Floats, share: float) -> Source:
    """Choose a cluster's source, given the `share` of the work that it may have."""
    if max(cluster.itself().work, cluster.at_least_itself().work) <= EXACT_WORK:
        return Fixed(cluster, solvers, cluster.itself(), cluster.at_least_itself(), exact=True)
    return Coarsened(cluster, solvers, swaps_alone, share)


class Fixed:
    """One design for policies, and the same or almost the same for limits."""

    def __init__(
        self, cluster: Cluster, solvers: Solvers, lower: Design, upper: Design, *, exact: bool
    ) -> None:
        self.cluster, self._solvers, self._lower, self._upper = cluster, solvers, lower, upper
        self.exact, self.work = exact, lower.work

    def phase(self, gains: Floats, tolerance: float) -> Phase:
        """Return the best policy."""
        own = gains[list(self.cluster.requests)]
        return (self._solvers.block_policy(self.cluster.block(self._lower), own, tolerance),)

    def limits(self, gains: Floats, tolerance: float) -> list[Limit]:
        """Return the limit that the best policy reaches."""
        own = gains[list(self.cluster.requests)]
        return [self._solvers.limit(self.cluster.block(self._upper), own, tolerance)]

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """There is nothing finer."""
        return False


class Coarsened:
    """A cluster that is too large as it is: ages in classes, shallower buffers, or teams of links.

    Attributes:
        design: The way of running the whole cluster that is in use, if any fits.
        shape: The depth and the horizon that it was made from.
        teams: Splits the cluster, if it has many links.
        finest: The work of the last design.
    """

    exact = False

    def __init__(
        self, cluster: Cluster, solvers: Solvers, swaps_alone: Floats, share: float
    ) -> None:
        self.cluster, self._solvers = cluster, solvers
        self.finest = share * min(_FINEST_WORK, _FINEST_WORK_IN_ALL / len(cluster.requests))
        self._level, self.shape = 0, cluster.first_guess(self.finest * _LEVELS[0])
        self.work = self.finest * _LEVELS[0]
        self.design = self.shape and cluster.restricted(self.work, *self.shape)
        self.teams = None
        if self.design is None or len(cluster.links) > _NEVER_SPLIT:
            self.teams = Teams(cluster, solvers, swaps_alone)
        self._relaxed = [cluster.ageless(self.work)]
        self._gains = 1 / swaps_alone[list(cluster.requests)]

    @property
    def horizon(self) -> int:
        """The slots for which the design in use follows a pair."""
        return self.design.classes * self.design.stride if self.design else 0

    def phase(self, gains: Floats, tolerance: float) -> Phase:
        """Return the better of one policy for the whole cluster and policies for teams."""
        own = gains[list(self.cluster.requests)]
        self._gains = own if own.any() else self._gains
        phases: list[Phase] = [] if self.teams is None else [self.teams.phase(gains)]
        if self.design is not None:
            phases.append(
                (self._solvers.block_policy(self.cluster.block(self.design), own, tolerance),)
            )
        return max(phases, key=lambda phase: worth_of(phase, gains))

    def limits(self, gains: Floats, tolerance: float) -> list[Limit]:
        """Return the limits of the relaxed designs. The dearer waits for an exact query."""
        own = gains[list(self.cluster.requests)]
        designs = filter(None, self._relaxed[:1] if tolerance else self._relaxed)
        return [self._solvers.limit(self.cluster.block(each), own, tolerance) for each in designs]

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Allow more work, and spend it as suits the latest gains."""
        if self._level + 1 == len(_LEVELS):
            return False
        self._level += 1
        cluster, self.work = self.cluster, self.finest * _LEVELS[self._level]
        self.shape = self.shape or cluster.first_guess(self.work)
        self._relaxed = [cluster.ageless(self.work)]
        if self.shape is not None:
            self.shape = self._best_shape(*self.shape, deadline)
            self.design = cluster.restricted(self.work, *self.shape)
            self._relaxed.append(cluster.coarse(self.work / 3, self.shape[0]))
        return True

    def _best_shape(self, depth: int, horizon: float, deadline: Deadline) -> tuple[int, float]:
        """Climb toward the depth and horizon whose design gains most, while there is time."""
        cluster, gains_by_design = self.cluster, dict[Design, float]()

        def gain(shape: tuple[int, float]) -> float:
            design = cluster.restricted(self.work, *shape)
            if design is None:
                return -math.inf
            if design not in gains_by_design:
                if deadline.expired:
                    return -math.inf
                enough = 1e-4 * max(gains_by_design.values(), default=0.0)
                gains_by_design[design] = self._solvers.solve(design, self._gains, enough).gain
            return gains_by_design[design]

        deeper = [d for d in (depth + 1, 2 * depth) if d <= cluster.deepest]
        guess = cluster.first_guess(self.work) or (depth, horizon)
        best = max(
            [(depth, horizon), (guess[0], horizon), *((d, horizon) for d in deeper)], key=gain
        )
        if cluster.longest == 1:
            return best
        for factor in (_STEP, 1 / _STEP):
            start = best
            while gain(step := (best[0], _moved(best[1], factor, cluster.longest))) > gain(best):
                best = step
            if best != start:
                break
        # With a stride of 1, links whose pairs do not last are seen in every slot.
        short = any(
            each.cutoff is not None and each.cutoff < cluster.longest / 8
            for each in cluster.storages
        )
        return max([best, (best[0], 1.0)], key=gain) if short else best


def _moved(horizon: float, factor: float, longest: int) -> float:
    """Scale a horizon, pausing at the longest cutoff on the way up."""
    return float(np.minimum(horizon * factor, longest) if horizon < longest else horizon * factor)
