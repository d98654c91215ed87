"""Finding a table in a CSV file or a workbook, and passing over what is not part of it."""

from collections.abc import Collection, Iterable

from capacity.files import tables
from capacity.files.encodings import decode
from capacity.files.imports.draft import Notes
from capacity.files.imports.titles import is_unit, read_unit
from capacity.files.imports.workbook import is_workbook, read_sheets
from capacity.files.tables import Row, Score, Sheet
from capacity.support.errors import InputError, located
from capacity.support.text import listing, quote


def open_table(
    data: bytes, score: Score, notes: Notes, expected: Collection[str] = ()
) -> Sheet | None:
    """Return the table whose header scores best, or None if no row scores."""
    if not is_workbook(data):
        return tables.find_table(text_of(data, notes, expected), score)
    sheets = read_sheets(data)
    found = {name: table for name in sheets if (table := tables.table_in(sheets[name], score))}
    if not found:
        return None
    best = max(found, key=lambda name: score(found[name].header.cells))
    if others := [quote(name) for name in sheets if name != best]:
        notes.ignored.append(f"The sheet {quote(best)} was read, and not {listing(others)}.")
    return found[best]


def text_of(data: bytes, notes: Notes, expected: Collection[str] = ()) -> str:
    """Decode a file that must not be empty."""
    text, assumption = decode(data, expected)
    if assumption:
        notes.encoding = assumption[0].upper() + assumption[1:]
        notes.assumed.append(notes.encoding)
    if not text.strip():
        raise InputError("the file is empty.")
    return text


def take_units(table: Sheet, stated: dict[int, str]) -> tuple[dict[int, str], list[Row]]:
    """Add a row of units under the header to those `stated` in titles, and return the rest."""
    if not table.rows:
        return stated, []
    first = table.rows[0]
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
    return stated | {position: read_unit(cell) for position, cell in written.items()}, table.rows[
        1:
    ]


def pass_over(table: Sheet, used: Iterable[int], what: str, notes: Notes) -> None:
    """Note the titled columns that are not `used`, and refuse cells that may have slipped."""
    read = set(used)
    titled = {position for position, title in enumerate(table.header.cells) if title}
    known = read | titled | {0}  # A first column with no title is an index.
    remarks = [p for p in titled - read if p - 1 in read and not tables.mostly_numbers(table, p)]
    for row in table.rows:
        with located(f"line {row.line}"):
            tables.require_no_stray_cells(table, row, known)
            for position in remarks:
                tables.require_no_split_number(table, row, position)
    if unused := [quote(table.header.cells[position]) for position in sorted(titled - read)]:
        noun = "column" if len(unused) == 1 else "columns"
        notes.ignored.append(f"The {noun} {listing(unused, most=12)} of the {what}.")
