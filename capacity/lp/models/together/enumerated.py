"""A network's LP written out in full: the route switch's, with each request's routes added up.

    maximise ρ  such that  base + ρ·direction ≤ A·x,   x in the route switch's region

The solution says how to split the requests among their routes, and its duals are weights. Each part
of the route switch then proves its own share of both bounds, as it would for a switch.
"""

from collections.abc import Sequence

import numpy as np

from capacity.lp.bounds import Cut, Outcome, covering_mixture, single_class_cut
from capacity.lp.enumerated_solving import one_type_at_a_time, solved
from capacity.lp.formulation import RayLP, RegionLP
from capacity.lp.models.together.cuts import RoutedSingleClass
from capacity.lp.models.together.routes import RoutedGroup, RoutedPolicy
from capacity.lp.protocols import Method
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Floats


def region_lp(routed: RoutedGroup, inner: Sequence[RegionLP]) -> RegionLP:
    """Join the LPs of the route switch's parts, and add up what each request's routes serve."""
    import cvxpy as cp
    from scipy import sparse

    route_rates, owners = np.concatenate([each.rate_alone for each in inner]), routed.owners
    rate_alone = routed.best_by_request(route_rates)
    adding = sparse.csr_array((route_rates / rate_alone[owners], (owners, np.arange(len(owners)))))
    return RegionLP(
        group=routed.group,
        rate_alone=rate_alone,
        served=adding @ cp.hstack([each.served for each in inner]),
        decisions=[variable for each in inner for variable in each.decisions],
        constraints=[row for each in inner for row in each.constraints],
        auxiliaries=[variable for each in inner for variable in each.auxiliaries],
        states_and_matchings=lambda: [one for each in inner for one in each.states_and_matchings()],
    )


class TogetherEnumeration:
    """Solves one group's LP, and recomputes both bounds by the enumerations of its parts."""

    exact = True

    def __init__(
        self, routed: RoutedGroup, methods: Sequence[Method], regions: Sequence[RegionLP]
    ) -> None:
        """Take the enumeration and the LP of each part: an independent group of routes."""
        self._routed, self._methods, self._regions = routed, methods, regions
        self.single_class = RoutedSingleClass(routed, [each.single_class for each in methods])
        self.size = sum(each.size for each in methods)

    def estimate(
        self, lower: float, base: Floats, direction: Floats, stopping: StoppingRule
    ) -> None:
        """Offer no estimate: these bounds meet unless time runs out."""

    def cut(self, weights: Floats) -> Cut:
        """Return the cut weights·λ ≤ h(weights), by giving each route its request's weight."""
        by_part = self._routed.nonzero_parts(weights[self._routed.owners])
        cuts = {part: self._methods[part].cut(own) for part, own in by_part.items()}
        return self.single_class.cut_covering(weights, cuts)

    def shoot_ray(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Outcome:
        """Solve the LP for the largest ρ, and prove a schedule and a cut from its solution."""
        routed = self._routed
        ray = RayLP([region_lp(routed, self._regions)], [base], [direction])
        cut = single_class_cut(self.single_class, base, direction)
        if not solved(ray.problem(), stopping.deadline):
            return one_type_at_a_time(self.single_class, base, direction, cut)
        cut = min(self.cut(ray.weights()), cut, key=lambda each: each.step_length(base, direction))

        wanted = base + ray.scale() * direction
        served = np.concatenate([each.served.value * each.rate_alone for each in self._regions])
        by_part = routed.nonzero_parts(routed.split_as(np.maximum(served, 0.0), wanted))
        mixtures = {
            part: self._methods[part].shoot_ray(0 * rates, rates, stopping).mixture
            for part, rates in by_part.items()
        }
        policies = [RoutedPolicy(routed, mixtures)]
        mixture, overrun = covering_mixture(self.single_class, policies, np.ones(1), wanted)
        return Outcome(np.array([ray.scale()]), mixture, overrun, cut)
