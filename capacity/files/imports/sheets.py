"""Finding a table in a CSV file or a workbook, and passing over what is not part of it."""

import re
from collections.abc import Collection, Iterable, Mapping

from capacity.files import tables
from capacity.files.encodings import decode
from capacity.files.imports.draft import Notes
from capacity.files.imports.titles import is_unit, read_unit, unit_title, units_in
from capacity.files.imports.workbook import is_workbook, read_sheets, require_calculated
from capacity.files.tables import Row, Score, Sheet
from capacity.support.errors import InputError, located
from capacity.support.text import listing, quote

# Digits in thousands, where that is beyond doubt. 1,200 and 1.200 alone could have decimals.
_GROUPED = re.compile(
    r"[1-9]\d{0,2}(?:(?:,\d{3})+(?=\.\d)|(?:\.\d{3})+(?=,\d)|(?:[ '’]\d{3})+(?!\d))"
)


def open_table(
    data: bytes, score: Score, notes: Notes, expected: Collection[str] = ()
) -> Sheet | None:
    """Return the table whose header scores best, or None if no row scores."""
    if not is_workbook(data):
        return tables.find_table(text_of(data, notes, expected), score)
    sheets = read_sheets(data)
    in_each = {name: tables.table_in(sheet.rows, score) for name, sheet in sheets.items()}
    found = {name: table for name, table in in_each.items() if table}
    if not found:
        require_calculated(cell for s in sheets.values() for row in s.rows for cell in row.cells)
        return None
    best = max(found, key=lambda name: score(found[name].header.cells))
    require_calculated(found[best].header.cells)
    if others := [quote(name) for name in sheets if name != best]:
        notes.ignored.append(f"The sheet {quote(best)} was read, and not {listing(others)}.")
    notes.assumed += sheets[best].assumed
    return found[best]._replace(name=best)


def text_of(data: bytes, notes: Notes, expected: Collection[str] = ()) -> str:
    """Decode a file that must not be empty."""
    text, assumption = decode(data, expected)
    if assumption:
        notes.encoding = assumption[0].upper() + assumption[1:]
        notes.assumed.append(notes.encoding)
    if not text.strip():
        raise InputError("the file is empty.")
    return text


def unit_above(table: Sheet, kind: str) -> tuple[str, str] | None:
    """Return the unit of a "rate" or a "length" in a heading or the sheet's name, and which."""
    headings = [" ".join(filter(None, row.cells)) for row in table.skipped]
    stated = units_in(headings, kind) or units_in([table.name], kind)
    if len(stated) > 1:
        raise InputError(
            f"the headings above the table give each {kind} in {listing(list(stated))}. "
            "Keep one, or put the unit in the header."
        )
    for unit, heading in stated.items():
        return unit, f"the heading {quote(heading)} says so"
    return None


def with_unit_columns(table: Sheet, read: Mapping[int, str], stated: Mapping[int, str]) -> Sheet:
    """Move the units in a column of their own, as in "800,m", to the numbers that they belong to.

    Args:
        read: What each column that is read holds, such as "length", by its position.
        stated: The unit in the title of each column of numbers, or "".
    """
    filled = {position for row in table.rows for position, cell in enumerate(row.cells) if cell}
    for position in sorted(filled - read.keys()):
        if owners := [owner for owner in _owners(table, position, read) if owner in stated]:
            rows = [_with_unit(row, position, owners, stated) for row in table.rows]
            table = table._replace(header=_with_cells(table.header, {position: ""}), rows=rows)
    return table


def _owners(table: Sheet, position: int, read: Mapping[int, str]) -> list[int]:
    """Return the columns whose units are in the column at `position`, if it holds any."""
    whose = unit_title(table.header.cell(position))
    cells = {row.cell(position) for row in table.rows} - {""}
    if whose:
        return [column for column, kind in read.items() if kind == whose]
    if whose is None and (position == 0 or not all(map(is_unit, cells))):
        return []
    left = position - 1
    if left > 0 and left not in read and tables.mostly_numbers(table, left):
        return []  # They are the units of a column that is not read.
    fitting = [column for column, kind in read.items() if any(is_unit(c, kind) for c in cells)]
    if fitting or left not in read:
        return fitting
    # Under "Unit" there may be departments, which matters only beside numbers that need a unit.
    return [left] if read[left] in ("length", "rate") or any(map(is_unit, cells)) else []


