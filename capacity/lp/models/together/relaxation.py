"""An outer approximation of the route switch's region, by the cuts that are known (Kelley 1960).

It is for oracles whose cuts are not tight. It starts as the multicommodity flow LP over the routes:
no link spends more pairs than it makes, and no route is served more than it could be alone.
"""

import math
from collections import deque
from dataclasses import replace
from itertools import takewhile

import numpy as np

from capacity.lp.bounds import Cut, single_class_cut
from capacity.lp.groups import group_of
from capacity.lp.highs import SparseRow, solve_packing_lp
from capacity.lp.models.few_types.oracle import FewTypesOracle
from capacity.lp.models.few_types.subsets import suits
from capacity.lp.models.stored.inequalities import SumOfInequalities, supply_inequalities
from capacity.lp.models.stored.model import StoredModel
from capacity.lp.models.together.cuts import RoutedSingleClass, Term
from capacity.lp.models.window.oracle import WindowOracle
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline

# The cuts from pricing and from rays that are remembered. Each is a dense row of the LP.
_MOST_CUTS = 60

# The most routes of one request that are bounded together. The work doubles with each.
_ROUTES_A_CUT = 16


class Relaxation:
    """The LP over the routes' rates, each in units of the most that it could be alone."""

    def __init__(self, single_class: RoutedSingleClass, inexact: set[int]) -> None:
        """Start from the links' supplies. `inexact` has the parts whose oracles are not exact."""
        self._single_class, self._routed = single_class, single_class.routed
        self._inexact, parts = inexact, range(len(self._routed.parts))
        self._has_cuts = np.zeros(len(single_class.rates), dtype=bool)
        self._lasting = [term for part in parts for term in self._supply_cuts(part)]
        self._found: deque[Term] = deque(maxlen=_MOST_CUTS)

    def add(self, part: int, cut: Cut) -> None:
        """Remember a cut of one part of the route switch."""
        if cut.bound > 0:
            self._found.append(Term(part, cut))

    def tightest_cut(self, weights: Floats) -> Cut:
        """Return the least sum of known cuts that covers `weights`. Its factors are dual prices."""
        terms, rows = self._rows()
        worth = weights[self._routed.owners] * self._single_class.route_ceilings
        _, prices = solve_packing_lp(worth, rows, np.ones(len(rows)))
        priced = zip(terms, prices.tolist(), strict=True)
        multiples = [Term(part, cut, price / cut.bound) for (part, cut, _), price in priced]
        return self._single_class.cut_from(weights, multiples)

    def cut_along(self, load: Floats, deadline: Deadline) -> Cut:
        """Return a cut that the ray through `load` meets early.

        Each request that weighs in it has its own routes bounded together, while time lasts.
        """
        zero = 0 * load
        while True:
            _, weights = self.best_split(load)
            unbounded = np.flatnonzero((weights > 0) & ~self._has_cuts).tolist()
            if not unbounded or deadline.expired:
                # If the LP was not solved, its weights are all 0, and bound nothing.
                cuts = single_class_cut(self._single_class, zero, load), self.tightest_cut(weights)
                return min(cuts, key=lambda cut: cut.step_length(zero, load))
            for request in takewhile(lambda _: not deadline.expired, unbounded):
                self._add_request_cuts(request)

    def best_split(self, load: Floats) -> tuple[Floats, Floats]:
        """Split the largest multiple of `load` that the cuts allow among the routes.

        Returns each route's part of the load, and the dual weights on the requests.
        """
        routed, single_class = self._routed, self._single_class
        ceilings, routes = single_class.route_ceilings, len(routed.owners)
        terms, rows = self._rows()
        # The last variable is the multiple, with a row for each request: multiple·load ≤ the sum of
        # its routes. Its unit keeps it under 1/2, so that its own cap of 1 never takes a price.
        asked, unit = np.flatnonzero(load), 2 / (load / single_class.ceilings).max()
        for request in asked.tolist():
            own, scale = routed.routes_of(request), single_class.ceilings[request]
            entries = np.append(-ceilings[own], unit * load[request]) / scale
            rows.append((np.append(own, routes), entries))
        limits = np.append(np.ones(len(terms)), np.zeros(len(asked)))
        objective = np.eye(1, routes + 1, routes).ravel()
        x, prices = solve_packing_lp(objective, rows, limits)

        weights = np.zeros(len(load))
        weights[asked] = prices[len(terms) :] / single_class.ceilings[asked]
        rates = x[:routes] * ceilings
        # A request too small for the solver to see is split as its routes' capacities are.
        rates = np.where(routed.by_request(rates)[routed.owners] > 0, rates, ceilings)
        return routed.split_as(rates, load), weights

    def _rows(self) -> tuple[list[Term], list[SparseRow]]:
        """Return the known cuts, and each as a row of the LP, scaled to have a bound of 1."""
        terms, rows = [*self._lasting, *self._found], []
        for part, cut, _ in terms:
            weighted = np.flatnonzero(cut.weights)
            routes = self._routed.slices[part].start + weighted
            most = self._single_class.route_ceilings[routes]
            rows.append((routes, cut.weights[weighted] * most / cut.bound))
        return terms, rows

    def _add_request_cuts(self, request: int) -> None:
        """Bound what a request's routes can serve together, where they keep no pairs.

        That is exact for a few routes whose links hold one pair at most. Otherwise it counts pairs.
        """
        routed = self._routed
        self._has_cuts[request] = True
        own = routed.nonzero_parts(1.0 * (routed.owners == request))
        for part in own.keys() & self._inexact:
            group, routes = routed.parts[part], np.flatnonzero(own[part])
            if StoredModel().applies_to(group) or len(routes) == 1:
                continue
            for few in np.array_split(routes, math.ceil(len(routes) / _ROUTES_A_CUT)):
                alone = group_of(group.switch, [group.requests[r] for r in few])
                oracle = FewTypesOracle(alone) if suits(alone) else WindowOracle(alone)
                cut = oracle.price(np.ones(len(few))).cut
                weights = np.zeros(len(group.requests))
                weights[few] = cut.weights
                self._lasting.append(Term(part, replace(cut, weights=weights)))

    def _supply_cuts(self, part: int) -> list[Term]:
        """Say that none of a part's links spends more pairs than it makes."""
        group, terms = self._routed.parts[part], []
        for supply in supply_inequalities(group, group.links):
            weights = np.isin(group.requests, supply.requests) / group.q
            witness = SumOfInequalities(((1.0, supply),))
            terms.append(Term(part, Cut(weights, supply.bound, witness)))
        return terms
