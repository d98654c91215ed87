"""A network that swaps `together`, written as a switch with one request type for each route.

A route is served when all its links hold a pair, just as a switch's type is. A node's `max_swaps`
becomes a *virtual link* that holds so many pairs in every slot, and each swap there takes one.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from capacity.model.link import MAX_CHANNELS, Link
from capacity.model.network.routes import Route, Routing
from capacity.model.request import RouteType
from capacity.model.switch import Switch
from capacity.support.errors import LimitError
from capacity.support.text import quote


@dataclass(frozen=True, repr=False)
class RouteSwitch(Switch):
    """A switch whose types are routes. A virtual link has the name of its node."""

    def _check_size(self) -> None:
        """Accept any size: the network has limits of its own."""


def route_switch_of(routing: Routing, routes: Sequence[Route], slot: str | None) -> Switch:
    """Return the switch of these routes. Its links are the network's, and then the virtual ones."""
    hardware = routing.hardware
    links = [replace(link, between=None) for link in hardware.stated_links]
    virtual = {node: _virtual_link(routing, node) for node in _limited_nodes(routing, routes)}
    # Each request's first route is its best.
    best = {route.request: route for route in reversed(routes)}
    types = tuple(
        RouteType(
            (
                *(links[j].name for j in route.links),
                *(virtual[node].name for node in route.swaps if node in virtual),
            ),
            route.q,
            # Solvers spend less effort on a type with a rate of 0: here, any but a best route.
            rate=None if route is best[route.request] else 0.0,
            name=f"{routing.names[route.request]} (route {number})",
            swap_fidelity=route.swap_fidelity,
            parties=len(routing.wanted[route.request].users),
        )
        for number, route in enumerate(routes, 1)
    )
    return RouteSwitch(
        (*links, *virtual.values()),
        types,
        slot=slot,
        purification=hardware.purification,
        min_fidelity=hardware.min_fidelity,
    )


def _limited_nodes(routing: Routing, routes: Sequence[Route]) -> list[int]:
    """Return the nodes whose `max_swaps` can bind. A swap takes two or more of a node's pairs."""
    links_at: dict[int, set[int]] = defaultdict(set)
    for route in routes:
        for node in route.swaps:
            links_at[node].update(j for j in route.links if node in routing.link_ends[j])
    return [
        node
        for node, links in sorted(links_at.items())
        if (limit := routing.nodes[node].max_swaps) is not None
        and limit < sum(map(routing.hardware.most_held, links)) // 2
    ]


def _virtual_link(routing: Routing, position: int) -> Link:
    node, hardware = routing.nodes[position], routing.hardware
    if (limit := node.max_swaps or 1) > MAX_CHANNELS:
        raise LimitError(
            f"node {quote(node.name)} has max_swaps = {limit:,}, and the limit for "
            f'swapping = "together" is {MAX_CHANNELS:,}. Lower it, or leave it out.'
        )
    # Under `min_fidelity`, a link without a cutoff would keep its pairs.
    cutoff = None if hardware.min_fidelity is None else "0 slots"
    rounds = None if hardware.purification is None else 0
    return Link(node.name, 1.0, channels=limit, cutoff=cutoff, rounds=rounds)
