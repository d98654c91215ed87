"""Weighted proportional fairness (Kelly 1997), by simplicial decomposition (von Hohenbalken 1977).

    maximise U(λ) = Σ weight·log λ  over λ in Λ with λ ≥ floor

This is column generation with a concave master:

1. The restricted master finds the fairest mixture of the known policies, and its dual prices.
2. Pricing adds the best policy at those prices.
3. The cut that comes with it bounds U from above, by Lagrangian duality.

The weights are scaled to add up to 1, so a gap in U is the logarithm of a ratio of geometric means.
"""

import math
from collections.abc import Iterable
from itertools import compress

import numpy as np

from capacity.analysis.design.goals.interior_point import fairest_shares
from capacity.analysis.design.goals.problem import CONVERGED, AllocationProblem, GroupAllocation
from capacity.analysis.margins.bracket import EDGE
from capacity.lp.bounds import Cut, Policy, PolicyMixture
from capacity.lp.stopping import BoundStalling, StoppingRule
from capacity.support import progress
from capacity.support.arrays import Floats

# The gap in U at which to stop, as a share of what the rates are worth at their prices.
_GAP = 1e-12

# An interior-point method leaves every policy some share. One with less than this is not in use.
_UNUSED_SHARE = 1e-9

# After this many iterations the optimum is on a wide facet, whose policies a ray finds faster.
_RAY_SHOOTING_FROM = 3

# The search gives up after this many iterations in a row that move neither bound.
_IDLE_ROUNDS = 10

# A gap in U past which the bound says nothing.
_USELESS_GAP = 50


def proportional(problem: AllocationProblem) -> GroupAllocation:
    """Solve the master and price in turn, until no policy would raise Σ weight·log λ."""
    if (found := _by_the_model(problem)) is not None:
        return found
    search, stalling = _SimplicialDecomposition(problem), BoundStalling(_IDLE_ROUNDS)
    while True:
        search.solve_master()
        improvable = search.price()
        progress.report(f"Within {search.gap:.0e} of the fairest rates")
        if search.bounds_met or problem.deadline.expired:
            return search.allocation()
        if improvable and stalling.still_moving(search.lower, search.upper):
            search.shoot_ray()
        elif problem.solver.oracle.refine(problem.deadline):
            stalling.reset()
        else:
            return search.allocation()


def _by_the_model(problem: AllocationProblem) -> GroupAllocation | None:
    """Return the model's own answer, which ignores the floor, if it has one that will do."""
    found = problem.solver.fairest(problem.weights, problem.deadline)
    if found is None:
        return None
    mixture, gap = found
    if (mixture.service >= problem.floor).all() and (gap <= CONVERGED or problem.deadline.expired):
        return GroupAllocation.within(mixture.service, mixture, gap)
    return None


