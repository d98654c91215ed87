"""The loop over slots where links keep pairs, for a policy that looks at the queues.

Within a slot: stored pairs expire, links make pairs, the policy picks a matching, swaps spend the
oldest (or freshest) pairs and succeed or fail, arrivals join. No pair is discarded, unless links
share a pool of memories: `pooled` then begins each slot.

This is next-event simulation. Between two events (a stored pair made or lost, a swap, an arrival)
the switch is like one that keeps nothing, in which a link that holds a pair is always up. So the
loop jumps as that of `slots` does, with a_i the chance that the other links of type i come up.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import STEPS_A_CALL, compiled_with, lean_kernel, subroutine
from simulate.engine.link_states import (
    UNCONDITIONED,
    LinkIndex,
    draw_pairs_at_least,
    list_ready,
    pairs_from_uniform,
    search_steps,
)
from simulate.engine.loops.pooled import share_pool
from simulate.engine.loops.slots import jump
from simulate.engine.pair_store import (
    PairStore,
    buffers_and_cutoffs,
    catch_up,
    collect_steps,
    new_store,
    record_fidelity,
    schedule_all_events,
    schedule_events,
    swap_pairs,
)
from simulate.engine.policies.chooser import Choose
from simulate.engine.policies.pool import Pool, empty_pool
from simulate.engine.queues import QueueCounters, depart, join
from simulate.engine.randomness import count_below, new_sum_tree, set_leaf
from simulate.engine.routes import routes_for
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays


class Readiness(NamedTuple):
    """Each type's chance of being ready in a slot, updated as queues and stored pairs change.

    Attributes:
        chances: For each type, a_i: the chance that all its links that keep nothing are up.
        waiting: A sum tree of a_i, with 0 for a type that lacks a request or a stored pair.
        jump_below: Jump only while the tree's total is less than this.
        starts, requests: Link j is needed by the types `requests[starts[j]:starts[j + 1]]`.
        holding: Whether each link held a pair when the tree was last updated.
        hides_pairs: Whether to hide from the policy the pairs that no request could use.
        usable: Working space for that, by link.
    """

    chances: Floats
    waiting: Floats
    jump_below: float
    starts: Ints
    requests: Ints
    holding: Bools
    hides_pairs: bool
    usable: Ints


class StoredLoop:
    """One replication's stored pairs and kernel arguments. It is a `replication.SlotLoop`."""

    def __init__(self, engine: Engine, slot: Slot, counters: QueueCounters, rng: Generator) -> None:
        """Make an empty store of pairs, with the links' own limits, and compile the kernel."""
        arrays, chooser = engine.arrays, engine.chooser
        self.store, self._rng = new_store(engine.storage, len(arrays.q)), rng
        self.store.buffers[:], self.store.cutoffs[:] = buffers_and_cutoffs(engine.route_switch)
        self.store.buffers[~arrays.keeps] = 0  # Such links are drawn afresh in each slot.
        pool = None
        if engine.shares_pool:
            pool = empty_pool(engine.route_switch, arrays, chooser.ranking, engine.random_ties)
            arrays = arrays._replace(tails=arrays.tails.copy())  # The pool rewrites these chances.
        self._arguments: tuple[Any, ...] = (
            chooser.choose,
            chooser.new_workspace(),
            arrays,
            slot,
            engine.link_index.for_replication(),
            self.store,
            _new_readiness(engine, slot.queues),
            pool,
            engine.spends_freshest,
            counters,
        )
        self._chunk = ArrivalEvents.empty(), 0  # The arrivals and length of the slots in hand.
        self._advance, self.failure = self._compiled(), chooser.failure

    def _compiled(self) -> Any:
        return compiled_with(_advance, *self._arguments, *self._chunk, 0, self._rng)

    def max_chunk(self, start: int) -> float:
        """Return the most slots to simulate in one go from slot `start`: there is no limit."""
        return np.inf

    def start_chunk(
        self, start: int, slots: int, arrivals: ArrivalEvents, candidates: Ints
    ) -> None:
        """Begin a chunk, the next `slots` slots of the run, with its arrivals in order of time.

        Draw when each link first makes or loses a pair in it. `start` and `candidates` are of use
        only to other loops.
        """
        self._chunk = arrivals, slots
        schedule_all_events(self.store, self._rng)

    def resume(self, now: int) -> Any:
        """Run the kernel from slot `now` of the current chunk of slots, until it ends or pauses.

        Returns the slot reached, the departures logged, the estimated nanoseconds of work, and
        whether the policy failed.
        """
        return self._advance(*self._arguments, *self._chunk, now, self._rng)


