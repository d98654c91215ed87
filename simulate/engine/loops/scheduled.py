"""The loop over slots where links keep pairs, for a schedule that never looks at the queues.

Each table, and each type that is in none, is an *actor* that sleeps until the next slot in which it
may do something. A link is brought up to date only when an actor looks at it.
"""

import bisect
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import STEPS_A_CALL, lean_kernel, subroutine
from simulate.engine.pair_store import (
    NEVER,
    Store,
    birth,
    catch_up,
    deliver,
    drop,
    limits_of,
    new_store,
    read_steps,
    restart,
    spend,
    wind_clocks,
)
from simulate.engine.policies.schedule import misfit
from simulate.engine.queues import QueueCounters, count_below, depart, failures, join
from simulate.engine.schedule_arrays import Programme, Script, pair_key
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays


class _Actors(NamedTuple):
    """The tables, and then the types that are in none.

    Attributes:
        wakes: The slot in which each is next looked at.
        due: For each table, whether it has already been drawn that it acts then.
        credits: For each type, its credits at the start of the stretch, less those spent since.
    """

    wakes: Ints
    due: Bools
    credits: Floats


class Loop:
    """One replication's store, under a schedule."""

    def __init__(
        self,
        engine: Engine,
        schedule: Programme,
        slot: Slot,
        counters: QueueCounters,
        rng: Generator,
    ) -> None:
        script, types, tables = schedule.script, len(slot.queues), len(schedule.parts)
        self._programme, self._rng = schedule, rng
        self.store = new_store(engine.rack, types)
        self._buffers, self.store.cutoffs[:] = limits_of(engine.switch)
        self.store.buffers[:] = self._buffers * script.pooled
        wakes = np.zeros(tables + len(script.untabled), np.int64)
        self._actors = _Actors(wakes, np.zeros(tables, np.bool_), np.zeros(types))
        self._running: list[list[int]] = [[] for _ in schedule.rotas]
        self._arguments = engine.arrays, script, self._actors, self.store, slot, counters
        self._stretch = ArrivalEvents.empty(), 0
        self.resume(0)  # Compiles.

    def longest(self, start: int) -> float:
        """Return the slots until a phase ends."""
        turning = [rota.ends for rota in self._programme.rotas if len(rota.ends) > 1]
        places = [(ends, start % ends[-1]) for ends in turning]
        return min((ends[bisect.bisect(ends, at)] - at for ends, at in places), default=math.inf)

    def open(self, start: int, slots: int, arrivals: ArrivalEvents, candidates: Ints) -> None:
        script, parts, rotas, _ = self._programme
        wakes, due, credits = self._actors
        credits += np.nan_to_num(script.credit_rates, posinf=0) * self._stretch[1]
        self._stretch = arrivals, slots
        wakes[: len(parts)], wakes[len(parts) :], due[:] = NEVER, 0, False
        for group, rota in enumerate(rotas):
            phase = bisect.bisect(rota.ends, start % rota.ends[-1]) if len(rota.ends) > 1 else 0
            if rota.phases[phase] != self._running[group]:
                self._change_phase(group, rota.phases[phase])
            for table in rota.phases[phase]:
                wakes[table] = (parts[table].offset - start) % parts[table].stride
        wind_clocks(self.store, self._rng)

    def resume(self, now: int) -> Any:
        return _advance(*self._arguments, *self._stretch, now, self._rng)

    def failure(self) -> BaseException:
        return misfit("it attempts more swaps in a slot than max_swaps allows")

    def _change_phase(self, group: int, tables: list[int]) -> None:
        store, parts = self.store, self._programme.parts
        for table in self._running[group]:
            for emptied in (store.buffers, store.held, store.dated):
                emptied[parts[table].links] = 0
        for table in tables:
            part = parts[table]
            store.buffers[part.links] = self._buffers[part.links]
            store.limits[part.links], store.cutoffs[part.links] = part.buffers, part.cutoffs
        self._running[group] = tables


@lean_kernel
def _advance(
    arrays: SwitchArrays,
    script: Script,
    actors: _Actors,
    store: Store,
    slot: Slot,
    counters: QueueCounters,
    arrivals: ArrivalEvents,
    end: int,
    now: int,
    rng: Generator,
) -> tuple[int, int, int, bool]:
    """Run from slot `now` for a while, and answer as `slots.advance` does."""
    joined, departures, steps = count_below(arrivals.slots, now), 0, 0
    room, tables = len(counters.departure_slots) - len(slot.swaps), len(script.strides)
    while True:
        now = end
        for wake in actors.wakes:
            now = min(now, wake)
        while joined < len(arrivals.slots) and arrivals.slots[joined] < now:
            join(slot.queues, counters, arrivals, joined)
            joined += 1
        if now == end or steps > STEPS_A_CALL or departures > room:
            return now, departures, steps, False

        swaps = 0
        for actor in range(len(actors.wakes)):
            if actors.wakes[actor] != now:
                continue
            row = NONE
            if actor < tables:
                row = _consult(script, actors, store, actor, now, rng)
                begin = script.swap_starts[row]
                wanted = 0 if row == NONE else script.swap_starts[row + 1] - begin
            else:
                begin, wanted = 0, arrays.max_swaps - swaps
            for turn in range(wanted):
                is_table = actor < tables
                request = (
                    script.swaps[begin + turn] if is_table else script.untabled[actor - tables]
                )
                if not _draw_on_pool(arrays, script, actors, store, request, now, rng):
                    if is_table:
                        continue
                    break
                swaps += 1
                if swaps > arrays.max_swaps:
                    return now, departures, steps, True
                fidelity = spend(store, arrays, request, now)
                if slot.queues[request] and rng.random() < arrays.q[request]:
                    depart(slot.queues, counters, request, now, departures)
                    deliver(store, request, fidelity)
                    departures += 1
                for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
                    if script.pooled[link]:
                        restart(store, link, now + 1, rng)
            if row != NONE:
                _keep(script, store, actor, row, now, rng)
            elif actor >= tables:
                request = script.untabled[actor - tables]
                actors.wakes[actor] = _next_chance(arrays, script, actors, store, request, now)
            steps += 100
        steps += 50 * swaps + 2 * len(actors.wakes) + read_steps(store)


