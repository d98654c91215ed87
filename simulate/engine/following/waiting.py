"""Following a `WaitingTable`: a mixture of policies under which at most one pair waits.

With no pair waiting, a policy is drawn, and the first of its *holders* to make a pair keeps it. The
first of that holder's *partners* to make a pair in a later slot is swapped with it. Every other
pair is dropped. Only slots in which one of those links makes or loses a pair are visited.

In the `Calendar`, an entry's stage is the index in `holders` of the pair that waits, or NONE.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.model import WaitingTable
from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import subroutine
from simulate.engine.following.calendar import Calendar
from simulate.engine.following.on_demand import drop_all, holds_pair, next_event
from simulate.engine.pair_store import NEVER, PairStore
from simulate.engine.policies.schedule import joined, misfit, range_starts
from simulate.engine.randomness import count_below
from simulate.engine.switch_arrays import NONE, SwitchArrays


class WaitingArrays(NamedTuple):
    """All the tables, end to end. Item n of a `…_starts` owns the range `starts[n]:starts[n + 1]`.

    Attributes:
        first_entry: The calendar's entry for table 0. The other tables follow it.
        link_starts, links: For each table, its links.
        opener_starts, openers: For each table, the links that are a holder in any of its policies.
        policy_starts, cumulative: For each table, the running total of its policies' chances.
        holder_starts, holders, holder_chances: For each policy, its holders' links in order, and
            the chance that each keeps a pair that it is offered.
        partner_starts, partners, partner_requests, partner_chances: For each holder, its partners'
            links in order, the type that each would serve, and the chance that it is swapped.
    """

    first_entry: int
    link_starts: Ints
    links: Ints
    opener_starts: Ints
    openers: Ints
    policy_starts: Ints
    cumulative: Floats
    holder_starts: Ints
    holders: Ints
    holder_chances: Floats
    partner_starts: Ints
    partners: Ints
    partner_requests: Ints
    partner_chances: Floats


def waiting_arrays(tables: Sequence[WaitingTable], first_entry: int) -> WaitingArrays:
    """Put some tables end to end in flat arrays. `first_entry` is the first's in the calendar."""
    openers = [np.unique(table.holders) for table in tables]
    return WaitingArrays(
        first_entry=first_entry,
        link_starts=range_starts([[len(table.links) for table in tables]]),
        links=joined([table.links for table in tables], np.int64),
        opener_starts=range_starts([list(map(len, openers))]),
        openers=joined(openers, np.int64),
        policy_starts=range_starts([[len(table.draws) for table in tables]]),
        cumulative=joined([np.cumsum(table.draws) for table in tables], np.float64),
        holder_starts=range_starts([np.diff(table.holder_starts) for table in tables]),
        holders=joined([table.holders for table in tables], np.int64),
        holder_chances=joined([table.holder_chances for table in tables], np.float64),
        partner_starts=range_starts([np.diff(table.partner_starts) for table in tables]),
        partners=joined([table.partners for table in tables], np.int64),
        partner_requests=joined([table.partner_requests for table in tables], np.int64),
        partner_chances=joined([table.partner_chances for table in tables], np.float64),
    )


def require_fit(arrays: SwitchArrays, table: WaitingTable) -> None:
    """Refuse a table unless each swap is of its own type, whose links are holder and partner."""
    own_links = np.isin(np.append(table.holders, table.partners), table.links).all()
    if not (own_links and np.isin(table.partner_requests, table.requests).all()):
        raise misfit("a table uses a link or a request type that is not its own")
    holders = np.repeat(table.holders, np.diff(table.partner_starts))  # One for each partner.
    # A type's links are `arrays.links[begin:end]`.
    begin, end = arrays.starts[table.partner_requests], arrays.starts[table.partner_requests + 1]
    needed = np.sort([arrays.links[begin], arrays.links[end - 1]], axis=0)
    if (end - begin != 2).any() or (needed != np.sort([holders, table.partners], axis=0)).any():
        raise misfit("it serves a request type without all of its links")


