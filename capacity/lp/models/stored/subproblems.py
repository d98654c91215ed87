"""Pricing within one cluster of links: exactly if its MDP fits, and otherwise between two bounds.

Policies come from a restriction of the switch, and inequalities from a relaxation (`clusters.py`).
When those differ, Richardson extrapolation in the epoch length estimates what lies between them.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from capacity.lp.models.stored.clusters import Cluster, Truncation
from capacity.lp.models.stored.inequalities import Inequality
from capacity.lp.models.stored.mdp import MDPSpec
from capacity.lp.models.stored.policies import Phase, gain_of
from capacity.lp.models.stored.policy_iteration import MDPSolver
from capacity.lp.models.stored.teams import Teams
from capacity.support.arrays import Floats
from capacity.support.deadlines import NEVER, Deadline, overdue

# The largest `MDPSpec.work` that is solved exactly: 18 links of one memory, every pair requested.
EXACT_WORK = 2.5e7

# Past that, the work of the finest restriction. It is less for many types, which are priced more
# often. Refinement goes through these shares of it.
_FINEST_WORK = 1e7
_FINEST_WORK_IN_ALL = 1e8
_LEVELS = (1 / 200, 1 / 14, 1.0)

# Up to this many links, splitting a cluster into teams does no better than aggregating time.
_NEVER_SPLIT = 5

# A horizon is searched in steps of this factor. Smaller steps would solve more MDPs.
_HORIZON_STEP = 1.35

# The best lower bound gives up some of a long cutoff to have short epochs. An estimate corrects
# for the epoch length, so it follows ages this many times as far, and with this share of the work.
_ESTIMATE_HORIZON = 1.7
_ESTIMATE_WORK = 0.5

# With fewer age classes than this in the coarser MDP, an extrapolation cannot be trusted.
_FEWEST_CLASSES = 2


class Subproblem(Protocol):
    """One cluster's pricing problem. Its `rewards` are for a swap of each of the switch's types.

    Attributes:
        exact: Whether the best policy's gain meets the best inequality's bound.
        has_teams: Whether the cluster has so many links that it is split into teams.
        work: Roughly the steps in one pass over the states of its MDPs.
    """

    exact: bool
    has_teams: bool
    work: float

    def phase(self, rewards: Floats, tolerance: float) -> Phase:
        """Return policies that run side by side, within `tolerance` of their MDPs' best gain."""

    def inequalities(self, rewards: Floats, tolerance: float) -> list[Inequality]:
        """Bound the long-run reward of the cluster: the links that this subproblem runs.

        There is an inequality for each MDP that relaxes the cluster, since neither of two
        relaxations need be the tighter. Each is within `tolerance` of its MDP's optimal gain.
        """

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Move to larger MDPs with tighter bounds, or return False if there are none."""

    def at_two_epoch_lengths(self) -> "TwoEpochLengths | None":
        """Return it with decisions every n and every 2n slots, to extrapolate; None if none fit."""


class TwoEpochLengths(NamedTuple):
    """A subproblem that decides once in `epoch_slots`, and the same deciding half as often."""

    fine: Subproblem
    coarse: Subproblem
    epoch_slots: int


def subproblem_for(
    cluster: Cluster, solver: MDPSolver, swaps_alone: Floats, work_share: float
) -> Subproblem:
    """Return a cluster's exact subproblem if that fits, and otherwise an approximate one.

    `swaps_alone` has the single-class swap rate of each of the switch's types, and `work_share` is
    this cluster's share of the work allowed to its group.
    """
    if overdue():
        return _SkippedSubproblem()
    lower, upper = cluster.exact_restriction(), cluster.exact_relaxation()
    if max(lower.work, upper.work) <= EXACT_WORK:
        return _FixedSubproblem(cluster, solver, lower, upper, exact=True)
    return _ApproximateSubproblem(cluster, solver, swaps_alone, work_share)


class _SkippedSubproblem:
    """Stands for a cluster that was reached after the time limit. It has no MDP, so it is idle."""

    exact = has_teams = False
    work = 0.0

    def phase(self, rewards: Floats, tolerance: float) -> Phase:
        """Return no policies."""
        return ()

    def inequalities(self, rewards: Floats, tolerance: float) -> list[Inequality]:
        """Return no bounds."""
        return []

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Return False: there is no time."""
        return False

    def at_two_epoch_lengths(self) -> None:
        """Return None: there is nothing to extrapolate."""


