"""Max-Weight scheduling (Tassiulas and Ephremides 1992), and which kernel computes it.

Read `definition.py` first. Every kernel attains exactly the weight that it defines, though they may
break ties differently. A switch that is too large for them is refused, and never approximated.

    The switch                                 Kernel               Method
    scarce memories, one channel a link        link_selection       DP over sets of links
    scarce memories, several channels          memory_allocation    DP over count vectors
    many links, requests of one or two users   matching_graph       Edmonds' blossom algorithm
    any other                                  packing              DP over the request types

A small, busy switch with at most one pair a link needs no search. For that, `engine/lookup.py`
replaces the whole loop over slots with one that reads its matchings from a table.

Each kernel breaks ties in a fixed order. `ties.py` builds on them to break ties at random.
"""

from simulate.engine.policies.chooser import Chooser
from simulate.engine.policies.max_weight import (
    link_selection,
    matching_graph,
    memory_allocation,
    packing,
    ties,
)
from simulate.engine.switch_arrays import SwitchArrays


def chooser(arrays: SwitchArrays, random_ties: bool = False) -> Chooser:
    """Return Max-Weight for a switch, by the fastest kernel that is exact on it."""
    # The kernels for matchings alone would see the links' outcomes before they choose.
    memories = _for_memories(arrays) if arrays.short_of_memories else None
    if random_ties:
        return ties.chooser(arrays, _for_matchings(arrays), memories)
    return memories or _for_matchings(arrays)


def _for_memories(arrays: SwitchArrays) -> Chooser:
    """Return the kernel that allocates scarce memories, and then matches the pairs."""
    if arrays.widths.max() > 1:  # Some link can use more than one memory.
        return memory_allocation.chooser(arrays)
    # With one memory a link, this is faster than `memory_allocation`: 3 times with 6 links and
    # 4 memories, and 12 times with 12 links and 6 memories.
    return link_selection.chooser(arrays)


def _for_matchings(arrays: SwitchArrays) -> Chooser:
    """Return the kernel that matches the pairs which it is given."""
    # Where a type is purified after the swap, its weight is not linear in its swaps, as the sum of
    # a graph's edges would be.
    if len(arrays.yields):
        return packing.chooser(arrays)
    # Packing is exponential in the links and the blossom algorithm polynomial. With a type for
    # every two links, the latter is 5 times as fast on 12 links and 50 times on 20.
    if matching_graph.estimated_steps(arrays) < packing.estimated_steps(arrays):
        return matching_graph.chooser(arrays)
    return packing.chooser(arrays)
