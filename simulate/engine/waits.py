"""Recording waiting times, first come, first served within a type, in bounded memory.

A request that arrives in slot s and is served in slot t waits t − s slots, which is at least 1.
Each departure is matched with the oldest arrival of its type. Its wait is compared with the
deadline, and counted in a histogram whose bins widen with the wait, as floating-point numbers do.
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from capacity.support.arrays import Floats, Ints
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import lean_kernel, subroutine

# A queue that holds more slots of arrival than this has them rounded down, by about 1/_AGE_PARTS
# of their age. So an unstable queue needs no more memory than a long one.
_EXACT_ENTRIES, _AGE_PARTS = 4096, 1024


class WaitQuestion(NamedTuple):
    """What is asked about the waits: percentiles, and the share within a deadline in slots."""

    percents: tuple[float, ...] = ()
    deadline: int | None = None


class _Fifos(NamedTuple):
    """The waiting requests. Those of type i are entries `heads[i]` to `tails[i]`, oldest first.

    Entry k stands for `counts[k]` requests that arrived in slot `slots[k]`.
    """

    slots: Ints
    counts: Ints
    heads: Ints
    tails: Ints


class TailSums(NamedTuple):
    """Sums over the batches, by type and bin, from which a tail's mean and variance follow.

    With X a batch's requests, and Y those of them in a later bin, they are ΣY, ΣY² and ΣXY.
    """

    late: Floats
    late_squared: Floats
    late_by_counted: Floats


class WaitRecorder:
    """Records the waits of one replication after its warm-up, by the batch in which they end.

    Attributes:
        counted, late: By batch and type, the requests, and those that missed the deadline.
        longest: By type, the longest wait.
        tails: Of the histogram, which has no bins unless percentiles are asked for.
        bits: The histogram has 2^bits bins for each doubling of the wait.
    """

    def __init__(
        self, question: WaitQuestion, edges: Sequence[int], backlog: Ints, replications: int
    ) -> None:
        """Record the batches between the slots `edges`. The `backlog` arrived in slot −1."""
        types = len(backlog)
        self._edges, self._batch = edges, -1
        self._deadline = edges[-1] + 1 if question.deadline is None else question.deadline
        # Bins are 0.2% wide for up to 255 queues. More queues get wider bins, to save memory.
        self.bits = min(max(17 - (types * replications).bit_length(), 4), 9)
        bins = _bin_of(edges[-1] + 1, self.bits) + 1 if question.percents else 0
        self._histogram = np.zeros((types, bins), np.int64)
        self.tails = TailSums(*np.zeros((3, types, bins)))
        self.counted, self.late = np.zeros((2, len(edges) - 1, types), np.int64)
        self.longest = np.zeros(types, np.int64)
        heads = np.arange(types)
        self._fifos = _Fifos(np.full(types, -1), backlog.copy(), heads, heads + (backlog > 0))
        self._spare = _Fifos(*np.zeros((4, types), np.int64))

    def arrive(self, start: int, arrivals: ArrivalEvents) -> None:
        """Queue arrivals, whose slots count from slot `start` and rise within each type."""
        old, new = self._fifos, self._spare
        entries = int((old.tails - old.heads).sum()) + len(arrivals.slots)
        if entries > len(new.slots):
            slots, counts = np.empty((2, 2 * entries), np.int64)
            new = new._replace(slots=slots, counts=counts)
        _enqueue(old, new, arrivals, start)
        self._fifos, self._spare = new, old

    def depart(self, start: int, slots: Ints, types: Ints) -> None:
        """Record the waits of departures, whose slots count from `start` and lie in one batch."""
        # The slots of departure become the waits, in a copy that is reused.
        waits = self._spare.slots[: len(slots)]
        if len(waits) < len(slots):
            waits = np.empty_like(slots)
        _dequeue(self._fifos, start, slots, types, waits)
        self._enter_batch(bisect_right(self._edges, start) - 1)
        if self._batch >= 0:
            self._count(types, waits, None)

    def finish(self, settled: bool) -> Ints:
        """Count the requests that are still waiting. Return how many are late only by assumption.

        If the queues have `settled`, each counts with its wait so far. Otherwise it may never be
        served, so it counts as late, and with the longest wait of its type.
        """
        fifos, last = self._fifos, len(self.counted) - 1
        self._enter_batch(last)
        types = np.repeat(np.arange(len(fifos.heads)), fifos.tails - fifos.heads)
        entries = fifos.heads[types] + np.arange(len(types)) - np.searchsorted(types, types)
        waits, counts = self._edges[-1] - fifos.slots[entries], fifos.counts[entries]
        assumed = np.zeros_like(self.longest)
        late_before = self.late[last].copy()
        np.maximum.at(self.longest, types, waits)
        self._count(types, waits if settled else self.longest[types], counts)
        if not settled:
            self.late[last] = late_before
            np.add.at(self.late[last], types, counts)
            np.add.at(assumed, types, counts * (waits <= self._deadline))
        self._enter_batch(last + 1)
        return assumed

    def _count(self, types: Ints, waits: Ints, counts: Ints | None) -> None:
        """Add waits to the present batch: `counts` of each, or one."""
        totals = self.counted[self._batch], self.late[self._batch], self.longest
        _tally(types, waits, counts, self._deadline, *totals, self._histogram, self.bits)

    def _enter_batch(self, batch: int) -> None:
        """If this is a new batch, move the last one's histogram into the sums."""
        if batch != self._batch and self._batch >= 0 and self._histogram.size:
            counted = self.counted[self._batch]
            _add_tails(self._histogram, counted, self.longest, self.bits, self.tails)
        self._batch = batch


