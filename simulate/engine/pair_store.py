"""The pairs that links hold from slot to slot, by next-event simulation (Law 2015, chapter 1).

A slot makes pairs, serves, discards and ages. So a link's *event* in slot t is first to shed what
did not survive the ageing of slot t − 1, and then to make pairs. The slots of the next pair made
and the next lost are geometric. They have no memory, so they are simply drawn again whenever the
link's state changes. A link is brought up to date only when a loop needs it.

The pairs' slots of birth, which give their ages, are in a ring buffer for each link. A pair whose
birth is on record is called *dated*. A swap spends a link's oldest pair, or else its freshest.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.model import Switch, hardware_of
from capacity.model.storage import Storage
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import LimitError
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.noise import NoiseArrays, aged_pair, faded_age, noise_arrays_of
from simulate.engine.switch_arrays import SwitchArrays

# Slots count from the start of a chunk. These leave room to add a wait, or a cutoff, to one.
LONGEST_CHUNK, _LONGEST_WAIT, NEVER = 1 << 60, 1 << 61, 1 << 62

_STEPS_AN_EVENT = 50

# The entries of `PairStore.status`.
_EVENTS, _OVERFLOWED = 0, 1

# The most slots of birth on record, over all links. Each takes 8 bytes.
MAX_DATED = 20_000_000


class StorageArrays(NamedTuple):
    """The parameters of the links' storage. What a link makes depends on its free memories.

    Attributes:
        widths: For each link, the most free memories that a slot can use.
        first_rows: With f free memories, link j has row `first_rows[j] + min(f, widths[j])`.
        hazards: For each row, −log P(no fresh pair in a slot).
        row_starts, tails: `tails[row_starts[r]:row_starts[r + 1]]` are row r's chances of more than
            1, 2, … fresh pairs, given at least one.
        loss_rates: For each link, 1/lifetime, in slots.
        noise: What sets the fidelity of a swap.
        ring_starts: Where each link's ring buffer starts in `PairStore.births`.
    """

    widths: Ints
    first_rows: Ints
    hazards: Floats
    row_starts: Ints
    tails: Floats
    loss_rates: Floats
    noise: NoiseArrays
    ring_starts: Ints


class PairStore(NamedTuple):
    """The stored pairs of one replication. Arrays are by link unless stated.

    Attributes:
        buffers, cutoffs: Those in force, or NEVER. A link with a buffer of 0 is not in the store:
            any pair that it gives is fresh.
        limits: The most pairs that a schedule holds, or NEVER. Fresh pairs beyond that push out the
            oldest, whereas a full buffer makes none.
        held, dated: The pairs, and how many of the newest have their slot of birth on record. The
            rest have no cutoff, and an age that no longer matters.
        births, heads: The ring buffers of slots of birth, and the offset of the oldest in each.
        make_at, lose_at: The next slot in which a pair is made, and in which one is lost.
        event_at: The next slot in which either happens, or a pair passes its cutoff.
        expired: The pairs lost to a cutoff or a lifetime.
        fidelity, least: By type, the sum and the minimum of the fidelities delivered.
        bit_errors: By type, the sum over the pairs delivered of e_Z, their error rate in Z.
        latest_bit_error: One number: e_Z for the latest swap, until it is known to have served.
        status: At _EVENTS, the events processed since that was last read. At _OVERFLOWED, whether
            a full ring has had to forget an age that mattered.
    """

    storage: StorageArrays
    buffers: Ints
    cutoffs: Ints
    limits: Ints
    held: Ints
    dated: Ints
    births: Ints
    heads: Ints
    make_at: Ints
    lose_at: Ints
    event_at: Ints
    expired: Ints
    fidelity: Floats
    least: Floats
    bit_errors: Floats
    latest_bit_error: Floats
    status: Ints

    def end_chunk(self, slots: int, rng: Generator) -> None:
        """Bring every link to the end of the `slots` slots just run, and restart the clock at 0.

        Raises `LimitError` if the record of pairs' ages ran out of room on the way.
        """
        _shift_time_origin(self, slots, rng)
        if self.status[_OVERFLOWED]:
            raise LimitError(
                f"the links hold over {MAX_DATED:,} pairs whose ages matter. Give them a buffer."
            )


def storage_arrays_of(switch: Switch, least_ring: int = 0) -> StorageArrays:
    """Return the parameters of a switch's storage as arrays.

    A link records the slot in which each of its pairs was made, in a ring buffer. That has room for
    `least_ring` pairs, if the link can hold so many. Rings that ask for more than an equal share of
    MAX_DATED, the room for all links, are cut to an equal share among themselves.
    """
    storages = hardware_of(switch).storages
    # A distribution of fresh pairs for each link and number of free memories.
    rows = [each.fresh(free) for each in storages for free in range(each.width + 1)]
    # For each: P(at least 1, 2, … pairs); then P(at least 2, 3, … | at least 1); and P(at least 1).
    # The slice [:1] is empty, and sums to 0, where no pair can be made.
    at_least = [np.cumsum(row[:0:-1])[::-1] for row in rows]
    tails = [chances[1:] / chances[:1] for chances in at_least]
    up = np.array([chances[:1].sum() for chances in at_least]).clip(max=1)
    with np.errstate(divide="ignore"):
        hazards = -np.log1p(-up)
    widths = np.array([each.width for each in storages], np.int64)

    means = [supply.mean for supply in switch.supplies]
    rings = np.array([_ring_size(*link, least_ring) for link in zip(storages, means, strict=True)])
    large = rings > MAX_DATED / len(rings)
    rings[large] = np.minimum(rings[large], MAX_DATED / max(1, large.sum()))
    return StorageArrays(
        widths=widths,
        first_rows=np.cumsum(widths + 1) - widths - 1,  # A link has a row for 0 to `width` free.
        hazards=hazards,
        row_starts=np.cumsum([0, *map(len, tails)], dtype=np.int64),
        tails=np.concatenate(tails),
        loss_rates=np.array([1 / each.lifetime for each in storages]),
        noise=noise_arrays_of(switch),
        ring_starts=np.append(0, np.cumsum(rings.astype(np.int64))),
    )


def _ring_size(storage: Storage, mean: float, least: int) -> float:
    """Return how many slots of birth to keep for a link that makes `mean` pairs a slot.

    An age matters until the cutoff or, with none, until the pair has fully decohered. Allow twice
    the mean number of such pairs and a margin, which is exceeded with a chance far under 1e-30.
    Allow at least `least`, but never more than the buffer holds.
    """
    if storage.cutoff is not None:
        ages_that_matter = storage.cutoff + 1.0
    else:
        faded = faded_age(storage)
        ages_that_matter = faded + 1 if faded else 0.0
    mean_held = mean * min(ages_that_matter, storage.lifetime + 1)
    # The margin is 200 slots at full output: a slot fills at most `storage.width` memories.
    size = 2 * mean_held + 200 * storage.width if ages_that_matter else 0.0
    return float(min(storage.buffer or math.inf, max(1, least, size)))


def new_store(storage: StorageArrays, types: int) -> PairStore:
    """Return an empty store for so many request types. Every buffer is 0 until a loop sets it."""
    links = len(storage.widths)
    by_link = ("buffers", "cutoffs", "held", "dated", "heads", "expired")
    clocks = ("make_at", "lose_at", "event_at")
    return PairStore(
        storage=storage,
        **{name: np.zeros(links, np.int64) for name in by_link + clocks},
        limits=np.full(links, NEVER),
        births=np.zeros(storage.ring_starts[-1], np.int64),
        fidelity=np.zeros(types),
        least=np.full(types, math.inf),
        bit_errors=np.zeros(types),
        latest_bit_error=np.zeros(1),
        status=np.zeros(2, np.int64),
    )


def buffers_and_cutoffs(switch: Switch) -> tuple[Ints, Ints]:
    """Return each link's own buffer and cutoff, with NEVER where it has no limit."""
    storages = hardware_of(switch).storages
    buffers = [NEVER if each.buffer is None else each.buffer for each in storages]
    cutoffs = [NEVER if each.cutoff is None else each.cutoff for each in storages]
    return np.array(buffers, np.int64), np.array(cutoffs, np.int64)


