"""`sensitivity`: how the margin depends on each link's p and each type's q.

At the optimal weights w, the margin along d is ρ = h(w)/(w·d), where h is the support function of
Λ. By the envelope theorem (Danskin 1967), w and the optimal mixture can be held fixed in taking a
derivative. So one in p is that of h alone, and one in q is that of the mixture's service.

Where several facets bind, ρ has a kink (the result's `corner`), and one cut's derivative need not
be the one for an increase. So each parameter is also raised by 1%, and the margin solved again.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.bracket import bracket, require_servable
from capacity.analysis.margins.evidence import Inequality, bottleneck_of
from capacity.analysis.wording import margin_figure, why_not_converged
from capacity.lp.bounds import Bracket, PolicyMixture, relative_gap
from capacity.lp.methods import Methods
from capacity.lp.models.registry import model_of
from capacity.lp.stopping import StoppingRule
from capacity.model import Rates, Switch
from capacity.model.cautions import heralding_note
from capacity.model.summaries import one_swap_a_request
from capacity.model.vectors import direction_vector
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import (
    columns,
    count,
    figure,
    paragraph,
    rounded_down,
    rounded_up,
    sections,
)

_STOPPING = StoppingRule(1e-10)
_IMPROVEMENT = 1.01

# Bounds that are this near have met.
_MET = 1e-6

# An increase this small stays beside the same vertex of the region, and still moves the margin by
# far more than the gap.
_NUDGE = 1 + 1e-5

# Two derivatives are the same if their elasticities, d log(margin)/d log(key), are this near.
_SAME_SLOPE = {"rel_tol": 1e-4, "abs_tol": 1e-9}


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """How the margin answers to better hardware.

    Attributes:
        scale, upper: The margin is proved to lie between them.
        p: For each link, the derivative of `scale` as the chance that one try succeeds goes up.
            NaN for a link given by `pairs`.
        q: For each request type, the derivative as its q goes up.
        p_gain, q_gain: The share by which `scale` really rises when that one value rises by 1%, or
            to 1 if that is nearer. Each comes from solving again.
        p_doubt, q_doubt: Error bounds. Each true gain is proved to be within this of the one
            given. NaN where there was no time to solve again, so that the gain is an estimate
            from the derivative.
        corner: Whether several facets bind. Increases then bring less than decreases cost, and
            improving two things can bring more than their gains added up.
        converged: Whether all the bounds have met. If not, the derivatives are estimates.
        timed_out: Whether the time limit is why they have not.
    """

    scale: float
    upper: float
    p: Floats
    q: Floats
    p_gain: Floats
    q_gain: Floats
    p_doubt: Floats
    q_doubt: Floats
    corner: bool
    converged: bool
    timed_out: bool
    bottleneck: Inequality
    direction: Floats
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        switch = self.switch
        keys = [f"{n}.p" for n in switch.link_names] + [f"{n}.q" for n in switch.request_names]
        now = [*(link.try_probability for link in switch.links), *switch.q]
        slopes, gains = np.append(self.p, self.q), np.append(self.p_gain, self.q_gain)
        ranked = np.argsort(-gains.round(9), kind="stable")
        best = ranked[0]
        table: dict[str, Sequence[object]] = {
            "key": keys,
            "value": now,
            "derivative": slopes.tolist(),
            "gain from 1%" if self.converged else "estimated gain from 1%": list(
                map(_gain_figure, gains)
            ),
        }
        if not self.converged:
            errors = np.append(self.p_doubt, self.q_doubt)
            table["proved range"] = list(map(_range_figure, gains, errors))
        rows = list(zip(*table.values(), strict=True))
        headline = paragraph(self._headline(keys[best], gains[best]))
        return sections(
            f"{headline}\n{explain(self.bottleneck, self.direction)}",
            heralding_note(self.switch, self.direction),
            columns(list(table), (rows[key] for key in ranked)),
        )

    def _headline(self, best: str, gain: float) -> str:
        margin = margin_figure(self.scale, self.upper)
        if not self.converged:
            return (
                f"{self._likely_best(best, gain)} The margin is now {margin}. The figures rest "
                "on its lower bound and are estimates, because "
                f"{why_not_converged(self.timed_out)}."
            )
        answer = f"No single 1% improvement raises the margin from {margin}."
        if gain > 0:
            answer = (
                f"Best to improve: {best}. Raising it by 1% raises the margin, now "
                f"{margin}, by {_gain_figure(gain)}."
            )
        if self.corner:
            answer += " Several facets bind; the figures are what an increase would really bring."
        return answer

    def _likely_best(self, best: str, gain: float) -> str:
        """Name the key with the best estimate, and say how many gains were never measured."""
        gains, errors = np.append(self.p_gain, self.q_gain), np.append(self.p_doubt, self.q_doubt)
        untried = int(np.count_nonzero(np.isnan(errors) & ~np.isnan(gains)))
        caveat = f" There was no time to try {count(untried, 'key')}." if untried else ""
        if gain > 0:
            brings = f"Raising it by 1% brings about {figure(100 * gain, 2)}%."
            return f"Likely best to improve: {best}. {brings}{caveat}"
        if untried:
            return f"What is best to improve was not measured.{caveat}"
        return "No single 1% improvement raised the margin's lower bound."


def _gain_figure(share: float) -> str:
    return "-" if math.isnan(share) else f"{figure(100 * share, 3)}%"


def _range_figure(gain: float, error: float) -> str:
    """Write the interval that a gain is proved to lie in."""
    if math.isnan(error):
        return "-" if math.isnan(gain) else "not tried"
    least, most = rounded_down(max(gain - error, 0.0), 3), rounded_up(gain + error, 3)
    return f"{_gain_figure(least)} to {_gain_figure(most)}"


def sensitivity(
    switch: Switch, direction: Rates | None = None, *, time_limit: float | None = None
) -> Sensitivity:
    """Find how the margin along `direction`, or the switch's rates, depends on each p and q.

    Each key is improved and solved again, the most promising first. After `time_limit` seconds,
    the gains that are left are estimated from the derivatives.

    >>> sensitivity(Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)]), [0.1]).p.round(9)
    array([8., 5.])
    """
    budget = Budget(time_limit)
    perturbations = _Perturbations(switch, direction_vector(switch, direction), budget)
    effects = perturbations.first_order()
    unproved = [key for key, effect in enumerate(effects) if math.isnan(effect.error)]
    unproved = [key for key in unproved if not math.isnan(effects[key].gain)]
    unproved.sort(key=lambda key: -effects[key].gain)
    # If even the margin was cut short, the differences between such margins would be noise.
    for done, key in enumerate([] if budget.ran_out else unproved):
        progress.report("Improving each p and q", done / len(unproved))
        with progress.watch(None):
            effects[key] = perturbations.solved_again(key, effects[key])
        if budget.spent:
            break
    slopes, gains, errors = np.array(effects).T
    converged = perturbations.bounds_met and bool((errors[unproved] <= _MET).all())
    links = len(switch.links)
    return Sensitivity(
        scale=perturbations.found.lower,
        upper=perturbations.found.upper,
        p=slopes[:links],
        q=slopes[links:],
        p_gain=gains[:links],
        q_gain=gains[links:],
        p_doubt=errors[:links],
        q_doubt=errors[links:],
        corner=perturbations.bounds_met and bool((slopes < perturbations.slopes)[links:].any()),
        converged=converged,
        timed_out=not converged and budget.ran_out,
        bottleneck=bottleneck_of(perturbations.found.cut, switch),
        direction=perturbations.direction,
        switch=switch,
    )


class _Effect(NamedTuple):
    """The margin's derivative in one key, and its relative gain when that key rises by 1%.

    The true gain is within `error` of `gain`. An error of NaN marks a first-order estimate.
    """

    slope: float
    gain: float
    error: float


class _Perturbations:
    """The margin, and what becomes of it as one key goes up.

    A key is a position in the list of every link's p, followed by every type's q.

    Attributes:
        found: The margin of the switch as it is.
        bounds_met: Whether its bounds have met, so that its evidence gives true derivatives.
        slopes: The derivative in each key, by the envelope theorem.
    """

    def __init__(self, switch: Switch, direction: Floats, budget: Budget) -> None:
        self.switch, self.direction, self._methods = switch, direction, Methods(switch)
        self._budget = budget
        require_servable(self._methods, direction)
        self.found = bracket(self._methods, 0 * direction, direction, _STOPPING, budget.part(0.75))
        self.bounds_met = _gap(self.found) <= _MET
        self._values = np.append([link.try_probability for link in switch.links], switch.q)
        self.slopes = np.append(
            _p_derivatives(switch, self.found), _q_derivatives(switch, self.found)
        )

    def first_order(self) -> list[_Effect]:
        """Estimate every gain from its derivative. A key outside the bottleneck can gain little."""
        switch, binding = self.switch, self.found.cut.weights > 0
        links = np.zeros(len(switch.links), dtype=bool)
        links[[j for i in np.flatnonzero(binding) for j in switch.request_links[i]]] = True
        rises = np.minimum(self._values * _IMPROVEMENT, 1.0) - self._values
        gains = self.slopes * rises / self.found.lower
        not_binding = ~np.append(links, binding) & self.bounds_met & ~np.isnan(gains)
        effects = [
            _Effect(slope, gain, math.nan) for slope, gain in zip(self.slopes, gains, strict=True)
        ]
        # Not solving these again made the whole 5 times faster, with 8 users at fibre loss.
        for key in np.flatnonzero(not_binding):
            effects[key] = _Effect(0.0, 0.0, _gap(self.found))
        return effects

    def solved_again(self, key: int, first_order: _Effect) -> _Effect:
        """Measure a key's gain by raising it. If time runs out, keep the `first_order` estimate."""
        found, value, budget = self.found, self._values[key], self._budget.part(0.5)
        factor = min(_IMPROVEMENT, 1 / value)
        improved = self._margin_if_raised(key, factor, budget)
        gain = improved.lower / found.lower - 1
        least = max(improved.lower / found.upper - 1, 0.0)
        most = improved.upper / found.lower - 1
        if self.bounds_met and _gap(improved) <= _MET:
            slope = self._right_derivative(key, improved, budget)
            gain = gain if least > _STOPPING.gap else 0.0
        else:  # The cut is not tight, so the lower bound's own rise is the better guide.
            gain = max(gain, 0.0)
            slope = gain * found.lower / (value * (factor - 1)) if factor > 1 else first_order.slope
        if budget.ran_out:
            return first_order
        return _Effect(slope, gain, max(gain - least, most - gain))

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
        nearby = self._derivative_from(self._margin_if_raised(key, _NUDGE, budget), key)
        return nearby if differs(nearby) else slope

    def _margin_if_raised(self, key: int, factor: float, budget: Budget) -> Bracket:
        """Bound the margin with one key multiplied by `factor`, up to 1."""
        switch, methods, direction = self.switch, self._methods, self.direction.copy()
        better, request = min(1.0, self._values[key] * factor), key - len(switch.links)
        if request < 0:
            methods = Methods(switch.with_settings({f"{switch.link_names[key]}.p": better}))
        elif not one_swap_a_request(switch, [request]):
            methods = Methods(switch.with_settings({f"{switch.request_names[request]}.q": better}))
        else:
            # Its service is in proportion to q, so a better swap is a lighter load on the same
            # solver. With every pair of 9 users requested, that made the whole 4 times faster.
            direction[request] /= factor
        return bracket(methods, 0 * direction, direction, _STOPPING, budget)

    def _derivative_from(self, evidence: Bracket, key: int) -> float:
        """Return the derivative in a key by the cut and mixtures of another margin, `evidence`."""
        links = len(self.switch.links)
        if key < links:
            return float(_p_derivatives(self.switch, evidence)[key])
        found = replace(self.found, cut=evidence.cut, mixtures=evidence.mixtures)
        return float(_q_derivatives(self.switch, found)[key - links])


def _gap(found: Bracket) -> float:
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


def _p_derivatives(switch: Switch, found: Bracket) -> Floats:
    """Return the derivative of the margin in each link's chance that one try succeeds."""
    weights, slopes = found.cut.weights, np.zeros(len(switch.links))
    mixture = _binding_mixture(found)
    group = replace(mixture.group, switch=switch)
    slopes[list(group.links)] = model_of(group).oracle(group).slopes(group.take(weights), mixture)
    slopes[[link.pairs is not None for link in switch.links]] = np.nan
    return slopes / float(weights @ found.direction)


def _binding_mixture(found: Bracket) -> PolicyMixture:
    """Return the mixture of the group that the bottleneck's cut belongs to."""
    return next(
        mixture for mixture in found.mixtures if mixture.group.take(found.cut.weights).any()
    )
