"""Records kept only on request, from the arrivals and departures. They never change a run."""

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence

import numpy as np

from capacity.support.arrays import Floats, Ints
from capacity.support.errors import LimitError
from simulate.engine.arrivals import Timetable

TRACE_POINTS = 1000
MAX_REMEMBERED = 50_000_000


class TraceRecorder:
    """The queues at evenly spaced slots."""

    def __init__(self, slots: int, backlog: Ints) -> None:
        self._spacing = -(-slots // TRACE_POINTS)
        self.slots = np.array([*range(0, slots, self._spacing), slots], float)
        self._changes = np.zeros((len(self.slots), len(backlog)), np.int64)
        self._changes[0] = backlog

    def arrive(self, start: int, arrivals: Timetable) -> None:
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

    def arrive(self, start: int, arrivals: Timetable) -> None:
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
