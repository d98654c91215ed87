"""Following a `FillRule`: one request type is served in rounds, which fill its links and swap.

The type's *holders* keep a pair each. Once all hold one the round is *filled*, and the swap is made
as soon as the other, *fresh* links all make a pair in one slot. A round ends after that swap, at a
time limit, or if a pair is lost once it is filled. Then every pair is dropped.

Only slots in which a holder has an event, a swap may be possible, or a pair must go are visited.
"""

from collections.abc import Sequence, Set
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.model.decisions import FillRule
from capacity.support.arrays import Ints
from simulate.engine.compiling import subroutine
from simulate.engine.following.calendar import Calendar
from simulate.engine.following.on_demand import drop_all, holds_pair, next_event
from simulate.engine.pair_store import NEVER, PairStore
from simulate.engine.policies.schedule import joined, misfit, range_starts
from simulate.engine.switch_arrays import NONE, SwitchArrays

# A round's stage in the calendar once every holder has a pair. Until then it is NONE.
_FILLED = 0


class FillArrays(NamedTuple):
    """All the rules, end to end. Rule n owns the range `starts[n]:starts[n + 1]` of a `…_starts`.

    Attributes:
        first_entry: The calendar's entry for rule 0. The other rules follow it.
        requests: For each rule, the type that it serves.
        holder_starts, holders: For each rule, the links that keep a pair.
        fresh_starts, fresh: For each rule, the links whose pair must be made in the swap's slot.
        slots: For each rule, the length of a round that is never filled.
        extra_slots: For each rule, the most slots that a round goes on after that of its filling.
    """

    first_entry: int
    requests: Ints
    holder_starts: Ints
    holders: Ints
    fresh_starts: Ints
    fresh: Ints
    slots: Ints
    extra_slots: Ints


def fill_arrays(rules: Sequence[FillRule], first_entry: int) -> FillArrays:
    """Put some rules end to end in flat arrays. `first_entry` is the first's in the calendar."""
    return FillArrays(
        first_entry=first_entry,
        requests=np.array([rule.request for rule in rules], np.int64),
        holder_starts=range_starts([[len(rule.holders) for rule in rules]]),
        holders=joined([rule.holders for rule in rules], np.int64),
        fresh_starts=range_starts([[len(rule.fresh) for rule in rules]]),
        fresh=joined([rule.fresh for rule in rules], np.int64),
        slots=np.array([min(rule.slots, NEVER) for rule in rules], np.int64),
        extra_slots=np.array([min(rule.extra_slots, NEVER) for rule in rules], np.int64),
    )


def require_fit(arrays: SwitchArrays, rule: FillRule, unlimited: Set[int]) -> None:
    """Refuse a rule unless it runs just its type's links, apart from those in `unlimited`."""
    if sorted(rule.holders + rule.fresh) != sorted(set(arrays.links_of(rule.request)) - unlimited):
        raise misfit("it serves a request type without all of its links")


@subroutine
def choose_swap(
    fills: FillArrays, calendar: Calendar, store: PairStore, entry: int, now: int, rng: Generator
) -> int:
    """Make the pairs of slot `now` for one rule. Return its type if it swaps, and otherwise NONE.

    `calendar.last_slots[entry]` is kept as the slot in which the round ends at the latest.
    """
    rule = entry - fills.first_entry
    holders, fresh = _links_of(fills, rule)
    if calendar.stages[entry] == _FILLED and _count_losses(store, holders, now):
        _end_round(calendar, store, entry, holders, now - 1)
    if calendar.stages[entry] == NONE and calendar.last_slots[entry] < now:
        # A new round has begun. Any rounds between held no pair, and ran their full length.
        rounds = (now - calendar.last_slots[entry] - 1) // fills.slots[rule] + 1
        calendar.last_slots[entry] += rounds * fills.slots[rule]

    if _count_holding(store, holders, now, rng) < len(holders):
        return NONE
    if calendar.stages[entry] == NONE:
        calendar.stages[entry] = _FILLED
        calendar.last_slots[entry] = now + fills.extra_slots[rule]
    if _count_holding(store, fresh, now, rng) < len(fresh):
        return NONE
    calendar.last_slots[entry] = now
    return int(fills.requests[rule])


@subroutine
def finish_slot(
    fills: FillArrays, calendar: Calendar, store: PairStore, entry: int, now: int, rng: Generator
) -> None:
    """End slot `now` for one rule: empty its fresh links, and its holders too if the round ends.

    Enter in the calendar the next slot that matters. That is a holder's next event; the round's
    last slot, if a pair is held; or, if every holder has its pair, the next chance of a swap.
    """
    holders, fresh = _links_of(fills, entry - fills.first_entry)
    for link in fresh:
        drop_all(store, link)
    if calendar.last_slots[entry] <= now:
        _end_round(calendar, store, entry, holders, now)

    soonest, holding = NEVER, 0
    for link in holders:
        soonest = min(soonest, next_event(store, link, now + 1, rng))
        holding += store.held[link]
    if holding:
        soonest = min(soonest, calendar.last_slots[entry])
    if holding == len(holders):
        # The fresh links cannot all have a pair before the last of them makes its next.
        all_fresh = now + 1
        for link in fresh:
            all_fresh = max(all_fresh, next_event(store, link, now + 1, rng))
        soonest = min(soonest, all_fresh)
    calendar.next_slots[entry] = soonest


@subroutine
def _links_of(fills: FillArrays, rule: int) -> tuple[Ints, Ints]:
    """Return a rule's holders, which keep a pair, and its fresh links, which keep none."""
    holders = fills.holders[fills.holder_starts[rule] : fills.holder_starts[rule + 1]]
    return holders, fills.fresh[fills.fresh_starts[rule] : fills.fresh_starts[rule + 1]]


@subroutine
def _count_holding(store: PairStore, links: Ints, now: int, rng: Generator) -> int:
    """Make and lose these links' pairs of slot `now`, and count the links that then hold one."""
    holding = 0
    for link in links:
        holding += holds_pair(store, link, now, rng)
    return holding


@subroutine
def _count_losses(store: PairStore, holders: Ints, now: int) -> int:
    """Count the holders whose one pair does not survive into slot `now`, and record it as expired.

    If there are any, the caller must empty all the holders.
    """
    losses = 0
    for link in holders:
        if store.lose_at[link] == now:
            store.expired[link] += 1
            losses += 1
    return losses


@subroutine
def _end_round(calendar: Calendar, store: PairStore, entry: int, holders: Ints, slot: int) -> None:
    """End an entry's round with `slot`, and drop its holders' pairs."""
    calendar.stages[entry], calendar.last_slots[entry] = NONE, slot
    for link in holders:
        drop_all(store, link)
