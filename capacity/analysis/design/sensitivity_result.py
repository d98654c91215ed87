"""The result of `sensitivity`, and its report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from capacity.analysis.doubt import margin_figure, why_open
from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.inequalities import Inequality
from capacity.model import Switch
from capacity.model.cautions import heralding_note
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
