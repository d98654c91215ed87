"""`boundary`: how far rates can scale along a direction, measured by simulation alone.

The method depends on the policy: `constant_backlog` where Max-Weight is throughput-optimal,
`static_policy` for a schedule, and `bisection` for any other. A stepwise network has
`priced_bounds`.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from capacity.model import Rates, Switch, values
from capacity.model.cautions import max_weight_note, scope_note
from capacity.model.vectors import direction_vector
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError, SolverError
from capacity.support.results import Result
from capacity.support.text import columns, figure, paragraph, quote, rounded_up, sections
from simulate.engine.pacing import OutOfTimeError, Pacer, checked_deadline
from simulate.engine.policies import PolicyLike
from simulate.engine.randomness import branch, checked_seed
from simulate.engine.system import System
from simulate.evidence import bisection
from simulate.evidence.batch_means import CONFIDENCE, BoundaryInterval, checked_confidence
from simulate.evidence.models import compile_for_boundary, service_intervals, system_for
from simulate.evidence.stability import why_unservable
from simulate.schedules import resolve_policy
from simulate.wording import between, is_too_wide, percent, point_estimate, time_unit

PRECISION, TIME_LIMIT = 0.02, 120.0

# Rarer than this, the slots between two events cannot be counted in 64 bits.
_RAREST = 1e-18

_MOST_ROWS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Boundary(Result):
    """The largest multiple of a direction that a policy keeps stable.

    Attributes:
        scale: The estimate, always within the interval; NaN if time ran out before there was one.
        lower, upper: An interval that holds the true value with chance `confidence`, or more.
        precise: Whether the interval is as narrow as was asked for.
        boundary: `scale` times the direction.
    """

    scale: float
    lower: float
    upper: float
    confidence: float
    precise: bool
    policy: str
    seed: int
    requests: tuple[str, ...]
    boundary: Floats
    direction: Floats = field(repr=False)
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        if self.upper == 0:
            return paragraph(f"The scale is 0: {why_unservable(self.switch, self.direction)}.")
        if math.isnan(self.scale):
            return paragraph(
                "No estimate: time ran out first. No policy passes a scale of "
                f"{figure(rounded_up(self.upper, 3))}. Raise --time-limit. Seed {self.seed}."
            )
        interval = between(self.lower, self.upper)
        known = f"With {percent(self.confidence)} confidence the scale is {interval}"
        if is_too_wide(self.lower, self.upper):
            return paragraph(
                f"No estimate under {self.policy}: the search stopped while its interval was too "
                f"wide to name a figure. {known}. Raise --time-limit. Seed {self.seed}."
            )
        width = f"{figure(100 * (self.upper - self.lower) / self.scale, 2)}% wide"
        notes = [f"{known} ({width}).", f"Seed {self.seed}."]
        if not self.precise:
            notes.append("The search stopped short of the precision asked for.")
        scale = point_estimate(self.scale, self.lower, self.upper)
        headline = f"Under {self.policy}, the rates can be scaled by about {scale}."
        return sections(
            f"{headline}\n{paragraph(' '.join(notes))}",
            max_weight_note(self.switch, self.direction) if self.policy == "max-weight" else "",
            scope_note(self.switch),
            self._table(),
        )

    def _table(self) -> str:
        """List each type's rate, and that at the boundary. A long table starts with the busiest."""
        slot, per, _ = time_unit(self.switch)

        def row(name: str, rate: float) -> tuple[str, float, str]:
            scales = (self.scale, self.lower, self.upper)
            return name, rate, point_estimate(*(rate * scale for scale in scales))

        rates = self.direction / slot
        rows = list(map(row, self.requests, rates.tolist()))
        if len(rows) > _MOST_ROWS:
            rows.sort(key=lambda each: -each[1])
        total = row(f"All {len(rows):,} types", float(rates.sum()))
        header = ["Request", f"Rate {per}", "At the boundary"]
        return columns(header, rows, most=_MOST_ROWS, total=total)


