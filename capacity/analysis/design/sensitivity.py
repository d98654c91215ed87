"""What to improve: how the margin answers to each link's p and each type's q."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from capacity.analysis.design.envelope import p_slopes, q_slopes
from capacity.analysis.design.sensitivity_result import Sensitivity
from capacity.analysis.margins.anchors import require_servable
from capacity.analysis.margins.bottlenecks import bottleneck_of
from capacity.analysis.margins.bracket import bracket
from capacity.lp.bounds import Bracket, Goal
from capacity.lp.methods import Methods
from capacity.model import Rates, Switch
from capacity.model.vectors import direction_vector
from capacity.support import progress
from capacity.support.arrays import Floats

_GOAL = Goal(1e-10)
_IMPROVEMENT = 1.01

# An increase this small stays beside the same corner of the region, and still moves the margin by
# far more than the gap.
_NUDGE = 1 + 1e-5

# Two derivatives are the same if their effects on log scale, per log of the key, are this near.
_ALIKE = {"rel_tol": 1e-4, "abs_tol": 1e-9}


def sensitivity(switch: Switch, direction: Rates | None = None) -> Sensitivity:
    """Find how the margin along `direction`, or the switch's rates, depends on each p and q.

    >>> sensitivity(Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)]), [0.1]).p.round(9)
    array([8., 5.])
    """
    study = _Study(switch, direction_vector(switch, direction))
    p = _each("Improving each p", study.of_link, len(switch.links))
    q = _each("Improving each q", study.of_type, len(switch.requests))
    return Sensitivity(
        scale=study.found.lower,
        p=p[:, 0],
        q=q[:, 0],
        p_gain=p[:, 1],
        q_gain=q[:, 1],
        corner=bool((q[:, 0] < study.q_slopes).any()),
        bottleneck=bottleneck_of(study.found.cut, switch),
        direction=study.direction,
        switch=switch,
    )


def _each(task: str, measure: Callable[[int], tuple[float, float]], size: int) -> Floats:
    table = np.empty((size, 2))
    for row in range(size):
        progress.report(task, row / size)
        with progress.watch(None):
            table[row] = measure(row)
    return table


class _Study:
    """The margin, and what becomes of it as each key goes up."""

    def __init__(self, switch: Switch, direction: Floats) -> None:
        self.switch, self.direction, self._methods = switch, direction, Methods(switch)
        require_servable(self._methods, direction)
        self.found = bracket(self._methods, 0 * direction, direction, _GOAL)
        self.p_slopes, self.q_slopes = p_slopes(switch, self.found), q_slopes(switch, self.found)
        binding = np.flatnonzero(self.found.cut.weights)
        self._binding_links = {link for i in binding for link in switch.request_links[i]}

    def of_link(self, link: int) -> tuple[float, float]:
        """Return the derivative in a link's p, and the gain from improving it."""
        if math.isnan(p := self.switch.links[link].try_probability):
            return math.nan, math.nan
        if link not in self._binding_links:
            return 0.0, 0.0

        def raised(factor: float) -> Bracket:
            key = f"{self.switch.link_names[link]}.p"
            better = self.switch.with_settings({key: min(1.0, p * factor)})
            return bracket(Methods(better), 0 * self.direction, self.direction, _GOAL)

        return self._measure(p, self.p_slopes[link], raised, lambda b: self._p_slope(b, link))

    def of_type(self, request: int) -> tuple[float, float]:
        """Return the derivative in a type's q, and the gain from improving it."""
        if not self.q_slopes[request]:
            return 0.0, 0.0

        def raised(factor: float) -> Bracket:
            # The region in λ/q does not depend on q, so a better swap is a lighter load.
            lighter = self.direction.copy()
            lighter[request] /= factor
            return bracket(self._methods, 0 * lighter, lighter, _GOAL)

        q, slope = self.switch.q[request], self.q_slopes[request]
        return self._measure(q, slope, raised, lambda b: self._q_slope(b, request))

    def _measure(
        self,
        value: float,
        slope: float,
        raised: Callable[[float], Bracket],
        slope_by: Callable[[Bracket], float],
    ) -> tuple[float, float]:
        """Keep `slope` unless the evidence just above `value` tells of another."""
        scale = self.found.lower

        def differs(other: float) -> bool:
            return not math.isclose(other * value / scale, slope * value / scale, **_ALIKE)

        improved = raised(min(_IMPROVEMENT, 1 / value))
        gain = improved.lower / scale - 1 if improved.lower > self.found.upper * (1 + 1e-10) else 0
        if value > 1 / _IMPROVEMENT or differs(slope_by(improved)):
            nearby = slope_by(raised(_NUDGE))
            slope = nearby if differs(nearby) else slope
        return slope, gain

    def _p_slope(self, evidence: Bracket, link: int) -> float:
        return float(p_slopes(self.switch, evidence)[link])

    def _q_slope(self, evidence: Bracket, request: int) -> float:
        here = replace(self.found, cut=evidence.cut)
        return float(q_slopes(self.switch, here)[request])
