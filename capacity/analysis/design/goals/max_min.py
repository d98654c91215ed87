"""Weighted max-min fairness, by progressive filling (Bertsekas and Gallager 1992, section 6.5).

    lexicographically maximise the sorted λ_i/weight_i  over λ in Λ with λ ≥ floor

All types rise together, at λ_i = level·weight_i, until the ray meets a facet of Λ. The types in
that facet are *stopped*, and the others go on. A type joins in when the level reaches its floor.

When links are seldom up, types seldom meet, and Λ is a box with its corners barely cut. What takes
time is then to prove each level, and an ascending auction finds the weights that do so. It is only
a warm start: ray shooting holds it to its bounds, and goes on from it where it falls short.
"""

import math

import numpy as np

from capacity.analysis.design.goals.problem import AllocationProblem, GroupAllocation
from capacity.lp.bounds import ROUNDING, Cut, Outcome, PolicyMixture, relative_gap
from capacity.lp.protocols import Priced
from capacity.lp.stopping import StoppingRule
from capacity.support import progress
from capacity.support.arrays import Bools, Floats

# Each level is sought to the first relative gap, and is not proved if its gap is above the second.
_GAP, _LOOSEST_GAP = 1e-8, 1e-6

# A type that is a sliver of its bottleneck depends on the others' last digits. Its level is as sure
# as it can be once the rates fill the bottleneck to within this share.
_TIGHT, _TIGHT_IF_ITERATIVE = 1e-9, 1e-7

# A type stops when it can gain no more than the first share of its rate, or the second share of
# its single-class capacity, which is as fine as the master can see.
_OF_RATE, _OF_RATE_ALONE = 1e-7, 1e-9

# A master that has stalled, or whose overrun is above 1 by this much, usually does better when it
# starts afresh and the stopped types give up a tiny share of their rates.
_MOST_RETRIES, _MOST_OVERRUN, _GIVEN_UP = 5, 1e-7, 1e-10

# Types of equal single-class capacity take turns to stop next, so a level may need several.
_MOST_AUCTIONS = 4

# With every pair of 16 users requested, a level takes about 23 rounds of bidding on average.
_MOST_BIDDING_ROUNDS = 120

# In an auction a stopped type may lose this share of its swaps, or of the next type's if fewer.
_AUCTION_TOLERANCE = 1e-11


def max_min(problem: AllocationProblem) -> GroupAllocation:
    """Fill until every type is stopped. Every few steps stop a type or let one join, so it ends."""
    filling = _ProgressiveFilling(problem)
    while True:
        progress.report("Sharing out what is left", filling.stopped.mean())
        with progress.watch(None):
            filling.step()
        if filling.stopped.all() or problem.deadline.expired:
            return filling.allocation()


