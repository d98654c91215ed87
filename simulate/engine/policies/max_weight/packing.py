"""Max-Weight for requests of any size: weighted set packing, by dynamic programming.

The stages are the ready types, in order. A link is *open* from the first type that needs it to the
last. All that later types need to know of earlier ones is the pairs spent on each open link (and
the swaps made, if those are limited), so that is the state. With V_t(s) the largest weight of the
first t types that leaves state s,

    V_t(s') = max V_{t−1}(s) + (the weight of n swaps of type t),   over the s and n that give s'.

Only the states that arise are stored, in a hash table. The cost is exponential in the links that
are open at once, which are few on a small switch, a sparse one, or one whose links are seldom up.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.link_states import service_weight, useful_swaps
from simulate.engine.policies.chooser import FAILED, Chooser
from simulate.engine.switch_arrays import Slot, SwitchArrays

# A slot that needs more states, over all stages, is refused. Each takes 56 bytes.
MAX_STATES = 1 << 20

# An odd multiplier that spreads keys over the buckets (multiplicative hashing).
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D

_UNOPENED = -1


class PackingWork(NamedTuple):
    """The states of the dynamic program, stage after stage.

    A state is packed into one integer, its *key*. The lowest bits count the swaps, and above them
    each open link has a bit field that counts its pairs spent. A closed link's field is used again.

    Attributes:
        swap_bits: The bits that count the swaps; 0 if those are not limited.
        shifts: For each link, the lowest bit of its field, or _UNOPENED.
        last_stages: For each link, the stage of the last type that needs it.
        keys, weights: For each state, its key and the largest weight that leads to it.
        parents, repeats: For each state, the state of the stage before that gave that weight, and
            the swaps that were added to it.
        buckets, bucket_of: A hash table of states by key, and each state's bucket. A bucket counts
            as full only if its state points back to it, so none ever needs clearing.
    """

    swap_bits: int
    shifts: Ints
    last_stages: Ints
    keys: Ints
    weights: Floats
    parents: Ints
    repeats: Ints
    buckets: Ints
    bucket_of: Ints


def chooser(arrays: SwitchArrays) -> Chooser:
    """Return Max-Weight by set packing, with work arrays sized for this switch.

    The kernel is a dynamic program with a stage for each type. A state's key packs the pairs spent
    on each link into an integer, with `swap_bits` bits to count the swaps if their limit can bind.
    """
    most_pairs = arrays.most_pairs
    swap_bits = arrays.max_swaps.bit_length() if arrays.max_swaps < most_pairs.sum() else 0
    # Each stage has at most one state for each key. The last needs room to extend every state by
    # each number of swaps.
    distinct_keys = math.prod((most_pairs + 1).tolist()) << swap_bits
    needed = distinct_keys * (len(arrays.q) + int(most_pairs.max()) + 1)
    size = min(MAX_STATES, 1 << needed.bit_length())  # A power of two, for the hash table.

    def new_workspace() -> PackingWork:
        return PackingWork(
            swap_bits,
            shifts=np.zeros(len(most_pairs), np.int64),
            last_stages=np.zeros(len(most_pairs), np.int64),
            keys=np.zeros(size, np.int64),
            weights=np.zeros(size),
            parents=np.zeros(size, np.int64),
            repeats=np.zeros(size, np.int64),
            buckets=np.zeros(2 * size, np.int64),
            bucket_of=np.zeros(size, np.int64),
        )

    return Chooser("max-weight", choose, new_workspace)


def estimated_steps(arrays: SwitchArrays) -> float:
    """Estimate the nanoseconds a slot when every type has a queue, from the states visited.

    The dynamic program has a stage for each type, which occurs with the chance that its links are
    up. A stage has about Π (1 + mean pairs) states, over the links that are open: needed both by
    this type or an earlier one, and by this or a later one.
    """
    log_factors = [math.log1p(mean_pairs) for mean_pairs in arrays.tails.sum(axis=1)]
    stages = [arrays.links_of(request) for request in arrays.order]
    last_stage = {link: stage for stage, links in enumerate(stages) for link in links}
    opened: set[int] = set()
    states = log_states = 0.0
    for stage, links in enumerate(stages):
        log_states += sum(log_factors[link] for link in links if link not in opened)
        opened.update(links)
        # The limit of 100 only prevents overflow.
        states += arrays.chances[arrays.order[stage]] * math.exp(min(log_states, 100))
        log_states -= sum(log_factors[link] for link in links if last_stage[link] == stage)
    return 5 * states  # About 5 ns a state.


@lean_kernel
def choose(
    work: PackingWork, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    """Find Max-Weight's swaps by a dynamic program, with a stage for each of `slot.ready[:ready]`.

    A state's key is an integer with a bit field for the pairs spent on each open link: one that
    both past and future stages need. Link j's field starts at bit `work.shifts[j]`. The lowest bits
    count the swaps, if those are limited. Returns the number of swaps written to `slot.swaps`, and
    the estimated nanoseconds spent. The number is FAILED if the open links do not fit in 63 bits,
    or the states in the work arrays. `rng` only meets the contract of `Chooser.choose`.
    """
    link_bits = _reset_links(work, arrays, slot, ready)
    field = (1 << link_bits) - 1  # The mask of one field, before it is shifted.
    open_fields = 0  # The mask of all the fields in use.
    work.keys[0], work.weights[0] = 0, 0.0
    begin, end = 0, 1  # The states of the latest stage.
    for stage in range(ready):
        request = slot.ready[stage]
        most = useful_swaps(arrays, request, slot.queues[request])
        one_swap = 1 if work.swap_bits else 0  # What a swap of this type adds to a key.
        closing = 0  # The fields of the links that no later type needs.
        for entry in range(arrays.starts[request], arrays.starts[request + 1]):
            link = arrays.links[entry]
            if work.shifts[link] == _UNOPENED:
                work.shifts[link] = _free_field(open_fields, work.swap_bits, link_bits)
                if work.shifts[link] == _UNOPENED:
                    return FAILED, 0
                open_fields |= field << work.shifts[link]
            one_swap += 1 << work.shifts[link]
            closing |= field << work.shifts[link] if work.last_stages[link] == stage else 0
            most = min(most, slot.pairs[link])
        open_fields &= ~closing

        # At worst, each state has a new successor for each of 0 to `most` swaps.
        if end + (end - begin) * (most + 1) > len(work.keys):
            return FAILED, 0
        new_end = _add_stage(
            work, arrays, slot, request, most, one_swap, closing, field, begin, end
        )
        begin, end = end, new_end
    nanoseconds = 20 * ready + 12 * end
    return _trace_back(work, slot, ready, begin, end), nanoseconds


@subroutine
def _reset_links(work: PackingWork, arrays: SwitchArrays, slot: Slot, ready: int) -> int:
    """Mark the ready types' links as unopened, and note the last stage that needs each.

    Stage t of the dynamic program is the type `slot.ready[t]`. An unopened link has no bit field
    yet in the states' keys. Returns a field's width: the bits to count the pairs on any of these
    links.
    """
    link_bits = 1
    for stage in range(ready):
        request = slot.ready[stage]
        for entry in range(arrays.starts[request], arrays.starts[request + 1]):
            link = arrays.links[entry]
            work.shifts[link] = _UNOPENED
            work.last_stages[link] = stage
            while slot.pairs[link] >> link_bits:
                link_bits += 1
    return link_bits


@subroutine
def _free_field(open_fields: int, lowest: int, bits: int) -> int:
    """Return the first bit of an unused field of a key, or _UNOPENED if the key is full.

    Fields are `bits` wide and start at bit `lowest`. Those in use are set in `open_fields`.
    """
    for shift in range(lowest, 64 - bits, bits):
        if not (open_fields >> shift) & 1:
            return shift
    return _UNOPENED


@subroutine
def _add_stage(
    work: PackingWork,
    arrays: SwitchArrays,
    slot: Slot,
    request: int,
    most: int,
    one_swap: int,
    closing: int,
    field: int,
    begin: int,
    end: int,
) -> int:
    """Extend each state in [begin, end) by 0 to `most` swaps of a type, as far as its pairs allow.

    A state's key counts the swaps made in its lowest bits, and the pairs spent on link j in a field
    with the mask `field` at bit `work.shifts[j]`. A swap adds `one_swap` to the key. The bits in
    `closing`, for links that no later type needs, are then cleared. Of equal keys only the heaviest
    stays. The new states are stored from `end` on. Returns where they end.
    """
    keys, weights, queue = work.keys, work.weights, slot.queues[request]
    swap_field = (1 << work.swap_bits) - 1
    buckets = 4  # A power of two, so large that the hash table is at most half full.
    while buckets < 2 * (end - begin) * (most + 1):
        buckets *= 2

    new_end = end
    for parent in range(begin, end):
        swaps_made = keys[parent] & swap_field
        possible = min(most, arrays.max_swaps - swaps_made)
        for entry in range(arrays.starts[request], arrays.starts[request + 1]):
            link = arrays.links[entry]
            spent = (keys[parent] >> work.shifts[link]) & field
            possible = min(possible, slot.pairs[link] - spent)
        for repeats in range(possible + 1):
            key = (keys[parent] + repeats * one_swap) & ~closing
            weight = weights[parent] + service_weight(arrays, request, repeats, queue)
            state = _find_or_reserve(work, key, buckets, end, new_end)
            is_new = state == new_end
            if is_new or weight > weights[state]:
                keys[state], weights[state] = key, weight
                work.parents[state], work.repeats[state] = parent, repeats
                new_end += is_new
    return new_end


@subroutine
def _find_or_reserve(work: PackingWork, key: int, buckets: int, begin: int, end: int) -> int:
    """Return the state in [begin, end) that has `key`. If none has, enter `end` and return that.

    The hash table uses linear probing over its first `buckets` buckets, a power of two. A bucket is
    empty unless it holds a state of this range that points back to it.
    """
    last_bucket = buckets - 1
    # Multiplicative hashing: the product's high bits are the well mixed ones.
    bucket = ((key * _HASH_MULTIPLIER) >> 40) & last_bucket
    while True:
        state = work.buckets[bucket]
        if state < begin or state >= end or work.bucket_of[state] != bucket:
            work.buckets[bucket], work.bucket_of[end] = end, bucket
            return end
        if work.keys[state] == key:
            return int(state)
        bucket = (bucket + 1) & last_bucket


@subroutine
def _trace_back(work: PackingWork, slot: Slot, ready: int, begin: int, end: int) -> int:
    """Write the swaps that led to the heaviest final state, in [begin, end). Return how many.

    Stage t of the dynamic program is the type `slot.ready[t]`. Each state records how many swaps of
    its stage's type it made (`repeats`), and the state of the stage before (`parents`).
    """
    state = begin
    for other in range(begin, end):
        state = other if work.weights[other] > work.weights[state] else state
    swaps = 0
    for stage in range(ready - 1, -1, -1):
        for _ in range(work.repeats[state]):
            slot.swaps[swaps] = slot.ready[stage]
            swaps += 1
        state = work.parents[state]
    return swaps
