"""The loops that consult a user's `Policy`, which may read the time and discard pairs.

Where no pairs are stored, the loop of `slots` serves. It skips only slots in which no type is
ready, and in those no decision could have any effect.

Where pairs are stored, a policy may discard one in any slot, and one that allocates memories may
move them in any slot. So here such slots are visited too, unless the policy sleeps through them.
Otherwise this is the loop of `stored`, with the order of events of docs/storage.md: pairs are lost,
memories are allocated, pairs are made, swaps are attempted, pairs are discarded, arrivals join.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Ints
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import STEPS_A_CALL, compiled_with, lean_kernel, subroutine
from simulate.engine.link_states import UNCONDITIONED, LinkIndex, list_ready
from simulate.engine.loops import stored
from simulate.engine.loops.pooled import impose_quotas, share_pool, shed_due_pairs
from simulate.engine.loops.slots import OneSlotLoop, jump
from simulate.engine.pair_store import PairStore, collect_steps, drop_oldest, schedule_events
from simulate.engine.policies.chooser import Choose
from simulate.engine.policies.custom.agent import Agent
from simulate.engine.policies.custom.callback import ALLOCATE, Callback, ask
from simulate.engine.policies.pool import Pool
from simulate.engine.queues import QueueCounters, join
from simulate.engine.randomness import count_below
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays


class OneSlotPolicyLoop(OneSlotLoop):
    """The loop of `slots`, which also tells an `Agent` of the time and the arrivals."""

    def __init__(
        self, engine: Engine, agent: Agent, slot: Slot, counters: QueueCounters, rng: Generator
    ) -> None:
        super().__init__(engine.with_chooser(agent.chooser), slot, counters, rng, jumps=True)
        self._agent = agent

    def start_chunk(
        self, start: int, slots: int, arrivals: ArrivalEvents, candidates: Ints
    ) -> None:
        """Begin a chunk, the `slots` slots from slot `start`, with its arrivals in order."""
        super().start_chunk(start, slots, arrivals, candidates)
        self._agent.start_chunk(start, arrivals)


class _Orders(NamedTuple):
    """What a policy has ordered besides its swaps.

    Attributes:
        discard: By link, the pairs to drop in this slot. The loop sets it back to zeros.
        sleep: One number: the slots for which the latest decision sleeps.
        wake_at: One number: the slot of the chunk from which the policy is awake.
    """

    discard: Ints
    sleep: Ints
    wake_at: Ints


class StoredPolicyLoop(stored.StoredLoop):
    """One replication's stored pairs and kernel arguments, under an `Agent`."""

    def __init__(
        self, engine: Engine, agent: Agent, slot: Slot, counters: QueueCounters, rng: Generator
    ) -> None:
        self._agent = agent
        self._orders = _Orders(agent.discard, agent.sleep, wake_at=np.zeros(1, np.int64))
        super().__init__(engine.with_chooser(agent.chooser), slot, counters, rng)
        agent.store = self.store

    def _compiled(self) -> Any:
        self._arguments += (self._orders,)
        return compiled_with(_advance, *self._arguments, *self._chunk, 0, self._rng)

    def start_chunk(
        self, start: int, slots: int, arrivals: ArrivalEvents, candidates: Ints
    ) -> None:
        """Begin a chunk, the `slots` slots from slot `start`, with its arrivals in order."""
        super().start_chunk(start, slots, arrivals, candidates)
        self._agent.start_chunk(start, arrivals)
        self._orders.wake_at[0] = 0


