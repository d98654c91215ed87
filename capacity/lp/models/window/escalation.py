"""Bounds for large switches: try window policies and counting cuts before anything expensive.

For the largest ρ with base + ρ·direction in Λ, each stage runs only if a gap is left:

1. Counting cuts, and Frank–Wolfe over the policies of a narrow window.
2. Cuts at the prices where that stalled, and exact cuts on the busiest sub-switch.
3. Column generation, if the master LP is small enough: with the exact oracle if its states fit in
   memory, and otherwise with wider and wider windows.
4. If it is not, Frank–Wolfe toward lower targets, with wider and wider windows.

Going straight to column generation takes 17 times as long on the case pairs-20.

An objective over several free rates is maximised by Kelley's (1960) cutting planes. The cuts found
so far enclose Λ, and a ray shot at their best vertex either gets there or finds a cut that removes
it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from capacity.lp.bounds import Cut, Outcome, PolicyMixture
from capacity.lp.column_generation import ColumnGeneration, GroupSolver
from capacity.lp.groups import Group
from capacity.lp.highs import solve_packing_lp
from capacity.lp.models.one_slot.oracle import OneSlotOracle
from capacity.lp.models.window.frank_wolfe import FrankWolfe
from capacity.lp.models.window.oracle import SubSwitch, WindowOracle, busiest_subswitch
from capacity.lp.step_length import multiple_served
from capacity.lp.stopping import StoppingRule, TailingOff
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline

# Up to this many types, a solve of the master LP takes well under a second. With few memories, a
# policy serves only a few types, and the master can take more.
_MASTER_TYPES, _SPARSE_MASTER_TYPES, _FEW_MEMORIES = 300, 1_000, 6

# The share by which Frank–Wolfe's error must keep falling. It is given up sooner if column
# generation can take over.
_FALL_WITH_MASTER, _FALL_WITHOUT_MASTER = 0.5, 0.15

# Column generation has stalled when this many rounds close less than this share of the gap.
_STALL_ROUNDS, _STALL_FALL = 25, 0.1

# Each sub-switch that is solved exactly may have eight times the states of the last. It is tried
# only if it holds this share of the price × demand. On 40 links with eight busy ones, these cuts
# close the gap to 1e-6 in 1.3 s; without them, the search ends at 6e-4 after 7.7 s.
_FIRST_SUBSWITCH_STATES, _MOST_SUBSWITCH_STATES, _LEAST_WEIGHTED_DEMAND = 2**8, 2**20, 0.2

# A window is widened as soon as that would close this share of the gap.
_WIDENING_PAYS = 0.15

# A mixture serves a base if it serves this multiple, which allows for a base on the boundary.
_NEARLY = 1 - 1e-11

# Up to this many free rates, Kelley's method is used even where the master LP is small enough. With
# two free rates on city(60, 0.1), it is 24 times faster than column generation.
_FEW_FREE_RATES = 3

# Kelley's method shoots at most so many rays, and adds at most so many counting cuts before each.
_MOST_RAYS, _MOST_COUNTING_CUTS = 20, 50

# A cut removes a vertex if it takes more than this share off the way to it.
_LEAST_VIOLATION = 1e-9


class EscalatingSolver(GroupSolver):
    """Bounds margins by cheap heuristic (window) policies and cuts first, and its oracle last."""

    _subswitch_states = _FIRST_SUBSWITCH_STATES

    @cached_property
    def _window_oracle(self) -> WindowOracle:
        """The heuristic oracle of the cheap stages: `oracle` itself, unless that one is exact."""
        return self.oracle if isinstance(self.oracle, WindowOracle) else WindowOracle(self.group)

    def cut(self, weights: Floats) -> Cut:
        """Return a cut at these weights: a multiple of a known one if possible, or a new one."""
        for cut in self.warm.cuts:
            scaled = cut.scaled(cut.weights.max() / weights.max())
            if np.allclose(scaled.weights, weights, rtol=1e-14, atol=0):
                return scaled
        return super().cut(weights) if self.exact else self._window_oracle.cut(weights)

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Maximise objective·x over the x ≥ 0 with the search's base + demands·x in Λ.

        One free rate is a ray, which `_escalate` shoots. More go to column generation, or to
        Kelley's cutting planes if the master LP would be slower.
        """
        if len(objective) == 1:
            # The ray's bounds are on x, and the caller's test is on objective·x.
            worth = float(objective[0])
            on_ray = replace(
                stopping, settled=lambda low, high: stopping.settled(worth * low, worth * high)
            )
            outcome = self._escalate(search.base, search.demands[:, 0], on_ray)
            self.warm.keep_outcome(outcome)
            return outcome
        if self.exact or (_suits_master(self.group) and len(objective) > _FEW_FREE_RATES):
            return search.run(objective, stopping)
        return self._kelley(search, objective, stopping)

    def _escalate(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Outcome:
        """Bound the largest ρ with base + ρ·direction in Λ, by ever more expensive means.

        First Frank–Wolfe aims at the best cut, for as long as better cuts turn up. Column
        generation then takes over, if its master LP is affordable. If not, Frank–Wolfe aims lower,
        and the window (the pairs that a policy keeps waiting) is widened whenever that stalls.
        """
        oracle, interior = self._window_oracle, self._interior_mixture(base, stopping)
        search = FrankWolfe(oracle, base, direction, stopping, interior)
        search.tighten(self.warm.cuts)
        if self.warm.last_mixture is not None:
            search.start_from(self.warm.last_mixture)

        def found_better_cut() -> bool:
            """Look for cuts where Frank–Wolfe has stalled, and tell whether they helped much."""
            cuts = self._cuts_at(search.prices, base, direction, search.upper, stopping.deadline)
            return search.tighten(cuts)

        has_master = self.exact or _suits_master(self.group)
        # The share by which Frank–Wolfe's shortfall must keep falling for it to go on.
        least_fall = _FALL_WITH_MASTER if has_master else _FALL_WITHOUT_MASTER
        search.aim_at_cut(least_fall)
        while not search.done and found_better_cut():
            search.aim_at_cut(least_fall)
        if has_master and not search.done:
            return self._generate_columns(search.outcome(), base, direction, stopping)

        while not search.done:
            # Stay at this width until a wider window would close a worthwhile share of the gap.
            gain = oracle.gain_from_widening(search.prices)
            search.aim_below_cut(least_fall, until_gap=gain / _WIDENING_PAYS)
            if search.done:
                break
            if not found_better_cut():
                if not oracle.refine():
                    break
                search.aim_at_cut(least_fall)
        return search.outcome()

    def _interior_mixture(self, base: Floats, stopping: StoppingRule) -> PolicyMixture | None:
        """Return a mixture that serves the base, or None if the base is zero.

        If the last one does not, a ray is shot through the base, until its mixture has at least
        half of the surplus that is possible.
        """
        if not base.any():
            return None
        last = self.warm.last_mixture
        if last is None or multiple_served(last, base) < _NEARLY:
            # `low` and `high` bound the multiple of the base that can be served.
            well_inside = StoppingRule(
                1e-10, stopping.deadline, lambda low, high: low - 1 > (high - 1) / 2 > 0
            )
            with progress.watch(None):  # Keep this inner search off the progress line.
                # The ray from the origin leaves its mixture in `warm`.
                self.shoot_ray(0 * base, base, well_inside)
        return self.warm.last_mixture

    def _cuts_at(
        self, prices: Floats, base: Floats, direction: Floats, upper: float, deadline: Deadline
    ) -> list[Cut]:
        """Return a cut at `prices`, and perhaps an exact one on the links that they weigh most.

        Those links are solved as a switch apart, along the same ray, until it is clear that they
        cannot improve the bound `upper`. Each call allows a larger sub-switch than the last.
        """
        if not prices.any():
            return []
        cuts = [self._window_oracle.cut(prices)]
        weighted_demand = prices * (base + upper * direction)
        self._subswitch_states = min(8 * self._subswitch_states, _MOST_SUBSWITCH_STATES)
        bundled = self._window_oracle.bundled
        subswitch = busiest_subswitch(bundled, weighted_demand, self._subswitch_states)
        if subswitch is None or not direction[subswitch.types].any() or deadline.expired:
            return cuts
        # An exact solve pays only if the sub-switch holds enough of the price × demand.
        if weighted_demand[subswitch.types].sum() >= _LEAST_WEIGHTED_DEMAND * weighted_demand.sum():
            stopping = StoppingRule(1e-10, deadline, lambda low, high: low >= upper * (1 - 1e-10))
            cuts.append(_exact_cut(subswitch, base, direction, stopping))
        return cuts

    def _generate_columns(
        self, outcome: Outcome, base: Floats, direction: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Improve `outcome`, the bounds so far along a ray, by column generation.

        With the exact oracle that runs once. With the heuristic one, each time that it stalls, more
        cuts are sought at the master's prices, and `refine` lets policies keep one more pair
        waiting.
        """
        self.warm.keep_outcome(outcome)
        search = self.search(base, direction[:, None])

        def bound_of(cut: Cut) -> float:
            """Return the upper bound that a cut puts on the step along the ray."""
            return cut.step_length(base, direction)

        while True:
            settled = stopping.settled if self.exact else _or_stalled(stopping.settled)
            found = search.run(np.ones(1), replace(stopping, settled=settled))
            outcome = replace(max(outcome, found, key=lambda each: each.lower), cut=found.cut)
            upper = bound_of(found.cut)
            if self.exact or stopping.stops_at(outcome.lower, upper):
                return outcome
            cuts = self._cuts_at(search.prices, base, direction, upper, stopping.deadline)
            self.warm.cuts.extend(cuts)
            outcome = replace(outcome, cut=min(found.cut, *self.warm.cuts, key=bound_of))
            if stopping.met_by(outcome.lower, bound_of(outcome.cut)) or not self.oracle.refine():
                return outcome

    def _kelley(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Maximise objective·x over the x ≥ 0 with base + demands·x in Λ, by cutting planes.

        The best vertex within the cuts gives the upper bound. Cheap counting cuts remove it if they
        can. Otherwise a ray is shot at it, which gives a feasible x and another cut. `search` only
        holds the problem, and is not run.
        """
        base, demands = search.base, search.demands
        cut_along = self._window_oracle.cut_along

        def survives(vertex: Floats, cut: Cut) -> bool:
            """Tell whether x = `vertex` satisfies the cut, or very nearly."""
            return cut.step_length(base, demands @ vertex) > 1 - _LEAST_VIOLATION

        # A ray is left once it is clear that its vertex is removed, and by about how much.
        # The vertex is at a step of 1, so the gap must be a tenth of the distance from that.
        on_ray = replace(stopping, settled=lambda low, high: high - low < (1 - high) / 10)
        # The first cut is sought toward the point where each x of any worth is at its own limit.
        far_vertex = search.knapsack.most * (objective > 0)
        cuts = [cut_along(base, demands @ far_vertex), *self.warm.cuts]
        feasible: list[Outcome] = []
        while True:
            for _ in range(_MOST_COUNTING_CUTS):
                vertex, proof = _best_vertex(cuts, search, objective)
                cuts.append(cut_along(base, demands @ vertex))
                if survives(vertex, cuts[-1]) or stopping.expired:
                    break
            with progress.watch(None):
                ray = self.shoot_ray(base, demands @ vertex, on_ray)
            feasible.append(replace(ray, amounts=ray.amounts[0] * vertex))
            cuts.append(ray.cut)

            # Dividing by `overrun`, the time that a mixture needs, makes its x provably feasible.
            best = max(feasible, key=lambda each: objective @ each.amounts / each.overrun)
            lower = float(objective @ best.amounts) / best.overrun
            upper = search.knapsack.ceiling(proof, objective)
            stuck = survives(vertex, ray.cut) or len(feasible) == _MOST_RAYS
            if stopping.stops_at(lower, upper) or stuck:
                return replace(best, cut=proof)


def _suits_master(group: Group) -> bool:
    """Tell whether the group has few enough types for the master LP to be solved quickly.

    With few memories a policy serves few types, so the columns are sparse and more types fit.
    """
    sparse = group.memories is not None and group.memories <= _FEW_MEMORIES
    return len(group.requests) <= (_SPARSE_MASTER_TYPES if sparse else _MASTER_TYPES)


def _exact_cut(
    subswitch: SubSwitch, base: Floats, direction: Floats, stopping: StoppingRule
) -> Cut:
    """Shoot the ray in a sub-switch with the exact oracle, and lift its cut to the whole group.

    A sub-switch is some types and their links alone. Other types can only take pairs from those, so
    its cut holds in the whole group, with a weight of 0 on the rest.
    """
    solver, types = GroupSolver(OneSlotOracle(subswitch.group)), subswitch.types
    with progress.watch(None):
        cut = solver.shoot_ray(base[types], direction[types], stopping).cut
    weights = np.zeros(len(base))
    weights[types] = cut.weights
    return Cut(weights, cut.bound)


def _or_stalled(settled: Callable[[float, float], bool]) -> Callable[[float, float], bool]:
    """Extend a test on the lower and upper bound, so that it also passes once the gap stalls."""
    tailing_off = TailingOff(_STALL_ROUNDS, _STALL_FALL)
    return lambda lower, upper: tailing_off.stalled_at(upper - lower) or settled(lower, upper)


def _best_vertex(
    cuts: list[Cut], search: ColumnGeneration, objective: Floats
) -> tuple[Floats, Cut]:
    """Solve Kelley's LP: maximise objective·x such that base + demands·x satisfies every cut.

    Each x is also at most what it could be alone, which is its unit in the LP. Returns the best x,
    and the sum of the cuts by their dual prices, which proves that none is better.
    """
    weights = np.array([cut.weights / cut.bound for cut in cuts])
    slacks, most = np.maximum(1 - weights @ search.base, 1e-12), search.knapsack.most
    # Scale to a packing LP: each x is a share of its `most`, and each cut's slack at the base is 1.
    costs = weights @ search.demands * most / slacks[:, None]
    worth = objective * most
    rows = [(np.arange(len(worth)), row) for row in costs]
    shares, prices = solve_packing_lp(worth / worth.max(), rows, np.ones(len(cuts)))
    if not shares.any():  # The solver failed. Any vertex and any cut are valid, if less good.
        return most * (objective > 0), cuts[-1]
    # Undo both scalings. Each row of `weights` has a bound of 1, so the multiples sum to the bound.
    vertex, multiples = shares.clip(max=1) * most, prices / slacks
    summed = Cut(multiples @ weights, float(multiples.sum()))
    return vertex, summed if multiples.any() else cuts[-1]
