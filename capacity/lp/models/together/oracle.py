"""Pricing for a network: give each route its request's weight, and price the route switch."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture
from capacity.lp.models.together.cuts import RoutedSingleClass
from capacity.lp.models.together.relaxation import Relaxation
from capacity.lp.models.together.routes import RoutedGroup, RoutedPolicy
from capacity.lp.protocols import Oracle, Priced
from capacity.support.arrays import Floats
from capacity.support.deadlines import NEVER, Deadline


class TogetherOracle(Oracle):
    """Runs the best policies of the route switch's parts side by side, and adds up their cuts."""

    single_class: RoutedSingleClass

    def __init__(self, routed: RoutedGroup, inner: Sequence[Oracle]) -> None:
        """`inner` has an oracle for each part: an independent group of the route switch."""
        self.routed, self.group, self._inner = routed, routed.group, inner
        self.single_class = RoutedSingleClass(routed, [each.single_class for each in inner])
        self.exact = all(each.exact for each in inner)
        self.iterative = any(each.iterative for each in inner)
        self.size = sum(each.size for each in inner)
        self.microseconds = sum(each.microseconds for each in inner)

    @cached_property
    def relaxation(self) -> Relaxation:
        """The cuts known so far, of which a sum may be tighter than an inexact oracle's own."""
        inexact = {part for part, oracle in enumerate(self._inner) if not oracle.exact}
        return Relaxation(self.single_class, inexact)

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Maximise weights·λ to within `tolerance`, which the parts share equally."""
        by_part = self.routed.nonzero_parts(weights[self.routed.owners])
        tolerance /= max(1, len(by_part))
        priced = {k: self._inner[k].price(own, tolerance) for k, own in by_part.items()}
        policy = RoutedPolicy.of(self.routed, {k: each.policy for k, each in priced.items()})
        cuts = {k: each.cut for k, each in priced.items()}
        return Priced(policy, self.cut_from(weights, cuts, thorough=not tolerance))

    def cut_from(self, weights: Floats, cuts: dict[int, Cut], thorough: bool = True) -> Cut:
        """Return a cut at `weights`, given one in each weighted part at its routes' weights.

        If those are not tight and `thorough` is set, an LP looks for a better sum of known cuts.
        """
        cut = self.single_class.cut_covering(weights, cuts)
        if self.exact or not thorough or not cuts:
            return cut
        for part, each in cuts.items():
            self.relaxation.add(part, each)
        return min(cut, self.relaxation.tightest_cut(weights), key=lambda each: each.bound)

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Refine every part's oracle, and tell whether any could be."""
        refined = [each.refine(deadline) for each in self._inner]
        return any(refined)

    def estimate(self, lower: float, margin_by: Callable[[Oracle], float]) -> float | None:
        """Pass the question on to the one part whose oracle is inexact. With more, return None."""
        inexact = [part for part, oracle in enumerate(self._inner) if not oracle.exact]
        if len(inexact) != 1:
            return None

        def margin_with(other: Oracle) -> float:
            inner = [each if each.exact else other for each in self._inner]
            return margin_by(TogetherOracle(self.routed, inner))

        return self._inner[inexact[0]].estimate(lower, margin_with)

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Return dh/dp for each of the group's links, from the parts that `mixture` runs."""
        by_link = np.zeros(len(self.routed.network.route_switch.links))
        mixtures = self.routed.by_part(mixture)
        for part, own in self.routed.nonzero_parts(weights[self.routed.owners]).items():
            if inner := mixtures.get(part):
                by_link[list(inner.group.links)] = self._inner[part].slopes(own, inner)
        return by_link[list(self.group.links)]
