"""The request queues: the counters that every loop keeps, and recorders of traces and waits.

A request that arrives in slot t, or is served in it, changes its queue from the start of slot t +
1. Time averages come from the area under each queue's length, which is brought up to date only when
that length changes. Recorders are optional, and never change a run.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Floats, Ints
from capacity.support.errors import LimitError
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import subroutine

TRACE_POINTS = 1000

# The most arrival events whose requests may be waiting, when waits are recorded.
MAX_REMEMBERED = 50_000_000


class QueueCounters(NamedTuple):
    """The statistical counters of one replication, by type.

    Attributes:
        arrived, served: The requests so far.
        area: The queue's length at the start of a slot, summed over the slots before `since`.
        since: The slot from which the queue has had its present length.
        departure_slots, departure_types: A log of the requests served in the latest kernel call.
    """

    arrived: Ints
    served: Ints
    area: Floats
    since: Ints
    departure_slots: Ints
    departure_types: Ints


def new_counters(types: int, departures: int) -> QueueCounters:
    """Return counters at zero for so many types, with room to log so many departures."""
    arrived, served, since = np.zeros((3, types), np.int64)
    return QueueCounters(
        arrived, served, np.zeros(types), since, *np.zeros((2, departures), np.int64)
    )


@subroutine
def join(queues: Ints, counters: QueueCounters, arrivals: ArrivalEvents, event: int) -> int:
    """Add the requests of entry `event` of `arrivals` to their queue. Return their type.

    They are counted as arrived, and are in the queue from the slot after that of their arrival.
    """
    request, number = arrivals.types[event], arrivals.counts[event]
    _change_queue(queues, counters, request, number, arrivals.slots[event] + 1)
    counters.arrived[request] += number
    return int(request)


@subroutine
def depart(queues: Ints, counters: QueueCounters, request: int, now: int, logged: int) -> None:
    """Take a request of type `request`, served in slot `now`, from its queue and count it.

    `logged` is the length of the log of departures, to which this one is added.
    """
    _change_queue(queues, counters, request, -1, now + 1)
    counters.served[request] += 1
    counters.departure_slots[logged] = now
    counters.departure_types[logged] = request


@subroutine
def _change_queue(queues: Ints, counters: QueueCounters, request: int, by: int, start: int) -> None:
    """Change a type's queue by `by` requests, from the beginning of slot `start`.

    First add the time that it spent at its old length to the area under the queue.
    """
    counters.area[request] += float(queues[request]) * (start - counters.since[request])
    counters.since[request] = start
    queues[request] += by


class TraceRecorder:
    """Records the queues at about TRACE_POINTS evenly spaced slots of a run.

    Attributes:
        slots: The slots at which they are recorded.
    """

    def __init__(self, slots: int, backlog: Ints) -> None:
        """Choose the slots to record in a run of `slots`, whose queues start at `backlog`.

        Only the change in each queue since the previous recorded slot is stored.
        """
        self._spacing = -(-slots // TRACE_POINTS)  # Rounded up.
        self.slots = np.array([*range(0, slots, self._spacing), slots], float)
        self._changes = np.zeros((len(self.slots), len(backlog)), np.int64)
        self._changes[0] = backlog

    def arrive(self, start: int, arrivals: ArrivalEvents) -> None:
        """Record arrivals, whose slots count from slot `start` of the run."""
        self._add(start, *arrivals)

    def depart(self, start: int, slots: Ints, types: Ints) -> None:
        """Record one departure of each of `types`, in `slots` counted from slot `start`."""
        self._add(start, slots, types, -1)

    def queues(self) -> Ints:
        """Return the queues, with a row for each recorded slot and a column for each type."""
        return np.cumsum(self._changes, axis=0)

    def _add(self, start: int, slots: Ints, types: Ints, changes: Ints | int) -> None:
        """Add `changes` in the queues of `types` to the first recorded slot after each happened.

        They happened in `slots`, counted from slot `start` of the run.
        """
        points, width = self._changes.shape
        rows = ((slots + float(start)) / float(self._spacing)).astype(np.int64) + 1
        cells = rows.clip(max=points - 1) * width + types
        np.add.at(self._changes.reshape(-1), cells, changes)


class WaitRecorder:
    """Records the waits, first come, first served, of requests that leave from slot `warm_up` on.

    Attributes:
        waits: For each type, a histogram of the waits in slots, to three significant digits.
    """

    def __init__(self, warm_up: int, backlog: Ints) -> None:
        """Start each type with an empty histogram, and its `backlog` of requests in a FIFO."""
        self._warm_up = warm_up
        self.waits = [Counter[int]() for _ in backlog]
        # For each type, blocks of two rows: slots of arrival, and the requests left from each.
        # The initial backlog counts as having arrived in slot −1.
        self._fifos = [deque([np.array([[-1], [queue]])] if queue else []) for queue in backlog]
        # The columns in all blocks, which are counted to keep memory within a limit.
        self._remembered = int(np.count_nonzero(backlog))

    def arrive(self, start: int, arrivals: ArrivalEvents) -> None:
        """Append arrivals, whose slots count from slot `start`, to their types' FIFO queues."""
        slots, types, counts = arrivals.in_order()
        for request, places in _by_type(types):
            self._fifos[request].append(np.array([slots[places] + start, counts[places]]))
        self._remembered += len(slots)
        if self._remembered > MAX_REMEMBERED:
            raise LimitError(
                f"percentiles need the arrival time of every waiting request, and over "
                f"{MAX_REMEMBERED:,} are waiting. Lower the rates or the slots."
            )

    def depart(self, start: int, slots: Ints, types: Ints) -> None:
        """Match departures with the oldest requests of their types, and record their waits.

        One request of each of `types` left, in `slots` counted from slot `start` of the run.
        """
        for request, places in _by_type(types):
            left_at = slots[places] + start
            arrived_at = self._pop_arrival_slots(request, len(left_at))
            waits = (left_at - arrived_at)[left_at >= self._warm_up]
            unit = 10 ** np.maximum(0, np.log10(waits).astype(np.int64) - 2)
            rounded = (waits + unit // 2) // unit * unit  # To three significant digits.
            lengths, times = np.unique(rounded, return_counts=True)
            self.waits[request].update(dict(zip(lengths.tolist(), times.tolist(), strict=True)))

    def _pop_arrival_slots(self, request: int, number: int) -> Ints:
        """Pop the `number` oldest requests from a type's FIFO queue. Return their arrival slots.

        The queue is a deque of blocks. Row 0 of a block holds slots of arrival, and row 1 how many
        requests from each slot are still waiting.
        """
        fifo, slots = self._fifos[request], []
        while number:
            block = fifo.popleft()
            # How many to take from each slot of the block, oldest first, up to `number` in all.
            taken = np.diff(np.minimum(np.cumsum(block[1]), number), prepend=0)
            slots.append(np.repeat(block[0], taken))
            number -= len(slots[-1])
            block[1] -= taken
            finished = block.shape[1] - np.count_nonzero(block[1])
            self._remembered -= int(finished)
            if finished < block.shape[1]:
                fifo.appendleft(block[:, finished:])
        return np.concatenate(slots)


def wait_percentiles(recorders: Sequence[WaitRecorder], percents: Sequence[float]) -> Floats:
    """Return percentiles of the waits of all recorders together, indexed by percent and type.

    Each is the least wait that so many percent did not exceed; NaN for a type never served.
    """
    table = np.full((len(percents), len(recorders[0].waits)), math.nan)
    for request, column in enumerate(table.T):
        if waits := sum((recorder.waits[request] for recorder in recorders), Counter[int]()):
            lengths, times = np.array(sorted(waits.items())).T
            # `times` counts the waits of each length. Compare running totals, in percent.
            so_far = 100 * np.cumsum(times)
            column[:] = lengths[np.searchsorted(so_far, np.multiply(percents, times.sum()))]
    return table


def _by_type(types: Ints) -> Iterator[tuple[int, Ints]]:
    """Group an array of types: yield each type that occurs, and its indices in rising order."""
    order = np.argsort(types, kind="stable")
    present, firsts = np.unique(types[order], return_index=True)
    return zip(present.tolist(), np.split(order, firsts[1:]), strict=False)
