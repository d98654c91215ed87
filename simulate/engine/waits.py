"""Recording waiting times, first come, first served within a type, in bounded memory.

A request that arrives in slot s and is served in slot t waits t − s slots, which is at least 1.
Each departure is matched with the oldest arrival of its type. Its wait is compared with the
deadline, and counted in a histogram whose bins widen with the wait, as floating-point numbers do.

Most loops list their events. The lookup loop is too fast for that to pay, so its blocks of slots
are read as they are, one type at a time.
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from capacity.support.arrays import Floats, Ints
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.queues import SlotBlock

# A queue that holds more slots of arrival than this has them rounded down, by about 1/_AGE_PARTS
# of their age. So an unstable queue needs no more memory than a long one.
_EXACT_ENTRIES, _AGE_PARTS = 4096, 1024

# A block's departures are taken from this many slots at a time, to stay in the fastest cache.
_SLOTS_AT_ONCE = 1024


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


class _Totals(NamedTuple):
    """Where a batch's waits are counted. `WaitRecorder` explains the fields."""

    counted: Ints
    late: Ints
    longest: Ints
    histogram: Ints
    deadline: int
    bits: int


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
        self._work = np.zeros((2, _SLOTS_AT_ONCE), np.int64)

    def arrive(self, start: int, arrivals: ArrivalEvents) -> None:
        """Queue arrivals, whose slots count from slot `start` and rise within each type."""
        _enqueue(*self._swap_fifos(len(arrivals.slots)), arrivals, start)

    def depart(self, start: int, slots: Ints, types: Ints) -> None:
        """Record the waits of departures, whose slots count from `start` and lie in one batch."""
        self._enter_batch(bisect_right(self._edges, start) - 1)
        _dequeue(self._fifos, start, slots, types, self._totals(), self._batch >= 0)

    def record_block(self, start: int, block: SlotBlock) -> None:
        """Record the waits in a block of slots, which begins at `start` and lies in one batch."""
        _enqueue_block(*self._swap_fifos(block.arriving.size), block, start)
        self._enter_batch(bisect_right(self._edges, start) - 1)
        _dequeue_block(self._fifos, start, block, self._work, self._totals(), self._batch >= 0)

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
        _tally_entries(self._totals(), types, waits if settled else self.longest[types], counts)
        if not settled:
            self.late[last] = late_before
            np.add.at(self.late[last], types, counts)
            np.add.at(assumed, types, counts * (waits <= self._deadline))
        self._enter_batch(last + 1)
        return assumed

    def _swap_fifos(self, events: int) -> tuple[_Fifos, _Fifos]:
        """Return the old queues, and new ones to fill, with room for so many more entries."""
        old, new = self._fifos, self._spare
        entries = int((old.tails - old.heads).sum()) + events
        if entries > len(new.slots):
            slots, counts = np.empty((2, 2 * entries), np.int64)
            new = new._replace(slots=slots, counts=counts)
        self._fifos, self._spare = new, old
        return old, new

    def _totals(self) -> _Totals:
        """Return the totals of the present batch."""
        counted, late = self.counted[self._batch], self.late[self._batch]
        return _Totals(counted, late, self.longest, self._histogram, self._deadline, self.bits)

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
    for request in arrivals.types:
        new.tails[np.uint64(request)] += 1
    end = 0
    for request in range(len(old.heads)):
        arriving = new.tails[request]
        new.heads[request] = end
        new.tails[request] = _copy_queue(old, new, request, start)
        end = new.tails[request] + arriving
    for event in range(len(arrivals.types)):
        place = np.uint64(arrivals.types[event])
        tail = np.uint64(new.tails[place])
        new.slots[tail], new.counts[tail] = start + arrivals.slots[event], arrivals.counts[event]
        new.tails[place] += 1


@lean_kernel
def _enqueue_block(old: _Fifos, new: _Fifos, block: SlotBlock, start: int) -> None:
    """Do as `_enqueue` does, for the arrivals of a block.

    Every slot is written down, and is overwritten unless it had an arrival, which spares a branch.
    """
    tail = 0
    for request in range(len(old.heads)):
        new.heads[request] = tail
        tail = _copy_queue(old, new, request, start)
        for slot in range(len(block.arriving)):
            count = block.arriving[slot, request]
            new.slots[np.uint64(tail)], new.counts[np.uint64(tail)] = start + slot, count
            tail += count > 0
        new.tails[request] = tail


