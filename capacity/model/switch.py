"""The switch: its links, its request types and its limits."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from capacity.model import units, values
from capacity.model.hardware import Hardware
from capacity.model.link import Link
from capacity.model.purification import Purification
from capacity.model.request import Request
from capacity.model.settings import apply
from capacity.model.supply import Supply
from capacity.model.values import NameIndex
from capacity.support.arrays import Floats, frozen
from capacity.support.errors import InputError, LimitError, located
from capacity.support.text import count, quote

MAX_LINKS = 2_000
MAX_REQUESTS = 20_000
MAX_USERS_IN_ALL = 200_000

# A rate for each request type, in order or by name; a number a slot, or text such as "120 Hz".
Rates = Sequence[float | str] | NDArray[Any] | Mapping[str, float | str]

_Part = TypeVar("_Part")


@dataclass(frozen=True, repr=False)
class Switch:
    """A quantum switch.

    Attributes:
        links: One for each user.
        requests: The request types, in the order that every vector of rates follows.
        slot: The length of a slot, such as "10 us". It lets rates be given and shown in Hz.
        memories: A pool that the links share. Each is given to one channel before the slot's
            outcomes are known, and a channel without one is not tried. A stored pair occupies one.
        max_swaps: The most swaps attempted in a slot.
        purification: The fidelity promised to users, and how it is reached.
        min_fidelity: Gives the links without a `cutoff` the longest common one at which every type
            meets this fidelity, even with all its pairs that old.

    >>> Switch.from_arrays(p=[0.7, 0.8, 0.6], requests=[(0, 1), (1, 2)], q=0.9).request_names
    ('u1-u2', 'u2-u3')
    """

    links: tuple[Link, ...]
    requests: tuple[Request, ...]
    _: KW_ONLY
    name: str | None = None
    slot: str | None = None
    memories: int | None = None
    max_swaps: int | None = None
    purification: Purification | None = None
    min_fidelity: float | None = None

    def __post_init__(self) -> None:
        links, requests = parts_of(self.links, Link), parts_of(self.requests, Request)
        values.assign(self, links=links, requests=requests)
        self._check_size()
        _refuse_network_keys(links, requests)
        values.assign(self, requests=self._resolved(self.link_names, self._link_index))
        self._check_options()
        # Working these out is what finds a repeated name, or a rate in Hz with no slot.
        _ = self._request_index, self.rates
        self._hardware.check()

    def _check_size(self) -> None:
        users_in_all = sum(len(request.users) for request in self.requests)
        require_size(len(self.links), len(self.requests), users_in_all)

    def _resolved(self, user_names: Sequence[str], index: NameIndex) -> tuple[Request, ...]:
        """Spell each user as in `user_names`, and name the unnamed types."""
        resolved = []
        taken = Counter(request.name for request in self.requests)
        for number, request in enumerate(self.requests, 1):
            with located(f"request {number}: users"):
                users = tuple(user_names[index[user]] for user in request.users)
                name = request.name or _unused_name("-".join(users), taken)
                unchanged = (users, name) == (request.users, request.name)
                resolved.append(request if unchanged else request._renamed(users, name))
        return tuple(resolved)

    def _check_options(self) -> None:
        if self.name is not None:
            values.assign(self, name=values.short_name(self.name, "name"))
        if self.slot is not None:
            if units.TIME.read(self.slot, "slot") == 0:
                raise InputError(f"slot must be longer than zero, not {quote(self.slot)}.")
            values.assign(self, slot=values.tidy(self.slot))
        for key in ("memories", "max_swaps"):
            if (limit := getattr(self, key)) is not None:
                values.assign(self, **{key: values.whole(limit, key)})
        if self.min_fidelity is not None:
            values.assign(self, min_fidelity=values.probability(self.min_fidelity, "min_fidelity"))
        if not isinstance(self.purification, Purification | None):
            raise InputError(f"purification must be a Purification: {quote(self.purification)}.")

    @classmethod
    def from_arrays(
        cls,
        p: Iterable[float],
        requests: Iterable[Iterable[int]],
        q: float | Iterable[float] = 1.0,
        rates: Iterable[float] | None = None,
        *,
        memories: int | None = None,
        max_swaps: int | None = None,
    ) -> Self:
        """Build a switch from the paper's vectors.

        Each request lists positions in `p`, counted from 0. The links are named u1, u2, …
        A pandas Series of `q` or `rates` that is labelled with the types' names is read by name.
        """
        chances: Any = values.sequence(p, "p", "[0.7, 0.8]")
        links = tuple(Link(f"u{number}", chance) for number, chance in enumerate(chances, 1))
        groups = values.sequence(requests, "requests", "[(0, 1), (1, 2)]")
        plain = []
        for number, group in enumerate(groups, 1):
            with located(f"request {number}"):
                plain.append(Request(_users_at(group, links)))
        taken = Counter[str | None]()
        names = [_unused_name("-".join(request.users), taken) for request in plain]
        rows = zip(plain, _each(q, "q", names), _each(rates, "rates", names), strict=True)
        types = []
        for number, (request, success, rate) in enumerate(rows, 1):
            with located(f"request {number}"):
                types.append(replace(request, q=success, rate=rate))
        return cls(links, tuple(types), memories=memories, max_swaps=max_swaps)

    def with_settings(self, settings: Mapping[str, object] = {}, /, **more: object) -> "Switch":
        """Return a copy with some keys changed, as `--set` changes them.

        A key such as `q` changes every link or request, "alice.p" changes one, and `load`
        multiplies all the rates.
        """
        return apply(self, [*settings.items(), *more.items()])

    @cached_property
    def link_names(self) -> tuple[str, ...]:
        """The name of each link."""
        return tuple(link.name for link in self.links)

    @cached_property
    def request_names(self) -> tuple[str, ...]:
        """The name of each request type."""
        return tuple(str(request.name) for request in self.requests)

    @cached_property
    def request_links(self) -> tuple[tuple[int, ...], ...]:
        """For each request type, the positions of its links, in rising order."""
        index = self._link_index
        return tuple(tuple(sorted(index[user] for user in each.users)) for each in self.requests)

    @cached_property
    def supplies(self) -> tuple[Supply, ...]:
        """For each link, the usable pairs that its hardware works out to."""
        return self._hardware.supplies

    @cached_property
    def p(self) -> Floats:
        """For each link, the chance that one channel holds a pair in a slot."""
        return frozen(np.array([link.slot_probability for link in self._hardware.links]))

    @cached_property
    def q(self) -> Floats:
        """Each request type's chance that its swap succeeds."""
        return frozen(np.array([request.q for request in self.requests]))

    @cached_property
    def rates(self) -> Floats:
        """Each request type's own rate a slot; NaN where it has none."""
        rates = np.full(len(self.requests), math.nan)
        for position, request in enumerate(self.requests):
            if request.rate is not None:
                with located(f"request {position + 1}"):
                    rates[position] = self.per_slot(request.rate)
        return frozen(rates)

    @cached_property
    def slot_seconds(self) -> float | None:
        """The length of a slot in seconds, if the switch states one."""
        return None if self.slot is None else units.TIME.read(self.slot, "slot")

    def per_slot(self, rate: object) -> float:
        """Return a rate, which may be text such as "120 Hz", in requests a slot."""
        if not units.has_unit(rate):
            return values.non_negative(rate, "rate")
        hertz = units.FREQUENCY.read(rate, "rate")
        if self.slot_seconds is None:
            raise InputError(
                f'the rate {quote(rate)} needs the length of a slot. Add one, as slot = "10 us".'
            )
        return values.number(hertz * self.slot_seconds, "rate")

    def link_index(self, name: str) -> int:
        """Return the position of the link called `name`."""
        return self._link_index[name]

    def request_index(self, name: str) -> int:
        """Return the position of the request type called `name`."""
        return self._request_index[name]

    def why_unservable(self, request: int) -> str | None:
        """Say why the type at position `request` can never be served, or return None if it can."""
        return self._hardware.why_unservable(request)

    @cached_property
    def _request_resources(self) -> Sequence[Sequence[int]]:
        return self.request_links

    @cached_property
    def _hardware(self) -> Hardware:
        return Hardware(
            stated_links=self.links,
            requests=self.requests,
            request_links=self.request_links,
            slot_seconds=self.slot_seconds,
            memories=self.memories,
            max_swaps=self.max_swaps,
            purification=self.purification,
            min_fidelity=self.min_fidelity,
        )

    @cached_property
    def _link_index(self) -> NameIndex:
        return NameIndex(self.link_names, "link")

    @cached_property
    def _request_index(self) -> NameIndex:
        return NameIndex(self.request_names, "request type")

    def __getstate__(self) -> dict[str, object]:
        # Cached arrays would come back writeable, and are cheap to work out again.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        title = f" {quote(self.name)}" if self.name else ""
        sizes = f"{count(len(self.links), 'link')}, {count(len(self.requests), 'request type')}"
        return f"<Switch{title}: {sizes}>"