@lean_kernel
def schedule_all_events(store: PairStore, rng: Generator) -> None:
    """Draw when each link next makes or loses a pair, from slot 0 on."""
    for link in range(len(store.held)):
        schedule_events(store, link, 0, rng)


@lean_kernel
def _shift_time_origin(store: PairStore, slots: int, rng: Generator) -> None:
    """Make and lose every link's pairs up to slot `slots` − 1, then renumber slot `slots` as 0.

    So subtract `slots` from each recorded slot of birth (a link has `dated` of them), with a floor
    that prevents overflow.
    """
    for link in range(len(store.held)):
        catch_up(store, link, slots - 1, rng)
        for rank in range(store.dated[link]):
            place = _ring_index(store, link, rank)
            store.births[place] = max(store.births[place] - slots, -_LONGEST_WAIT)


@subroutine
def catch_up(store: PairStore, link: int, now: int, rng: Generator) -> None:
    """Process a link's events, in order, up to and including the making of pairs in slot `now`.

    At each event, random losses come first, then pairs past their cutoff go, and then pairs are
    made.
    """
    while store.event_at[link] <= now:
        slot = store.event_at[link]
        if shed_pairs(store, link, slot, rng):
            # Memories have been freed, which changes the chance of a pair in this very slot.
            hazard = store.storage.hazards[_supply_row(store, link)]
            store.make_at[link] = slot + _geometric_wait(hazard, rng)
        if store.make_at[link] == slot:
            _make_pairs(store, link, slot, rng)
        schedule_events(store, link, slot + 1, rng)
        store.status[_EVENTS] += 1