def _new_readiness(engine: Engine, queues: Ints) -> Readiness:
    """Return each type's chance of being ready, with these queues and no pair stored yet.

    A type is ready if it has a request waiting and pairs on all its links. Until a pair is stored,
    the chance is 0 for every type with a link that keeps pairs. After that, such a link counts as
    surely up, and `chances` is the product over the type's other links.
    """
    arrays, links = engine.arrays, len(engine.arrays.tails)
    up_chances = np.where(arrays.keeps, 1.0, arrays.tails[:, 0])
    chances = np.multiply.reduceat(up_chances[arrays.links], arrays.starts[:-1])
    chances *= arrays.chances > 0  # 0 for a type that can never be served.
    needs_store = np.logical_or.reduceat(arrays.keeps[arrays.links], arrays.starts[:-1])
    # `arrays.links` lists each type's links. Invert it, to list each link's types.
    type_of_entry = np.repeat(np.arange(len(queues)), np.diff(arrays.starts))
    return Readiness(
        chances=chances,
        waiting=new_sum_tree(chances * (queues > 0) * ~needs_store),
        jump_below=float(engine.jump_below),
        starts=np.append(0, np.cumsum(np.bincount(arrays.links, minlength=links))),
        requests=type_of_entry[np.argsort(arrays.links, kind="stable")],
        holding=np.zeros(links, np.bool_),
        hides_pairs=engine.is_max_weight,
        usable=np.zeros(links, np.int64),
    )


@lean_kernel
def _advance(
    choose: Choose,
    workspace: Any,
    arrays: SwitchArrays,
    slot: Slot,
    index: LinkIndex,
    store: PairStore,
    readiness: Readiness,
    pool: Pool | None,
    freshest: bool,
    counters: QueueCounters,
    arrivals: ArrivalEvents,
    end: int,
    now: int,
    rng: Generator,
) -> tuple[int, int, int, bool]:
    """Simulate links that keep pairs, from slot `now` until slot `end` or it is time to pause.

    Each pass applies the links' events that are due, and jumps towards the next event or arrival.
    If a type is ready on the way, the policy `choose` picks swaps (with its own data, `workspace`),
    and they spend the oldest pairs, or the `freshest`. It pauses when the log of departures is full
    or Ctrl-C is due a hearing.

    A link's event is a stored pair made or lost. A type is ready if it has a request waiting and
    pairs on all its links. After a jump, the links are drawn conditional on those of one type,
    `given`, being up. `given` is NONE if the slot is idle, and UNCONDITIONED for an ordinary draw.

    If links share a `pool` of memories, it is given out again after any change to the queues or the
    pairs. Without one, numba compiles those branches away.

    Returns the slot reached, the departures logged, the work in steps (estimated nanoseconds), and
    whether the policy failed.
    """
    joined, departures, steps = count_below(arrivals.slots, now), 0, 0
    # Leave room in the log for the most departures that one more slot can bring.
    log_capacity = len(counters.departure_slots) - len(slot.swaps)
    while now < end and steps < STEPS_A_CALL and departures <= log_capacity:
        if pool is not None:
            sharing_steps = share_pool(pool, arrays, slot.queues, store, now, rng)
            if sharing_steps:
                update_all_types(arrays, slot.queues, store, readiness)
            steps += sharing_steps
        next_event = run_link_events(arrays, slot.queues, store, readiness, now, rng)
        if pool is not None and pool.stale[0]:
            next_event = now + 1
        # The last slot in which the stored pairs and the queues are sure to be as they are now.
        last = min(end, next_event) - 1
        if joined < len(arrivals.slots):
            last = min(last, arrivals.slots[joined])
        now, given = jump(readiness.waiting, readiness.jump_below, now, last, rng)
        steps += 30 + 2 * len(slot.pairs) + collect_steps(store)

        if given != NONE:
            draw_link_state(arrays, index, slot, store, given, rng)
            ready = list_ready(arrays, index, slot)
            steps += search_steps(arrays, index)
            # A state drawn given one type counts only if that type is the first ready in it.
            # Otherwise a state with several ready types would come up too often.
            if ready and (given == UNCONDITIONED or given == slot.ready[0]):
                if readiness.hides_pairs:
                    _hide_unusable_pairs(arrays, slot, ready, readiness.usable)
                swaps, policy_steps = choose(workspace, arrays, slot, ready, rng)
                if swaps < 0:
                    return now, departures, steps, True
                steps += policy_steps + 100 * swaps
                departures = serve(
                    arrays, slot, swaps, store, readiness, freshest, counters, now, departures, rng
                )
                if pool is not None and swaps:  # Another type may now claim memories first.
                    pool.stale[0], pool.lead[0] = True, NONE
        now += 1
        while joined < len(arrivals.slots) and arrivals.slots[joined] < now:
            request = join(slot.queues, counters, arrivals, joined)
            for route in routes_for(counters.routes, request):
                update_type(arrays, slot.queues, readiness, route)
            joined += 1
            if pool is not None:
                pool.stale[0] = True
    return now, departures, steps, False


