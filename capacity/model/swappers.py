"""What differs between a switch and a network, for code that improves their hardware.

A *swapper* is whatever has a q: a request type of a switch, or a node of a network. A switch's type
has just one route, which is its links.
"""

from collections.abc import Sequence

import numpy as np

from capacity.model.network import Network
from capacity.model.node import Node
from capacity.model.request import Request
from capacity.model.summaries import one_swap_a_request
from capacity.model.switch import Switch
from capacity.support.arrays import Bools, Floats


def swappers_of(switch: Switch) -> Sequence[Request | Node]:
    """Return a switch's request types, or a network's nodes."""
    return switch.nodes if isinstance(switch, Network) else switch.requests


def swap_chances(switch: Switch) -> Floats:
    """Return each swapper's q."""
    return switch.node_q if isinstance(switch, Network) else switch.q


def with_swap_chance(switch: Switch, swapper: int, q: float) -> Switch:
    """Return the switch with another q for one swapper."""
    return switch.with_settings({f"{swappers_of(switch)[swapper].name}.q": q})


def scales_one_type(switch: Switch, swapper: int) -> bool:
    """Tell whether a swapper is a request type whose service is in proportion to its q."""
    return not isinstance(switch, Network) and one_swap_a_request(switch, [swapper])


def swappers_for(switch: Switch, requests: Sequence[int]) -> Bools:
    """Mark the swappers whose swaps may serve any of these requests."""
    marked = np.zeros(len(swappers_of(switch)), dtype=bool)
    if not isinstance(switch, Network):
        marked[list(requests)] = True
        return marked
    for routes in (switch.request_routes[i] for i in requests):
        if routes is None:  # Any swap tree may serve it.
            return switch.node_q > 0
        marked[[node for route in routes for node in route.swaps]] = True
    return marked


def has_all_routes(switch: Switch) -> bool:
    """Tell whether no route that might serve a request was left out."""
    return not isinstance(switch, Network) or switch.all_routes


def keeps_routes(switch: Switch) -> bool:
    """Tell whether a higher p or q leaves the routes, and their rounds and cutoffs, as they are.

    It may make another route a request's best. That changes a list which left some out, and also
    the rounds and the cutoff, which are chosen for the best routes.
    """
    if not isinstance(switch, Network):
        return True
    has_floor = switch.purification is not None or switch.min_fidelity is not None
    has_choice = any(len(routes or ()) > 1 for routes in switch.request_routes)
    return switch.all_routes and not (has_floor and has_choice)


def routes_of(switch: Switch) -> list[tuple[int, tuple[int, ...]]]:
    """List each route's request and links, in the order that solvers number them."""
    if isinstance(switch, Network):
        return [(route.request, route.links) for route in switch.routes]
    return list(enumerate(switch.request_links))
