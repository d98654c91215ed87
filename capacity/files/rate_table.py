"""Tables of rates, one load to a row."""

import re
from typing import NamedTuple

import numpy as np

from capacity.files import tables
from capacity.files.rate_columns import Layout, is_label, read_layout, titled
from capacity.files.tables import Row, Table
from capacity.files.text import Note, as_text, read_bytes, source_name, warning_about
from capacity.model import Switch
from capacity.model.names import NameIndex
from capacity.model.vectors import rate_vector
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, located, suggestion
from capacity.support.output import PathLike
from capacity.support.text import listing, quote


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
        layout, rows = read_layout(table, switch.request_names)
        if not rows:
            raise InputError("the table has a header but no rows of rates.")
        tables.require_one_decimal_mark(rows, (column.position for column in layout.rates))
        loads = _read_loads(table._replace(rows=rows), layout, switch)
    for position in layout.ignored:
        title = quote(table.header.cell(position))
        note(f"column {position + 1}, {title}, is not a request type, and was ignored.")
    return [(load.label, load.rates) for load in _without_totals(loads, note)]


def _find_table(text: str, switch: Switch) -> Table:
    names = NameIndex(switch.request_names, "request type")

    def types_named(cells: list[str]) -> int:
        named = {titled(cell, names)[0] for cell in cells[: len(switch.requests) + 100]}
        return len(named - {None})

    table = tables.find_table(text, types_named)
    if table is None:
        first = re.split(f"[{tables.DELIMITERS}\n]", text.strip()[:200])[0]
        raise InputError(
            f"no header names the request types {listing(switch.request_names)}. The file starts "
            f"with {quote(first)}. {suggestion(first, switch.request_names)}"
        )
    return table


def _read_loads(table: Table, layout: Layout, switch: Switch) -> list[_Load]:
    of_rates = {column.position for column in layout.rates}
    of_text = {position for position in (layout.label, *layout.ignored) if position is not None}
    known = of_rates | of_text
    remarks = [position for position in of_text if not is_label(table, position)]
    after_rates = [position for position in remarks if position - 1 in of_rates]
    loads = []
    for number, row in enumerate(table.rows, 1):
        with located(f"line {row.line}"):
            tables.require_no_stray_cells(table, row, known)
            for position in after_rates:
                tables.require_no_split_number(table, row, position)
            rates = _read_rates(row, layout, switch)
        label = "" if layout.label is None else row.cell(layout.label)
        loads.append(_Load(row, label or str(number), rates))
    return loads


def _read_rates(row: Row, layout: Layout, switch: Switch) -> Floats:
    entries = []
    for name, column in zip(switch.request_names, layout.rates, strict=True):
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