@subroutine
def serve(
    arrays: SwitchArrays,
    slot: Slot,
    swaps: int,
    store: PairStore,
    readiness: Readiness,
    freshest: bool,
    counters: QueueCounters,
    now: int,
    departures: int,
    rng: Generator,
) -> int:
    """Attempt the first `swaps` swaps of `slot.swaps`. Requests served leave in slot `now`.

    `departures` is the length of the log of departures, and its new length is returned.
    """
    for request in slot.swaps[:swaps]:
        if not slot.queues[request]:  # Another route has served the last request of this type.
            continue
        fidelity = swap_pairs(store, arrays, request, now, freshest)
        if rng.random() < arrays.q[request]:
            depart(slot.queues, counters, request, now, departures)
            record_fidelity(store, request, fidelity)
            departures += 1
        _update_after_swap(arrays, slot.queues, store, readiness, request, now, rng)
        if not slot.queues[request]:
            for route in routes_for(counters.routes, counters.routes.owners[request]):
                update_type(arrays, slot.queues, readiness, route)
    return departures


@subroutine
def run_link_events(
    arrays: SwitchArrays,
    queues: Ints,
    store: PairStore,
    readiness: Readiness,
    now: int,
    rng: Generator,
) -> int:
    """Make, lose and expire the stored pairs that are due by slot `now`. Return the next such slot.

    Where a link empties or gains its first pair, update `readiness`: each type's chance of having a
    request waiting and pairs on all its links.
    """
    for link in range(len(store.held)):
        if store.event_at[link] <= now:
            catch_up(store, link, now, rng)
            update_link(arrays, queues, store, readiness, link)
    soonest = store.event_at[0]
    for link in range(len(store.held)):
        soonest = min(soonest, store.event_at[link])
    return int(soonest)


@subroutine
def draw_link_state(
    arrays: SwitchArrays, index: LinkIndex, slot: Slot, store: PairStore, given: int, rng: Generator
) -> None:
    """Fill `slot.pairs`: from the store for links that keep pairs, and by a draw for the rest.

    Unless `given` is UNCONDITIONED, condition on the links of that type being up. Then list the
    links that are up in `index.up`, as a count and their positions.
    """
    for link in range(len(slot.pairs)):
        if arrays.keeps[link]:
            slot.pairs[link] = min(store.held[link], arrays.most_pairs[link])
        else:
            slot.pairs[link] = pairs_from_uniform(arrays.tails, link, rng.random())
    if given != UNCONDITIONED:
        for link in arrays.links[arrays.starts[given] : arrays.starts[given + 1]]:
            if not slot.pairs[link]:
                slot.pairs[link] = draw_pairs_at_least(arrays.tails, link, 1, rng)
    up = 0
    for position in range(len(slot.pairs)):
        # `index.links` is the links in the order of their positions. To avoid a branch, always
        # write the position, and lengthen the list only if that link has a pair.
        index.up[up + 1] = position
        up += slot.pairs[index.links[position]] > 0
    index.up[0] = up


