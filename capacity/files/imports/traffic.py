"""A table of traffic: a square matrix, or a list of pairs."""

from collections import Counter
from collections.abc import Sequence

from capacity.files import tables
from capacity.files.imports import sheets
from capacity.files.imports.demands import Entry
from capacity.files.imports.draft import Notes
from capacity.files.imports.titles import read_title, read_unit, units_in
from capacity.files.tables import Row, Sheet
from capacity.model.values import NameIndex
from capacity.support.errors import InputError, located
from capacity.support.text import count, listing, quote

_DASHES = "-–—"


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
    if score(table.header.cells) > 1 and any(map(tables.is_numeric, table.header.cells)):
        table = _from_first_numbers(table)
    rows = [table.header, *table.rows]
    if _is_bare_matrix(rows, users):
        return _matrix(_with_names(table, names[:users], notes), index, notes)
    if _is_bare_list(rows, index):
        return _listed(_under(["from", "to", "rate"], table), [0, 1, 2], index, notes)
    if score(table.header.cells) <= 1:
        table = _with_names(table, names[:users], notes)
    return _matrix(table, index, notes)


def _from_first_numbers(table: Sheet) -> Sheet:
    """Start at the first row of numbers. Where users are numbered, rates can look like names."""
    rows = [*table.skipped, table.header, *table.rows]
    for start, row in enumerate(table.skipped):
        filled = [cell for cell in row.cells[1:] if cell]
        if len(filled) > 1 and all(map(_is_entry, filled)):
            return table._replace(header=row, rows=rows[start + 1 :], skipped=rows[:start])
    return table


def _is_entry(cell: str) -> bool:
    return tables.is_numeric(cell) or not cell.strip(_DASHES)


def _is_bare_matrix(rows: list[Row], size: int) -> bool:
    """Tell whether rows are a matrix with no names: of the right size, with an empty diagonal."""
    if len(rows) != size or any(any(row.cells[size:]) for row in rows):
        return False
    diagonal = "".join(row.cell(position) for position, row in enumerate(rows))
    all_entries = all(_is_entry(cell) for row in rows for cell in row.cells)
    return all_entries and not diagonal.strip(f"0.,{_DASHES}")


def _is_bare_list(rows: list[Row], index: NameIndex) -> bool:
    """Tell whether rows are pairs with no header: two names and a rate."""
    first = rows[0]
    named = [index.find(first.cell(position)) is not None for position in range(3)]
    if not (named[0] and named[1] and first.cell(2)[:1] in tuple("0123456789.")):
        return False
    # A rate that is also a user's number leaves a doubt, which the rows below settle.
    three_wide = not any(any(row.cells[3:]) for row in rows)
    return not named[2] or (three_wide and not _is_bare_matrix(rows[1:], 3))


def _named(cell: str, index: NameIndex) -> int | None:
    """Find a name, which in a title may have a unit after it."""
    position = index.find(cell)
    if position is None and cell.endswith((")", "]")):
        return index.find(tables.split_title(cell)[0])
    return position


def _under(header: list[str], table: Sheet) -> Sheet:
    """Put a header on a table that has none. Above it there may be only a heading with the unit."""
    for row in table.skipped:
        if sum(map(bool, row.cells)) > 1 or not units_in(row.cells, "rate"):
            raise InputError(
                f"line {row.line}: this names no users, and is not the header "
                '"from,to,rate". Mend it, or remove it.'
            )
    return table._replace(header=Row(0, header), rows=[table.header, *table.rows])


def _list_columns(cells: list[str]) -> list[int] | None:
    """Return where the two ends and the rate stand, if this is the header of a list."""
    if len(cells) > 50:
        return None
    meanings = [read_title(cell).meaning for cell in cells]
    rates = [p for p, cell in enumerate(cells) if meanings[p] == "rate" or tables.rate_unit(cell)]
    # A unit in brackets may follow the name of a user, in a matrix.
    plain = (p for p, cell in enumerate(cells) if not cell.endswith((")", "]")))
    rates = rates or [p for p in plain if units_in([cells[p]], "rate")]
    if "from" not in meanings or "to" not in meanings or not rates:
        return None
    ends = [meanings.index("from"), meanings.index("to")]
    # A matrix of users called A and B may have "rate" in its corner.
    if rates[0] < min(ends) and len(cells[ends[0]]) == 1:
        return None
    return [*ends, rates[0]]


