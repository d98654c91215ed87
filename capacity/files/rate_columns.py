"""What each column of a rate table holds: a request type's rates, labels, or text to pass over."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from capacity.files import tables
from capacity.files.tables import Row, Table
from capacity.model.names import NameIndex
from capacity.support.errors import InputError, located, suggestion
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
class Layout:
    """A column for each type, in the switch's order, and the positions of the others."""

    rates: list[Column]
    label: int | None
    ignored: list[int]


def titled(title: str, names: NameIndex) -> tuple[int | None, str | None]:
    """Return the request type that a title names, and the unit in a title such as "ab (Hz)"."""
    request = _find(title, names)
    if request is not None:
        return request, None
    name, written = tables.split_title(title)
    unit = tables.rate_unit(written)
    return (None, None) if unit is None else (_find(name, names), unit)


def is_label(table: Table, position: int) -> bool:
    """Tell whether a column's title says that it holds labels. An index has none."""
    title = table.header.cell(position).casefold()
    return title in _LABEL_TITLES or (position == 0 and not title)


def read_layout(table: Table, types: Sequence[str]) -> tuple[Layout, list[Row]]:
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
    return Layout(columns, label, ignored), rows


def _find(title: str, names: NameIndex) -> int | None:
    """Find a type by its name, or with a space, an underscore or a dash for each hyphen."""
    narrow = tables.narrow(title)
    found = (names.find(spelling) for spelling in (title, narrow, _HYPHEN.sub("-", narrow)))
    return next((request for request in found if request is not None), None)


def _sorted_out(table: Table, types: Sequence[str]) -> tuple[dict[int, Column], list[int]]:
    """Return the column of each type that has one, and the other columns that are in use."""
    names = NameIndex(types, "request type")
    filled = {position for row in table.rows for position, cell in enumerate(row.cells) if cell}
    found: dict[int, Column] = {}
    others = []
    for position, title in enumerate(table.header.cells):
        request, unit = titled(title, names)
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


def _could_be_rates(table: Table, position: int) -> bool:
    """A column of numbers under an unknown title may be traffic that the switch does not know."""
    if is_label(table, position) or table.header.cell(position).casefold() in _REMARK_TITLES:
        return False
    return tables.mostly_numbers(table, position)


def _rank_as_label(table: Table, position: int) -> int:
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
