"""`import_switch`: from the files that people have to a switch or a network."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from capacity.files import switch_file, tables
from capacity.files.documents import parse_json
from capacity.files.imports import graph_formats
from capacity.files.imports.demands import Entry, pair_demands
from capacity.files.imports.draft import (
    PLACEHOLDER_RATE,
    Demand,
    Draft,
    DraftLink,
    Notes,
    note_lines,
    switch_text,
)
from capacity.files.imports.graphs import read_graph
from capacity.files.imports.link_table import read_link_table
from capacity.files.imports.network import connected_users, note_unconnected, whole_network
from capacity.files.imports.sequence import is_sequence, read_sequence
from capacity.files.imports.sheets import text_of
from capacity.files.imports.star import find_hub, star_links
from capacity.files.imports.titles import read_unit
from capacity.files.imports.topology import Topology
from capacity.files.imports.traffic import read_entries
from capacity.files.imports.workbook import is_workbook
from capacity.files.text import read_bytes, source_name, warning_about
from capacity.model import Switch, units, values
from capacity.model.heralding import CROSSINGS
from capacity.model.network import checks
from capacity.model.request import checked_users
from capacity.model.switch import MAX_REQUESTS, require_size
from capacity.model.values import NameIndex
from capacity.support.errors import InputError, LimitError, choose, located
from capacity.support.output import PathLike, replacing
from capacity.support.text import count, listing, quote

PLACEHOLDER_SLOT = "1 ms"

_DEFAULTS = {"attenuation": "0.2 dB/km", "loss": "0 dB", "efficiency": "1"}

# A file, or a networkx graph. networkx has no type stubs, and is slow to import.
Source = PathLike | Any
# What a source holds: a topology, or a link for each user of one switch.
_Found = Topology | list[DraftLink]


class Options(NamedTuple):
    """The arguments of `import_switch` that say what to make of the source."""

    hub: str | None = None
    users: Sequence[str] | None = None
    traffic: PathLike | None = None
    network: bool = False
    length_unit: str | None = None


class Imported(NamedTuple):
    """A switch, the text of its file, and the notes that the file's comments hold."""

    switch: Switch
    text: str
    notes: str


def import_switch(
    source: Source,
    *,
    hub: str | None = None,
    users: Sequence[str] | None = None,
    traffic: PathLike | None = None,
    out: PathLike | None = None,
    network: bool = False,
    length_unit: str | None = None,
) -> Switch:
    """Make a switch or a network from a topology or a table of links.

    One warning lists what was assumed and what was ignored.

    Args:
        source: A networkx graph, or a file: GML, GraphML, node-link JSON, SeQUeNCe's JSON, or a
            table of links in CSV or xlsx.
        hub: In a topology, the node that is the switch. Without it, the error lists the
            best-connected nodes.
        users: The nodes or rows that make requests. By default, the hub's neighbours, every node
            of a network, or every row.
        traffic: A square matrix or a list of pairs, in CSV or xlsx. Without it, the traffic is the
            graph's own `demands`, or else every pair at one placeholder rate.
        out: Where to write the switch file, which has the same notes as comments.
        network: Take the whole topology, and return a `Network`.
        length_unit: "km" or "m", for lengths that state no unit.
    """
    imported = convert(source, Options(hub, users, traffic, network, length_unit), out)
    warn_of_notes(source, imported)
    return imported.switch


def warn_of_notes(source: Source, imported: Imported) -> None:
    """Give the notes to someone who will not see the file's comments."""
    warning_about(_name(source))(f"imported with these notes.\n{imported.notes}")


def convert(source: Source, options: Options, out: PathLike | None) -> Imported:
    """Import, read the file's text back as `load` would, and only then write it."""
    draft = _draft(source, _checked(source, options))
    text = switch_text(draft)
    if len(text.encode()) > switch_file.MAX_MEGABYTES * 2**20:
        raise LimitError(
            f"the switch file would be larger than the limit of {switch_file.MAX_MEGABYTES} MB. "
            "Shorten the names, or choose fewer users with --users."
        )
    with located(_name(source)):
        switch = switch_file.loads(text)
    if out is not None:
        inputs = [path for path in (source, options.traffic) if isinstance(path, str | os.PathLike)]
        _write(switch, text, out, inputs)
    return Imported(switch, text, "\n".join(note_lines(draft.notes)))


def _is_graph(source: Source) -> bool:
    return hasattr(source, "is_multigraph")


def _name(source: Source) -> str:
    return "a networkx graph" if _is_graph(source) else source_name(source)


