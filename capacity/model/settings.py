"""Changing a switch by key, as `--set` and `--vary` do."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import Field, dataclass, fields, replace
from typing import Any, ClassVar, Protocol, TypeVar, runtime_checkable

from capacity.model import units, values
from capacity.model.link import BUDGET_KEYS, DURATION_KEYS, QUANTITIES, Link
from capacity.model.node import SWAP_KEYS, Node
from capacity.model.purification import Purification
from capacity.model.request import Request
from capacity.support.errors import InputError, choose, located
from capacity.support.text import listing, quote

LINK_KEYS = tuple(field.name for field in fields(Link) if field.name not in ("name", "between"))
REQUEST_KEYS = ("q", "rate", "swap_fidelity")
NEEDED_TO_PURIFY = ("protocol", "target")
PURIFICATION_KEYS = (*NEEDED_TO_PURIFY, "stage")
SWITCH_KEYS = ("slot", "memories", "max_swaps", "min_fidelity")
NODE_KEYS = (*SWAP_KEYS, "latitude", "longitude")
NETWORK_KEYS = ("swapping", "max_routes")
WHOLE_KEYS = (
    *("attempts", "channels", "rounds", "buffer", "memories", "max_swaps"),
    *("max_routes", "max_hops"),
)

_KEYS = (*LINK_KEYS, *REQUEST_KEYS, *PURIFICATION_KEYS, *SWITCH_KEYS, "load")
_ONLY_IN_NETWORKS = (*NETWORK_KEYS, "max_hops", "latitude", "longitude")

# Describing a link in one way takes back its description in another.
_DISPLACED: dict[str, dict[str, object]] = {
    "p": dict.fromkeys(("pairs", *BUDGET_KEYS)),
    "length": dict.fromkeys(("p", "pairs")),
    "pairs": dict.fromkeys(("p", "period", *BUDGET_KEYS)) | {"attempts": 1, "channels": 1},
    "period": {"attempts": 1},
    "attempts": {"period": None},
}


class Settable(Protocol):
    """What this module needs of a `Switch`, which imports it."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    @property
    def links(self) -> tuple[Link, ...]: ...
    @property
    def requests(self) -> tuple[Request, ...]: ...
    @property
    def purification(self) -> Purification | None: ...
    def link_index(self, name: str) -> int: ...
    def request_index(self, name: str) -> int: ...


@runtime_checkable
class HasNodes(Protocol):
    """What this module needs, besides, of a `Network`."""

    @property
    def nodes(self) -> tuple[Node, ...]: ...
    def node_index(self, name: str) -> int: ...


_Switch = TypeVar("_Switch", bound=Settable)


@dataclass(frozen=True)
class Key:
    """A key such as "q" or "alice.p", resolved against a switch.

    Attributes:
        text: The key as the switch spells it.
        field: The part after the dot.
        position: The link, request or node that it changes, or None for all.
        of_nodes: Whether it changes nodes, as `q` does in a network.
    """

    text: str
    field: str
    position: int | None = None
    of_nodes: bool = False

    @property
    def dimension(self) -> units.Dimension | None:
        """The kind of quantity, for a key whose values must carry a unit.

        A duration may be in `units.SLOTS` instead.
        """
        if self.field == "slot" or self.field in DURATION_KEYS:
            return units.TIME
        return QUANTITIES.get(self.field)


def find_key(switch: Settable, text: str) -> Key:
    """Resolve KEY or NAME.KEY."""
    owner, dot, last = str(text).rpartition(".")
    if isinstance(switch, HasNodes):
        field = choose(last, _KEYS + _ONLY_IN_NETWORKS, "key")
        if field in NODE_KEYS:
            if not dot:
                return Key(field, field, of_nodes=True)
            position = switch.node_index(owner)
            return Key(f"{switch.nodes[position].name}.{field}", field, position, of_nodes=True)
    elif last.strip().casefold() in _ONLY_IN_NETWORKS:
        raise InputError(f"{last.strip()} is only for a network, whose links have between.")
    else:
        field = choose(last, _KEYS, "key")
    if not dot or (field in PURIFICATION_KEYS and owner.strip().casefold() == "purification"):
        return Key(field, field)
    if field in LINK_KEYS:
        position = switch.link_index(owner)
        return Key(f"{switch.links[position].name}.{field}", field, position)
    if field in (*REQUEST_KEYS, "max_hops"):
        position = switch.request_index(owner)
        return Key(f"{switch.requests[position].name}.{field}", field, position)
    whole = "network" if isinstance(switch, HasNodes) else "switch"
    raise InputError(f"{field} belongs to the whole {whole}. Write {field}, not {quote(text)}.")


