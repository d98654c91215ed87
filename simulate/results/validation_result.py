"""The result of `validate`, and its report."""

from dataclasses import dataclass, field

from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, paragraph
from simulate.evidence.verdicts import Word
from simulate.results.boundary_result import Boundary
from simulate.results.run_result import Run
from simulate.wording import agreement, percent, short_count


@dataclass(frozen=True, eq=False, repr=False)
class Theory(Result):
    """The linear program's margin, and the bounds that it proved."""

    scale: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False, repr=False)
class Probe(Result):
    """A Max-Weight run at `load` times the boundary that theory gives.

    Attributes:
        expected, verdict: What theory says, and what the run found.
        predicted_growth: The rates minus their projection onto the capacity region.
        growth: Each queue's measured rise a slot.
        tolerance: How far noise could put `growth` from the truth.
        growth_agrees: Whether every queue's growth is that close to its prediction.
    """

    load: float
    expected: Word
    verdict: Word
    slots: int
    predicted_growth: Floats
    growth: Floats
    tolerance: Floats
    growth_agrees: bool
    run: Run = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """Whether theory and simulation agree.

    Attributes:
        agree: False if anything contradicts theory; None if nothing does but the evidence falls
            short; True only if every test was passed.
        reason: The same in words.
    """

    agree: bool | None
    reason: str
    seed: int
    requests: tuple[str, ...]
    theory: Theory
    simulated: Boundary
    probes: tuple[Probe, ...]

    def _report(self) -> str:
        found = self.simulated
        rows = [
            (
                percent(probe.load),
                probe.expected,
                probe.verdict,
                short_count(probe.slots),
                "as predicted" if probe.growth_agrees else "not as predicted",
            )
            for probe in self.probes
        ]
        return "\n".join(
            [
                paragraph(f"{agreement(self.agree)}: {self.reason}"),
                "",
                f"Scale by theory      {self.theory.scale:.4g}",
                f"Scale by simulation  {found.scale:.4g}, between {found.lower:.4g} and "
                f"{found.upper:.4g} ({percent(found.confidence)} confidence, seed {self.seed})",
                "",
                columns(["Load", "Theory", "Simulation", "Slots", "Growth of each queue"], rows),
            ]
        )
