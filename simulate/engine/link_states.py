"""One slot's randomness: the pairs that links make, which types are then ready, and the swaps.

Links are independent, and each link's pairs are drawn by inverse transform. A type is *ready* if a
request of it is waiting and each of its links has enough pairs to serve one.

On a large switch of rare links, drawing and searching both take a time that follows the links that
are up. The draw skips from one such link to the next, and an index leads from each two of them to
their types.

The last part serves links of several channels, which may share memories or purify after the swap.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import subroutine
from simulate.engine.randomness import count_below
from simulate.engine.switch_arrays import Slot, SwitchArrays, link_positions

# In place of the type whose links are given to be up: the link state is drawn with no condition.
UNCONDITIONED = -2

# A skip costs about as much as drawing this many links one by one. Skipping makes a whole run
# 2.2 times faster on the benchmark city(100, 0.002).
_LINKS_A_SKIP = 8

# A link that is always up is given this hazard, and then fails once in 1e17 slots.
_MAX_HAZARD = 40.0


class LinkIndex(NamedTuple):
    """Tables and working space for drawing link states and finding the ready types.

    The links are renumbered by *position*, which is what `SwitchArrays.order` is sorted by.

    Attributes:
        links, positions: The link at each position, and the position of each link.
        hazards: The cumulative hazard: entry n sums −log P(the link is down) over the first n
            positions. It is empty if too many links are up for skipping to pay.
        buckets: The types whose first two links are at positions a ≤ b, where a = b for a type of
            one link, are `order[buckets[k]:buckets[k + 1]]` with k = a·(the number of links) + b.
        up: How many links are up, and then their positions in rising order.
        points, increments: By position, a quasi-random sequence's latest point and its increment.
            They are empty if links are drawn at random, and unused if they are drawn by skipping.
    """

    links: Ints
    positions: Ints
    hazards: Floats
    buckets: NDArray[np.uint32]
    up: Ints
    points: Floats
    increments: Floats

    def for_replication(self) -> "LinkIndex":
        """Return a copy that shares the tables, but has its own list of the links that are up."""
        return self._replace(up=np.zeros_like(self.up))


def link_index_of(arrays: SwitchArrays) -> LinkIndex:
    """Build the tables for drawing the links of a switch, and finding the types that are ready.

    A link is up if it has a pair, and a type is ready if it has a request waiting and its links are
    up. Links are renumbered by *position*, so that those which share a type are close together.
    """
    size = len(arrays.tails)
    groups = [arrays.links_of(request) for request in sorted(arrays.order)]
    positions = link_positions(groups, size)
    links = np.argsort(positions)

    # File each type under the two lowest positions of its links (the same one twice, if it has one
    # link). `buckets[key]` is where the types with that key start in `arrays.order`.
    first_twos = [sorted(positions[link] for link in group)[:2] for group in groups]
    keys = np.array([two[0] * size + two[-1] for two in first_twos], np.int64)
    buckets = np.cumsum(np.bincount(keys + 1, minlength=size * size + 1), dtype=np.uint32)

    # The running total of −log P(down) lets a draw skip from one link that is up to the next.
    up_chances = arrays.tails[links, 0]
    with np.errstate(divide="ignore"):
        hazards = np.append(0, np.cumsum(np.minimum(-np.log1p(-up_chances), _MAX_HAZARD)))
    if _LINKS_A_SKIP * up_chances.sum() + 1 > size:
        hazards = np.zeros(0)  # So many are up that drawing every link is cheaper.
    return LinkIndex(
        links=links,
        positions=np.array(positions),
        hazards=hazards,
        buckets=buckets,
        up=np.zeros(size + 2, np.int64),
        points=np.zeros(0),
        increments=np.zeros(0),
    )


@subroutine
def draw_link_state(
    arrays: SwitchArrays, index: LinkIndex, slot: Slot, given: int, rng: Generator
) -> None:
    """Draw each link's pairs for one slot into `slot.pairs`, and list the links that are up.

    Unless `given` is UNCONDITIONED, condition on every link of that type having enough pairs to
    serve it. Links are independent, so it is enough to redraw those of its links that fall short.

    A link is up if it has a pair; the list is `index.up`. Enough pairs is `arrays.batches[given]`:
    one, unless the type is purified after the swap.
    """
    if len(index.hazards):  # These are tabulated only where few links are up.
        _draw_by_skipping(arrays.tails, index, slot.pairs, rng)
    else:
        _draw_each_link(arrays.tails, index, slot.pairs, rng)
    if given != UNCONDITIONED:
        for link in arrays.links[arrays.starts[given] : arrays.starts[given + 1]]:
            if not slot.pairs[link]:
                _mark_up(index, link)
            if slot.pairs[link] < arrays.batches[given]:
                slot.pairs[link] = draw_pairs_at_least(
                    arrays.tails, link, arrays.batches[given], rng
                )


@subroutine
def _draw_each_link(tails: Floats, index: LinkIndex, pairs: Ints, rng: Generator) -> None:
    """Draw every link's `pairs` in turn by inverse transform, and list those that are up.

    `tails[j, k]` is P(link j makes more than k pairs). The list is `index.up`: a count, and then
    positions. The uniform numbers are quasi-random if the index has increments for that.
    """
    up = 0
    for position in range(len(pairs)):
        link = np.uint64(index.links[position])
        if len(index.increments):
            uniform = next_quasi_random(index.points, index.increments, position)
        else:
            uniform = rng.random()
        pairs[link] = pairs_from_uniform(tails, link, uniform)
        # To avoid a branch, always write the position, and lengthen the list only if it is up.
        index.up[np.uint64(up + 1)] = position
        up += pairs[link] > 0
    index.up[0] = up


@subroutine
def next_quasi_random(points: Floats, increments: Floats, place: int) -> float:
    """Advance one coordinate of the Kronecker sequence x ← (x + α) mod 1, and return the new x.

    `points[place]` is x, and `increments[place]` is the irrational α.
    """
    point = points[np.uint64(place)] + increments[np.uint64(place)]
    point -= point >= 1
    points[np.uint64(place)] = point
    return float(point)


@subroutine
def _draw_by_skipping(tails: Floats, index: LinkIndex, pairs: Ints, rng: Generator) -> None:
    """Draw every link's `pairs` by geometric skipping, visiting only the links that are up.

    `index.hazards` is the running total of −log P(the link is down). The next link that is up is
    the one at which that total has grown by an Exp(1) variate. `index.up` lists the links found: a
    count, and then positions. On entry it lists those of the previous draw, which are cleared
    first.
    """
    for position in index.up[1 : index.up[0] + 1]:
        pairs[index.links[position]] = 0
    hazards, up, passed = index.hazards, 0, 0
    while True:
        next_hazard = hazards[passed] + rng.standard_exponential()
        if next_hazard >= hazards[-1]:
            break
        # `passed` counts the links dealt with, of which the last is the one found to be up.
        passed = max(passed + 1, count_below(hazards, next_hazard))
        up += 1
        index.up[up] = passed - 1
        link = index.links[passed - 1]
        pairs[link] = draw_pairs_at_least(tails, link, 1, rng)
    index.up[0] = up


@subroutine
def draw_pairs_at_least(tails: Floats, link: int, least: int, rng: Generator) -> int:
    """Draw the pairs that a link makes, conditional on there being at least `least` ≥ 1.

    `tails[link, k]` is P(more than k pairs). This is inverse transform on the upper tail alone.
    """
    if tails.shape[1] <= 2:  # No link makes more than one pair.
        return 1
    return max(least, pairs_from_uniform(tails, link, rng.random() * tails[link, least - 1]))


@subroutine
def pairs_from_uniform(tails: Floats, link: int | np.uint64, uniform: float) -> int:
    """Return a link's pairs by inverse transform. `tails[link, k]` is P(more than k pairs)."""
    pairs = 0
    for more_than in range(tails.shape[1] - 1):
        pairs += uniform < tails[link, more_than]
    return pairs


