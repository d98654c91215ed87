"""How much work a group is for this oracle, counted before anything is allocated."""

from collections import Counter

import numpy as np

from capacity.lp.groups import Group
from capacity.lp.models.multiplexed.counts import number_of
from capacity.model import hardware_of
from capacity.support.arrays import Ints
from capacity.support.errors import LimitError
from capacity.support.text import count

# At these limits the arrays take some hundreds of megabytes.
MAX_STATES = 2**20
MAX_COUNTS = 2**24
MAX_MOVES = 2**25
MAX_TYPES = 2_000


def purifies_swaps(group: Group) -> bool:
    """Tell whether any of the group's types is purified after the swap."""
    hardware = hardware_of(group.switch)
    return hardware.purifies_swaps and any(hardware.deliveries[i].successes for i in group.requests)


def extent_of(group: Group) -> tuple[Ints, int]:
    """Return the most to count on each link, and in all: memories if they are short, else pairs."""
    if group.memories is None:
        most = np.array(group.shape) - 1
        return most, int(most.sum())
    return np.minimum(group.widths, group.memories), group.memories


def states_of(group: Group) -> float:
    """Count the states, once for each number of swaps still allowed."""
    return number_of(*extent_of(group)) * ((group.max_swaps or 0) + 1)


def moves_of(group: Group) -> float:
    """Count the ways to choose a state, a type, and a number of swaps that fit there."""
    most, total = extent_of(group)
    alike = Counter[tuple[tuple[int, ...], int]]()
    examples = {}
    for needs, served in zip(group.needs, group.served, strict=True):
        kind = tuple(sorted(most[needs].tolist())), len(served)
        alike[kind] += 1
        examples[kind] = needs
    moves = sum(
        alike[kind] * number_of(most - swaps * needs, total - swaps * int(needs.sum()))
        for kind, needs in examples.items()
        for swaps in range(1, kind[1])
    )
    return moves * (group.max_swaps or 1)


def require_reachable(group: Group) -> None:
    """Refuse a group that is too large."""

    def require(size: float, limit: int, noun: str) -> None:
        if size > limit:
            what = "purify after the swap" if purifies_swaps(group) else "share their memories"
            remedy = 'use stage = "before"' if purifies_swaps(group) else "leave out memories"
            raise LimitError(
                f"{group} {what}, which only the exact method can solve. They have "
                f"{'over 1e98 ' + noun + 's' if size > 1e98 else count(int(size), noun)}, and its "
                f"limit is {limit:,}. Give them fewer channels, or {remedy}."
            )

    require(len(group.requests), MAX_TYPES, "request type")
    if group.memories is None:  # Spares counting by total, which is slow for many pairs.
        require(min(group.state_count, 10**99), MAX_STATES, "state")
    require(states_of(group), min(MAX_STATES, MAX_COUNTS // len(group.links)), "state")
    require(moves_of(group), MAX_MOVES, "move")
