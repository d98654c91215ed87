"""The pairs that links hold: making, losing, expiring and spending them, from change to change.

A slot makes pairs, serves, discards and ages. So a link's *change* in slot t is first to shed what
did not survive the ageing of slot t − 1, and then to make pairs. The slots of the next pair made
and the next lost are geometric. They have no memory, and are drawn again whenever that is handy.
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
from simulate.engine.switch_arrays import SwitchArrays

# Slots count from the start of a stretch. These leave room to add a wait, or a cutoff, to one.
LONGEST_STRETCH, _LONGEST_WAIT, NEVER = 1 << 60, 1 << 61, 1 << 62

STEPS_A_CHANGE = 50

MAX_DATED = 20_000_000

# After this many coherence times a Werner parameter is 0 to within rounding.
_FADED = 40.0


class Rack(NamedTuple):
    """The links' memories: what never changes, by link.

    Attributes:
        widths, first_rows: With f free memories a link's row is `first_rows + min(f, widths)`.
        hazards: For each row, −log(the chance of no fresh pair).
        row_starts, tails: For each row, the chances of more than 1, 2, … pairs, given one.
        loss_rates, decay_rates, werners: 1/lifetime, 1/coherence, and W of a fresh pair.
        ring_starts: Where each link's part of `Store.births` starts.
    """

    widths: Ints
    first_rows: Ints
    hazards: Floats
    row_starts: Ints
    tails: Floats
    loss_rates: Floats
    decay_rates: Floats
    werners: Floats
    ring_starts: Ints


class Store(NamedTuple):
    """The state, by link unless stated.

    Attributes:
        buffers, cutoffs: Those in force, or NEVER. A link with a buffer of 0 is not in the store:
            any pair that it gives is fresh.
        limits: The most pairs to hold, or NEVER. Fresh pairs beyond that push out the oldest.
        held, dated: The pairs, and how many of the newest have their slot of birth on record. The
            rest have no cutoff, and an age that no longer matters.
        births, heads: A ring for each link, and the place in it of the oldest.
        make_at, lose_at, change_at: The next slot to make a pair, to lose one, and to change.
        expired: The pairs lost to a cutoff or a lifetime.
        fidelity, least: By type, the sum and the least of the fidelities delivered.
        counters: The changes since this was last read, and whether a ring has overflowed.
    """

    rack: Rack
    buffers: Ints
    cutoffs: Ints
    limits: Ints
    held: Ints
    dated: Ints
    births: Ints
    heads: Ints
    make_at: Ints
    lose_at: Ints
    change_at: Ints
    expired: Ints
    fidelity: Floats
    least: Floats
    counters: Ints

    def close_stretch(self, slots: int, rng: Generator) -> None:
        """Bring every link to the end of a stretch, and count slots from there."""
        _rebase(self, slots, rng)
        if self.counters[1]:
            raise LimitError(
                f"the links hold over {MAX_DATED:,} pairs whose ages matter. Give them a buffer."
            )


def rack_of(switch: Switch, least_ring: int = 0) -> Rack:
    """Flatten the links' storage. Each ring has room for `least_ring` pairs, if its buffer has."""
    storages = hardware_of(switch).storages
    rows = [each.fresh(free) for each in storages for free in range(each.width + 1)]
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
    return Rack(
        widths=widths,
        first_rows=np.cumsum(widths + 1) - widths - 1,
        hazards=hazards,
        row_starts=np.cumsum([0, *map(len, tails)], dtype=np.int64),
        tails=np.concatenate(tails),
        loss_rates=np.array([1 / each.lifetime for each in storages]),
        decay_rates=np.array([1 / each.coherence for each in storages]),
        werners=np.array([each.werner for each in storages]),
        ring_starts=np.append(0, np.cumsum(rings.astype(np.int64))),
    )


def _ring_size(storage: Storage, mean: float, least: int) -> float:
    """Return room for all the pairs whose ages matter, but for a chance far under 1e-30."""
    if storage.cutoff is not None:
        matters = storage.cutoff + 1.0
    else:
        matters = _FADED * storage.coherence + 1 if storage.coherence < math.inf else 0.0
    usual = mean * min(matters, storage.lifetime + 1)
    room = 2 * usual + 200 * storage.width if matters else 0.0
    return float(min(storage.buffer or math.inf, max(1, least, room)))


def new_store(rack: Rack, types: int) -> Store:
    """Return a store that has no link in it yet."""
    links = len(rack.widths)
    by_link = ("buffers", "cutoffs", "held", "dated", "heads", "expired")
    clocks = ("make_at", "lose_at", "change_at")
    return Store(
        rack=rack,
        **{name: np.zeros(links, np.int64) for name in by_link + clocks},
        limits=np.full(links, NEVER),
        births=np.zeros(rack.ring_starts[-1], np.int64),
        fidelity=np.zeros(types),
        least=np.full(types, math.inf),
        counters=np.zeros(2, np.int64),
    )


def limits_of(switch: Switch) -> tuple[Ints, Ints]:
    """Return each link's own buffer and cutoff."""
    storages = hardware_of(switch).storages
    buffers = [NEVER if each.buffer is None else each.buffer for each in storages]
    cutoffs = [NEVER if each.cutoff is None else each.cutoff for each in storages]
    return np.array(buffers, np.int64), np.array(cutoffs, np.int64)


@lean_kernel
def wind_clocks(store: Store, rng: Generator) -> None:
    """Draw every link's next change, at the start of a stretch."""
    for link in range(len(store.held)):
        restart(store, link, 0, rng)


@lean_kernel
def _rebase(store: Store, slots: int, rng: Generator) -> None:
    for link in range(len(store.held)):
        catch_up(store, link, slots - 1, rng)
        for rank in range(store.dated[link]):
            place = _place(store, link, rank)
            store.births[place] = max(store.births[place] - slots, -_LONGEST_WAIT)


