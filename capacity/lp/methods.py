"""The methods behind one interface, and a store that lets questions share their work."""

from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np

from capacity.lp.bounds import Method
from capacity.lp.enumerated.choice import enumeration_for, require_enumerable
from capacity.lp.generation import Generator
from capacity.lp.groups import Group, split
from capacity.lp.ladder import generator_of
from capacity.lp.oracles.choice import (
    oracle_for,
    require_reachable,
    require_windows,
    window_oracle_for,
)
from capacity.model import Switch
from capacity.model.vectors import require_switch
from capacity.support.arrays import Floats
from capacity.support.errors import choose

MethodName = Literal["auto", "enumerate", "generate", "window"]

# What the store may hold on to between questions: about 160 MB of work arrays.
_STATES_KEPT = 2**23
_GROUPS_KEPT = 1_000


def generator_for(group: Group) -> Generator:
    """Start column generation on the group's oracle."""
    return generator_of(oracle_for(group))


def _by_windows(group: Group) -> Generator:
    return generator_of(window_oracle_for(group))


_METHODS: dict[str, tuple[Callable[[Group], None], Callable[[Group], Method]]] = {
    "generate": (require_reachable, generator_for),
    "enumerate": (require_enumerable, enumeration_for),
    "window": (require_windows, _by_windows),
}


class Methods:
    """One method's state for each group of a switch that has been asked about."""

    def __init__(self, switch: Switch, name: str = "auto") -> None:
        require_switch(switch)
        chosen = choose(name, ("auto", *_METHODS), "method")
        self.switch, self.name = switch, "generate" if chosen == "auto" else chosen
        self._require, self._build = _METHODS[self.name]
        self._kept: dict[tuple[int, ...], Method] = {}

    def groups(self, requests: Iterable[int]) -> list[Group]:
        """Group servable types, and refuse now if any group is too large."""
        groups = split(self.switch, requests)
        for group in groups:
            if group.requests not in self._kept:
                self._require(group)
        return groups

    def of(self, group: Group) -> Method:
        """Return the method for a group, with whatever it has learnt already."""
        if group.requests not in self._kept:
            method = self._build(group)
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
