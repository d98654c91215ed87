"""The rates that maximise Σ weight·log λ: the best mixture of known rules, then better rules."""

import math
from collections.abc import Iterable
from itertools import compress

import numpy as np

from capacity.analysis.design.goals.interior_point import fairest_mixture
from capacity.analysis.design.goals.problem import CONVERGED, Share, Terms
from capacity.analysis.margins.bracket import EDGE
from capacity.lp.bounds import Cut, Policy, PolicyMixture
from capacity.lp.stopping import BoundStalling, StoppingRule
from capacity.support import progress
from capacity.support.arrays import Floats

# The gap in the mean logarithm at which to stop, as a share of the rates' worth at their prices.
_GAP = 1e-12

# Rules are asked for at these shares of the way from the best prices so far to the mixture's own.
_PULLS = np.geomspace(1.0, 0.02, 6)

# An interior-point method leaves every rule some share. One with less than this is not in use.
_IDLE = 1e-9

# After this many rounds the optimum is on a wide facet, whose rules a margin's search finds faster.
_STRETCH_FROM = 3

_IDLE_ROUNDS = 10

# A gap in the logarithm past which the bound says nothing.
_HOPELESS = 50


def proportional(terms: Terms) -> Share:
    """Add rules until none would help."""
    market, stalling = _Market(terms), BoundStalling(_IDLE_ROUNDS)
    stopping = StoppingRule(0.0, terms.deadline)
    while True:
        market.clear()
        improvable = market.ask()
        progress.report(f"Within {market.gap:.0e} of the fairest rates")
        if market.settled or stopping.expired:
            return market.share()
        if improvable and stalling.still_moving(market.value, market.bound):
            market.look_ahead()
        elif terms.solver.oracle.refine(stopping.deadline):
            stalling.reset()
        else:
            return market.share()


class _Market:
    """The known rules, their fairest mixture, and the prices that bound the true best.

    Attributes:
        value: The weighted mean of log λ under `plan`.
        bound: A proved upper bound on that, over the whole region.
    """

    def __init__(self, terms: Terms) -> None:
        self._terms, self._oracle = terms, terms.solver.oracle
        self._weights, self._rate_alone = (
            terms.weights / terms.weights.sum(),
            self._oracle.single_class.rates,
        )
        self._buying = self._weights > 0
        self._inner, self._floor = _inner_mixture(terms)
        self._policies: list[Policy] = []
        self._rounds = 0
        self.bound = math.inf
        self._centre = self._prices = self._weights / self._rate_alone
        self._query([self._prices])

    @property
    def gap(self) -> float:
        return max(self.bound - self.value, 0.0)

    @property
    def settled(self) -> bool:
        return self.gap <= _GAP * float(self._prices @ self._mixture.service)

    def clear(self) -> None:
        """Find the fairest mixture, and drop the rules that it has no use for."""
        self._rounds += 1
        inner, rate_alone = self._inner.service, self._rate_alone
        services = np.array([inner, *(policy.service for policy in self._policies)])
        spare = float((1 - self._floor / inner).min()) / 2
        start = np.append(1 - spare, np.full(len(self._policies), spare / len(self._policies)))
        shares, prices = fairest_mixture(
            services / rate_alone, self._floor / rate_alone, self._weights, start
        )
        mixed = PolicyMixture(
            self._oracle.group, tuple(self._policies), shares[1:] / shares[1:].sum()
        )
        self._mixture, self._prices = (
            mixed.blended(self._inner, float(shares[0])),
            prices / rate_alone,
        )
        self.value = self._utility(shares @ services)
        self._bar = float((services @ self._prices).max())
        self._policies = list(compress(self._policies, shares[1:] > _IDLE * shares[1:].max()))

    def ask(self) -> bool:
        """Add rules at prices near the mixture's, and tell whether any of them beats it."""
        prices, centre = self._prices, self._centre
        found = self._query([centre + pull * (prices - centre) for pull in _PULLS])
        return max(float(prices @ policy.service) for policy in found) > self._bar * (1 + _GAP / 10)

    def look_ahead(self) -> None:
        """Add the rules that carry the present rates furthest."""
        if self._rounds < _STRETCH_FROM:
            return
        solver, rates = self._terms.solver, self._mixture.service
        with progress.watch(None):
            stopping = StoppingRule(max(self.gap / 10, 1e-10), self._terms.deadline)
            outcome = solver.shoot_ray(0 * rates, rates, stopping)
        self._keep(outcome.mixture.policies)
        self._bound_by(outcome.cut)

    def share(self) -> Share:
        floor = self._terms.floor
        rates = np.where(self._buying, np.maximum(self._mixture.service, floor), floor)
        gap = math.expm1(self.gap) if self.gap < _HOPELESS else math.inf
        return Share(rates, self._mixture, gap, converged=self.settled or gap <= CONVERGED)

    def _query(self, queries: list[Floats]) -> list[Policy]:
        results = []
        for weights in queries:
            results.append(self._oracle.price(weights))
            if self._terms.deadline.expired:
                break
        for priced in results:
            self._bound_by(priced.cut)
        found = [priced.policy for priced in results]
        self._keep(found)
        return found

    def _keep(self, policies: Iterable[Policy]) -> None:
        distinct = {policy.service.tobytes(): policy for policy in (*self._policies, *policies)}
        self._policies = list(distinct.values())

    def _bound_by(self, cut: Cut) -> None:
        """Bound the value by the best rates under this cut and each type's own ceiling."""
        factor = self._clearing_factor(cut)
        prices = factor * cut.weights
        bought = self._bought(prices)
        unspent = factor * cut.bound - float(prices @ bought)
        bound = self._utility(bought) + unspent
        if bound < self.bound:
            self.bound, self._centre = bound, prices

    def _clearing_factor(self, cut: Cut) -> float:
        """Return the multiple of the cut's weights at which buyers would spend just its bound."""
        from scipy.optimize import brentq

        def overspent(power: float) -> float:
            costs = cut.weights / cut.bound
            return float(costs @ self._bought(math.exp(power) * costs)) - 1

        low, high = -30.0, 25.0
        if overspent(low) <= 0 or overspent(high) >= 0:
            return 1 / cut.bound
        return math.exp(brentq(overspent, low, high, xtol=1e-10)) / cut.bound

    def _bought(self, prices: Floats) -> Floats:
        """Return the rates that buyers would choose, each between its floor and its ceiling."""
        ceilings = self._oracle.single_class.ceilings
        wanted = self._weights / np.maximum(prices, np.maximum(self._weights / ceilings, 1e-300))
        bought: Floats = np.maximum(wanted, self._floor)
        return bought

    def _utility(self, rates: Floats) -> float:
        return float(self._weights[self._buying] @ np.log((rates / self._rate_alone)[self._buying]))


def _inner_mixture(terms: Terms) -> tuple[PolicyMixture, Floats]:
    """Return a plan that gives every type more than its floor, and that floor.

    A floor on the boundary is lowered by a hair, to make that possible.
    """
    single_class, floor = terms.solver.single_class, terms.floor
    types = len(floor)
    in_turn = PolicyMixture(
        single_class.group, tuple(map(single_class.policy, range(types))), np.full(types, 1 / types)
    )
    if terms.anchor is None:
        return in_turn, floor
    room = float((terms.anchor.mixture.service[floor > 0] / floor[floor > 0]).min())
    lowered = min(1.0, room / (1 + EDGE))
    spare = 1 - lowered / room
    return terms.anchor.mixture.blended(in_turn, spare / 2), floor * lowered
