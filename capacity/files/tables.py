"""What all tables share, as spreadsheets and people save them: delimiters, units and totals."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from capacity.model import values
from capacity.support.errors import InputError, LimitError
from capacity.support.text import count, quote

MAX_MEGABYTES = 8
MAX_ROWS = 100_000
DELIMITERS = ",;\t|，；"

_HEADER_WITHIN = 50
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("−"): ord("-")}
_BARE = re.compile(values.NUMBER)
_NUMERIC = re.compile(rf"{values.NUMBER} ?(%|\w?[hH][zZ])?")
_DOT_OR_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}(?![\deE])")
_BRACKETED = re.compile(r"(.*?) ?[(\[]([^()\[\]]*)[)\]]")
_PER = re.compile(r"(?:(?:1|req\.?|requests?|pairs?) ?)?(?:/ ?|per )(slot|s|sec|second)")
_TOTAL = re.compile(
    r"(grand |column )?(total[se]?|totaal|sums?|summe|gesamt|somme|suma|razem|σ|итого|всего|сумма"
    r"|合计|总计|合計|総計|總計|計|합계|총계) ?:?"
)

# A spreadsheet saves its cells as they are shown, so a sum may be off by their rounding.
_ROUNDING = 0.01


class Row(NamedTuple):
    """The tidied cells of a row, and the line that it ends on."""

    line: int
    cells: list[str]

    def cell(self, position: int) -> str:
        """Return a cell, which is empty past the end of the row."""
        return self.cells[position] if position < len(self.cells) else ""


class Sheet(NamedTuple):
    """A header and the rows under it that are not empty. A workbook has no `delimiter`."""

    header: Row
    rows: list[Row]
    delimiter: str | None
    skipped: Sequence[Row] = ()  # The rows above the header.
    name: str = ""  # That of a workbook's sheet.


# Says how many of a row's cells are titles that the reader is looking for.
Score = Callable[[list[str]], int]


def find_table(text: str, score: Score) -> Sheet | None:
    """Split text by the delimiter, and from the header, that score best. None if nothing scores."""
    if text.count("\n") > 2 * MAX_ROWS:
        raise LimitError(
            f"the file has over {2 * MAX_ROWS:,} lines; the limit is {MAX_ROWS:,} rows."
        )
    best, most, failure = None, 0, None
    for delimiter in DELIMITERS:
        try:
            for row in islice(_rows(text, delimiter), _HEADER_WITHIN):
                found = score(row.cells)
                if found > most:
                    best, most = delimiter, found
        except InputError as error:  # Under the wrong delimiter, a long line is one huge cell.
            failure = failure or error
    if best is not None:
        return table_in(list(_rows(text, best)), score, best)
    if failure is not None:
        raise failure
    return None


def table_in(rows: list[Row], score: Score, delimiter: str | None = None) -> Sheet | None:
    """Take the first of the top rows that score best as the header. None if nothing scores."""
    scores = [score(row.cells) for row in rows[:_HEADER_WITHIN]]
    if not any(scores):
        return None
    start = scores.index(max(scores))
    header, *below = rows[start:]
    if len(below) > MAX_ROWS:
        raise LimitError(f"the table has {len(below):,} rows; the limit is {MAX_ROWS:,}.")
    return Sheet(header, below, delimiter, rows[:start])


def narrow(cell: str) -> str:
    """Turn the full-width digits, letters and signs of East Asian keyboards into ASCII."""
    return cell if cell.isascii() else cell.translate(_NARROW)


def is_numeric(cell: str) -> bool:
    """Tell whether a cell is a number, a percentage or a frequency."""
    return _NUMERIC.fullmatch(narrow(cell)) is not None


def mostly_numbers(table: Sheet, position: int) -> bool:
    """Tell whether a column has numbers in at least half of its filled cells."""
    cells = [row.cell(position) for row in table.rows if row.cell(position)]
    numbers = sum(map(is_numeric, cells))
    return numbers > 0 and 2 * numbers >= len(cells)


def split_title(title: str) -> tuple[str, str]:
    """Split "length (km)" into its name and its unit, which is empty if there is none."""
    match = _BRACKETED.fullmatch(narrow(title[:999]))
    return (match[1], match[2].strip()) if match else (title, "")


def rate_unit(written: str) -> str | None:
    """Return what to put after a rate in this unit: "Hz", "%", or "" for a slot. Else None."""
    text = narrow(written).strip("()[] ")
    if text == "%" or re.fullmatch("[kKmMgG]?[hH][zZ]", text):
        return text
    if per := _PER.fullmatch(text.casefold()):
        return "" if per[1] == "slot" else "Hz"
    return "Hz" if text in ("s-1", "s^-1", "s⁻¹") else None


def with_unit(cell: str, unit: str) -> str:
    """Return a number with its column's unit, unless it has one of its own."""
    text = narrow(cell)
    return f"{text} {unit}" if unit and _BARE.fullmatch(text) else text


def is_total(cell: str) -> bool:
    """Tell whether a label is a spreadsheet's word for a sum."""
    return _TOTAL.fullmatch(narrow(cell).casefold()) is not None


def adds_up(total: float, parts: float) -> bool:
    """Tell whether a stated total is the sum of its parts, as far as rounding shows."""
    return abs(total - parts) <= _ROUNDING * parts


def require_one_decimal_mark(rows: Sequence[Row], positions: Iterable[int]) -> None:
    """Beside decimal commas, 1.234 may be over a thousand."""
    cells = [(row.line, narrow(row.cell(position))) for position in positions for row in rows]
    if not any("," in cell for _, cell in cells):
        return
    for line, cell in cells:
        if _DOT_OR_THOUSANDS.match(cell):
            raise InputError(
                f"line {line}: the table has decimal commas, so the point in {quote(cell)} "
                "could mark thousands or decimals. Write the number without it."
            )


def require_no_stray_cells(table: Sheet, row: Row, known: set[int]) -> None:
    """Refuse a cell outside the `known` columns: the row's other cells may have slipped."""
    for position, cell in enumerate(row.cells):
        if cell and position not in known:
            hint = " With decimal commas, put semicolons between the columns."
            raise InputError(
                f"{quote(cell)} is in column {position + 1}, which has no title: the row has "
                f"{count(len(row.cells), 'cell')}.{hint if table.delimiter == ',' else ''}"
            )


def require_no_split_number(table: Sheet, row: Row, position: int) -> None:
    """A decimal comma in a table of commas pushes a number's digits into the text beside it."""
    whole, decimals = row.cell(position - 1), row.cell(position)
    if table.delimiter == "," and whole.isdecimal() and decimals.isdecimal():
        raise InputError(
            f"{quote(f'{whole},{decimals}')} could be one number or two cells. With decimal "
            "commas, put semicolons between the columns."
        )


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield Row(reader.line_num, [values.tidy(cell) for cell in cells])
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: this is not a valid table: {error}.") from None
