"""The margin's derivative in each p and each q, and its gain when one rises by 1%.

Each link has a p. Each request type of a switch has a q, and so has each node of a network.

At the optimal weights w, the margin along d is ρ = h(w)/(w·d), where h is the support function of
Λ. By the envelope theorem (Danskin 1967), w and the optimal mixture can be held fixed in taking a
derivative. So one in p is that of h alone, and one in q is that of the mixture's service.

Where several facets bind, ρ has a kink (the result's `corner`), and one cut's derivative need not
be the one for an increase. So each parameter is also raised by 1%, and the margin solved again.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.margins.bracket import bracket, require_servable
from capacity.lp.bounds import Bracket, relative_gap
from capacity.lp.column_generation import GroupSolver
from capacity.lp.methods import Methods
from capacity.lp.models.registry import model_of
from capacity.lp.stopping import StoppingRule
from capacity.model import Switch
from capacity.model.swappers import (
    keeps_routes,
    routes_of,
    scales_one_type,
    swap_chances,
    swappers_for,
    with_swap_chance,
)
from capacity.model.upgrades import with_try_probability
from capacity.support import progress
from capacity.support.arrays import Bools, Floats

STOPPING = StoppingRule(1e-10)
_IMPROVEMENT = 1.01

# Bounds that are this near have met.
MET = 1e-6

# An increase this small stays beside the same vertex of the region, and still moves the margin by
# far more than the gap.
_NUDGE = 1 + 1e-5

# Two derivatives are the same if their elasticities, d log(margin)/d log(key), are this near.
_SAME_SLOPE = {"rel_tol": 1e-4, "abs_tol": 1e-9}


class Effect(NamedTuple):
    """The margin's derivative in one key, and its relative gain when that key rises by 1%.

    The true gain is within `error` of `gain`. An error of NaN marks a first-order estimate.
    """

    slope: float
    gain: float
    error: float


class Perturbations:
    """The margin, and what becomes of it as one key goes up.

    A key is a position in the list of every link's p, followed by every q.

    Attributes:
        found: The margin of the switch as it is.
        bounds_met: Whether its bounds have met, so that its evidence gives true derivatives.
        cut_short: Whether time ran out in the search for it.
        slopes: The derivative in each key, by the envelope theorem.
        cannot_matter: Marks the keys that have no part in a cut that is proved to bind.
    """

    def __init__(self, switch: Switch, direction: Floats, budget: Budget, share: float) -> None:
        """Find the margin. If its bounds need not meet, that gets `share` of the time."""
        self.switch, self.direction, self._methods = switch, direction, Methods(switch)
        self._budget = budget
        require_servable(self._methods, direction)
        self.found = bracket(self._methods, 0 * direction, direction, STOPPING, budget.part(share))
        self.cut_short = budget.ran_out
        self.bounds_met = gap_of(self.found) <= MET
        self._values = np.append(
            [link.try_probability for link in switch.links], swap_chances(switch)
        )
        with budget.enforced():
            p_slopes = _p_derivatives(self._methods, self.found)
        self.slopes = np.append(p_slopes, _q_derivatives(switch, self.found))
        # If a better key may bring other routes, rounds or cutoffs, the cut need not hold then.
        self._keeps_routes = keeps_routes(switch)
        self.cannot_matter = ~_keys_behind(self.found) & self.bounds_met & self._keeps_routes
        self.cannot_matter |= self._values == 0  # No share of 0 is a rise.

    def effects(self) -> list[Effect]:
        """Raise each key by 1% and solve again, the most promising first, while time lasts."""
        effects = self._first_order()
        unproved = [key for key, effect in enumerate(effects) if math.isnan(effect.error)]
        unproved = [key for key in unproved if not math.isnan(effects[key].gain)]
        unproved.sort(key=lambda key: -effects[key].gain)
        for done, key in enumerate(unproved):
            # If even the margin was cut short, differences of 1% between margins would be noise.
            if self.cut_short or self._budget.spent:
                break
            progress.report("Improving each p and q", done / len(unproved))
            with progress.watch(None):
                effects[key] = self._solved_again(key, effects[key])
        return effects

    def _first_order(self) -> list[Effect]:
        """Estimate every gain from its derivative. A key outside the bottleneck can gain little."""
        rises = np.minimum(self._values * _IMPROVEMENT, 1.0) - self._values
        gains = self.slopes * rises / self.found.lower
        not_binding = self.cannot_matter & ~np.isnan(gains)
        effects = [
            Effect(slope, gain, math.nan) for slope, gain in zip(self.slopes, gains, strict=True)
        ]
        # Not solving these again made the whole 5 times faster, with 8 users at fibre loss.
        for key in np.flatnonzero(not_binding):
            effects[key] = Effect(0.0, 0.0, gap_of(self.found))
        return effects

    def _solved_again(self, key: int, first_order: Effect) -> Effect:
        """Measure a key's gain by raising it. If time runs out, keep the `first_order` estimate."""
        found, value, budget = self.found, self._values[key], self._budget.part(0.5)
        factor = min(_IMPROVEMENT, 1 / value)
        improved = self.margin_if_raised(key, factor, budget)
        gain = improved.lower / found.lower - 1
        least, most = improved.lower / found.upper - 1, improved.upper / found.lower - 1
        if self._keeps_routes or most >= 0:  # Only a change of routes can lose anything.
            gain = max(gain, 0.0)
        if self._keeps_routes:
            least = max(least, 0.0)
        if self.bounds_met and gap_of(improved) <= MET:
            slope = self._right_derivative(key, improved, budget)
            gain = gain if max(least, -most) > STOPPING.gap else 0.0
        else:  # The cut is not tight, so the lower bound's own rise is the better guide.
            slope = gain * found.lower / (value * (factor - 1)) if factor > 1 else first_order.slope
        if budget.ran_out:
            return first_order
        return Effect(slope, gain, max(gain - least, most - gain))

    def _right_derivative(self, key: int, improved: Bracket, budget: Budget) -> float:
        """Return the derivative for an increase in a key, which at a kink is not `slopes[key]`.

        `improved` is the margin with the key 1% higher. If its evidence gives the same derivative,
        there is no kink. Otherwise the evidence from just above the key's value decides.
        """
        slope, value = float(self.slopes[key]), self._values[key]
        to_elasticity = value / self.found.lower

        def differs(other: float) -> bool:
            return not math.isclose(other * to_elasticity, slope * to_elasticity, **_SAME_SLOPE)

        if value <= 1 / _IMPROVEMENT and not differs(self._derivative_from(improved, key)):
            return slope
        nearby = self._derivative_from(self.margin_if_raised(key, _NUDGE, budget), key)
        return nearby if differs(nearby) else slope

    def margin_if_raised(self, key: int, factor: float, budget: Budget) -> Bracket:
        """Bound the margin with one key multiplied by `factor`, up to 1."""
        switch, methods, direction = self.switch, self._methods, self.direction.copy()
        better, swapper = min(1.0, self._values[key] * factor), key - len(switch.links)
        if swapper < 0:
            methods = Methods(with_try_probability(switch, key, better))
        elif not scales_one_type(switch, swapper):
            methods = Methods(with_swap_chance(switch, swapper, better))
        else:
            # Its service is in proportion to q, so a better swap is a lighter load on the same
            # solver. With every pair of 9 users requested, that made the whole 4 times faster.
            direction[swapper] /= factor
        return bracket(methods, 0 * direction, direction, STOPPING, budget)

    def _derivative_from(self, evidence: Bracket, key: int) -> float:
        """Return the derivative in a key by the cut and mixtures of another margin, `evidence`."""
        links = len(self.switch.links)
        if key < links:
            # A solver can read another's policies only if it numbers the same routes alike.
            other = evidence.binding()[0].group.switch
            methods = (
                self._methods if routes_of(self.switch) == routes_of(other) else Methods(other)
            )
            return float(_p_derivatives(methods, evidence)[key])
        found = replace(self.found, cut=evidence.cut, mixtures=evidence.mixtures)
        return float(_q_derivatives(self.switch, found)[key - links])


