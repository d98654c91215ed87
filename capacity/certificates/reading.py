"""A certificate, read from its file as plain data. docs/certificates.md has the format.

The file's `schedule` has a mixture of policies for each group of links. It calls a policy, with
its share of the time, a *turn*, and so do messages.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from capacity.files.documents import parse_json, require_format, table
from capacity.files.switch_file import switch_from_document
from capacity.model import Switch, values
from capacity.model.link import MAX_CHANNELS, MAX_ROUNDS, checked_rounds
from capacity.model.purification import rounds_beside_equal
from capacity.support.errors import InputError, located
from capacity.support.text import count, quote

# The newest format. A certificate is written in the earliest that can hold it: see writing.py.
FORMAT = 3
KIND = "qswitch-capacity certificate"
MAX_MEGABYTES = 64

_VECTORS = ("from", "direction", "weights", "service")
_KEYS = ("format", "kind", "switch", "lower", "upper", *_VECTORS, "schedule")
_PLAIN_FORMS = ("rows", "gains", "weights")

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Row:
    """On finding `state`, attempt `matching` (types, with repeats) with chance `share`."""

    state: tuple[int, ...]
    matching: tuple[int, ...]
    share: float


@dataclass(frozen=True)
class PolicyEntry:
    """A policy that runs for `share` of the slots. It has `rows`, `gains`, `weights` or a `kind`.

    Attributes:
        tried: The links that try to make pairs.
        memories: Those given to each of the group's links, if not all that it can use.
        rows: The table b[a,π].
        gains: Attempt the matching whose swaps have the largest total of these.
        weights: Attempt the matching that serves most of these.
        kind, details: The name of another form of policy, and the keys for its check to read.
    """

    share: float
    tried: frozenset[int]
    memories: tuple[int, ...] | None = None
    rows: tuple[Row, ...] | None = None
    gains: tuple[float, ...] | None = None
    weights: tuple[float, ...] | None = None
    kind: str | None = None
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class GroupSchedule:
    """The mixture of policies of one group. Links and types are positions in the switch."""

    links: tuple[int, ...]
    requests: tuple[int, ...]
    policies: tuple[PolicyEntry, ...]


@dataclass(frozen=True)
class Proof:
    """The claim that the margin from `start` along `direction` is between `lower` and `upper`.

    Attributes:
        schedule, service: The evidence for `lower`, and the rates that it is said to serve. The
            schedule is as in the file, for the switch's or the network's model to read.
        routes: As in the file, for a network whose routes are swapped together.
        weights, witness: The cut that proves `upper`, and any reason given for its bound.
        resorted: Whether the file's keys are in alphabetical order, as they are never written.
    """

    switch: Switch
    lower: float
    upper: float
    start: tuple[float, ...]
    direction: tuple[float, ...]
    weights: tuple[float, ...]
    service: tuple[float, ...]
    schedule: object
    routes: object
    witness: dict[str, Any] | None
    resorted: bool


def parse_proof(text: str) -> Proof:
    """Parse a certificate's JSON into a `Proof`, and raise InputError if it is malformed.

    Whether its numbers prove anything is for the verifier.
    """
    document = parse_json(text)
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise InputError("this is not a certificate. `capacity margin --certificate` writes one.")
    require_format(document, FORMAT)
    entries = table(document, (*_KEYS, "witness", "rounds", "routes"), required=_KEYS)
    switch = _read_switch(entries)
    lower, upper = (values.number(entries[key], key) for key in ("lower", "upper"))
    start, direction, weights, service = (
        read_numbers(entries[key], key, len(switch.requests)) for key in _VECTORS
    )
    schedule, routes = entries["schedule"], entries.get("routes", [])
    witness = entries.get("witness")
    if not isinstance(witness, dict | None):
        raise InputError(f"witness must be a table, not {quote(witness)}.")
    # No certificate is written with sorted keys. A tool that sorts them can renumber the links.
    resorted = list(document) == sorted(document)
    return Proof(
        switch,
        lower,
        upper,
        start,
        direction,
        weights,
        service,
        schedule,
        routes,
        witness,
        resorted,
    )


def _read_switch(entries: dict[str, Any]) -> Switch:
    """Return a certificate's switch, under the rounds of purification that it was made with.

    `entries` is the whole file. It may list each link's `rounds`. If not, format 1 implies them by
    a rule of its own, and later formats leave the switch to choose.
    """
    with located("switch"):
        switch = switch_from_document(entries["switch"])
    if "rounds" in entries:
        listed = read_sized(entries["rounds"], "rounds", len(switch.links))
        return _with_rounds(switch, list(map(checked_rounds, listed)))
    if values.whole(entries["format"], "format") == 1:
        return _with_rounds(switch, rounds_of_format_1(switch))
    return switch


def rounds_of(switch: Switch) -> list[int]:
    """Return each link's rounds of purification, or MAX_ROUNDS if none can meet the target."""
    return [MAX_ROUNDS if each.rounds is None else each.rounds for each in switch.supplies]


