"""A certificate, read from its file as plain data. docs/certificates.md has the format."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from capacity.certificates.rounds import rounds_of_format_1, under_rounds
from capacity.files.documents import parse_json, require_format, table
from capacity.files.switch_file import switch_from_document
from capacity.model import Switch, values
from capacity.model.link import MAX_CHANNELS, checked_rounds
from capacity.support.errors import InputError, located
from capacity.support.text import count, quote

# Format 2 adds turns that have a `kind`, a `witness` and `rounds`. It is written only where needed.
FORMAT = 2
KIND = "qswitch-capacity certificate"
MAX_MEGABYTES = 64

_VECTORS = ("from", "direction", "weights", "service")
_KEYS = ("format", "kind", "switch", "lower", "upper", *_VECTORS, "schedule")
_WAYS = ("rows", "gains", "weights")

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Row:
    """On finding `state`, attempt `matching` (types, with repeats) with chance `share`."""

    state: tuple[int, ...]
    matching: tuple[int, ...]
    share: float


@dataclass(frozen=True)
class Turn:
    """For `share` of the slots, try the links `tried`, then follow one of the other attributes.

    `memories` has those given to each of the group's links, if not all that it can use.
    `entry` has the other keys of a turn that names its `kind`, for that kind's check to read.
    """

    share: float
    tried: frozenset[int]
    rows: tuple[Row, ...] | None
    gains: tuple[float, ...] | None
    kind: str | None = None
    entry: dict[str, Any] = field(default_factory=dict)
    memories: tuple[int, ...] | None = None
    weights: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Part:
    """The schedule of one group of links. Links and types are positions in the switch."""

    links: tuple[int, ...]
    requests: tuple[int, ...]
    turns: tuple[Turn, ...]


@dataclass(frozen=True)
class Proof:
    """The claim that the margin from `start` along `direction` is between `lower` and `upper`.

    `resorted` tells that the file's keys are in alphabetical order, as they are never written.
    """

    switch: Switch
    lower: float
    upper: float
    start: tuple[float, ...]
    direction: tuple[float, ...]
    weights: tuple[float, ...]
    service: tuple[float, ...]
    schedule: tuple[Part, ...]
    witness: dict[str, Any] | None
    resorted: bool


def parse_proof(text: str) -> Proof:
    """Read a certificate's shape. Whether its numbers prove anything is for the verifier."""
    document = parse_json(text)
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise InputError("this is not a certificate. `capacity margin --certificate` writes one.")
    require_format(document, FORMAT)
    entries = table(document, (*_KEYS, "witness", "rounds"), required=_KEYS)
    with located("switch"):
        switch = switch_from_document(entries["switch"])
    if "rounds" in entries:
        rounds = map(checked_rounds, sized(entries["rounds"], "rounds", len(switch.links)))
        switch = under_rounds(switch, list(rounds))
    elif values.whole(entries["format"], "format") == 1:
        switch = under_rounds(switch, rounds_of_format_1(switch))
    lower, upper = (values.number(entries[key], key) for key in ("lower", "upper"))
    start, direction, weights, service = (
        numbers(entries[key], key, len(switch.requests)) for key in _VECTORS
    )
    parts = each(entries["schedule"], "schedule", lambda part: _part(part, switch))
    witness = entries.get("witness")
    if not isinstance(witness, dict | None):
        raise InputError(f"witness must be a table, not {quote(witness)}.")
    resorted = list(document) == sorted(document)
    return Proof(switch, lower, upper, start, direction, weights, service, parts, witness, resorted)


def _part(entry: object, switch: Switch) -> Part:
    keys = ("links", "requests", "turns")
    entries = table(entry, keys, required=keys)
    links = positions(entries["links"], "links", len(switch.links))
    requests = positions(entries["requests"], "requests", len(switch.requests))

    def turn_of_a_kind(entry: dict[str, Any]) -> Turn:
        share = values.number(entry.pop("share", None), "share")
        tried = positions(entry.pop("tried", links), "tried", len(switch.links))
        return Turn(share, frozenset(tried), None, None, str(entry.pop("kind")), entry)

    def turn(entry: object) -> Turn:
        if isinstance(entry, dict) and "kind" in entry:
            return turn_of_a_kind(dict(entry))
        entries = table(entry, ("share", "tried", "memories", *_WAYS), required=("share", "tried"))
        if sum(way in entries for way in _WAYS) != 1:
            raise InputError("a turn has either rows, gains or weights.")
        memories = None
        if "memories" in entries:
            if "gains" in entries:
                raise InputError("a turn with gains takes no memories.")
            given = sized(entries["memories"], "memories", len(links))
            memories = positions(given, "memories", MAX_CHANNELS + 1)
        return Turn(
            values.number(entries["share"], "share"),
            frozenset(positions(entries["tried"], "tried", len(switch.links))),
            each(entries["rows"], "rows", row) if "rows" in entries else None,
            numbers(entries["gains"], "gains", len(requests)) if "gains" in entries else None,
            memories=memories,
            weights=numbers(entries["weights"], "weights", len(requests))
            if "weights" in entries
            else None,
        )

    def row(entry: object) -> Row:
        state, matching, share = sized(entry, "a row of state, matching and share", 3)
        return Row(
            positions(sized(state, "the state", len(links)), "the state", 2**31),
            positions(matching, "the matching", len(switch.requests)),
            values.number(share, "the share"),
        )

    return Part(links, requests, each(entries["turns"], "turns", turn))


def each(entries: object, key: str, read: Callable[[object], _Item]) -> tuple[_Item, ...]:
    """Read a list, naming the place of any item that is wrong."""
    items = []
    for position, entry in enumerate(values.sequence(entries, key, "[...]")):
        with located(f"{key}[{position}]"):
            items.append(read(entry))
    return tuple(items)


def sized(entries: object, key: str, size: int) -> tuple[object, ...]:
    """Read a list of a given length."""
    if len(listed := values.sequence(entries, key, "[...]")) != size:
        raise InputError(f"{key} must have {count(size, 'value')}, not {len(listed)}.")
    return listed


def numbers(entries: object, key: str, size: int) -> tuple[float, ...]:
    """Read a given count of finite numbers."""
    return tuple(values.number(entry, key) for entry in sized(entries, key, size))


def positions(entries: object, key: str, size: int) -> tuple[int, ...]:
    """Read a list of whole numbers from 0 up to `size`."""
    listed: tuple[Any, ...] = values.sequence(entries, key, "[0, 1]")
    for entry in listed:
        if type(entry) is not int or not 0 <= entry < size:
            raise InputError(f"{key} must hold whole numbers under {size}, not {quote(entry)}.")
    return listed