def hardware_of(switch: Switch) -> Hardware:
    """Return what the switch works out to. It is for solvers and simulators, and is not public."""
    return switch._hardware


def resources_of(switch: Switch) -> Sequence[Sequence[int]]:
    """Return for each type what it competes for: its links, and in a network its limited nodes.

    A link has its position, and node k comes k places after the last link.
    """
    return switch._request_resources


def require_size(links: int, requests: int, users_in_all: int) -> None:
    """Refuse a switch that passes a limit on its size. It need not have been built."""
    for size, limit, noun in (
        (links, MAX_LINKS, "link"),
        (requests, MAX_REQUESTS, "request type"),
        (users_in_all, MAX_USERS_IN_ALL, "user"),
    ):
        if size > limit:
            where = " over all its request types" if noun == "user" else ""
            raise LimitError(f"the switch has {count(size, noun)}{where}; the limit is {limit:,}.")


def _unused_name(stem: str, taken: Counter[str | None]) -> str:
    """Return "a-b" the first time, then "a-b#2", and so on."""
    taken[stem] += 1
    return stem if taken[stem] == 1 else f"{stem}#{taken[stem]}"


def _refuse_network_keys(links: Sequence[Link], requests: Sequence[Request]) -> None:
    if link := next((link for link in links if link.between), None):
        raise InputError(
            f"link {quote(link.name)} has between, and a Switch has no nodes. Build a Network."
        )
    for number, request in enumerate(requests, 1):
        if request.routes or request.max_hops:
            raise InputError(
                f"request {number}: {'routes' if request.routes else 'max_hops'} is only for a "
                "Network, whose links have between. Leave it out."
            )


