"""The result of `compare`, and its report."""

from dataclasses import dataclass, field

from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, paragraph
from simulate.evidence.statistics import CONFIDENCE
from simulate.evidence.verdicts import Word
from simulate.results.run_result import Run
from simulate.wording import is_too_wide, percent, share, time_unit


@dataclass(frozen=True, eq=False, repr=False)
class Standing(Result):
    """How one policy did.

    Attributes:
        scale, lower, upper, precise: Its own boundary, as `boundary` gives it.
        share: `scale` as a share of capacity.
        verdict: At the common load.
        mean_wait, overall_wait: At that load, by type and over all requests; NaN unless stable.
    """

    policy: str
    scale: float
    lower: float
    upper: float
    precise: bool
    share: float
    verdict: Word
    mean_wait: Floats
    overall_wait: float
    run: Run = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Policies side by side.

    Attributes:
        capacity: The largest scale that any policy can reach.
        capacity_at_most: Where that is only a lower bound, or an estimate, the upper end.
        exact: Whether that is from the linear program, or else from simulating Max-Weight.
        load: The share of capacity at which waits were measured.
    """

    capacity: float
    capacity_at_most: float
    exact: bool
    load: float
    seed: int
    requests: tuple[str, ...]
    policies: tuple[Standing, ...]

    def _report(self) -> str:
        slot, _, unit = time_unit(self.policies[0].run.switch)
        rows = [
            (
                each.policy,
                "?" if is_too_wide(each.lower, each.upper) else share(each.share),
                self._interval(each),
                each.overall_wait * slot if each.verdict == "stable" else each.verdict,
                max((wait * slot for wait in each.mean_wait if wait > 0), default=None),
            )
            for each in self.policies
        ]
        source = "the linear program" if self.exact else "simulating Max-Weight"
        notes = (
            f"Capacity is {self.capacity:.4g} times the rates, by {source}. Waits are means in "
            f"{unit}, at {percent(self.load)} of capacity. Seed {self.seed}."
        )
        if self.exact and self.capacity_at_most > 1.001 * self.capacity:
            notes += (
                f" That capacity is a proved lower bound, and {self.capacity_at_most:.4g} a proved "
                "upper one, so a share can pass 100%."
            )
        if not all(each.precise for each in self.policies):
            notes += " * The search stopped short of the precision asked for."
        interval = f"{percent(CONFIDENCE)} interval"
        header = ["Policy", "Share of capacity", interval, "Wait", "Wait of slowest type"]
        return "\n".join(
            [paragraph(self._headline()), "", columns(header, rows), "", paragraph(notes)]
        )

    def _interval(self, standing: Standing) -> str:
        ends = f"{share(standing.lower / self.capacity)} to {share(standing.upper / self.capacity)}"
        return ends if standing.precise else f"{ends} *"

    def _reach(self, standing: Standing) -> str:
        if is_too_wide(standing.lower, standing.upper):
            return f"at most {standing.upper / self.capacity:.0%}"
        return f"{standing.share:.0%}"

    def _headline(self) -> str:
        short = [each for each in self.policies if each.upper < self.capacity]
        if not short:
            return "No policy is measurably short of capacity."
        losses = ", ".join(f"{each.policy} reaches {self._reach(each)}" for each in short)
        return f"Short of capacity: {losses}."