@subroutine
def _consult(
    script: Script, actors: _Actors, store: Store, table: int, now: int, rng: Generator
) -> int:
    """Return the row that a table follows in this slot, or NONE. Say when it is next looked at."""
    stride, change, ageing = script.strides[table], NEVER, False
    for column in range(script.link_starts[table], script.link_starts[table + 1]):
        link = script.links[column]
        catch_up(store, link, now, rng)
        change = min(change, store.change_at[link])
        ageing |= store.held[link] > 0 and script.class_widths[column] != NEVER
    # This many consultations, with this one, come before a link changes.
    calm = (change - now - 1) // stride + 1
    state = _find(script, store, table, now)
    if state == NONE:
        dropped = _keep(script, store, table, NONE, now, rng)
        actors.wakes[table] = now + stride * (1 if dropped else calm)
        return NONE

    begin, end = script.row_starts[state], script.row_starts[state + 1]
    chance = script.totals[end - 1] if begin < end else 0.0
    if ageing:  # The state is another at the next consultation.
        calm = 1 if chance else min(calm, _rest(script, store, table, state, now))
    gap = 0.0 if actors.due[table] else failures(chance, rng)
    actors.due[table] = 0 < gap < calm
    if gap:
        actors.wakes[table] = now + stride * (int(gap) if gap < calm else calm)
        return NONE
    actors.wakes[table] = now + stride
    return int(begin + count_below(script.totals[begin : end - 1], (1 - rng.random()) * chance))


@subroutine
def _find(script: Script, store: Store, table: int, now: int) -> int:
    """Return the state that the pairs now held make in slot `now`; NONE if it is not listed."""
    key = np.uint64(0)
    for column in range(script.link_starts[table], script.link_starts[table + 1]):
        link, width = script.links[column], script.class_widths[column]
        for rank in range(store.held[link]):
            age_class = 0 if width == NEVER else (now - birth(store, link, rank)) // width
            key += pair_key(np.uint64(link), np.uint64(age_class))
    begin, end = script.state_starts[table], script.state_starts[table + 1]
    state = begin + count_below(script.keys[begin:end], key)
    return int(state) if state < end and script.keys[state] == key else NONE


@subroutine
def _rest(script: Script, store: Store, table: int, state: int, now: int) -> int:
    """Count the consultations, from this one on, in which the pairs now held are left to age."""
    if script.rests[state] < 0:
        rest, later = 0, state
        while later != NONE and script.row_starts[later] == script.row_starts[later + 1]:
            rest += 1
            later = _find(script, store, table, now + rest * script.strides[table])
        script.rests[state] = rest
    return int(script.rests[state])


@subroutine
def _keep(script: Script, store: Store, table: int, row: int, now: int, rng: Generator) -> int:
    """Drop all but what a row keeps, which for NONE is nothing. Return the pairs dropped."""
    first, dropped = script.link_starts[table], 0
    for column in range(first, script.link_starts[table + 1]):
        link = script.links[column]
        kept = 0 if row == NONE else script.kept[script.kept_starts[row] + column - first]
        spare = store.held[link] - kept
        drop(store, link, spare)
        dropped += spare
        if spare or row != NONE:
            restart(store, link, now + 1, rng)
    return dropped


@subroutine
def _draw_on_pool(
    arrays: SwitchArrays,
    script: Script,
    actors: _Actors,
    store: Store,
    request: int,
    now: int,
    rng: Generator,
) -> bool:
    """Tell whether a type has the credit and the pooled pairs for a swap. Take the credit."""
    if not arrays.chances[request]:
        return False
    enough = actors.credits[request] + script.credit_rates[request] * (now + 1) >= 1
    for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
        if script.pooled[link]:
            catch_up(store, link, now, rng)
            enough &= store.held[link] > 0
    actors.credits[request] -= enough
    return bool(enough)


@subroutine
def _next_chance(
    arrays: SwitchArrays, script: Script, actors: _Actors, store: Store, request: int, now: int
) -> int:
    """Return the first later slot in which a type in no table could have a credit and its pairs."""
    earned = (1 - actors.credits[request]) / script.credit_rates[request] - 1
    wake = max(now + 1, int(np.ceil(min(max(earned, 0.0), float(NEVER)))))
    for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
        if not store.held[link]:
            wake = max(wake, store.change_at[link])
    return wake
