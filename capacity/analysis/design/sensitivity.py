"""What to improve: how the margin answers to each link's p and each type's q."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.design.envelope import p_slopes, q_slopes
from capacity.analysis.design.sensitivity_result import Sensitivity
from capacity.analysis.margins.anchors import require_servable
from capacity.analysis.margins.bottlenecks import bottleneck_of
from capacity.analysis.margins.bracket import bracket
from capacity.lp.bounds import Bracket, relative_gap
from capacity.lp.methods import Methods
from capacity.lp.stopping import StoppingRule
from capacity.model import Rates, Switch, hardware_of
from capacity.model.vectors import direction_vector
from capacity.support import progress
from capacity.support.arrays import Floats

_GOAL = StoppingRule(1e-10)
_IMPROVEMENT = 1.01

# Bounds that are this near have met.
_SHARP = 1e-6

# An increase this small stays beside the same corner of the region, and still moves the margin by
# far more than the gap.
_NUDGE = 1 + 1e-5

# Two derivatives are the same if their effects on log scale, per log of the key, are this near.
_ALIKE = {"rel_tol": 1e-4, "abs_tol": 1e-9}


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