def parts_of(given: object, kind: type[_Part], *, may_be_empty: bool = False) -> tuple[_Part, ...]:
    """Read a list of links, of requests or of nodes."""
    key = f"{kind.__name__.lower()}s"
    parts: tuple[Any, ...] = values.sequence(given, key, f"[{kind.__name__}(...)]")
    if not parts and not may_be_empty:
        raise InputError(f"{key} is empty. A switch needs at least one.")
    for part in parts:
        if not isinstance(part, kind):
            raise InputError(f"each of {key} must be a {kind.__name__}, not {quote(part)}.")
    return parts


def _each(given: object, key: str, requests: Sequence[str]) -> Sequence[Any]:
    """Return one value for each request, from one value for all or a list of them."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given] * len(requests)
    labelled = dict(given.items()) if hasattr(given, "items") else {}
    if labelled.keys() == set(requests):
        return [labelled[name] for name in requests]
    if len(entries := values.sequence(given, key, "[0.9, 0.8]")) != len(requests):
        sizes = f"{count(len(entries), 'value')} for {count(len(requests), 'request type')}"
        raise InputError(f"{key} has {sizes}. Give one for each.")
    return entries


def _users_at(group: object, links: Sequence[Link]) -> tuple[str, ...]:
    entries = tuple(group) if isinstance(group, set | frozenset) else group
    positions = [
        values.whole(entry, "a link's position", least=0)
        for entry in values.sequence(entries, "its links", "(0, 1)")
    ]
    if (last := max(positions, default=-1)) >= len(links):
        raise InputError(f"there is no link {last}. Positions in p run from 0 to {len(links) - 1}.")
    return tuple(links[position].name for position in positions)