def _with_unit(row: Row, position: int, owners: list[int], stated: Mapping[int, str]) -> Row:
    unit, changes = read_unit(row.cell(position)), {position: ""}
    for owner in owners:
        cell = row.cell(owner)
        if not tables.is_numeric(cell) or any(map(tables.is_total, row.cells)):
            continue
        if not unit and not stated[owner] and tables.with_unit(cell, "?") != cell:
            raise InputError(f"line {row.line}: the unit of {quote(cell)} is empty. Fill it in.")
        if unit and stated[owner] not in ("", unit):
            raise InputError(
                f"line {row.line}: {quote(cell)} has one unit in its column's title and another, "
                f"{quote(unit)}, beside it. Keep one."
            )
        as_rate = tables.rate_unit(unit)
        changes[owner] = tables.with_unit(cell, unit if as_rate is None else as_rate)
    return _with_cells(row, changes)


def _with_cells(row: Row, changes: Mapping[int, str]) -> Row:
    return Row(row.line, [changes.get(position, cell) for position, cell in enumerate(row.cells)])


def ungrouped(rows: list[Row], positions: Iterable[int]) -> list[Row]:
    """Take the marks of thousands out of some columns' numbers, such as 1,200.5 or 1 200."""
    columns = list(positions)
    changed = []
    for row in rows:
        found = ((position, _GROUPED.match(row.cell(position))) for position in columns)
        plain = {p: re.sub(r"\D", "", m[0]) + m.string[m.end() :] for p, m in found if m}
        changed.append(_with_cells(row, plain) if plain else row)
    return changed


def take_units(table: Sheet, stated: dict[int, str]) -> tuple[dict[int, str], list[Row]]:
    """Add a row of units under the header to those `stated` in titles, and return the rest."""
    if not table.rows:
        return stated, []
    first = table.rows[0]
    # A title that is merged down over the row of units comes twice.
    same = (p for p, cell in enumerate(first.cells) if cell == table.header.cell(p))
    first = _with_cells(first, {p: "" for p in same if not first.cell(p)[:1].isdigit()})
    under = {position: first.cell(position) for position in stated}
    written = {position: cell for position, cell in under.items() if read_unit(cell)}
    if not written:
        only_dashes = not any(map(read_unit, first.cells))
        return stated, table.rows[1:] if only_dashes else table.rows
    if not all(map(is_unit, written.values())):
        return stated, table.rows
    for position, cell in written.items():
        if stated[position] not in ("", read_unit(cell)):
            raise InputError(
                f"line {first.line}: column {position + 1} has one unit in its title and another, "
                f"{quote(cell)}, under it. Keep one."
            )
    under_header = {position: read_unit(cell) for position, cell in written.items()}
    return stated | under_header, table.rows[1:]


def pass_over(table: Sheet, used: Iterable[int], what: str, notes: Notes) -> None:
    """Note the headings and the columns not `used`, and refuse cells that may have slipped."""
    read = set(used)
    titled = {position for position, title in enumerate(table.header.cells) if title}
    known = read | titled | {0}  # A first column with no title is an index.
    remarks = [p for p in titled - read if p - 1 in read and not tables.mostly_numbers(table, p)]
    for row in table.rows:
        require_calculated(map(row.cell, sorted(read)))
        with located(f"line {row.line}"):
            tables.require_no_stray_cells(table, row, known)
            for position in remarks:
                tables.require_no_split_number(table, row, position)
    if above := [quote(" ".join(filter(None, row.cells))) for row in table.skipped]:
        notes.ignored.append(f"Above the header of the {what}: {listing(above, most=4)}.")
    if 0 not in read | titled and any(row.cell(0) for row in table.rows):
        notes.ignored.append(f"The first column of the {what}, which has no title.")
    if unused := [quote(table.header.cells[position]) for position in sorted(titled - read)]:
        noun = "column" if len(unused) == 1 else "columns"
        notes.ignored.append(f"The {noun} {listing(unused, most=12)} of the {what}.")
