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
    """Starts with window policies (few pairs wait at once), then prices exactly if that fits."""

    def applies_to(self, group: Group) -> bool:
        """Take the groups on which the exact oracle would be slow, or would not fit in memory."""
        states, types = math.prod(radices_of(group)), len(group.requests)
        # About one pricing a type, each of which compares links + types moves in every state.
        work = states * (len(group.links) + types) * types
        fits_exact_oracle = matcher.is_reachable(group)
        return work > _EXPENSIVE_FROM or not fits_exact_oracle

    def require_solvable(self, group: Group) -> None:
        """Raise LimitError if the group is too large both for the exact oracle and for a window."""
        fits_exact_oracle = matcher.is_reachable(group)
        if not fits_exact_oracle:
            require_window_fits(group)

    def oracle(self, group: Group) -> Oracle:
        """Price exactly if the T-states and types are few enough, and otherwise by bounds."""
        return OneSlotOracle(group) if matcher.is_reachable(group) else WindowOracle(group)

    def solver(self, group: Group) -> GroupSolver:
        """Return a solver that tries cheap policies and cuts before column generation."""
        return EscalatingSolver(self.oracle(group))


class WindowsOnlyModel(WindowModel):
    """The method "window", which never calls the exact oracle on a whole group."""

    def require_solvable(self, group: Group) -> None:
        """Raise LimitError if even the policy that keeps one pair waiting needs too much memory."""
        require_window_fits(group)

    def oracle(self, group: Group) -> Oracle:
        """Price by heuristic policies and proved cuts, even where exact pricing would fit."""
        return WindowOracle(group)