@subroutine
def shed_pairs(store: PairStore, link: int, slot: int, rng: Generator) -> bool:
    """Remove a link's pairs that are lost at random, or too old, in `slot`. Tell whether any were.

    The caller must then redraw when the link next makes and loses a pair.
    """
    before = store.held[link]
    if store.lose_at[link] == slot:
        _lose_pairs(store, link, rng)
    # `dated` counts the pairs whose slot of birth is on record, and number 0 is the oldest.
    while store.dated[link] and slot - birth_slot(store, link, 0) > store.cutoffs[link]:
        drop_oldest(store, link, 1)
    store.expired[link] += before - store.held[link]
    return bool(store.held[link] < before)


@subroutine
def schedule_events(store: PairStore, link: int, slot: int, rng: Generator) -> None:
    """Draw when a link next makes a pair and next loses one, from `slot` on, given what it holds.

    Its next event is the earliest of these and the slot in which its oldest pair passes the cutoff.
    """
    storage = store.storage
    store.make_at[link] = slot + _geometric_wait(storage.hazards[_supply_row(store, link)], rng)
    store.lose_at[link] = slot + _geometric_wait(store.held[link] * storage.loss_rates[link], rng)
    event = min(store.make_at[link], store.lose_at[link])
    if store.dated[link]:  # Some pair's slot of birth is on record; number 0 is the oldest.
        event = min(event, birth_slot(store, link, 0) + store.cutoffs[link] + 1)
    store.event_at[link] = event


@subroutine
def swap_oldest_pairs(store: PairStore, arrays: SwitchArrays, request: int, now: int) -> float:
    """Spend the oldest pair on each link of a type. Return the fidelity after the swap."""
    return swap_pairs(store, arrays, request, now, False)


