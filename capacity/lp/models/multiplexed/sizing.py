"""The size of a group's dynamic program, counted before anything is allocated."""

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


def extent_of(group: Group) -> tuple[Ints, int]:
    """Return the largest count on each link, and the largest total, in the dynamic program.

    The counts are of memories where those are short, and otherwise of pairs.
    """
    if group.memories is None:
        most = np.array(group.shape) - 1
        return most, int(most.sum())
    return np.minimum(group.widths, group.memories), group.memories


def states_of(group: Group) -> float:
    """Count the dynamic program's states: vectors of counts, times the numbers of swaps left."""
    return number_of(*extent_of(group)) * ((group.max_swaps or 0) + 1)


def moves_of(group: Group) -> float:
    """Count the ways to choose a state, a type, and a number of swaps that fit there."""
    most, total = extent_of(group)
    # Types whose links have the same largest counts have as many moves, so count one of each.
    alike = Counter[tuple[tuple[int, ...], int]]()
    examples = {}
    for needs, served in zip(group.needs, group.served, strict=True):
        kind = tuple(sorted(most[needs].tolist())), len(served)  # Its most swaps, plus 1.
        alike[kind] += 1
        examples[kind] = needs
    # The states with room for n swaps are as many as the vectors that fit in what those leave.
    moves = sum(
        alike[kind] * number_of(most - swaps * needs, total - swaps * int(needs.sum()))
        for kind, needs in examples.items()
        for swaps in range(1, kind[1])
    )
    # Under `max_swaps`, count each once for every number of swaps left, which is an upper bound.
    return moves * (group.max_swaps or 1)


def require_reachable(group: Group) -> None:
    """Refuse a group whose dynamic program would not fit in memory, and name the remedy.

    It limits the types, the states, and the *moves*: the choices of a state, a type and a number of
    swaps. Counting stops near 1e99, so a larger size is reported only as over 1e98.
    """

    def require(size: float, limit: int, noun: str) -> None:
        if size > limit:
            purified = hardware_of(group.switch).purifies_swaps_of(group.requests)
            what = "purify after the swap" if purified else "share their memories"
            remedy = 'use stage = "before"' if purified else "leave out memories"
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