@subroutine
def _mark_up(index: LinkIndex, link: int) -> None:
    """Insert a link into `index.up`, which is a count and then sorted positions of up links."""
    up, position = index.up, index.positions[link]
    up[0] += 1
    place = up[0]
    while place > 1 and up[place - 1] > position:
        up[place] = up[place - 1]
        place -= 1
    up[place] = position


@subroutine
def list_ready(arrays: SwitchArrays, index: LinkIndex, slot: Slot) -> int:
    """Write the ready types at the start of `slot.ready`, in `arrays.order`. Return their number.

    A type is ready if a request is waiting and each of its links has enough pairs to serve one: a
    single pair, or `arrays.batches` if the type is purified after the swap.
    """
    ready = _list_with_links_up(arrays, index, slot)
    if not len(arrays.yields):  # No type is purified, so one pair is enough.
        return ready
    return _keep_with_enough_pairs(arrays, slot, ready)


@subroutine
def _keep_with_enough_pairs(arrays: SwitchArrays, slot: Slot, ready: int) -> int:
    """Strike from `slot.ready[:ready]` the types that lack pairs. Return how many are left."""
    listed = 0
    for request in slot.ready[:ready]:
        enough = True
        for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
            enough &= slot.pairs[link] >= arrays.batches[request]
        slot.ready[listed] = request  # It is overwritten unless `listed` moves on.
        listed += enough
    return listed


