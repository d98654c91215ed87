"""The rates whose least λ/weight is largest, then the next least, and so on."""

import math

import numpy as np

from capacity.analysis.design.goals.problem import Share, Terms
from capacity.lp.bounds import ROUNDING, Cut, Outcome, PolicyMixture, relative_gap
from capacity.lp.protocols import Priced
from capacity.lp.stopping import StoppingRule
from capacity.support import progress
from capacity.support.arrays import Bools, Floats

# Each level is found to this share of itself, or else is in doubt.
_GAP, _DOUBTFUL = 1e-8, 1e-6

# A type that is a sliver of its bottleneck depends on the others' last digits. Its level is as sure
# as it can be once the rates fill the bottleneck to within this share.
_TIGHT, _TIGHT_IF_ITERATED = 1e-9, 1e-7

# A type stops when it can gain no more than the first share of its rate, or the second share of
# what it could have alone, which is as fine as the master can see.
_OF_RATE, _OF_SOLO = 1e-7, 1e-9

# Types that could have the same alone take turns to be the next to stop.
_MOST_AUCTIONS = 4

# A master that has stalled, or overstepped by this share, usually does better when it starts afresh
# and the stopped types give way by a hair.
_MOST_TRIES, _OVERSTEP, _EASING = 5, 1e-7, 1e-10

# Gains that span this many bits still add up with room to tell the smallest apart.
_BITS = 40

# With every pair of 16 users requested, a level takes about 23 rounds on average.
_MOST_ROUNDS = 120

# A stopped type may lose this share of its swaps, or of the next type's if those are fewer.
_SHORT = 1e-11


def max_min(terms: Terms) -> Share:
    """Raise every λ/weight together, and leave behind the types in each bottleneck that is met.

    A type joins in when the common level reaches its floor. Every few steps stop a type or let
    one join, so the steps end.
    """
    filling = _Filling(terms)
    while True:
        progress.report("Sharing out what is left", filling.stopped.mean())
        with progress.watch(None):
            filling.step()
        if filling.stopped.all() or terms.deadline.expired:
            return filling.share()


