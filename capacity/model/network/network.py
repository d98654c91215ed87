"""The network: nodes, the links between them, and requests between nodes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from capacity.model import values
from capacity.model.link import Link
from capacity.model.network import checks
from capacity.model.network.graph import Graph
from capacity.model.network.quality import LinkHardware
from capacity.model.network.route_switch import route_switch_of
from capacity.model.network.routes import Route, Routing
from capacity.model.network.search import Wanted
from capacity.model.node import Node, checked_swap_keys
from capacity.model.purification import Purification
from capacity.model.request import Request
from capacity.model.switch import Switch, parts_of
from capacity.model.values import NameIndex
from capacity.support.arrays import Floats, frozen
from capacity.support.errors import InputError, choose, located
from capacity.support.text import count, quote

SWAPPINGS = ("together", "stepwise")
MOST_ROUTES = 1000


@dataclass(frozen=True, repr=False, init=False)
class Network(Switch):
    """A network of switches. Every question takes one in place of a `Switch`.

    Each link names the two nodes that it is `between`, and the `users` of a request are nodes.
    The arguments `q`, `max_swaps` and `swap_fidelity` go to every node that states none.

    Attributes:
        nodes: Those that were listed, and then the others that the links name.
        swapping: With "together", a route is served when all its links hold a pair, and its swaps
            are made at once. With "stepwise", nodes keep half-built pairs in perfect, unlimited
            memories, and swap in any order (Dai, Peng and Win 2020).
        max_routes: The most routes found for a request. "stepwise" lists routes only for a request
            that `max_hops`, `min_fidelity` or purification restricts.

    >>> links = [Link("west", 0.9, between=("a", "b")), Link("east", 0.8, between=("b", "c"))]
    >>> Network(links, [Request(("a", "c"))], q=0.5)
    <Network: 3 nodes, 2 links, 1 request type>
    """

    _: KW_ONLY
    nodes: tuple[Node, ...] = ()
    swapping: str = "together"
    max_routes: int = 16

    def __init__(
        self,
        links: Iterable[Link],
        requests: Iterable[Request],
        *,
        nodes: Iterable[Node] = (),
        swapping: str = "together",
        q: float = 1.0,
        max_swaps: int | None = None,
        swap_fidelity: float | None = None,
        max_routes: int = 16,
        name: str | None = None,
        slot: str | None = None,
        purification: Purification | None = None,
        min_fidelity: float | None = None,
        memories: None = None,
    ) -> None:
        if memories is not None:
            raise InputError(
                "a network has no shared pool of memories. Give its links a buffer or channels."
            )
        values.assign(
            self,
            links=parts_of(links, Link),
            requests=parts_of(requests, Request),
            swapping=choose(swapping, SWAPPINGS, "swapping"),
            max_routes=values.whole(max_routes, "max_routes", most=MOST_ROUTES),
            name=name,
            slot=slot,
            purification=purification,
            min_fidelity=min_fidelity,
        )
        self._check_size()
        defaults = {"q": 1.0} | checked_swap_keys(q, max_swaps, swap_fidelity)
        listed = parts_of(nodes, Node, may_be_empty=True)
        values.assign(self, nodes=checks.all_nodes(listed, self.links, defaults))
        values.assign(self, links=tuple(map(self._with_ends_resolved, self.links)))
        values.assign(self, requests=self._resolved(self.node_names, self._node_index))
        self._check_options()
        self._check_combinations()

    def _check_size(self) -> None:
        users_in_all = sum(len(request.users) for request in self.requests)
        checks.require_size(len(self.links), len(self.requests), users_in_all)
        is_together = self.swapping == "together"
        checks.require_few_restricted(sum(is_together or bool(r.max_hops) for r in self.requests))

    def _with_ends_resolved(self, link: Link) -> Link:
        one, other = (self.node_names[self._node_index[end]] for end in link.between or ())
        return link if link.between == (one, other) else replace(link, between=(one, other))

    def _check_combinations(self) -> None:
        # Working these out is what finds a repeated name, or a rate in Hz with no slot.
        _ = self._link_index, self._request_index, self.rates
        checks.check_purification(self.purification)
        if self._routing.stepwise:
            checks.check_storage(self.links, self.min_fidelity)
        self._routing.stated.check()
        for i, users in enumerate(self.request_nodes):
            if len(users) > 2 and self._routing.is_restricted(i):
                with located(f"request {quote(self.request_names[i])}"):
                    checks.check_centre(users, self._topology, stepwise=self._routing.stepwise)

    @cached_property
    def node_names(self) -> tuple[str, ...]:
        """The name of each node."""
        return tuple(node.name for node in self.nodes)

    def node_index(self, name: str) -> int:
        """Return the position of the node called `name`."""
        return self._node_index[name]

    @cached_property
    def node_q(self) -> Floats:
        """Each node's chance that a swap succeeds."""
        return frozen(np.array([node.q for node in self.nodes], dtype=float))

    @cached_property
    def node_max_swaps(self) -> Floats:
        """Each node's most swaps in a slot; infinite where it has no limit."""
        return frozen(np.array([node.max_swaps or math.inf for node in self.nodes], dtype=float))

    @cached_property
    def link_ends(self) -> tuple[tuple[int, int], ...]:
        """For each link, the positions of its two nodes."""
        index = self._node_index
        ends = (link.between for link in self.links if link.between)
        return tuple((index[one], index[other]) for one, other in ends)

    @cached_property
    def request_nodes(self) -> tuple[tuple[int, ...], ...]:
        """For each request, the positions of its users."""
        position = {name: k for k, name in enumerate(self.node_names)}
        return tuple(tuple(position[user] for user in each.users) for each in self.requests)

    @property
    def request_routes(self) -> tuple[tuple[Route, ...] | None, ...]:
        """For each request its routes, best first, or None if any swap tree may serve it."""
        return self._routing.routes

    @property
    def all_routes(self) -> bool:
        """Whether nothing that could have served a request was left out of its routes."""
        return self._routing.is_complete

    @cached_property
    def routes(self) -> tuple[Route, ...]:
        """All the requests' routes, end to end."""
        return tuple(route for routes in self.request_routes for route in routes or ())

    @cached_property
    def route_switch(self) -> Switch:
        """For "together", the switch with a type for each of `routes`. There must be some."""
        return route_switch_of(self._routing, self.routes, self.slot)

    @cached_property
    def request_links(self) -> tuple[tuple[int, ...], ...]:
        """For each request, the positions of all the links that it may use, in rising order.

        Requests that may use any link of a connected part share one tuple.
        """
        graph = self._routing.graph
        return tuple(
            graph.part_links.get(graph.parts[users[0]], ())
            if routes is None
            else tuple(sorted({link for route in routes for link in route.links}))
            for users, routes in zip(self.request_nodes, self.request_routes, strict=True)
        )

    def why_unservable(self, request: int) -> str | None:
        """Say why the request at position `request` has no route, or return None if it has one."""
        return self._routing.why_unservable(request)

    @cached_property
    def _request_resources(self) -> Sequence[Sequence[int]]:
        # Routes that share no link still compete at a node with `max_swaps`.
        resources = list(self.request_links)
        for i, routes in enumerate(self.request_routes):
            limited = {k for route in routes or () for k in route.swaps if self.nodes[k].max_swaps}
            if limited:
                resources[i] += tuple(len(self.links) + node for node in limited)
        return resources

    @cached_property
    def _hardware(self) -> LinkHardware:
        return self._routing.hardware

    @cached_property
    def _node_index(self) -> NameIndex:
        return NameIndex(self.node_names, "node")

    @cached_property
    def _topology(self) -> Graph:
        """The graph as if every link made pairs and every node could swap."""
        return Graph(dict(enumerate(self.link_ends)), [True] * len(self.nodes))

    @cached_property
    def _routing(self) -> Routing:
        wanted: list[Wanted] = []
        for request, users in zip(self.requests, self.request_nodes, strict=True):
            with located(f"request {len(wanted) + 1}"):
                checks.check_request(request)
                stated = checks.stated_paths(request, self._node_index, self._topology)
            wanted.append(Wanted(users, stated, request.max_hops))
        return Routing(
            self.nodes,
            self.link_ends,
            self.request_names,
            wanted,
            LinkHardware.of(self.links, self.slot_seconds, self.purification, self.min_fidelity),
            self.max_routes,
            stepwise=self.swapping == "stepwise",
        )

    def __repr__(self) -> str:
        title = f" {quote(self.name)}" if self.name else ""
        sizes = f"{count(len(self.links), 'link')}, {count(len(self.requests), 'request type')}"
        return f"<Network{title}: {count(len(self.nodes), 'node')}, {sizes}>"
