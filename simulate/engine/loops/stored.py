"""The loop over slots where links keep pairs, for a policy that looks at the queues.

Between two changes of the store or arrivals, the switch is one that keeps nothing, in which a link
that holds a pair is always up. So the loop jumps as that of `slots` does, with a_i the chance that
the other links of type i come up. The policy never discards.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import STEPS_A_CALL, compiled_with, lean_kernel, subroutine
from simulate.engine.link_states import (
    ANY,
    Finder,
    draw_pairs,
    list_ready,
    pairs_if_up,
    search_steps,
)
from simulate.engine.pair_store import (
    Store,
    catch_up,
    deliver,
    limits_of,
    new_store,
    read_steps,
    restart,
    spend,
    wind_clocks,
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


class _Watch(NamedTuple):
    """What tells the loop when a slot may be of use.

    Attributes:
        chances: For each type, a_i.
        waiting: The tree of a_i, with 0 for a type that lacks a request or a stored pair.
        jump_below: Jump when their sum is less than this.
        starts, requests: Link j is needed by the types `requests[starts[j]:starts[j + 1]]`.
        holding: Whether each link held a pair when the tree was last told.
        trims, usable: Whether to hide the pairs that no request could use; and working space.
    """

    chances: Floats
    waiting: Floats
    jump_below: float
    starts: Ints
    requests: Ints
    holding: Bools
    trims: bool
    usable: Ints


class Loop:
    """One replication's store, under a policy."""

    def __init__(self, engine: Engine, slot: Slot, counters: QueueCounters, rng: Generator) -> None:
        arrays, chooser = engine.arrays, engine.chooser
        self.store, self._rng = new_store(engine.rack, len(arrays.q)), rng
        self.store.buffers[:], self.store.cutoffs[:] = limits_of(engine.switch)
        self.store.buffers[~arrays.keeps] = 0
        self._arguments = (
            *(chooser.choose, chooser.new_workspace(), arrays, slot, engine.finder.fresh()),
            *(self.store, _watch(engine, slot.queues), counters),
        )
        self._stretch = ArrivalEvents.empty(), 0
        self._advance = compiled_with(_advance, *self._arguments, *self._stretch, 0, rng)
        self.failure = chooser.failure

    def longest(self, start: int) -> float:
        return np.inf

    def open(self, start: int, slots: int, arrivals: ArrivalEvents, candidates: Ints) -> None:
        self._stretch = arrivals, slots
        wind_clocks(self.store, self._rng)

    def resume(self, now: int) -> Any:
        return self._advance(*self._arguments, *self._stretch, now, self._rng)


def _watch(engine: Engine, queues: Ints) -> _Watch:
    arrays, links = engine.arrays, len(engine.arrays.tails)
    up = np.where(arrays.keeps, 1.0, arrays.tails[:, 0])
    chances = np.multiply.reduceat(up[arrays.links], arrays.starts[:-1]) * (arrays.chances > 0)
    needs_store = np.logical_or.reduceat(arrays.keeps[arrays.links], arrays.starts[:-1])
    owners = np.repeat(np.arange(len(queues)), np.diff(arrays.starts))
    return _Watch(
        chances=chances,
        waiting=new_tree(chances * (queues > 0) * ~needs_store),
        jump_below=float(engine.jump_below),
        starts=np.append(0, np.cumsum(np.bincount(arrays.links, minlength=links))),
        requests=owners[np.argsort(arrays.links, kind="stable")],
        holding=np.zeros(links, np.bool_),
        trims=engine.is_max_weight,
        usable=np.zeros(links, np.int64),
    )


