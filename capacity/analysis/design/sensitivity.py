"""The result of `sensitivity`, and its report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.margins.bottlenecks import bottleneck_of, explain
from capacity.analysis.margins.bracket import bracket, require_servable
from capacity.analysis.margins.evidence import Inequality
from capacity.analysis.wording import margin_figure, why_open
from capacity.lp.bounds import Bracket, PolicyMixture, relative_gap
from capacity.lp.methods import Methods
from capacity.lp.models.registry import model_of
from capacity.lp.stopping import StoppingRule
from capacity.model import Rates, Switch, hardware_of
from capacity.model.cautions import heralding_note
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

_GOAL = StoppingRule(1e-10)
_IMPROVEMENT = 1.01

# Bounds that are this near have met.
_SHARP = 1e-6

# An increase this small stays beside the same corner of the region, and still moves the margin by
# far more than the gap.
_NUDGE = 1 + 1e-5

# Two derivatives are the same if their effects on log scale, per log of the key, are this near.
_ALIKE = {"rel_tol": 1e-4, "abs_tol": 1e-9}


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
        p_doubt, q_doubt: Each true gain is proved to be within this of the one given. NaN where
            there was no time to solve again, so that the gain is an estimate from the derivative.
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
            "gain from 1%" if self.converged else "estimated gain from 1%": list(map(_gain, gains)),
        }
        if not self.converged:
            doubts = np.append(self.p_doubt, self.q_doubt)
            table["proved range"] = list(map(_range, gains, doubts))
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
                f"on its lower bound and are estimates, because {why_open(self.timed_out)}."
            )
        answer = f"No single 1% improvement raises the margin from {margin}."
        if gain > 0:
            answer = (
                f"Best to improve: {best}. Raising it by 1% raises the margin, now "
                f"{margin}, by {_gain(gain)}."
            )
        if self.corner:
            answer += " Several facets bind; the figures are what an increase would really bring."
        return answer

    def _likely_best(self, best: str, gain: float) -> str:
        """Name the key with the best estimate, and say how many gains were never measured."""
        gains, doubts = np.append(self.p_gain, self.q_gain), np.append(self.p_doubt, self.q_doubt)
        untried = int(np.count_nonzero(np.isnan(doubts) & ~np.isnan(gains)))
        caveat = f" There was no time to try {count(untried, 'key')}." if untried else ""
        if gain > 0:
            brings = f"Raising it by 1% brings about {figure(100 * gain, 2)}%."
            return f"Likely best to improve: {best}. {brings}{caveat}"
        if untried:
            return f"What is best to improve was not measured.{caveat}"
        return "No single 1% improvement raised the margin's lower bound."


def _gain(share: float) -> str:
    return "-" if math.isnan(share) else f"{figure(100 * share, 3)}%"


def _range(gain: float, doubt: float) -> str:
    if math.isnan(doubt):
        return "-" if math.isnan(gain) else "not tried"
    least, most = rounded_down(max(gain - doubt, 0.0), 3), rounded_up(gain + doubt, 3)
    return f"{_gain(least)} to {_gain(most)}"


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
    study = _Study(switch, direction_vector(switch, direction), budget)
    effects = study.first_order()
    unproved = [key for key, effect in enumerate(effects) if math.isnan(effect.doubt)]
    unproved = [key for key in unproved if not math.isnan(effects[key].gain)]
    unproved.sort(key=lambda key: -effects[key].gain)
    # If even the margin was cut short, the differences between such margins would be noise.
    for done, key in enumerate([] if budget.ran_out else unproved):
        progress.report("Improving each p and q", done / len(unproved))
        with progress.watch(None):
            effects[key] = study.solved_again(key, effects[key])
        if budget.spent:
            break
    slopes, gains, doubts = np.array(effects).T
    converged = study.sharp and bool((doubts[unproved] <= _SHARP).all())
    links = len(switch.links)
    return Sensitivity(
        scale=study.found.lower,
        upper=study.found.upper,
        p=slopes[:links],
        q=slopes[links:],
        p_gain=gains[:links],
        q_gain=gains[links:],
        p_doubt=doubts[:links],
        q_doubt=doubts[links:],
        corner=study.sharp and bool((slopes < study.slopes)[links:].any()),
        converged=converged,
        timed_out=not converged and budget.ran_out,
        bottleneck=bottleneck_of(study.found.cut, switch),
        direction=study.direction,
        switch=switch,
    )


class _Effect(NamedTuple):
    """What a key does. The true gain is within `doubt` of `gain`, unless that is NaN."""

    slope: float
    gain: float
    doubt: float


class _Study:
    """The margin, and what becomes of it as each key goes up. The keys are every p, then every q.

    Attributes:
        sharp: Whether the margin's bounds have met, so that its evidence gives true derivatives.
    """

    def __init__(self, switch: Switch, direction: Floats, budget: Budget) -> None:
        self.switch, self.direction, self._methods = switch, direction, Methods(switch)
        self._budget = budget
        require_servable(self._methods, direction)
        self.found = bracket(self._methods, 0 * direction, direction, _GOAL, budget.part(0.75))
        self.sharp = _gap(self.found) <= _SHARP
        self._values = np.append([link.try_probability for link in switch.links], switch.q)
        self.slopes = np.append(p_slopes(switch, self.found), q_slopes(switch, self.found))

    def first_order(self) -> list[_Effect]:
        """Estimate every gain from its derivative. A key outside the bottleneck can gain little."""
        switch, binding = self.switch, self.found.cut.weights > 0
        links = np.zeros(len(switch.links), dtype=bool)
        links[[j for i in np.flatnonzero(binding) for j in switch.request_links[i]]] = True
        rises = np.minimum(self._values * _IMPROVEMENT, 1.0) - self._values
        gains = self.slopes * rises / self.found.lower
        idle = ~np.append(links, binding) & self.sharp & ~np.isnan(gains)
        effects = [
            _Effect(slope, gain, math.nan) for slope, gain in zip(self.slopes, gains, strict=True)
        ]
        for key in np.flatnonzero(idle):
            effects[key] = _Effect(0.0, 0.0, _gap(self.found))
        return effects

    def solved_again(self, key: int, first_order: _Effect) -> _Effect:
        """Measure a key's gain. If time runs out first, keep the estimate."""
        found, value, budget = self.found, self._values[key], self._budget.part(0.5)
        factor = min(_IMPROVEMENT, 1 / value)
        improved = self._raised(key, factor, budget)
        gain = improved.lower / found.lower - 1
        least, most = max(improved.lower / found.upper - 1, 0.0), improved.upper / found.lower - 1
        if self.sharp and _gap(improved) <= _SHARP:
            slope = self._slope_for_an_increase(key, improved, budget)
            gain = gain if least > _GOAL.gap else 0.0
        else:  # The cut is not tight, so the lower bound's own rise is the better guide.
            gain = max(gain, 0.0)
            slope = gain * found.lower / (value * (factor - 1)) if factor > 1 else first_order.slope
        if budget.ran_out:
            return first_order
        return _Effect(slope, gain, max(gain - least, most - gain))

    def _slope_for_an_increase(self, key: int, improved: Bracket, budget: Budget) -> float:
        """Keep the key's derivative, unless the evidence just above its value tells of another."""
        slope, value = float(self.slopes[key]), self._values[key]
        in_logs = value / self.found.lower

        def differs(other: float) -> bool:
            return not math.isclose(other * in_logs, slope * in_logs, **_ALIKE)

        if value <= 1 / _IMPROVEMENT and not differs(self._slope_by(improved, key)):
            return slope
        nearby = self._slope_by(self._raised(key, _NUDGE, budget), key)
        return nearby if differs(nearby) else slope

    def _raised(self, key: int, factor: float, budget: Budget) -> Bracket:
        switch, methods, direction = self.switch, self._methods, self.direction.copy()
        better, request = min(1.0, self._values[key] * factor), key - len(switch.links)
        if request < 0:
            methods = Methods(switch.with_settings({f"{switch.link_names[key]}.p": better}))
        elif hardware_of(switch).deliveries[request].successes:
            methods = Methods(switch.with_settings({f"{switch.request_names[request]}.q": better}))
        else:  # Its service is in proportion to q, so a better swap is a lighter load.
            direction[request] /= factor
        return bracket(methods, 0 * direction, direction, _GOAL, budget)

    def _slope_by(self, evidence: Bracket, key: int) -> float:
        links = len(self.switch.links)
        if key < links:
            return float(p_slopes(self.switch, evidence)[key])
        found = replace(self.found, cut=evidence.cut, mixtures=evidence.mixtures)
        return float(q_slopes(self.switch, found)[key - links])


def _gap(found: Bracket) -> float:
    return relative_gap(found.lower, found.upper)


def q_slopes(switch: Switch, found: Bracket) -> Floats:
    """Return the derivative of the margin in each type's q."""
    felt = found.cut.weights * found.direction
    slopes: Floats = found.lower * felt / felt.sum() / np.where(felt > 0, switch.q, 1.0)
    mixture = _binding_mixture(found)
    slopes[list(mixture.group.requests)] *= model_of(mixture.group).q_elasticities(mixture)
    return slopes


def p_slopes(switch: Switch, found: Bracket) -> Floats:
    """Return the derivative of the margin in each link's chance that one try succeeds."""
    weights, slopes = found.cut.weights, np.zeros(len(switch.links))
    mixture = _binding_mixture(found)
    group = replace(mixture.group, switch=switch)
    slopes[list(group.links)] = model_of(group).oracle(group).slopes(group.take(weights), mixture)
    slopes[[link.pairs is not None for link in switch.links]] = np.nan
    return slopes / float(weights @ found.direction)


def _binding_mixture(found: Bracket) -> PolicyMixture:
    return next(
        mixture for mixture in found.mixtures if mixture.group.take(found.cut.weights).any()
    )
