"""Showing that a base load is servable, so that a search may start from it."""

import math
from dataclasses import dataclass

import numpy as np

from capacity.lp.bounds import Goal, Method, Plan
from capacity.lp.methods import Methods, first_unservable
from capacity.support.arrays import Bools, Floats
from capacity.support.errors import InputError, SolverError

# A start with less room than this counts as on the boundary: rounding could put it on either side.
EDGE = 1e-9


class OutsideError(InputError):
    """The point to start from is not in the region."""


@dataclass(frozen=True, eq=False)
class Anchor:
    """A plan that serves `room` times a group's part of the base."""

    plan: Plan
    room: float

    @property
    def on_edge(self) -> bool:
        """Whether the base is on the boundary, as far as the arithmetic can tell."""
        return self.room < 1 + EDGE

    def secure(self, plan: Plan, overrun: float) -> tuple[float, Plan]:
        """Mend a plan that serves (base + extra)/overrun so that it serves all of the base.

        A little of the anchor's surplus makes up the difference. Returns the share of `extra` that
        is left, and the mended plan.
        """
        kept = 1 / overrun
        if self.on_edge:
            return kept, plan
        share = (1 - kept) / (self.room - kept)
        return (1 - share) * kept, plan.blended(self.plan, share)


def require_servable(methods: Methods, base: Floats) -> None:
    """Refuse a base that gives a rate to a type that can never be served."""
    if (blocked := first_unservable(methods.switch, base)) is not None:
        name, why = methods.switch.request_names[blocked], methods.switch.why_unservable(blocked)
        raise OutsideError(f"{name} can never be served: {why}.")


def find_anchor(method: Method, base: Floats, deadline: float = math.inf) -> Anchor:
    """Find a plan that serves `base` with at least half the room that there is."""
    goal = Goal(0.0, deadline, lambda lower, upper: upper < 1 or lower - 1 > (upper - 1) / 2 > 0)
    nothing = np.zeros(len(base))
    outcome = method.stretch(nothing, base, goal)
    room = float(outcome.amounts[0]) / outcome.overrun
    if (upper := outcome.cut.reach(nothing, base)) < 1 - EDGE:
        raise OutsideError(f"they are at least {100 / upper:.9g}% of capacity.")
    if room < 1 - 2 * EDGE and upper >= 1:
        cause = "time ran out" if goal.expired else "the arithmetic gave out"
        raise SolverError(f"{cause} before the starting rates were shown to be servable.")
    if room < 1 - 2 * EDGE:  # Just outside, and the search stopped as soon as it knew that.
        outcome = method.stretch(nothing, base, Goal(EDGE / 2, deadline))
        if (room := float(outcome.amounts[0]) / outcome.overrun) < 1 - 2 * EDGE:
            raise OutsideError("they are just past the boundary.")
    return Anchor(outcome.plan, room)


def without_room(method: Method, base: Floats, asked: Bools, deadline: float) -> Bools:
    """Mark those of the types `asked` about that are in a facet on which `base` lies.

    Each round but the last marks at least one.
    """
    stuck = np.zeros(len(base), dtype=bool)
    goal = Goal(0.0, deadline, lambda lower, upper: lower > 10 * EDGE or upper < 20 * EDGE)
    while (asked & ~stuck).any():
        direction = method.solos.rates * (asked & ~stuck)
        cut = method.stretch(base, direction, goal).cut
        if cut.reach(base, direction) >= 20 * EDGE:
            break
        felt = cut.weights * direction
        stuck |= felt >= 1e-2 * felt.max()
    return stuck