def boundary(
    switch: Switch,
    direction: Rates | None = None,
    *,
    seed: int | None = None,
    policy: PolicyLike = "max-weight",
    priority: Sequence[str] | None = None,
    precision: float = PRECISION,
    confidence: float = CONFIDENCE,
    time_limit: float | None = TIME_LIMIT,
    workers: int | None = None,
) -> Boundary:
    """Measure the largest multiple of `direction` that a policy keeps stable.

    For Max-Weight that is the edge of the capacity region, found with no linear program, however
    rare a type is. Where links keep pairs, Max-Weight may fall short of that edge.

    Args:
        direction: By default the switch's own rates.
        precision: Stop when the interval is at most this share of its lower end.
        time_limit: Or stop after this many seconds, with the interval reached. Only a result that
            is `precise` is sure to be repeated by its seed.
        seed, policy, priority, workers: As for `run`.

    >>> switch = Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)], q=0.5)
    >>> found = boundary(switch, [0.1], seed=0)
    >>> found.lower < 0.5 * 0.8 * 0.5 / 0.1 < found.upper
    True
    """
    vector = direction_vector(switch, direction)
    seed, confidence = checked_seed(seed), checked_confidence(confidence)
    precision, deadline = checked_precision(precision), checked_deadline(time_limit)
    policy = resolve_policy(policy, switch, vector, deadline.share(1 / 2))
    engine = system_for(switch, policy, priority)
    pacer = engine.pacer(workers)

    best = BoundaryInterval(0.0, 0.0, 0.0)
    if not why_unservable(switch, vector):
        seconds = deadline.seconds_left
        compile_for_boundary(engine, vector, pacer)
        pacer = pacer.within(seconds)
        best = BoundaryInterval(0.0, math.nan, engine.margin_upper_bound(vector))
        search = _intervals(engine, vector, confidence, precision, seed, pacer)
        with suppress(OutOfTimeError):
            pacer.announce(f"Measuring the boundary of {engine.policy_name}")
            for best in search:
                if best.is_within(precision):
                    break
                pacer.announce(
                    f"The boundary of {engine.policy_name} is between {best.lower:.4g} and "
                    f"{best.upper:.4g}"
                )
    if best.lower > best.upper:
        raise SolverError(
            f"the ends of the interval crossed, at {best.lower:.6g} and {best.upper:.6g}, which "
            f"chance does less than {percent(1 - confidence)} of the time. The seed was {seed}."
        )
    return Boundary(
        scale=best.scale,
        lower=best.lower,
        upper=best.upper,
        confidence=confidence,
        precise=best.is_within(precision),
        policy=engine.policy_name,
        seed=seed,
        requests=switch.request_names,
        boundary=best.scale * vector,
        direction=vector,
        switch=switch,
    )


def _intervals(
    engine: System, direction: Floats, confidence: float, precision: float, seed: int, pacer: Pacer
) -> Iterator[BoundaryInterval]:
    """Return the sequence of ever narrower intervals, by the method that suits the policy."""
    if engine.is_optimal or engine.follows_schedule:
        return service_intervals(engine, direction, confidence, branch(seed), pacer)
    _require_countable(engine, direction)
    return bisection.intervals(engine, direction, precision, branch(seed), pacer)


def checked_precision(precision: object) -> float:
    """Read how wide an interval may be."""
    width = values.probability(precision, "precision")
    if not 1e-4 <= width <= 0.5:
        raise InputError(f"precision must be from 0.0001 to 0.5, not {quote(precision)}.")
    return width


def _require_countable(engine: System, direction: Floats) -> None:
    """Refuse a type that is served too seldom for a slot-by-slot run to count the wait."""
    rates_alone = np.where(direction > 0, engine.rates_alone(), 1.0)
    if rates_alone.min() < _RAREST:
        raise LimitError(
            f"{quote(engine.switch.request_names[rates_alone.argmin()])} can be served at most "
            f"{rates_alone.min():.2g} times a slot, and a run of this policy needs {_RAREST:g} "
            "or more. Max-Weight and capacity margin have no such limit."
        )
