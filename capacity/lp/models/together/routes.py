"""A group of a network's requests, seen as request types of the route switch: one for each route.

The routes fall into *parts*, which are independent groups of the route switch. One request may have
routes in several, as when two paths share no link.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from capacity.lp.bounds import Policy, PolicyMixture
from capacity.lp.groups import Group, split
from capacity.model import Network
from capacity.support.arrays import Floats, Ints


class RoutedGroup:
    """A group with its routes. A vector over routes has the parts' types end to end.

    Attributes:
        positions: Each route's position in the network's `routes`.
        owners: Each route's request, as a position in the group.
        slices: Where each part is in a vector over routes.
    """

    def __init__(self, group: Group) -> None:
        self.group, self.network = group, cast(Network, group.switch)
        number_of = {request: number for number, request in enumerate(group.requests)}
        routes = self.network.routes
        own = [position for position, route in enumerate(routes) if route.request in number_of]
        self.parts = split(self.network.route_switch, own)
        self.positions: Ints = np.concatenate([part.requests for part in self.parts])
        self.owners: Ints = np.array([number_of[routes[r].request] for r in self.positions])
        ends = np.cumsum([len(part.requests) for part in self.parts]).tolist()
        self.slices = list(map(slice, [0, *ends], ends))

    @property
    def has_choice(self) -> bool:
        """Whether any request has more than one route."""
        return len(self.owners) > len(self.group.requests)

    def by_request(self, by_route: Floats) -> Floats:
        """Add up a vector over each request's routes: A·by_route."""
        totals = np.bincount(self.owners, by_route, minlength=len(self.group.requests))
        return totals.astype(np.float64)

    def best_by_request(self, by_route: Floats) -> Floats:
        """Return the largest entry of a vector among each request's routes."""
        best = np.zeros(len(self.group.requests))
        np.maximum.at(best, self.owners, by_route)
        return best

    def split_as(self, by_route: Floats, rates: Floats) -> Floats:
        """Divide each request's rate among its routes in proportion to `by_route`, unless all 0."""
        totals = self.by_request(by_route)[self.owners]
        parts: Floats = by_route / np.where(totals > 0, totals, 1.0) * rates[self.owners]
        return parts

    def nonzero_parts(self, by_route: Floats) -> dict[int, Floats]:
        """Cut a vector over routes into those of the parts, and leave out any that are all 0."""
        parts = enumerate(by_route[where] for where in self.slices)
        return {part: own for part, own in parts if own.any()}

    def routes_of(self, request: int) -> Ints:
        """Return the routes of the group's request number `request`."""
        return np.flatnonzero(self.owners == request)

    def locate(self, route: int) -> tuple[int, int]:
        """Return the number of a route's part, and its position among that part's types."""
        part = next(k for k, where in enumerate(self.slices) if route < where.stop)
        return part, route - self.slices[part].start

    def service(self, mixtures: dict[int, PolicyMixture]) -> Floats:
        """Return each route's service, given a mixture for each part that is not idle."""
        service = np.zeros(len(self.owners))
        for part, mixture in mixtures.items():
            service[self.slices[part]] = mixture.service
        return service

    def by_part(self, mixture: PolicyMixture) -> dict[int, PolicyMixture]:
        """Rewrite a mixture of `RoutedPolicy` as one mixture for each part that is not idle.

        The parts share nothing, so each can divide its own time. One that would be idle for some of
        the time runs its policies for longer instead.
        """
        times: list[dict[Policy, float]] = [defaultdict(float) for _ in self.parts]
        routed = cast(Sequence[RoutedPolicy], mixture.policies)
        for policy, share in zip(routed, mixture.shares.tolist(), strict=True):
            for part, inner in policy.mixtures.items() if share > 0 else ():
                for each, own_share in zip(inner.policies, inner.shares.tolist(), strict=True):
                    times[part][each] += share * own_share
        mixtures = {}
        for part, time in enumerate(times):
            shares = np.array(list(time.values()))
            if total := shares.sum():
                mixtures[part] = PolicyMixture(self.parts[part], tuple(time), shares / total)
        return mixtures


@dataclass(frozen=True, eq=False)
class RoutedPolicy:
    """Run a mixture of the route switch's policies in each of some parts, side by side."""

    routed: RoutedGroup
    mixtures: dict[int, PolicyMixture]

    @classmethod
    def of(cls, routed: RoutedGroup, policies: dict[int, Policy]) -> "RoutedPolicy":
        """Return the policy that runs just one policy in each of some parts."""
        always, parts = np.ones(1), routed.parts
        mixtures = {k: PolicyMixture(parts[k], (each,), always) for k, each in policies.items()}
        return cls(routed, mixtures)

    @cached_property
    def service(self) -> Floats:
        """The rate at which each request is served, over all its routes."""
        return self.routed.by_request(self.routed.service(self.mixtures))

    def turn(self, group: Group) -> dict[str, Any] | None:
        """Refuse: a certificate holds the mixtures of the route switch, from `by_part`."""
        raise TypeError("a network's policies are written as those of its route switch.")