class _FixedSubproblem:
    """Takes policies from one MDP, `lower`, and inequalities from `upper`, often the same."""

    has_teams = False

    def __init__(
        self, cluster: Cluster, solver: MDPSolver, lower: MDPSpec, upper: MDPSpec, *, exact: bool
    ) -> None:
        self._lower, self._upper = cluster.block(lower), cluster.block(upper)
        self._solver, self._requests = solver, list(cluster.requests)
        self.exact, self.work = exact, lower.work

    def phase(self, rewards: Floats, tolerance: float) -> Phase:
        """Return the optimal policy of the lower MDP, by policy iteration."""
        return (self._solver.policy(self._lower, rewards[self._requests], tolerance),)

    def inequalities(self, rewards: Floats, tolerance: float) -> list[Inequality]:
        """Return the bound on the gain of the upper MDP, by policy iteration."""
        return [self._solver.inequality(self._upper, rewards[self._requests], tolerance)]

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Return False: its MDPs never change."""
        return False

    def at_two_epoch_lengths(self) -> TwoEpochLengths:
        """Return itself twice, since it has no error of time aggregation to extrapolate away."""
        return TwoEpochLengths(self, self, epoch_slots=1)


class _ApproximateSubproblem:
    """A cluster whose own MDP is too large: it aggregates time, shrinks buffers or forms teams."""

    exact = False

    def __init__(
        self, cluster: Cluster, solver: MDPSolver, swaps_alone: Floats, work_share: float
    ) -> None:
        """Choose the first, smallest MDPs: a restriction for policies and a relaxation for bounds.

        Either is None if it does not fit. `swaps_alone` has the single-class swap rate of each of
        the switch's types, and `work_share` is this cluster's share of the MDP size allowed.
        """
        self._cluster, self._solver, self._requests = cluster, solver, list(cluster.requests)
        allowed = min(_FINEST_WORK, _FINEST_WORK_IN_ALL / len(cluster.requests))
        self._finest_work, self._level = work_share * allowed, 0
        self.work = self._finest_work * _LEVELS[0]
        self._truncation = cluster.initial_truncation(self.work)
        self._restriction = self._truncation and cluster.restriction(self.work, self._truncation)
        self._relaxations = [cluster.ageless_relaxation(self.work)]
        self.has_teams = self._restriction is None or len(cluster.links) > _NEVER_SPLIT
        self._teams = Teams(cluster, solver, swaps_alone) if self.has_teams else None
        # Until it is priced, take rewards at which each type alone would gain the same.
        self._latest_rewards = 1 / swaps_alone[self._requests]

    def phase(self, rewards: Floats, tolerance: float) -> Phase:
        """Return the better of two ways to run the links, as a tuple of simultaneous policies.

        One is the optimal policy of a coarsened MDP of all the links. The other has a policy for
        each team, a few links with their own MDP. `rewards` is for a swap of each of the switch's
        types.
        """
        own = rewards[self._requests]
        if own.any():
            self._latest_rewards = own
        phases: list[Phase] = [] if self._teams is None else [self._teams.phase(rewards)]
        if self._restriction is not None:
            block = self._cluster.block(self._restriction)
            phases.append((self._solver.policy(block, own, tolerance),))
        return max(phases, key=lambda phase: gain_of(phase, rewards))

    def inequalities(self, rewards: Floats, tolerance: float) -> list[Inequality]:
        """Return rewards·swaps ≤ optimal gain for each relaxed MDP that fits (is not None).

        The first ignores ages. The second rounds them, and is expensive, so it waits for a
        `tolerance` of 0.
        """
        specs = filter(None, self._relaxations[:1] if tolerance else self._relaxations)
        blocks = map(self._cluster.block, specs)
        return [self._solver.inequality(b, rewards[self._requests], tolerance) for b in blocks]

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Move to the next larger size of MDP, or return False if there is none.

        The buffer and holding time of the restriction, which gives the policies, are tuned to the
        latest rewards until `deadline`. The relaxations, which give the bounds, are chosen anew.
        """
        if self._level + 1 == len(_LEVELS):
            return False
        self._level += 1
        cluster, self.work = self._cluster, self._finest_work * _LEVELS[self._level]
        self._relaxations = [cluster.ageless_relaxation(self.work)]
        if start := self._truncation or cluster.initial_truncation(self.work):
            self._truncation = best = self._best_truncation(start, deadline)
            self._restriction = cluster.restriction(self.work, best)
            self._relaxations.append(cluster.aggregated_relaxation(self.work / 3, best.buffer))
        return True

    def _best_truncation(self, start: Truncation, deadline: Deadline) -> Truncation:
        """Find the buffer, and then the horizon, whose restriction gains most, by hill climbing.

        The buffer is the most pairs on a link, and the horizon the slots for which they are held.
        The restriction is the finest MDP with those limits whose size is within `self.work`.
        """
        cluster, gains = self._cluster, dict[MDPSpec, float]()

        def gain(truncation: Truncation) -> float:
            """Return its restriction's optimal gain, or −∞ if it does not fit or time is up."""
            spec = cluster.restriction(self.work, truncation)
            if spec is None:
                return -math.inf
            if spec not in gains:
                if deadline.expired:
                    return -math.inf
                tolerance = 1e-4 * max(gains.values(), default=0.0)
                gains[spec] = self._solver.solve(spec, self._latest_rewards, tolerance).gain
            return gains[spec]

        larger = [n for n in (start.buffer + 1, 2 * start.buffer) if n <= cluster.largest_buffer]
        heuristic = cluster.initial_truncation(self.work) or start
        buffers = [start.buffer, heuristic.buffer, *larger]
        best = max((Truncation(buffer, start.horizon) for buffer in buffers), key=gain)
        # With no cutoff above 0 there are no ages to follow, and the horizon does not matter.
        if cluster.longest_life == 1:
            return best
        for factor in (_HORIZON_STEP, 1 / _HORIZON_STEP):
            before = best
            while gain(moved := _scaled(best, factor, cluster.longest_life)) > gain(best):
                best = moved
            if best != before:
                break
        # Links whose pairs do not last may do better with an epoch in every slot: a horizon of 1.
        cutoffs = [each.cutoff for each in cluster.storages if each.cutoff is not None]
        if min(cutoffs) < cluster.longest_life / 8:
            return max(best, Truncation(best.buffer, 1.0), key=gain)
        return best

    def at_two_epoch_lengths(self) -> TwoEpochLengths | None:
        """Return two MDPs with the same cutoffs, one with twice the epoch length of the other.

        They are neither restrictions nor relaxations. Their bounds steer searches for an estimate,
        and prove nothing about the switch.

        The epoch length is the slots between decisions, and the length of an age class. The horizon
        is the slots for which pairs are held. Returns None if there are no ages, or too few classes
        fit.
        """
        cluster, in_use = self._cluster, self._restriction
        if self._truncation is None or in_use is None or cluster.longest_life == 1:
            return None
        buffer = self._truncation.buffer
        horizon = min(
            _ESTIMATE_HORIZON * (in_use.classes * in_use.epoch_slots), cluster.longest_life
        )
        work = _ESTIMATE_WORK * self._finest_work
        finest = cluster.restriction(work, Truncation(buffer, horizon))
        coarse_classes = 0 if finest is None else finest.classes // 2
        if coarse_classes < _FEWEST_CLASSES:
            return None
        # Of the epoch lengths that are nearly as short, take the one whose classes fill the horizon
        # best.
        shortest = int(-(-horizon // (2 * coarse_classes)))  # Rounded up.
        candidates = range(shortest, shortest + min(shortest // 4, 1_000) + 1)
        epoch_slots = min(candidates, key=lambda each: _misfit(horizon, 2 * each))
        # A grace of half a class puts each cutoff at the nearest end of a class.
        coarse = cluster.aggregated(
            buffer, round(horizon / (2 * epoch_slots)), 2 * epoch_slots, grace=epoch_slots
        )
        links = tuple(link._replace(epoch_slots=epoch_slots) for link in coarse.links)
        fine = coarse._replace(links=links, epoch_slots=epoch_slots)
        return TwoEpochLengths(
            _FixedSubproblem(cluster, self._solver, fine, fine, exact=False),
            _FixedSubproblem(cluster, self._solver, coarse, coarse, exact=False),
            epoch_slots,
        )


def extrapolate(
    subproblems: Sequence[Subproblem], margin_with: Callable[[Sequence[Subproblem]], float]
) -> float | None:
    """Estimate the margin by Richardson extrapolation, or return None if that cannot be done.

    The margin is nearly linear in the epoch length. So follow the line through its values at two
    epoch lengths, which `margin_with` finds given a subproblem for each cluster, to an epoch length
    of 1.
    """
    pairs = [pair for each in subproblems if (pair := each.at_two_epoch_lengths())]
    if len(pairs) < len(subproblems) or all(pair.fine is pair.coarse for pair in pairs):
        return None
    fine = margin_with([pair.fine for pair in pairs])
    coarse = margin_with([pair.coarse for pair in pairs])
    return fine + (fine - coarse) * (1 - 1 / max(pair.epoch_slots for pair in pairs))


def _scaled(truncation: Truncation, factor: float, longest_life: int) -> Truncation:
    """Multiply the horizon (slots for which pairs are held) by `factor`.

    A step up from below `longest_life`, the most that any pair lasts, stops there.
    """
    horizon = truncation.horizon * factor
    if truncation.horizon < longest_life:
        horizon = min(horizon, longest_life)
    return Truncation(truncation.buffer, float(horizon))


def _misfit(horizon: float, epoch_slots: int) -> float:
    """Return how far `horizon` is from a multiple of `epoch_slots`, as a share, to 0.001."""
    return round(abs(round(horizon / epoch_slots) * epoch_slots / horizon - 1), 3)
