"""`margin`: how far can a load scale? It checks the input, calls `bracket`, and writes a report."""

import math
from dataclasses import dataclass, field

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.margins.bottlenecks import explain, weighty_requests
from capacity.analysis.margins.bracket import OutsideError, bracket
from capacity.analysis.margins.evidence import Inequality, Schedule, bottleneck_of
from capacity.analysis.margins.formulate import Solution, solution_of
from capacity.analysis.margins.plan import Plan, Planned, plan_of
from capacity.analysis.margins.table_b import Table, strict_table
from capacity.analysis.wording import (
    gap_figure,
    have_met,
    margin_figure,
    percent,
    why_not_converged,
)
from capacity.lp.bounds import Bracket, relative_gap
from capacity.lp.methods import MethodName, Methods
from capacity.lp.stopping import StoppingRule
from capacity.model import Rates, Switch, values
from capacity.model.cautions import notes_on
from capacity.model.vectors import direction_vector, sparse_rate_vector
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.errors import InputError
from capacity.support.results import Result
from capacity.support.text import (
    figure,
    known_digits,
    paragraph,
    quote,
    rounded_down,
    rounded_up,
    sections,
)

# The relative gap between the bounds at which a margin counts as found.
GAP = 1e-8

# An estimate is good to a few digits at most, so the searches behind it stop at this gap.
_ESTIMATE_GAP = 1e-6

# A smaller margin is not also given as a change, which would read as 100% less.
_LEAST_AS_CHANGE = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Margin(Planned, Result):
    """How far rates can move along a direction.

    Attributes:
        scale: The largest ρ with start + ρ·direction in the closure of the region. It equals
            `lower`, so it errs on the safe side.
        lower: `schedule` serves start + lower·direction.
        upper: `bottleneck` shows that nothing serves more than start + upper·direction.
        estimate: An extrapolation between the two, which is not proved; or `lower`, if no method
            supports one.
        converged: Whether the bounds are as near as was asked.
        timed_out: Whether the time limit is why they are not.
        boundary: start + scale·direction.
    """

    scale: float
    lower: float
    upper: float
    estimate: float
    converged: bool
    timed_out: bool
    boundary: Floats
    bottleneck: Inequality
    direction: Floats
    start: Floats
    method: str
    schedule: Schedule = field(repr=False)
    switch: Switch = field(repr=False)
    _bracket: Bracket | None = field(repr=False)
    _plan: Plan = field(repr=False)

    def table(self) -> Table | Solution:
        """Return the b[a,π] that reaches the boundary, within the limits of the method "enumerate".

        For the paper's model it is `schedule`, as a `Table` of every state and matching. With
        stored pairs, in a network, or where that would be too large, it lists the entries of
        `formulate`'s b that are not 0 at the optimum.
        """
        try:
            return strict_table(self.schedule, epsilon=0.0)
        except InputError:
            return solution_of(self.switch, self.start, self.direction)

    def _opening(self) -> str:
        """Give the margin, the bottleneck and the proof, which need no more solving."""
        why = explain(self.bottleneck, None if self.start.any() else self.direction)
        return f"{paragraph(self._headline())}\n{why}\n{self._proof()}"

    def _report(self) -> str:
        # Until the bounds meet, `boundary` is only a load that is proved servable.
        title = "boundary" if self._met else "servable"
        if self.start.any():
            rates = {"start": self.start, "direction": self.direction, title: self.boundary}
        else:
            rates = {"given": self.direction, title: self.boundary}
        table = weighty_requests(self.bottleneck, rates, self.direction, lower_bound="servable")
        return sections(
            self._opening(),
            notes_on(self.switch, None if self.start.any() else self.direction),
            self._plan.details(self.bottleneck, self.direction, table),
        )

    @property
    def _met(self) -> bool:
        return have_met(self.lower, self.upper)

    def _headline(self) -> str:
        size = margin_figure(self.lower, self.upper)
        if self.start.any():
            return f"Margin: the start can move by {size} times the direction."
        if not self._met or self.scale == 1 or self.scale < _LEAST_AS_CHANGE:
            return f"Margin: the rates can be scaled by {size}."
        change = f"{percent(abs(self.scale - 1))} {'more' if self.scale >= 1 else 'less'}"
        return f"Margin: the rates can be scaled by {size}, {change} than given."

    def _proof(self) -> str:
        """Say what is proved and, if the bounds have not met, why."""
        if self._bracket is not None and self._bracket.on_edge:
            return "The start is on the boundary, so the answer holds to within rounding."
        if self._met:
            lower, upper = rounded_down(self.lower, 10), rounded_up(self.upper, 10)
            return f"Proved to lie between {figure(lower, 10)} and {figure(upper, 10)}."
        gap = relative_gap(self.lower, self.upper)
        width = f"{gap_figure(gap)} apart" if gap < 10 else "far apart"
        cause = (
            "that is as near as was asked" if self.converged else why_not_converged(self.timed_out)
        )
        text = (
            "Both ends are proved: a schedule reaches the first, and none passes the second. They "
            f"are {width}, because {cause}."
        )
        if self.estimate > self.lower:
            estimate = figure(self.estimate, known_digits(self.lower, self.upper))
            text += f" The estimate, which is not proved, is {estimate}."
        return paragraph(text)


