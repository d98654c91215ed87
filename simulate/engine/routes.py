"""Which routes serve which request type, where a request's swaps are all made in one slot.

A route of a network is served just as a type of a switch is: when all its links hold a pair. So the
loops and the policies run on the *route switch*, which has a type for each route. The routes of a
request share its one queue, and each shows that queue's length to the policy. Max-Weight then gives
a route the weight Q·q of its request, which is throughput-optimal where no pairs are stored
(Tassiulas and Ephremides 1992). A swap for which no request is left is skipped.

A switch is its own route switch, with one route for each type.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.model import Network, Switch, values
from capacity.support.arrays import Ints
from capacity.support.errors import InputError, located
from capacity.support.text import quote
from simulate.engine.compiling import subroutine


class Routes(NamedTuple):
    """The routes of each request type, numbered as the types of the route switch.

    Attributes:
        starts: Type i has the routes from `starts[i]` up to `starts[i + 1]`, and may have none.
        owners: For each route, the type that it serves.
    """

    starts: Ints
    owners: Ints

    @property
    def one_each(self) -> bool:
        """Whether every type has exactly one route, so that both have the same number."""
        return bool((np.diff(self.starts) == 1).all())

    def total(self, by_route: NDArray[Any]) -> NDArray[Any]:
        """Add up a quantity over each type's routes."""
        return self.combined(np.add, by_route, 0)

    def largest(self, by_route: NDArray[Any]) -> NDArray[Any]:
        """Return the largest of a quantity, which is not negative, over each type's routes."""
        return self.combined(np.maximum, by_route, 0)

    def combined(self, operation: np.ufunc, by_route: NDArray[Any], start: float) -> NDArray[Any]:
        """Fold `operation` over each type's routes, from `start`."""
        by_type = np.full(len(self.starts) - 1, start, by_route.dtype)
        operation.at(by_type, self.owners, by_route)
        return by_type


def routes_of(switch: Switch) -> tuple[Switch, Routes]:
    """Return the route switch, and the request type that each of its types serves."""
    if not isinstance(switch, Network):
        route_switch, owners = switch, np.arange(len(switch.requests))
    elif switch.routes:
        route_switch, owners = switch.route_switch, np.array([r.request for r in switch.routes])
    else:  # A switch needs a type, so it gets one that is never served.
        route_switch = Switch.from_arrays(np.zeros(len(switch.links)), [(0,)])
        owners = np.zeros(1, np.int64)
    starts = np.searchsorted(owners, np.arange(len(switch.requests) + 1))
    return route_switch, Routes(starts, owners)


def require_one_route_each(switch: Switch, routes: Routes) -> None:
    """Refuse a user's policy, which chooses types and not routes, unless the two are the same."""
    rule = "your own policy can run a network only if each request has exactly one route"
    for request, number in enumerate(np.diff(routes.starts)):
        if number == 0:
            raise InputError(
                f"{rule}, and {quote(switch.request_names[request])} cannot be served: "
                f"{switch.why_unservable(request)}. "
                "Give it a route or remove it, or use a policy that is built in."
            )
    if not routes.one_each:
        raise InputError(f"{rule}. Set max_routes = 1, or use a policy that is built in.")


def priority_of_routes(
    switch: Switch, routes: Routes, names: Sequence[str] | None
) -> Sequence[str] | None:
    """Turn an order of request types into one of their routes, with each type's best first."""
    if names is None or not isinstance(switch, Network):
        return names
    requests = []
    listed = values.sequence(names, "priority", '["delft-arnhem"]')
    with located("priority"):
        for name in listed:
            requests.append(switch.request_index(str(name)))
            if requests[-1] in requests[:-1]:
                raise InputError(f"{quote(name)} is given twice.")
    chosen = [route for request in requests for route in routes_for(routes, request)]
    return [switch.route_switch.request_names[route] for route in chosen if switch.routes]


@subroutine
def routes_for(routes: Routes, request: int) -> range:
    """Return the routes of a request type."""
    return range(routes.starts[np.uint64(request)], routes.starts[np.uint64(request + 1)])
