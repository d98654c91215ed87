"""A table of links: a row for each user, or a row for each fibre between two nodes."""

import difflib
import math
import re
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

from capacity.files import tables
from capacity.files.imports import sheets
from capacity.files.imports.draft import DraftLink, Keys, Notes, short
from capacity.files.imports.lengths import bare_length_unit
from capacity.files.imports.titles import quantity, read_title
from capacity.files.imports.topology import Fibre, Topology
from capacity.files.tables import Row, Sheet
from capacity.model import Link, units, values
from capacity.model.link import BUDGET_KEYS, QUANTITIES
from capacity.model.settings import LINK_KEYS
from capacity.support.errors import InputError, located
from capacity.support.text import listing, quote

_NAMING = ("name", "id", "from", "to")
_DESCRIBING = ("p", "pairs", "length", "loss")
_USUAL_UNITS = {"loss": "dB", "attenuation": "dB/km"}


class _LinkColumns(NamedTuple):
    """The position of the name, or of the two ends, and each key's position and unit."""

    names: list[int]
    keys: dict[str, tuple[int, str]]


def read_link_table(
    data: bytes, length_unit: str | None, notes: Notes
) -> list[DraftLink] | Topology:
    """Return a link for each row or, if rows have two ends, the topology that they make."""
    table = sheets.open_table(data, _titles_known, notes)
    if table is None:
        raise InputError(
            "this is not GML, GraphML, JSON or a table of links. A table needs a "
            'header such as "name,length (km)", "name,p" or "from,to,length (km)".'
        )
    layout, rows = _read_columns(table, notes)
    rows = _without_totals(rows, layout, notes)
    if not rows:
        raise InputError("the table has a header but no rows of links.")
    tables.require_one_decimal_mark(rows, (position for position, _ in layout.keys.values()))
    layout = _with_length_unit(layout, table._replace(rows=rows), length_unit, notes)
    layout = _with_usual_units(layout, rows, notes)
    _note_gaps(layout, rows, notes)
    return _links(layout, rows) if len(layout.names) == 1 else _topology(layout, rows, notes)


def _titles_known(cells: list[str]) -> int:
    meanings = {read_title(cell).meaning for cell in cells[:100]} & {*_NAMING, *LINK_KEYS}
    described = not meanings.isdisjoint((*_DESCRIBING, "efficiency"))
    return len(meanings) if described and len(cells) > 1 else 0


def _read_columns(table: Sheet, notes: Notes) -> tuple[_LinkColumns, list[Row]]:
    titles = [read_title(cell) for cell in table.header.cells]
    positions: dict[str | None, list[int]] = defaultdict(list)
    for position, title in enumerate(titles):
        positions[title.meaning].append(position)
    with located(f"line {table.header.line}"):
        keys = {key: _only(table, key, positions[key]) for key in LINK_KEYS if positions[key]}
        names = _name_positions(table, positions)
        for position in positions[None]:
            _require_no_misspelling(table, position, keys)
    stated, rows = sheets.take_units(table, {p: titles[p].unit for p in keys.values()})
    read = dict.fromkeys(names, "name") | {position: key for key, position in keys.items()}
    table = table._replace(rows=sheets.ungrouped(rows, stated))
    table = sheets.with_unit_columns(table, read, stated)
    sheets.pass_over(table, read, "table of links", notes)
    return _LinkColumns(names, {key: (p, stated[p]) for key, p in keys.items()}), table.rows


def _only(table: Sheet, key: str, positions: list[int]) -> int:
    if len(positions) > 1:
        titles = [quote(table.header.cell(position)) for position in positions]
        raise InputError(f"the columns {listing(titles)} each give the {key}. Keep one.")
    return positions[0]


def _name_positions(table: Sheet, positions: dict[str | None, list[int]]) -> list[int]:
    if positions["from"] and positions["to"]:
        return [positions["from"][0], positions["to"][0]]
    named = sorted(positions["name"], key=lambda position: tables.mostly_numbers(table, position))
    wordy = [p for p in positions[None][:1] if p == 0 and not tables.mostly_numbers(table, p)]
    candidates = [*named, *positions["to"], *positions["from"], *wordy, *positions["id"]]
    if not candidates:
        raise InputError('no column holds the users\' names. Add one, called "name".')
    return candidates[:1]


def _require_no_misspelling(table: Sheet, position: int, found: Collection[str]) -> None:
    """A key that is left out stands for perfect hardware, so a near miss is not passed over."""
    title = table.header.cell(position)
    name, _ = tables.split_title(title[:100])
    absent = [key for key in LINK_KEYS if key not in found]
    nearest = difflib.get_close_matches(name.casefold(), absent, n=1, cutoff=0.8)
    if nearest and tables.mostly_numbers(table, position):
        raise InputError(
            f"column {position + 1}, {quote(title)}, is not a link's key. "
            f"Did you mean {quote(nearest[0])}?"
        )


