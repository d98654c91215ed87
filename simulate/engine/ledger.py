"""The queues' accounts, which every slot loop keeps in the same way."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from simulate.engine.arrivals import Timetable
from simulate.engine.compiling import subroutine

NONE = -1


class Ledger(NamedTuple):
    """What has happened so far.

    Attributes:
        arrived, served: Requests, by type.
        area: Each queue's length at the start of a slot, summed over slots up to `since`.
        since: The slot from which each queue has had its present length.
        departure_slots, departure_types: The requests served in the latest call.
    """

    arrived: Ints
    served: Ints
    area: Floats
    since: Ints
    departure_slots: Ints
    departure_types: Ints


def new_ledger(types: int, departures: int) -> Ledger:
    """Return an empty ledger that can log so many departures."""
    arrived, served, since = np.zeros((3, types), np.int64)
    return Ledger(arrived, served, np.zeros(types), since, *np.zeros((2, departures), np.int64))


def new_tree(chances: Floats) -> Floats:
    """Return a tree of sums, in which one chance can be changed or picked in log time.

    Node k is the sum of nodes 2k and 2k + 1. The chances are the second half, and node 1 is their
    total. A sum is always added up afresh, so rounding errors cannot gather.
    """
    size = 1 << (len(chances) - 1).bit_length()
    levels = [np.pad(chances, (0, size - len(chances)))]
    while len(levels[-1]) > 1:
        levels.append(levels[-1][::2] + levels[-1][1::2])
    return np.concatenate([np.zeros(1), *reversed(levels)])


@subroutine
def set_chance(tree: Floats, request: int, chance: float) -> None:
    """Change one type's chance."""
    node = len(tree) // 2 + request
    tree[np.uint64(node)] = chance
    while node > 1:
        chance += tree[np.uint64(node ^ 1)]
        node >>= 1
        tree[np.uint64(node)] = chance


@subroutine
def pick(tree: Floats, point: float) -> int:
    """Lay the chances end to end, and return the type at `point`; NONE if it is past them all."""
    if point >= tree[1]:
        return NONE
    node = 1
    while node < len(tree) // 2:
        left, right = tree[np.uint64(2 * node)], tree[np.uint64(2 * node + 1)]
        further = (point >= left) & (right > 0)
        point -= left * further
        node = 2 * node + further
    return node - len(tree) // 2


@subroutine
def join(queues: Ints, ledger: Ledger, arrivals: Timetable, entry: int) -> int:
    """Let one entry of a timetable join its queue. Return its type."""
    request, number = arrivals.types[entry], arrivals.counts[entry]
    _change(queues, ledger, request, number, arrivals.slots[entry] + 1)
    ledger.arrived[request] += number
    return int(request)


@subroutine
def depart(queues: Ints, ledger: Ledger, request: int, now: int, logged: int) -> None:
    """Let a request leave in slot `now`, after `logged` others in this call."""
    _change(queues, ledger, request, -1, now + 1)
    ledger.served[request] += 1
    ledger.departure_slots[logged] = now
    ledger.departure_types[logged] = request


@subroutine
def _change(queues: Ints, ledger: Ledger, request: int, by: int, start: int) -> None:
    """Change a queue's length, as seen from the beginning of slot `start`."""
    ledger.area[request] += float(queues[request]) * (start - ledger.since[request])
    ledger.since[request] = start
    queues[request] += by


@subroutine
def failures(chance: float, rng: Generator) -> float:
    """Draw the number of slots before the first in which something of this chance happens."""
    if chance >= 1:
        return 0.0
    if chance <= 0:
        return np.inf
    return float(np.floor(rng.standard_exponential() / -np.log1p(-chance)))


@subroutine
def count_below(rising: NDArray[Any], value: Any) -> int:
    """Do what np.searchsorted does, in a tenth of its time to compile."""
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising[np.uint64(middle)] < value else (low, middle)
    return low
