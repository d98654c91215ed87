"""From a traffic table, a square matrix or a list of pairs, to a rate for each pair of users."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from capacity.files import tables
from capacity.files.imports import sheets
from capacity.files.imports.draft import Demand, Notes, short
from capacity.files.imports.titles import read_title, read_unit
from capacity.files.tables import Row, Sheet
from capacity.model import units, values
from capacity.model.values import NameIndex
from capacity.support.errors import InputError, located
from capacity.support.text import count, listing, quote


class Entry(NamedTuple):
    """A rate as it is written, with its unit, between two positions in the list of names."""

    line: int
    origin: int
    destination: int
    rate: str


def read_entries(data: bytes, names: Sequence[str], users: int, notes: Notes) -> list[Entry]:
    """Read a table about `names`, of which the first `users` are the switch's."""
    index = NameIndex(names, "user or node")

    def score(cells: list[str]) -> int:
        if _list_columns(cells):
            return len(names) + 2
        named = {_named(cell, index) for cell in cells} - {None}
        numbers = sum(map(tables.is_numeric, cells))
        return len(named) if len(named) > 1 else int(numbers >= max(2, users - 1))

    table = sheets.open_table(data, score, notes, names)
    if table is None:
        raise InputError(
            f"no header names the users {listing(names[:users])}. Give a square matrix with their "
            'names along the top and down the side, or a list with the header "from,to,rate".'
        )
    if columns := _list_columns(table.header.cells):
        return _listed(table, columns, index, notes)
    if _is_a_pair(table.header, index):
        header = Row(0, ["from", "to", "rate"])
        return _listed(Sheet(header, _all_rows(table), table.delimiter), [0, 1, 2], index, notes)
    if score(table.header.cells) == 1:
        table = _with_names(table, names[:users], notes)
    return _matrix(table, index, notes)


def _named(cell: str, index: NameIndex) -> int | None:
    """Find a name, which in a title may have a unit after it."""
    position = index.find(cell)
    if position is None and cell.endswith((")", "]")):
        return index.find(tables.split_title(cell)[0])
    return position


def _all_rows(table: Sheet) -> list[Row]:
    """Return the rows of a table that has no header, and so must have nothing above it."""
    if table.skipped:
        raise InputError(
            f"line {table.skipped[-1].line}: this names no users, and is not the header "
            '"from,to,rate". Mend it, or remove it.'
        )
    return [table.header, *table.rows]


def _list_columns(cells: list[str]) -> list[int] | None:
    """Return where the two ends and the rate stand, if this is the header of a list."""
    if len(cells) > 50:
        return None
    meanings = [read_title(cell).meaning for cell in cells]
    rates = [p for p, cell in enumerate(cells) if meanings[p] == "rate" or tables.rate_unit(cell)]
    if "from" not in meanings or "to" not in meanings or not rates:
        return None
    ends = [meanings.index("from"), meanings.index("to")]
    # A matrix of users called A and B may have "rate" in its corner.
    if rates[0] < min(ends) and len(cells[ends[0]]) == 1:
        return None
    return [*ends, rates[0]]


def _is_a_pair(row: Row, index: NameIndex) -> bool:
    named = [index.find(row.cell(position)) is not None for position in range(3)]
    return named == [True, True, False] and row.cell(2)[:1] in tuple("0123456789.")


def _listed(table: Sheet, columns: list[int], index: NameIndex, notes: Notes) -> list[Entry]:
    origin, destination, rate = columns
    title = table.header.cell(rate)
    sheets.pass_over(table, columns, "traffic", notes)
    units, rows = sheets.take_units(table, {rate: read_title(title).unit or _unit_in(title)})
    rows = _without_totals(rows, origin, index, notes)
    tables.require_one_decimal_mark(rows, [rate])
    unit, entries = _suffix(units[rate]), []
    for row in rows:
        with located(f"line {row.line}"):
            ends = index[row.cell(origin)], index[row.cell(destination)]
            if not row.cell(rate):
                raise InputError("the rate is empty. Write 0 for no traffic.")
        entries.append(Entry(row.line, *ends, tables.with_unit(row.cell(rate), unit)))
    return entries


def _with_names(table: Sheet, users: Sequence[str], notes: Notes) -> Sheet:
    """Put a header on a matrix of bare numbers."""
    rows = _all_rows(table)
    if len(rows) != len(users) or any(any(row.cells[len(users) :]) for row in rows):
        raise InputError(
            f"a matrix with no names must be {len(users):,} by {len(users):,}, for the users "
            f"{listing(users)}. This one has {count(len(rows), 'row')}, and "
            f"{count(len(rows[0].cells), 'cell')} in the first."
        )
    notes.assumed.append("The traffic matrix has no names, so it is in the order of the links.")
    return Sheet(Row(0, list(users)), rows, table.delimiter)


