"""Max-Weight for requests of any size, by dynamic programming over the ready types.

The types are taken one at a time. All that the later ones need to know of the earlier is how many
pairs have been spent on each link that is still to be used, so partial matchings that agree on
that are merged, and only the heaviest is kept. The cost follows the number of links that are open
at once, which is small for a small switch, a sparse one, or one whose links are seldom up.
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

MAX_PARTIAL_MATCHINGS = 1 << 20

_SCRAMBLE = 0x2545F4914F6CDD1D


class Plan(NamedTuple):
    """Working space.

    Attributes:
        swap_bits: A key has a field for each open link, which counts its pairs spent. Below those
            fields, this many bits count the swaps, if they are limited.
        shifts: Where each open link's field starts; -1 before it opens.
        last_uses: For each link, the place in `ready` of the last type that needs it.
        keys, weights: For each partial matching, what it has spent and what it weighs.
        parents, repeats: The partial matching it extends, and by how many swaps of the next type.
        buckets, homes: A hash table of partial matchings by key, and the bucket of each. A bucket
            counts as full only if its entry points back to it, so none ever needs clearing.
    """

    swap_bits: int
    shifts: Ints
    last_uses: Ints
    keys: Ints
    weights: Floats
    parents: Ints
    repeats: Ints
    buckets: Ints
    homes: Ints


def max_weight(arrays: SwitchArrays) -> Chooser:
    """Return Max-Weight by this method."""
    most = arrays.most_pairs
    swap_bits = arrays.max_swaps.bit_length() if arrays.max_swaps < most.sum() else 0
    # Each type adds at most one entry for each key, and the last needs room to try its repeats.
    distinct = math.prod((most + 1).tolist()) << swap_bits
    needed = distinct * (len(arrays.q) + int(most.max()) + 1)
    size = min(MAX_PARTIAL_MATCHINGS, 1 << needed.bit_length())

    def new_plan() -> Plan:
        shifts, last_uses = np.zeros((2, len(most)), np.int64)
        keys, parents, repeats, homes = (np.zeros(size, np.int64) for _ in range(4))
        weights, buckets = np.zeros(size), np.zeros(2 * size, np.int64)
        tables = keys, weights, parents, repeats, buckets, homes
        return Plan(swap_bits, shifts, last_uses, *tables)

    return Chooser("max-weight", _choose, new_plan)


def cost(arrays: SwitchArrays) -> float:
    """Guess the steps a slot, from the partial matchings there are when every type waits."""
    means = arrays.tails.sum(axis=1)
    groups = [arrays.links_of(request) for request in arrays.order]
    last_use = {link: place for place, links in enumerate(groups) for link in links}
    opened: set[int] = set()
    total = log_states = 0.0
    for place, links in enumerate(groups):
        log_states += sum(math.log1p(means[link]) for link in links if link not in opened)
        opened.update(links)
        total += arrays.chances[arrays.order[place]] * math.exp(min(log_states, 100))
        log_states -= sum(math.log1p(means[link]) for link in links if last_use[link] == place)
    return 5 * total


@lean_kernel
def _choose(
    plan: Plan, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    starts, links, shifts, last_uses = arrays.starts, arrays.links, plan.shifts, plan.last_uses
    keys, weights = plan.keys, plan.weights
    link_bits = 1
    for place in range(ready):
        request = slot.ready[place]
        for entry in range(starts[request], starts[request + 1]):
            shifts[links[entry]], last_uses[links[entry]] = -1, place
            while slot.pairs[links[entry]] >> link_bits:
                link_bits += 1

    field, swap_field = (1 << link_bits) - 1, (1 << plan.swap_bits) - 1
    in_use = 0
    keys[0], weights[0] = 0, 0.0
    begin, end = 0, 1
    for place in range(ready):
        request = slot.ready[place]
        # One swap adds `spends` to a key. The fields in `closing` are not needed afterwards.
        queue = slot.queues[request]
        spends, closing, most = swap_field & 1, 0, useful_swaps(arrays, request, queue)
        for entry in range(starts[request], starts[request + 1]):
            link = links[entry]
            if shifts[link] < 0:
                shifts[link] = _free_field(in_use, plan.swap_bits, link_bits)
                if shifts[link] < 0:
                    return FAILED, 0
                in_use |= field << shifts[link]
            spends += 1 << shifts[link]
            closing |= (field << shifts[link]) * (last_uses[link] == place)
            most = min(most, slot.pairs[link])
        in_use &= ~closing

        if end + (end - begin) * (most + 1) > len(keys):
            return FAILED, 0
        buckets = 4
        while buckets < 2 * (end - begin) * (most + 1):
            buckets *= 2
        size = end
        for parent in range(begin, end):
            room = min(most, arrays.max_swaps - (keys[parent] & swap_field))
            for entry in range(starts[request], starts[request + 1]):
                link = links[entry]
                room = min(room, slot.pairs[link] - (keys[parent] >> shifts[link] & field))
            for repeats in range(room + 1):
                key = (keys[parent] + repeats * spends) & ~closing
                found = _find(plan, key, buckets, end, size)
                weight = weights[parent] + service_weight(arrays, request, repeats, queue)
                if found == size or weight > weights[found]:
                    keys[found], weights[found] = key, weight
                    plan.parents[found], plan.repeats[found] = parent, repeats
                    size += found == size
        begin, end = end, size

    best, swaps = begin, 0
    for other in range(begin, end):
        best = other if weights[other] > weights[best] else best
    for place in range(ready - 1, -1, -1):
        for _ in range(plan.repeats[best]):
            slot.swaps[swaps] = slot.ready[place]
            swaps += 1
        best = plan.parents[best]
    return swaps, 20 * ready + 12 * end


@subroutine
def _free_field(in_use: int, lowest: int, bits: int) -> int:
    for shift in range(lowest, 64 - bits, bits):
        if not in_use >> shift & 1:
            return shift
    return -1


@subroutine
def _find(plan: Plan, key: int, buckets: int, begin: int, end: int) -> int:
    """Return the entry from `begin` to `end` that has `key`; or reserve a bucket for `end`."""
    bucket = (key * _SCRAMBLE) >> 40 & (buckets - 1)
    while True:
        entry = plan.buckets[bucket]
        if entry < begin or entry >= end or plan.homes[entry] != bucket:
            plan.buckets[bucket], plan.homes[end] = end, bucket
            return end
        if plan.keys[entry] == key:
            return int(entry)
        bucket = (bucket + 1) & (buckets - 1)
