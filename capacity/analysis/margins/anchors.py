"""Showing that a base load is servable, so that a search may start from it."""

import math
from dataclasses import dataclass

import numpy as np

from capacity.analysis.doubt import why_open
from capacity.lp.bounds import PolicyMixture
from capacity.lp.methods import Methods, first_unservable
from capacity.lp.protocols import Method
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Bools, Floats
from capacity.support.deadlines import NEVER, Deadline
from capacity.support.errors import InputError, SolverError
from capacity.support.text import ends

# A start with less room than this counts as on the boundary: rounding could put it on either side.
EDGE = 1e-9


class OutsideError(InputError):
    """The point to start from is not in the region."""


@dataclass(frozen=True, eq=False)
class Anchor:
    """A plan that serves `room` times a group's part of the base."""

    mixture: PolicyMixture
    room: float

    @property
    def on_edge(self) -> bool:
        """Whether the base is on the boundary, as far as the arithmetic can tell."""
        return self.room < 1 + EDGE

    def secure(self, mixture: PolicyMixture, overrun: float) -> tuple[float, PolicyMixture]:
        """Mend a plan that serves (base + extra)/overrun so that it serves all of the base.

        A little of the anchor's surplus makes up the difference. Returns the share of `extra` that
        is left, and the mended plan.
        """
        kept = 1 / overrun
        if self.on_edge:
            return kept, mixture
        share = (1 - kept) / (self.room - kept)
        return (1 - share) * kept, mixture.blended(self.mixture, share)


def require_servable(methods: Methods, base: Floats) -> None:
    """Refuse a base that gives a rate to a type that can never be served."""
    if (blocked := first_unservable(methods.switch, base)) is not None:
        name, why = methods.switch.request_names[blocked], methods.switch.why_unservable(blocked)
        raise OutsideError(f"{name} can never be served: {why}.")


def find_anchor(method: Method, base: Floats, deadline: Deadline = NEVER) -> Anchor:
    """Find a plan that serves `base` with a fair part of the room that there is."""
    # Bounds that need not meet may never show half of the room.
    fair_part = 0.5 if method.exact else 0.05

    def settled(lower: float, upper: float) -> bool:
        return upper < 1 or lower - 1 > fair_part * (upper - 1) > 0

    stopping, nothing = StoppingRule(0.0, deadline, settled), np.zeros(len(base))
    outcome = method.shoot_ray(nothing, base, stopping)
    room, upper = (
        float(outcome.amounts[0]) / outcome.overrun,
        outcome.cut.step_length(nothing, base),
    )
    if room < 1 - 2 * EDGE and 1 - EDGE <= upper < 1:
        # Just outside, and the search stopped as soon as it knew that.
        outcome = method.shoot_ray(nothing, base, StoppingRule(EDGE / 2, deadline))
        room, upper = (
            float(outcome.amounts[0]) / outcome.overrun,
            outcome.cut.step_length(nothing, base),
        )
    if upper < 1 - EDGE:
        least, _ = ends(1 / upper, 1 / upper, percent=True)
        raise OutsideError(f"they are at least {least} of capacity.")
    if room < 1 - 2 * EDGE:
        least, most = ends(1 / upper, 1 / room if room else math.inf, percent=True)
        loads = f"between {least} and {most}" if room else f"at least {least}"
        cause = why_open(stopping.expired)
        raise SolverError(
            f"the rates to be held were not shown to be servable, because {cause}."
            f" They are {loads} of capacity."
        )
    return Anchor(outcome.mixture, room)


def without_room(method: Method, base: Floats, asked: Bools, deadline: Deadline) -> Bools:
    """Mark those of the types `asked` about that are in a facet on which `base` lies.

    Each round but the last marks at least one.
    """
    stuck = np.zeros(len(base), dtype=bool)
    stopping = StoppingRule(
        0.0, deadline, lambda lower, upper: lower > 10 * EDGE or upper < 20 * EDGE
    )
    while (asked & ~stuck).any():
        direction = method.single_class.rates * (asked & ~stuck)
        cut = method.shoot_ray(base, direction, stopping).cut
        if cut.step_length(base, direction) >= 20 * EDGE:
            break
        felt = cut.weights * direction
        stuck |= felt >= 1e-2 * felt.max()
    return stuck
