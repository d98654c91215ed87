"""The loop over slots where links keep pairs, for a policy that looks at the queues.

Between two changes of the store or arrivals, the switch is one that keeps nothing, in which a link
that holds a pair is always up. So the loop jumps as that of `slots` does, with a_i the chance that
the other links of type i come up. The policy never discards.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.arrivals import Timetable
from simulate.engine.compiling import STEPS_A_CALL, compiled_with, lean_kernel, subroutine
from simulate.engine.layout import Layout, Slot
from simulate.engine.ledger import (
    NONE,
    Ledger,
    count_below,
    depart,
    failures,
    join,
    new_tree,
    pick,
    set_chance,
)
from simulate.engine.policies.chooser import Choose
from simulate.engine.setup import Engine
from simulate.engine.states import ANY, Finder, draw_pairs, list_ready, pairs_if_up, search_steps
from simulate.engine.stored.store import (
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

    def __init__(self, engine: Engine, slot: Slot, ledger: Ledger, rng: Generator) -> None:
        layout, chooser = engine.layout, engine.chooser
        self.store, self._rng = new_store(engine.rack, len(layout.q)), rng
        self.store.buffers[:], self.store.cutoffs[:] = limits_of(engine.switch)
        self.store.buffers[~layout.keeps] = 0
        self._arguments = (
            *(chooser.choose, chooser.new_plan(), layout, slot, engine.finder.fresh()),
            *(self.store, _watch(engine, slot.queues), ledger),
        )
        self._stretch = Timetable.empty(), 0
        self._advance = compiled_with(_advance, *self._arguments, *self._stretch, 0, rng)
        self.failure = chooser.failure

    def longest(self, start: int) -> float:
        return np.inf

    def open(self, start: int, slots: int, arrivals: Timetable, candidates: Ints) -> None:
        self._stretch = arrivals, slots
        wind_clocks(self.store, self._rng)

    def resume(self, now: int) -> Any:
        return self._advance(*self._arguments, *self._stretch, now, self._rng)


def _watch(engine: Engine, queues: Ints) -> _Watch:
    layout, links = engine.layout, len(engine.layout.tails)
    up = np.where(layout.keeps, 1.0, layout.tails[:, 0])
    chances = np.multiply.reduceat(up[layout.links], layout.starts[:-1]) * (layout.chances > 0)
    needs_store = np.logical_or.reduceat(layout.keeps[layout.links], layout.starts[:-1])
    owners = np.repeat(np.arange(len(queues)), np.diff(layout.starts))
    return _Watch(
        chances=chances,
        waiting=new_tree(chances * (queues > 0) * ~needs_store),
        jump_below=float(engine.jump_below),
        starts=np.append(0, np.cumsum(np.bincount(layout.links, minlength=links))),
        requests=owners[np.argsort(layout.links, kind="stable")],
        holding=np.zeros(links, np.bool_),
        trims=engine.is_max_weight,
        usable=np.zeros(links, np.int64),
    )


@lean_kernel
def _advance(
    choose: Choose,
    plan: Any,
    layout: Layout,
    slot: Slot,
    finder: Finder,
    store: Store,
    watch: _Watch,
    ledger: Ledger,
    arrivals: Timetable,
    end: int,
    now: int,
    rng: Generator,
) -> tuple[int, int, int, bool]:
    """Run from slot `now` for a while, and answer as `slots.advance` does."""
    joined, departures, steps = count_below(arrivals.slots, now), 0, 0
    room = len(ledger.departure_slots) - len(slot.swaps)
    while now < end and steps < STEPS_A_CALL and departures <= room:
        last = min(end, _change_links(layout, slot.queues, store, watch, now, rng)) - 1
        if joined < len(arrivals.slots):
            last = min(last, arrivals.slots[joined])
        now, given = _jump(watch, now, last, rng)
        steps += 30 + 2 * len(slot.pairs) + read_steps(store)

        if given != NONE:
            _show_pairs(layout, finder, slot, store, given, rng)
            ready = list_ready(layout, finder, slot)
            steps += search_steps(layout, finder)
            if ready and (given == ANY or given == slot.ready[0]):
                if watch.trims:
                    _trim(layout, slot, ready, watch.usable)
                swaps, effort = choose(plan, layout, slot, ready, rng)
                if swaps < 0:
                    return now, departures, steps, True
                steps += effort + 100 * swaps
                for request in slot.swaps[:swaps]:
                    fidelity = spend(store, layout, request, now)
                    if rng.random() < layout.q[request]:
                        depart(slot.queues, ledger, request, now, departures)
                        deliver(store, request, fidelity)
                        departures += 1
                    _note_swap(layout, slot.queues, store, watch, request, now, rng)
        now += 1
        while joined < len(arrivals.slots) and arrivals.slots[joined] < now:
            _note_type(layout, slot.queues, watch, join(slot.queues, ledger, arrivals, joined))
            joined += 1
    return now, departures, steps, False


@subroutine
def _change_links(
    layout: Layout, queues: Ints, store: Store, watch: _Watch, now: int, rng: Generator
) -> int:
    """Make this slot's changes to the store, and return the slot of the next."""
    for link in range(len(store.held)):
        if store.change_at[link] <= now:
            catch_up(store, link, now, rng)
            _note_link(layout, queues, store, watch, link)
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
    layout: Layout, finder: Finder, slot: Slot, store: Store, given: int, rng: Generator
) -> None:
    """Write the stored pairs, and draw those of the other links given that this type's are up."""
    for link in range(len(slot.pairs)):
        if layout.keeps[link]:
            slot.pairs[link] = min(store.held[link], layout.most_pairs[link])
        else:
            slot.pairs[link] = draw_pairs(layout.tails, link, rng.random())
    if given != ANY:
        for link in layout.links[layout.starts[given] : layout.starts[given + 1]]:
            if not slot.pairs[link]:
                slot.pairs[link] = pairs_if_up(layout.tails, link, 1, rng)
    live = 0
    for position in range(len(slot.pairs)):
        finder.live[live + 1] = position
        live += slot.pairs[finder.links[position]] > 0
    finder.live[0] = live