@subroutine
def swap_pairs(
    store: PairStore, arrays: SwitchArrays, request: int, now: int, freshest: bool
) -> float:
    """Spend the oldest, or the `freshest`, pair on each link of a type. Return the fidelity.

    In slot `now` each pair has a Werner parameter W, and the share z of its off-diagonal terms. A
    perfect swap gives the fidelity (Π (1 + W)/2 + Π (1 − W)/2 + Π z·W) / 2. A real one keeps that
    state with chance `kept`, and else mixes it fully. Its error rate in the Z basis is noted too.
    """
    noise = store.storage.noise
    unflipped = flipped = werners = phases = fully_mixed = 1.0
    parties, links = noise.parties[request], arrays.starts[request + 1] - arrays.starts[request]
    for place in range(links):
        link = arrays.links[arrays.starts[request] + place]
        # A link that stores nothing gives a pair of age 0.
        age = _take_pair(store, link, now, freshest) if store.buffers[link] else 0.0
        werner, phase = aged_pair(noise, link, age)
        unflipped *= (1 + werner) / 2
        werners *= werner
        phases *= phase
        if place < parties:  # Unless this is a chain, any further link is a node's virtual one.
            flipped *= (1 - werner) / 2
            fully_mixed /= 2
    if parties == 2 and links != 2:  # A route of a network that is a chain.
        unflipped, flipped, fully_mixed = (1 + werners) / 2, 0.0, 0.25
    elif links < parties:  # One user is at the node that swaps, as if by a perfect link.
        flipped, fully_mixed = 0.0, fully_mixed / 2
    kept = noise.swap_werners[request]
    store.latest_bit_error[0] = (1 - kept * werners) / 2
    return float(kept * (unflipped + flipped + phases * werners) / 2 + (1 - kept) * fully_mixed)


@subroutine
def _take_pair(store: PairStore, link: int, now: int, freshest: bool) -> float:
    """Remove a link's oldest pair, or its `freshest`, and return its age in slot `now`.

    Only the newest `dated` pairs have their birth on record. Any other is too old for its age to
    matter, and counts as infinitely old.
    """
    held, dated = store.held[link], store.dated[link]
    rank = dated - 1 if freshest else dated - held  # Among the dated pairs, from the oldest.
    age = float(now - birth_slot(store, link, rank)) if rank >= 0 else math.inf
    if freshest and dated:
        store.dated[link] -= 1
    drop_oldest(store, link, 1)  # If the newest birth has just been struck out, no other is.
    return age


@subroutine
def record_fidelity(store: PairStore, request: int, fidelity: float) -> None:
    """Count the latest swap, which served a request, in its type's fidelities and bit errors."""
    store.fidelity[request] += fidelity
    store.least[request] = min(store.least[request], fidelity)
    store.bit_errors[request] += store.latest_bit_error[0]


@subroutine
def drop_oldest(store: PairStore, link: int, pairs: int) -> None:
    """Remove so many of a link's oldest pairs, and any record of their slots of birth.

    Only the newest `dated` pairs have such a record. The caller must then redraw when the link next
    makes and loses a pair.
    """
    store.held[link] -= pairs
    if store.dated[link] > store.held[link]:
        _forget_oldest_births(store, link, store.dated[link] - store.held[link])


@subroutine
def birth_slot(store: PairStore, link: int, rank: int) -> int:
    """Return the slot in which a pair was made, `rank` places after the oldest on record."""
    return int(store.births[_ring_index(store, link, rank)])


@subroutine
def collect_steps(store: PairStore) -> int:
    """Estimate the nanoseconds spent on links' events since the last call, and reset the count."""
    events, store.status[_EVENTS] = store.status[_EVENTS], 0
    return int(_STEPS_AN_EVENT * events)