@subroutine
def _copy_queue(old: _Fifos, new: _Fifos, request: int, now: int) -> int:
    """Copy a type's entries to its head in `new`, merging those of one slot. Return its new tail.

    A long queue's slots are rounded down to multiples of powers of two, so errors do not add up.
    """
    head, end, tail = old.heads[request], old.tails[request], new.heads[request]
    is_long = end - head > _EXACT_ENTRIES
    span = 1 << _log2(now + 1) if is_long else 1  # Slots are rounded to multiples of this.
    # The entry being written stands for `count` requests, from slot `rounded` to before `limit`.
    rounded, limit, count = -1, -1, 0
    for entry in range(head, end):
        slot = old.slots[np.uint64(entry)]
        while span > 1 and (now - slot) // _AGE_PARTS < span:
            span //= 2
        if_merged = (slot - limit) >> 63  # All ones if so, and else 0. A branch would be slower.
        multiple = slot & -span
        rounded = (rounded & if_merged) | (max(multiple, -1) & ~if_merged)  # The backlog's is −1.
        limit = (limit & if_merged) | ((multiple + span) & ~if_merged)
        count = (count & if_merged) + old.counts[np.uint64(entry)]
        tail += 1 + if_merged
        new.slots[np.uint64(tail - 1)], new.counts[np.uint64(tail - 1)] = rounded, count
    return int(tail)


@lean_kernel
def _dequeue(
    fifos: _Fifos, start: int, slots: Ints, types: Ints, totals: _Totals, is_counted: bool
) -> None:
    """Take the oldest request of each of `types` from its queue, and tally its wait if counted."""
    for event in range(len(types)):
        request = np.uint64(types[event])
        head = np.uint64(fifos.heads[request])
        fifos.counts[head] -= 1
        fifos.heads[request] += fifos.counts[head] == 0
        if is_counted:
            _tally(totals, types[event], start + slots[event] - fifos.slots[head], 1)


@lean_kernel
def _dequeue_block(
    fifos: _Fifos, start: int, block: SlotBlock, work: Ints, totals: _Totals, is_counted: bool
) -> None:
    """Do as `_dequeue` does, for the departures of a block. `work` is two rows of work space."""
    left = work[0]  # The slots in which requests left.
    for request in range(len(fifos.heads)):
        for first in range(0, len(block.served), _SLOTS_AT_ONCE):
            served, departures = block.served[first : first + _SLOTS_AT_ONCE], 0
            for slot in range(len(served)):
                left[np.uint64(departures)] = slot  # This is overwritten unless one left.
                departures += (served[slot] >> request) & 1
            waits = work[1, :departures]
            _pop_many(fifos, request, waits)
            if is_counted:
                for event in range(departures):
                    waits[event] = start + first + left[event] - waits[event]
                _tally_many(totals, request, waits)


@subroutine
def _pop_many(fifos: _Fifos, request: int, arrived: Ints) -> None:
    """Take a type's oldest requests from its queue, enough to fill `arrived` with their slots.

    The rise in the slot of arrival is written at each entry's first request, and a running sum
    then gives every request's. So no step waits to learn whether an entry is used up.
    """
    for event in range(len(arrived)):
        arrived[event] = 0
    entry, event, previous = fifos.heads[request], 0, 0
    while event < len(arrived):
        slot = fifos.slots[np.uint64(entry)]
        arrived[np.uint64(event)], previous = slot - previous, slot
        event += fifos.counts[np.uint64(entry)]
        entry += 1
    if event > len(arrived):  # Some of the last entry's requests stay.
        entry -= 1
        fifos.counts[entry] = event - len(arrived)
    fifos.heads[request] = entry
    slot = 0
    for event in range(len(arrived)):
        slot += arrived[event]
        arrived[event] = slot


@subroutine
def _tally(totals: _Totals, request: int, wait: int, number: int) -> None:
    """Add so many requests of one type, with one wait, to the totals."""
    place = np.uint64(request)
    totals.counted[place] += number
    totals.late[place] += number * (wait > totals.deadline)
    totals.longest[place] = max(totals.longest[place], wait)
    if totals.histogram.shape[1]:
        totals.histogram[place, np.uint64(_bin_of(wait, totals.bits))] += number


@subroutine
def _tally_many(totals: _Totals, request: int, waits: Ints) -> None:
    """Do as `_tally` would for each of `waits`, mostly in vector instructions. Overwrite them."""
    late, longest = 0, totals.longest[request]
    for event in range(len(waits)):
        late += waits[event] > totals.deadline
        longest = max(longest, waits[event])
    totals.counted[request] += len(waits)
    totals.late[request] += late
    totals.longest[request] = longest
    if totals.histogram.shape[1]:
        for event in range(len(waits)):
            waits[event] = _bin_of(waits[event], totals.bits)
        for event in range(len(waits)):
            totals.histogram[request, np.uint64(waits[event])] += 1


@lean_kernel
def _tally_entries(totals: _Totals, types: Ints, waits: Ints, counts: Ints) -> None:
    """Add `counts[k]` requests of `types[k]`, with `waits[k]`, to the totals."""
    for entry in range(len(types)):
        _tally(totals, types[entry], waits[entry], counts[entry])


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
