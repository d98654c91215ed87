"""Following a decision table, which maps the ages of the pairs on a few links to a random action.

`table_arrays` describes the tables. The decision epochs at which one does nothing are skipped.
"""

import numpy as np
from numpy.random import Generator

from simulate.engine.compiling import subroutine
from simulate.engine.following.calendar import Calendar
from simulate.engine.following.table_arrays import ScheduleArrays, pair_hash
from simulate.engine.pair_store import (
    NEVER,
    PairStore,
    birth_slot,
    catch_up,
    drop_oldest,
    schedule_events,
)
from simulate.engine.randomness import count_below, geometric
from simulate.engine.switch_arrays import NONE


@subroutine
def sample_row(
    tables: ScheduleArrays,
    calendar: Calendar,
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
        dropped = discard(tables, store, table, NONE, now, rng)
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
def discard(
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