def _without_totals(rows: list[Row], layout: _LinkColumns, notes: Notes) -> list[Row]:
    """Leave out a last row that is called a total, and holds a sum. Somme is also a place."""
    if len(rows) < 2 or not any(map(tables.is_total, rows[-1].cells)):
        return rows
    *parts, last = rows
    for position, _ in layout.keys.values():
        if tables.adds_up(_amount(last, position), sum(_amount(row, position) for row in parts)):
            notes.ignored.append(f"Line {last.line} of the table of links, which holds totals.")
            return parts
    notes.assumed.append(f"Line {last.line} is called a total but holds no sum, so it is a link.")
    return rows


def _amount(row: Row, position: int) -> float:
    """Return the number that a cell starts with, or NaN."""
    number = re.match(values.NUMBER, tables.narrow(row.cell(position)))
    return float(number[0].replace(",", ".")) if number else math.nan


def _bare(key: str, layout: _LinkColumns, rows: list[Row]) -> list[Row]:
    """Return the rows in which neither a key's cell nor its column has a unit."""
    if key not in layout.keys:
        return []
    position, unit = layout.keys[key]
    return [] if unit else [row for row in rows if tables.is_numeric(row.cell(position))]


def _with_length_unit(
    layout: _LinkColumns, table: Sheet, given: str | None, notes: Notes
) -> _LinkColumns:
    if not (bare := _bare("length", layout, table.rows)):
        return layout
    position, _ = layout.keys["length"]
    longest = max(bare, key=lambda row: _amount(row, position))
    shown = sheets.unit_above(table, "length")
    with located(f"line {longest.line}"):
        unit = bare_length_unit(_amount(longest, position), given, shown, notes)
    return layout._replace(keys=layout.keys | {"length": (position, unit)})


def _with_usual_units(layout: _LinkColumns, rows: list[Row], notes: Notes) -> _LinkColumns:
    keys = dict(layout.keys)
    for key, usual in _USUAL_UNITS.items():
        if _bare(key, layout, rows):
            notes.assumed.append(f"The table gives no unit for {key}. It is taken to be {usual}.")
            keys[key] = (keys[key][0], usual)
    return layout._replace(keys=keys)


def _note_gaps(layout: _LinkColumns, rows: list[Row], notes: Notes) -> None:
    chances = [layout.keys[key][0] for key in ("p", "pairs") if key in layout.keys]
    budgets = [row for row in rows if not any(map(row.cell, chances))]
    for key, (position, _) in layout.keys.items():
        concerned = budgets if key in BUDGET_KEYS else rows
        lines = [str(row.line) for row in concerned if not row.cell(position)]
        if lines and key not in ("p", "pairs"):
            place = f"line {lines[0]}" if len(lines) == 1 else f"lines {listing(lines)}"
            notes.assumed.append(f"The empty {key} on {place} takes its default.")
    if "length" in layout.keys and "loss" in layout.keys:
        notes.assumed.append(
            "Each loss is on top of the fibre's. If it is a measured total, remove the length."
        )


def _links(layout: _LinkColumns, rows: list[Row]) -> list[DraftLink]:
    links, lines = [], dict[str, int]()
    for row in rows:
        with located(f"line {row.line}"):
            name = values.short_name(row.cell(layout.names[0]), "the name")
            if lines.setdefault(name, row.line) != row.line:
                raise InputError(f"{quote(name)} is also on line {lines[name]}. Names must differ.")
            links.append(DraftLink(name, _keys(name, row, layout)))
    return links


def _topology(layout: _LinkColumns, rows: list[Row], notes: Notes) -> Topology:
    fibres, nodes = [], dict[str, str]()
    for row in rows:
        with located(f"line {row.line}"):
            written = [values.short_name(row.cell(end), "each end") for end in layout.names]
            one, other = (nodes.setdefault(name.casefold(), name) for name in written)
            keys = _keys(f"{one}-{other}"[: values.MAX_NAME], row, layout)
            km = units.LENGTH.read(keys.pop("length"), "length") if "length" in keys else None
        fibres.append(Fibre((one, other), km, keys))
    for one, other in values.look_alikes(nodes.values()):
        raise InputError(
            f"{quote(one)} and {quote(other)} look like one node. Spell them alike, or rename one."
        )
    spellings = {row.cell(end) for row in rows for end in layout.names}
    if respelt := sorted(spellings - set(nodes.values())):
        notes.assumed.append(f"A name is one node in any letter case: {listing(respelt)}.")
    return Topology({name: name for name in nodes.values()}, fibres, notes)


def _keys(name: str, row: Row, layout: _LinkColumns) -> Keys:
    """Return a row's keys, as `Link` reads and checks them."""
    given: dict[str, Any] = {
        key: quantity(row.cell(position), unit)
        for key, (position, unit) in layout.keys.items()
        if row.cell(position)
    }
    wanted = [key for key in _DESCRIBING if key in layout.keys]
    if wanted and given.keys().isdisjoint(wanted):
        raise InputError(f"the {listing(wanted, last='or')} of {quote(name)} is empty.")
    if "pairs" in given:
        given["pairs"] = given["pairs"].strip("[] ").replace(",", " ").split()
    link = Link(name, **given)
    keys: Keys = {key: getattr(link, key) for key in given}
    if link.pairs is not None:
        keys["pairs"] = list(link.pairs)
    for key, dimension in QUANTITIES.items():
        if key in keys:
            keys[key] = f"{short(dimension.read(keys[key], key))} {dimension.unit}"
    return keys
