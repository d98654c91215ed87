"""`allocate`: the best rates in the region for a goal. `goals/` solves each for one group."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.design.goals.max_min import max_min
from capacity.analysis.design.goals.problem import AllocationProblem, Allocator, GroupAllocation
from capacity.analysis.design.goals.proportional import proportional
from capacity.analysis.design.goals.throughput import throughput
from capacity.analysis.margins.bracket import (
    OutsideError,
    find_interior_point,
    require_servable,
    saturated_types,
)
from capacity.analysis.margins.evidence import Schedule
from capacity.analysis.wording import gap_figure, least_first, request_table, why_not_converged
from capacity.lp.bounds import covering_mixture
from capacity.lp.column_generation import GroupSolver
from capacity.lp.methods import Methods, servable, solver_for
from capacity.model import Rates, Switch, values
from capacity.model.cautions import notes_on
from capacity.model.vectors import by_request, require_switch, sparse_rate_vector
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline
from capacity.support.errors import InputError, choose
from capacity.support.results import Result
from capacity.support.text import amount, figure, listing, paragraph, rounded_down, sections

_TITLES = {
    "proportional": "The proportionally fair rates",
    "max-min": "The max-min fair rates",
    "throughput": "The rates of greatest throughput",
}
_VALUES = {"proportional": "geometric mean", "max-min": "least rate", "throughput": "total"}

GoalName = Literal["proportional", "max-min", "throughput"]

_GOALS: dict[str, Allocator] = {
    "proportional": proportional,
    "max-min": max_min,
    "throughput": throughput,
}


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Result):
    """The best rates for a goal. `schedule` serves them.

    Attributes:
        converged: Whether they are proved to be the best. If not, they are the best found.
        timed_out: Whether the time limit is why they are not.
        gap: No servable rates beat the goal's value by more than this share. That value is the
            weighted total, the weighted geometric mean, or the least λ/weight.
    """

    goal: str
    rates: Floats
    total: float
    weights: Floats
    minimum: Floats
    converged: bool
    timed_out: bool
    gap: float
    schedule: Schedule = field(repr=False)
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        rates = {"rate": self.rates} | ({"minimum": self.minimum} if self.minimum.any() else {})
        weights = {"weight": self.weights} if (self.weights != 1).any() else {}
        shown = least_first(np.where(self.weights > 0, self.rates, math.inf))
        lower_bound = None if self.converged else "rate"
        table = request_table(self.switch, weights, rates, shown, lower_bound=lower_bound)
        return sections(
            paragraph(self._headline()),
            notes_on(self.switch, self.rates),
            table if shown is None else f"The types that get least:\n{table}",
            "\n".join(self._notes()[:5]),
        )

    def _headline(self) -> str:
        seconds = self.switch.slot_seconds
        shown = float if self.converged else rounded_down
        hertz = f" ({figure(shown(self.total / seconds))} Hz)" if seconds else ""
        total = f"add up to {amount(shown(self.total), 'request')} a slot{hertz}"
        if self.converged:
            return (
                f"{_TITLES[self.goal]} {total}. They are on the boundary, so offer a little less "
                "to keep the queues short."
            )
        value = f"{'weighted ' if (self.weights != 1).any() else ''}{_VALUES[self.goal]}"
        doubt = f"Their {value} is within {gap_figure(self.gap)} of the best"
        if math.isinf(self.gap):
            doubt = f"How near their {value} is to the best is unknown"
        if self.goal == "max-min":
            doubt += ", and the larger rates are not settled"
        return (
            f'The best rates found for the goal "{self.goal}" {total}. They are proved servable, '
            f"but not proved the best: {why_not_converged(self.timed_out)}. {doubt}."
        )

    def _notes(self) -> list[str]:
        """Say why any type that has a weight gets nothing."""
        switch, notes, starved = self.switch, [], []
        for i in np.flatnonzero((self.rates == 0) & (self.weights > 0)).tolist():
            if why := switch.why_unservable(i):
                notes.append(f"Note: {switch.request_names[i]} can never be served: {why}.")
            elif self.converged and self.goal != "throughput":
                starved.append(switch.request_names[i])
        if starved:
            notes.insert(0, f"Note: the minimum rates leave nothing for {listing(starved)}.")
        return [paragraph(note) for note in notes]


def allocate(
    switch: Switch,
    goal: GoalName = "proportional",
    *,
    weights: Rates | None = None,
    minimum: Rates | None = None,
    time_limit: float | None = None,
) -> Allocation:
    """Find the best rates in the closure of the region that are at least `minimum`.

    "proportional" maximises Σ weight·log λ. "max-min" maximises the least λ/weight, then the next
    least, and so on. "throughput" maximises Σ weight·λ, which several sets of rates may do.
    A mapping may leave types out: their weight is 1 and their minimum 0. A type of weight 0 gets
    its minimum and no more. After `time_limit` seconds, the rates are the best found so far.

    >>> switch = Switch.from_arrays(p=[0.6], requests=[(0,), (0,)], q=[1, 0.5])
    >>> allocate(switch, "max-min").rates.round(9)
    array([0.2, 0.2])
    """
    require_switch(switch)
    name, types = choose(goal, _GOALS, "goal"), len(switch.requests)
    floor = np.zeros(types) if minimum is None else sparse_rate_vector(switch, minimum, "minimum")
    worth = np.ones(types) if weights is None else _weights(switch, weights)
    methods, budget = Methods(switch), Budget(time_limit)
    rates, parts = np.zeros(types), []
    try:
        require_servable(methods, floor)
        groups = methods.groups(i for i in servable(switch) if worth[i] or floor[i])
        for done, group in enumerate(groups):
            with budget.enforced():
                solver = solver_for(group)
            own_floor, own_weights = group.take(floor), group.take(worth)
            with budget.spending(solver.exact, share=1 / (len(groups) - done)) as deadline:
                part = _allocate_group(_GOALS[name], solver, own_floor, own_weights, deadline)
            rates += group.spread(part.rates)
            parts.append(part)
    except OutsideError as error:
        raise InputError(f"the minimum rates are outside the region: {error}") from None
    gap = max((part.gap for part in parts), default=0.0)
    converged = all(part.converged for part in parts)
    return Allocation(
        goal=name,
        rates=rates,
        total=float(rates.sum()),
        weights=worth,
        minimum=floor,
        converged=converged,
        timed_out=not converged and budget.ran_out,
        gap=gap,
        schedule=Schedule(switch, [part.mixture for part in parts]),
        switch=switch,
    )


def _allocate_group(
    allocator: Allocator, solver: GroupSolver, floor: Floats, weights: Floats, deadline: Deadline
) -> GroupAllocation:
    """Solve one group's goal, then lower its rates just enough that a mixture provably serves them.

    Only what is above the `floor` is lowered, and the gap is widened to match.
    """
    interior = find_interior_point(solver, floor, deadline) if floor.any() else None
    start = interior.served_part(floor) if interior else floor
    if interior and interior.on_edge:
        weights = weights * ~saturated_types(solver, start, weights > 0, deadline)
    if interior and not weights.any():
        return GroupAllocation.within(floor, interior.mixture, 0.0)
    found = allocator(AllocationProblem(solver, start, interior, weights / weights.max(), deadline))

    rates = np.maximum(found.rates, floor)
    mixture, overrun = covering_mixture(
        solver.single_class, found.mixture.policies, found.mixture.shares, rates
    )
    served = 1 / overrun
    if interior:
        served, mixture = interior.restore_base(mixture, overrun)
    gap = (1 + found.gap) / served - 1
    return replace(found, rates=floor + served * (rates - floor), mixture=mixture, gap=gap)


def _weights(switch: Switch, given: Rates) -> Floats:
    """Read the weights, which are 1 for the types that a mapping leaves out."""
    weights = by_request(switch, given, "weights", lambda w: values.non_negative(w, "weight"), 1.0)
    if not weights.any():
        raise InputError("the weights are all zero. Give at least one request type a positive one.")
    return weights
