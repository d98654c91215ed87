"""The result of `sensitivity`, and its report."""

import decimal
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from capacity.analysis.doubt import interval, why_open
from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.inequalities import Inequality
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, outward, paragraph, sections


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
            "gain from 1%": list(map(_gain, gains)),
        }
        if not self.converged:
            doubts = np.append(self.p_doubt, self.q_doubt)
            table["proved range"] = list(map(_range, gains, doubts))
        rows = list(zip(*table.values(), strict=True))
        headline = paragraph(self._headline(keys[best], gains[best]))
        return sections(
            f"{headline}\n{explain(self.bottleneck, self.direction)}",
            columns(list(table), (rows[key] for key in ranked)),
        )

    def _headline(self, best: str, gain: float) -> str:
        if not self.converged:
            answer = "No single 1% improvement was seen to raise the margin."
            if gain > 0:
                answer = f"Best to improve: {best}. Raising it by 1% brings about {_gain(gain)}."
            return (
                f"{answer} The margin is now {interval(self.scale, self.upper)}. The figures rest "
                f"on its lower bound and are estimates, because {why_open(self.timed_out)}."
            )
        answer = f"No single 1% improvement raises the margin from {self.scale:.7g}."
        if gain > 0:
            answer = (
                f"Best to improve: {best}. Raising it by 1% raises the margin, now "
                f"{self.scale:.7g}, by {_gain(gain)}."
            )
        if self.corner:
            answer += " Several facets bind; the figures are what an increase would really bring."
        return answer


def _gain(share: float) -> str:
    return "-" if math.isnan(share) else f"{100 * share:.3g}%"


def _range(gain: float, doubt: float) -> str:
    if math.isnan(doubt):
        return "-"
    least = outward(100 * max(gain - doubt, 0.0), decimal.ROUND_FLOOR, 3)
    return f"{least}% to {outward(100 * (gain + doubt), decimal.ROUND_UP, 3)}%"
