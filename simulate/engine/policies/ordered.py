"""Maximal-matching heuristics: greedy (longest queue first), strict priority, and random.

Each ranks the request types, gives the first as many swaps as it can use, and goes on down the
order for as long as any type fits. They run at any size, but need not be throughput optimal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.model import Switch, values
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import InputError, located
from capacity.support.text import quote
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.link_states import deal_memories, fewest_memories, thinned, useful_swaps
from simulate.engine.policies.chooser import Chooser, Ranking
from simulate.engine.switch_arrays import Slot, SwitchArrays


class RankingWork(NamedTuple):
    """A priority order, and the work arrays for following it.

    Attributes:
        ranking: The order.
        memories_needed: If memories are short: for each type and each of its links, as listed in
            `SwitchArrays.links`, the fewest memories with which that link can serve one request.
        most_useful: If memories are short, the most that each link can use.
        ranks: For each type, its rank in this slot.
        swaps_wanted: For each type, the most swaps that it may still be given in this slot.
        candidates: The types that may still be given memories in this slot.
        allocation: For each link, the memories that it has been given in this slot.
    """

    ranking: Ranking
    memories_needed: Ints
    most_useful: Ints
    ranks: Floats
    swaps_wanted: Ints
    candidates: Ints
    allocation: Ints


def greedy(arrays: SwitchArrays) -> Chooser:
    """Return the policy that serves the type with the largest q_i·Q_i first, for queues Q.

    For a type that is purified after the swap, q_i is the most requests served per swap on average.
    """
    # Type i ranks as fixed[i] + per_request[i]·Q_i.
    ranking = Ranking(fixed=np.zeros_like(arrays.q), per_request=arrays.best_yields, shuffled=False)
    return _chooser("greedy", arrays, ranking)


def by_priority(switch: Switch, arrays: SwitchArrays, names: Sequence[str] | None) -> Chooser:
    """Return strict priority: the types in `names` first, then the rest in the switch's order.

    The highest rank is served first. Unlisted types rank from `types` down to 1, and listed ones
    above `types`, which is how a repeated name shows.
    """
    types = len(arrays.q)
    ranks = np.arange(types, 0, -1, dtype=float)
    listed = values.sequence(() if names is None else names, "priority", '["bob-carol"]')
    with located("priority"):
        for place, name in enumerate(listed):
            request = switch.request_index(str(name))
            if ranks[request] > types:
                raise InputError(f"{quote(name)} is given twice.")
            ranks[request] = types + len(listed) - place
    ranking = Ranking(ranks, per_request=np.zeros(types), shuffled=False)
    return _chooser("priority", arrays, ranking)


def at_random(arrays: SwitchArrays) -> Chooser:
    """Return the policy that takes the types in a fresh random order in each slot."""
    unused = np.zeros_like(arrays.q)
    return _chooser("random", arrays, Ranking(unused, unused, shuffled=True))


def _chooser(name: str, arrays: SwitchArrays, ranking: Ranking) -> Chooser:
    """Return the policy that serves the types greedily, in the priority order `ranking`."""
    types, links = len(arrays.q), len(arrays.tails)
    memories_needed, most_useful = fewest_memories(arrays), arrays.widths

    def new_workspace() -> RankingWork:
        return RankingWork(
            ranking,
            memories_needed,
            most_useful,
            ranks=np.zeros(types),
            swaps_wanted=np.zeros(types, np.int64),
            candidates=np.zeros(types, np.int64),
            allocation=np.zeros(links, np.int64),
        )

    return Chooser(name, _choose, new_workspace, ranking=ranking)


@lean_kernel
def _choose(
    work: RankingWork, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    """Give each type a rank (its priority), and write a maximal matching, highest rank first.

    The types `slot.ready[:ready]` have a request and the pairs to serve it. If memories are scarce
    (`arrays.memories` > 0), they are allocated first, from the queues alone, so every servable type
    is ranked. Each link's pairs are then cut down to those that its share would have made. Returns
    the number of swaps written to `slot.swaps`, and the estimated nanoseconds spent.
    """
    ranking = work.ranking
    for request in arrays.order if arrays.memories else slot.ready[:ready]:
        queue = slot.queues[request]
        work.swaps_wanted[request] = useful_swaps(arrays, request, queue)
        rank = ranking.fixed[request] + ranking.per_request[request] * queue
        work.ranks[request] = rng.random() if ranking.shuffled else rank

    allocating_steps = 0
    if arrays.memories:
        allocating_steps = _allocate_memories(work, arrays, slot.queues)
        for link in range(len(slot.pairs)):
            memories = work.allocation[link]
            slot.pairs[link] = thinned(arrays.portions[link], slot.pairs[link], memories, rng)
    swaps, matching_steps = _match_in_order(work, arrays, slot, ready)
    return swaps, allocating_steps + matching_steps


@subroutine
def _match_in_order(
    work: RankingWork, arrays: SwitchArrays, slot: Slot, ready: int
) -> tuple[int, int]:
    """Give the highest-ranked type that fits all the swaps it can use, until no type fits.

    The candidates are `slot.ready[:ready]`, and each pass drops those that no longer fit. Returns
    the number of swaps written to `slot.swaps`, and the steps (estimated nanoseconds spent).
    """
    starts, links, pairs = arrays.starts, arrays.links, slot.pairs
    swaps, steps = 0, 0
    while swaps < arrays.max_swaps:
        steps += 5 * ready
        fitting, best = 0, -1
        for request in slot.ready[:ready]:
            possible = min(work.swaps_wanted[request], arrays.max_swaps - swaps)
            for entry in range(starts[request], starts[request + 1]):
                possible = min(possible, pairs[links[entry]])
            if possible >= arrays.batches[request]:  # Enough swaps to serve a request.
                work.swaps_wanted[request] = possible
                slot.ready[fitting] = request
                fitting += 1
                best = request if best < 0 or work.ranks[request] > work.ranks[best] else best
        if not fitting:
            break
        ready = fitting

        granted = work.swaps_wanted[best]
        work.swaps_wanted[best] = 0
        for _ in range(granted):
            slot.swaps[swaps] = best
            swaps += 1
        for entry in range(starts[best], starts[best + 1]):
            pairs[links[entry]] -= granted
    return swaps, steps


@subroutine
def allocate_by_rank(work: RankingWork, arrays: SwitchArrays, queues: Ints) -> None:
    """Fill `work.allocation` as this policy would, for another to use. Ranks must not be random."""
    ranking = work.ranking
    for request in arrays.order:
        work.ranks[request] = (
            ranking.fixed[request] + ranking.per_request[request] * queues[request]
        )
    _allocate_memories(work, arrays, queues)


@subroutine
def _allocate_memories(work: RankingWork, arrays: SwitchArrays, queues: Ints) -> int:
    """Fill `work.allocation`, the memories of each link. Return the estimated nanoseconds spent.

    Highest priority (`work.ranks`) first, each type with a queue has its links topped up to the
    memories that one request needs, if enough remain. Any left over are dealt out among the links
    that have some.
    """
    work.allocation[:] = 0
    candidates = 0
    for request in arrays.order:
        work.candidates[candidates] = request
        candidates += queues[request] > 0  # Otherwise the next type overwrites this one.

    spare, steps = arrays.memories, 0
    while candidates:
        steps += 8 * candidates
        fitting, best = 0, -1
        for request in work.candidates[:candidates]:
            needed = 0
            for entry in range(arrays.starts[request], arrays.starts[request + 1]):
                needed += _shortfall(work, arrays, entry)
            if 0 < needed <= spare:  # Drop the types that are provided for, or cannot be.
                work.candidates[fitting] = request
                fitting += 1
                best = request if best < 0 or work.ranks[request] > work.ranks[best] else best
        candidates = fitting
        if candidates:
            for entry in range(arrays.starts[best], arrays.starts[best + 1]):
                more = _shortfall(work, arrays, entry)
                work.allocation[arrays.links[entry]] += more
                spare -= more
    deal_memories(work.allocation, work.most_useful, spare)
    return steps


@subroutine
def _shortfall(work: RankingWork, arrays: SwitchArrays, entry: int) -> int:
    """Return how many more memories a link needs before it can serve one request of a type.

    `entry` is a position in `arrays.links`, which names both the type and the link.
    """
    return int(max(0, work.memories_needed[entry] - work.allocation[arrays.links[entry]]))
