"""The result of `validate`, and its report."""

import math
from dataclasses import dataclass, field

import numpy as np

from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, figure, listing, paragraph, rounded_up, sections
from simulate.evidence.verdicts import Word
from simulate.results.boundary_result import Boundary
from simulate.results.run_result import Run
from simulate.wording import (
    agreement,
    between,
    is_too_wide,
    percent,
    point_estimate,
    share_ends,
    short_count,
    time_unit,
)

# Bounds this near each other are one figure to any simulation.
_SHARP = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Theory(Result):
    """The linear program's margin, and the bounds that it proved."""

    scale: float
    lower: float
    upper: float

    def is_sharp(self) -> bool:
        """Tell whether the bounds meet, as far as a simulation could tell."""
        return self.upper <= self.lower * (1 + _SHARP)


@dataclass(frozen=True, eq=False, repr=False)
class Probe(Result):
    """A run at `load` times the boundary that theory gives.

    Attributes:
        expected, verdict: What theory says, and what simulation found.
        sampled: Whether the run was undecided, and the verdict comes from states drawn given that
            each type's links are up.
        predicted_growth: The rates minus their projection onto the capacity region, or minus the
            service of a schedule. NaN if that was not found.
        growth: Each queue's measured rise a slot.
        tolerance: How far noise could put `growth` from the truth; infinite if it is not tested.
        growth_agrees: Whether every queue's growth is that close to its prediction; None if no
            queue is tested.
    """

    load: float
    expected: Word
    verdict: Word
    sampled: bool
    slots: int
    predicted_growth: Floats
    growth: Floats
    tolerance: Floats
    growth_agrees: bool | None
    run: Run = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """Whether theory and simulation agree.

    Attributes:
        agree: False if anything contradicts theory; None if nothing does but the evidence falls
            short; True only if every test was passed.
        reason: The same in words.
        rare: The types that come too seldom for a run to judge, and that sampled states cover.
        max_weight: Where links keep pairs, Max-Weight's own boundary. `simulated` and `probes` then
            follow the linear program's schedule.
    """

    agree: bool | None
    reason: str
    seed: int
    requests: tuple[str, ...]
    theory: Theory
    simulated: Boundary
    probes: tuple[Probe, ...]
    rare: tuple[str, ...]
    max_weight: Boundary | None

    def _report(self) -> str:
        sharp = self.theory.is_sharp()
        header = [
            "Load" if sharp else "Scale",
            "Theory",
            "Simulation",
            "Slots",
            "Growth of each queue",
        ]
        rows = [
            (
                percent(probe.load) if sharp else figure(probe.load * self.theory.scale, 3),
                probe.expected,
                f"{probe.verdict} *" if probe.sampled else probe.verdict,
                short_count(probe.slots),
                _growth_in_words(probe),
            )
            for probe in self.probes
        ]
        return sections(
            paragraph(f"{agreement(self.agree)}: {self.reason}"),
            f"Scale by theory      {self._theory()}\nScale by simulation  {self._simulated()}",
            columns(header, rows),
            paragraph(self._rare_note()),
            paragraph(self._stored_note()),
        )

    def _theory(self) -> str:
        if self.theory.is_sharp():
            return figure(self.theory.scale)
        return f"{between(self.theory.lower, self.theory.upper)}, both proved"

    def _simulated(self) -> str:
        found = self.simulated
        if math.isnan(found.scale):
            return f"not measured (seed {self.seed})"
        known = between(found.lower, found.upper)
        if not is_too_wide(found.lower, found.upper):
            known = f"{point_estimate(found.scale, found.lower, found.upper)}, {known}"
        return f"{known} ({percent(found.confidence)} confidence, seed {self.seed})"

    def _rare_note(self) -> str:
        if not self.rare:
            return ""
        marked = any(each.sampled for each in self.probes)
        evidence = "scale and the verdicts marked * cover" if marked else "scale covers"
        return (
            f"Requests for {listing(self.rare, most=4)} come too seldom for a run to judge their "
            f"queues. The simulated {evidence} them, from states drawn given that their "
            "links are up."
        )

    def _stored_note(self) -> str:
        found, theory = self.max_weight, self.theory
        if found is None:
            return ""
        note = "Links keep pairs, so the simulations follow the linear program's schedule."
        if math.isnan(found.scale):
            return f"{note} Time ran out before Max-Weight's share of capacity was measured."
        least, most = share_ends(found.lower, found.upper, theory.lower, theory.upper)
        reach = f"between {least} and {most}"
        if theory.is_sharp() and not is_too_wide(found.lower, found.upper):
            reach = f"about {min(found.scale / theory.scale, 1):.0%} ({reach})"
        return (
            f"{note} Max-Weight, which never waits for a better use of a pair, reaches {reach} of "
            "capacity."
        )


def conclusion(
    theory: Theory, found: Boundary, probes: tuple[Probe, ...], max_weight: Boundary | None
) -> tuple[bool | None, str]:
    """Weigh the evidence, and return `agree` and `reason`."""
    against, lacking = [], []
    if theory.upper < found.lower or found.upper < theory.lower:
        against.append("the margin is outside the simulated interval")
    if max_weight is not None and theory.upper < max_weight.lower:
        against.append("Max-Weight carries more than the margin")
    if not found.precise:
        lacking.append("time ran out before the simulated interval was narrow enough")
    for probe in probes:
        where = f"at {percent(probe.load)} load"
        if not theory.is_sharp():
            where = f"at a scale of {figure(probe.load * theory.scale, 3)}"
        if probe.verdict == "undecided":
            lacking.append(f"the run {where} is undecided")
        elif probe.verdict != probe.expected:
            against.append(f"the switch is {probe.verdict} {where}")
        elif probe.growth_agrees is False:
            # A run that was cut short may not have left its start behind.
            doubts = lacking if probe.run.timed_out else against
            doubts.append(f"{where} {_worst_growth(probe)}")
    if against:
        return False, f"{'; '.join(against)}."
    if lacking:
        return None, f"{'; '.join(lacking)}."
    place = "where theory puts it" if theory.is_sharp() else "within the bounds that theory proves"
    queues = "the queues behave as it predicts"
    if all(probe.growth_agrees is None for probe in probes if probe.expected == "unstable"):
        queues = "each run has the verdict that it predicts. The queues' growth was not tested"
    return True, f"the boundary is {place}, and {queues}."


def _growth_in_words(probe: Probe) -> str:
    """Give the tolerance with an agreement, since a short run agrees with almost anything."""
    if probe.growth_agrees is None:
        return "not tested"
    if not probe.growth_agrees:
        return "not as predicted"
    if probe.verdict == "undecided":
        return "too noisy to tell"
    slot, per, _ = time_unit(probe.run.switch)
    widest = probe.tolerance[np.isfinite(probe.tolerance)].max() / slot
    return f"as predicted, within {figure(rounded_up(widest, 2))} {per}"


def _worst_growth(probe: Probe) -> str:
    misses = abs(probe.growth - probe.predicted_growth) / probe.tolerance
    worst = np.argmax(np.nan_to_num(misses, nan=-math.inf))
    return (
        f"the queue of {probe.run.requests[worst]} grows by {figure(probe.growth[worst], 3)} a "
        f"slot, not {figure(probe.predicted_growth[worst], 3)}"
    )
