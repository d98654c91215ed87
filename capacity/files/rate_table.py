"""Tables of rates, one load to a row, as spreadsheets and people save them."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from capacity.files.text import read_text, source_name
from capacity.model import Switch, units, values
from capacity.model.names import NameIndex
from capacity.model.vectors import rate_vector
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError, located, suggestion
from capacity.support.output import PathLike
from capacity.support.text import count, listing, quote

MAX_MEGABYTES = 8
MAX_ROWS = 100_000

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_LABEL_TITLES = ("", "label", "name", "scenario", "case", "id", "row")
_UNIT_IN_TITLE = re.compile(r"(.+?) ?[(\[]([kKmMgG]?[hH][zZ])[)\]]")
_DOT_OR_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}(?![\deE])")

_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class _Column:
    """Where a request type's rates stand, and the unit that its title gives them, if any."""

    position: int
    unit: str = ""


def read_rate_table(source: PathLike, switch: Switch) -> list[tuple[str, Floats]]:
    """Return each row's label and rates a slot. The header names every request type."""
    with located(source_name(source)):
        text = read_text(source, MAX_MEGABYTES)
        if text.count("\n") > 2 * MAX_ROWS:
            raise LimitError(
                f"the file has over {2 * MAX_ROWS:,} lines; the limit is {MAX_ROWS:,} rows."
            )
        names = NameIndex(switch.request_names, "request type")
        delimiter, header_line = _find_header(text, names, switch)
        (_, titles), *rows = (row for row in _rows(text, delimiter) if row[0] >= header_line)
        if len(rows) > MAX_ROWS:
            raise LimitError(f"the table has {len(rows):,} rows; the limit is {MAX_ROWS:,}.")
        with located(f"line {header_line}"):
            columns, label = _read_header(titles, rows, names, switch)
        if not rows:
            raise InputError("the table has a header but no rows of rates.")
        _require_one_decimal_mark(rows, columns)
        known = {column.position for column in columns} | {label}
        loads = []
        for number, (line, cells) in enumerate(rows, 1):
            with located(f"line {line}"):
                _require_no_stray_cells(cells, known, delimiter)
                rates = _read_rates(cells, columns, switch)
            written = "" if label is None else _cell(cells, label)
            loads.append((written or str(number), rates))
        return loads


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """Yield the rows that are not empty, each with the line that it ends on."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield reader.line_num, [values.tidy(cell) for cell in cells]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: this is not a valid table: {error}.") from None


def _find_header(text: str, names: NameIndex, switch: Switch) -> tuple[str, int]:
    """Return the delimiter and the line that together name the most request types."""
    best, most, failure = None, 0, None
    for delimiter in _DELIMITERS:
        try:
            for line, cells in islice(_rows(text, delimiter), _HEADER_WITHIN):
                named = {_titled(cell, names)[0] for cell in cells[: len(switch.requests) + 100]}
                if len(named - {None}) > most:
                    best, most = (delimiter, line), len(named - {None})
        except InputError as error:  # Under the wrong delimiter, a long line is one huge cell.
            failure = failure or error
    if best is not None:
        return best
    if failure is not None:
        raise failure
    first = re.split(f"[{_DELIMITERS}\n]", text.strip()[:200])[0]
    raise InputError(
        f"no header names the request types {listing(switch.request_names)}. The file starts with "
        f"{quote(first)}. {suggestion(first, switch.request_names)}"
    )


def _titled(title: str, names: NameIndex) -> tuple[int | None, str]:
    """Return the request type that a title names, and the unit in a title such as "ab (Hz)"."""
    if (request := names.find(title)) is None and (match := _UNIT_IN_TITLE.fullmatch(title[:999])):
        return names.find(match[1]), match[2]
    return request, ""


def _read_header(
    titles: list[str], rows: list[_Row], names: NameIndex, switch: Switch
) -> tuple[list[_Column], int | None]:
    """Return each type's column, in the switch's order, and the label's position."""
    filled = {position for _, cells in rows for position, cell in enumerate(cells) if cell}
    found: dict[int, _Column] = {}
    others = []
    for position, title in enumerate(titles):
        request, unit = _titled(title, names)
        if request in found:
            raise InputError(
                f"columns {found[request].position + 1} and {position + 1} are both "
                f"{quote(switch.request_names[request])}. Keep one."
            )
        if request is not None:
            found[request] = _Column(position, unit)
        elif title or position in filled:
            others.append(position)
    missing = [name for request, name in enumerate(switch.request_names) if request not in found]
    labels = [p for p in others[:3] if _is_label(p, titles, rows, bool(missing))][:1]
    for position in (p for p in others if p not in labels):
        raise InputError(
            f"column {position + 1}, {quote(titles[position])}, is not a request type. "
            f"{suggestion(titles[position], missing or switch.request_names)} "
            'One other column is allowed, for labels: call it "label".'
        )
    if missing:
        raise InputError(
            f"there is no column for {listing(missing)}. Add one, of zeros if there is no traffic."
        )
    return [found[request] for request in sorted(found)], labels[0] if labels else None


def _is_label(position: int, titles: list[str], rows: list[_Row], types_missing: bool) -> bool:
    """A column is a label by its title, or if it cannot be a misspelt type's rates."""
    title = titles[position].casefold()
    if title in _LABEL_TITLES and (title or position == 0):
        return True
    cells = (_cell(cells, position) for _, cells in rows)
    numeric = any(re.fullmatch(rf"{values.NUMBER} ?(%|\w?[hH][zZ])?", cell) for cell in cells)
    return not numeric and not types_missing


def _require_one_decimal_mark(rows: list[_Row], columns: list[_Column]) -> None:
    """Beside decimal commas, 1.234 may be over a thousand."""
    cells = [(line, _cell(cells, column.position)) for line, cells in rows for column in columns]
    if any("," in cell for _, cell in cells):
        for line, cell in cells:
            if _DOT_OR_THOUSANDS.match(cell):
                raise InputError(
                    f"line {line}: the table has decimal commas, so the point in {quote(cell)} "
                    "could mark thousands or decimals. Write the number without it."
                )


def _require_no_stray_cells(cells: list[str], known: set[int | None], delimiter: str) -> None:
    for position, cell in enumerate(cells):
        if cell and position not in known:
            hint = " With decimal commas, put semicolons between the columns."
            raise InputError(
                f"{quote(cell)} is in column {position + 1}, which has no title: the row has "
                f"{count(len(cells), 'cell')}.{hint if delimiter == ',' else ''}"
            )


def _read_rates(cells: list[str], columns: list[_Column], switch: Switch) -> Floats:
    entries = []
    for name, column in zip(switch.request_names, columns, strict=True):
        if not (cell := _cell(cells, column.position)):
            raise InputError(f"the cell for {quote(name)} is empty. Write 0 for no traffic.")
        entries.append(cell if units.has_unit(cell) else f"{cell} {column.unit}".strip())
    return rate_vector(switch, entries)


def _cell(cells: list[str], position: int) -> str:
    return cells[position] if position < len(cells) else ""