def _checked(source: Source, options: Options) -> Options:
    hub, users, traffic, network, unit = options
    if traffic == "-" and source == "-":
        raise InputError("the links and the traffic cannot both come from standard input.")
    if network and hub is not None:
        raise InputError("--network takes every node and --hub takes one. Give one of them.")
    return options._replace(
        hub=None if hub is None else _node_name(hub),
        users=None if users is None else checked_users(_node_names(users)),
        length_unit=None
        if unit is None
        else choose(read_unit(str(unit)), ("km", "m"), "length unit"),
    )


def _node_name(node: object) -> str:
    """A networkx node may be a tuple, as in a grid."""
    return values.name(graph_formats.node_id(node) if isinstance(node, tuple) else node, "a node")


def _node_names(users: Sequence[str]) -> list[str]:
    return [_node_name(user) for user in values.sequence(users, "users", '["alice", "bob"]')]


def _draft(source: Source, options: Options) -> Draft:
    notes = Notes()
    with _reading(source, notes):
        found = _read(source, options.length_unit, notes)
        if options.length_unit is not None and not notes.bare_lengths:
            notes.ignored.append("--length-unit, since the unit of every length is known.")
    draft = (_network if options.network else _switch)(source, found, options, notes)
    _note_hardware(draft.links, notes)
    if draft.groups:
        notes.assumed.append(
            f"Every pair is requested at a placeholder rate of {PLACEHOLDER_RATE} a slot. "
            "--traffic reads real ones."
        )
    return draft._replace(slot=_slot(draft.links, draft.demands, notes))


def _switch(source: Source, found: _Found, options: Options, notes: Notes) -> Draft:
    with _reading(source, notes):
        if isinstance(found, Topology):
            centre = find_hub(found, options.hub)
            hub, links = found.names[centre], star_links(found, centre, options.users, notes)
        else:
            hub, links = None, _chosen(found, options.hub, options.users)
        require_size(len(links), 0, 0)
        users = [link.name for link in links]
        _require_a_pair(users)
    demands = _demands(source, found, users, options.traffic, notes)
    if not demands:
        with located(_name(source)):
            _require_few_pairs([users], MAX_REQUESTS)
    groups = [] if demands else ["all"]
    return Draft(_origin(source, options), hub, links, None, demands, groups, None, notes)


def _network(source: Source, found: _Found, options: Options, notes: Notes) -> Draft:
    with _reading(source, notes):
        if not isinstance(found, Topology):
            raise InputError(
                "each row of this table is a user's link to one switch, so it takes no --network. "
                'A table of fibres between nodes has the columns "from" and "to".'
            )
        links, network, users, parts = whole_network(found, options.users, notes)
        _require_a_pair(users)
    demands = _demands(source, found, users, options.traffic, notes)
    note_unconnected(demands, parts, notes)
    groups: Sequence[list[str] | str] = []
    if not demands:
        with located(_name(source)):
            groups = connected = connected_users(parts, options.users is not None, notes)
            _require_few_pairs(connected, checks.MAX_REQUESTS)
        if options.users is None and len(groups) == 1:
            groups = ["all"]
    return Draft(_origin(source, options), None, links, network, demands, groups, None, notes)


def _origin(source: Source, options: Options) -> str:
    origin = Path(_name(source)).name
    if options.traffic is None:
        return origin
    return f"{origin}, with the traffic of {Path(source_name(options.traffic)).name}"


@contextmanager
def _reading(source: Source, notes: Notes) -> Iterator[None]:
    """Name the file in an error, and its assumed encoding, which may be the cause."""
    with located(_name(source)):
        try:
            yield
        except InputError as error:
            if notes.encoding is None:
                raise
            raise type(error)(f"{error}\n{notes.encoding}") from None


def _read(source: Source, length_unit: str | None, notes: Notes) -> _Found:
    """Tell the kind of a file by what it holds, since standard input has no name."""
    if _is_graph(source):
        return read_graph(graph_formats.from_networkx(source), length_unit, notes)
    data = read_bytes(source, tables.MAX_MEGABYTES)
    if is_workbook(data):
        return read_link_table(data, length_unit, notes)
    text = graph_formats.declared_text(data) or text_of(data, notes)
    start = text.lstrip()[:2]
    if start.startswith("<"):
        return read_graph(graph_formats.parse_graphml(text, notes), length_unit, notes)
    if start.startswith(("{", "//")):
        return _read_json(parse_json(text), length_unit, notes)
    if graph_formats.is_gml(text):
        return read_graph(graph_formats.parse_gml(text), length_unit, notes)
    return read_link_table(text.encode(), length_unit, notes)


def _read_json(document: object, length_unit: str | None, notes: Notes) -> Topology:
    if is_sequence(document):
        return read_sequence(document, notes)
    if graph_formats.is_node_link(document):
        return read_graph(graph_formats.parse_node_link(document), length_unit, notes)
    raise InputError(
        'this JSON is not a node-link graph, which has lists of "nodes" and "edges", and not a '
        'SeQUeNCe topology, which has "nodes", and "qconnections" or "qchannels". A switch file '
        "needs no import."
    )