@subroutine
def _list_with_links_up(arrays: SwitchArrays, index: LinkIndex, slot: Slot) -> int:
    """List in `slot.ready` the types with a request waiting and all links up. Return their number.

    If many links are up, test every type. Otherwise take each two links that are up, and test only
    the types that `index.buckets` files under those two. To avoid a branch, each type is written at
    the end of the list, and the list grows only if it passes.
    """
    up, ready = index.up[0], 0
    # `index.up` is a count, and then the positions of the links that have a pair. They give
    # up·(up + 1)/2 buckets to visit, counting a link with itself for the types of one link.
    if up * (up + 1) > 2 * len(arrays.order):
        for request in arrays.order:
            slot.ready[np.uint64(ready)] = request
            ready += _is_ready(arrays, slot, np.uint64(request), 0)  # 0 are known to be up.
        return ready
    # This makes a whole run 39 times faster on the benchmark city(100, 0.002).
    for first in range(1, up + 1):
        row = index.up[first] * len(index.links)
        for second in range(first, up + 1):
            key = row + index.up[np.uint64(second)]
            for place in range(index.buckets[np.uint64(key)], index.buckets[np.uint64(key + 1)]):
                request = arrays.order[place]
                slot.ready[np.uint64(ready)] = request
                ready += _is_ready(arrays, slot, np.uint64(request), 2)  # 2 are known to be up.
    return ready


@subroutine
def _is_ready(arrays: SwitchArrays, slot: Slot, request: np.uint64, known: int) -> bool:
    """Tell whether a type has a request waiting and a pair on each of its links.

    The caller knows that `known` of its links are up, so a type with no more needs no link tested.
    """
    least = slot.queues[request]
    begin, end = arrays.starts[request], arrays.starts[request + np.uint64(1)]
    if end - begin > known:
        for entry in range(begin, end):
            least = min(least, slot.pairs[np.uint64(arrays.links[np.uint64(entry)])])
    return bool(least > 0)


@subroutine
def search_steps(arrays: SwitchArrays, index: LinkIndex) -> int:
    """Estimate the nanoseconds spent drawing the latest link state and listing its ready types.

    The constants are rough costs. A draw that skips (`index.hazards` is not empty) pays for each
    link that is up, and any other for every link. The search pays for each two links that are up,
    or for each type if that is less.
    """
    up = index.up[0]
    drawing = 30 * up if len(index.hazards) else 4 * len(index.links)
    return int(40 + drawing + 2 * min(up * up, 2 * len(arrays.order)))


@subroutine
def thinned(portions: Floats, pairs: int, memories: int, rng: Generator) -> int:
    """Given a link's `pairs` with all its memories, draw those that it makes with only `memories`.

    `portions[m, k]` is P(more than k pairs with m memories). This is a monotone coupling by common
    random numbers: draw again the uniform number behind `pairs`, within the range that gives them,
    and invert the smaller distribution at it. So the answer has the right distribution and never
    exceeds `pairs`, which is all that skipping idle slots relies on.
    """
    if not pairs or not memories:
        return 0
    if memories >= len(portions) - 1:
        return pairs
    least, most = portions[-1, pairs], portions[-1, pairs - 1]
    uniform, made = least + rng.random() * (most - least), 0
    while made < pairs and uniform < portions[memories, made]:
        made += 1
    return made