def shortest_in(bins: Ints, bits: int) -> Ints:
    """Return the shortest wait that falls in each bin.

    >>> shortest_in(np.arange(10), bits=1).tolist()
    [0, 1, 2, 3, 4, 6, 8, 12, 16, 24]
    """
    dropped = np.maximum((bins >> bits) - 1, 0)
    return np.asarray((bins - (dropped << bits)) << dropped, np.int64)


@subroutine
def _bin_of(wait: int, bits: int) -> int:
    """Return a wait's bin, which is decided by its leading `bits` + 1 binary digits."""
    dropped = max(_log2(wait) - bits, 0)
    return (dropped << bits) + (wait >> dropped)


@subroutine
def _log2(number: int) -> int:
    """Return the binary logarithm, rounded down, by reading the exponent of a float."""
    as_integer: Any = np.float64(number).view(np.int64)
    return int(as_integer >> 52) - 1023


@lean_kernel
def _enqueue(old: _Fifos, new: _Fifos, arrivals: ArrivalEvents, start: int) -> None:
    """Fill `new` with each type's entries in `old`, followed by its arrivals: a counting sort."""
    new.tails[:] = 0
    first = 0
    while first < len(arrivals.types):
        last = _end_of_run(arrivals.types, first)
        new.tails[arrivals.types[first]] += last - first
        first = last
    end = 0
    for request in range(len(old.heads)):
        arriving = new.tails[request]
        new.heads[request] = end
        new.tails[request] = _copy_queue(old, new, request, start)
        end = new.tails[request] + arriving
    first = 0
    while first < len(arrivals.types):
        request, last = arrivals.types[first], _end_of_run(arrivals.types, first)
        shift = new.tails[request] - first
        for event in range(first, last):
            source, entry = np.uint64(event), np.uint64(event + shift)
            new.slots[entry] = start + arrivals.slots[source]
            new.counts[entry] = arrivals.counts[source]
        new.tails[request], first = last + shift, last


@subroutine
def _end_of_run(types: Ints, first: int) -> int:
    """Return where the run of equal types that begins at `first` ends.

    The lookup loop lists events type by type. Taking a run at a time keeps its counts in registers.
    """
    last = first + 1
    while last < len(types) and types[np.uint64(last)] == types[first]:
        last += 1
    return last


@subroutine
def _copy_queue(old: _Fifos, new: _Fifos, request: int, now: int) -> int:
    """Copy a type's entries to its head in `new`, merging those of one slot. Return its new tail.

    A long queue's slots are rounded down to multiples of powers of two, so errors do not add up.
    """
    entry, end, tail = old.heads[request], old.tails[request], new.heads[request]
    is_long = end - entry > _EXACT_ENTRIES
    while entry < end:
        slot, span, count = old.slots[entry], 1, 0
        if is_long and slot >= 0:
            span = 1 << _log2(max((now - slot) // _AGE_PARTS, 1))
            slot -= slot % span
        while entry < end and old.slots[np.uint64(entry)] < slot + span:
            count += old.counts[np.uint64(entry)]
            entry += 1
        new.slots[tail], new.counts[tail] = slot, count
        tail += 1
    return int(tail)


@lean_kernel
def _dequeue(fifos: _Fifos, start: int, slots: Ints, types: Ints, waits: Ints) -> None:
    """Take the oldest request of each of `types` from its queue, and write its wait in `waits`.

    The rise in the slot of arrival is written at each entry's first departure, and a running sum
    then gives every departure's. That needs no branch on whether an entry is used up.
    """
    first = 0
    while first < len(types):
        request, last = types[first], _end_of_run(types, first)
        for event in range(first, last):
            waits[np.uint64(event)] = 0
        entry, event, previous = fifos.heads[request], first, 0
        while event < last:
            arrived = fifos.slots[np.uint64(entry)]
            waits[np.uint64(event)], previous = arrived - previous, arrived
            event += fifos.counts[np.uint64(entry)]
            entry += 1
        if event > last:  # Some of the last entry's requests stay.
            entry -= 1
            fifos.counts[entry] = event - last
        fifos.heads[request] = entry
        arrived = 0
        for event in range(first, last):
            arrived += waits[np.uint64(event)]
            waits[np.uint64(event)] = start + slots[np.uint64(event)] - arrived
        first = last


@lean_kernel
def _tally(
    types: Ints,
    waits: Ints,
    counts: Ints | None,
    deadline: int,
    counted: Ints,
    late: Ints,
    longest: Ints,
    histogram: Ints,
    bits: int,
) -> None:
    """Add waits to their types' totals and histograms: `counts` of each, or one."""
    for event in range(len(types)):
        request, wait = np.uint64(types[event]), waits[event]
        number = 1 if counts is None else counts[event]
        counted[request] += number
        late[request] += number * (wait > deadline)
        if wait > longest[request]:
            longest[request] = wait
        if histogram.shape[1]:
            histogram[request, np.uint64(_bin_of(wait, bits))] += number


@lean_kernel
def _add_tails(histogram: Ints, counted: Ints, longest: Ints, bits: int, sums: TailSums) -> None:
    """Add one batch to `sums`, and empty its histogram."""
    for request in range(len(counted)):
        late = 0.0
        for place in range(_bin_of(longest[request], bits), -1, -1):
            sums.late[request, place] += late
            sums.late_squared[request, place] += late * late
            sums.late_by_counted[request, place] += late * counted[request]
            late += histogram[request, place]
            histogram[request, place] = 0