@subroutine
def catch_up(store: Store, link: int, now: int, rng: Generator) -> None:
    """Bring a link to the moment in slot `now` when its fresh pairs have been made."""
    while store.change_at[link] <= now:
        slot, before = store.change_at[link], store.held[link]
        if store.lose_at[link] == slot:
            _lose(store, link, rng)
        while store.dated[link] and slot - birth(store, link, 0) > store.cutoffs[link]:
            drop(store, link, 1)
        if store.held[link] < before:
            store.expired[link] += before - store.held[link]
            store.make_at[link] = slot + _wait(store.rack.hazards[_row(store, link)], rng)
        if store.make_at[link] == slot:
            _make(store, link, slot, rng)
        restart(store, link, slot + 1, rng)
        store.counters[0] += 1


@subroutine
def restart(store: Store, link: int, slot: int, rng: Generator) -> None:
    """Draw a link's next change, from `slot` on."""
    rack = store.rack
    store.make_at[link] = slot + _wait(rack.hazards[_row(store, link)], rng)
    store.lose_at[link] = slot + _wait(store.held[link] * rack.loss_rates[link], rng)
    change = min(store.make_at[link], store.lose_at[link])
    if store.dated[link]:
        change = min(change, birth(store, link, 0) + store.cutoffs[link] + 1)
    store.change_at[link] = change


@subroutine
def spend(store: Store, arrays: SwitchArrays, request: int, now: int) -> float:
    """Take the oldest pair from each link of a type. Return the fidelity that they swap into."""
    unflipped = flipped = product = 1.0
    for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
        werner, decay = store.rack.werners[link], store.rack.decay_rates[link]
        if store.buffers[link]:
            if decay and store.held[link] > store.dated[link]:
                werner = 0.0
            elif decay:
                werner *= math.exp(-decay * (now - birth(store, link, 0)))
            drop(store, link, 1)
        unflipped *= (1 + werner) / 2
        flipped *= (1 - werner) / 2
        product *= werner
    return (unflipped + flipped + product) / 2


@subroutine
def deliver(store: Store, request: int, fidelity: float) -> None:
    """Record the fidelity that a request was given."""
    store.fidelity[request] += fidelity
    store.least[request] = min(store.least[request], fidelity)


@subroutine
def drop(store: Store, link: int, pairs: int) -> None:
    """Take away a link's oldest pairs. Its clocks must be restarted afterwards."""
    store.held[link] -= pairs
    if store.dated[link] > store.held[link]:
        _forget(store, link, store.dated[link] - store.held[link])


@subroutine
def birth(store: Store, link: int, rank: int) -> int:
    """Return the slot in which a dated pair was made. The oldest has rank 0."""
    return int(store.births[_place(store, link, rank)])


@subroutine
def read_steps(store: Store) -> int:
    """Return the work that the links' changes have taken since this was last asked."""
    changes, store.counters[0] = store.counters[0], 0
    return int(STEPS_A_CHANGE * changes)


@subroutine
def _make(store: Store, link: int, slot: int, rng: Generator) -> None:
    rack, row, pairs = store.rack, _row(store, link), 1
    begin, end = rack.row_starts[row], rack.row_starts[row + 1]
    if begin < end:
        draw = rng.random()
        while begin + pairs <= end and draw < rack.tails[begin + pairs - 1]:
            pairs += 1
    decay = rack.decay_rates[link]
    for _ in range(pairs):
        if store.held[link] == store.limits[link]:
            drop(store, link, 1)
        if store.dated[link] == rack.ring_starts[link + 1] - rack.ring_starts[link]:
            faded = not decay or decay * (slot - birth(store, link, 0)) >= _FADED
            if store.cutoffs[link] != NEVER or not faded:
                store.counters[1] = 1
            _forget(store, link, 1)
        store.births[_place(store, link, store.dated[link])] = slot
        store.dated[link] += 1
        store.held[link] += 1


@subroutine
def _lose(store: Store, link: int, rng: Generator) -> None:
    """Lose each pair with its own chance, given that one at least is lost."""
    rate, held = store.rack.loss_rates[link], store.held[link]
    rank = min(held - 1, int(-math.log1p(rng.random() * math.expm1(-held * rate)) / rate))
    while rank < store.held[link]:
        # The older pairs move up to close the gap, so the next pair comes to have this rank.
        undated = store.held[link] - store.dated[link]
        if rank >= undated:
            for older in range(rank - undated, 0, -1):
                store.births[_place(store, link, older)] = birth(store, link, older - 1)
            _forget(store, link, 1)
        store.held[link] -= 1
        if rank < store.held[link]:
            rank += _wait(rate, rng)


@subroutine
def _forget(store: Store, link: int, pairs: int) -> None:
    """Take the oldest births off the record."""
    store.dated[link] -= pairs
    head = _place(store, link, pairs) - store.rack.ring_starts[link]
    store.heads[link] = head if store.dated[link] else 0


@subroutine
def _place(store: Store, link: int, rank: int) -> int:
    begin, end = store.rack.ring_starts[link], store.rack.ring_starts[link + 1]
    place = begin + store.heads[link] + rank
    return int(place if place < end else place - (end - begin))


@subroutine
def _row(store: Store, link: int) -> int:
    free = min(store.buffers[link] - store.held[link], store.rack.widths[link])
    return int(store.rack.first_rows[link] + free)


@subroutine
def _wait(hazard: float, rng: Generator) -> int:
    """Draw the slots that pass before an event, which each slot avoids with chance exp(−hazard)."""
    if not hazard:
        return _LONGEST_WAIT
    return int(min(rng.standard_exponential() / hazard, float(_LONGEST_WAIT)))
