"""The loop over slots, for every switch and policy.

Within a slot: links come up, the policy picks a matching, swaps succeed or fail, arrivals join.

When pairs are rare the loop jumps. Let a_i be the chance that all the links of type i are up, and
A the sum of a_i over the types that are waiting. If A < 1, make each slot a candidate with chance
A, so that the gap to the next is geometric. At a candidate, pick a waiting type in proportion to
a_i, draw the links given that this type's are up, and go on only if it is the first type that is
ready. A state s in which anything is ready then occurs with chance

    Σ_i a_i · P(s | i is ready) · [i is the first ready in s] = P(s),

exactly as it would slot by slot, and in every other state no policy can serve anything.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Floats, Ints
from simulate.engine.arrivals import Timetable
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.layout import Layout, Slot

# Above this chance that a slot is of any use, a jump costs more than it saves.
JUMP_BELOW = 0.25

# The loop returns after about this many nanoseconds, so that Ctrl-C is heard.
_STEPS_A_CALL = 30_000_000

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_NONE, _ANY = -1, -2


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


class Stretch(NamedTuple):
    """Some slots, numbered from 0, and the traffic in them.

    Attributes:
        end: How many slots.
        arrivals: In order of time.
        jump_below: Jump when the chance that a slot is of any use is less than this.
        candidates: The candidate slots and then `end`, if they were drawn in advance; else empty.
        candidate_chance: The chance with which they were drawn.
        ceiling: Requests are admitted whenever the sum of the squared queues is less than this.
        shares: The running total of each type's share of those admissions.
        phase: One number from 0 to 1, which carries the rotation among types between stretches.
    """

    end: int
    arrivals: Timetable
    jump_below: float
    candidates: Ints
    candidate_chance: float
    ceiling: float
    shares: Floats
    phase: Floats


@lean_kernel
def advance(
    choose: Callable[[Any, Layout, Slot, int, Generator], tuple[int, int]],
    plan: Any,
    layout: Layout,
    slot: Slot,
    stretch: Stretch,
    ledger: Ledger,
    now: int,
    rng: Generator,
) -> tuple[int, int, int, bool]:
    """Run from slot `now` for a while. Where the pauses fall changes nothing.

    Returns the slot reached, the departures logged, the steps taken, and whether the policy failed.
    """
    queues, arrivals = slot.queues, stretch.arrivals
    joined = _count_below(arrivals.slots, now)
    candidate = _count_below(stretch.candidates, now)
    departures, steps = 0, 0
    room = len(ledger.departure_slots) - len(slot.swaps)
    while now < stretch.end and steps < _STEPS_A_CALL and departures <= room:
        steps += 30 + 3 * len(slot.pairs) + 2 * len(layout.order)
        if stretch.ceiling:
            _admit(queues, ledger, stretch, now)

        if len(stretch.candidates):
            now = stretch.candidates[candidate]
            candidate += 1
            joined = _join(queues, ledger, arrivals, joined, now)
            if now == stretch.end:
                break
            given = _waiting_type(layout, queues, rng.random() * stretch.candidate_chance)
        else:
            now, given = _jump(layout, queues, stretch, joined, now, rng)

        ready = 0 if given == _NONE else _bring_up_links(layout, slot, given, rng)
        if ready and (given == _ANY or given == slot.ready[0]):
            swaps, effort = choose(plan, layout, slot, ready, rng)
            if swaps < 0:
                return now, departures, steps, True
            steps += effort
            departures = _attempt_swaps(layout, slot, swaps, ledger, departures, now, rng)
        now += 1
        joined = _join(queues, ledger, arrivals, joined, now)
    return now, departures, steps, False


@subroutine
def _jump(
    layout: Layout, queues: Ints, stretch: Stretch, joined: int, now: int, rng: Generator
) -> tuple[int, int]:
    """Return the next slot to look at, and the type whose links are given to be up in it."""
    chance = _useful_chance(layout, queues, stretch.jump_below)
    if chance >= stretch.jump_below:
        return now, _ANY
    gap = math.log1p(-rng.random()) / math.log1p(-chance) if chance else math.inf
    # An arrival can change the chance, so a jump stops there. The gap has no memory.
    arrivals = stretch.arrivals.slots
    last = arrivals[joined] if joined < len(arrivals) else stretch.end - 1
    if gap >= last - now + 1:
        return last, _NONE
    return now + int(gap), _waiting_type(layout, queues, rng.random() * chance)


@subroutine
def _attempt_swaps(
    layout: Layout, slot: Slot, swaps: int, ledger: Ledger, logged: int, now: int, rng: Generator
) -> int:
    """Let a request leave for each swap that succeeds. Return the departures logged so far."""
    for request in slot.swaps[:swaps]:
        if rng.random() < layout.q[request]:
            _change(slot.queues, ledger, request, -1, now + 1)
            ledger.served[request] += 1
            ledger.departure_slots[logged] = now
            ledger.departure_types[logged] = request
            logged += 1
    return logged


@subroutine
def _bring_up_links(layout: Layout, slot: Slot, given: int, rng: Generator) -> int:
    """Draw every link's pairs, given that those of type `given` are up. List the ready types."""
    starts, links, tails, pairs = layout.starts, layout.links, layout.tails, slot.pairs
    for link in range(len(pairs)):
        pairs[link] = _pairs(tails, link, rng.random())
    if given != _ANY:
        for entry in range(starts[given], starts[given + 1]):
            link = links[entry]
            pairs[link] = max(1, _pairs(tails, link, rng.random() * tails[link, 0]))
    ready = 0
    for request in layout.order:
        least = slot.queues[np.uint64(request)]
        if least:
            for entry in range(starts[request], starts[request + 1]):
                least = min(least, pairs[links[entry]])
            slot.ready[ready] = request
            ready += least > 0
    return ready


