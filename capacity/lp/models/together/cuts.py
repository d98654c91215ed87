"""Cuts of a network, as sums of cuts of its route switch.

Cuts add up: if u_k·x ≤ b_k for the routes' rates x, then (Σ u_k)·x ≤ Σ b_k. If that sum weighs
each route at least as much as w weighs its request, then w·λ ≤ Σ b_k.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.bounds import Cut, SingleClass
from capacity.lp.models.together.routes import RoutedGroup, RoutedPolicy
from capacity.support.arrays import Floats

# A sum that covers a weight to within this share is scaled up, and needs no further term.
_NEARLY = 1e-9


class Term(NamedTuple):
    """A multiple of a cut of one part: an independent group of the route switch."""

    part: int
    cut: Cut
    factor: float = 1.0


@dataclass(frozen=True, eq=False)
class SumOfCuts:
    """The witness of a network's cut: cuts of the route switch whose sum covers its weights."""

    routed: RoutedGroup
    terms: tuple[Term, ...]

    def entry(self) -> dict[str, Any]:
        """Write each cut into a certificate: the routes that it weighs, and its own witness."""
        cuts = []
        for part, cut, factor in self.terms:
            weighted = np.flatnonzero(cut.weights)
            requests = np.array(self.routed.parts[part].requests)[weighted]
            weights = factor * cut.weights[weighted]
            cuts.append({"requests": requests.tolist(), "weights": weights.tolist()})
            if cut.witness is not None:
                cuts[-1]["witness"] = cut.witness.entry()
        return {"kind": "sum", "cuts": cuts}


class RoutedSingleClass:
    """Bounds on what each request can be served alone: its best route, and the sum of its routes.

    Attributes:
        route_ceilings: For each route, an upper bound on what it can be served alone.
    """

    def __init__(self, routed: RoutedGroup, inner: Sequence[SingleClass]) -> None:
        """`inner` has the single-class capacities of each part of the route switch."""
        self.routed, self.group, self._inner = routed, routed.group, inner
        self._route_rates = np.concatenate([each.rates for each in inner])
        self.route_ceilings: Floats = np.concatenate([each.ceilings for each in inner])
        self.rates = routed.best_by_request(self._route_rates)
        self.ceilings = routed.by_request(self.route_ceilings)

    def policy(self, request: int) -> RoutedPolicy:
        """Return a policy that serves only the best route of the group's request `request`."""
        routes = self.routed.routes_of(request)
        part, position = self.routed.locate(routes[self._route_rates[routes].argmax()])
        return RoutedPolicy.of(self.routed, {part: self._inner[part].policy(position)})

    def cut(self, request: int) -> Cut:
        """Return the cut that says that a request gets no more than all its routes could alone."""
        terms = tuple(self._alone(route, 1.0) for route in self.routed.routes_of(request))
        witness = SumOfCuts(self.routed, terms)
        return Cut(self.group.unit_vector(request), float(self.ceilings[request]), witness)

    def cut_from(self, weights: Floats, terms: Sequence[Term]) -> Cut:
        """Add up `terms` into a cut with these `weights` on the requests.

        Where the sum falls short on a route, that route's own cut makes up the difference. So any
        terms give a valid cut.
        """
        routed = self.routed
        terms = [term for term in terms if term.factor > 0]
        wanted, covered = weights[routed.owners], np.zeros(len(routed.owners))
        for part, cut, factor in terms:
            covered[routed.slices[part]] += factor * cut.weights
        for route in np.flatnonzero(covered < wanted * (1 - _NEARLY)).tolist():
            terms.append(self._alone(route, wanted[route] - covered[route]))
            covered[route] = wanted[route]
        scale = (wanted[wanted > 0] / covered[wanted > 0]).max(initial=0.0)
        bound = scale * math.fsum(factor * cut.bound for _, cut, factor in terms)
        return Cut(weights, float(bound), SumOfCuts(routed, tuple(terms)))

    def cut_covering(self, weights: Floats, cuts: dict[int, Cut]) -> Cut:
        """Return a cut at `weights`, from a cut in each part at about a multiple of its routes'."""
        terms = []
        for part, cut in cuts.items():
            wanted = weights[self.routed.owners[self.routed.slices[part]]]
            weighted = cut.weights > 0
            factor = (wanted[weighted] / cut.weights[weighted]).max(initial=0.0)
            terms.append(Term(part, cut, float(factor)))
        return self.cut_from(weights, terms)

    def _alone(self, route: int, factor: float) -> Term:
        """Return a multiple of the cut that bounds one route alone."""
        part, position = self.routed.locate(route)
        return Term(part, self._inner[part].cut(position), float(factor))