def require_not_for_drawing(key: Key) -> None:
    """Refuse to vary a key that changes no answer."""
    if key.field in ("latitude", "longitude"):
        raise InputError(f"{key.field} only places a node on a map. Vary a link's length instead.")


def apply(switch: _Switch, settings: Iterable[tuple[str, Any]]) -> _Switch:
    """Return a copy of `switch` with each key set, in order."""
    links, requests = list(switch.links), list(switch.requests)
    options: dict[str, Any] = {}
    purification = dict(vars(switch.purification)) if switch.purification else {}
    for text, value in settings:
        key = find_key(switch, text)
        if key.of_nodes and isinstance(switch, HasNodes):
            nodes = options.setdefault("nodes", list(switch.nodes))
            for k in _positions(key, len(nodes)):
                nodes[k] = replace(nodes[k], **{key.field: value})
        elif key.field in LINK_KEYS:
            displaced = {} if value is None else _DISPLACED.get(key.field, {})
            changes: dict[str, Any] = displaced | {key.field: value}
            for j in _positions(key, len(links)):
                links[j] = replace(links[j], **changes)
        elif key.field in (*REQUEST_KEYS, "max_hops"):
            for i in _positions(key, len(requests)):
                if key.field == "max_hops" and key.position is None and len(requests[i].users) > 2:
                    continue  # It has no path whose hops to count.
                with located(f"request {quote(requests[i].name)}"):
                    requests[i] = replace(requests[i], **{key.field: value})
        elif key.field == "load":
            factor = values.non_negative(value, "load")
            requests = [_loaded(request, factor) for request in requests]
        elif key.field in PURIFICATION_KEYS:
            purification[key.field] = value
        else:
            options[key.field] = value
    if purification:
        if missing := [key for key in NEEDED_TO_PURIFY if key not in purification]:
            raise InputError(f"the switch has no purification, so set {listing(missing)} as well.")
        options["purification"] = Purification(**purification)
    return replace(switch, links=tuple(links), requests=tuple(requests), **options)


def _positions(key: Key, size: int) -> Iterable[int]:
    return range(size) if key.position is None else [key.position]


def _loaded(request: Request, factor: float) -> Request:
    if request.rate is None:
        raise InputError(f"load multiplies the rates, and {quote(request.name)} has none.")
    if isinstance(request.rate, str):
        hertz = units.FREQUENCY.read(request.rate, "rate")
        return replace(request, rate=units.FREQUENCY.write(hertz * factor))
    return replace(request, rate=request.rate * factor)


def read_value(key: str, text: str) -> object:
    """Read the text of a setting: a list for `pairs`, and None for "none", which removes a key."""
    if key.strip().casefold().rpartition(".")[2] == "pairs":
        return text.strip(" []").split(",")
    return None if text.strip().casefold() == "none" else text


def replacements(before: Settable, after: Settable) -> list[str]:
    """Say which links' descriptions some settings replaced, in phrases that lack a subject.

    A link is described in one way at a time, so a setting can drop what the file said.
    """
    links_by_change = defaultdict(list)
    for old, new in zip(before.links, after.links, strict=True):
        if _described_by(old) != _described_by(new):
            links_by_change[_described_by(old), _described_by(new)].append(old.name)
    return [
        f"replaced the {was} of {listing(names)} with the {now} given"
        for (was, now), names in links_by_change.items()
    ]


def _described_by(link: Link) -> str:
    if link.p is not None:
        return "p"
    return "link budget" if link.pairs is None else "pairs"
