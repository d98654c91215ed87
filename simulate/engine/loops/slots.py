"""The loop over slots, for every policy on a switch that keeps no pairs.

Within a slot: links come up, the policy picks a matching, swaps succeed or fail, arrivals join.

When pairs are rare the loop jumps over idle slots, by geometric skipping. A type is *ready* if a
request of it is waiting and its links are up. Let a_i be the chance that all the links of type i
are up, and A the sum of a_i over the types that are waiting. If A < 1, make each slot a candidate
with chance A, so that the gap to the next is geometric. At a candidate, pick a waiting type in
proportion to a_i, draw the links given that this type's are up, and go on only if it is the first
type that is ready. This is how Karp and Luby (1983) sample from a union of events. A state s in
which anything is ready then occurs with chance

    Σ_i a_i · P(s | i is ready) · [i is the first ready in s] = P(s),

exactly as it would slot by slot, and in every other state no policy can serve anything.

A jump ends at the next arrival. So where arrivals far outnumber the candidates, the candidates are
drawn in advance as if every type were waiting, and the arrivals between them are aggregated. A
candidate is then thinned: it is used with chance A / Σ_i a_i.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Floats, Ints
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import (
    STEPS_A_CALL,
    compiled_for,
    compiled_with,
    lean_kernel,
    subroutine,
)
from simulate.engine.link_states import (
    UNCONDITIONED,
    LinkIndex,
    attempt_swaps,
    batch_size,
    draw_link_state,
    list_ready,
    search_steps,
)
from simulate.engine.policies.chooser import Choose
from simulate.engine.policies.custom.callback import Callback, consult
from simulate.engine.queues import QueueCounters, depart, join
from simulate.engine.randomness import count_below, find_leaf, geometric, new_sum_tree, set_leaf
from simulate.engine.routes import routes_for
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays


class Chunk(NamedTuple):
    """A run of consecutive slots, numbered from 0, whose arrivals have been drawn.

    Attributes:
        end: How many slots.
        arrivals: In order of time.
        waiting: A sum tree of a_i, the chance that the links of type i are up, with 0 for a type
            that is not waiting. It is empty if the loop never jumps.
        jump_below: Jump only while the tree's total is less than this.
        candidates: The candidate slots and then `end`, if they were drawn in advance; else empty.
        candidate_chance: The chance with which each slot was then made a candidate.
    """

    end: int
    arrivals: ArrivalEvents
    waiting: Floats
    jump_below: float
    candidates: Ints
    candidate_chance: float


class OneSlotLoop:
    """One replication's arguments for the kernel `advance`. It is a `replication.SlotLoop`."""

    store = None

    def __init__(
        self, engine: Engine, slot: Slot, counters: QueueCounters, rng: Generator, *, jumps: bool
    ) -> None:
        """Compile the kernel for the policy, with an empty chunk (run of slots) to begin with.

        A loop that `jumps` skips the slots in which nothing can be served. For that it keeps a sum
        tree of each waiting type's chance that its links are up.
        """
        arrays, chooser = engine.arrays, engine.chooser
        self._chunk = Chunk(
            end=0,
            arrivals=ArrivalEvents.empty(),
            waiting=new_sum_tree(arrays.chances * (slot.queues > 0)) if jumps else np.zeros(0),
            jump_below=float(engine.jump_below),
            candidates=np.zeros(0, np.int64),
            candidate_chance=engine.candidate_chance,
        )
        index, self._rng = engine.link_index.for_replication(), rng
        workspace = chooser.new_workspace()
        self._arguments: tuple[Any, ...] = workspace, arrays, slot, index, counters
        if isinstance(workspace, Callback):
            self._advance = compiled_for(_advance_own, *self._arguments, self._chunk, 0, rng)
        else:
            self._arguments = chooser.choose, *self._arguments
            self._advance = compiled_with(advance, *self._arguments, self._chunk, 0, rng)
        self.failure = chooser.failure

    def max_chunk(self, start: int) -> float:
        """Return the most slots to simulate in one go from slot `start`: there is no limit."""
        return np.inf

    def start_chunk(
        self, start: int, slots: int, arrivals: ArrivalEvents, candidates: Ints
    ) -> None:
        """Begin a chunk, the next `slots` slots of the run, with its arrivals in order of time.

        `candidates`, unless empty, lists the only slots that may serve, and then the chunk's end.
        `start`, its first slot in the run, is of use only to other loops.
        """
        self._chunk = self._chunk._replace(end=slots, arrivals=arrivals, candidates=candidates)

    def resume(self, now: int) -> Any:
        """Run the kernel from slot `now` of the current chunk of slots, until it ends or pauses.

        Returns the slot reached, the departures logged, the estimated nanoseconds of work, and
        whether the policy failed.
        """
        return self._advance(*self._arguments, self._chunk, now, self._rng)