def _listed(table: Sheet, columns: list[int], index: NameIndex, notes: Notes) -> list[Entry]:
    origin, destination, rate = columns
    title = table.header.cell(rate)
    stated = {rate: read_title(title).unit or _unit_anywhere_in(title)}
    table, suffixes = _with_units(table, [origin, destination], stated, notes)
    rows = _without_totals(table.rows, origin, index, notes)
    tables.require_one_decimal_mark(rows, [rate])
    entries = []
    for row in rows:
        with located(f"line {row.line}"):
            ends = index[row.cell(origin)], index[row.cell(destination)]
            if not row.cell(rate):
                raise InputError("the rate is empty. Write 0 for no traffic.")
        written = tables.with_unit(row.cell(rate), suffixes[rate])
        entries.append(Entry(f"line {row.line}", *ends, written))
    return entries


def _with_units(
    table: Sheet, names: list[int], stated: dict[int, str], notes: Notes
) -> tuple[Sheet, dict[int, str]]:
    """Find the rates' units wherever they are, and return what to put after each column's rates.

    Args:
        names: The columns that hold names.
        stated: The unit in the title of each column of rates, or "".
    """
    stated, rows = sheets.take_units(table, stated)
    read = dict.fromkeys(names, "name") | dict.fromkeys(stated, "rate")
    table = table._replace(rows=sheets.ungrouped(rows, stated))
    table = sheets.with_unit_columns(table, read, stated)
    sheets.pass_over(table, read, "traffic", notes)
    if not all(stated.values()) and (above := sheets.unit_above(table, "rate")):
        notes.assumed.append(f"The unit of the traffic is {above[0]}: {above[1]}.")
        stated = {position: unit or above[0] for position, unit in stated.items()}
    return table, {position: _suffix(unit) for position, unit in stated.items()}


def _with_names(table: Sheet, users: Sequence[str], notes: Notes) -> Sheet:
    """Put a header on a matrix of bare numbers."""
    table = _under(list(users), table)
    rows = table.rows
    if len(rows) != len(users) or any(any(row.cells[len(users) :]) for row in rows):
        raise InputError(
            f"a matrix with no names must be {len(users):,} by {len(users):,}, for the users "
            f"{listing(users)}. This one has {count(len(rows), 'row')}, and "
            f"{count(len(rows[0].cells), 'cell')} in the first."
        )
    notes.assumed.append("The traffic matrix has no names, so it is in the order of the links.")
    return table


def _matrix(table: Sheet, index: NameIndex, notes: Notes) -> list[Entry]:
    side = _side(table, index)
    if side is None:
        table, side = _with_row_names(table, index), 0
    columns = _matrix_columns(table, side, index)
    corner = _unit_anywhere_in(table.header.cell(side))
    stated = {position: _unit_in(table.header.cell(position)) or corner for position in columns}
    table, suffixes = _with_units(table, [side], stated, notes)
    rows = _without_totals(table.rows, side, index, notes)
    _require_square(rows, side, columns, index)
    tables.require_one_decimal_mark(rows, columns)

    entries = []
    for row in rows:
        origin = index[row.cell(side)]
        for position, destination in columns.items():
            if row.cell(position).strip(_DASHES):
                rate = tables.with_unit(row.cell(position), suffixes[position])
                entries.append(Entry(f"line {row.line}", origin, destination, rate))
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
    return table._replace(header=Row(header.line, ["", *header.cells]), rows=rows)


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


def _unit_anywhere_in(title: str) -> str:
    """Return the unit of rates in a title that is no user's name, such as "Traffic in kHz"."""
    return _unit_in(title) or next(iter(units_in([title], "rate")), "")


def _suffix(unit: str) -> str:
    suffix = tables.rate_unit(unit) if unit else ""
    if suffix is None:
        raise InputError(f"{quote(unit)} is not a unit of rates. Use Hz, kHz or per slot.")
    return suffix
