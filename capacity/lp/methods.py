"""Splitting a switch into groups of links, and keeping a solver for each between questions."""

from collections.abc import Iterable
from typing import Literal, get_args

import numpy as np

from capacity.lp.column_generation import GroupSolver
from capacity.lp.groups import Group, split
from capacity.lp.models.registry import model_of
from capacity.lp.protocols import Method
from capacity.model import Switch
from capacity.model.vectors import require_switch
from capacity.support.arrays import Floats
from capacity.support.deadlines import overdue
from capacity.support.errors import choose

MethodName = Literal["auto", "enumerate", "generate", "window"]

# What is held on to between questions: about 160 MB of work arrays.
_STATES_KEPT = 2**23
_GROUPS_KEPT = 1_000


def solver_for(group: Group) -> GroupSolver:
    """Return a new solver of the group's own model."""
    return model_of(group).solver(group)


class Methods:
    """The chosen method's solver for each group of a switch that has been asked about."""

    def __init__(self, switch: Switch, name: str = "auto") -> None:
        """Check the method's `name`. "auto" means "generate", which is column generation."""
        require_switch(switch)
        chosen = choose(name, get_args(MethodName), "method")
        self.switch, self.name = switch, "generate" if chosen == "auto" else chosen
        self._kept: dict[tuple[int, ...], Method] = {}

    def groups(self, requests: Iterable[int]) -> list[Group]:
        """Split servable types into independent groups, and refuse now if any is too large."""
        groups = split(self.switch, requests)
        for group in groups:
            if group.requests in self._kept:
                continue
            model = model_of(group, self.name)
            if self.name == "enumerate":
                model.require_enumerable(group)
            else:
                model.require_solvable(group)
        return groups

    def of(self, group: Group) -> Method:
        """Return a group's solver, with the columns and cuts of any earlier questions.

        Solvers are cached. All are dropped when they are too many, or hold arrays for too many
        states.
        """
        if group.requests not in self._kept:
            model = model_of(group, self.name)
            method = model.enumeration(group) if self.name == "enumerate" else model.solver(group)
            if overdue():  # It may have been made in haste, so a later question makes its own.
                return method
            states = method.size + sum(kept.size for kept in self._kept.values())
            if states > _STATES_KEPT or len(self._kept) >= _GROUPS_KEPT:
                self._kept.clear()
            self._kept[group.requests] = method
        return self._kept[group.requests]


def servable(switch: Switch) -> list[int]:
    """Return the positions of the types that some schedule can serve."""
    return [i for i in range(len(switch.requests)) if switch.why_unservable(i) is None]


def first_unservable(switch: Switch, rates: Floats) -> int | None:
    """Return the position of a type that has a rate and can never be served, if there is one."""
    return next((i for i in np.flatnonzero(rates).tolist() if switch.why_unservable(i)), None)