@lean_kernel
def _advance(
    choose: Choose,
    plan: Any,
    arrays: SwitchArrays,
    slot: Slot,
    finder: Finder,
    store: Store,
    watch: _Watch,
    counters: QueueCounters,
    arrivals: ArrivalEvents,
    end: int,
    now: int,
    rng: Generator,
) -> tuple[int, int, int, bool]:
    """Run from slot `now` for a while, and answer as `slots.advance` does."""
    joined, departures, steps = count_below(arrivals.slots, now), 0, 0
    room = len(counters.departure_slots) - len(slot.swaps)
    while now < end and steps < STEPS_A_CALL and departures <= room:
        last = min(end, _change_links(arrays, slot.queues, store, watch, now, rng)) - 1
        if joined < len(arrivals.slots):
            last = min(last, arrivals.slots[joined])
        now, given = _jump(watch, now, last, rng)
        steps += 30 + 2 * len(slot.pairs) + read_steps(store)

        if given != NONE:
            _show_pairs(arrays, finder, slot, store, given, rng)
            ready = list_ready(arrays, finder, slot)
            steps += search_steps(arrays, finder)
            if ready and (given == ANY or given == slot.ready[0]):
                if watch.trims:
                    _trim(arrays, slot, ready, watch.usable)
                swaps, effort = choose(plan, arrays, slot, ready, rng)
                if swaps < 0:
                    return now, departures, steps, True
                steps += effort + 100 * swaps
                for request in slot.swaps[:swaps]:
                    fidelity = spend(store, arrays, request, now)
                    if rng.random() < arrays.q[request]:
                        depart(slot.queues, counters, request, now, departures)
                        deliver(store, request, fidelity)
                        departures += 1
                    _note_swap(arrays, slot.queues, store, watch, request, now, rng)
        now += 1
        while joined < len(arrivals.slots) and arrivals.slots[joined] < now:
            _note_type(arrays, slot.queues, watch, join(slot.queues, counters, arrivals, joined))
            joined += 1
    return now, departures, steps, False


@subroutine
def _change_links(
    arrays: SwitchArrays, queues: Ints, store: Store, watch: _Watch, now: int, rng: Generator
) -> int:
    """Make this slot's changes to the store, and return the slot of the next."""
    for link in range(len(store.held)):
        if store.change_at[link] <= now:
            catch_up(store, link, now, rng)
            _note_link(arrays, queues, store, watch, link)
    soonest = store.change_at[0]
    for link in range(len(store.held)):
        soonest = min(soonest, store.change_at[link])
    return int(soonest)


@subroutine
def _jump(watch: _Watch, now: int, last: int, rng: Generator) -> tuple[int, int]:
    """Return the next slot to look at, up to `last`, and the type whose links are up in it."""
    chance = watch.waiting[1]
    if chance >= watch.jump_below:
        return now, ANY
    gap = failures(chance, rng)
    if gap >= last - now + 1:
        return last, NONE
    return now + int(gap), pick(watch.waiting, rng.random() * chance)


@subroutine
def _show_pairs(
    arrays: SwitchArrays, finder: Finder, slot: Slot, store: Store, given: int, rng: Generator
) -> None:
    """Write the stored pairs, and draw those of the other links given that this type's are up."""
    for link in range(len(slot.pairs)):
        if arrays.keeps[link]:
            slot.pairs[link] = min(store.held[link], arrays.most_pairs[link])
        else:
            slot.pairs[link] = draw_pairs(arrays.tails, link, rng.random())
    if given != ANY:
        for link in arrays.links[arrays.starts[given] : arrays.starts[given + 1]]:
            if not slot.pairs[link]:
                slot.pairs[link] = pairs_if_up(arrays.tails, link, 1, rng)
    live = 0
    for position in range(len(slot.pairs)):
        finder.live[live + 1] = position
        live += slot.pairs[finder.links[position]] > 0
    finder.live[0] = live


@subroutine
def _trim(arrays: SwitchArrays, slot: Slot, ready: int, usable: Ints) -> None:
    """Hide the pairs that no matching could use, which would only slow the search for the best."""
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
def _note_swap(
    arrays: SwitchArrays,
    queues: Ints,
    store: Store,
    watch: _Watch,
    request: int,
    now: int,
    rng: Generator,
) -> None:
    for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
        if arrays.keeps[link]:
            restart(store, link, now + 1, rng)
            _note_link(arrays, queues, store, watch, link)
    _note_type(arrays, queues, watch, request)


@subroutine
def _note_link(arrays: SwitchArrays, queues: Ints, store: Store, watch: _Watch, link: int) -> None:
    if watch.holding[link] != (store.held[link] > 0):
        watch.holding[link] = store.held[link] > 0
        for request in watch.requests[watch.starts[link] : watch.starts[link + 1]]:
            _note_type(arrays, queues, watch, request)


@subroutine
def _note_type(arrays: SwitchArrays, queues: Ints, watch: _Watch, request: int) -> None:
    hopeful = queues[request] > 0
    for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
        hopeful &= watch.holding[link] | (not arrays.keeps[link])
    chance = watch.chances[request] * hopeful
    if chance != watch.waiting[len(watch.waiting) // 2 + request]:
        set_chance(watch.waiting, request, chance)