def rounds_of_format_1(switch: Switch) -> list[int]:
    """Return the rounds of purification that a file of format 1 implies.

    They are those that each link would need if its partners had the same fidelity as itself.

    MAX_ROUNDS stands for a link that no number of rounds brings to the target.
    """
    if switch.purification is None:
        return [0] * len(switch.links)
    rounds = (rounds_beside_equal(switch.purification, link.fidelity) for link in switch.links)
    return [MAX_ROUNDS if each is None else each for each in rounds]


def _with_rounds(switch: Switch, rounds: Sequence[int]) -> Switch:
    """Return the switch, with these rounds of purification stated if it would choose others."""
    if list(rounds) == rounds_of(switch):
        return switch
    links = (replace(link, rounds=each) for link, each in zip(switch.links, rounds, strict=True))
    return replace(switch, links=tuple(links))


def read_group(entry: object, switch: Switch) -> GroupSchedule:
    """Read one item of the file's `schedule`: a group's links, its types and its policies."""
    entries = read_keys(entry, "links", "requests", "turns")
    links = read_indices(entries["links"], "links", len(switch.links))
    requests = read_indices(entries["requests"], "requests", len(switch.requests))
    policies = read_list(
        entries["turns"], "turns", lambda item: _read_policy(item, switch, links, len(requests))
    )
    return GroupSchedule(links, requests, policies)


def _read_policy(entry: object, switch: Switch, links: tuple[int, ...], types: int) -> PolicyEntry:
    """Read one policy of the mixture of a group that has these `links` and so many `types`.

    The file calls it a turn. It runs for a `share` of the time, and only its `tried` links make
    pairs. If it names a `kind`, its other keys are left for that kind's check to read. Otherwise it
    lists its decisions as `rows`, or picks the best matching for its `gains` or `weights`.
    """
    if isinstance(entry, dict) and "kind" in entry:
        details = dict(entry)
        share = values.number(details.pop("share", None), "share")
        tried = read_indices(details.pop("tried", links), "tried", len(switch.links))
        kind = str(details.pop("kind"))
        return PolicyEntry(share, frozenset(tried), kind=kind, details=details)

    required = ("share", "tried")
    entries = table(entry, (*required, "memories", *_PLAIN_FORMS), required)
    if sum(form in entries for form in _PLAIN_FORMS) != 1:
        raise InputError("a turn has either rows, gains or weights.")
    memories = rows = gains = weights = None
    if "memories" in entries:
        if "gains" in entries:
            raise InputError("a turn with gains takes no memories.")
        given = read_sized(entries["memories"], "memories", len(links))
        memories = read_indices(given, "memories", MAX_CHANNELS + 1)
    share = values.number(entries["share"], "share")
    tried = read_indices(entries["tried"], "tried", len(switch.links))
    if "rows" in entries:
        rows = read_list(entries["rows"], "rows", lambda row: _read_row(row, switch, len(links)))
    elif "gains" in entries:
        gains = read_numbers(entries["gains"], "gains", types)
    else:
        weights = read_numbers(entries["weights"], "weights", types)
    return PolicyEntry(share, frozenset(tried), memories, rows, gains, weights)


def _read_row(entry: object, switch: Switch, link_count: int) -> Row:
    """Read [state, matching, share], whose state has a number of pairs for each link of a group."""
    state, matching, share = read_sized(entry, "a row of state, matching and share", 3)
    # Any count of pairs under 2**31 is read. The verifier checks that the state can occur.
    return Row(
        read_indices(read_sized(state, "the state", link_count), "the state", 2**31),
        read_indices(matching, "the matching", len(switch.requests)),
        values.number(share, "the share"),
    )


def read_keys(entry: object, *keys: str) -> dict[str, Any]:
    """Read a JSON object that must have exactly these keys."""
    return table(entry, keys, required=keys)


def read_list(entries: object, key: str, read: Callable[[object], _Item]) -> tuple[_Item, ...]:
    """Apply `read` to each item of a list. An error names the item, as `key`[position]."""
    items = []
    for position, entry in enumerate(values.sequence(entries, key, "[...]")):
        with located(f"{key}[{position}]"):
            items.append(read(entry))
    return tuple(items)


def read_sized(entries: object, key: str, size: int) -> tuple[object, ...]:
    """Read a list of `size` items. An error calls it `key`."""
    if len(listed := values.sequence(entries, key, "[...]")) != size:
        raise InputError(f"{key} must have {count(size, 'value')}, not {len(listed)}.")
    return listed


def read_numbers(entries: object, key: str, size: int) -> tuple[float, ...]:
    """Read a list of `size` finite numbers. An error calls it `key`."""
    return tuple(values.number(entry, key) for entry in read_sized(entries, key, size))


def read_indices(entries: object, key: str, stop: int) -> tuple[int, ...]:
    """Read a list of whole numbers n with 0 ≤ n < `stop`. An error calls it `key`."""
    listed: tuple[Any, ...] = values.sequence(entries, key, "[0, 1]")
    for entry in listed:
        if type(entry) is not int or not 0 <= entry < stop:
            raise InputError(f"{key} must hold whole numbers under {stop}, not {quote(entry)}.")
    return listed


def read_index(entry: object, key: str, stop: int) -> int:
    """Read one whole number n with 0 ≤ n < `stop`. An error calls it `key`."""
    return read_indices([entry], key, stop)[0]