class _Filling:
    """The rates so far, and which types can rise no further."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._rate_alone = terms, terms.solver.single_class.rates
        self._joins_at = np.full(len(terms.floor), math.inf)
        np.divide(terms.floor, terms.weights, out=self._joins_at, where=terms.weights > 0)
        self._rates, self._level = terms.floor, 0.0
        self._least_at_most = math.inf
        self._sure, self._tries = True, 0
        self._tight = _TIGHT_IF_ITERATED if terms.solver.oracle.iterative else _TIGHT
        self.stopped = terms.weights == 0
        self._mixture = first_mixture(terms)

    def step(self) -> None:
        """Rise to the next bottleneck, or to the level at which another type joins."""
        self._level = max(self._level, self._joins_at[~self.stopped].min())
        rising = ~self.stopped & (self._joins_at <= self._level)
        next_join = self._joins_at[~self.stopped & ~rising].min(initial=math.inf)
        direction = self._terms.weights * rising
        if self._terms.solver.exact:
            self._guess(direction)
        outcome = self._shoot_ray(direction, next_join - self._level)
        if outcome.overrun > 1 + _OVERSTEP and self._try_again():
            return
        self._sure &= outcome.overrun <= 1 + _DOUBTFUL
        reached = self._level + float(outcome.amounts[0])
        at_most = self._level + outcome.cut.step_length(self._rates, direction)
        level = min(reached, next_join)
        self._rates = np.minimum(
            self._rates + (level - self._level) * direction, outcome.mixture.service
        )
        self._level, self._mixture = level, outcome.mixture
        if not self.stopped[self._terms.weights > 0].any():
            self._least_at_most = min(self._least_at_most, at_most)
        if reached < next_join:
            proved = relative_gap(reached / outcome.overrun, at_most) <= _DOUBTFUL
            self._stop_at(outcome.cut, direction, proved)

    def _stop_at(self, cut: Cut, direction: Floats, proved: bool) -> None:
        """Stop the types in a bottleneck, or leave one that is in doubt for another try."""
        sure = proved or self._room(cut) <= self._tight * cut.bound
        if not sure and self._try_again():
            return
        self._sure, self._tries = self._sure and sure, 0
        self.stopped |= self._stuck(cut) if sure else self._felt(cut)
        self.stopped[(cut.weights * direction).argmax()] = True

    def _try_again(self) -> bool:
        """Give the next master a little room, unless there have been enough tries at this level."""
        if self._tries == _MOST_TRIES or not self._terms.solver.exact:
            return False
        self._tries += 1
        self._rates = self._rates * (1 - _EASING * self.stopped)
        return True

    def share(self) -> Share:
        """Return the rates. If they are unfinished, every type gets all that the plan serves."""
        weights, converged = self._terms.weights, self._sure and bool(self.stopped.all())
        rates = (
            self._rates if converged else np.where(weights > 0, self._mixture.service, self._rates)
        )
        least = (rates[weights > 0] / weights[weights > 0]).min()
        return Share(rates, self._mixture, relative_gap(least, self._least_at_most), converged)

    def _shoot_ray(self, direction: Floats, enough: float) -> Outcome:
        def settled(lower: float, upper: float) -> bool:
            return lower >= enough or upper - lower <= _GAP * (self._level + lower)

        solver = self._terms.solver
        solver.warm.keep_mixture(self._mixture)
        return solver.shoot_ray(
            self._rates, direction, StoppingRule(0.0, self._terms.deadline, settled)
        )

    def _guess(self, direction: Floats) -> None:
        """Hold an auction for the type that the plan would stop next, and follow a better rule."""
        solver, tried = self._terms.solver, set[int]()
        while len(tried) < _MOST_AUCTIONS:
            steps = _steps(self._mixture.service - self._rates, direction)
            following = int(steps.argmin())
            if following in tried:
                return
            tried.add(following)
            priced = bid_up(self._terms, self._rates, self.stopped, following)
            if priced is None:
                return
            solver.warm.keep(priced)
            service = priced.policy.service
            keeps_floors = (service >= self._rates)[~self.stopped].all()
            loss = steps.min() - _steps(service - self._rates, direction).min()
            if keeps_floors and loss <= _GAP / 100 * self._level:
                self._mixture = PolicyMixture(solver.group, (priced.policy,), np.ones(1))
                self._rates = np.minimum(self._rates, service)

    def _room(self, cut: Cut) -> float:
        return max(cut.bound - float(cut.weights @ self._rates), ROUNDING * cut.bound)

    def _stuck(self, cut: Cut) -> Bools:
        """Mark the types that the cut proves to have no room."""
        negligible = np.maximum(_OF_RATE * self._rates, _OF_SOLO * self._rate_alone)
        stuck: Bools = cut.weights * negligible >= self._room(cut)
        return stuck

    def _felt(self, cut: Cut) -> Bools:
        """Mark the types that count in a cut which the rates have not reached."""
        felt = cut.weights * self._rates
        return felt > _DOUBTFUL * float(felt.sum())


def _steps(surplus: Floats, direction: Floats) -> Floats:
    """Return how far each rising type could go on its surplus."""
    steps: Floats = np.divide(
        surplus, direction, out=np.full(len(surplus), math.inf), where=direction > 0
    )
    return steps


def first_mixture(terms: Terms) -> PolicyMixture:
    """Return the rule that puts the poorest types first, or a plan for the floor if that fails."""
    solver, weights = terms.solver, terms.weights
    rank = np.argsort(np.argsort(weights / solver.single_class.rates))
    gains = (weights > 0) * 2.0 ** (rank * min(1.0, _BITS / len(rank)))
    priced = solver.oracle.price(gains / solver.group.q)
    solver.warm.keep(priced)
    if terms.anchor is None or (priced.policy.service >= terms.floor).all():
        return PolicyMixture(solver.group, (priced.policy,), np.ones(1))
    return terms.anchor.mixture


def bid_up(terms: Terms, rates: Floats, stopped: Bools, following: int) -> Priced | None:
    """Look for weights at which the best rule leaves the `stopped` types their `rates`.

    The type `following` has a gain of 1. Each stopped type that is served too little raises its
    own gain, the poorer by more, until none is. Returns None if that does not come about.
    """
    solver, stopping = terms.solver, StoppingRule(0.0, terms.deadline)
    bidders = np.flatnonzero(stopped & (rates > 0))
    raises = np.zeros(len(rates))
    raises[bidders[np.argsort(rates[bidders])]] = np.linspace(2, 1, len(bidders), endpoint=False)
    gains = raises.copy()
    gains[following] = 1.0
    swaps = rates / solver.group.q
    enough = swaps - _SHORT * np.minimum(swaps, swaps[following])
    for _ in range(min(_MOST_ROUNDS, 2 * len(bidders))):
        priced = solver.oracle.price_without_idling(gains / solver.group.q)
        short = stopped & (priced.policy.service / solver.group.q < enough)
        if not short.any():
            return priced
        if stopping.expired:
            break
        gains += raises * short
    return None