def _chosen(
    links: list[DraftLink], hub: str | None, users: Sequence[str] | None
) -> list[DraftLink]:
    if hub is not None:
        raise InputError(
            "each row of this table is already a user's link to the switch, so it takes no --hub. "
            'A table of fibres between nodes has the columns "from" and "to".'
        )
    if users is None:
        return links
    index = NameIndex([link.name for link in links], "link")
    with located("users"):
        return [links[index[user]] for user in users]


def _require_a_pair(users: list[str]) -> None:
    if len(users) < 2:
        found = f"only {quote(users[0])}" if users else "none"
        raise InputError(f"a pair needs two users, and there is {found}. Name more with --users.")


def _require_few_pairs(groups: list[list[str]], limit: int) -> None:
    pairs = sum(math.comb(len(group), 2) for group in groups)
    if pairs > limit:
        raise LimitError(
            f"{count(sum(map(len, groups)), 'user')} make {pairs:,} pairs, and the limit is "
            f"{limit:,} request types. Choose users with --users, or pairs with --traffic."
        )


def _demands(
    source: Source, found: _Found, users: list[str], traffic: PathLike | None, notes: Notes
) -> list[Demand]:
    """Return the users' traffic: that of the file `traffic`, or else the topology's own, if any."""
    everyone = found.names.values() if isinstance(found, Topology) else (e.name for e in found)
    names = list(dict.fromkeys([*users, *everyone]))
    if traffic is None:
        if not isinstance(found, Topology) or not found.demands:
            return []
        with located(_name(source)):
            return _own_demands(found, names, len(users), notes)
    if isinstance(found, Topology) and found.demands:
        notes.ignored.append("The graph's own demands, in favour of --traffic.")
    notes.encoding = None
    with _reading(traffic, notes):
        entries = read_entries(read_bytes(traffic, tables.MAX_MEGABYTES), names, len(users), notes)
        demands = pair_demands(entries, names, len(users), notes)
        if not demands:
            raise InputError(f"there is no traffic between any two of {listing(users)}.")
    return demands


def _own_demands(topology: Topology, names: list[str], users: int, notes: Notes) -> list[Demand]:
    position = {name: number for number, name in enumerate(names)}
    entries = [
        Entry("demands", position[topology.names[one]], position[topology.names[other]], rate)
        for one, other, rate in topology.demands
    ]
    demands = pair_demands(entries, names, users, notes)
    if demands:
        notes.assumed.append(
            "The traffic is the graph's own demands. If they are of classical data, only their "
            "proportions mean anything, and the margin gives the scale."
        )
    else:
        notes.ignored.append("The graph's own demands, none of which is between two users.")
    return demands


def _note_hardware(links: list[DraftLink], notes: Notes) -> None:
    budgets = [link.keys for link in links if "length" in link.keys]
    unstated = [key for key in _DEFAULTS if any(key not in keys for keys in budgets)]
    defaults = [*(f"{key} = {_DEFAULTS[key]}" for key in unstated), "q = 1"]
    notes.assumed.append(
        f"What the input does not give takes its default: {listing(defaults)}. Real hardware is "
        "worse; --set q=0.5 tries a linear-optics swap."
    )


def _slot(links: list[DraftLink], demands: list[Demand], notes: Notes) -> str | None:
    """Return a placeholder, if a rate in hertz or a time needs the length of a slot."""
    written = [value for link in links for value in link.keys.values()]
    written += [demand.rate for demand in demands[:1]]
    timed = (units.has_unit(value) and re.search("(Hz|[^t]s)$", str(value)) for value in written)
    if not any(timed) and not any(link.keys.get("period") in CROSSINGS for link in links):
        return None
    notes.assumed.append(
        f"Times and rates in Hz need the length of a slot. {PLACEHOLDER_SLOT} is a placeholder, "
        "and the margin depends on it."
    )
    return PLACEHOLDER_SLOT


def _write(switch: Switch, text: str, out: PathLike, inputs: list[PathLike]) -> None:
    if not isinstance(out, str | os.PathLike) or str(out) == "-":
        raise InputError("out must be the name of a file, such as switch.toml.")
    target = Path(out)
    if target.exists() and any(Path(path).exists() and target.samefile(path) for path in inputs):
        raise InputError(f"{out}: this is one of the files being imported. Write to another.")
    if target.suffix.lower() == ".json":
        switch_file.save(switch, out)
        return
    with replacing(out) as draft:
        draft.write_text(text, encoding="utf-8")
