"""Drawing the links' state, and finding the types that are ready in it.

On a large switch of rare links, both take a time that follows the links that are up. The draw
skips from one such link to the next, and each pair of them leads straight to its types.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import subroutine
from simulate.engine.queues import count_below
from simulate.engine.switch_arrays import Slot, SwitchArrays, link_positions

ANY = -2

# A skip costs about as much as drawing this many links one by one.
_LINKS_A_SKIP = 8

# A link that is always up is given this hazard, and then fails once in 1e17 slots.
_SURE = 40.0


class Finder(NamedTuple):
    """Tables, and working space. Links have the positions that `Layout.order` is sorted by.

    Attributes:
        links, positions: The link at each position, and the position of each link.
        hazards: The running total, by position, of −log(1 − the chance that the link is up). It is
            empty if skipping does not pay.
        buckets: The types whose first two links are at a ≤ b, where a = b for a type of one link,
            are `order[buckets[k]:buckets[k + 1]]` with k = a·(the number of links) + b.
        live: How many links are up, and then their positions in rising order.
        phases, turns: By position, or empty. If given, a link that is drawn one by one takes its
            uniform numbers from a rotation, and not at random.
    """

    links: Ints
    positions: Ints
    hazards: Floats
    buckets: NDArray[np.uint32]
    live: Ints
    phases: Floats
    turns: Floats

    def fresh(self) -> "Finder":
        """Return a copy with working space of its own."""
        return self._replace(live=np.zeros_like(self.live))


def finder_for(arrays: SwitchArrays) -> Finder:
    """Index a switch."""
    size = len(arrays.tails)
    groups = [arrays.links_of(request) for request in sorted(arrays.order)]
    positions = link_positions(groups, size)
    links = np.argsort(positions)
    places = [sorted(positions[link] for link in group)[:2] for group in groups]
    keys = np.array([two[0] * size + two[-1] + 1 for two in places], np.int64)
    buckets = np.cumsum(np.bincount(keys, minlength=size * size + 1), dtype=np.uint32)
    up = arrays.tails[links, 0]
    with np.errstate(divide="ignore"):
        hazards = np.append(0, np.cumsum(np.minimum(-np.log1p(-up), _SURE)))
    if _LINKS_A_SKIP * up.sum() + 1 > size:
        hazards = np.zeros(0)
    live, none = np.zeros(size + 2, np.int64), np.zeros(0)
    return Finder(links, np.array(positions), hazards, buckets, live, none, none)


@subroutine
def bring_up_links(
    arrays: SwitchArrays, finder: Finder, slot: Slot, given: int, rng: Generator
) -> None:
    """Draw every link's pairs, given that those of type `given` are up, unless that is ANY."""
    if len(finder.hazards):
        _skip_along(arrays.tails, finder, slot.pairs, rng)
    else:
        _draw_each(arrays.tails, finder, slot.pairs, rng)
    if given != ANY:
        for link in arrays.links[arrays.starts[given] : arrays.starts[given + 1]]:
            if not slot.pairs[link]:
                _add_live(finder, link)
            if slot.pairs[link] < arrays.batches[given]:
                slot.pairs[link] = pairs_if_up(arrays.tails, link, arrays.batches[given], rng)


@subroutine
def _draw_each(tails: Floats, finder: Finder, pairs: Ints, rng: Generator) -> None:
    live = 0
    for position in range(len(pairs)):
        link = np.uint64(finder.links[position])
        draw = rotate(finder.phases, finder.turns, position) if len(finder.turns) else rng.random()
        pairs[link] = draw_pairs(tails, link, draw)
        finder.live[np.uint64(live + 1)] = position
        live += pairs[link] > 0
    finder.live[0] = live


@subroutine
def rotate(phases: Floats, turns: Floats, place: int) -> float:
    """Turn one point round the circle of length 1, and return where it stops."""
    turned = phases[np.uint64(place)] + turns[np.uint64(place)]
    phases[np.uint64(place)] = turned = turned - (turned >= 1)
    return float(turned)


@subroutine
def _skip_along(tails: Floats, finder: Finder, pairs: Ints, rng: Generator) -> None:
    for position in finder.live[1 : finder.live[0] + 1]:
        pairs[finder.links[position]] = 0
    hazards, live, passed = finder.hazards, 0, 0
    while True:
        reach = hazards[passed] + rng.standard_exponential()
        if reach >= hazards[-1]:
            break
        passed = max(passed + 1, count_below(hazards, reach))
        live += 1
        finder.live[live] = passed - 1
        link = finder.links[passed - 1]
        pairs[link] = pairs_if_up(tails, link, 1, rng)
    finder.live[0] = live


@subroutine
def pairs_if_up(tails: Floats, link: int, least: int, rng: Generator) -> int:
    """Draw a link's pairs, given that it has so many at least."""
    if tails.shape[1] <= 2:
        return 1
    return max(least, draw_pairs(tails, link, rng.random() * tails[link, least - 1]))


@subroutine
def draw_pairs(tails: Floats, link: int | np.uint64, draw: float) -> int:
    """Turn a uniform draw into a link's pairs."""
    pairs = 0
    for more_than in range(tails.shape[1] - 1):
        pairs += draw < tails[link, more_than]
    return pairs


@subroutine
def _add_live(finder: Finder, link: int) -> None:
    """Put a link among those that are up."""
    live, position = finder.live, finder.positions[link]
    live[0] += 1
    place = live[0]
    while place > 1 and live[place - 1] > position:
        live[place] = live[place - 1]
        place -= 1
    live[place] = position