@lean_kernel
def _advance(
    choose: Choose,
    callback: Callback,
    arrays: SwitchArrays,
    slot: Slot,
    index: LinkIndex,
    store: PairStore,
    readiness: stored.Readiness,
    pool: Pool | None,
    freshest: bool,
    counters: QueueCounters,
    orders: _Orders,
    arrivals: ArrivalEvents,
    end: int,
    now: int,
    rng: Generator,
) -> tuple[int, int, int, bool]:
    """Simulate links that keep pairs under a `Policy`, from slot `now` until `end` or a pause.

    The policy is *due* in a slot if it is awake and has something to do besides swapping: a pair is
    stored, or it allocates the pool. It is called if it is due or a type is ready, and other slots
    are skipped. It sleeps only from a slot in which nothing changed, and any change wakes it.

    Returns the slot reached, the departures logged, the work in steps (estimated nanoseconds), and
    whether the policy failed.
    """
    joined, departures, steps = count_below(arrivals.slots, now), 0, 0
    # Leave room in the log for the most departures that one more slot can bring.
    log_capacity = len(counters.departure_slots) - len(slot.swaps)
    allocates, wake_at = pool is not None and callback.allocates, orders.wake_at
    while now < end and steps < STEPS_A_CALL and departures <= log_capacity:
        slot.now[0] = now
        held_before, expired_before = _total(store.held), _total(store.expired)
        if pool is not None:
            if not allocates:
                steps += share_pool(pool, arrays, slot.queues, store, now, rng)
            elif shed_due_pairs(store, now, rng) or now >= wake_at[0]:
                if ask(callback, ALLOCATE, slot) < 0:
                    return now, departures, steps, True
                for link in range(len(store.held)):
                    pool.quotas[link] = min(callback.greedy.allocation[link], pool.buffers[link])
                impose_quotas(pool, arrays, store, now, True, rng)
            stored.update_all_types(arrays, slot.queues, store, readiness)
        next_event = stored.run_link_events(arrays, slot.queues, store, readiness, now, rng)
        held = _total(store.held)
        changed = held != held_before or _total(store.expired) != expired_before
        if changed:
            wake_at[0] = now
        steps += 100 + 10 * len(arrays.links) + collect_steps(store)

        is_due, given = now >= wake_at[0] and (allocates or held > 0), UNCONDITIONED
        if not is_due:
            # The last slot in which the pairs, the queues and the policy's sleep are as now.
            last = min(end, next_event) - 1
            if joined < len(arrivals.slots):
                last = min(last, arrivals.slots[joined])
            if now < wake_at[0]:
                last = min(last, wake_at[0] - 1)
            if pool is not None and not allocates and pool.stale[0]:
                last = now
            now, given = jump(readiness.waiting, readiness.jump_below, now, last, rng)

        if given != NONE:
            stored.draw_link_state(arrays, index, slot, store, given, rng)
            ready = list_ready(arrays, index, slot)
            # A state drawn given one type counts only if that type is the first ready in it.
            if is_due or (ready and (given == UNCONDITIONED or given == slot.ready[0])):
                slot.now[0] = now
                swaps, policy_steps = choose(callback, arrays, slot, ready, rng)
                if swaps < 0:
                    return now, departures, steps, True
                steps += policy_steps
                departures = stored.serve(
                    arrays, slot, swaps, store, readiness, freshest, counters, now, departures, rng
                )
                dropped = _discard(arrays, slot.queues, store, readiness, orders.discard, now, rng)
                wake_at[0] = now + 1 + (0 if changed or swaps or dropped else orders.sleep[0])
                if pool is not None and (swaps or dropped):
                    pool.stale[0] = True
                    pool.lead[0] = NONE if swaps else pool.lead[0]
        now += 1
        while joined < len(arrivals.slots) and arrivals.slots[joined] < now:
            request = join(slot.queues, counters, arrivals, joined)
            stored.update_type(arrays, slot.queues, readiness, request)
            joined += 1
            wake_at[0] = now
            if pool is not None:
                pool.stale[0] = True
    return now, departures, steps, False


@subroutine
def _discard(
    arrays: SwitchArrays,
    queues: Ints,
    store: PairStore,
    readiness: stored.Readiness,
    discard: Ints,
    now: int,
    rng: Generator,
) -> bool:
    """Drop each link's `discard` oldest pairs as slot `now` ends. Tell whether any were stored."""
    dropped = False
    for link in range(len(discard)):
        if discard[link] and arrays.keeps[link]:
            drop_oldest(store, link, discard[link])
            schedule_events(store, link, now + 1, rng)
            stored.update_link(arrays, queues, store, readiness, link)
            dropped = True
        discard[link] = 0
    return dropped


@subroutine
def _total(counts: Ints) -> int:
    """Return `counts.sum()`, which a kernel without reference counts cannot call."""
    total = 0
    for each in counts:
        total += each
    return total
