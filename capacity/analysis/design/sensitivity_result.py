"""The result of `sensitivity`, and its report."""

import math
from dataclasses import dataclass, field

import numpy as np

from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.inequalities import Inequality
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, paragraph, sections


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """How the margin answers to better hardware.

    Attributes:
        p: For each link, the derivative of `scale` as the chance that one try succeeds goes up.
            NaN for a link given by `pairs`.
        q: For each request type, the derivative as its q goes up.
        p_gain, q_gain: The share by which `scale` really rises when that one value rises by 1%, or
            to 1 if that is nearer. Each comes from solving again.
        corner: Whether several facets bind. Increases then bring less than decreases cost, and
            improving two things can bring more than their gains added up.
    """

    scale: float
    p: Floats
    q: Floats
    p_gain: Floats
    q_gain: Floats
    corner: bool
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
        answer = f"No single 1% improvement raises the margin from {self.scale:.7g}."
        if gains[best] > 0:
            answer = (
                f"Best to improve: {keys[best]}. Raising it by 1% raises the margin, now "
                f"{self.scale:.7g}, by {_gain(gains[best])}."
            )
        if self.corner:
            answer += " Several facets bind; the figures are what an increase would really bring."
        rows = ((keys[k], now[k], slopes[k], _gain(gains[k])) for k in ranked)
        return sections(
            f"{paragraph(answer)}\n{explain(self.bottleneck, self.direction)}",
            columns(["key", "value", "derivative", "gain from 1%"], rows),
        )


def _gain(share: float) -> str:
    return "-" if math.isnan(share) else f"{100 * share:.3g}%"