class _ProgressiveFilling:
    """The level and the rates so far, and a mixture that serves them.

    Attributes:
        stopped: The types that can rise no further.
    """

    def __init__(self, problem: AllocationProblem) -> None:
        self._problem, self._rate_alone = problem, problem.solver.single_class.rates
        self._joins_at = np.full(len(problem.floor), math.inf)
        np.divide(problem.floor, problem.weights, out=self._joins_at, where=problem.weights > 0)
        self._rates, self._level = problem.floor, 0.0
        self._first_level_bound = math.inf  # No rates have a larger least λ/weight.
        self._all_proved, self._retries = True, 0
        self._tight = _TIGHT_IF_ITERATIVE if problem.solver.oracle.iterative else _TIGHT
        self.stopped = problem.weights == 0
        self._mixture = _first_mixture(problem)

    def step(self) -> None:
        """Rise to the next bottleneck, or to the level at which another type joins."""
        self._level = max(self._level, self._joins_at[~self.stopped].min())
        rising = ~self.stopped & (self._joins_at <= self._level)
        next_join = self._joins_at[~self.stopped & ~rising].min(initial=math.inf)
        direction = self._problem.weights * rising
        if self._problem.solver.exact and self._problem.solver.mixes_policies:
            self._warm_start_by_auction(direction)
        outcome = self._shoot_ray(direction, next_join - self._level)
        if outcome.overrun > 1 + _MOST_OVERRUN and self._prepare_retry():
            return
        self._all_proved &= outcome.overrun <= 1 + _LOOSEST_GAP

        lower = self._level + float(outcome.amounts[0])
        upper = self._level + outcome.cut.step_length(self._rates, direction)
        level = min(lower, next_join)
        raised = self._rates + (level - self._level) * direction
        self._rates = np.minimum(raised, outcome.mixture.service)
        self._level, self._mixture = level, outcome.mixture
        if not self.stopped[self._problem.weights > 0].any():
            self._first_level_bound = min(self._first_level_bound, upper)
        if lower < next_join:
            bounds_met = relative_gap(lower / outcome.overrun, upper) <= _LOOSEST_GAP
            self._stop_at(outcome.cut, direction, bounds_met)

    def allocation(self) -> GroupAllocation:
        """Return the rates. If they are unfinished, every type gets all that the mixture serves."""
        weights, rates = self._problem.weights, self._rates
        converged = self._all_proved and bool(self.stopped.all())
        if not converged:
            rates = np.where(weights > 0, self._mixture.service, rates)
        least = (rates[weights > 0] / weights[weights > 0]).min()
        gap = relative_gap(least, self._first_level_bound)
        return GroupAllocation(rates, self._mixture, gap, converged)

    def _shoot_ray(self, direction: Floats, enough: float) -> Outcome:
        """Find how far the level can rise from here, or that it can rise by `enough`."""

        def settled(lower: float, upper: float) -> bool:
            return lower >= enough or upper - lower <= _GAP * (self._level + lower)

        solver, stopping = self._problem.solver, StoppingRule(0.0, self._problem.deadline, settled)
        solver.warm.keep_mixture(self._mixture)
        return solver.shoot_ray(self._rates, direction, stopping)

    def _stop_at(self, cut: Cut, direction: Floats, bounds_met: bool) -> None:
        """Stop the types in the bottleneck `cut`, unless an unproved level can be retried."""
        proved = bounds_met or self._slack(cut) <= self._tight * cut.bound
        if not proved and self._prepare_retry():
            return
        self._all_proved, self._retries = self._all_proved and proved, 0
        self.stopped |= self._saturated(cut) if proved else self._weighing_in(cut)
        self.stopped[(cut.weights * direction).argmax()] = True  # So that the filling ends.

    def _prepare_retry(self) -> bool:
        """Give the next master a little slack, or return False if this level has no retry left."""
        if self._retries == _MOST_RETRIES or not self._problem.solver.exact:
            return False
        self._retries += 1
        self._rates = self._rates * (1 - _GIVEN_UP * self.stopped)
        return True

    def _slack(self, cut: Cut) -> float:
        """Return the cut's slack at the present rates, or its rounding error if that is more."""
        return max(cut.bound - float(cut.weights @ self._rates), ROUNDING * cut.bound)

    def _saturated(self, cut: Cut) -> Bools:
        """Mark the types that would gain next to nothing even from all of the cut's slack."""
        negligible = np.maximum(_OF_RATE * self._rates, _OF_RATE_ALONE * self._rate_alone)
        saturated: Bools = cut.weights * negligible >= self._slack(cut)
        return saturated

    def _weighing_in(self, cut: Cut) -> Bools:
        """Mark the types that have more than a negligible part of the cut's weighted demand."""
        weighted_demand = cut.weights * self._rates
        return weighted_demand > _LOOSEST_GAP * float(weighted_demand.sum())

    def _warm_start_by_auction(self, direction: Floats) -> None:
        """Hold an auction for the type that the mixture would stop next, and keep what it finds.

        Its policy replaces the mixture if it lets the level rise as far. Without this, every pair
        of 12 users at fibre loss took 13 times as long, and some levels were left unproved.
        """
        solver, tried = self._problem.solver, set[int]()
        while len(tried) < _MOST_AUCTIONS:
            steps = _step_lengths(self._mixture.service - self._rates, direction)
            next_to_stop = int(steps.argmin())
            if next_to_stop in tried:
                return
            tried.add(next_to_stop)
            priced = _auction(self._problem, self._rates, self.stopped, next_to_stop)
            if priced is None:
                return
            solver.warm.keep(priced)
            service = priced.policy.service
            serves_the_rest = (service >= self._rates)[~self.stopped].all()
            level_lost = steps.min() - _step_lengths(service - self._rates, direction).min()
            if serves_the_rest and level_lost <= _GAP / 100 * self._level:
                self._mixture = PolicyMixture(solver.group, (priced.policy,), np.ones(1))
                self._rates = np.minimum(self._rates, service)


def _first_mixture(problem: AllocationProblem) -> PolicyMixture:
    """Return the policy that makes most swaps of weighted types, unless it misses the floor."""
    solver = problem.solver
    priced = solver.oracle.price((problem.weights > 0) / solver.group.q)
    solver.warm.keep(priced)
    if problem.interior is None or (priced.policy.service >= problem.floor).all():
        return PolicyMixture(solver.group, (priced.policy,), np.ones(1))
    return problem.interior.mixture


def _auction(
    problem: AllocationProblem, rates: Floats, stopped: Bools, next_to_stop: int
) -> Priced | None:
    """Look for weights at which the best policy still gives the `stopped` types their `rates`.

    The type `next_to_stop` bids 1 for each swap. In each round, every stopped type that is served
    too little raises its own bid, the poorer by more. Returns the pricing at which none is, or None
    if that does not come about.
    """
    oracle, q = problem.solver.oracle, problem.solver.group.q
    bidders = np.flatnonzero(stopped & (rates > 0))
    poorest_first = bidders[np.argsort(rates[bidders])]
    increments = np.zeros(len(rates))
    increments[poorest_first] = np.linspace(2, 1, len(bidders), endpoint=False)
    bids = increments.copy()
    bids[next_to_stop] = 1.0
    swaps = rates / q
    enough = swaps - _AUCTION_TOLERANCE * np.minimum(swaps, swaps[next_to_stop])
    for _ in range(min(_MOST_BIDDING_ROUNDS, 2 * len(bidders))):
        priced = oracle.price_without_idling(bids / q)
        outbid = stopped & (priced.policy.service / q < enough)
        if not outbid.any():
            return priced
        if problem.deadline.expired:
            break
        bids += increments * outbid
    return None


def _step_lengths(surplus: Floats, direction: Floats) -> Floats:
    """Return how far along `direction` each type's surplus lasts: for ever, if it is not rising."""
    steps = np.full(len(surplus), math.inf)
    np.divide(surplus, direction, out=steps, where=direction > 0)
    return steps
