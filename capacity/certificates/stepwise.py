"""Both halves of a proof for a network that swaps `stepwise`: the flow LP, and its dual.

Pairs wait in *stores*. There is one for each two nodes, and one for each path that a request with
listed routes builds on. A swap at the node k takes a pair from each of two stores, and puts q_k of
a pair in a third.

    Lower bound   Rates of swaps under which no store gives more than it gets, checked in fractions.
    Upper bound   A price y for each link's pairs and z for each node's swaps. If c_i is the least
                  cost of a request of type i, then Σ c·λ ≤ Σ y·(mean pairs) + Σ z·max_swaps.

No code is shared with the solver.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from capacity.certificates.checks import ScheduleService, SupportBound, exact_chances, require
from capacity.certificates.reading import (
    Proof,
    read_index,
    read_indices,
    read_keys,
    read_list,
    read_sized,
)
from capacity.model import Network, values
from capacity.model.network import Route
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.errors import located

# A swap's cost takes four operations, each off by at most 2^-53. This rounds the result down.
_ROUNDED_DOWN = 1 - 2.0**-51

# A cost may always be taken lower. So prices under the first are 0, and no cost passes the second,
# which keeps every operation clear of underflow and overflow.
_LEAST_PRICE, _MOST_COST = 1e-280, 1e300

Links = tuple[int, ...]


class StepwiseEvidence:
    """Checks the swap rates of a certificate's schedule, and the prices of its witness."""

    def __init__(self, network: Network, proof: Proof) -> None:
        self._network, self._proof = network, proof

    def service(self) -> ScheduleService:
        """Check that the swaps balance in every store, and return what they serve.

        Memories are unlimited, so the policies need not take turns. Their rates are added up, each
        times its share. If rounding has put a link or a node over its limit, all are slowed down.
        """
        network, flows = self._network, _Flows(self._network)

        def add_group(group: object) -> None:
            read_list(read_keys(group, "links", "requests", "turns")["turns"], "turns", flows.add)

        read_list(self._proof.schedule, "schedule", add_group)
        require(min(flows.surplus.values(), default=0) >= 0, "a store gives more than it gets")
        loads = [rate / _mean_pairs(network, link) for link, rate in flows.pairs_taken.items()]
        for node, rate in flows.swaps_at.items():
            if (limit := network.nodes[node].max_swaps) is not None:
                loads.append(rate / limit)
        overload = max([Fraction(1), *loads])
        return ScheduleService({request: rate / overload for request, rate in flows.served.items()})

    def support_bound(self, weights: Mapping[int, float]) -> SupportBound:
        """Bound h(weights) by t·(the price of all supplies), for the least t with t·c ≥ weights."""
        network = self._network
        with located("witness"):
            entries = read_keys(self._proof.witness, "link_prices", "node_prices")
            y = _read_prices(entries, "link_prices", len(network.links))
            z = _read_prices(entries, "node_prices", len(network.nodes))
        total = Fraction(0)
        for link in np.flatnonzero(y).tolist():
            total += Fraction(y[link]) * _mean_pairs(network, link)
        for node in np.flatnonzero(z).tolist():
            limit = network.nodes[node].max_swaps
            require(limit is not None, "a node without max_swaps has a price")
            total += Fraction(z[node]) * (limit or 0)

        costs = _LeastCosts(network, y, z)
        least = {request: costs.of_request(request) for request in weights}
        require(all(least.values()), "a type that has a weight costs nothing at these prices")
        multiple = max(Fraction(weight) / Fraction(least[i]) for i, weight in weights.items())
        return SupportBound(multiple * total, exact=False)


def _rows(entries: dict[str, Any], key: str, size: int) -> Sequence[tuple[list[object], Fraction]]:
    """Read the rows under `key`, which each have `size` items and then a number of at least 0."""

    def read(row: object) -> tuple[list[object], Fraction]:
        *items, number = read_sized(row, "a row", size + 1)
        return items, Fraction(values.non_negative(number, "its last value"))

    return read_list(entries[key], key, read)


