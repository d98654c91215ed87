"""The loop over slots, for every policy on a switch that keeps no pairs.

Within a slot: links come up, the policy picks a matching, swaps succeed or fail, arrivals join.

When pairs are rare the loop jumps. Let a_i be the chance that all the links of type i are up, and
A the sum of a_i over the types that are waiting. If A < 1, make each slot a candidate with chance
A, so that the gap to the next is geometric. At a candidate, pick a waiting type in proportion to
a_i, draw the links given that this type's are up, and go on only if it is the first type that is
ready. A state s in which anything is ready then occurs with chance

    Σ_i a_i · P(s | i is ready) · [i is the first ready in s] = P(s),

exactly as it would slot by slot, and in every other state no policy can serve anything.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Floats, Ints
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import STEPS_A_CALL, compiled_with, lean_kernel, subroutine
from simulate.engine.link_states import (
    ANY,
    Finder,
    batch_at,
    bring_up_links,
    delivered,
    list_ready,
    search_steps,
)
from simulate.engine.policies.chooser import Choose
from simulate.engine.queues import (
    QueueCounters,
    count_below,
    depart,
    failures,
    join,
    new_tree,
    pick,
    set_chance,
)
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays


class Stretch(NamedTuple):
    """Some slots, numbered from 0, and the traffic in them.

    Attributes:
        end: How many slots.
        arrivals: In order of time.
        waiting: The tree of a_i, with 0 for a type that is not waiting. Empty if it never jumps.
        jump_below: Jump when the chance that a slot is of any use is less than this.
        candidates: The candidate slots and then `end`, if they were drawn in advance; else empty.
        candidate_chance: The chance with which they were drawn.
    """

    end: int
    arrivals: ArrivalEvents
    waiting: Floats
    jump_below: float
    candidates: Ints
    candidate_chance: float


class Loop:
    """One replication's working space."""

    store = None

    def __init__(
        self, engine: Engine, slot: Slot, counters: QueueCounters, rng: Generator, *, jumps: bool
    ) -> None:
        arrays, chooser = engine.arrays, engine.chooser
        self._stretch = Stretch(
            end=0,
            arrivals=ArrivalEvents.empty(),
            waiting=new_tree(arrays.chances * (slot.queues > 0)) if jumps else np.zeros(0),
            jump_below=float(engine.jump_below),
            candidates=np.zeros(0, np.int64),
            candidate_chance=engine.candidate_chance,
        )
        finder, self._rng = engine.finder.fresh(), rng
        self._arguments = chooser.choose, chooser.new_workspace(), arrays, slot, finder, counters
        self._advance = compiled_with(advance, *self._arguments, self._stretch, 0, rng)
        self.failure = chooser.failure

    def longest(self, start: int) -> float:
        return np.inf

    def open(self, start: int, slots: int, arrivals: ArrivalEvents, candidates: Ints) -> None:
        self._stretch = self._stretch._replace(end=slots, arrivals=arrivals, candidates=candidates)

    def resume(self, now: int) -> Any:
        return self._advance(*self._arguments, self._stretch, now, self._rng)


@lean_kernel
def advance(
    choose: Choose,
    plan: Any,
    arrays: SwitchArrays,
    slot: Slot,
    finder: Finder,
    counters: QueueCounters,
    stretch: Stretch,
    now: int,
    rng: Generator,
) -> tuple[int, int, int, bool]:
    """Run from slot `now` for a while. Where the pauses fall changes nothing.

    Returns the slot reached, the departures logged, the steps taken, and whether the policy failed.
    """
    joined = count_below(stretch.arrivals.slots, now)
    candidate = count_below(stretch.candidates, now)
    departures, steps = 0, 0
    room = len(counters.departure_slots) - len(slot.swaps)
    while now < stretch.end and steps < STEPS_A_CALL and departures <= room:
        steps += 30
        if len(stretch.candidates):
            now = stretch.candidates[candidate]
            candidate += 1
            joined = _join_before(now, arrays, slot.queues, stretch, counters, joined)
            if now == stretch.end:
                break
            given = pick(stretch.waiting, rng.random() * stretch.candidate_chance)
        else:
            now, given = _jump(stretch, joined, now, rng)

        if given != NONE:
            bring_up_links(arrays, finder, slot, given, rng)
            ready = list_ready(arrays, finder, slot)
            steps += search_steps(arrays, finder)
            if ready and (given == ANY or given == slot.ready[0]):
                swaps, effort = choose(plan, arrays, slot, ready, rng)
                if swaps < 0:
                    return now, departures, steps, True
                steps += effort
                departures = _swap(arrays, slot, swaps, stretch, counters, now, departures, rng)
        now += 1
        joined = _join_before(now, arrays, slot.queues, stretch, counters, joined)
    return now, departures, steps, False


@subroutine
def _swap(
    arrays: SwitchArrays,
    slot: Slot,
    swaps: int,
    stretch: Stretch,
    counters: QueueCounters,
    now: int,
    departures: int,
    rng: Generator,
) -> int:
    """Attempt the slot's swaps. Return the departures logged, with those that came before."""
    place = 0
    while place < swaps:
        request, together = slot.swaps[place], batch_at(arrays, slot, place, swaps)
        for _ in range(delivered(arrays, request, together, rng)):
            depart(slot.queues, counters, request, now, departures)
            departures += 1
            if len(stretch.waiting) and not slot.queues[request]:
                set_chance(stretch.waiting, request, 0.0)
        place += together
    return departures


@subroutine
def _jump(stretch: Stretch, joined: int, now: int, rng: Generator) -> tuple[int, int]:
    """Return the next slot to look at, and the type whose links are given to be up in it."""
    if not len(stretch.waiting) or stretch.waiting[1] >= stretch.jump_below:
        return now, ANY
    chance = stretch.waiting[1]
    gap = failures(chance, rng)
    # An arrival can change the chance, so a jump stops there. The gap has no memory.
    arrivals = stretch.arrivals.slots
    last = arrivals[joined] if joined < len(arrivals) else stretch.end - 1
    if gap >= last - now + 1:
        return last, NONE
    return now + int(gap), pick(stretch.waiting, rng.random() * chance)


@subroutine
def _join_before(
    now: int,
    arrays: SwitchArrays,
    queues: Ints,
    stretch: Stretch,
    counters: QueueCounters,
    joined: int,
) -> int:
    """Let the arrivals of the slots before `now` join. Return how many entries have, in all."""
    arrivals = stretch.arrivals
    while joined < len(arrivals.slots) and arrivals.slots[joined] < now:
        request = join(queues, counters, arrivals, joined)
        if len(stretch.waiting) and queues[request] == arrivals.counts[joined]:
            set_chance(stretch.waiting, request, arrays.chances[request])
        joined += 1
    return joined