def _matrix(table: Sheet, index: NameIndex, notes: Notes) -> list[Entry]:
    side = _side(table, index)
    if side is None:
        table, side = _with_row_names(table, index), 0
    columns = _matrix_columns(table, side, index)
    sheets.pass_over(table, [side, *columns], "traffic", notes)
    corner = _unit_in(table.header.cell(side))
    stated = {position: _unit_in(table.header.cell(position)) or corner for position in columns}
    units, rows = sheets.take_units(table, stated)
    rows = _without_totals(rows, side, index, notes)
    _require_square(rows, side, columns, index)
    tables.require_one_decimal_mark(rows, columns)

    suffixes = {position: _suffix(unit) for position, unit in units.items()}
    entries = []
    for row in rows:
        origin = index[row.cell(side)]
        for position, destination in columns.items():
            if row.cell(position).strip("-–—"):
                rate = tables.with_unit(row.cell(position), suffixes[position])
                entries.append(Entry(row.line, origin, destination, rate))
    return entries


def _side(table: Sheet, index: NameIndex) -> int | None:
    """Return the column of the rows' names, if the header leaves room for one."""
    filled = {p for row in (table.header, *table.rows) for p, cell in enumerate(row.cells) if cell}
    if _named(table.header.cell(min(filled)), index) is None:
        return min(filled)
    for position in sorted(filled):
        if _named(table.header.cell(position), index) is not None:
            continue
        has_names = any(index.find(row.cell(position)) is not None for row in table.rows)
        if has_names and not tables.mostly_numbers(table, position):
            return position
    return None


def _with_row_names(table: Sheet, index: NameIndex) -> Sheet:
    """Give a matrix whose header starts with a name a corner, and names down its side."""
    header, rows = table.header, table.rows
    names = [cell for cell in header.cells if cell]
    longer = all(len(row.cells) > len(header.cells) for row in rows)
    if not rows or not longer or index.find(rows[0].cell(0)) is None:
        if len(rows) != len(names):
            sizes = f"{count(len(names), 'column')} and {count(len(rows), 'row')}"
            raise InputError(f"the matrix must be square, and it has {sizes}.")
        bare = [
            name if index.find(name) is not None else tables.split_title(name)[0] for name in names
        ]
        rows = [Row(row.line, [name, *row.cells]) for name, row in zip(bare, rows, strict=True)]
    return Sheet(Row(header.line, ["", *header.cells]), rows, table.delimiter)


def _matrix_columns(table: Sheet, side: int, index: NameIndex) -> dict[int, int]:
    """Return whom each column is about. Columns of text and of totals are about nobody."""
    columns = {}
    with located(f"line {table.header.line}"):
        for position, title in enumerate(table.header.cells):
            if position == side:
                continue
            named = _named(title, index)
            if named is not None:
                columns[position] = named
            elif title and not tables.is_total(title) and tables.mostly_numbers(table, position):
                columns[position] = index[title]  # Which raises, with the nearest name.
    return columns


def _without_totals(rows: list[Row], side: int, index: NameIndex, notes: Notes) -> list[Row]:
    kept = []
    for row in rows:
        if tables.is_total(row.cell(side)) and index.find(row.cell(side)) is None:
            notes.ignored.append(f"Line {row.line} of the traffic, {quote(row.cell(side))}.")
        else:
            kept.append(row)
    return kept


def _require_square(rows: list[Row], side: int, columns: dict[int, int], index: NameIndex) -> None:
    lines: dict[int, int] = {}
    across = Counter(columns.values())
    for row in rows:
        with located(f"line {row.line}"):
            name, named = quote(row.cell(side)), index[row.cell(side)]
            if lines.setdefault(named, row.line) != row.line:
                raise InputError(f"{name} is also on line {lines[named]}. Keep one.")
            if across[named] != 1:
                found = count(across[named], "column")
                raise InputError(f"the matrix must be square, and {name} has a row and {found}.")
    if len(lines) != len(columns):
        sizes = f"{count(len(columns), 'column')} and {count(len(lines), 'row')}"
        raise InputError(f"the matrix must be square, and it has {sizes}.")


def _unit_in(title: str) -> str:
    """Return the unit of rates that a title is, or ends with in brackets."""
    written = (title, tables.split_title(title)[1])
    return next((read_unit(text) for text in written if tables.rate_unit(text) is not None), "")


