"""A network's capacity region, from every simple path and every swap tree, listed one by one.

It reads a file in which every node states its keys. With `min_fidelity` every link states a cutoff
if it swaps together, and with purification its rounds, so that nothing is left to be chosen.
"""

import math
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from . import flows
from .model import Link, Model, after_noisy_swap, ghz, mean


class Route(NamedTuple):
    """A path, with its inner nodes as `swaps`; or links from the one node in `swaps` to users."""

    links: tuple
    swaps: tuple


class NetworkModel:
    """`routes[i]` lists request i's routes, or is None if any swap tree may serve it."""

    def __init__(self, document):
        self.document, self.nodes = document, document["nodes"]
        self.stepwise = document.get("swapping") == "stepwise"
        self.links = [Link(keys, document, 0) for keys in document["links"].values()]
        self.ends = [set(link.keys["between"]) for link in self.links]
        self.means = np.array([mean(link.fresh()) for link in self.links])
        self.users = [request["users"] for request in document["requests"]]
        self.routes = [self._routes(request) for request in document["requests"]]
        listed = [routes or () for routes in self.routes]
        self.owners = np.array([i for i, routes in enumerate(listed) for _ in routes], int)
        self._listed = [route for routes in listed for route in routes]
        self.polytope = self._stepwise_polytope() if self.stepwise else self._together_polytope()

    def margin(self, direction, start=0.0):
        """The largest ρ such that start + ρ·direction can be served."""
        return flows.margin_in(*self.polytope, direction, start)

    def support(self, weights):
        """The most that weights·λ can be."""
        return flows.support_in(*self.polytope, weights)

    def q(self, route):
        return math.prod(self.nodes[node]["q"] for node in route.swaps)

    def _paths(self, node, last, visited=()):
        """Every simple path over working links, whose inner nodes can swap."""
        if node == last:
            yield Route((), visited[1:])
        elif not visited or self.nodes[node]["q"]:
            for j, ends in enumerate(self.ends):
                if node in ends and self.means[j] and not ends & set(visited):
                    for rest in self._paths(*ends - {node}, last, (*visited, node)):
                        yield rest._replace(links=(j, *rest.links))

    def _stars(self, users):
        for centre in (node for node, keys in self.nodes.items() if keys["q"]):
            spokes = [{centre, user} for user in users if user != centre]
            working = [(j, ends) for j, ends in enumerate(self.ends) if self.means[j]]
            choices = [[j for j, ends in working if ends == spoke] for spoke in spokes]
            yield from (Route(links, (centre,)) for links in product(*choices))

    def _routes(self, request):
        users, document = request["users"], self.document
        noisy = any(link.errors(0)[0, 0] < 1 for link in self.links)
        noisy |= any(keys.get("swap_fidelity", 1) < 1 for keys in self.nodes.values())
        promises = document.keys() & {"min_fidelity", "purification"}
        if self.stepwise and not (request.keys() & {"routes", "max_hops"} or (noisy and promises)):
            return None
        found = self._paths(*users) if len(users) == 2 else self._stars(users)
        found = [route for route in found if len(route.links) <= request.get("max_hops", math.inf)]
        found = [route for route in found if self._is_good(route, len(users), aged=False)]
        found, most = sorted(found, key=self._chance, reverse=True), document.get("max_routes", 16)
        if "routes" in request:  # Each stated path keeps that many choices of parallel links.
            along = [[r for r in found if [*r.swaps] == path[1:-1]] for path in request["routes"]]
            found = [route for routes in along for route in routes[:most]]
        else:
            found = found[:most]
        return [route for route in found if self._is_good(route, len(users), not self.stepwise)]

    def _chance(self, route):
        return self.q(route) * math.prod(sum(self.links[j].made()[1:]) for j in route.links)

    def _is_good(self, route, users, aged):
        """Whether it meets `min_fidelity`, and the target of purification."""
        links = [self.links[j] for j in route.links]
        floor, target = self.document.get("min_fidelity"), self.document.get("purification")
        if not (floor or target):
            return True
        werners = [(4 * self.nodes[node].get("swap_fidelity", 1) - 1) / 3 for node in route.swaps]

        def delivered(pairs, users):
            if users > 2:  # The centre, if it is a user, holds one end of a perfect pair.
                perfect = [dict.fromkeys(product((0, 1), repeat=2), 0) | {(0, 0): 1}]
                made = ghz(pairs + perfect * (users - len(pairs)))
            else:  # Along a chain the errors add up, and must cancel.
                chances = (
                    math.prod(errors[error] for errors, error in zip(pairs, picks, strict=True))
                    for picks in product(pairs[0], repeat=len(pairs))
                    if not any(sum(flips) % 2 for flips in zip(*picks, strict=True))
                )
                made = sum(chances)
            return after_noisy_swap(made, (1 + 3 * math.prod(werners)) / 4, users)

        if target:  # For three or more users, it is held against the two poorest links.
            held = links if users == 2 else sorted(links, key=lambda link: link.fidelity)[:2]
            if delivered([link.errors(0) for link in held], 2) < target["target"]:
                return False
        pairs = [link.errors(link.cutoff if aged and floor else 0) for link in links]
        return not floor or delivered(pairs, users) >= floor

    def _together_polytope(self):
        """Each route is a type of a switch, in which a node's max_swaps is one more link."""
        if not self._listed:
            return sparse.csr_array(np.ones((1, 1))), np.ones(1), np.zeros((len(self.users), 1))
        names, limits = list(self.document["links"]), {}
        for node, keys in self.nodes.items():
            if "max_swaps" in keys:
                limits[node] = {"pairs": [0] * keys["max_swaps"] + [1]}
        types = [
            {
                "users": [names[j] for j in route.links] + [k for k in route.swaps if k in limits],
                "q": self.q(route),
            }
            for route in self._listed
        ]
        links = self.document["links"] | limits
        used = {name: links[name] for each in types for name in each["users"]}
        switch = {"links": used, "requests": types, "slot": self.document.get("slot")}
        if "purification" in self.document:
            switch["purification"] = {"protocol": self.document["purification"]["protocol"]}
        matrix, bounds, services = flows.polytope(Model(switch))
        return matrix, bounds, np.equal.outer(range(len(self.users)), self.owners) @ services

    def _stepwise_polytope(self):
        """A column maps what it takes to how much, and what it makes to minus that."""
        columns = [{("link", j): 1, frozenset(ends): -1} for j, ends in enumerate(self.ends)]
        swapping = {node: keys["q"] for node, keys in self.nodes.items() if keys["q"]}
        for k, q in swapping.items():
            for i, j in combinations(self.nodes.keys() - {k}, 2):
                inputs = {frozenset((i, k)): 1, frozenset((k, j)): 1, ("node", k): 1}
                columns.append(inputs | {frozenset((i, j)): -q})
        for i, (users, routes) in enumerate(zip(self.users, self.routes, strict=True)):
            if routes is not None:
                ways = [way for route in routes for way in self._trees(route, len(users))]
            elif len(users) == 2:
                ways = [{frozenset(users): 1}]
            else:
                ways = [
                    {frozenset((k, user)): 1 / q for user in users if user != k}
                    | {("node", k): 1 / q}
                    for k, q in swapping.items()
                ]
            columns += [way | {i: -1} for way in ways]

        unit = self.means.max() or 1.0  # HiGHS's tolerances are absolute.
        limits = {("link", j): made / unit for j, made in enumerate(self.means)}
        for node, keys in self.nodes.items():
            limits["node", node] = min(keys.get("max_swaps", math.inf) / unit, 1e4)
        limits |= {frozenset(pair): 0 for pair in combinations(self.nodes, 2)}
        matrix = np.array([[column.get(row, 0) for column in columns] for row in limits], float)
        served = [[-unit * column.get(i, 0) for column in columns] for i in range(len(self.users))]
        return sparse.csr_array(matrix), np.array(list(limits.values())), np.array(served)

    def _trees(self, route, users=2):
        """What one request takes, for each order of a route's swaps."""
        links, swaps = route
        if users > 2:
            q = self.q(route)
            yield {("link", j): 1 / q for j in links} | {("node", swaps[0]): 1 / q}
        elif not swaps:
            yield {("link", links[0]): 1}
        for n, node in enumerate(swaps if users == 2 else ()):
            halves = Route(links[: n + 1], swaps[:n]), Route(links[n + 1 :], swaps[n + 1 :])
            for left, right in product(*map(self._trees, halves)):
                taken = left | right | {("node", node): 1}
                yield {what: amount / self.nodes[node]["q"] for what, amount in taken.items()}