class _Flows:
    """Adds up the rates of policies.

    Attributes:
        surplus: What each store gets, less what it gives. A store is the set of two nodes, the
            tuple of a path's links, or the position of a request.
        pairs_taken, swaps_at, served: By link, by node and by request.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self.surplus: dict[Hashable, Fraction] = defaultdict(Fraction)
        self.pairs_taken: dict[int, Fraction] = defaultdict(Fraction)
        self.swaps_at: dict[int, Fraction] = defaultdict(Fraction)
        self.served: dict[int, Fraction] = defaultdict(Fraction)

    def add(self, policy: object) -> None:
        """Add a policy, which has a `share` and lists of rows that each end in a rate."""
        kinds: dict[str, tuple[int, Callable[..., None]]] = {
            "made": (1, self._add_pairs),
            "swaps": (3, self._add_swaps),
            "fusions": (2, self._add_fusions),
            "path_swaps": (2, self._add_path_swaps),
            "routes": (2, self._add_route),
            "served": (1, self._serve),
        }
        entries = read_keys(policy, "share", *kinds)
        share = Fraction(values.non_negative(entries["share"], "share"))
        for key, (size, add_row) in kinds.items():
            for items, rate in _rows(entries, key, size):
                add_row(*items, share * rate)

    def _add_pairs(self, link: object, rate: Fraction) -> None:
        """Put a link's pairs in the store of its two ends."""
        position = read_index(link, "the link", len(self._network.links))
        self._take((position,), rate)
        self.surplus[frozenset(self._network.link_ends[position])] += rate

    def _add_swaps(self, one: object, middle: object, other: object, rate: Fraction) -> None:
        """Swap pairs one–middle and middle–other."""
        i, k, j = read_indices([one, middle, other], "the nodes", len(self._network.nodes))
        require(len({i, k, j}) == 3, "a swap needs three different nodes")
        self._swap(k, [frozenset((i, k)), frozenset((k, j))], frozenset((i, j)), rate)

    def _add_fusions(self, request: object, node: object, rate: Fraction) -> None:
        """Fuse, at one node, a pair between it and each other user of a request."""
        i, k = self._request(request), read_index(node, "the node", len(self._network.nodes))
        require(self._network.request_routes[i] is None, "a request leaves its routes")
        users = self._network.request_nodes[i]
        self._swap(k, [frozenset((k, user)) for user in users if user != k], i, rate)

    def _add_path_swaps(self, first: object, second: object, rate: Fraction) -> None:
        """Swap the pairs of two paths, at the node where the first ends and the second starts."""
        paths = self._path(first), self._path(second)
        nodes = _nodes_along(self._network, paths[0] + paths[1])
        self._swap(nodes[len(paths[0])], paths, paths[0] + paths[1], rate)

    def _add_route(self, request: object, links: object, rate: Fraction) -> None:
        """Deliver a request by one of its listed routes."""
        i, path = self._request(request), self._path(links)
        routes = [each for each in self._network.request_routes[i] or () if each.links == path]
        require(bool(routes), "a request leaves its routes")
        if len(self._network.request_nodes[i]) > 2:
            self._swap(routes[0].nodes[0], [(link,) for link in path], i, rate)
        else:
            self._take(path, rate)
            self.surplus[i] += rate

    def _serve(self, request: object, rate: Fraction) -> None:
        """Take requests from their own store, or from their two nodes' if any tree will do."""
        i = self._request(request)
        users = self._network.request_nodes[i]
        is_free_pair = len(users) == 2 and self._network.request_routes[i] is None
        self._take(frozenset(users) if is_free_pair else i, rate)
        self.served[i] += rate

    def _swap(
        self, node: int, inputs: Sequence[Hashable], output: Hashable, rate: Fraction
    ) -> None:
        for store in inputs:
            self._take(store, rate)
        self.surplus[output] += rate * Fraction(self._network.node_q[node])
        self.swaps_at[node] += rate

    def _take(self, store: Hashable, rate: Fraction) -> None:
        """Take pairs from a store. A path of one link has no store, but the link's own pairs."""
        if isinstance(store, tuple) and len(store) == 1:
            require(not self._network.supplies[store[0]].problem, "a link makes no pairs to take")
            self.pairs_taken[store[0]] += rate
        else:
            self.surplus[store] -= rate

    def _request(self, entry: object) -> int:
        return read_index(entry, "the request", len(self._network.requests))

    def _path(self, entry: object) -> Links:
        links = read_indices(entry, "a path", len(self._network.links))
        require(bool(links), "a path has no link")
        return links


