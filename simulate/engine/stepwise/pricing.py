"""The cheapest way to fill each store, given a price y for each link's pairs and z for each swap.

    cost of a pair = min(y of a link, min over swaps of (cost of one half + the other + z) / q)

The cheapest operations, followed down from a store to the links, are its *swap tree*. No policy
makes a pair for less than its cost on average, so rates λ can be served only if

    Σ cost·λ ≤ Σ price·capacity,

whatever the prices are. That is the only evidence of overload that a stepwise run needs.
"""

from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.stepwise.stores import FIRST, NODE, PRODUCT, SECOND, NetworkArrays
from simulate.engine.switch_arrays import NONE


class SwapTrees(NamedTuple):
    """The cheapest swap trees yet found, at the latest prices.

    Attributes:
        costs: For each store, the mean cost of one pair; infinite if none can be made.
        cheapest: For each store but a link's, the operation that has that cost.
        middles: For each store of two nodes, the node of its cheapest swap, or NONE for a link.
        previous: Working space: `middles` as they were.
        column: Working space: the costs of the pairs between one node and each other.
    """

    costs: Floats
    cheapest: Ints
    middles: Ints
    previous: Ints
    column: Floats


def new_swap_trees(arrays: NetworkArrays) -> SwapTrees:
    """Return the swap trees of a network, before any has been found."""
    return SwapTrees(
        costs=np.zeros(arrays.stores),
        cheapest=np.full((arrays.stores, 4), NONE),
        middles=np.full(arrays.stores, NONE),
        previous=np.full(arrays.stores, NONE),
        column=np.zeros(len(arrays.q)),
    )


def request_costs(arrays: NetworkArrays, prices: Floats) -> Floats:
    """Return the least mean cost of serving one request of each type, at these prices."""
    trees = new_swap_trees(arrays)
    while improve(arrays, prices, trees)[0]:
        pass
    return trees.costs[arrays.targets]


@lean_kernel
def improve(arrays: NetworkArrays, prices: Floats, trees: SwapTrees) -> tuple[bool, int]:
    """Cost the `trees` at these prices, and try every swap once in their place.

    This is a step of policy iteration, whose improvement is a sweep of Floyd and Warshall's
    algorithm. Returns whether any swap was cheaper, and the estimated nanoseconds spent. If none
    was, the trees are the cheapest.
    """
    links, nodes = len(arrays.tails), len(arrays.q)
    for store in range(arrays.stores):
        is_live_link = store < links and arrays.capacities[store] > 0
        trees.costs[store] = prices[store] if is_live_link else np.inf
        trees.previous[store], trees.middles[store] = trees.middles[store], NONE
    _try_operations(arrays, prices, trees, 0, arrays.first_fusion)
    passes, improved = 1, False
    while _try_previous_swaps(arrays, prices, trees):
        passes += 1
    for node in range(nodes):
        if arrays.q[node] > 0:
            improved |= _try_swaps_at(node, arrays, prices[links + node], trees)

    for high in range(nodes):
        for low in range(high):
            store = _between(links, high, low)
            middle = trees.middles[store]
            if middle != NONE:
                trees.cheapest[store, PRODUCT], trees.cheapest[store, NODE] = store, middle
                trees.cheapest[store, FIRST] = _between(links, low, middle)
                trees.cheapest[store, SECOND] = _between(links, middle, high)

    _try_operations(arrays, prices, trees, arrays.first_fusion, len(arrays.operations))
    return improved, nodes**2 * (5 + 2 * passes + nodes // 2) + 3 * (
        arrays.stores + len(arrays.operations)
    )


@subroutine
def _between(links: int, one: int, other: int) -> int:
    """Return the store of pairs between two nodes. They follow the links' stores, as a triangle."""
    high = max(one, other)
    return links + high * (high - 1) // 2 + min(one, other)


@subroutine
def _try_operations(
    arrays: NetworkArrays, prices: Floats, trees: SwapTrees, begin: int, end: int
) -> None:
    """Make each listed operation from `begin` to `end` its store's cheapest, if it costs less."""
    for row in range(begin, end):
        operation = arrays.operations[row]
        cost = trees.costs[operation[FIRST]]
        if operation[SECOND] != NONE:
            cost += trees.costs[operation[SECOND]]
        if operation[NODE] != NONE:
            cost = (cost + prices[len(arrays.tails) + operation[NODE]]) / arrays.q[operation[NODE]]
        if cost < trees.costs[operation[PRODUCT]]:
            trees.costs[operation[PRODUCT]] = cost
            for column in range(len(operation)):
                trees.cheapest[operation[PRODUCT], column] = operation[column]


@subroutine
def _try_previous_swaps(arrays: NetworkArrays, prices: Floats, trees: SwapTrees) -> bool:
    """Lower the cost between any two nodes by the swap that was cheapest. Tell if any is."""
    links, costs, improved = len(arrays.tails), trees.costs, False
    for high in range(len(arrays.q)):
        for low in range(high):
            store = np.uint64(_between(links, high, low))
            node = trees.previous[store]
            if node != NONE:
                half = costs[_between(links, node, high)] + prices[links + node]
                cost = (half + costs[_between(links, node, low)]) * (1 / arrays.q[node])
                if cost < costs[store]:
                    costs[store], trees.middles[store] = cost, node
                    improved = True
    return improved


@subroutine
def _try_swaps_at(node: int, arrays: NetworkArrays, price: float, trees: SwapTrees) -> bool:
    """Lower the cost between any two nodes that a swap at `node` joins for less. Tell if any is."""
    links, column = len(arrays.tails), trees.column
    for other in range(len(column)):
        column[other] = np.inf if other == node else trees.costs[_between(links, node, other)]
    attempts, improved = 1 / arrays.q[node], False
    for high in range(len(column)):
        row, half = _between(links, high, 0), column[high] + price
        for low in range(high):
            store = np.uint64(row + low)
            cost = (half + column[np.uint64(low)]) * attempts
            if cost < trees.costs[store]:
                trees.costs[store], trees.middles[store] = cost, node
                improved = True
    return improved
