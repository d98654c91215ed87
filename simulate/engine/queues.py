"""The request queues: the counters that every loop keeps, and the recorder of traces.

A request that arrives in slot t, or is served in it, changes its queue from the start of slot t +
1. Time averages come from the area under each queue's length, which is brought up to date only when
that length changes. Recorders are optional, and never change a run.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import subroutine
from simulate.engine.routes import Routes, routes_for

TRACE_POINTS = 1000


class QueueCounters(NamedTuple):
    """The statistical counters of one replication, by type.

    Attributes:
        routes: Those that share each type's queue.
        queues: The requests waiting.
        arrived, served: The requests so far. Those served are by route.
        area: The queue's length at the start of a slot, summed over the slots before `since`.
        since: The slot from which the queue has had its present length.
        departure_slots, departure_types: A log of the requests served in the latest kernel call.
    """

    routes: Routes
    queues: Ints
    arrived: Ints
    served: Ints
    area: Floats
    since: Ints
    departure_slots: Ints
    departure_types: Ints


class SlotBlock(NamedTuple):
    """What happened in each of some consecutive slots, in none of which a type is served twice.

    Attributes:
        arriving: The requests that arrived, by slot and type.
        served: For each slot, a bit for each type that was served.
    """

    arriving: NDArray[np.int32]
    served: NDArray[np.uint32]


def new_counters(routes: Routes, backlog: Ints, departures: int) -> QueueCounters:
    """Return counters for queues that start at `backlog`, with room to log so many departures."""
    arrived, since = np.zeros((2, len(backlog)), np.int64)
    served, log = np.zeros_like(routes.owners), np.zeros((2, departures), np.int64)
    area = np.zeros(len(backlog))
    return QueueCounters(routes, backlog.astype(np.int64), arrived, served, area, since, *log)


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
def depart(queues: Ints, counters: QueueCounters, route: int, now: int, logged: int) -> None:
    """Take a request that `route` served in slot `now` from its queue, and count it.

    `logged` is the length of the log of departures, to which this one is added.
    """
    request = counters.routes.owners[route]
    _change_queue(queues, counters, request, -1, now + 1)
    counters.served[route] += 1
    counters.departure_slots[logged] = now
    counters.departure_types[logged] = request


@subroutine
def _change_queue(queues: Ints, counters: QueueCounters, request: int, by: int, start: int) -> None:
    """Change a type's queue by `by` requests, from the beginning of slot `start`.

    First add the time that it spent at its old length to the area under the queue. `queues`
    is what a policy sees: for each route, the queue of its type.
    """
    place = np.uint64(request)
    counters.area[place] += float(counters.queues[place]) * (start - counters.since[place])
    counters.since[place] = start
    counters.queues[place] += by
    for route in routes_for(counters.routes, request):
        queues[np.uint64(route)] += by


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

    def record_block(self, start: int, block: SlotBlock) -> None:
        """Record the arrivals and departures of a block of slots, which begins at slot `start`."""
        # Cut the block at the recorded slots, and total each piece.
        cuts = range(-start % self._spacing, len(block.served), self._spacing)
        firsts = np.union1d([0], np.array(cuts, np.int64))
        for request, arriving in enumerate(block.arriving.T):
            changes = arriving - (block.served >> request & 1).view(np.int32)
            totals = np.add.reduceat(changes, firsts, dtype=np.int64)
            self._add(start, firsts, np.full_like(firsts, request), totals)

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