def _nodes_along(network: Network, links: Links) -> list[int]:
    """Return the nodes of two or more links in order, and check that they form a simple path."""
    ends = [set(network.link_ends[link]) for link in links]
    shared = [one & other for one, other in pairwise(ends)]
    steps = [ends[0] - shared[0], *shared, ends[-1] - shared[-1]]
    nodes = [node for step in steps for node in step]
    is_path = all(len(step) == 1 for step in steps) and len(set(nodes)) == len(nodes)
    require(is_path, f"the links {list(links)} are not a path")
    return nodes


def _mean_pairs(network: Network, link: int) -> Fraction:
    chances = exact_chances(network.supplies[link].distribution.tolist())
    return sum((pairs * chance for pairs, chance in enumerate(chances)), Fraction(0))


def _read_prices(entries: dict[str, Any], key: str, size: int) -> Floats:
    """Read rows of [position, price] as a vector. A position that is left out has the price 0."""
    prices = np.zeros(size)
    for (position,), price in _rows(entries, key, 1):
        prices[read_index(position, key, size)] = price if price > _LEAST_PRICE else 0
    return prices


class _LeastCosts:
    """Lower bounds on what pairs and requests cost, at the link prices y and node prices z."""

    def __init__(self, network: Network, y: Floats, z: Floats) -> None:
        self._network, self._y, self._z = network, np.minimum(y, _MOST_COST), z
        self._swapping_nodes = np.flatnonzero(network.node_q).tolist()
        self._of_pairs = cache(self._find_pair_costs)
        self._of_path = cache(self._find_path_cost)

    def of_request(self, request: int) -> float:
        """Bound the cost of one request, served in the cheapest way that it allows."""
        users, routes = self._network.request_nodes[request], self._network.request_routes[request]
        if routes is not None:
            return min(self._of_route(route, len(users)) for route in routes)
        pairs = self._of_pairs()
        if len(users) == 2:
            return float(pairs[users])
        return min(
            self._of_fusion(k, [pairs[k, user] for user in users if user != k])
            for k in self._swapping_nodes
        )

    def _find_pair_costs(self) -> Floats:
        """Return costs c with c_ij ≤ y_ij, and c_ij ≤ (c_ik + c_kj + z_k)/q_k at every node k.

        As in Floyd and Warshall's algorithm, each node in turn lowers the costs that it can. A swap
        tree may use a node twice, so the passes go on until one changes nothing.
        """
        network = self._network
        costs = np.full((len(network.nodes),) * 2, _MOST_COST)
        for link, (i, j) in enumerate(network.link_ends):
            if not network.supplies[link].problem:
                costs[i, j] = costs[j, i] = min(costs[i, j], self._y[link])
        while True:
            before = costs.copy()
            for k in self._swapping_nodes:
                progress.report("Checking the prices")
                np.minimum(costs, self._of_swap(k, costs[:, [k]], costs[[k], :]), out=costs)
            if (costs == before).all():
                return costs

    def _of_route(self, route: Route, users: int) -> float:
        if users > 2:
            return self._of_fusion(route.nodes[0], self._y[list(route.links)].tolist())
        return self._of_path(route.nodes, route.links)

    def _find_path_cost(self, nodes: tuple[int, ...], links: Links) -> float:
        """Bound the cost of a pair across a path, over every choice of its last swap."""
        if len(links) == 1:
            return float(self._y[links[0]])
        costs = []
        for split in range(1, len(links)):
            first = self._of_path(nodes[: split + 1], links[:split])
            second = self._of_path(nodes[split:], links[split:])
            costs.append(float(self._of_swap(nodes[split], first, second)))
        return min(costs)

    def _of_swap(self, node: int, first: Any, second: Any) -> Any:
        """Round (first + second + z)/q down, for numbers or arrays.

        It is never less than either input, and keeping it so makes the passes over pairs end.
        """
        with np.errstate(over="ignore"):
            cost = (first + second + self._z[node]) / self._network.node_q[node] * _ROUNDED_DOWN
        return np.clip(cost, np.maximum(first, second), _MOST_COST)

    def _of_fusion(self, node: int, inputs: Sequence[float]) -> float:
        """Round (Σ inputs + z)/q down."""
        cost = sum(map(Fraction, [*inputs, self._z[node]])) / Fraction(self._network.node_q[node])
        return float(min(cost, Fraction(_MOST_COST))) * _ROUNDED_DOWN
