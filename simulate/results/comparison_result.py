"""The result of `compare`, and its report."""

from dataclasses import dataclass, field

import numpy as np

from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, figure, listing, paragraph, rounded_up, sections
from simulate.evidence.statistics import CONFIDENCE
from simulate.evidence.verdicts import Word
from simulate.results.run_result import Run
from simulate.wording import (
    between,
    is_too_wide,
    percent,
    point_estimate,
    share,
    share_ends,
    wait_unit,
)

# Bounds on capacity that are this near are one figure to a comparison.
_SHARP = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Standing(Result):
    """How one policy did.

    Attributes:
        scale, lower, upper, precise: Its own boundary, as `boundary` gives it.
        share: `scale` over the comparison's `capacity`, so it can pass 1 if that is a lower bound.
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
        return sections(paragraph(self._headline()), self._table(), paragraph(self._notes()))

    @property
    def _only_bounded(self) -> bool:
        return self.exact and self.capacity_at_most > (1 + _SHARP) * self.capacity

    def _shares(self, standing: Standing) -> tuple[str, str]:
        """Return the ends of a policy's share of capacity, allowing for the doubt in both."""
        most = self.capacity_at_most if self._only_bounded else self.capacity
        return share_ends(standing.lower, standing.upper, self.capacity, most)

    def _headline(self) -> str:
        short = [each for each in self.policies if each.upper < self.capacity]
        others = [each for each in self.policies if not each.upper < self.capacity]
        unmeasured = [each.policy for each in others if is_too_wide(each.lower, each.upper)]
        if len(unmeasured) == len(self.policies):
            return (
                "Nothing was measured: time ran out before any policy's share of capacity was "
                "found. Raise --time-limit."
            )
        sentences = []
        if short:
            losses = ", ".join(f"{each.policy} reaches {self._reach(each)}" for each in short)
            sentences.append(f"Short of capacity: {losses}.")
        elif unmeasured:
            reached = (
                f"{each.policy} reaches at least {self._shares(each)[0]}"
                for each in others
                if each.policy not in unmeasured
            )
            sentences.append(f"Of capacity, {', '.join(reached)}.")
        else:
            least, _ = self._shares(min(others, key=lambda each: each.lower))
            sentences.append(
                f"No policy is measurably short of capacity: each reaches at least {least} of it."
            )
        if unmeasured:
            sentences.append(f"Time ran out before measuring {listing(unmeasured)}.")
        return " ".join(sentences)

    def _reach(self, standing: Standing) -> str:
        least, most = self._shares(standing)
        if is_too_wide(standing.lower, standing.upper):
            return f"at most {most}"
        return f"{least} to {most}" if self._only_bounded else f"{standing.share:.0%}"

    def _table(self) -> str:
        waits = np.array([each.overall_wait for each in self.policies])
        length, unit = wait_unit(self.policies[0].run.switch, waits)
        rows = []
        for each in self.policies:
            interval = " to ".join(self._shares(each)) + ("" if each.precise else " *")
            slowest = max((wait for wait in each.mean_wait if wait > 0), default=None)
            wait = (
                figure(each.overall_wait * length, 3) if each.verdict == "stable" else each.verdict
            )
            longest = None if slowest is None else figure(slowest * length, 3)
            rows.append((each.policy, self._estimate(each), interval, wait, longest))
        confidence = percent(CONFIDENCE)
        reach = ["Share of capacity", f"{confidence} interval"]
        if self._only_bounded:
            reach = ["Scale", f"Share of capacity ({confidence})"]
        return columns(["Policy", *reach, f"Wait ({unit})", f"Slowest type ({unit})"], rows)

    def _estimate(self, standing: Standing) -> str:
        """Give a share of capacity, or a scale if capacity is too loosely known to divide by."""
        if is_too_wide(standing.lower, standing.upper):
            return "not measured"
        if self._only_bounded:
            return point_estimate(standing.scale, standing.lower, standing.upper)
        return share(standing.share if standing.lower > self.capacity else min(standing.share, 1))

    def _notes(self) -> str:
        capacity, load = figure(self.capacity), f"{percent(self.load)} of capacity"
        source = "the linear program"
        if self._only_bounded:
            capacity = between(self.capacity, self.capacity_at_most)
            load = f"{figure(self.load * self.capacity, 3)} times the rates"
        elif not self.exact:
            most = figure(rounded_up(self.capacity_at_most, 3))
            capacity = f"about {figure(self.capacity, 3)}, and at most {most},"
            source = "simulating Max-Weight"
        notes = (
            f"Capacity is {capacity} times the rates, by {source}. Waits are means, at {load}. "
            f"Seed {self.seed}."
        )
        if not all(each.precise for each in self.policies):
            notes += " * The search stopped short of the precision asked for."
        return notes
