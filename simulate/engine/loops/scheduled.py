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
        """Make an empty store of pairs and an empty event calendar, and compile the kernel.

        The calendar has an entry for each decision table, and for each type that is in no table. No
        table is running until the first call of `start_chunk`.
        """
        tables, types, table_count = schedule.tables, len(slot.queues), len(schedule.settings)
        self._schedule, self._rng = schedule, rng
        self.store = new_store(engine.storage, types)
        self._buffers, self.store.cutoffs[:] = buffers_and_cutoffs(engine.switch)
        # A link with unlimited storage always stores; any other, only while its table is running.
        self.store.buffers[:] = self._buffers * tables.unlimited
        self._calendar = _Calendar(
            next_slots=np.zeros(table_count + len(tables.tableless), np.int64),
            committed=np.zeros(table_count, np.bool_),
            tokens=np.zeros(types),
        )
        # For each independent group of links, the numbers of the tables that it is running.
        self._running: list[list[int]] = [[] for _ in schedule.phase_cycles]
        self._arguments = engine.arrays, tables, self._calendar, self.store, slot, counters
        self._arrivals, self._slots = ArrivalEvents.empty(), 0
        self.resume(0)  # Compiles.

    def max_chunk(self, start: int) -> float:
        """Return the most slots to simulate in one go from slot `start`: until a phase ends.

        Each group of links cycles through phases, which are policies that share the time. `ends`
        holds the slot of the cycle at which each one ends. A single phase never ends.
        """
        slots = math.inf
        for _, ends in self._schedule.phase_cycles:
            if len(ends) > 1:
                position = start % ends[-1]
                slots = min(slots, ends[bisect.bisect(ends, position)] - position)
        return slots

    def start_chunk(
        self, start: int, slots: int, arrivals: ArrivalEvents, candidates: Ints
    ) -> None:
        """Begin a chunk: the `slots` slots from slot `start` of the run, with these arrivals.

        Credit the token buckets, which limit each type's swaps, for the previous chunk. Put each
        group of links in the phase (the set of decision tables) whose turn it is, and enter each
        such table's first decision epoch in the calendar. `candidates` is of use only to other
        loops.
        """
        tables, settings, phase_cycles, _ = self._schedule
        next_slots, committed, tokens = self._calendar
        # An infinite rate marks a type that needs no tokens. Keep its balance finite.
        tokens += np.nan_to_num(tables.token_rates, posinf=0) * self._slots
        self._arrivals, self._slots = arrivals, slots

        # The calendar lists the tables, and then the types in no table, which are due at once.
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
        """Run the kernel from slot `now` of the current chunk of slots, until it ends or pauses.

        Returns the slot reached, the departures logged, the estimated nanoseconds of work, and
        whether the policy failed.
        """
        return _advance(*self._arguments, self._arrivals, self._slots, now, self._rng)

    def failure(self) -> BaseException:
        """Return the error to raise when the kernel reports that the schedule failed."""
        return misfit("it attempts more swaps in a slot than max_swaps allows")

    def _change_phase(self, group: int, tables: list[int]) -> None:
        """Empty the links of a group's running tables, and set up the links of `tables` instead.

        `tables` numbers the decision tables that this group of links follows next. A buffer of 0
        stops a link from storing. Each new table imposes its own cutoffs, and limits on the pairs
        held.
        """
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

    A table is a randomised policy for a few links, and a row is one of its actions. Tokens accrue
    at a fixed rate for each type, and ration the pairs of links with unlimited storage.

    Returns the slot reached, the departures logged, the work in steps (estimated nanoseconds), and
    whether the schedule failed by exceeding `max_swaps`.
    """
    joined, departures, steps = count_below(arrivals.slots, now), 0, 0
    # Leave room in the log for the most departures that one more slot can bring.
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
            is_table = entry < table_count  # The later entries are the types in no table.
            if is_table:
                row = _sample_row(tables, calendar, store, entry, now, rng)
                # The row's swaps are `wanted` types in `tables.swaps`, from `begin` on.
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
                    if tables.unlimited[link]:  # `_discard` redraws those of a table's links.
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
        # The state changes with time alone if a pair is held on a link whose ages are told apart.
        ageing |= store.held[link] > 0 and tables.class_widths[column] != NEVER
    # This many epochs, with this one, come before any link has an event.
    steady_epochs = (next_event - now - 1) // period + 1
    state = _find_state(tables, store, table, now)
    if state == NONE:
        dropped = _discard(tables, store, table, NONE, now, rng)
        calendar.next_slots[table] = now + period * (1 if dropped else steady_epochs)
        return NONE

    begin, end = tables.row_starts[state], tables.row_starts[state + 1]
    # Only rows that do something are listed, so their total is the chance of acting at an epoch.
    chance = tables.cumulative[end - 1] if begin < end else 0.0
    if ageing and chance:  # The state is another at the next epoch.
        steady_epochs = 1
    elif ageing:
        steady_epochs = min(steady_epochs, _count_idle_epochs(tables, store, table, state, now))
    # `gap` is the epochs before it acts. If that ends while the state still stands, the table is
    # committed: on coming back it acts without drawing the gap again.
    gap = 0.0 if calendar.committed[table] else geometric(chance, rng)
    calendar.committed[table] = 0 < gap < steady_epochs
    if gap:
        skipped = int(gap) if gap < steady_epochs else steady_epochs
        calendar.next_slots[table] = now + period * skipped
        return NONE
    calendar.next_slots[table] = now + period
    # Given that it acts, choose the row by inverse transform.
    point = (1 - rng.random()) * chance
    return int(begin + count_below(tables.cumulative[begin : end - 1], point))


@subroutine
def _find_state(tables: ScheduleArrays, store: PairStore, table: int, now: int) -> int:
    """Return the index of a table's state in slot `now`, or NONE if the table does not list it.

    The state is the age class (age // `width`, or 0 if `width` is NEVER) of each pair now on the
    decision table's links. It is found by binary search for the sum of the pairs' hashes.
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
    # −1 means not yet counted. A state has no action if its range of rows is empty.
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

    `row` is the action that the decision table has just taken; for NONE, discard all. Redraw when
    the links that may have changed next make or lose a pair, and return the number discarded.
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
        # Even with nothing to discard, the row's swaps may have spent this link's pairs.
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
    # `tokens` leaves out what has been earned in slots 0 to `now`, so that is added here.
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

    Such a type uses only links with unlimited storage, and a token bucket limits its swaps. By that
    slot the bucket must hold one token, and each empty link have had its next event (a pair made).
    """
    # Solve tokens + rate·(t + 1) = 1 for the slot t, and keep it within the range of an integer.
    token_slot = (1 - calendar.tokens[request]) / tables.token_rates[request] - 1
    token_slot = min(max(token_slot, 0.0), float(NEVER))
    next_slot = max(now + 1, int(np.ceil(token_slot)))
    for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
        if not store.held[link]:
            next_slot = max(next_slot, store.event_at[link])
    return next_slot
