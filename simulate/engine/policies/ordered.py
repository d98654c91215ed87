"""Cheap policies, which take requests in some order for as long as any fits."""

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


class Plan(NamedTuple):
    """The order, and working space.

    Attributes:
        fixed, per_request, shuffled: The `Ranking`.
        fewest, widths: If memories are short, the fewest that serve a request, for each of
            `Layout.links`; and the most that each link can use.
        ranks, left: For each type, its rank and the most swaps that it may still be given.
        waiting, given: The types that still hope for memories, and the memories of each link.
    """

    fixed: Floats
    per_request: Floats
    shuffled: bool
    fewest: Ints
    widths: Ints
    ranks: Floats
    left: Ints
    waiting: Ints
    given: Ints


def greedy(arrays: SwitchArrays) -> Chooser:
    """Take the type with the largest q·Q first."""
    return _chooser("greedy", arrays, np.zeros_like(arrays.q), arrays.best_yields)


def by_priority(switch: Switch, arrays: SwitchArrays, names: Sequence[str] | None) -> Chooser:
    """Take the types in `names` first, in that order, and the rest in the order of the switch."""
    ranks = -np.arange(len(arrays.q), dtype=float)
    listed = values.sequence(() if names is None else names, "priority", '["bob-carol"]')
    with located("priority"):
        for place, name in enumerate(listed):
            request = switch.request_index(str(name))
            if ranks[request] > 0:
                raise InputError(f"{quote(name)} is given twice.")
            ranks[request] = len(listed) - place
    return _chooser("priority", arrays, ranks + len(ranks), np.zeros_like(ranks))


def at_random(arrays: SwitchArrays) -> Chooser:
    """Take the types in a random order, which gives a random maximal matching."""
    nothing = np.zeros_like(arrays.q)
    return _chooser("random", arrays, nothing, nothing, shuffled=True)


def _chooser(
    name: str, arrays: SwitchArrays, fixed: Floats, per_request: Floats, *, shuffled: bool = False
) -> Chooser:
    ranking, memories = (
        Ranking(fixed, per_request, shuffled),
        (fewest_memories(arrays), arrays.widths),
    )

    def new_plan() -> Plan:
        left, waiting = np.zeros((2, len(fixed)), np.int64)
        given = np.zeros(len(arrays.tails), np.int64)
        return Plan(*ranking, *memories, np.zeros_like(fixed), left, waiting, given)

    return Chooser(name, _choose, new_plan, ranking=ranking)


@lean_kernel
def _choose(
    plan: Plan, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    starts, links, pairs = arrays.starts, arrays.links, slot.pairs
    for request in arrays.order if arrays.memories else slot.ready[:ready]:
        queue = slot.queues[request]
        plan.left[request] = useful_swaps(arrays, request, queue)
        rank = plan.fixed[request] + plan.per_request[request] * queue
        plan.ranks[request] = rng.random() if plan.shuffled else rank
    steps = 0
    if arrays.memories:
        steps = _give_memories(plan, arrays, slot.queues)
        for link in range(len(pairs)):
            pairs[link] = thinned(arrays.portions[link], pairs[link], plan.given[link], rng)

    swaps = 0
    while swaps < arrays.max_swaps:
        steps += 5 * ready
        kept, best = 0, -1
        for request in slot.ready[:ready]:
            room = min(plan.left[request], arrays.max_swaps - swaps)
            for entry in range(starts[request], starts[request + 1]):
                room = min(room, pairs[links[entry]])
            if room >= arrays.batches[request]:
                slot.ready[kept], kept, plan.left[request] = request, kept + 1, room
                best = request if best < 0 or plan.ranks[request] > plan.ranks[best] else best
        if not kept:
            break
        ready, room, plan.left[best] = kept, plan.left[best], 0
        for _ in range(room):
            slot.swaps[swaps], swaps = best, swaps + 1
        for entry in range(starts[best], starts[best + 1]):
            pairs[links[entry]] -= room
    return swaps, steps


@subroutine
def _give_memories(plan: Plan, arrays: SwitchArrays, queues: Ints) -> int:
    """Give the waiting types, in order, the memories for one request. Return the steps taken."""
    plan.given[:] = 0
    waiting = 0
    for request in arrays.order:
        plan.waiting[waiting] = request
        waiting += queues[request] > 0
    spare, steps = arrays.memories, 0
    while waiting:
        steps += 8 * waiting
        kept, best = 0, -1
        for request in plan.waiting[:waiting]:
            needed = 0
            for entry in range(arrays.starts[request], arrays.starts[request + 1]):
                needed += max(0, plan.fewest[entry] - plan.given[arrays.links[entry]])
            if 0 < needed <= spare:
                plan.waiting[kept], kept = request, kept + 1
                best = request if best < 0 or plan.ranks[request] > plan.ranks[best] else best
        waiting = kept
        if waiting:
            for entry in range(arrays.starts[best], arrays.starts[best + 1]):
                more = max(0, plan.fewest[entry] - plan.given[arrays.links[entry]])
                plan.given[arrays.links[entry]] += more
                spare -= more
    deal_memories(plan.given, plan.widths, spare)
    return steps
