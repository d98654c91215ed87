"""The margin's derivative in each link's p and each type's q, and its gain when one rises by 1%.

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
from capacity.lp.bounds import Bracket, PolicyMixture, relative_gap
from capacity.lp.column_generation import GroupSolver
from capacity.lp.methods import Methods
from capacity.lp.models.registry import model_of
from capacity.lp.stopping import StoppingRule
from capacity.model import Switch
from capacity.model.summaries import one_swap_a_request
from capacity.model.upgrades import with_try_probability
from capacity.support import progress
from capacity.support.arrays import Floats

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

    A key is a position in the list of every link's p, followed by every type's q.

    Attributes:
        found: The margin of the switch as it is.
        bounds_met: Whether its bounds have met, so that its evidence gives true derivatives.
        cut_short: Whether time ran out in the search for it.
        slopes: The derivative in each key, by the envelope theorem.
        cannot_matter: Marks the links and types that have no part in a cut that is proved to bind.
    """

    def __init__(self, switch: Switch, direction: Floats, budget: Budget, share: float) -> None:
        """Find the margin. If its bounds need not meet, that gets `share` of the time."""
        self.switch, self.direction, self._methods = switch, direction, Methods(switch)
        self._budget = budget
        require_servable(self._methods, direction)
        self.found = bracket(self._methods, 0 * direction, direction, STOPPING, budget.part(share))
        self.cut_short = budget.ran_out
        self.bounds_met = gap_of(self.found) <= MET
        self._values = np.append([link.try_probability for link in switch.links], switch.q)
        with budget.enforced():
            p_slopes = _p_derivatives(self._methods, self.found)
        self.slopes = np.append(p_slopes, _q_derivatives(switch, self.found))
        binding_types = self.found.cut.weights > 0
        binding_links = np.zeros(len(switch.links), dtype=bool)
        for request in np.flatnonzero(binding_types):
            binding_links[list(switch.request_links[request])] = True
        self.cannot_matter = ~np.append(binding_links, binding_types) & self.bounds_met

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
        least = max(improved.lower / found.upper - 1, 0.0)
        most = improved.upper / found.lower - 1
        if self.bounds_met and gap_of(improved) <= MET:
            slope = self._right_derivative(key, improved, budget)
            gain = gain if least > STOPPING.gap else 0.0
        else:  # The cut is not tight, so the lower bound's own rise is the better guide.
            gain = max(gain, 0.0)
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
        better, request = min(1.0, self._values[key] * factor), key - len(switch.links)
        if request < 0:
            methods = Methods(with_try_probability(switch, key, better))
        elif not one_swap_a_request(switch, [request]):
            methods = Methods(switch.with_settings({f"{switch.request_names[request]}.q": better}))
        else:
            # Its service is in proportion to q, so a better swap is a lighter load on the same
            # solver. With every pair of 9 users requested, that made the whole 4 times faster.
            direction[request] /= factor
        return bracket(methods, 0 * direction, direction, STOPPING, budget)

    def _derivative_from(self, evidence: Bracket, key: int) -> float:
        """Return the derivative in a key by the cut and mixtures of another margin, `evidence`."""
        links = len(self.switch.links)
        if key < links:
            return float(_p_derivatives(self._methods, evidence)[key])
        found = replace(self.found, cut=evidence.cut, mixtures=evidence.mixtures)
        return float(_q_derivatives(self.switch, found)[key - links])


def gap_of(found: Bracket) -> float:
    """Return how far apart the bounds on a margin are, relative to its size."""
    return relative_gap(found.lower, found.upper)


def _q_derivatives(switch: Switch, found: Bracket) -> Floats:
    """Return the derivative of the margin in each type's q."""
    weighted_demand = found.cut.weights * found.direction
    # Raising q by a share acts like lowering the type's demand by that share.
    by_log_q = found.lower * weighted_demand / weighted_demand.sum()
    slopes: Floats = by_log_q / np.where(weighted_demand > 0, switch.q, 1.0)
    mixture = _binding_mixture(found)
    slopes[list(mixture.group.requests)] *= model_of(mixture.group).q_elasticities(mixture)
    return slopes


def _p_derivatives(methods: Methods, found: Bracket) -> Floats:
    """Return the derivative of the margin in each link's chance that one try succeeds."""
    switch = methods.switch
    weights, slopes = found.cut.weights, np.zeros(len(switch.links))
    mixture = _binding_mixture(found)
    group = replace(mixture.group, switch=switch)
    solver = methods.of(group)  # Building a new oracle could take longer than the time limit.
    assert isinstance(solver, GroupSolver)
    slopes[list(group.links)] = solver.oracle.slopes(group.take(weights), mixture)
    slopes[[link.pairs is not None for link in switch.links]] = np.nan
    return slopes / float(weights @ found.direction)


def _binding_mixture(found: Bracket) -> PolicyMixture:
    """Return the mixture of the group that the bottleneck's cut belongs to."""
    return next(
        mixture for mixture in found.mixtures if mixture.group.take(found.cut.weights).any()
    )
