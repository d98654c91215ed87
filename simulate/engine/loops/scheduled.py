"""The loop over slots where links keep pairs, for a static randomised schedule.

The schedule never looks at the queues. It is a set of decision tables, each of which maps the ages
of the pairs on a few links to a random action; `schedule_arrays` describes them.

This is next-event simulation. A calendar holds, for each table and for each type that is in none,
the next slot in which it may act. A link is brought up to date only when one of them reads it.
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
    PairStore,
    birth_slot,
    buffers_and_cutoffs,
    catch_up,
    collect_steps,
    drop_oldest,
    new_store,
    record_fidelity,
    schedule_all_events,
    schedule_events,
    swap_oldest_pairs,
)
from simulate.engine.policies.schedule import misfit
from simulate.engine.queues import QueueCounters, depart, join
from simulate.engine.randomness import count_below, geometric
from simulate.engine.schedule_arrays import CompiledSchedule, ScheduleArrays, pair_hash
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays


class _Calendar(NamedTuple):
    """The event calendar. Its entries are the tables, and then the types that are in no table.

    Attributes:
        next_slots: For each entry, the slot in which it is next run.
        committed: For each table, whether it has already been drawn that it acts in that slot.
        tokens: For each type, its token bucket at the start of the chunk, less those spent since.
    """

    next_slots: Ints
    committed: Bools
    tokens: Floats


class ScheduledLoop:
    """One replication's stored pairs under a schedule. It is a `replication.SlotLoop`."""

    def __init__(
        self,
        engine: Engine,
        schedule: CompiledSchedule,
        slot: Slot,
        counters: QueueCounters,
        rng: Generator,
    ) -> None:
        """Make an empty store and calendar, with no phase running yet, and compile the kernel."""
        tables, types, table_count = schedule.tables, len(slot.queues), len(schedule.settings)
        self._schedule, self._rng = schedule, rng
        self.store = new_store(engine.storage, types)
        self._buffers, self.store.cutoffs[:] = buffers_and_cutoffs(engine.switch)
        # Any other link stores only while a table that uses it is running.
        self.store.buffers[:] = self._buffers * tables.unlimited
        self._calendar = _Calendar(
            next_slots=np.zeros(table_count + len(tables.tableless), np.int64),
            committed=np.zeros(table_count, np.bool_),
            tokens=np.zeros(types),
        )
        self._running: list[list[int]] = [[] for _ in schedule.phase_cycles]
        self._arguments = engine.arrays, tables, self._calendar, self.store, slot, counters
        self._arrivals, self._slots = ArrivalEvents.empty(), 0
        self.resume(0)  # Compiles.

    def max_chunk(self, start: int) -> float:
        """Return the slots from slot `start` until some group's phase ends, and so must a chunk."""
        slots = math.inf
        for _, ends in self._schedule.phase_cycles:
            if len(ends) > 1:
                position = start % ends[-1]
                slots = min(slots, ends[bisect.bisect(ends, position)] - position)
        return slots

    def start_chunk(
        self, start: int, slots: int, arrivals: ArrivalEvents, candidates: Ints
    ) -> None:
        """Begin a chunk of so many slots, at slot `start` of the run.

        Credit the tokens earned in the previous chunk, put each group in the phase that is due, and
        enter the first decision epoch of each running table in the calendar.
        """
        tables, settings, phase_cycles, _ = self._schedule
        next_slots, committed, tokens = self._calendar
        tokens += np.nan_to_num(tables.token_rates, posinf=0) * self._slots
        self._arrivals, self._slots = arrivals, slots

        next_slots[: len(settings)] = NEVER
        next_slots[len(settings) :] = 0
        committed[:] = False
        for group, (phases, ends) in enumerate(phase_cycles):
            phase = bisect.bisect(ends, start % ends[-1]) if len(ends) > 1 else 0
            if phases[phase] != self._running[group]:
                self._change_phase(group, phases[phase])
            for table in phases[phase]:
                next_slots[table] = (settings[table].offset - start) % settings[table].period
        schedule_all_events(self.store, self._rng)

    def resume(self, now: int) -> Any:
        """Run the kernel from slot `now` of the chunk, and return what it returns."""
        return _advance(*self._arguments, self._arrivals, self._slots, now, self._rng)

    def failure(self) -> BaseException:
        """Return the error to raise when the kernel reports that the schedule failed."""
        return misfit("it attempts more swaps in a slot than max_swaps allows")

    def _change_phase(self, group: int, tables: list[int]) -> None:
        """Empty the links of a group's running tables, and set up the links of `tables` instead."""
        store, settings = self.store, self._schedule.settings
        for table in self._running[group]:
            for emptied in (store.buffers, store.held, store.dated):
                emptied[settings[table].links] = 0
        for table in tables:
            links = settings[table].links
            store.buffers[links] = self._buffers[links]
            store.limits[links] = settings[table].buffers
            store.cutoffs[links] = settings[table].cutoffs
        self._running[group] = tables


