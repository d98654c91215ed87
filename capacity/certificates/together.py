"""The evidence about a network whose routes are swapped all at once: that of its route switch.

The *route switch* has a request type for each route. A request is served by all its routes, so

    its service is the sum of theirs,    and    h(w) = h_routes(each route's request's weight).

The file's `routes` say which type is which, as [request, links, rate]. They must be exactly the
network's, since an upper bound that overlooks a route is false.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from capacity.certificates.checks import (
    FlawError,
    ScheduleService,
    SupportBound,
    is_as_recorded,
    require,
)
from capacity.certificates.reading import Proof, read_index, read_indices, read_list, read_sized
from capacity.certificates.switches import SwitchEvidence
from capacity.model import Network, values
from capacity.model.swappers import routes_of


class _ListedRoute(NamedTuple):
    """A route in the file, with the rate at which the schedule is said to serve it."""

    request: int
    links: tuple[int, ...]
    rate: float


class TogetherEvidence:
    """Checks the schedule and the witness on the route switch, and adds up the routes."""

    def __init__(self, network: Network, proof: Proof) -> None:
        """Read the routes, and reject the proof unless they are the network's, in any order."""
        self._network = network
        self._routes = read_list(proof.routes, "routes", self._read_route)
        listed = [(route.request, route.links) for route in self._routes]
        position_of = {route: position for position, route in enumerate(routes_of(network))}
        if unmatched := position_of.keys() ^ set(listed):
            name = network.request_names[min(unmatched)[0]]
            raise FlawError(f"the routes listed for {name} are not those that the network gives it")
        require(len(listed) == len(position_of), "a route is listed twice")

        self._on_routes = None  # With no route there is no route switch, and nothing is served.
        if listed:
            types = tuple(network.route_switch.requests[position_of[route]] for route in listed)
            route_switch = replace(network.route_switch, requests=types)
            self._on_routes = SwitchEvidence(route_switch, proof.schedule, proof.witness)

    def service(self) -> ScheduleService:
        """Check the schedule on the route switch, and return what it serves each request."""
        by_route, exact = self._on_routes.service() if self._on_routes else ScheduleService({})
        by_request: dict[int, Fraction] = defaultdict(Fraction)
        for position, route in enumerate(self._routes):
            rate = by_route.get(position, Fraction(0))
            require(
                is_as_recorded(rate, route.rate),
                f"the schedule does not split {self._network.request_names[route.request]} among "
                "its routes at the rates recorded beside them",
            )
            by_request[route.request] += rate
        return ScheduleService(by_request, exact)

    def support_bound(self, weights: Mapping[int, float]) -> SupportBound:
        """Give every route its request's weight, and bound h on the route switch."""
        assert self._on_routes is not None  # A request that can be served has a route.
        owners = enumerate(route.request for route in self._routes)
        return self._on_routes.support_bound({r: weights[i] for r, i in owners if i in weights})

    def _read_route(self, entry: object) -> _ListedRoute:
        request, links, rate = read_sized(entry, "a route's request, links and rate", 3)
        return _ListedRoute(
            read_index(request, "the request", len(self._network.requests)),
            read_indices(links, "the links", len(self._network.links)),
            values.number(rate, "the rate"),
        )