@subroutine
def use_memories(
    arrays: SwitchArrays, slot: Slot, allocation: Ints, ready: int, rng: Generator
) -> int:
    """Cut `slot.pairs` down to those that each link makes with its memories in `allocation`.

    Returns how many of the types `slot.ready[:ready]` are still ready, and lists only those.
    """
    for link in range(len(slot.pairs)):
        slot.pairs[link] = thinned(arrays.portions[link], slot.pairs[link], allocation[link], rng)
    return _keep_with_enough_pairs(arrays, slot, ready)


def fewest_memories(arrays: SwitchArrays) -> Ints:
    """For each type and link of it, return the fewest memories with which it can serve a request.

    The entries match those of `arrays.links`. There are none unless memories are short.
    `portions[j, m, k]` is P(link j makes more than k pairs with m memories), so this is the first m
    that can make the type's `batches` pairs, the number that one request takes.
    """
    if not arrays.short_of_memories:
        return np.zeros(0, np.int64)
    batches = np.repeat(arrays.batches, np.diff(arrays.starts))
    fewest: Ints = (arrays.portions[arrays.links, :, batches - 1] > 0).argmax(axis=1)
    return fewest


@subroutine
def deal_memories(given: Ints, widths: Ints, spare: int) -> None:
    """Add `spare` memories to the allocation `given`, round robin, until none can be placed.

    A link takes part only if it has some memories already, and fewer than `widths`, all it can use.
    """
    before = 0
    while spare != before:  # Until a whole round places none.
        before = spare
        for link in range(len(given)):
            if spare and 0 < given[link] < widths[link]:
                given[link] += 1
                spare -= 1


@subroutine
def useful_swaps(arrays: SwitchArrays, request: int, queue: int) -> int:
    """Return the most swaps of a type that cannot serve more than its `queue` of requests.

    Each request, up to `max_swaps` of them, can use `arrays.batches` swaps: one, or 2^r if the type
    is purified in r rounds after the swap.
    """
    return int(min(queue, arrays.max_swaps) * arrays.batches[np.uint64(request)])


@subroutine
def service_weight(arrays: SwitchArrays, request: int, swaps: int, queue: int) -> float:
    """Return the Max-Weight term of a type: its queue times the mean requests that `swaps` serve.

    The mean is q·swaps, unless some type is purified after the swap, when it is tabulated.
    """
    if len(arrays.yields):
        return float(arrays.yields[request, swaps] * queue)
    return float(swaps * (arrays.q[request] * queue))


@subroutine
def batch_size(arrays: SwitchArrays, slot: Slot, place: int, swaps: int) -> int:
    """Count the swaps from `slot.swaps[place]` on that must be attempted as one batch.

    `swaps` is the length of the list. Where the switch purifies after the swap, a batch is the run
    of swaps of one type. Otherwise each swap stands alone.
    """
    end = place + 1
    if len(arrays.yields):  # Some type is purified.
        while end < swaps and slot.swaps[end] == slot.swaps[place]:
            end += 1
    return end - place


@subroutine
def attempt_swaps(arrays: SwitchArrays, request: int, swaps: int, rng: Generator) -> int:
    """Attempt `swaps` swaps of one type, and return the number of requests that they serve.

    Each succeeds with chance q. If the type is purified, each round then takes the surviving pairs
    two at a time, and turns the two into one with that round's chance of success.
    """
    pairs = _count_successes(swaps, arrays.q[request], rng)
    for round_number in range(arrays.successes.shape[1]):
        if arrays.successes[request, round_number]:  # It is 0 past the type's last round.
            pairs = _count_successes(pairs // 2, arrays.successes[request, round_number], rng)
    return pairs


@subroutine
def _count_successes(tries: int, chance: float, rng: Generator) -> int:
    """Draw a Binomial(tries, chance) count, one trial at a time."""
    successes = 0
    for _ in range(tries):
        successes += rng.random() < chance
    return successes
