"""One group's stores, the steps that turn some into others, and their least costs at given prices.

Stores are numbered in this order:

1. *Resources*, which nothing makes: each link's pairs, and the swaps of a node with `max_swaps`.
2. A store for every two nodes, if any request is free to use any route.
3. A store for every sub-path of the routes of the other requests.
4. For a request of three or more users, the pairs gathered at a node before they are fused.
5. A store for each request that is not simply a pair of the second kind.

A *step* is a swap, a fusion, or a move from one store to another. The N³/2 swaps between stores of
the second kind are never listed, but numbered: after the listed steps, by their pair and node.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import cast

import numpy as np

from capacity.lp.groups import Group
from capacity.lp.models.stepwise.kernels import (
    NOTHING,
    Pricing,
    Steps,
    cheap_steps,
    relax,
    settle_pairs,
)
from capacity.model import Network
from capacity.model.network.routes import Route
from capacity.support.arrays import Floats, Ints

# A kernel visits about this many swaps in a call, which takes some hundredths of a second.
_SWAPS_A_CALL = 30_000_000


class Stores:
    """The stores and steps of one group. Nodes, links and requests are numbered within the group.

    Attributes:
        links, nodes: The position of each in the network. Links that make nothing are left out.
        limited: The nodes that have a `max_swaps`, whose resources follow the links'.
        capacities: For each resource, how much of it there is in a slot.
        paired: N, the number of nodes if there are stores for their pairs, and otherwise 0.
        of_request: The store from which each request is served.
        count: The number of stores, with one for `NOTHING`.
        listed: All the steps but the swaps of pairs, in order of the store that they make.
    """

    def __init__(self, group: Group) -> None:
        self.group = group
        self.network = network = cast(Network, group.switch)
        self.links = np.array([link for link in group.links if network.supplies[link].most])
        ends = np.array(network.link_ends)[self.links]
        self.nodes = np.unique(ends)
        self.q, most_swaps = network.node_q[self.nodes], network.node_max_swaps[self.nodes]
        self.limited = np.flatnonzero(np.isfinite(most_swaps) & (self.q > 0))
        means = [network.supplies[link].mean for link in self.links.tolist()]
        self.capacities: Floats = np.append(means, most_swaps[self.limited])
        self.resources = len(self.capacities)
        self._resource_of = np.full(len(self.nodes) + 1, NOTHING)
        self._resource_of[self.limited] = np.arange(len(self.links), self.resources)

        routes = [network.request_routes[request] for request in group.requests]
        self.paired = len(self.nodes) if None in routes else 0
        self.count = self.first_path = self.resources + self.paired**2
        self._parts: list[Ints] = []
        if self.paired:
            self._add(self.pair(*self._local(ends).T), np.arange(len(self.links)))
        users = [network.request_nodes[request] for request in group.requests]
        between_two = [each or () for each, own in zip(routes, users, strict=True) if len(own) == 2]
        paths = iter(self._add_paths(list(chain.from_iterable(between_two))))
        self.first_gathered = self.count
        self.of_request = np.empty(len(routes), dtype=np.int64)
        plain = [k for k, each in enumerate(routes) if each is None and len(users[k]) == 2]
        if plain:
            self.of_request[plain] = self.pair(*self._local([users[k] for k in plain]).T)
        for k, each in enumerate(routes):
            if each is not None and len(users[k]) == 2:
                self.of_request[k] = store = self._new(1)[0]
                self._add(store, np.array([next(paths) for _ in each]))
            elif each is not None:
                # A centre that is itself a user needs one link fewer.
                links = np.full((len(each), len(users[k])), NOTHING)
                for row, route in zip(links, each, strict=True):
                    row[: len(route.links)] = np.searchsorted(self.links, route.links)
                centres = self._local([route.nodes[0] for route in each])
                self.of_request[k] = self._add_fusions(links.T, centres)
            elif len(users[k]) > 2:
                centres = np.flatnonzero(self.q)
                pairs = self.pair(self._local(users[k])[:, None], centres)
                self.of_request[k] = self._add_fusions(pairs, centres)
        self.count += 1

        table = np.concatenate(self._parts, axis=1)
        table = table[:, np.argsort(table[0], kind="stable")]
        self.listed = self._steps(np.arange(table.shape[1]), *table)
        self.starts = np.searchsorted(self.listed.made, np.arange(self.count + 1))
        self._parts.clear()

    def pair(self, first: Ints, second: Ints) -> Ints:
        """Return the stores between these nodes. A node needs `NOTHING` to reach itself."""
        low, high = np.minimum(first, second), np.maximum(first, second)
        return np.where(low == high, NOTHING, self.resources + low * self.paired + high)

    def ends(self, pairs: Ints) -> tuple[Ints, Ints]:
        """Return the two nodes of each of these stores of pairs."""
        return np.divmod(pairs - self.resources, max(self.paired, 1))

    def steps(self, numbers: Ints) -> Steps:
        """Return the steps that have these numbers, in the same order."""
        listed, is_listed = self.listed, numbers < len(self.listed.made)
        pair, node = np.divmod(numbers - len(listed.made), max(self.paired, 1))
        made = pair + self.resources
        left, right = (self.pair(end, node) for end in self.ends(made))
        own = listed.at(numbers[is_listed])
        made[is_listed], node[is_listed] = own.made, own.node
        left[is_listed], right[is_listed] = own.taken[:, 0], own.taken[:, 1]
        return self._steps(numbers, made, left, right, node)

    def all_steps(self) -> Steps:
        """Return every step that can ever be taken."""
        i, j, k = np.ogrid[: self.paired, : self.paired, : self.paired]
        swaps = np.flatnonzero((i < j) & (k != i) & (k != j) & (self.q[k] > 0))
        steps = self.steps(np.append(self.listed.numbers, len(self.listed.numbers) + swaps))
        return steps.at(np.isfinite(self.quickest.of_store[steps.taken]).all(axis=1))

    def links_of(self, store: int) -> list[int]:
        """Return the network's links in a link's store, a sub-path's, or one of gathered links."""
        if store < self.resources:
            return [] if store == NOTHING else [int(self.links[store])]
        left, right, _ = self.listed.taken[self.starts[store]].tolist()
        return self.links_of(left) + self.links_of(right)

    def needs(self, rates: Floats) -> Floats:
        """Return what the group's requests take from each store at these rates."""
        return np.bincount(self.of_request, rates, self.count).astype(float)

    @cached_property
    def quickest(self) -> "Costs":
        """The costs when a whole slot of any resource has the price 1.

        A store's cost is then a *time*: one that is enough to make a unit of it with the whole
        network. It is the unit in which LPs measure that store.
        """
        return Costs(self, 1 / self.capacities)

    def _local(self, nodes: object) -> Ints:
        """Turn positions in the network into numbers in the group."""
        return np.searchsorted(self.nodes, np.asarray(nodes, dtype=np.int64))

    def _new(self, stores: int) -> Ints:
        self.count += stores
        return np.arange(self.count - stores, self.count)

    def _add(
        self, made: Ints, left: Ints, right: Ints | int = NOTHING, node: Ints | int = NOTHING
    ) -> None:
        """List some steps. Each argument has one value for all of them, or one for each."""
        self._parts.append(np.array(np.broadcast_arrays(made, left, right, node)))

    def _add_paths(self, routes: Sequence[Route]) -> list[int]:
        """Add a store for each distinct sub-path, and a swap for each of its inner nodes.

        The routes are laid end to end, and `stores[n][k]` is the store of the n links from place k.
        Returns the store of each whole route.
        """
        if not routes:
            return []
        hops = np.array([len(route.links) for route in routes])
        links = np.searchsorted(self.links, list(chain.from_iterable(r.links for r in routes)))
        before = self._local(list(chain.from_iterable(route.nodes[:-1] for route in routes)))
        ends = np.cumsum(hops)
        links_left = np.repeat(ends, hops) - np.arange(len(links))
        stores, whole = {1: links}, links[ends - hops]
        for length in range(2, hops.max() + 1):
            places = np.flatnonzero(links_left >= length)
            keys = stores[length - 1][places] * len(self.links) + links[places + length - 1]
            _, first, same = np.unique(keys, return_index=True, return_inverse=True)
            made, at = self._new(len(first)), places[first]
            stores[length] = np.zeros(len(links), dtype=np.int64)
            stores[length][places] = made[same]
            for split in range(1, length):
                right = stores[length - split][at + split]
                self._add(made, stores[split][at], right, before[at + split])
            whole = np.where(hops == length, stores[length][ends - hops], whole)
        return cast(list[int], whole.tolist())

    def _add_fusions(self, inputs: Ints, centres: Ints) -> Ints:
        """Add a request's store, with a fusion at each centre of that column of `inputs`.

        A step has only two inputs, so the pairs are gathered one at a time.
        """
        gathered = inputs[0]
        for pairs in inputs[1:-1]:
            more = self._new(len(centres))
            self._add(more, gathered, pairs)
            gathered = more
        store: Ints = self._new(1)[0]
        self._add(store, gathered, inputs[-1], centres)
        return store

    def _steps(self, numbers: Ints, made: Ints, left: Ints, right: Ints, node: Ints) -> Steps:
        taken = np.column_stack([left, right, self._resource_of[node]])
        chance = np.append(self.q, 1.0)[node]
        return Steps(numbers, made.copy(), taken, node.copy(), chance)