def _suffix(unit: str) -> str:
    suffix = tables.rate_unit(unit) if unit else ""
    if suffix is None:
        raise InputError(f"{quote(unit)} is not a unit of rates. Use Hz, kHz or per slot.")
    return suffix


# Rates by the positions of their origin and destination.
_Flows = dict[tuple[int, int], float]


def read_traffic(
    data: bytes, users: Sequence[str], others: Sequence[str], notes: Notes
) -> list[Demand]:
    """Return the pairs of `users` that have traffic. That of the file's `others` is left out."""
    names = [*users, *others]
    entries = _between_users(read_entries(data, names, len(users), notes), names, len(users), notes)
    flows, in_hertz = _flows(entries, names)
    rates = _by_pair(flows, names, notes)
    if not rates:
        raise InputError(f"there is no traffic between any two of {listing(users)}.")
    if not in_hertz:
        notes.assumed.append("The traffic is taken to be in requests a slot.")
    _note_gaps(flows, rates, users, notes)
    return [
        Demand((names[one], names[other]), f"{short(rate)} Hz" if in_hertz else float(short(rate)))
        for (one, other), rate in sorted(rates.items())
    ]


def _between_users(
    entries: list[Entry], names: Sequence[str], users: int, notes: Notes
) -> list[Entry]:
    ends = {end for entry in entries for end in (entry.origin, entry.destination)}
    if outsiders := [names[end] for end in sorted(ends) if end >= users]:
        notes.ignored.append(f"The traffic of nodes that are not users: {listing(outsiders)}.")
    diagonal = (entry.rate for entry in entries if entry.origin == entry.destination)
    if any(rate.strip("0., ")[:1].isdigit() for rate in diagonal):
        notes.ignored.append("The traffic from a user to itself, which needs no switch.")
    inside = (entry for entry in entries if max(entry.origin, entry.destination) < users)
    return [entry for entry in inside if entry.origin != entry.destination]


def _flows(entries: list[Entry], names: Sequence[str]) -> tuple[_Flows, bool]:
    """Return the rates, and whether they are in hertz."""
    flows: _Flows = {}
    in_hertz = None
    for line, origin, destination, written in entries:
        with located(f"line {line}: from {quote(names[origin])} to {quote(names[destination])}"):
            if (origin, destination) in flows:
                raise InputError("this pair is listed twice. Keep one.")
            has_unit = units.has_unit(written)
            read = units.FREQUENCY.read if has_unit else values.non_negative
            rate = flows[origin, destination] = read(written, "the rate")
            if rate > 0 and in_hertz is None:
                in_hertz = has_unit
            if rate > 0 and has_unit != in_hertz:
                raise InputError("some rates are in Hz and some are not. Give all one kind.")
    return flows, bool(in_hertz)


def _by_pair(flows: _Flows, names: Sequence[str], notes: Notes) -> _Flows:
    """Entanglement has no direction. Equal entries state one rate twice, and others add up."""
    both_ways = [(one, other) for one, other in flows if one < other and (other, one) in flows]
    uneven = [pair for pair in both_ways if not math.isclose(flows[pair], flows[pair[::-1]])]
    if uneven:
        one, other = uneven[0]
        notes.assumed.append(
            f"The traffic is not symmetric: it differs by direction for "
            f"{count(len(uneven), 'pair')}, such as {names[one]} and {names[other]}. Entanglement "
            "has no direction, so every pair's rate is the sum of its two directions."
        )
    elif both_ways:
        notes.assumed.append(
            "The traffic is symmetric, so a pair's two entries are one rate, and are not added."
        )
    else:
        notes.assumed.append("The traffic gives each pair in one direction, which is its rate.")
    rates: _Flows = {}
    for ends, rate in flows.items():
        pair = (min(ends), max(ends))
        rates[pair] = rates.get(pair, 0.0) + rate if uneven else rate
    return {pair: rate for pair, rate in rates.items() if rate > 0}


def _note_gaps(flows: _Flows, rates: _Flows, users: Sequence[str], notes: Notes) -> None:
    stated = {frozenset(ends) for ends in flows}
    if unstated := math.comb(len(users), 2) - len(stated):
        notes.assumed.append(
            f"There is no entry, and so no traffic, for {count(unstated, 'pair')}."
        )
    busy = {user for pair in rates for user in pair}
    if idle := [name for user, name in enumerate(users) if user not in busy]:
        notes.assumed.append(f"No request uses {listing(idle)}.")
