"""`sensitivity`: which of a switch's keys is best to improve.

`improvements.py` finds what each key brings, and `perturbations.py` the derivatives in p and q.
This file puts them in one result, and words the advice.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.design.improvements import (
    STEP,
    Improvement,
    improvement_of,
    measure,
    owner_of,
)
from capacity.analysis.design.perturbations import MET, Effect, Perturbations
from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.evidence import Inequality, bottleneck_of
from capacity.analysis.wording import margin_figure, why_not_converged
from capacity.model import Rates, Switch
from capacity.model.cautions import notes_on
from capacity.model.upgrades import cannot_harm, noise_note, upgrades_of
from capacity.model.vectors import direction_vector
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import (
    columns,
    count,
    figure,
    listing,
    paragraph,
    rounded_down,
    rounded_up,
    sections,
)

# A switch that has only p and q is ranked by `p_gain` and `q_gain`, which halves the work.
_SMALL_STEP = 0.01

_ROWS_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """How the margin answers to better hardware.

    Attributes:
        scale, upper: The margin is proved to lie between them.
        improvements: Each key that the switch has, with what improving it brings, the best first.
        p: For each link, the derivative of `scale` as the chance that one try succeeds goes up.
            NaN for a link given by `pairs`.
        q: For each request type, or each node of a network, the derivative as its q goes up.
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
    improvements: tuple[Improvement, ...]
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
        return sections(
            f"{paragraph(self._headline())}\n{explain(self.bottleneck, self.direction)}",
            notes_on(self.switch, self.direction),
            self._table(),
            self._notes(),
        )

    @property
    def _exact(self) -> bool:
        """Whether the bounds on every gain in `improvements` have met."""
        return all(map(_has_met, self.improvements))

    def _headline(self) -> str:
        margin = margin_figure(self.scale, self.upper)
        if not self._exact:
            return (
                f"{self._likely_best()} The margin is now {margin}. The gains are estimates, "
                f"because {why_not_converged(self.timed_out)}."
            )
        answer = f"No single improvement raises the margin from {margin}."
        if best := self._best:
            answer = (
                f"Best to improve: {best.key}. Taking it {_change(best)} raises the margin, now "
                f"{margin}, by {gain_figure(best.gain)}."
            )
        if self.corner:
            answer += " Several facets bind; the figures are what each change would really bring."
        return answer

    @property
    def _best(self) -> Improvement | None:
        """The improvement that gains most, if any gains."""
        return next((each for each in self.improvements if each.gain > 0), None)

    def _likely_best(self) -> str:
        """Name the key with the best estimate, and say how many keys were never solved again."""
        untried = sum(math.isnan(each.upper) for each in self.improvements)
        lack = "There was no time" if self.timed_out else "It was not possible"
        caveat = f" {lack} to try {count(untried, 'key')}." if untried else ""
        if best := self._best:
            brings = f"Taking it {_change(best)} brings about {figure(100 * best.gain, 2)}%."
            return f"Likely best to improve: {best.key}. {brings}{caveat}"
        if untried:
            return f"What is best to improve was not measured.{caveat}"
        return "No single improvement raised the margin's lower bound."

    def _table(self) -> str:
        """Tabulate the keys that bring something, or may."""
        shown = [each for each in self.improvements if not (_is_idle(each) or _is_unknown(each))]
        if not shown:
            return ""
        table: dict[str, list[object]] = {
            "key": [each.key for each in shown],
            "now": [each.value for each in shown],
            "change": [each.step for each in shown],
            "gain in margin" if self._exact else "estimated gain": [
                gain_figure(each.gain) for each in shown
            ],
        }
        if not self._exact:
            table["proved range"] = list(map(_range_figure, shown))
        return columns(list(table), zip(*table.values(), strict=True), most=_ROWS_SHOWN)

    def _notes(self) -> str:
        """Account for the keys that the table leaves out."""
        notes = []
        if idle := [each.key for each in self.improvements if _is_idle(each)]:
            notes.append(f"Each of these alone gains nothing: {listing(idle, most=6)}.")
            notes.append(noise_note(self.switch, idle))
        if unknown := [each.key for each in self.improvements if _is_unknown(each)]:
            notes.append(f"Not measured: {listing(unknown, most=6)}.")
        link_keys = {each.key.rpartition(".")[2] for each in self.improvements if "." in each.key}
        if shared := [each.key for each in self.improvements if each.key in link_keys]:
            notes.append(f"A key with no link's name, such as {shared[0]}, changes on every link.")
        return "\n".join(map(paragraph, filter(None, notes)))


