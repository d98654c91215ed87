"""The head-of-line waits that a `Policy` is shown: how long each type's oldest request has waited.

A type is served first come, first served. So with its requests numbered in order of arrival, from
the initial backlog on, the oldest that waits has as its number the count of those served.
"""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from capacity.support.arrays import Floats, Ints
from capacity.support.errors import LimitError
from simulate.engine.arrivals import ArrivalEvents

# The most arrival events whose requests may be waiting. Each takes 16 bytes.
MAX_REMEMBERED = 50_000_000


class HeadOfLine:
    """The slot in which each type's next request to be served arrived, or will arrive."""

    def __init__(self, backlog: Ints, served: Ints, waited: Floats, rates: Floats) -> None:
        """Start from the queues `backlog`. `served` is the loop's own count of requests served.

        The oldest request of each backlog arrived `waited` slots before slot −1. The others
        followed at even gaps, at their type's entry in `rates`, but none later than slot −1.
        """
        self._backlog, self._served = backlog.copy(), served
        self._waited, self._rates = waited, rates
        self._arrived = backlog.copy()
        self._served_earlier = np.zeros_like(backlog)
        self._arrived_at = np.zeros(len(backlog))
        # For each type, a block for each chunk of slots: the slots of its arrivals, and the
        # requests that had arrived by the end of each.
        self._blocks = [deque[tuple[Floats, Ints]]() for _ in backlog]
        self._remembered = 0

    def start_chunk(self, start: int, arrivals: ArrivalEvents, queues: Ints) -> None:
        """Take note of the arrivals to come, in order, whose slots count from slot `start`."""
        self._served_earlier = (
            self._arrived - queues - self._served
        )  # `served` may have been reset.
        by_type = np.argsort(arrivals.types, kind="stable")
        ends = np.cumsum(np.bincount(arrivals.types, minlength=len(queues)))
        for request, places in enumerate(np.split(by_type, ends[:-1])):
            if len(places):
                totals = self._arrived[request] + np.cumsum(arrivals.counts[places])
                slots = arrivals.slots[places].astype(np.float64) + float(start)
                self._blocks[request].append((slots, totals))
                self._arrived[request] = totals[-1]
        self._remembered += len(by_type)
        self.update(range(len(queues)))
        if self._remembered > MAX_REMEMBERED:
            raise LimitError(
                "a Policy is shown waits, which need the arrival time of every waiting request, "
                f"and over {MAX_REMEMBERED:,} are waiting. Lower the rates or the slots."
            )

    def update(self, requests: Iterable[int]) -> None:
        """Move on to the next request of each of these types, which may have been served."""
        for request in requests:
            number = self._served_earlier[request] + self._served[request]
            self._arrived_at[request] = self._arrival_slot(request, number)

    def waits(self, slot: int) -> Floats:
        """Return the waits in `slot`. A type whose next request is yet to arrive has 0."""
        return np.maximum(float(slot) - self._arrived_at, 0.0)

    def _arrival_slot(self, request: int, number: int) -> float:
        """Return when a type's request of this number arrives, and forget those before it."""
        if number < self._backlog[request]:
            since_oldest = number / self._rates[request] if self._rates[request] else 0.0
            return float(-1 - max(0.0, self._waited[request] - since_oldest))
        blocks = self._blocks[request]
        while blocks:
            slots, totals = blocks[0]
            if number < totals[-1]:
                return float(slots[totals.searchsorted(number, "right")])
            self._remembered -= len(slots)
            blocks.popleft()
        return math.inf
