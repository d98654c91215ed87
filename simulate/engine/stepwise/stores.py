"""A stepwise network as arrays: its stores of pairs, and the operations that fill them.

An *operation* takes a pair from each of two stores, or from one, and with some chance adds a pair
to another. A swap is an operation. The stores are numbered in this order:

1. One for each link, which only that link fills.
2. One for each two nodes i and j. It is filled from a link between them, or by a swap of an i–k and
   a k–j pair at any node k. Those N³/2 swaps are not listed; `pricing.py` finds the cheapest.
3. For a request that only some routes may serve, one for each part of those routes.
4. For a request of three or more users, stores in which a node gathers a pair with each user.

A *resource* is whatever has a limit in each slot: the links, and then the nodes.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from capacity.model import Network
from capacity.support.arrays import Floats, Ints
from simulate.engine.switch_arrays import NONE, tails_of

# The columns of a table of operations. SECOND is NONE if it takes one pair, and NODE is NONE if it
# only moves pairs, which always succeeds.
PRODUCT, FIRST, SECOND, NODE = range(4)


class NetworkArrays(NamedTuple):
    """The parameters of a stepwise network.

    Attributes:
        tails: `tails[j, k]` is P(link j makes more than k pairs in a slot). Rows end in 0.
        q: For each node, the chance that a swap there succeeds.
        capacities: For each resource, a link's mean pairs or a node's most swaps in a slot.
        stores: How many there are.
        operations: A row for each that is listed, after all that fill the stores it takes from.
        first_fusion: The rows from this one on must also follow the swaps that are not listed.
        targets: For each request type, the store from which it is served.
    """

    tails: Floats
    q: Floats
    capacities: Floats
    stores: int
    operations: Ints
    first_fusion: int
    targets: Ints


def network_arrays_of(network: Network) -> NetworkArrays:
    """List a network's stores and operations."""
    table = _Table(len(network.links), len(network.node_names))
    for link, ends in enumerate(network.link_ends):
        table.rows.append((table.between(*ends), link, NONE, NONE))
    targets = [table.store(("request", request)) for request in range(len(network.requests))]
    for target, routes in zip(targets, network.request_routes, strict=True):
        for route in routes or ():
            if len(network.request_nodes[route.request]) == 2:
                table.rows.append((target, table.path(route.nodes, route.links), NONE, NONE))
            else:
                table.fuse(target, route.links, route.nodes[0])

    first_fusion = len(table.rows)
    for request, users in enumerate(network.request_nodes):
        if network.request_routes[request] is not None:
            continue
        if len(users) == 2:
            targets[request] = table.between(*users)
            continue
        for centre in np.flatnonzero(network.node_q).tolist():
            pairs = [table.between(centre, user) for user in users if user != centre]
            table.fuse(targets[request], pairs, centre)

    return NetworkArrays(
        tails=tails_of([supply.distribution for supply in network.supplies]),
        q=np.array(network.node_q),
        capacities=np.append([each.mean for each in network.supplies], network.node_max_swaps),
        stores=table.stores,
        operations=np.array(table.rows, np.int64),
        first_fusion=first_fusion,
        targets=np.array(targets, np.int64),
    )


class _Table:
    """The stores and the operations, while they are being listed."""

    def __init__(self, links: int, nodes: int) -> None:
        self.rows: list[tuple[int, int, int, int]] = []
        self.stores = links + math.comb(nodes, 2)
        self._links = links
        self._numbers: dict[Hashable, int] = {}

    def between(self, one: int, other: int) -> int:
        """Return the store of pairs between two nodes, however they were made."""
        return self._links + math.comb(max(one, other), 2) + min(one, other)

    def store(self, key: Hashable) -> int:
        """Return the store known by `key`, which is added if it is new."""
        if key not in self._numbers:
            self._numbers[key] = self.stores
            self.stores += 1
        return self._numbers[key]

    def path(self, nodes: Sequence[int], links: Sequence[int]) -> int:
        """Return the store of pairs made along just this path, with its swaps in any order."""
        if len(links) == 1:
            return links[0]
        key = ("path", frozenset(links))
        if key not in self._numbers:
            for middle in range(1, len(links)):
                before = self.path(nodes[: middle + 1], links[:middle])
                after = self.path(nodes[middle:], links[middle:])
                self.rows.append((self.store(key), before, after, nodes[middle]))
        return self._numbers[key]

    def fuse(self, target: int, sources: Sequence[int], centre: int) -> None:
        """Add the fusion at `centre` of a pair from each of two or more stores, as one swap.

        An operation takes two things, so all but the last pair are first gathered into one.
        """
        gathered = sources[0]
        for count in range(2, len(sources)):
            more = self.store(("gathered", *sources[:count]))
            self.rows.append((more, gathered, sources[count - 1], NONE))
            gathered = more
        self.rows.append((target, gathered, sources[-1], centre))
