"""Links that are simulated only in the slots in which a policy looks at them.

A renewal policy drops most pairs in the slot that made them. Such a pair changes nothing, and what
an empty link makes in one slot is independent of every other slot. So an empty link's next event
may be left to fall into the past, and is then drawn again from the slot in which it is needed. A
link of p = 1 thus costs nothing while the policy waits for one of p = 1e-7.
"""

from numpy.random import Generator

from simulate.engine.compiling import subroutine
from simulate.engine.pair_store import PairStore, catch_up, drop_oldest, schedule_events

# A slot before any other.
_PAST = -1


@subroutine
def holds_pair(store: PairStore, link: int, now: int, rng: Generator) -> bool:
    """Make and lose a link's pairs of slot `now`, and tell whether it then holds any."""
    if next_event(store, link, now, rng) <= now:
        catch_up(store, link, now, rng)
    return bool(store.held[link] > 0)


@subroutine
def next_event(store: PairStore, link: int, slot: int, rng: Generator) -> int:
    """Return the first slot, from `slot` on, in which a link makes or loses a pair.

    If it is empty, any pairs that it made before `slot` are taken to have been dropped at once.
    """
    if not store.held[link] and store.event_at[link] < slot:
        schedule_events(store, link, slot, rng)
    return int(store.event_at[link])


@subroutine
def drop_all(store: PairStore, link: int) -> None:
    """Empty a link. That frees memories, so its next event is left to be drawn again."""
    if store.held[link]:
        drop_oldest(store, link, store.held[link])
        store.event_at[link] = _PAST