@subroutine
def _make_pairs(store: PairStore, link: int, slot: int, rng: Generator) -> None:
    """Store the pairs that a link makes in `slot`, given that it makes at least one.

    Their number is drawn by inverse transform. At the link's limit, each pushes out the oldest
    pair. If the ring buffer of births is full, the oldest birth is forgotten; that is flagged as an
    overflow unless that pair's age has ceased to matter.
    """
    storage, row, pairs = store.storage, _supply_row(store, link), 1
    begin, end = storage.row_starts[row], storage.row_starts[row + 1]
    # `tails[begin:end]` is P(more than 1, 2, … pairs | at least 1), for the memories now free.
    if begin < end:
        draw = rng.random()
        while begin + pairs <= end and draw < storage.tails[begin + pairs - 1]:
            pairs += 1
    for _ in range(pairs):
        if store.held[link] == store.limits[link]:
            drop_oldest(store, link, 1)
        if store.dated[link] == storage.ring_starts[link + 1] - storage.ring_starts[link]:
            # Past its faded age a pair has fully decohered, whatever its exact age.
            faded = slot - birth_slot(store, link, 0) >= storage.noise.faded_ages[link]
            if store.cutoffs[link] != NEVER or not faded:
                store.status[_OVERFLOWED] = 1
            _forget_oldest_births(store, link, 1)
        store.births[_ring_index(store, link, store.dated[link])] = slot
        store.dated[link] += 1
        store.held[link] += 1


@subroutine
def _lose_pairs(store: PairStore, link: int, rng: Generator) -> None:
    """Lose each of a link's pairs with chance 1 − exp(−loss rate), given that at least one is lost.

    Pairs are ranked from the oldest. The rank of the first loss is a truncated geometric, drawn by
    inverse transform, and later losses follow at geometric gaps. The oldest pairs may be undated:
    they have no entry in the ring buffer of births.
    """
    rate, held = store.storage.loss_rates[link], store.held[link]
    any_lost = -math.expm1(-held * rate)
    rank = min(held - 1, int(-math.log1p(-rng.random() * any_lost) / rate))
    while rank < store.held[link]:
        # The older pairs move up to close the gap, so the next pair comes to have this rank.
        undated = store.held[link] - store.dated[link]
        if rank >= undated:
            for older in range(rank - undated, 0, -1):
                store.births[_ring_index(store, link, older)] = birth_slot(store, link, older - 1)
            _forget_oldest_births(store, link, 1)
        store.held[link] -= 1
        if rank < store.held[link]:
            rank += _geometric_wait(rate, rng)


@subroutine
def _forget_oldest_births(store: PairStore, link: int, pairs: int) -> None:
    """Remove a link's oldest entries from its ring buffer of births. The pairs stay held.

    The ring holds the slots in which the link's pairs were made. `dated` is its length, and `heads`
    is the offset of its oldest entry.
    """
    store.dated[link] -= pairs
    head = _ring_index(store, link, pairs) - store.storage.ring_starts[link]
    store.heads[link] = head if store.dated[link] else 0


@subroutine
def _ring_index(store: PairStore, link: int, rank: int) -> int:
    """Return the index in `store.births` of the entry `rank` places after a link's oldest.

    Each link has a ring buffer there, of the slots in which its pairs were made. The oldest entry
    is at the offset `heads[link]`.
    """
    begin, end = store.storage.ring_starts[link], store.storage.ring_starts[link + 1]
    place = begin + store.heads[link] + rank
    return int(place if place < end else place - (end - begin))


@subroutine
def _supply_row(store: PairStore, link: int) -> int:
    """Return the row of the storage tables for what a link makes with the memories now free.

    The tables hold a distribution of fresh pairs for each link and each number of free memories,
    from 0 to `widths[link]`, the most that one slot can fill.
    """
    free = min(store.buffers[link] - store.held[link], store.storage.widths[link])
    return int(store.storage.first_rows[link] + free)


@subroutine
def _geometric_wait(hazard: float, rng: Generator) -> int:
    """Draw the slots that pass before an event, which each slot avoids with chance exp(−hazard)."""
    if not hazard:  # It never happens, so return a wait that outlasts any run.
        return _LONGEST_WAIT
    return int(min(rng.standard_exponential() / hazard, float(_LONGEST_WAIT)))