@subroutine
def choose_swap(
    waits: WaitingArrays, calendar: Calendar, store: PairStore, entry: int, now: int, rng: Generator
) -> int:
    """Make the pairs of slot `now` for one table. Return the type to swap, or NONE for none.

    If a pair still waits, offer it to its partners in order. If none does, choose one to wait.
    """
    holder = calendar.stages[entry]  # The index in `waits.holders` of the waiting pair.
    if holder != NONE:
        link = waits.holders[holder]
        is_lost = store.lose_at[link] == now
        # The link is limited to one pair, so a fresh pair on it pushes out the waiting one.
        if not holds_pair(store, link, now, rng) or is_lost:
            holder = calendar.stages[entry] = NONE
    if holder == NONE:
        _choose_holder(waits, calendar, store, entry, now, rng)
        return NONE
    begin, end = waits.partner_starts[holder], waits.partner_starts[holder + 1]
    partner = _first_up(store, waits.partners, waits.partner_chances, begin, end, now, rng)
    if partner == NONE:
        return NONE
    calendar.stages[entry] = NONE
    return int(waits.partner_requests[partner])


@subroutine
def finish_slot(
    waits: WaitingArrays, calendar: Calendar, store: PairStore, entry: int, now: int, rng: Generator
) -> None:
    """End slot `now` for one table: drop every pair but the waiting one, and that too if it is due.

    Enter in the calendar the next slot that matters. With no pair waiting, that is when a possible
    holder makes one. Otherwise it is the holder's next event or last slot, or a partner's pair.
    """
    table, holder = entry - waits.first_entry, calendar.stages[entry]
    if holder != NONE and now == calendar.last_slots[entry]:
        store.expired[waits.holders[holder]] += 1
        holder = calendar.stages[entry] = NONE
    if holder == NONE:
        waiting_link, soonest = NONE, NEVER
        watched = waits.openers[waits.opener_starts[table] : waits.opener_starts[table + 1]]
    else:
        waiting_link = waits.holders[holder]
        soonest = min(store.event_at[waiting_link], calendar.last_slots[entry])
        watched = waits.partners[waits.partner_starts[holder] : waits.partner_starts[holder + 1]]
    for link in waits.links[waits.link_starts[table] : waits.link_starts[table + 1]]:
        if link != waiting_link:
            drop_all(store, link)
    for link in watched:
        soonest = min(soonest, next_event(store, link, now + 1, rng))
    calendar.next_slots[entry] = soonest


@subroutine
def _choose_holder(
    waits: WaitingArrays, calendar: Calendar, store: PairStore, entry: int, now: int, rng: Generator
) -> None:
    """Draw one of a table's policies, and let the first of its holders with a pair keep it.

    The holder becomes the entry's stage in the calendar, until its link's cutoff at the latest.
    """
    table = entry - waits.first_entry
    first, last = waits.policy_starts[table], waits.policy_starts[table + 1] - 1
    # Inverse transform. The last policy takes whatever rounding has left over.
    policy = first + count_below(waits.cumulative[first:last], 1 - rng.random())
    begin, end = waits.holder_starts[policy], waits.holder_starts[policy + 1]
    holder = _first_up(store, waits.holders, waits.holder_chances, begin, end, now, rng)
    if holder != NONE:
        calendar.stages[entry] = holder
        calendar.last_slots[entry] = now + store.cutoffs[waits.holders[holder]]


@subroutine
def _first_up(
    store: PairStore, links: Ints, chances: Floats, begin: int, end: int, now: int, rng: Generator
) -> int:
    """Return the first k in [begin, end) whose link has a pair in slot `now`, and wins its coin.

    Its link is `links[k]`, and its coin has chance `chances[k]`. Return NONE if there is no such k.
    """
    for place in range(begin, end):
        if holds_pair(store, links[place], now, rng) and rng.random() < chances[place]:
            return place
    return NONE
