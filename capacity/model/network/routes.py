"""The routes that each request of a network may take, and why a request may have none."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from capacity.model.durations import MAX_SLOTS
from capacity.model.hardware import LEAST_SERVICE
from capacity.model.network.checks import MAX_ROUTES_IN_ALL
from capacity.model.network.graph import Graph
from capacity.model.network.quality import LinkHardware
from capacity.model.network.search import Candidate, Found, RouteSearch, Wanted
from capacity.model.node import Node
from capacity.support.errors import InputError, LimitError, located
from capacity.support.text import count, listing, quote

# The search takes time in proportion to the hops of all paths listed × the links: 5 s for this.
# It has no deadline, since which routes a network has must not depend on the clock.
_MOST_WORK = 1.5e8
# So many requests are searched first, to tell quickly whether all would pass those limits.
_SAMPLE = 6


@dataclass(frozen=True)
class Route:
    """One way to serve a request. Requests, nodes and links are positions in the network.

    Attributes:
        nodes: In path order, from the request's first user. For three or more users, the node that
            fuses their pairs comes first, and then each other user.
        links: In the same order.
        swaps: The nodes that swap.
        q: The chance that all those swaps succeed.
        fidelity: What it makes of fresh pairs.
        swap_fidelity: What it would make of perfect pairs.
    """

    request: int
    nodes: tuple[int, ...]
    links: tuple[int, ...]
    swaps: tuple[int, ...]
    q: float
    fidelity: float
    swap_fidelity: float


@dataclass(frozen=True, eq=False)
class Routing:
    """Works out a network's routes when they are first needed.

    Attributes:
        names, wanted: For each request.
        stated: The links' hardware, before rounds of purification and a cutoff are chosen.
        stepwise: Whether a request that nothing restricts may use any swap tree.
    """

    nodes: Sequence[Node]
    link_ends: Sequence[tuple[int, int]]
    names: Sequence[str]
    wanted: Sequence[Wanted]
    stated: LinkHardware
    max_routes: int
    stepwise: bool

    @cached_property
    def graph(self) -> Graph:
        """The links that make usable pairs."""
        supplies = self._purest.supplies
        ends = {j: ends for j, ends in enumerate(self.link_ends) if not supplies[j].problem}
        return Graph(ends, [bool(node.q) for node in self.nodes])

    @cached_property
    def hardware(self) -> LinkHardware:
        """The links' hardware, with the rounds and the cutoff that the routes need."""
        if self.stated.purification is None and self.stated.min_fidelity is None:
            return self.stated
        best = [route.kind for route in map(self._leading, self._found.values()) if route]
        others = [route.kind for found in self._found.values() for route in found.routes]
        attainable = list(filter(self._purest.allows, best))
        return self.stated.with_rounds_for(attainable, others).with_cutoff_for(best)

    @cached_property
    def routes(self) -> tuple[tuple[Route, ...] | None, ...]:
        """For each request its routes, best first, or None if it may use any swap tree."""
        return tuple(self._routes(i) if i in self._found else None for i in range(len(self.wanted)))

    @cached_property
    def is_complete(self) -> bool:
        """Whether nothing that could have served a request was left out."""
        if self.stepwise:  # A swap tree need not follow a simple path, so no list has them all.
            return not self._found
        return all(
            found.complete and len(found.routes) == len(self.routes[i] or ())
            for i, found in self._found.items()
        )

    def is_restricted(self, request: int) -> bool:
        """Tell whether a request has a list of routes, and may use no other."""
        _, stated, max_hops = self.wanted[request]
        return not self.stepwise or bool(stated or max_hops) or self._search.limits_noise

    def why_unservable(self, request: int) -> str | None:
        """Say why a request has no route, or return None if it has one."""
        users, stated, max_hops = self.wanted[request]
        if not self.graph.can_join(users):
            names = listing([self.nodes[user].name for user in users], most=4)
            if len({self.graph.parts[user] for user in users}) > 1:
                return f"it has no route, since no path of working links joins {names}"
            return f"it has no route, since joining {names} takes a swap at a node with q = 0"
        if self.routes[request] != ():
            return None
        if noisy := self._found[request].too_noisy:
            purified = ", with every link fully purified," if self.stated.purification else ""
            key = "min_fidelity" if self.stated.floor == self.stated.min_fidelity else "target"
            return (
                f"no route is good enough for {key} = {self.stated.floor:g}: the best found"
                f"{purified} has a fidelity of {self._purest.fresh_fidelity(noisy.kind):.4g}"
            )
        if len(users) > 2:
            return "no node that can swap has a working link to each of its users"
        if stated:
            return "each of its routes has a link that makes no pairs, or a node with q = 0"
        return f"it has no route of at most {count(max_hops or 0, 'hop')} (max_hops)"

    @cached_property
    def _purest(self) -> LinkHardware:
        return self.stated.at_most_rounds()

    @cached_property
    def _search(self) -> RouteSearch:
        return RouteSearch(self.graph, self.nodes, self._purest, self.max_routes)

    @cached_property
    def _found(self) -> dict[int, Found]:
        """What the search finds for each restricted request."""
        restricted = list(filter(self.is_restricted, range(len(self.wanted))))
        sample = restricted[:: max(1, len(restricted) // _SAMPLE)]
        sampled = {i: self._find(i) for i in sample}
        if sample:
            self._require_few(
                sum(map(self._size, sampled.values())) * len(restricted) / len(sample)
            )
        found, total = {}, 0.0
        for i in restricted:
            found[i] = sampled[i] if i in sampled else self._find(i)
            self._require_few(total := total + self._size(found[i]))
        return found

    def _find(self, request: int) -> Found:
        with located(f"request {quote(self.names[request])}"):
            return self._search.find(self.wanted[request])

    def _size(self, found: Found) -> float:
        """Count routes. One that takes long to find counts as several."""
        routes_a_hop = len(self.link_ends) * MAX_ROUTES_IN_ALL / _MOST_WORK
        return max(len(found.routes), found.hops_searched * routes_a_hop)

    def _require_few(self, size: float) -> None:
        if size > MAX_ROUTES_IN_ALL:
            other = "" if self.stepwise else ', or use swapping = "stepwise"'
            raise LimitError(
                f"the requests have too many routes to list: {size / MAX_ROUTES_IN_ALL:.3g} times "
                f"the limit, which is {MAX_ROUTES_IN_ALL:,}, or fewer if they are long. Lower "
                f"max_routes from {self.max_routes}, or ask for fewer requests{other}."
            )

    def _leading(self, found: Found) -> Candidate | None:
        """Return the route for which a request's rounds and cutoff are chosen."""
        lasting = (route for route in found.routes if self._purest.allows(route.kind, age=0))
        return next(lasting, found.routes[0] if found.routes else found.too_noisy)

    def _routes(self, request: int) -> tuple[Route, ...]:
        found, hardware = self._found[request].routes, self.hardware
        kept = [route for route in found if hardware.allows(route.kind, age=MAX_SLOTS)]
        if found and not kept:
            raise InputError(
                f"min_fidelity = {hardware.min_fidelity:g} cannot be met: the cutoffs that its "
                f"links state let every route of {quote(self.names[request])} fall below it. "
                "Shorten them, or leave them out for min_fidelity to choose."
            )
        if not self.stepwise:  # The solvers refuse a route so rare, and it would add nothing.
            kept = [route for route in kept if not self._is_too_rare(route)] or kept[:1]
        return tuple(
            Route(
                request,
                nodes,
                links,
                swaps,
                # A product that underflows must not pass for a swap that never succeeds.
                q=max(math.prod(self.nodes[k].q or 0.0 for k in swaps), sys.float_info.min),
                fidelity=hardware.fresh_fidelity(kind),
                swap_fidelity=kind.swap_fidelity,
            )
            for nodes, links, swaps, kind in kept
        )

    def _is_too_rare(self, route: Candidate) -> bool:
        """Tell whether a route that swaps together is surely served too seldom for the arithmetic.

        It needs a fresh pair of each link that keeps none, and a pair made by each of the others.
        """
        supplies, storages = self.hardware.supplies, self.hardware.storages
        kept = [supplies[j].mean for j in route.links if storages[j].keeps]
        fresh = [supplies[j].mean for j in route.links if not storages[j].keeps]
        q = math.prod(self.nodes[k].q or 0.0 for k in route.swaps)
        return q * min([math.prod(fresh), *kept]) < LEAST_SERVICE