@subroutine
def list_ready(arrays: SwitchArrays, finder: Finder, slot: Slot) -> int:
    """List the types that have a request waiting and a batch on every link, in their order."""
    ready = _list_live(arrays, finder, slot)
    if not len(arrays.yields):
        return ready
    kept = 0
    for request in slot.ready[:ready]:
        enough = True
        for link in arrays.links[arrays.starts[request] : arrays.starts[request + 1]]:
            enough &= slot.pairs[link] >= arrays.batches[request]
        slot.ready[kept] = request
        kept += enough
    return kept


@subroutine
def _list_live(arrays: SwitchArrays, finder: Finder, slot: Slot) -> int:
    """List the types that have a request waiting and a pair on every link."""
    live, ready = finder.live[0], 0
    if live * (live + 1) > 2 * len(arrays.order):
        for request in arrays.order:
            slot.ready[np.uint64(ready)] = request
            ready += _is_ready(arrays, slot, np.uint64(request), 0)
        return ready
    for first in range(1, live + 1):
        row = finder.live[first] * len(finder.links)
        for second in range(first, live + 1):
            key = row + finder.live[np.uint64(second)]
            for place in range(finder.buckets[np.uint64(key)], finder.buckets[np.uint64(key + 1)]):
                request = arrays.order[place]
                slot.ready[np.uint64(ready)] = request
                ready += _is_ready(arrays, slot, np.uint64(request), 2)
    return ready


@subroutine
def _is_ready(arrays: SwitchArrays, slot: Slot, request: np.uint64, known: int) -> bool:
    """Tell whether a type is ready, of whose links so many are known to be up."""
    least = slot.queues[request]
    begin, end = arrays.starts[request], arrays.starts[request + np.uint64(1)]
    if end - begin > known:
        for entry in range(begin, end):
            least = min(least, slot.pairs[np.uint64(arrays.links[np.uint64(entry)])])
    return bool(least > 0)


@subroutine
def search_steps(arrays: SwitchArrays, finder: Finder) -> int:
    """Return a rough count of the nanoseconds that the latest state took to draw and to search."""
    live = finder.live[0]
    drawing = 30 * live if len(finder.hazards) else 4 * len(finder.links)
    return int(40 + drawing + 2 * min(live * live, 2 * len(arrays.order)))


@subroutine
def thinned(portions: Floats, pairs: int, memories: int, rng: Generator) -> int:
    """Turn the pairs of a link that has every memory it can use into those it makes with fewer.

    `portions` is the link's part of `Layout.portions`. The uniform number behind `pairs` is drawn
    again, within the range that gives them, and read against the smaller chances. So the answer
    has the right distribution and is never more than `pairs`, which is all that a jump relies on.
    """
    if not pairs or not memories:
        return 0
    if memories >= len(portions) - 1:
        return pairs
    least, most = portions[-1, pairs], portions[-1, pairs - 1]
    draw, made = least + rng.random() * (most - least), 0
    while made < pairs and draw < portions[memories, made]:
        made += 1
    return made


def fewest_memories(arrays: SwitchArrays) -> Ints:
    """For each of `Layout.links`, return the fewest memories that can make its type's batch."""
    if not arrays.short_of_memories:
        return np.zeros(0, np.int64)
    batches = np.repeat(arrays.batches, np.diff(arrays.starts))
    fewest: Ints = (arrays.portions[arrays.links, :, batches - 1] > 0).argmax(axis=1)
    return fewest


@subroutine
def deal_memories(given: Ints, widths: Ints, spare: int) -> None:
    """Deal out spare memories, one at a time, among the links that have some and can use more."""
    before = 0
    while spare != before:
        before = spare
        for link in range(len(given)):
            if spare and 0 < given[link] < widths[link]:
                given[link] += 1
                spare -= 1


@subroutine
def useful_swaps(arrays: SwitchArrays, request: int, queue: int) -> int:
    """Return the most swaps of a type that could not serve more requests than are waiting."""
    return int(min(queue, arrays.max_swaps) * arrays.batches[np.uint64(request)])


@subroutine
def service_weight(arrays: SwitchArrays, request: int, swaps: int, queue: int) -> float:
    """Return the mean requests that so many swaps of a type serve, times its queue."""
    if len(arrays.yields):
        return float(arrays.yields[request, swaps] * queue)
    return float(swaps * (arrays.q[request] * queue))


@subroutine
def batch_at(arrays: SwitchArrays, slot: Slot, place: int, swaps: int) -> int:
    """Count the swaps from `place` on whose pairs are purified together; 1 if none are."""
    end = place + 1
    if len(arrays.yields):
        while end < swaps and slot.swaps[end] == slot.swaps[place]:
            end += 1
    return end - place


@subroutine
def delivered(arrays: SwitchArrays, request: int, swaps: int, rng: Generator) -> int:
    """Attempt some swaps of a type, purify their pairs if it needs that, and count what is left."""
    pairs = _successes(swaps, arrays.q[request], rng)
    for level in range(arrays.successes.shape[1]):
        if arrays.successes[request, level]:
            pairs = _successes(pairs // 2, arrays.successes[request, level], rng)
    return pairs


@subroutine
def _successes(tries: int, chance: float, rng: Generator) -> int:
    successes = 0
    for _ in range(tries):
        successes += rng.random() < chance
    return successes
