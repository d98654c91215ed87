"""Searches for networks whose route switch is too large for plain column generation.

The route switch's models have their own ways to shoot a ray in a large group. To use them, a load
must first be split among the routes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capacity.lp.bounds import Cut, Outcome, PolicyMixture, single_class_cut
from capacity.lp.column_generation import ColumnGeneration, GroupSolver
from capacity.lp.models.stored.searches import UnlimitedStorageSolver
from capacity.lp.models.together.oracle import TogetherOracle
from capacity.lp.models.together.routes import RoutedGroup, RoutedPolicy
from capacity.lp.step_length import Incumbent
from capacity.lp.stopping import StoppingRule
from capacity.support import progress
from capacity.support.arrays import Floats

# The master LP is dense in the requests, so a margin of more than these is found without it.
# With 2,016 requests, it still closed the gap to 1e-9 where rays left 2%.
_MASTER_REQUESTS = 3_000

# The most splits of a load that are tried.
_MOST_SPLITS = 2


def solver_for(routed: RoutedGroup, inner: Sequence[GroupSolver]) -> GroupSolver:
    """Choose the search, given a solver for each part: an independent group of routes."""
    oracle = TogetherOracle(routed, [each.oracle for each in inner])
    has_own_search = any(type(each) is not GroupSolver for each in inner)
    if has_own_search and len(inner) == 1 and not routed.has_choice:
        return OneRouteSolver(oracle, inner)
    if not oracle.exact or _is_flow_problem(inner):
        return SplittingSolver(oracle, inner)
    return GroupSolver(oracle)


def _is_flow_problem(inner: Sequence[GroupSolver]) -> bool:
    """Tell whether all storage is unlimited, so that only the links' supplies of pairs matter."""
    return all(isinstance(each, UnlimitedStorageSolver) for each in inner)


class _RoutedSolver(GroupSolver):
    """A solver that has those of the route switch's parts at hand."""

    oracle: TogetherOracle

    def __init__(self, oracle: TogetherOracle, inner: Sequence[GroupSolver]) -> None:
        super().__init__(oracle)
        self._routed, self._inner = oracle.routed, inner

    def cut(self, weights: Floats) -> Cut:
        """Return a cut at these weights, from those that the parts' solvers give."""
        by_part = self._routed.nonzero_parts(weights[self._routed.owners])
        cuts = {part: self._inner[part].cut(own) for part, own in by_part.items()}
        return self.oracle.cut_from(weights, cuts)


class OneRouteSolver(_RoutedSolver):
    """Passes each question to the route switch, where every request has just one route."""

    def shoot_ray(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Outcome:
        """Look for the largest ρ with base + ρ·direction in Λ. `base` must be in Λ."""
        owners = self._routed.owners
        return self._lifted(self._inner[0].shoot_ray(base[owners], direction[owners], stopping))

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Maximise objective·x over a search's feasible x."""
        inner, owners = self._inner[0], self._routed.owners
        same = inner.search(search.base[owners], search.demands[owners])
        return self._lifted(inner.maximise(same, objective, stopping))

    def _lifted(self, found: Outcome) -> Outcome:
        """Rewrite an outcome of the route switch as one of the network, and keep it."""
        routed, inner = self._routed, found.mixture
        policies = tuple(RoutedPolicy.of(routed, {0: policy}) for policy in inner.policies)
        service = routed.by_request(inner.service)
        mixture = PolicyMixture(self.group, policies, inner.shares, service)
        weights = routed.by_request(found.cut.weights)
        cut = self.oracle.single_class.cut_covering(weights, {0: found.cut})
        outcome = replace(found, mixture=mixture, cut=cut)
        self.warm.keep_outcome(outcome)
        return outcome


class SplittingSolver(_RoutedSolver):
    """Starts column generation from the best cut of the `Relaxation`.

    With too many requests for that, it shoots rays in the route switch. Each goes along the best
    split of the load that the known cuts allow, and gives more cuts (Kelley 1960). If all storage
    is unlimited, the relaxation is exact, and one such ray is enough.
    """

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Maximise objective·x with the search's base + demands·x in the region."""
        base, relaxation = search.base, self.oracle.relaxation
        # Aim at each demand in proportion to its objective for the time that it takes alone.
        time_alone = search.demands.T @ (1 / self.single_class.rates)
        load = search.demands @ (objective / time_alone)
        reach = single_class_cut(self.single_class, base, load).step_length(base, load)
        cut = relaxation.cut_along(base + reach * load, stopping.deadline.share(1 / 4))
        self.warm.cuts.append(cut)
        has_master = len(base) <= _MASTER_REQUESTS
        is_margin = len(objective) == 1 and not base.any()
        if is_margin and (not has_master or _is_flow_problem(self._inner)):
            worth, direction = float(objective[0]), search.demands[:, 0]
            found = self._by_splits(direction, worth, cut, stopping)
            upper = found.cut.step_length(base, direction)
            if not has_master or stopping.stops_at(worth * found.lower, worth * upper):
                return found
        return search.run(objective, stopping)

    def _by_splits(self, load: Floats, worth: float, cut: Cut, stopping: StoppingRule) -> Outcome:
        """Bound the largest multiple of `load`, of which `stopping` judges `worth` times."""
        zero, relaxation = 0 * load, self.oracle.relaxation
        best = Incumbent(self.single_class, zero, load, None)
        for left in range(_MOST_SPLITS, 0, -1):
            if stopping.stops_at(worth * best.lower, worth * cut.step_length(zero, load)):
                break
            split, _ = relaxation.best_split(load)
            policy = self._along(
                split, StoppingRule(stopping.gap, stopping.deadline.share(1 / left))
            )
            best.offer([policy], np.ones(1), policy.service)
            found = relaxation.cut_along(load, stopping.deadline.share(1 / 4))
            cut = min(cut, found, key=lambda each: each.step_length(zero, load))
        outcome = best.outcome(cut)
        self.warm.keep_outcome(outcome)
        return outcome

    def _along(self, split: Floats, stopping: StoppingRule) -> RoutedPolicy:
        """Shoot a ray through the routes' rates in each part. Keep its cut; return the mixtures."""
        by_part, mixtures = self._routed.nonzero_parts(split), {}
        for done, (part, rates) in enumerate(by_part.items()):
            own = replace(stopping, deadline=stopping.deadline.share(1 / (len(by_part) - done)))
            with progress.watch(None):
                found = self._inner[part].shoot_ray(0 * rates, rates, own)
            self.oracle.relaxation.add(part, found.cut)
            mixtures[part] = found.mixture
        return RoutedPolicy(self._routed, mixtures)