@subroutine
def _advance(
    choose: Choose,
    workspace: Any,
    arrays: SwitchArrays,
    slot: Slot,
    index: LinkIndex,
    counters: QueueCounters,
    chunk: Chunk,
    now: int,
    rng: Generator,
) -> tuple[int, int, int, bool]:
    """Simulate from slot `now` until the chunk ends, or it is time to pause.

    Each pass goes to the next slot in which a type may be ready, draws the links, lets the policy
    `choose` the swaps (with its own data, `workspace`), attempts them, and admits the arrivals. It
    pauses when the log of departures is full or Ctrl-C is due a hearing, which changes no result.

    A type is ready if it has a request waiting and pairs on all its links. After a skip, the links
    are drawn conditional on those of one waiting type, `given`, being up (Karp and Luby 1983).
    `given` is NONE if the slot is idle, and UNCONDITIONED for an ordinary draw.

    Returns the slot reached, the departures logged, the work in steps (estimated nanoseconds), and
    whether the policy failed.
    """
    arrival_slots = chunk.arrivals.slots
    joined = count_below(arrival_slots, now)
    candidate = count_below(chunk.candidates, now)
    departures, steps = 0, 0
    # Leave room in the log for the most departures that one more slot can bring.
    log_capacity = len(counters.departure_slots) - len(slot.swaps)
    while now < chunk.end and steps < STEPS_A_CALL and departures <= log_capacity:
        steps += 30
        if len(chunk.candidates):  # The slots to visit were drawn as if every type were waiting.
            now = chunk.candidates[candidate]
            candidate += 1
            joined = _join_before(now, arrays, slot.queues, chunk, counters, joined)
            if now == chunk.end:
                break
            # This is NONE with the share of the types that are not waiting.
            given = find_leaf(chunk.waiting, rng.random() * chunk.candidate_chance)
        else:
            # An arrival can change which types are waiting, so a jump stops there.
            last = arrival_slots[joined] if joined < len(arrival_slots) else chunk.end - 1
            now, given = jump(chunk.waiting, chunk.jump_below, now, last, rng)

        if given != NONE:
            draw_link_state(arrays, index, slot, given, rng)
            ready = list_ready(arrays, index, slot)
            steps += search_steps(arrays, index)
            # A state drawn given one type counts only if that type is the first ready in it.
            # Otherwise a state with several ready types would come up too often.
            if ready and (given == UNCONDITIONED or given == slot.ready[0]):
                slot.now[0] = now
                swaps, policy_steps = choose(workspace, arrays, slot, ready, rng)
                if swaps < 0:
                    return now, departures, steps, True
                steps += policy_steps
                departures = _serve(arrays, slot, swaps, chunk, counters, now, departures, rng)
        now += 1
        joined = _join_before(now, arrays, slot.queues, chunk, counters, joined)
    return now, departures, steps, False


advance = lean_kernel(_advance)


@lean_kernel
def _advance_own(
    callback: Callback,
    arrays: SwitchArrays,
    slot: Slot,
    index: LinkIndex,
    counters: QueueCounters,
    chunk: Chunk,
    now: int,
    rng: Generator,
) -> tuple[int, int, int, bool]:
    """Do as `advance` does, with the call to a user's policy compiled into the loop.

    A call through the pointer `choose` copies some 200 words of array headers in every slot, which
    takes about as long as a small compiled policy does.
    """
    return _advance(consult, callback, arrays, slot, index, counters, chunk, now, rng)


@subroutine
def _serve(
    arrays: SwitchArrays,
    slot: Slot,
    swaps: int,
    chunk: Chunk,
    counters: QueueCounters,
    now: int,
    departures: int,
    rng: Generator,
) -> int:
    """Attempt the first `swaps` swaps of `slot.swaps`. Requests served leave in slot `now`.

    Swaps whose results are purified together are attempted as one batch. A type whose queue empties
    gets weight 0 in `chunk.waiting`, the sum tree (if any) that is used to skip idle slots.
    `departures` is the length of the log of departures, and its new length is returned.
    """
    place = 0
    while place < swaps:
        request, batch = slot.swaps[place], batch_size(arrays, slot, place, swaps)
        # Another route may have served the last request of this type.
        for _ in range(min(attempt_swaps(arrays, request, batch, rng), slot.queues[request])):
            depart(slot.queues, counters, request, now, departures)
            departures += 1
            if len(chunk.waiting) and not slot.queues[request]:
                for route in routes_for(counters.routes, counters.routes.owners[request]):
                    set_leaf(chunk.waiting, route, 0.0)
        place += batch
    return departures


@subroutine
def jump(
    waiting: Floats, jump_below: float, now: int, last: int, rng: Generator
) -> tuple[int, int]:
    """Skip geometrically to the next slot, from `now` to `last`, in which a type may be ready.

    `waiting` is a sum tree of each waiting type's chance that its links are up. It holds only up to
    slot `last`, and the jump can stop there because a geometric gap has no memory.

    Returns the slot, and the type whose links are given to be up in it. That is NONE if `last` was
    reached with no candidate. It is UNCONDITIONED, and no slot is skipped, if the tree is empty or
    its total is at least `jump_below`.
    """
    # Node 1 of a sum tree is its total, which is the chance that a slot is a candidate.
    if not len(waiting) or waiting[1] >= jump_below:
        return now, UNCONDITIONED
    total = waiting[1]
    gap = geometric(total, rng)
    if gap >= last - now + 1:
        return last, NONE
    return now + int(gap), find_leaf(waiting, rng.random() * total)


@subroutine
def _join_before(
    now: int,
    arrays: SwitchArrays,
    queues: Ints,
    chunk: Chunk,
    counters: QueueCounters,
    joined: int,
) -> int:
    """Add to the queues all arrivals of the slots before `now`.

    `joined` counts the chunk's arrival events that have been added, and its new value is returned.
    A type whose queue was empty enters the tree of waiting types, with the chance that its links
    are up.
    """
    arrivals = chunk.arrivals
    while joined < len(arrivals.slots) and arrivals.slots[joined] < now:
        request = join(queues, counters, arrivals, joined)
        was_empty = counters.queues[request] == arrivals.counts[joined]
        if len(chunk.waiting) and was_empty:
            for route in routes_for(counters.routes, request):
                set_leaf(chunk.waiting, route, arrays.chances[route])
        joined += 1
    return joined
