"""Cheap policies, which take requests in some order for as long as any fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.model import Switch, values
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import InputError, located
from capacity.support.text import quote
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.layout import Layout, Slot
from simulate.engine.policies.chooser import Chooser, Ranking


class Plan(NamedTuple):
    """The order, and working space.

    Attributes:
        fixed, per_request, shuffled: The `Ranking`.
        ranks, left: For each type, its rank and the requests not yet given a swap.
        waiting, tried: The types that still hope for memories, and the links that have one.
    """

    fixed: Floats
    per_request: Floats
    shuffled: bool
    ranks: Floats
    left: Ints
    waiting: Ints
    tried: Bools


def greedy(layout: Layout) -> Chooser:
    """Take the type with the largest q·Q first."""
    return _chooser("greedy", layout, np.zeros_like(layout.q), layout.q)


def by_priority(switch: Switch, layout: Layout, names: Sequence[str] | None) -> Chooser:
    """Take the types in `names` first, in that order, and the rest in the order of the switch."""
    ranks = -np.arange(len(layout.q), dtype=float)
    listed = values.sequence(() if names is None else names, "priority", '["bob-carol"]')
    with located("priority"):
        for place, name in enumerate(listed):
            request = switch.request_index(str(name))
            if ranks[request] > 0:
                raise InputError(f"{quote(name)} is given twice.")
            ranks[request] = len(listed) - place
    return _chooser("priority", layout, ranks + len(ranks), np.zeros_like(ranks))


def at_random(layout: Layout) -> Chooser:
    """Take the types in a random order, which gives a random maximal matching."""
    nothing = np.zeros_like(layout.q)
    return _chooser("random", layout, nothing, nothing, shuffled=True)


def _chooser(
    name: str, layout: Layout, fixed: Floats, per_request: Floats, *, shuffled: bool = False
) -> Chooser:
    def new_plan() -> Plan:
        left, waiting = np.zeros((2, len(fixed)), np.int64)
        tried = np.zeros(len(layout.tails), np.bool_)
        return Plan(fixed, per_request, shuffled, np.zeros_like(fixed), left, waiting, tried)

    return Chooser(name, _choose, new_plan, ranking=Ranking(fixed, per_request, shuffled))


@lean_kernel
def _choose(plan: Plan, layout: Layout, slot: Slot, ready: int, rng: Generator) -> tuple[int, int]:
    starts, links, pairs = layout.starts, layout.links, slot.pairs
    short_of_memories = layout.memories < len(pairs)
    for request in layout.order if short_of_memories else slot.ready[:ready]:
        plan.left[request] = queue = slot.queues[request]
        rank = plan.fixed[request] + plan.per_request[request] * queue
        plan.ranks[request] = rng.random() if plan.shuffled else rank
    steps = _try_links(plan, layout, slot) if short_of_memories else 0

    swaps = 0
    while swaps < layout.max_swaps:
        steps += 5 * ready
        kept, best = 0, -1
        for request in slot.ready[:ready]:
            room = plan.left[request]
            for entry in range(starts[request], starts[request + 1]):
                room = min(room, pairs[links[entry]])
            if room:
                slot.ready[kept], kept = request, kept + 1
                best = request if best < 0 or plan.ranks[request] > plan.ranks[best] else best
        if not kept:
            break
        ready, slot.swaps[swaps], swaps = kept, best, swaps + 1
        plan.left[best] -= 1
        for entry in range(starts[best], starts[best + 1]):
            pairs[links[entry]] -= 1
    return swaps, steps


@subroutine
def _try_links(plan: Plan, layout: Layout, slot: Slot) -> int:
    """Give memories to the waiting types in order, blind to the outcomes. Empty the other links."""
    starts, links, tried = layout.starts, layout.links, plan.tried
    tried[:] = False
    waiting = 0
    for request in layout.order:
        plan.waiting[waiting] = request
        waiting += slot.queues[request] > 0
    spare, steps = layout.memories, 0
    while waiting:
        steps += 5 * waiting
        kept, best = 0, -1
        for request in plan.waiting[:waiting]:
            needed = 0
            for entry in range(starts[request], starts[request + 1]):
                needed += not tried[links[entry]]
            if 0 < needed <= spare:
                plan.waiting[kept], kept = request, kept + 1
                best = request if best < 0 or plan.ranks[request] > plan.ranks[best] else best
        waiting = kept
        if waiting:
            for entry in range(starts[best], starts[best + 1]):
                spare -= not tried[links[entry]]
                tried[links[entry]] = True
    for link in range(len(tried)):
        slot.pairs[link] *= tried[link]
    return steps