class Costs:
    """The least cost of every store at some prices of the resources, and the steps that reach it.

    Attributes:
        of_store: It is infinite for a store that nothing can make.
        of_request: The costs of the group's requests.
    """

    def __init__(self, stores: Stores, prices: Floats) -> None:
        self.stores, self.prices = stores, prices
        listed, nodes, first_pair = stores.listed, stores.paired, stores.resources
        self.of_store = costs = np.full(stores.count, np.inf)
        costs[:first_pair], costs[NOTHING] = prices, 0.0
        link_steps = stores.starts[stores.first_path]
        relax(listed.at(slice(link_steps)), costs)

        q, tolls = stores.q[:nodes], np.zeros(len(stores.nodes))
        tolls[stores.limited] = prices[len(stores.links) :]
        tolls = np.where(q > 0, tolls[:nodes], np.inf)
        tries = 1 / np.where(q > 0, q, 1.0)
        pairs = costs[first_pair : stores.first_path].reshape(nodes, nodes)
        settled, order = _dijkstra(np.minimum(pairs, pairs.T), tries, tolls)
        pairs[:] = settled
        relax(listed.at(slice(link_steps, None)), costs)
        self.of_request: Floats = costs[stores.of_request]

        ranks = np.full((nodes, nodes), len(order))
        ranks.flat[order] = np.arange(len(order))
        ranks = np.minimum(ranks, ranks.T)
        self._pricing = Pricing(
            listed, stores.starts, first_pair, costs, settled, tries, tolls, ranks
        )
        later = np.arange(stores.first_path, stores.count - 1)
        self._top_down = np.append(first_pair + order, later[np.isfinite(costs[later])])[
            ::-1
        ].copy()

    def steps(self, roots: Ints, slacks: Floats | None = None, most: int = 1) -> Steps:
        """Return the steps of the cheapest trees that make the stores `roots`, from the top down.

        With `slacks`, a store has up to `most` steps that cost at most so much more than its best.
        """
        wanted = np.zeros(self.stores.count, dtype=bool)
        wanted[roots] = True
        slacks = np.zeros(len(wanted)) if slacks is None else slacks
        size = _SWAPS_A_CALL // (len(self.stores.nodes) + most)
        found = [
            cheap_steps(self._pricing, self._top_down[start : start + size], wanted, slacks, most)
            for start in range(0, len(self._top_down), size)
        ]
        return self.stores.steps(np.concatenate(found))


def _dijkstra(tentative: Floats, tries: Floats, tolls: Floats) -> tuple[Floats, Ints]:
    """Return the least cost of each pair of nodes, and those that can be made, in order."""
    nodes = len(tries)
    settled, done = np.full((nodes, nodes), np.inf), 0
    order = np.empty(nodes * (nodes - 1) // 2, dtype=np.int64)
    while done < len(order):
        part = order[done : done + _SWAPS_A_CALL // nodes]
        count = settle_pairs(tentative, settled, tries, tolls, part)
        done += count
        if count < len(part):
            break
    return settled, order[:done]
