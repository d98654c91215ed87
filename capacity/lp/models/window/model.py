"""The paper's model, for groups with too many T-states to price exactly again and again."""

import math

from capacity.lp.column_generation import GroupSolver
from capacity.lp.groups import Group
from capacity.lp.models.one_slot import matcher
from capacity.lp.models.one_slot.kernels import radices_of
from capacity.lp.models.one_slot.model import OneSlotModel
from capacity.lp.models.one_slot.oracle import OneSlotOracle
from capacity.lp.models.window.escalation import EscalatingSolver
from capacity.lp.models.window.oracle import WindowOracle, require_window_fits
from capacity.lp.protocols import Oracle

# A margin prices a few times for each type, and each time compares (links + types) moves in each
# state. With less work than this in all, that takes a fraction of a second, and the few policies
# that result still make a table small enough to write out.
_EXPENSIVE_FROM = 1.2e9


class WindowModel(OneSlotModel):
    """Starts with window policies, and goes on to the exact oracle if the states fit in memory."""

    def applies_to(self, group: Group) -> bool:
        """Take the groups on which the exact oracle would be slow, or would not fit in memory."""
        states, types = math.prod(radices_of(group)), len(group.requests)
        work = states * (len(group.links) + types) * types
        return work > _EXPENSIVE_FROM or not matcher.is_reachable(group)

    def require_solvable(self, group: Group) -> None:
        """Raise LimitError if the group is too large both for the exact oracle and for a window."""
        if not matcher.is_reachable(group):
            require_window_fits(group)

    def oracle(self, group: Group) -> Oracle:
        return OneSlotOracle(group) if matcher.is_reachable(group) else WindowOracle(group)

    def solver(self, group: Group) -> GroupSolver:
        return EscalatingSolver(self.oracle(group))


class WindowsOnlyModel(WindowModel):
    """The method "window", which never calls the exact oracle on a whole group."""

    def require_solvable(self, group: Group) -> None:
        require_window_fits(group)

    def oracle(self, group: Group) -> Oracle:
        return WindowOracle(group)
