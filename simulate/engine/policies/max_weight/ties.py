"""Max-Weight with ties broken at random, so that types which are alike wait alike.

The other kernels break ties by the order of the types or links. This one uses them as follows.

- Matchings. Each type's weight is multiplied by 1 + ε·U, with U uniform and fresh in each slot.
  Among the heaviest matchings that picks one with no regard to order. It could also pick one that
  is lighter by a share under ε, so the slot is solved with the true weights too, and that answer
  stands if it is heavier.
- Scarce memories. Their kernels weigh every allocation, so one of the best is drawn uniformly. The
  matching is then chosen as above, on the pairs that it makes.

Weights tie if they differ by no more than the rounding of their sums.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.link_states import batch_size, service_weight, use_memories
from simulate.engine.policies.chooser import Chooser
from simulate.engine.policies.max_weight import (
    link_selection,
    matching_graph,
    memory_allocation,
    packing,
)
from simulate.engine.switch_arrays import Slot, SwitchArrays

# ε. It is a million times the rounding of a weight, so that rounding seldom decides a tie.
_PERTURBATION = 2.0**-32

# The most relative error that one term adds to a sum of weights.
ROUNDING = 2.0**-52


class TieWork(NamedTuple):
    """The other kernels' workspaces, each None unless it is used, and this one's.

    Attributes:
        graph, packed: For the matching. Just one is used.
        selection, sharing: For scarce memories. At most one is used.
        perturbed: The switch, with `q` and `yields` of its own that are perturbed in each slot.
        unperturbed_swaps: The heaviest matching under the true weights.
        allocation: Each link's memories in this slot.
    """

    graph: matching_graph.SlotGraph | None
    packed: packing.PackingWork | None
    selection: link_selection.SelectionWork | None
    sharing: memory_allocation.AllocationWork | None
    perturbed: SwitchArrays
    unperturbed_swaps: Ints
    allocation: Ints


def chooser(arrays: SwitchArrays, matching: Chooser, memories: Chooser | None) -> Chooser:
    """Return Max-Weight with random ties, from its kernels for the matching and the memories."""

    def new_workspace() -> TieWork:
        spaces = [each.new_workspace() for each in (matching, memories) if each]
        by_kind = {type(each): each for each in spaces}
        return TieWork(
            graph=by_kind.get(matching_graph.SlotGraph),
            packed=by_kind.get(packing.PackingWork),
            selection=by_kind.get(link_selection.SelectionWork),
            sharing=by_kind.get(memory_allocation.AllocationWork),
            perturbed=arrays._replace(q=arrays.q.copy(), yields=arrays.yields.copy()),
            unperturbed_swaps=np.zeros(arrays.max_swaps, np.int64),
            allocation=np.zeros(len(arrays.tails), np.int64),
        )

    return Chooser("max-weight", _choose, new_workspace)


@lean_kernel
def _choose(
    work: TieWork, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    """Write one of the heaviest matchings, at random. `Chooser.choose` is the contract."""
    steps = 0
    if arrays.memories:
        steps += _allocate(work.selection, work.sharing, arrays, slot.queues, work.allocation, rng)
        ready = use_memories(arrays, slot, work.allocation, ready, rng)
        if not ready:
            return 0, steps

    swaps, matching_steps = _match(work.graph, work.packed, arrays, slot, ready, rng)
    if swaps < 0 or ready == 1:
        return swaps, steps + matching_steps
    steps += 2 * matching_steps
    heaviest = _weight(arrays, slot, swaps)
    for place in range(swaps):
        work.unperturbed_swaps[place] = slot.swaps[place]

    for request in slot.ready[:ready]:
        factor = 1 + _PERTURBATION * rng.random()
        work.perturbed.q[request] = factor * arrays.q[request]
        for repeats in range(arrays.yields.shape[1]):
            work.perturbed.yields[request, repeats] = factor * arrays.yields[request, repeats]
    drawn, _ = _match(work.graph, work.packed, work.perturbed, slot, ready, rng)
    if drawn >= 0 and _weight(arrays, slot, drawn) >= heaviest * (1 - (swaps + drawn) * ROUNDING):
        return drawn, steps
    for place in range(swaps):
        slot.swaps[place] = work.unperturbed_swaps[place]
    return swaps, steps


@subroutine
def _match(
    graph: matching_graph.SlotGraph | None,
    packed: packing.PackingWork | None,
    arrays: SwitchArrays,
    slot: Slot,
    ready: int,
    rng: Generator,
) -> tuple[int, int]:
    """Call whichever matching kernel has a workspace. numba compiles the other away."""
    answer = 0, 0
    if graph is not None:
        answer = matching_graph.choose(graph, arrays, slot, ready, rng)
    if packed is not None:
        answer = packing.choose(packed, arrays, slot, ready, rng)
    return answer


@subroutine
def _weight(arrays: SwitchArrays, slot: Slot, swaps: int) -> float:
    """Return the true weight of the matching `slot.swaps[:swaps]`."""
    total, place = 0.0, 0
    while place < swaps:
        request, batch = slot.swaps[place], batch_size(arrays, slot, place, swaps)
        total += service_weight(arrays, request, batch, slot.queues[request])
        place += batch
    return total


@subroutine
def _allocate(
    selection: link_selection.SelectionWork | None,
    sharing: memory_allocation.AllocationWork | None,
    arrays: SwitchArrays,
    queues: Ints,
    allocation: Ints,
    rng: Generator,
) -> int:
    """Draw an `allocation` of the largest expected weight. Return about the nanoseconds spent."""
    # An expected weight sums at most a swap for each memory, and then averages over each.
    steps, rounding = 0, 4 * arrays.memories * ROUNDING
    if selection is not None:
        steps = link_selection.weigh_sets(selection, arrays, queues)
        full_sets = selection.expected[selection.first_full :]
        chosen = selection.first_full + _draw_largest(full_sets, rounding, rng)
        allocation[:] = 0
        for row in range(
            len(selection.removals)
        ):  # Each starts with a link, and a set that has it.
            if selection.removals[row, 1] == chosen:
                allocation[selection.removals[row, 0]] = 1
    if sharing is not None:
        steps = memory_allocation.weigh_allocations(sharing, arrays, queues)
        chosen = _draw_largest(sharing.expected, rounding, rng)
        for link in range(len(allocation)):
            allocation[link] = sharing.vectors[chosen, link]
    return steps


@subroutine
def _draw_largest(weights: Floats, rounding: float, rng: Generator) -> int:
    """Draw uniformly the index of a weight that is within a share `rounding` of the largest."""
    largest = 0.0
    for weight in weights:
        largest = max(largest, weight)
    chosen, ties = 0, 0
    for place in range(len(weights)):
        if weights[place] >= largest * (1 - rounding):
            ties += 1
            if rng.random() * ties < 1:  # Reservoir sampling.
                chosen = place
    return chosen
