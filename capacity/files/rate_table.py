"""Tables of rates, one load to a row. A column holds one type's rates, labels, or other text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from capacity.files import tables
from capacity.files.tables import Row, Sheet
from capacity.files.text import Note, as_text, read_bytes, source_name, warning_about
from capacity.model import Switch
from capacity.model.values import NameIndex
from capacity.model.vectors import rate_vector
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, located, suggestion
from capacity.support.output import PathLike
from capacity.support.text import listing, quote

_HYPHEN = re.compile("[-_ \u2010-\u2014]+")
_LABEL_TITLES = ("label", "name", "scenario", "case", "id", "row")
_REMARK_TITLES = ("remark", "remarks", "note", "notes", "comment", "comments", "description")


@dataclass(frozen=True)
class Column:
    """Where a request type's rates stand, and their unit if the table states one."""

    position: int
    unit: str | None = None


@dataclass(frozen=True)
class RateColumns:
    """A column for each type, in the switch's order, and the positions of the others."""

    rates: list[Column]
    label: int | None
    ignored: list[int]


def _titled(title: str, names: NameIndex) -> tuple[int | None, str | None]:
    """Return the request type that a title names, and the unit in a title such as "ab (Hz)"."""
    request = _find(title, names)
    if request is not None:
        return request, None
    name, written = tables.split_title(title)
    unit = tables.rate_unit(written)
    return (None, None) if unit is None else (_find(name, names), unit)


def _is_label(table: Sheet, position: int) -> bool:
    """Tell whether a column's title says that it holds labels. An index has none."""
    title = table.header.cell(position).casefold()
    return title in _LABEL_TITLES or (position == 0 and not title)


def _read_columns(table: Sheet, types: Sequence[str]) -> tuple[RateColumns, list[Row]]:
    """Return what the columns hold, and the rows that are left once a row of units is taken."""
    with located(f"line {table.header.line}"):
        found, others = _sorted_out(table, types)
        missing = [name for request, name in enumerate(types) if request not in found]
        for position in others:
            if _could_be_rates(table, position):
                title = table.header.cell(position)
                raise InputError(
                    f"column {position + 1}, {quote(title)}, is not a request type. "
                    f"{suggestion(title, missing or types)} "
                    'If it holds labels, call it "label".'
                )
        if missing:
            raise InputError(
                f"there is no column for {listing(missing)}. "
                "Add one, of zeros if there is no traffic."
            )
    columns, rows = [found[request] for request in sorted(found)], table.rows
    if rows and _holds_units(rows[0], columns):
        with located(f"line {rows[0].line}"):
            columns = [_with_unit(column, rows[0]) for column in columns]
        rows = rows[1:]
    label = min(others, key=lambda position: _rank_as_label(table, position), default=None)
    ignored = [position for position in others if position != label]
    return RateColumns(columns, label, ignored), rows


def _find(title: str, names: NameIndex) -> int | None:
    """Find a type by its name, or with a space, an underscore or a dash for each hyphen."""
    narrow = tables.narrow(title)
    found = (names.find(spelling) for spelling in (title, narrow, _HYPHEN.sub("-", narrow)))
    return next((request for request in found if request is not None), None)


def _sorted_out(table: Sheet, types: Sequence[str]) -> tuple[dict[int, Column], list[int]]:
    """Return the column of each type that has one, and the other columns that are in use."""
    names = NameIndex(types, "request type")
    filled = {position for row in table.rows for position, cell in enumerate(row.cells) if cell}
    found: dict[int, Column] = {}
    others = []
    for position, title in enumerate(table.header.cells):
        request, unit = _titled(title, names)
        if request in found:
            raise InputError(
                f"columns {found[request].position + 1} and {position + 1} are both "
                f"{quote(types[request])}. Keep one."
            )
        if request is not None:
            found[request] = Column(position, unit)
        elif title or position in filled:
            others.append(position)
    return found, others


def _could_be_rates(table: Sheet, position: int) -> bool:
    """A column of numbers under an unknown title may be traffic that the switch does not know."""
    if _is_label(table, position) or table.header.cell(position).casefold() in _REMARK_TITLES:
        return False
    return tables.mostly_numbers(table, position)


def _rank_as_label(table: Sheet, position: int) -> int:
    title = table.header.cell(position).casefold()
    if title in _LABEL_TITLES:
        return _LABEL_TITLES.index(title)
    return len(_LABEL_TITLES) + (1 if title in _REMARK_TITLES else 0)