def _has_met(improvement: Improvement) -> bool:
    """Tell whether the bounds on a gain have met, so that it is no estimate."""
    # Margins are found to a relative gap, so a huge gain is known only in proportion.
    return improvement.upper - improvement.lower <= 2 * MET * max(1.0, improvement.gain)


def _is_idle(improvement: Improvement) -> bool:
    """Tell whether a key is proved to bring nothing."""
    return improvement.gain == 0 and _has_met(improvement)


def _is_unknown(improvement: Improvement) -> bool:
    """Tell whether a key was never tried, and no derivative suggests a gain."""
    return math.isnan(improvement.upper) and not improvement.gain > 0


def _change(improvement: Improvement) -> str:
    """Write "from 50 km to 45 km (10% shorter)"."""
    before, after = (
        value if isinstance(value, str) else figure(value, 7)
        for value in (improvement.value, improvement.improved)
    )
    return f"from {before} to {after} ({improvement.step})"


def gain_figure(share: float) -> str:
    """Write a gain as a percentage."""
    return f"{figure(100 * share, 3)}%"


def _range_figure(improvement: Improvement) -> str:
    """Write the interval that a gain is proved to lie in."""
    if math.isnan(improvement.upper):
        return "not tried"
    least, most = rounded_down(improvement.lower, 3), rounded_up(improvement.upper, 3)
    return f"{gain_figure(least)} to {gain_figure(most)}"


def sensitivity(
    switch: Switch, direction: Rates | None = None, *, time_limit: float | None = None
) -> Sensitivity:
    """Rank a switch's keys by what improving each brings to the margin along `direction`.

    The direction is the switch's rates unless given. A quantity is improved by 10%, or by 1% if the
    switch has only p and q, and a count by one. Each is solved again, the most promising first.
    After `time_limit` seconds, the gains that are left are estimated from the derivatives, or are
    NaN for a key that has none.

    >>> sensitivity(Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)]), [0.1]).p.round(9)
    array([8., 5.])
    """
    budget, ray = Budget(time_limit), direction_vector(switch, direction)
    upgrades, time_for_upgrades = upgrades_of(switch, STEP), budget.part(0.9)
    if all(upgrade.field in ("p", "q") for upgrade in upgrades):
        perturbations = Perturbations(switch, ray, budget, share=0.75)
        effects = perturbations.effects()
        improvements = _small_improvements(switch, effects)
    else:
        perturbations = Perturbations(switch, ray, budget, share=0.25)
        improvements = measure(perturbations, upgrades, time_for_upgrades)
        effects = perturbations.effects()
    improvements.sort(key=lambda each: (_is_unknown(each), -round(np.nan_to_num(each.gain), 9)))

    slopes, gains, errors = np.array(effects).T
    gains_met = all(errors[~np.isnan(gains)] <= MET) and all(map(_has_met, improvements))
    converged = perturbations.bounds_met and gains_met
    links = len(switch.links)
    return Sensitivity(
        scale=perturbations.found.lower,
        upper=perturbations.found.upper,
        improvements=tuple(improvements),
        p=slopes[:links],
        q=slopes[links:],
        p_gain=gains[:links],
        q_gain=gains[links:],
        p_doubt=errors[:links],
        q_doubt=errors[links:],
        corner=perturbations.bounds_met and bool((slopes < perturbations.slopes).any()),
        converged=converged,
        timed_out=not converged and (budget.ran_out or time_for_upgrades.ran_out),
        bottleneck=bottleneck_of(perturbations.found.cut, switch),
        direction=perturbations.direction,
        switch=switch,
    )


def _small_improvements(switch: Switch, effects: list[Effect]) -> list[Improvement]:
    """Read the gains from 1% off `effects`, which has each link's p and then each q."""
    improvements = []
    for upgrade in upgrades_of(switch, _SMALL_STEP):
        _, gain, error = effects[owner_of(switch, upgrade)]
        lower = np.maximum(gain - error, 0.0) if cannot_harm(switch, upgrade) else gain - error
        improvements.append(improvement_of(upgrade, gain, lower, gain + error))
    return improvements