@subroutine
def _hide_unusable_pairs(arrays: SwitchArrays, slot: Slot, ready: int, usable: Ints) -> None:
    """Cap each link's `slot.pairs` at the most that the types `slot.ready[:ready]` could spend.

    A type can swap no more often than its queue, or the pairs on its emptiest link. The cap removes
    no matching, and shrinks Max-Weight's search. `usable` is working space.

    A run is 310 times faster for it on all pairs of 8 links with unlimited buffers.
    """
    usable[:] = 0
    for request in slot.ready[:ready]:
        links = arrays.links[arrays.starts[request] : arrays.starts[request + 1]]
        most = slot.queues[request]
        for link in links:
            most = min(most, slot.pairs[link])
        for link in links:
            usable[link] += most
    for link in range(len(usable)):
        slot.pairs[link] = min(slot.pairs[link], usable[link], arrays.max_swaps)


@subroutine
def _update_after_swap(
    arrays: SwitchArrays,
    queues: Ints,
    store: PairStore,
    readiness: Readiness,
    request: int,
    now: int,
    rng: Generator,
) -> None:
    """After a swap of type `request` in slot `now`, redraw the next events of its storing links.

    Those events are the next pair made and the next lost, whose rates depend on the pairs held.
    Also update the types' chances of being servable, since a link or the queue may have emptied.
    """
    for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
        if arrays.keeps[link]:
            schedule_events(store, link, now + 1, rng)
            update_link(arrays, queues, store, readiness, link)
    update_type(arrays, queues, readiness, request)


@subroutine
def update_all_types(
    arrays: SwitchArrays, queues: Ints, store: PairStore, readiness: Readiness
) -> None:
    """Work out afresh each type's chance of being ready, after the links' memories have changed.

    A link that keeps pairs may have lost them. Any other is up with the chance `tails[link, 0]`.
    """
    for link in range(len(store.held)):
        readiness.holding[link] = store.held[link] > 0
    for request in arrays.order:  # The types that can ever be served.
        chance = 1.0
        for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
            chance *= 1.0 if arrays.keeps[link] else arrays.tails[link, 0]
        readiness.chances[request] = chance
        update_type(arrays, queues, readiness, request)


@subroutine
def update_link(
    arrays: SwitchArrays, queues: Ints, store: PairStore, readiness: Readiness, link: int
) -> None:
    """If a link has become empty or nonempty, update its types' chances of being ready.

    A type is ready if it has a request waiting and pairs on all its links. `readiness.holding` is
    whether each link held a pair at the last update.
    """
    if readiness.holding[link] != (store.held[link] > 0):
        readiness.holding[link] = store.held[link] > 0
        for request in readiness.requests[readiness.starts[link] : readiness.starts[link + 1]]:
            update_type(arrays, queues, readiness, request)


@subroutine
def update_type(arrays: SwitchArrays, queues: Ints, readiness: Readiness, request: int) -> None:
    """Update one type's chance of being ready, its leaf in the sum tree `readiness.waiting`.

    It is 0 unless a request is waiting and each of its storing links holds a pair. Then it is the
    chance that its other links come up.
    """
    possible = queues[request] > 0
    for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
        possible &= readiness.holding[link] | (not arrays.keeps[link])
    chance = readiness.chances[request] * possible
    # The leaves are the second half of the tree's array.
    if chance != readiness.waiting[len(readiness.waiting) // 2 + request]:
        set_leaf(readiness.waiting, request, chance)
