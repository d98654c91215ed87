"""The loop over slots where links keep pairs, for a static randomised schedule.

The schedule never looks at the queues. It is made of *parts*, each of which runs some of the links:
decision tables, one-waiting-pair policies, and rules that fill a request's links. `following/` has
a file for each kind.

This is next-event simulation. A calendar holds, for each part and for each type that is in none,
the next slot in which it may act. A link is brought up to date only when one of them reads it.
"""

import bisect
import math
from typing import Any

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Ints
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.compiling import STEPS_A_CALL, lean_kernel, subroutine
from simulate.engine.following import filling, waiting
from simulate.engine.following.calendar import Calendar, new_calendar
from simulate.engine.following.plans import CompiledSchedule
from simulate.engine.following.table_arrays import ScheduleArrays
from simulate.engine.following.tables import discard, sample_row
from simulate.engine.pair_store import (
    NEVER,
    PairStore,
    buffers_and_cutoffs,
    catch_up,
    collect_steps,
    new_store,
    record_fidelity,
    schedule_all_events,
    schedule_events,
    swap_oldest_pairs,
)
from simulate.engine.policies.schedule import misfit
from simulate.engine.queues import QueueCounters, depart, join
from simulate.engine.randomness import count_below
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays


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

        The calendar has an entry for each part (a policy for some of the links), and for each type
        that is in no part. No part is running until the first call of `start_chunk`.
        """
        tables, types = schedule.tables, len(slot.queues)
        self._schedule, self._rng = schedule, rng
        self.store = new_store(engine.storage, types)
        buffers, self.store.cutoffs[:] = buffers_and_cutoffs(engine.route_switch)
        # A link with unlimited storage always stores; any other, only while its part is running.
        self.store.buffers[:] = buffers * tables.unlimited
        self._calendar = new_calendar(len(schedule.settings) + len(tables.tableless), types)
        # For each independent group of links, the numbers of the parts that it is running.
        self._running: list[list[int]] = [[] for _ in schedule.phase_cycles]
        # The links that are simulated only while a policy looks at them; see `on_demand`.
        self._on_demand = np.zeros(len(buffers), np.bool_)
        parts = tables, schedule.waits, schedule.fills
        self._arguments = engine.arrays, *parts, self._calendar, self.store, slot, counters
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
        group of links in the phase (the set of parts, or policies) whose turn it is, and enter each
        such part's first decision epoch in the calendar. `candidates` is of use only to other
        loops.
        """
        schedule, calendar, settings = self._schedule, self._calendar, self._schedule.settings
        # An infinite rate marks a type that needs no tokens. Keep its balance finite.
        calendar.tokens[:] += np.nan_to_num(schedule.tables.token_rates, posinf=0) * self._slots
        # Slots count from the start of a chunk, so those on record move back.
        for running in self._running:
            calendar.last_slots[running] = (calendar.last_slots[running] - self._slots).clip(-NEVER)
        self._arrivals, self._slots = arrivals, slots

        # The calendar lists the parts, and then the types in no part, which are due at once.
        calendar.next_slots[: len(settings)] = NEVER
        calendar.next_slots[len(settings) :] = 0
        calendar.committed[:] = False
        for group, (phases, ends) in enumerate(schedule.phase_cycles):
            phase = bisect.bisect(ends, start % ends[-1]) if len(ends) > 1 else 0
            if phases[phase] != self._running[group]:
                self._change_phase(group, phases[phase])
            for part in phases[phase]:
                calendar.next_slots[part] = (settings[part].offset - start) % settings[part].period
        schedule_all_events(self.store, self._rng)

    def resume(self, now: int) -> Any:
        """Run the kernel from slot `now` of the current chunk of slots, until it ends or pauses.

        Returns the slot reached, the departures logged, the estimated nanoseconds of work, and
        whether the policy failed.
        """
        outcome = _advance(*self._arguments, self._arrivals, self._slots, now, self._rng)
        if outcome[0] == self._slots:
            # The store is about to bring every link to the chunk's end. But whatever an empty link
            # made while no policy looked at it was dropped at once.
            self.store.event_at[self._on_demand & (self.store.held == 0)] = NEVER
        return outcome

    def failure(self) -> BaseException:
        """Return the error to raise when the kernel reports that the schedule failed."""
        return misfit("it attempts more swaps in a slot than max_swaps allows")

    def _change_phase(self, group: int, parts: list[int]) -> None:
        """Empty the links of a group's running parts, and set up the links of `parts` instead.

        `parts` numbers the policies that this group of links follows next. A buffer of 0 stops a
        link from storing. Each new part imposes its own memories, cutoffs, and limits on the pairs
        held. A renewal policy, which runs in rounds, starts a new one.
        """
        store, settings = self.store, self._schedule.settings
        for part in self._running[group]:
            for emptied in (store.buffers, store.held, store.dated, self._on_demand):
                emptied[settings[part].links] = 0
        for part in parts:
            links = settings[part].links
            store.buffers[links] = settings[part].memories
            store.limits[links] = settings[part].buffers
            store.cutoffs[links] = settings[part].cutoffs
            # The renewal policies are numbered after the decision tables.
            self._on_demand[links] = part >= self._schedule.waits.first_entry
        self._calendar.stages[parts], self._calendar.last_slots[parts] = NONE, -1
        self._running[group] = parts


