"""A certificate, read from its file as plain data. docs/certificates.md has the format."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from capacity.files.documents import parse_json, require_format, table
from capacity.files.switch_file import switch_from_document
from capacity.model import Switch, values
from capacity.support.errors import InputError, located
from capacity.support.text import count, quote

FORMAT = 1
KIND = "qswitch-capacity certificate"
MAX_MEGABYTES = 64

_VECTORS = ("from", "direction", "weights", "service")
_KEYS = ("format", "kind", "switch", "lower", "upper", *_VECTORS, "schedule")

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Row:
    """On finding `state`, attempt `matching` (types, with repeats) with chance `share`."""

    state: tuple[int, ...]
    matching: tuple[int, ...]
    share: float


@dataclass(frozen=True)
class Turn:
    """For `share` of the slots, try the links `tried`, then follow either `rows` or `gains`."""

    share: float
    tried: frozenset[int]
    rows: tuple[Row, ...] | None
    gains: tuple[float, ...] | None


@dataclass(frozen=True)
class Part:
    """The schedule of one group of links. Links and types are positions in the switch."""

    links: tuple[int, ...]
    requests: tuple[int, ...]
    turns: tuple[Turn, ...]


@dataclass(frozen=True)
class Proof:
    """The claim that the margin from `start` along `direction` is between `lower` and `upper`."""

    switch: Switch
    lower: float
    upper: float
    start: tuple[float, ...]
    direction: tuple[float, ...]
    weights: tuple[float, ...]
    service: tuple[float, ...]
    schedule: tuple[Part, ...]


def parse_proof(text: str) -> Proof:
    """Read a certificate's shape. Whether its numbers prove anything is for the verifier."""
    document = parse_json(text)
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise InputError("this is not a certificate. `capacity margin --certificate` writes one.")
    require_format(document, FORMAT)
    entries = table(document, _KEYS, required=_KEYS)
    with located("switch"):
        switch = switch_from_document(entries["switch"])
    lower, upper = (values.number(entries[key], key) for key in ("lower", "upper"))
    start, direction, weights, service = (
        _numbers(entries[key], key, len(switch.requests)) for key in _VECTORS
    )
    parts = _each(entries["schedule"], "schedule", lambda part: _part(part, switch))
    return Proof(switch, lower, upper, start, direction, weights, service, parts)


def _part(entry: object, switch: Switch) -> Part:
    keys = ("links", "requests", "turns")
    entries = table(entry, keys, required=keys)
    links = _positions(entries["links"], "links", len(switch.links))
    requests = _positions(entries["requests"], "requests", len(switch.requests))

    def turn(entry: object) -> Turn:
        entries = table(entry, ("share", "tried", "rows", "gains"), required=("share", "tried"))
        if ("rows" in entries) == ("gains" in entries):
            raise InputError("a turn has either rows or gains.")
        return Turn(
            values.number(entries["share"], "share"),
            frozenset(_positions(entries["tried"], "tried", len(switch.links))),
            _each(entries["rows"], "rows", row) if "rows" in entries else None,
            _numbers(entries["gains"], "gains", len(requests)) if "gains" in entries else None,
        )

    def row(entry: object) -> Row:
        state, matching, share = _sized(entry, "a row of state, matching and share", 3)
        return Row(
            _positions(_sized(state, "the state", len(links)), "the state", 2**31),
            _positions(matching, "the matching", len(switch.requests)),
            values.number(share, "the share"),
        )

    return Part(links, requests, _each(entries["turns"], "turns", turn))


def _each(entries: object, key: str, read: Callable[[object], _Item]) -> tuple[_Item, ...]:
    items = []
    for position, entry in enumerate(values.sequence(entries, key, "[...]")):
        with located(f"{key}[{position}]"):
            items.append(read(entry))
    return tuple(items)


def _sized(entries: object, key: str, size: int) -> tuple[object, ...]:
    if len(listed := values.sequence(entries, key, "[...]")) != size:
        raise InputError(f"{key} must have {count(size, 'value')}, not {len(listed)}.")
    return listed


def _numbers(entries: object, key: str, size: int) -> tuple[float, ...]:
    return tuple(values.number(entry, key) for entry in _sized(entries, key, size))


def _positions(entries: object, key: str, size: int) -> tuple[int, ...]:
    listed: tuple[Any, ...] = values.sequence(entries, key, "[0, 1]")
    for entry in listed:
        if type(entry) is not int or not 0 <= entry < size:
            raise InputError(f"{key} must hold whole numbers under {size}, not {quote(entry)}.")
    return listed
