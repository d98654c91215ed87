"""What links of several channels add to a slot: shared memories, and purifying after the swap."""

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import subroutine
from simulate.engine.layout import Layout, Slot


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


def fewest_memories(layout: Layout) -> Ints:
    """For each of `Layout.links`, return the fewest memories that can make its type's batch."""
    if not layout.short_of_memories:
        return np.zeros(0, np.int64)
    batches = np.repeat(layout.batches, np.diff(layout.starts))
    fewest: Ints = (layout.portions[layout.links, :, batches - 1] > 0).argmax(axis=1)
    return fewest


@subroutine
def deal(given: Ints, widths: Ints, spare: int) -> None:
    """Deal out spare memories, one at a time, among the links that have some and can use more."""
    before = 0
    while spare != before:
        before = spare
        for link in range(len(given)):
            if spare and 0 < given[link] < widths[link]:
                given[link] += 1
                spare -= 1


@subroutine
def most_wanted(layout: Layout, request: int, queue: int) -> int:
    """Return the most swaps of a type that could not serve more requests than are waiting."""
    return int(min(queue, layout.max_swaps) * layout.batches[np.uint64(request)])


@subroutine
def worth(layout: Layout, request: int, swaps: int, queue: int) -> float:
    """Return the mean requests that so many swaps of a type serve, times its queue."""
    if len(layout.yields):
        return float(layout.yields[request, swaps] * queue)
    return float(swaps * (layout.q[request] * queue))


@subroutine
def batch_at(layout: Layout, slot: Slot, place: int, swaps: int) -> int:
    """Count the swaps from `place` on whose pairs are purified together; 1 if none are."""
    end = place + 1
    if len(layout.yields):
        while end < swaps and slot.swaps[end] == slot.swaps[place]:
            end += 1
    return end - place


@subroutine
def delivered(layout: Layout, request: int, swaps: int, rng: Generator) -> int:
    """Attempt some swaps of a type, purify their pairs if it needs that, and count what is left."""
    pairs = _successes(swaps, layout.q[request], rng)
    for level in range(layout.successes.shape[1]):
        if layout.successes[request, level]:
            pairs = _successes(pairs // 2, layout.successes[request, level], rng)
    return pairs


@subroutine
def _successes(tries: int, chance: float, rng: Generator) -> int:
    successes = 0
    for _ in range(tries):
        successes += rng.random() < chance
    return successes