@lean_kernel
def _advance(
    arrays: SwitchArrays,
    tables: ScheduleArrays,
    waits: waiting.WaitingArrays,
    fills: filling.FillArrays,
    calendar: Calendar,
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
    entries that are due. Each chooses its swaps, which are attempted, and then discards pairs.
    Pairs are spent even if no request waits. It pauses when the log of departures is full or Ctrl-C
    is due a hearing.

    The entries come in four runs. A table is a randomised policy for a few links, and samples a
    row, which is one of its actions. A one-waiting-pair policy (`waits`) and a rule that fills a
    request's links (`fills`) each make at most one swap. A type in none of those swaps for as long
    as it has pairs and tokens, which accrue at a fixed rate and ration unlimited storage.

    Returns the slot reached, the departures logged, the work in steps (estimated nanoseconds), and
    whether the schedule failed by exceeding `max_swaps`.
    """
    joined, departures, steps = count_below(arrivals.slots, now), 0, 0
    # Leave room in the log for the most departures that one more slot can bring.
    log_capacity = len(counters.departure_slots) - len(slot.swaps)
    first_tableless = len(calendar.next_slots) - len(tables.tableless)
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
            is_table = entry < waits.first_entry
            row, begin, request = NONE, 0, NONE
            if is_table:
                row = sample_row(tables, calendar, store, entry, now, rng)
                # The row's swaps are `wanted` types in `tables.swaps`, from `begin` on.
                begin = tables.swap_starts[row]
                wanted = 0 if row == NONE else tables.swap_starts[row + 1] - begin
            elif entry < fills.first_entry:
                request = waiting.choose_swap(waits, calendar, store, entry, now, rng)
                wanted = int(request != NONE)
            elif entry < first_tableless:
                request = filling.choose_swap(fills, calendar, store, entry, now, rng)
                wanted = int(request != NONE)
            else:
                request = tables.tableless[entry - first_tableless]
                wanted = arrays.max_swaps - swaps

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
                    # `discard` redraws the next events of a table's own links.
                    if tables.unlimited[link] or not is_table:
                        schedule_events(store, link, now + 1, rng)

            if is_table:
                if row != NONE:
                    discard(tables, store, entry, row, now, rng)
            elif entry < fills.first_entry:
                waiting.finish_slot(waits, calendar, store, entry, now, rng)
                steps += 4 * len(store.held)
            elif entry < first_tableless:
                filling.finish_slot(fills, calendar, store, entry, now, rng)
                steps += 4 * len(store.held)
            else:
                next_slot = _next_possible_swap(arrays, tables, calendar, store, request, now)
                calendar.next_slots[entry] = next_slot
            steps += 100
        steps += 50 * swaps + 2 * len(calendar.next_slots) + collect_steps(store)


@subroutine
def _take_token(
    arrays: SwitchArrays,
    tables: ScheduleArrays,
    calendar: Calendar,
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
    calendar: Calendar,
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