@subroutine
def _trim(layout: Layout, slot: Slot, ready: int, usable: Ints) -> None:
    """Hide the pairs that no matching could use, which would only slow the search for the best."""
    usable[:] = 0
    for request in slot.ready[:ready]:
        links = layout.links[layout.starts[request] : layout.starts[request + 1]]
        most = slot.queues[request]
        for link in links:
            most = min(most, slot.pairs[link])
        for link in links:
            usable[link] += most
    for link in range(len(usable)):
        slot.pairs[link] = min(slot.pairs[link], usable[link], layout.max_swaps)


@subroutine
def _note_swap(
    layout: Layout,
    queues: Ints,
    store: Store,
    watch: _Watch,
    request: int,
    now: int,
    rng: Generator,
) -> None:
    for link in layout.links[layout.starts[request] : layout.starts[request + 1]]:
        if layout.keeps[link]:
            restart(store, link, now + 1, rng)
            _note_link(layout, queues, store, watch, link)
    _note_type(layout, queues, watch, request)


@subroutine
def _note_link(layout: Layout, queues: Ints, store: Store, watch: _Watch, link: int) -> None:
    if watch.holding[link] != (store.held[link] > 0):
        watch.holding[link] = store.held[link] > 0
        for request in watch.requests[watch.starts[link] : watch.starts[link + 1]]:
            _note_type(layout, queues, watch, request)


@subroutine
def _note_type(layout: Layout, queues: Ints, watch: _Watch, request: int) -> None:
    hopeful = queues[request] > 0
    for link in layout.links[layout.starts[request] : layout.starts[request + 1]]:
        hopeful &= watch.holding[link] | (not layout.keeps[link])
    chance = watch.chances[request] * hopeful
    if chance != watch.waiting[len(watch.waiting) // 2 + request]:
        set_chance(watch.waiting, request, chance)
