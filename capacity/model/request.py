"""A request type: a group of users who want to share entanglement."""

from collections import Counter
from dataclasses import KW_ONLY, dataclass
from typing import Self

from capacity.model import units, values
from capacity.support.errors import InputError
from capacity.support.text import quote


@dataclass(frozen=True)
class Request:
    """A type of request, which needs one pair on the link of each of its `users`.

    Attributes:
        users: The names of its links: the paper's L.
        q: The chance that its swap succeeds.
        rate: Requests a slot, or text such as "120 Hz" on a switch that has a `slot`.
        name: A switch names its unnamed types after their users, as "alice-bob".
        swap_fidelity: The fidelity that its swap would give two perfect pairs.
        routes: In a `Network`, whose `users` are nodes: the only paths that it may take.
        max_hops: In a `Network`, the most links on a route.
    """

    users: tuple[str, ...]
    q: float = 1.0
    rate: float | str | None = None
    name: str | None = None
    _: KW_ONLY
    swap_fidelity: float = 1.0
    routes: tuple[tuple[str, ...], ...] | None = None
    max_hops: int | None = None

    def __post_init__(self) -> None:
        values.assign(self, users=checked_users(self.users), q=values.probability(self.q, "q"))
        swap_fidelity = values.probability(self.swap_fidelity, "swap_fidelity", least=0.25)
        values.assign(self, swap_fidelity=swap_fidelity)
        if units.has_unit(self.rate):
            values.assign(self, rate=units.FREQUENCY.checked(self.rate, "rate"))
        elif self.rate is not None:
            values.assign(self, rate=values.non_negative(self.rate, "rate"))
        if self.name is not None:
            values.assign(self, name=values.name(self.name, "name"))
        if self.routes is not None:
            values.assign(self, routes=_checked_routes(self.routes))
        if self.max_hops is not None:
            values.assign(self, max_hops=values.whole(self.max_hops, "max_hops"))

    def _renamed(self, users: tuple[str, ...], name: str | None) -> Self:
        """Return a copy with these checked names, far faster than `replace` would check it anew."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), users=users, name=name)
        return copy


@dataclass(frozen=True, kw_only=True)
class RouteType(Request):
    """A route of a network, as a type of a switch. Its `users` are the links that it takes.

    Attributes:
        parties: How many nodes share the state that it delivers. Two are the ends of a chain.
    """

    parties: int


def parties_of(request: Request) -> int | None:
    """Return the `parties` of a route, or None for a type that has a user on each of its links."""
    return request.parties if isinstance(request, RouteType) else None


def _checked_routes(routes: object) -> tuple[tuple[str, ...], ...]:
    example = '["delft", "utrecht", "arnhem"]'
    listed = values.sequence(routes, "routes", f"[{example}]")
    paths = [values.sequence(route, "each of routes", example) for route in listed]
    if not paths or not all(paths):
        raise InputError(
            f"routes must list paths, such as [{example}]. To allow any, leave it out."
        )
    return tuple(
        tuple(values.name(node, "each node of a route") for node in path) for path in paths
    )


def checked_users(users: object) -> tuple[str, ...]:
    """Read a list of one or more different names."""
    entries = values.sequence(users, "users", '["alice", "bob"]')
    names = tuple(values.name(entry, "each user") for entry in entries)
    if not names:
        raise InputError("users is empty. Name at least one link.")
    if len(set(names)) < len(names):
        repeated = Counter(names).most_common(1)[0][0]
        raise InputError(f"users names {quote(repeated)} twice. Name each link once.")
    return names
