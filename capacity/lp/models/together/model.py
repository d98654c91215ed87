"""A network whose routes are swapped all at once, solved by the models of its route switch."""

from collections.abc import Callable
from typing import cast

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture
from capacity.lp.column_generation import GroupSolver
from capacity.lp.flows import RouteFlow
from capacity.lp.formulation import RegionLP
from capacity.lp.groups import Group
from capacity.lp.models.base import Model
from capacity.lp.models.together import enumerated
from capacity.lp.models.together.oracle import TogetherOracle
from capacity.lp.models.together.routes import RoutedGroup
from capacity.lp.models.together.search import solver_for
from capacity.lp.protocols import Method, Oracle
from capacity.model import Network
from capacity.support.arrays import Floats


class TogetherModel(Model):
    """Hands each independent group of routes, a *part*, to the model that it would get alone."""

    def __init__(self, model_of: Callable[[Group], Model]) -> None:
        """`model_of` gives a group of a plain switch its model."""
        self._model_of = model_of

    def applies_to(self, group: Group) -> bool:
        """Take the groups of a network with swapping = "together"."""
        return isinstance(group.switch, Network) and group.switch.swapping == "together"

    def distinction(self, group: Group) -> str:
        """Finish the sentence "These links …" with what sets this model's groups apart."""
        return "form routes that are swapped all at once"

    def require_solvable(self, group: Group) -> None:
        """Raise LimitError if any part is too large for its model."""
        for part in RoutedGroup(group).parts:
            self._model_of(part).require_solvable(part)

    def oracle(self, group: Group) -> Oracle:
        routed = RoutedGroup(group)
        return TogetherOracle(routed, [self._model_of(part).oracle(part) for part in routed.parts])

    def solver(self, group: Group) -> GroupSolver:
        """Return column generation, helped by the parts' own searches where they have any."""
        routed = RoutedGroup(group)
        return solver_for(routed, [self._model_of(part).solver(part) for part in routed.parts])

    def require_enumerable(self, group: Group) -> None:
        """Raise LimitError if the LP of any part would be too large."""
        for part in RoutedGroup(group).parts:
            self._model_of(part).require_enumerable(part)

    def enumeration(self, group: Group) -> Method:
        routed = RoutedGroup(group)
        methods = [self._model_of(part).enumeration(part) for part in routed.parts]
        return enumerated.TogetherEnumeration(routed, methods, self._region_lps(routed))

    def region_lp(self, group: Group) -> RegionLP:
        routed = RoutedGroup(group)
        return enumerated.region_lp(routed, self._region_lps(routed))

    def _region_lps(self, routed: RoutedGroup) -> list[RegionLP]:
        return [self._model_of(part).region_lp(part) for part in routed.parts]

    def by_route(self, mixture: PolicyMixture) -> list[PolicyMixture]:
        """Return a mixture for each part of the route switch that is not idle."""
        return list(RoutedGroup(mixture.group).by_part(mixture).values())

    def flows(self, mixture: PolicyMixture, rates: Floats) -> list[RouteFlow]:
        """Split each rate among its request's routes, in proportion to what they are served."""
        routed = RoutedGroup(mixture.group)
        by_route = routed.split_as(routed.service(routed.by_part(mixture)), rates)
        flows = []
        for position, rate in sorted(
            zip(routed.positions.tolist(), by_route.tolist(), strict=True)
        ):
            if rate > 0:
                route = routed.network.routes[position]
                # Each attempt takes a pair of every link, and a swap at every inner node.
                attempts = (rate / route.q,)
                pairs, swaps = attempts * len(route.links), attempts * len(route.swaps)
                flows.append(
                    RouteFlow(
                        route.request, route.nodes, route.links, route.swaps, rate, pairs, swaps
                    )
                )
        return flows

    def q_slopes(self, mixture: PolicyMixture, cut: Cut, rates: Floats) -> Floats:
        """Return the derivative of a cut's bound in each node's q, by the chain rule.

        A route's q is the product of those of the nodes that swap on it.
        """
        network, by_request = cast(Network, mixture.group.switch), mixture.group.spread(cut.weights)
        slopes = np.zeros(len(network.nodes))
        for flow in self.flows(mixture, rates):
            nodes = list(flow.order)
            slopes[nodes] += by_request[flow.request] * flow.rate / network.node_q[nodes]
        return slopes