def gap_of(found: Bracket) -> float:
    """Return how far apart the bounds on a margin are, relative to its size."""
    return relative_gap(found.lower, found.upper)


def _keys_behind(found: Bracket) -> Bools:
    """Mark each p and each q that enters the bound of the bottleneck's cut."""
    mixture, cut = found.binding()
    group, switch = mixture.group, mixture.group.switch
    links = np.zeros(len(switch.links), dtype=bool)
    links[list(model_of(group).links_behind(group, cut))] = True
    return np.append(links, swappers_for(switch, np.flatnonzero(found.cut.weights).tolist()))


def _q_derivatives(switch: Switch, found: Bracket) -> Floats:
    """Return the derivative of the margin in each q. The evidence may be for a higher q."""
    mixture, cut = found.binding()
    group, weights, chances = mixture.group, found.cut.weights, swap_chances(switch)
    rates = found.lower * group.take(found.direction)
    slopes = model_of(group).q_slopes(mixture, cut, rates)
    # It is the derivative in log q that carries over from the evidence's own q.
    by_log_q = slopes * swap_chances(group.switch) / float(weights @ found.direction)
    return by_log_q / np.where(chances > 0, chances, 1.0)


def _p_derivatives(methods: Methods, found: Bracket) -> Floats:
    """Return the derivative of the margin in each link's chance that one try succeeds."""
    switch = methods.switch
    weights, slopes = found.cut.weights, np.zeros(len(switch.links))
    mixture, cut = found.binding()
    group = replace(mixture.group, switch=switch)
    solver = methods.of(group)  # Building a new oracle could take longer than the time limit.
    assert isinstance(solver, GroupSolver)
    slopes[list(group.links)] = solver.oracle.slopes_of(cut, mixture)
    slopes[[link.pairs is not None for link in switch.links]] = np.nan
    return slopes / float(weights @ found.direction)