@subroutine
def _pairs(tails: Floats, link: int, draw: float) -> int:
    pairs = 0
    for more_than in range(tails.shape[1] - 1):
        pairs += draw < tails[link, more_than]
    return pairs


@subroutine
def _useful_chance(layout: Layout, queues: Ints, enough: float) -> float:
    """Add up the chances of the waiting types, as far as `enough`."""
    total = 0.0
    for request in layout.order:
        total += layout.chances[request] * (queues[request] > 0)
        if total >= enough:
            break
    return total


@subroutine
def _waiting_type(layout: Layout, queues: Ints, point: float) -> int:
    """Lay the chances of the waiting types end to end, and return the type at `point`."""
    total = 0.0
    for request in layout.order:
        total += layout.chances[request] * (queues[request] > 0)
        if total > point:
            return int(request)
    return _NONE


@subroutine
def _join(queues: Ints, ledger: Ledger, arrivals: Timetable, joined: int, before: int) -> int:
    while joined < len(arrivals.slots) and arrivals.slots[joined] < before:
        request, number = arrivals.types[joined], arrivals.counts[joined]
        _change(queues, ledger, request, number, arrivals.slots[joined] + 1)
        ledger.arrived[request] += number
        joined += 1
    return joined


@subroutine
def _admit(queues: Ints, ledger: Ledger, stretch: Stretch, now: int) -> None:
    """Fill the queues to the ceiling.

    Turning by the golden ratio keeps every type within a few requests of its share for ever, where
    random draws would stray by the square root of their number.
    """
    squares = 0
    for queue in queues:
        squares += queue * queue
    while squares < stretch.ceiling:
        phase = stretch.phase[0] + _GOLDEN_RATIO
        stretch.phase[0] = phase = phase - (phase >= 1)
        request = _count_below(stretch.shares, 1 - phase)
        squares += 2 * queues[request] + 1
        _change(queues, ledger, request, 1, now)
        ledger.arrived[request] += 1


@subroutine
def _change(queues: Ints, ledger: Ledger, request: int, by: int, start: int) -> None:
    """Change a queue's length, as seen from the beginning of slot `start`."""
    ledger.area[request] += float(queues[request]) * (start - ledger.since[request])
    ledger.since[request] = start
    queues[request] += by


@subroutine
def _count_below(rising: Ints | Floats, value: float) -> int:
    """Do what np.searchsorted does, in a tenth of its time to compile."""
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low