@lean_kernel
def _advance(
    arrays: SwitchArrays,
    tables: ScheduleArrays,
    calendar: _Calendar,
    store: PairStore,
    slot: Slot,
    counters: QueueCounters,
    arrivals: ArrivalEvents,
    end: int,
    now: int,
    rng: Generator,
) -> tuple[int, int, int, bool]:
    """Follow a schedule from slot `now` until slot `end`, or it is time to pause.

    Each pass goes to the earliest slot in the calendar, admits the arrivals before it, and runs the
    entries that are due. A table samples a row, attempts its swaps, and discards what the row does
    not retain. A type in no table swaps for as long as it has tokens and pairs. Pairs are spent
    even if no request waits. It pauses when the log of departures is full or Ctrl-C is due a
    hearing.

    Returns the slot reached, the departures logged, the work in steps, and whether the schedule
    failed by exceeding `max_swaps`.
    """
    joined, departures, steps = count_below(arrivals.slots, now), 0, 0
    log_capacity = len(counters.departure_slots) - len(slot.swaps)
    table_count = len(tables.periods)
    while True:
        now = end
        for next_slot in calendar.next_slots:
            now = min(now, next_slot)
        while joined < len(arrivals.slots) and arrivals.slots[joined] < now:
            join(slot.queues, counters, arrivals, joined)
            joined += 1
        if now == end or steps > STEPS_A_CALL or departures > log_capacity:
            return now, departures, steps, False

        swaps = 0
        for entry in range(len(calendar.next_slots)):
            if calendar.next_slots[entry] != now:
                continue
            is_table = entry < table_count
            if is_table:
                row = _sample_row(tables, calendar, store, entry, now, rng)
                begin = tables.swap_starts[row]
                wanted = 0 if row == NONE else tables.swap_starts[row + 1] - begin
                request = NONE
            else:
                row, begin = NONE, 0
                wanted = arrays.max_swaps - swaps
                request = tables.tableless[entry - table_count]

            for turn in range(wanted):
                if is_table:
                    request = tables.swaps[begin + turn]
                if not _take_token(arrays, tables, calendar, store, request, now, rng):
                    if is_table:
                        continue
                    break
                swaps += 1
                if swaps > arrays.max_swaps:
                    return now, departures, steps, True
                fidelity = swap_oldest_pairs(store, arrays, request, now)
                if slot.queues[request] and rng.random() < arrays.q[request]:
                    depart(slot.queues, counters, request, now, departures)
                    record_fidelity(store, request, fidelity)
                    departures += 1
                for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
                    if tables.unlimited[link]:
                        schedule_events(store, link, now + 1, rng)

            if row != NONE:
                _discard(tables, store, entry, row, now, rng)
            elif not is_table:
                next_slot = _next_possible_swap(arrays, tables, calendar, store, request, now)
                calendar.next_slots[entry] = next_slot
            steps += 100
        steps += 50 * swaps + 2 * len(calendar.next_slots) + collect_steps(store)


@subroutine
def _sample_row(
    tables: ScheduleArrays,
    calendar: _Calendar,
    store: PairStore,
    table: int,
    now: int,
    rng: Generator,
) -> int:
    """Draw the row (the action) that a table follows at its decision epoch `now`, or NONE for none.

    Also enter its next epoch of interest in the calendar. While its state stands still, it acts
    with the same chance at each epoch, so the epochs until it acts are geometric and are skipped.
    The skip stops where the state may change: at a link's next event, or when pairs move up an age
    class. In a state that the table does not list, every pair is discarded.
    """
    period, next_event, ageing = tables.periods[table], NEVER, False
    for column in range(tables.link_starts[table], tables.link_starts[table + 1]):
        link = tables.links[column]
        catch_up(store, link, now, rng)
        next_event = min(next_event, store.event_at[link])
        ageing |= store.held[link] > 0 and tables.class_widths[column] != NEVER
    # This many epochs, with this one, come before any link has an event.
    steady_epochs = (next_event - now - 1) // period + 1
    state = _find_state(tables, store, table, now)
    if state == NONE:
        dropped = _discard(tables, store, table, NONE, now, rng)
        calendar.next_slots[table] = now + period * (1 if dropped else steady_epochs)
        return NONE

    begin, end = tables.row_starts[state], tables.row_starts[state + 1]
    chance = tables.cumulative[end - 1] if begin < end else 0.0
    if ageing and chance:  # The state is another at the next epoch.
        steady_epochs = 1
    elif ageing:
        steady_epochs = min(steady_epochs, _count_idle_epochs(tables, store, table, state, now))
    gap = 0.0 if calendar.committed[table] else geometric(chance, rng)
    calendar.committed[table] = 0 < gap < steady_epochs
    if gap:
        skipped = int(gap) if gap < steady_epochs else steady_epochs
        calendar.next_slots[table] = now + period * skipped
        return NONE
    calendar.next_slots[table] = now + period
    point = (1 - rng.random()) * chance
    return int(begin + count_below(tables.cumulative[begin : end - 1], point))


