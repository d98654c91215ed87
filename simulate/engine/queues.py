"""The queues' accounts, which every slot loop keeps in the same way."""

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from capacity.support.errors import LimitError
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import subroutine
from simulate.engine.switch_arrays import NONE


class QueueCounters(NamedTuple):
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


def new_counters(types: int, departures: int) -> QueueCounters:
    """Return an empty ledger that can log so many departures."""
    arrived, served, since = np.zeros((3, types), np.int64)
    return QueueCounters(
        arrived, served, np.zeros(types), since, *np.zeros((2, departures), np.int64)
    )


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
def join(queues: Ints, counters: QueueCounters, arrivals: ArrivalEvents, entry: int) -> int:
    """Let one entry of a timetable join its queue. Return its type."""
    request, number = arrivals.types[entry], arrivals.counts[entry]
    _change(queues, counters, request, number, arrivals.slots[entry] + 1)
    counters.arrived[request] += number
    return int(request)


@subroutine
def depart(queues: Ints, counters: QueueCounters, request: int, now: int, logged: int) -> None:
    """Let a request leave in slot `now`, after `logged` others in this call."""
    _change(queues, counters, request, -1, now + 1)
    counters.served[request] += 1
    counters.departure_slots[logged] = now
    counters.departure_types[logged] = request


@subroutine
def _change(queues: Ints, counters: QueueCounters, request: int, by: int, start: int) -> None:
    """Change a queue's length, as seen from the beginning of slot `start`."""
    counters.area[request] += float(queues[request]) * (start - counters.since[request])
    counters.since[request] = start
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


TRACE_POINTS = 1000
MAX_REMEMBERED = 50_000_000


class TraceRecorder:
    """The queues at evenly spaced slots."""

    def __init__(self, slots: int, backlog: Ints) -> None:
        self._spacing = -(-slots // TRACE_POINTS)
        self.slots = np.array([*range(0, slots, self._spacing), slots], float)
        self._changes = np.zeros((len(self.slots), len(backlog)), np.int64)
        self._changes[0] = backlog

    def arrive(self, start: int, arrivals: ArrivalEvents) -> None:
        self._add(start, *arrivals)

    def depart(self, start: int, slots: Ints, types: Ints) -> None:
        self._add(start, slots, types, -1)

    def queues(self) -> Ints:
        """Return a row for each of `slots`."""
        return np.cumsum(self._changes, axis=0)

    def _add(self, start: int, slots: Ints, types: Ints, changes: Ints | int) -> None:
        points, width = self._changes.shape
        rows = ((slots + float(start)) / float(self._spacing)).astype(np.int64) + 1
        np.add.at(self._changes.reshape(-1), rows.clip(max=points - 1) * width + types, changes)


class WaitRecorder:
    """The waits, first come, first served, of the requests that leave from slot `warm_up` on.

    Attributes:
        waits: For each type, how often each wait occurred, to three significant digits.
    """

    def __init__(self, warm_up: int, backlog: Ints) -> None:
        self._warm_up = warm_up
        self.waits = [Counter[int]() for _ in backlog]
        # For each type, blocks of two rows: slots of arrival, and the requests left from each.
        self._lines = [deque([np.array([[-1], [queue]])] if queue else []) for queue in backlog]
        self._remembered = int(np.count_nonzero(backlog))

    def arrive(self, start: int, arrivals: ArrivalEvents) -> None:
        slots, types, counts = arrivals.in_order()
        for request, places in _by_type(types):
            self._lines[request].append(np.array([slots[places] + start, counts[places]]))
        self._remembered += len(slots)
        if self._remembered > MAX_REMEMBERED:
            raise LimitError(
                f"percentiles need the arrival time of every waiting request, and over "
                f"{MAX_REMEMBERED:,} are waiting. Lower the rates or the slots."
            )

    def depart(self, start: int, slots: Ints, types: Ints) -> None:
        for request, places in _by_type(types):
            left = slots[places] + start
            waits = (left - self._oldest(request, len(left)))[left >= self._warm_up]
            unit = 10 ** np.maximum(0, np.log10(waits).astype(np.int64) - 2)
            lengths, times = np.unique((waits + unit // 2) // unit * unit, return_counts=True)
            self.waits[request].update(dict(zip(lengths.tolist(), times.tolist(), strict=True)))

    def _oldest(self, request: int, number: int) -> Ints:
        """Take requests from the head of a line, and return the slots in which they arrived."""
        line, slots = self._lines[request], []
        while number:
            block = line.popleft()
            taken = np.diff(np.minimum(np.cumsum(block[1]), number), prepend=0)
            slots.append(np.repeat(block[0], taken))
            number -= len(slots[-1])
            block[1] -= taken
            finished = block.shape[1] - np.count_nonzero(block[1])
            self._remembered -= int(finished)
            if finished < block.shape[1]:
                line.appendleft(block[:, finished:])
        return np.concatenate(slots)


def wait_percentiles(recorders: Sequence[WaitRecorder], percents: Sequence[float]) -> Floats:
    """Return a row for each percent: the least wait that so many did not exceed, by type."""
    table = np.full((len(percents), len(recorders[0].waits)), math.nan)
    for request, column in enumerate(table.T):
        if waits := sum((recorder.waits[request] for recorder in recorders), Counter[int]()):
            lengths, times = np.array(sorted(waits.items())).T
            so_far = 100 * np.cumsum(times)
            column[:] = lengths[np.searchsorted(so_far, np.multiply(percents, times.sum()))]
    return table


def _by_type(types: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each type that occurs, and its places in order."""
    order = np.argsort(types, kind="stable")
    present, firsts = np.unique(types[order], return_index=True)
    return zip(present.tolist(), np.split(order, firsts[1:]), strict=False)