def _holds_units(row: Row, columns: list[Column]) -> bool:
    cells = [row.cell(column.position) for column in columns]
    stated = [cell for cell in cells if cell.strip("()[]-– ")]
    if not stated:  # Dashes say "no unit", unless a label shows that they stand for missing rates.
        return not any(cell.strip("()[]-– ") for cell in row.cells)
    return all(tables.rate_unit(cell) is not None for cell in stated)


def _with_unit(column: Column, units: Row) -> Column:
    unit = tables.rate_unit(units.cell(column.position))
    if unit is None:
        return column
    if column.unit not in (None, unit):
        raise InputError(
            f"column {column.position + 1} has one unit in its title and another, "
            f"{quote(units.cell(column.position))}, under it. Keep one."
        )
    return replace(column, unit=unit)


class _Load(NamedTuple):
    row: Row
    label: str
    rates: Floats


def read_rate_table(source: PathLike, switch: Switch) -> list[tuple[str, Floats]]:
    """Return each row's label and rates a slot. The header names every request type.

    A column of text, or a row of totals, is left out with a warning.
    """
    note = warning_about(source)
    with located(source_name(source)):
        text = as_text(read_bytes(source, tables.MAX_MEGABYTES), note, switch.request_names)
        table = _find_table(text, switch)
        rate_columns, rows = _read_columns(table, switch.request_names)
        if not rows:
            raise InputError("the table has a header but no rows of rates.")
        tables.require_one_decimal_mark(rows, (column.position for column in rate_columns.rates))
        loads = _read_loads(table._replace(rows=rows), rate_columns, switch)
    for position in rate_columns.ignored:
        title = quote(table.header.cell(position))
        note(f"column {position + 1}, {title}, is not a request type, and was ignored.")
    return [(load.label, load.rates) for load in _without_totals(loads, note)]


def _find_table(text: str, switch: Switch) -> Sheet:
    names = NameIndex(switch.request_names, "request type")

    def types_named(cells: list[str]) -> int:
        named = {_titled(cell, names)[0] for cell in cells[: len(switch.requests) + 100]}
        return len(named - {None})

    table = tables.find_table(text, types_named)
    if table is None:
        first = re.split(f"[{tables.DELIMITERS}\n]", text.strip()[:200])[0]
        raise InputError(
            f"no header names the request types {listing(switch.request_names)}. The file starts "
            f"with {quote(first)}. {suggestion(first, switch.request_names)}"
        )
    return table


def _read_loads(table: Sheet, rate_columns: RateColumns, switch: Switch) -> list[_Load]:
    of_rates = {column.position for column in rate_columns.rates}
    of_text = {
        position for position in (rate_columns.label, *rate_columns.ignored) if position is not None
    }
    known = of_rates | of_text
    remarks = [position for position in of_text if not _is_label(table, position)]
    after_rates = [position for position in remarks if position - 1 in of_rates]
    loads = []
    for number, row in enumerate(table.rows, 1):
        with located(f"line {row.line}"):
            tables.require_no_stray_cells(table, row, known)
            for position in after_rates:
                tables.require_no_split_number(table, row, position)
            rates = _read_rates(row, rate_columns, switch)
        label = "" if rate_columns.label is None else row.cell(rate_columns.label)
        loads.append(_Load(row, label or str(number), rates))
    return loads


def _read_rates(row: Row, rate_columns: RateColumns, switch: Switch) -> Floats:
    entries = []
    for name, column in zip(switch.request_names, rate_columns.rates, strict=True):
        cell = row.cell(column.position)
        if not cell:
            raise InputError(f"the cell for {quote(name)} is empty. Write 0 for no traffic.")
        entries.append(tables.with_unit(cell, column.unit or ""))
    return rate_vector(switch, entries)


def _without_totals(loads: list[_Load], note: Note) -> list[_Load]:
    """Leave out a row that is called a total and is one. Any other may be a real load."""
    words = [next(filter(tables.is_total, load.row.cells), None) for load in loads]
    parts = [load.rates for load, word in zip(loads, words, strict=True) if word is None]
    if not parts:
        return loads
    sums, kept = np.sum(parts, axis=0), []
    for load, word in zip(loads, words, strict=True):
        place = f"line {load.row.line}, {quote(word)},"
        if word is None:
            kept.append(load)
        elif all(map(tables.adds_up, load.rates, sums)):
            note(f"{place} holds the sums of the other rows, and was left out.")
        else:
            note(f"{place} does not hold the sums of the other rows, so it is checked as a load.")
            kept.append(load)
    return kept