class _SimplicialDecomposition:
    """The known policies, their fairest mixture and its dual prices.

    Attributes:
        lower: U at the rates that the mixture serves.
        upper: A proved upper bound on U over the whole region.
    """

    def __init__(self, problem: AllocationProblem) -> None:
        self._problem, self._oracle = problem, problem.solver.oracle
        self._weights = problem.weights / problem.weights.sum()
        self._weighted = self._weights > 0
        self._rate_alone = self._oracle.single_class.rates
        self._interior, self._floor = _strictly_feasible_mixture(problem)
        self._policies: list[Policy] = []
        self._iterations = 0
        self.upper = math.inf
        self._prices = self._weights / self._rate_alone
        self._add_best_policy()

    @property
    def gap(self) -> float:
        return max(self.upper - self.lower, 0.0)

    @property
    def bounds_met(self) -> bool:
        return self.gap <= _GAP * float(self._prices @ self._mixture.service)

    def solve_master(self) -> None:
        """Find the fairest mixture of the known policies, and drop those that it does not use."""
        self._iterations += 1
        interior, rate_alone = self._interior.service, self._rate_alone
        services = np.array([interior, *(policy.service for policy in self._policies)])
        # Start from the strictly feasible mixture, with half its spare time given to the others.
        spare = float((1 - self._floor / interior).min()) / 2
        start = np.append(1 - spare, np.full(len(self._policies), spare / len(self._policies)))
        shares, prices = fairest_shares(
            services / rate_alone, self._floor / rate_alone, self._weights, start
        )
        own = shares[1:]
        mixture = PolicyMixture(self._oracle.group, tuple(self._policies), own / own.sum())
        self._mixture = mixture.blended(self._interior, float(shares[0]))
        self._prices = prices / rate_alone
        self.lower = self._utility(shares @ services)
        self._best_known_worth = float((services @ self._prices).max())
        self._policies = list(compress(self._policies, own > _UNUSED_SHARE * own.max()))

    def price(self) -> bool:
        """Add the best policy at the master's prices, and tell whether it beats the known ones."""
        worth = float(self._prices @ self._add_best_policy().service)
        return worth > self._best_known_worth * (1 + _GAP / 10)

    def shoot_ray(self) -> None:
        """Add the policies and the cut at which the ray through the present rates leaves Λ.

        With every pair of 30 users requested, the gap at a time limit was 20 times smaller for it.
        """
        if self._iterations < _RAY_SHOOTING_FROM:
            return
        solver, rates = self._problem.solver, self._mixture.service
        with progress.watch(None):
            stopping = StoppingRule(max(self.gap / 10, 1e-10), self._problem.deadline)
            outcome = solver.shoot_ray(0 * rates, rates, stopping)
        self._add_policies(outcome.mixture.policies)
        self._tighten_upper(outcome.cut)

    def allocation(self) -> GroupAllocation:
        """Return the mixture's rates, with the gap as a share of their geometric mean."""
        floor = self._problem.floor
        rates = np.where(self._weighted, np.maximum(self._mixture.service, floor), floor)
        gap = math.expm1(self.gap) if self.gap < _USELESS_GAP else math.inf
        converged = self.bounds_met or gap <= CONVERGED
        return GroupAllocation(rates, self._mixture, gap, converged)

    def _add_best_policy(self) -> Policy:
        """Call the oracle at the present prices, keep its policy, and bound U by its cut."""
        policy, cut = self._oracle.price(self._prices)
        self._tighten_upper(cut)
        self._add_policies([policy])
        return policy

    def _add_policies(self, policies: Iterable[Policy]) -> None:
        """Add columns to the master, keeping one policy for each distinct service."""
        distinct = {policy.service.tobytes(): policy for policy in (*self._policies, *policies)}
        self._policies = list(distinct.values())

    def _tighten_upper(self, cut: Cut) -> None:
        """Bound U by the Lagrangian of the cut w·λ ≤ b: max over λ of U(λ) + μ·(b − w·λ)."""
        multiplier = self._best_multiplier(cut)
        prices = multiplier * cut.weights
        rates = self._demand_at(prices)
        unspent = multiplier * cut.bound - float(prices @ rates)
        self.upper = min(self.upper, self._utility(rates) + unspent)

    def _best_multiplier(self, cut: Cut) -> float:
        """Find the μ at which the demand at prices μ·w just fills the cut. Any μ gives a bound."""
        from scipy.optimize import brentq

        costs = cut.weights / cut.bound

        def excess(log_price: float) -> float:
            return float(costs @ self._demand_at(math.exp(log_price) * costs)) - 1

        low, high = -30.0, 25.0
        if excess(low) <= 0 or excess(high) >= 0:
            return 1 / cut.bound
        return math.exp(brentq(excess, low, high, xtol=1e-10)) / cut.bound

    def _demand_at(self, prices: Floats) -> Floats:
        """Maximise U(λ) − prices·λ: each λ is weight/price, held between floor and ceiling."""
        price_at_ceiling = np.maximum(self._weights / self._oracle.single_class.ceilings, 1e-300)
        wanted = self._weights / np.maximum(prices, price_at_ceiling)
        rates: Floats = np.maximum(wanted, self._floor)
        return rates

    def _utility(self, rates: Floats) -> float:
        """Return U, with each rate in units of its single-class capacity."""
        scaled = rates / self._rate_alone
        return float(self._weights[self._weighted] @ np.log(scaled[self._weighted]))


def _strictly_feasible_mixture(problem: AllocationProblem) -> tuple[PolicyMixture, Floats]:
    """Return a mixture that gives every type more than its floor, and that floor.

    A floor on the boundary is lowered by the share `EDGE`, to make that possible.
    """
    single_class, floor = problem.solver.single_class, problem.floor
    types = len(floor)
    each_alone = tuple(map(single_class.policy, range(types)))
    in_turn = PolicyMixture(single_class.group, each_alone, np.full(types, 1 / types))
    if problem.interior is None:
        return in_turn, floor
    serving_floor = problem.interior.mixture
    scale = float((serving_floor.service[floor > 0] / floor[floor > 0]).min())
    lowered = min(1.0, scale / (1 + EDGE))
    spare = 1 - lowered / scale
    return serving_floor.blended(in_turn, spare / 2), floor * lowered