@subroutine
def _find_state(tables: ScheduleArrays, store: PairStore, table: int, now: int) -> int:
    """Return the index of a table's state in slot `now`, or NONE if the table does not list it.

    The state is the age class of each pair now on its links. It is found by binary search for the
    sum of the pairs' hashes.
    """
    state_hash = np.uint64(0)
    for column in range(tables.link_starts[table], tables.link_starts[table + 1]):
        link, width = tables.links[column], tables.class_widths[column]
        for rank in range(store.held[link]):
            age_class = 0 if width == NEVER else (now - birth_slot(store, link, rank)) // width
            state_hash += pair_hash(np.uint64(link), np.uint64(age_class))
    begin, end = tables.state_starts[table], tables.state_starts[table + 1]
    state = begin + count_below(tables.hashes[begin:end], state_hash)
    return int(state) if state < end and tables.hashes[state] == state_hash else NONE


@subroutine
def _count_idle_epochs(
    tables: ScheduleArrays, store: PairStore, table: int, state: int, now: int
) -> int:
    """Count the decision epochs, from `now` on, at which a table has no action while its pairs age.

    This supposes that no pair is made or lost. The count depends only on `state`, so it is
    memoised. Skipping these epochs makes a run 9 times faster on the paper's switch at p = 1e-4
    with a cutoff of 9,000 slots.
    """
    if tables.idle_epochs[state] < 0:
        idle, later = 0, state
        while later != NONE and tables.row_starts[later] == tables.row_starts[later + 1]:
            idle += 1
            later = _find_state(tables, store, table, now + idle * tables.periods[table])
        tables.idle_epochs[state] = idle
    return int(tables.idle_epochs[state])


@subroutine
def _discard(
    tables: ScheduleArrays, store: PairStore, table: int, row: int, now: int, rng: Generator
) -> int:
    """Discard pairs from a table's links, oldest first, down to the number that `row` retains.

    For a row of NONE, discard all. Redraw the next events of the links that may have changed, and
    return the number discarded.
    """
    first, dropped = tables.link_starts[table], 0
    for column in range(first, tables.link_starts[table + 1]):
        link = tables.links[column]
        retained = (
            0 if row == NONE else tables.retained[tables.retained_starts[row] + column - first]
        )
        surplus = store.held[link] - retained
        drop_oldest(store, link, surplus)
        dropped += surplus
        if surplus or row != NONE:
            schedule_events(store, link, now + 1, rng)
    return dropped


@subroutine
def _take_token(
    arrays: SwitchArrays,
    tables: ScheduleArrays,
    calendar: _Calendar,
    store: PairStore,
    request: int,
    now: int,
    rng: Generator,
) -> bool:
    """Tell whether a type may swap in slot `now`, and if so take a token from its bucket.

    It needs a whole token, and a pair on each of its links with unlimited storage. A type with no
    such link earns tokens infinitely fast. A type that can never be served may not swap.
    """
    if not arrays.chances[request]:
        return False
    enough = calendar.tokens[request] + tables.token_rates[request] * (now + 1) >= 1
    for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
        if tables.unlimited[link]:
            catch_up(store, link, now, rng)
            enough &= store.held[link] > 0
    calendar.tokens[request] -= enough
    return bool(enough)


@subroutine
def _next_possible_swap(
    arrays: SwitchArrays,
    tables: ScheduleArrays,
    calendar: _Calendar,
    store: PairStore,
    request: int,
    now: int,
) -> int:
    """Return the first slot after `now` in which a type that is in no table might swap.

    By then its bucket must have filled to one token, and each of its empty links have had an event.
    """
    token_slot = (1 - calendar.tokens[request]) / tables.token_rates[request] - 1
    token_slot = min(max(token_slot, 0.0), float(NEVER))
    next_slot = max(now + 1, int(np.ceil(token_slot)))
    for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
        if not store.held[link]:
            next_slot = max(next_slot, store.event_at[link])
    return next_slot