def margin(
    switch: Switch,
    direction: Rates | None = None,
    *,
    start: Rates | None = None,
    method: MethodName = "auto",
    gap: float = GAP,
    time_limit: float | None = None,
) -> Margin:
    """Find the largest ρ with `start` + ρ·`direction` in the closure of the region.

    `start` defaults to zero and `direction` to the switch's rates. The search ends when its bounds
    are within `gap` of each other, relatively, or can get no nearer, or after `time_limit` seconds.
    With no limit given, a switch too large for the exact methods has 60.

    >>> round(margin(Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)]), [0.1]).scale, 9)
    4.0
    """
    return margin_by(Methods(switch, method), direction, start, gap, time_limit)


def margin_by(
    methods: Methods,
    direction: Rates | None,
    start: Rates | None,
    gap: float,
    time_limit: float | None,
) -> Margin:
    """Find a margin with whatever `methods` has learnt of its switch already."""
    switch = methods.switch
    step = direction_vector(switch, direction)
    base = 0 * step if start is None else sparse_rate_vector(switch, start, "from")
    stopping, budget = StoppingRule(fraction(gap, "gap", 1e-10)), Budget(time_limit)
    try:
        found = bracket(methods, base, step, stopping, budget)
    except OutsideError as error:
        raise InputError(f"the rates to start from are outside the region: {error}") from None
    converged = stopping.met_by(found.lower, found.upper)
    timed_out = not converged and budget.ran_out
    return Margin(
        scale=found.lower,
        lower=found.lower,
        upper=found.upper,
        estimate=found.lower if converged else _estimate(methods, found, budget),
        converged=converged,
        timed_out=timed_out,
        boundary=base + found.lower * step,
        bottleneck=bottleneck_of(found.cut, switch),
        direction=step,
        start=base,
        method=methods.name,
        schedule=Schedule(switch, found.mixtures),
        switch=switch,
        _bracket=found,
        _plan=plan_of(switch, found, found.lower),
    )


def _estimate(methods: Methods, found: Bracket, budget: Budget) -> float:
    """Return the least of the groups' estimates, or the lower bound if no method supports one.

    The bounds alone support none: either may be the loose one, by any factor. An estimate is
    never used to decide anything.
    """
    if budget.ran_out:
        return found.lower
    estimates, unestimated = [], []
    for mixture in found.mixtures:
        base, direction = mixture.group.take(found.base), mixture.group.take(found.direction)
        moving = np.flatnonzero(direction)
        steps = (mixture.service - base)[moving] / direction[moving]
        lower = float(steps.min(initial=math.inf))
        if lower >= found.upper:  # This group is not the bottleneck.
            continue
        method, own = methods.of(mixture.group), budget.part(1.0)
        with own.spending(method.exact) as deadline, progress.watch(None):
            estimated = method.estimate(
                lower, base, direction, StoppingRule(_ESTIMATE_GAP, deadline)
            )
        if estimated is None or own.ran_out:
            unestimated.append(lower)
        else:
            estimates.append(estimated)
    if not estimates:
        return found.lower
    least = min(max(min(estimates), found.lower), found.upper)
    # A group with no estimate of its own may be the bottleneck, unless it is proved to reach this.
    others_suffice = all(lower * (1 + _ESTIMATE_GAP) >= least for lower in unestimated)
    return least if others_suffice else found.lower


def fraction(value: object, key: str, least: float) -> float:
    """Read the option called `key`: a number from `least` up to, but not including, 1."""
    result = values.number(value, key)
    if not least <= result < 1:
        raise InputError(f"{key} must be at least {least:g} and less than 1, not {quote(value)}.")
    return result
