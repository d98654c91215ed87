"""`import_switch`: from the files that people have to a switch."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from capacity.files import switch_file, tables
from capacity.files.imports.draft import (
    PLACEHOLDER_RATE,
    Demand,
    Draft,
    DraftLink,
    Notes,
    note_lines,
    switch_text,
)
from capacity.files.imports.graphs import declared_text, parse_gml, parse_graphml, read_graph
from capacity.files.imports.link_table import read_link_table
from capacity.files.imports.sequence import read_sequence
from capacity.files.imports.sheets import text_of
from capacity.files.imports.topology import Topology, find_hub, star_links
from capacity.files.imports.traffic import read_traffic
from capacity.files.imports.workbook import is_workbook
from capacity.files.text import read_bytes, source_name, warning_about
from capacity.model import Switch, units, values
from capacity.model.heralding import CROSSINGS
from capacity.model.request import checked_users
from capacity.model.switch import MAX_REQUESTS, require_size
from capacity.model.values import NameIndex
from capacity.support.errors import InputError, LimitError, located
from capacity.support.output import PathLike, replacing
from capacity.support.text import count, listing, quote

PLACEHOLDER_SLOT = "1 ms"

_DEFAULTS = {"attenuation": "0.2 dB/km", "loss": "0 dB", "efficiency": "1"}
_GML = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)


class Imported(NamedTuple):
    """A switch, the text of its file, and the notes that the file's comments hold."""

    switch: Switch
    text: str
    notes: str


def import_switch(
    source: PathLike,
    *,
    hub: str | None = None,
    users: Sequence[str] | None = None,
    traffic: PathLike | None = None,
    out: PathLike | None = None,
) -> Switch:
    """Make a switch from SeQUeNCe's JSON, GML, GraphML, or a table of links in CSV or xlsx.

    One warning lists what was assumed and what was ignored.

    Args:
        hub: In a topology, the node that is the switch. Without it, the error lists the
            best-connected nodes.
        users: The nodes or rows to take. By default, the hub's neighbours or every row.
        traffic: A square matrix or a list of pairs, in CSV or xlsx. Without it, every pair is
            requested at one placeholder rate.
        out: Where to write the switch file, which has the same notes as comments.
    """
    imported = convert(source, hub, users, traffic, out)
    warn_of_notes(source, imported)
    return imported.switch


def warn_of_notes(source: PathLike, imported: Imported) -> None:
    """Give the notes to someone who will not see the file's comments."""
    warning_about(source)(f"imported with these notes.\n{imported.notes}")


def convert(
    source: PathLike,
    hub: str | None,
    users: Sequence[str] | None,
    traffic: PathLike | None,
    out: PathLike | None,
) -> Imported:
    """Import, read the file's text back as `load` would, and only then write it."""
    if source == traffic == "-":
        raise InputError("the links and the traffic cannot both come from standard input.")
    hub = None if hub is None else values.name(hub, "hub")
    draft = _draft(source, hub, None if users is None else checked_users(users), traffic)
    text = switch_text(draft)
    if len(text.encode()) > switch_file.MAX_MEGABYTES * 2**20:
        raise LimitError(
            f"the switch file would be larger than the limit of {switch_file.MAX_MEGABYTES} MB. "
            "Shorten the names, or choose fewer users with --users."
        )
    with located(source_name(source)):
        switch = switch_file.loads(text)
    if out is not None:
        _write(switch, text, out, [source] if traffic is None else [source, traffic])
    return Imported(switch, text, "\n".join(note_lines(draft.notes)))


def _draft(
    source: PathLike, hub: str | None, users: Sequence[str] | None, traffic: PathLike | None
) -> Draft:
    notes = Notes()
    with _reading(source, notes):
        found = _read(read_bytes(source, tables.MAX_MEGABYTES), notes)
        if isinstance(found, Topology):
            centre = find_hub(found, hub)
            hub, everyone = found.names[centre], list(found.names.values())
            links = star_links(found, centre, users, notes)
        else:
            everyone = [link.name for link in found]
            links = _chosen(found, hub, users)
        _require_pairs(links, all_requested=traffic is None)
    _note_hardware(links, notes)

    demands, origin = None, Path(source_name(source)).name
    if traffic is None:
        notes.assumed.append(
            f"Every pair is requested at a placeholder rate of {PLACEHOLDER_RATE} a slot. "
            "--traffic reads real ones."
        )
    else:
        demands = _demands(traffic, [link.name for link in links], everyone, notes)
        origin += f", with the traffic of {Path(source_name(traffic)).name}"
    return Draft(origin, hub, links, demands, _slot(links, demands or [], notes), notes)


@contextmanager
def _reading(source: PathLike, notes: Notes) -> Iterator[None]:
    """Name the file in an error, and its assumed encoding, which may be the cause."""
    notes.encoding = None
    with located(source_name(source)):
        try:
            yield
        except InputError as error:
            if notes.encoding is None:
                raise
            raise type(error)(f"{error}\n{notes.encoding}") from None


def _read(data: bytes, notes: Notes) -> Topology | list[DraftLink]:
    """Tell the kind of a file by what it holds, since standard input has no name."""
    if is_workbook(data):
        return read_link_table(data, notes)
    text = declared_text(data) or text_of(data, notes)
    start = text.lstrip()[:2]
    if start.startswith("<"):
        return read_graph(parse_graphml(text), notes)
    if start.startswith(("{", "//")):
        return read_sequence(text, notes)
    if _GML.search(text):
        return read_graph(parse_gml(text), notes)
    return read_link_table(text.encode(), notes)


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


def _require_pairs(links: list[DraftLink], *, all_requested: bool) -> None:
    require_size(len(links), 0, 0)
    if len(links) < 2:
        found = f"only {quote(links[0].name)}" if links else "none"
        raise InputError(f"a pair needs two users, and there is {found}. Name more with --users.")
    pairs = math.comb(len(links), 2)
    if all_requested and pairs > MAX_REQUESTS:
        raise LimitError(
            f"{count(len(links), 'user')} make {pairs:,} pairs, and the limit is {MAX_REQUESTS:,} "
            "request types. Choose users with --users, or pairs with --traffic."
        )


def _demands(
    traffic: PathLike, users: list[str], everyone: list[str], notes: Notes
) -> list[Demand]:
    taken = set(users)
    others = [name for name in everyone if name not in taken]
    with _reading(traffic, notes):
        demands = read_traffic(read_bytes(traffic, tables.MAX_MEGABYTES), users, others, notes)
        require_size(0, len(demands), 0)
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
