"""Finding a request's best routes within its limits on hops and on fidelity.

The best route has the greatest chance that all its links hold a pair and all its swaps succeed.
Under limits that is a constrained shortest path problem, which is NP-hard. So the k shortest paths
are listed by chance, by hops and by noise, and those that meet every limit are kept. Nothing was
missed if one of the lists runs out, or passes its own limit.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice, pairwise, product
from typing import NamedTuple

from capacity.model.fidelity import werner_of
from capacity.model.network.graph import Graph, Path, ShortestPaths
from capacity.model.network.quality import LinkHardware, negative_logs
from capacity.model.node import Node
from capacity.model.rounds import RequestType
from capacity.support.errors import LimitError

# The longest lists that are searched for a first route that meets a request's limits.
_MOST_PATHS = 1000
# Each path costs a shortest-path search for each hop. This keeps one list to well under a second.
_MOST_PATHS_BY_LINKS = 100_000
# Covers the rounding of a path's costs (two `COST_STEP`s an arc) when it is held against a limit.
_COST_ALLOWANCE = 1e-5


class Wanted(NamedTuple):
    """A request, as the search sees it: positions of nodes, and its limits."""

    users: tuple[int, ...]
    stated: tuple[tuple[int, ...], ...] | None
    max_hops: int | None


class Candidate(NamedTuple):
    """A route before its fidelity is known. `Route` explains the first three fields."""

    nodes: tuple[int, ...]
    links: tuple[int, ...]
    swaps: tuple[int, ...]
    kind: RequestType


class Found(NamedTuple):
    """A request's routes, best first.

    Attributes:
        complete: Whether every route that is good enough is among them.
        too_noisy: If there are none, the least noisy that was seen within `max_hops`, if any.
        hops_searched: The hops of all the paths that were listed to find them.
    """

    routes: list[Candidate]
    complete: bool
    too_noisy: Candidate | None = None
    hops_searched: int = 0


class RouteSearch:
    """Searches one graph. Fidelity is judged by `hardware`, whose links are fully purified."""

    def __init__(
        self, graph: Graph, nodes: Sequence[Node], hardware: LinkHardware, max_routes: int
    ) -> None:
        self._graph, self._hardware, self._most = graph, hardware, max_routes
        self._werners = [werner_of(node.swap_fidelity or 1.0) for node in nodes]
        chances = [hardware.made(j)[1:].sum() for j in range(len(hardware.links))]
        self._link_costs = negative_logs(chances)
        self._node_costs = negative_logs([node.q or 0.0 for node in nodes])
        self._noise_costs = hardware.noise_costs(), negative_logs(self._werners)
        is_noisy = not hardware.is_noiseless or min(self._werners) < 1
        self.limits_noise = is_noisy and hardware.floor > 0.25
        self._longest_list = min(_MOST_PATHS, _MOST_PATHS_BY_LINKS // max(1, len(graph.ends)))
        self._hops_searched = 0

    def find(self, wanted: Wanted) -> Found:
        """Return the routes that a request states, or else its best."""
        if len(wanted.users) > 2:
            return self._stars(wanted.users)
        if not self._graph.can_join(wanted.users):
            return Found([], complete=True)
        self._hops_searched = 0
        found = self._stated(wanted) if wanted.stated else self._best(wanted)
        return found._replace(hops_searched=self._hops_searched)

    def _shortest(self, order: ShortestPaths, wanted: Wanted, most: int) -> list[Path]:
        source, target = wanted.users
        paths = order.between(source, target, most)
        self._hops_searched += sum(len(path.links) for path in paths)
        return paths

    def _best(self, wanted: Wanted) -> Found:
        if self._most > self._longest_list:
            raise LimitError(
                f"max_routes = {self._most:,} is too many to search for among "
                f"{len(self._graph.ends):,} links; the limit is {self._longest_list:,}."
            )
        length = self._most + 1
        while True:
            paths, saw_all, saw_all_short = self._listed(wanted, length)
            found = self._kept(list(map(self._chain, paths)), wanted.max_hops, self._most, saw_all)
            if found.routes or saw_all or saw_all_short:
                return found
            if length >= self._longest_list:
                raise LimitError(
                    f"none of its {length:,} best paths meets its limits on hops and fidelity, "
                    "though another might. State its routes, or relax a limit."
                )
            length = min(8 * length, self._longest_list)

    def _listed(self, wanted: Wanted, length: int) -> tuple[set[Path], bool, bool]:
        """List `length` paths in each order.

        Also tell whether they hold all that are good enough, and all that are within `max_hops`.
        """
        paths = set(self._shortest(self._by_chance, wanted, length))
        saw_all = saw_all_short = len(paths) < length
        if self.limits_noise and not saw_all:
            cleanest = self._shortest(self._by_noise, wanted, length)
            paths.update(cleanest)
            (limit,) = negative_logs([werner_of(self._hardware.floor)])
            link_noise, node_noise = self._noise_costs
            nodes, links = cleanest[-1]
            noise = link_noise[list(links)].sum() + node_noise[list(nodes[1:-1])].sum()
            saw_all = bool(noise > limit + _COST_ALLOWANCE)
        if wanted.max_hops is not None and not saw_all:
            shortest = self._shortest(self._by_hops, wanted, length)
            paths.update(shortest)
            saw_all_short = len(shortest[-1].links) > wanted.max_hops
        return paths, saw_all, saw_all_short

    def _stated(self, wanted: Wanted) -> Found:
        seen = []
        for nodes in set(wanted.stated or ()):
            if all(self._graph.swaps[node] for node in nodes[1:-1]):
                choices = self._choices(list(pairwise(nodes)))
                seen += self._best_choices(self._chain(Path(nodes, links)) for links in choices)
        saw_all = len(self._shortest(self._by_chance, wanted, len(seen) + 1)) == len(seen)
        return self._kept(seen, wanted.max_hops, len(seen), saw_all)

    def _stars(self, users: tuple[int, ...]) -> Found:
        """Find the routes that fuse, at one node, a link's pair to each other user."""
        stars = []
        for centre in self._graph.centres(users):
            others = [user for user in users if user != centre]
            nodes, noise = (centre, *others), self._swap_fidelity([centre])
            stars += self._best_choices(
                Candidate(nodes, links, (centre,), RequestType(links, noise, len(users)))
                for links in self._choices([(centre, user) for user in others])
            )
        # Other trees can join the users, unless every link of a star is a bridge.
        is_only_tree = bool(stars) and all(map(self._graph.is_bridge, stars[0].links))
        return self._kept(stars, None, self._most, is_only_tree or not self._graph.can_join(users))

    def _best_choices(self, choices: Iterator[Candidate]) -> list[Candidate]:
        """Of routes that differ only in parallel links, return the best that are good enough.

        If none is, return the least noisy, to say so with.
        """
        found = self._kept(list(islice(choices, _MOST_PATHS)), None, self._most, saw_all=False)
        if not found.routes and next(choices, None):
            raise LimitError(
                f"none of the first {_MOST_PATHS:,} ways to choose among its parallel links meets "
                "its limit on fidelity, though another might. Leave out the noisiest links."
            )
        return found.routes or list(filter(None, [found.too_noisy]))

    def _choices(self, hops: Sequence[tuple[int, int]]) -> Iterator[tuple[int, ...]]:
        """Yield the ways to take one working link for each hop, starting with the best."""
        parallel = (self._graph.neighbours[one].get(other, []) for one, other in hops)
        return product(*(sorted(links, key=self._link_costs.__getitem__) for links in parallel))

    def _kept(self, seen: list[Candidate], max_hops: int | None, most: int, saw_all: bool) -> Found:
        """Keep the `most` best of the routes seen that meet the limits."""
        good = [route for route in seen if self._hardware.allows(route.kind)]
        longest = max_hops or math.inf
        kept = sorted((route for route in good if len(route.links) <= longest), key=self._rank)
        complete = saw_all and len(kept[:most]) == len(good)
        if kept:
            return Found(kept[:most], complete)
        short = sorted((route for route in seen if len(route.links) <= longest), key=self._rank)
        best = max(short, key=lambda route: self._hardware.fresh_fidelity(route.kind), default=None)
        return Found([], complete, best)

    def _rank(self, route: Candidate) -> tuple[float, int, tuple[int, ...]]:
        costs = [*self._link_costs[list(route.links)], *self._node_costs[list(route.swaps)]]
        return round(math.fsum(costs), 9), len(route.links), route.links

    def _chain(self, path: Path) -> Candidate:
        inner = path.nodes[1:-1]
        return Candidate(*path, inner, RequestType(path.links, self._swap_fidelity(inner), 2))

    def _swap_fidelity(self, swaps: Sequence[int]) -> float:
        """Return the fidelity of the one swap that is as noisy as all of these."""
        return (1 + 3 * math.prod(self._werners[node] for node in swaps)) / 4

    @cached_property
    def _by_chance(self) -> ShortestPaths:
        return ShortestPaths(self._graph, self._link_costs, self._node_costs)

    @cached_property
    def _by_noise(self) -> ShortestPaths:
        return ShortestPaths(self._graph, *self._noise_costs)

    @cached_property
    def _by_hops(self) -> ShortestPaths:
        # A hop outweighs any cost, which is at most 700 for each link and each node.
        hop = 1400.0 * len(self._node_costs)
        return ShortestPaths(self._graph, 1 + self._link_costs / hop, self._node_costs / hop)
