"""The sheets of an xlsx workbook, as rows of the text that a spreadsheet would show.

openpyxl streams the cells. It then says nothing of merged cells, hidden rows or whether a formula
was ever calculated, so those come from the workbook's XML.
"""

import io
import posixpath
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from capacity.files.imports.number_formats import shown
from capacity.files.tables import Row
from capacity.model import values
from capacity.support.errors import InputError, LimitError
from capacity.support.text import listing, quote

MAX_UNPACKED_MEGABYTES = 64
MAX_CELLS = 2_000_000

# Stands for a formula with no result, followed by its place. It matters only if the cell is read.
_UNCALCULATED = "\0"
_TRUE = ("1", "true")


class Worksheet(NamedTuple):
    """The rows that are not empty, and what reading them assumes. A hidden sheet has no rows."""

    rows: list[Row]
    assumed: list[str]


@dataclass
class _Markup:
    """What a sheet's XML says besides its values. Rows and columns count from 1."""

    formulas: set[tuple[int, int]] = field(default_factory=set)
    merged: list[str] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)


def is_workbook(data: bytes) -> bool:
    """Tell whether a file is a zip archive, as xlsx is."""
    return data.startswith(b"PK\x03\x04")


def read_sheets(data: bytes) -> dict[str, Worksheet]:
    """Return each sheet that is hidden or not empty, by its name."""
    try:
        with ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and other things left unread.
            return dict(_Workbook(archive).sheets(data))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file.
        raise InputError(
            f"this is not an xlsx workbook that can be read: {quote(str(error))}. "
            "Save it again as xlsx or CSV."
        ) from None


def require_calculated(cells: Iterable[str]) -> None:
    """Refuse a cell that holds a formula which no spreadsheet has calculated."""
    for cell in cells:
        if cell.startswith(_UNCALCULATED):
            raise InputError(
                f"cell {cell.removeprefix(_UNCALCULATED)} is a formula with no saved result. "
                "Open the workbook in a spreadsheet, recalculate it and save it."
            )


class _Workbook:
    def __init__(self, archive: ZipFile) -> None:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_MEGABYTES * 2**20:
            raise LimitError(
                f"the workbook unpacks to over the limit of {MAX_UNPACKED_MEGABYTES} MB."
            )
        self._archive = archive
        self._cells = 0
        main = next(path for kind, path in self._related("").values() if kind == "officeDocument")
        related = self._related(main)
        self._paths: dict[str | None, str] = {}
        # A program that cannot calculate asks the spreadsheet to do so on opening. XlsxWriter,
        # which pandas uses, then stores 0 as each result. openpyxl's own flag is true by default.
        self._never_calculated = False
        for tag, element in self._elements(main):
            if tag == "sheet":
                ids = (value for key, value in element.items() if key.endswith("}id"))
                self._paths[element.get("name")] = related.get(next(ids, None), ("", ""))[1]
            elif tag == "calcPr":
                self._never_calculated = element.get("fullCalcOnLoad") in _TRUE

    def sheets(self, data: bytes) -> Iterator[tuple[str, Worksheet]]:
        import openpyxl  # type: ignore[import-untyped]

        # With defusedxml installed, openpyxl refuses XML entities.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        with closing(book):
            for sheet in book.worksheets:
                if sheet.sheet_state != "visible":
                    yield sheet.title, Worksheet([], [])
                elif (read := self._read(sheet)).rows:
                    yield sheet.title, read

    def _read(self, sheet: Any) -> Worksheet:
        markup = self._markup(self._paths[sheet.title])
        sheet.reset_dimensions()  # Some programs state them wrongly.
        rows, struck = [], []
        for line, cells in enumerate(sheet.iter_rows(), 1):
            self._count(max(1, len(cells)))
            texts = [
                f"{_UNCALCULATED}{cell.coordinate} of the sheet {quote(sheet.title)}"
                if (line, column) in markup.formulas and self._lacks_result(cell)
                else _text(cell)
                for column, cell in enumerate(cells, 1)
            ]
            if any(texts):
                rows.append(Row(line, texts))
                struck += [c.coordinate for c in cells if c.value is not None and c.font.strike]
        self._fill_merged(rows, markup.merged)

        assumed = _hidden(rows, markup, sheet.title)
        if struck:
            assumed.append(f"Cells that are struck through are read too: {listing(struck)}.")
        if markup.formulas and self._never_calculated:
            assumed.append(
                "The workbook asks to be recalculated, so its formulas' results may be out of date."
            )
        return Worksheet(rows, assumed)

    def _lacks_result(self, cell: Any) -> bool:
        if cell.value is None:
            return bool(cell.data_type == "n")  # A result that is empty text has another type.
        return self._never_calculated and cell.value == 0

    def _fill_merged(self, rows: list[Row], ranges: list[str]) -> None:
        """Copy each merged cell down its rows, and a number across its columns too.

        Text that is merged across columns is a heading, which would only repeat.
        """
        from openpyxl.utils import range_boundaries  # type: ignore[import-untyped]

        lines = [row.line for row in rows]
        for left, top, right, bottom in map(range_boundaries, ranges):
            covered = rows[bisect_left(lines, top) : bisect_right(lines, bottom)]
            text = covered[0].cell(left - 1) if covered and covered[0].line == top else ""
            beside_others = bool(covered) and sum(map(bool, covered[0].cells)) > 1
            last = right if text[:1].isdigit() and beside_others else left
            self._count(len(covered) * last)
            for row in covered:
                row.cells.extend([""] * (last - len(row.cells)))
                row.cells[left - 1 : last] = [text] * (last - left + 1)

    def _count(self, cells: int) -> None:
        self._cells += cells
        if self._cells > MAX_CELLS:
            raise LimitError(f"the workbook has over the limit of {MAX_CELLS:,} cells.")

    def _markup(self, path: str) -> _Markup:
        from openpyxl.utils import coordinate_to_tuple

        markup, line = _Markup(), 0
        for tag, element in self._elements(path):
            hidden = element.get("hidden") in _TRUE
            if tag == "mergeCell":
                markup.merged.append(element.attrib["ref"])
            elif tag == "col" and hidden:
                first, last = (int(element.attrib[end]) for end in ("min", "max"))
                markup.hidden_columns.append(range(first, last + 1))
            elif tag == "row":
                # A row or a cell that does not state its place follows the one before.
                line, column = int(float(element.get("r", line + 1))), 0
                for cell in element:
                    place = cell.get("r")
                    column = coordinate_to_tuple(place)[1] if place else column + 1
                    if any(part.tag.endswith("}f") for part in cell):
                        markup.formulas.add((line, column))
                if hidden:
                    markup.hidden_rows.add(line)
                element.clear()
        return markup

    def _related(self, part: str) -> dict[str | None, tuple[str, str]]:
        """Return the kind and the path of each part that `part` refers to, by its id."""
        folder, name = posixpath.split(part)
        related = {}
        for tag, element in self._elements(posixpath.join(folder, "_rels", f"{name}.rels")):
            if tag == "Relationship":
                path = posixpath.normpath(posixpath.join(folder, element.attrib["Target"]))
                kind = posixpath.basename(element.attrib["Type"])
                related[element.get("Id")] = (kind, path.lstrip("/"))
        return related

    def _elements(self, path: str) -> Iterator[tuple[str, Element]]:
        """Yield each element of a part as it ends, with its tag less the namespace."""
        from defusedxml.ElementTree import iterparse  # type: ignore[import-untyped]

        with self._archive.open(path) as part:
            for _, element in iterparse(part):
                yield element.tag.rpartition("}")[2], element


def _text(cell: Any) -> str:
    if cell.value is None:
        return ""
    is_number = type(cell.value) in (int, float)
    return values.tidy(shown(cell.value, cell.number_format) if is_number else str(cell.value))


def _hidden(rows: list[Row], markup: _Markup, title: str) -> list[str]:
    """Say which rows and columns hold something that the sheet does not show."""
    from openpyxl.utils import get_column_letter

    filled = {column for row in rows for column, cell in enumerate(row.cells, 1) if cell}
    columns = [c for c in sorted(filled) if any(c in span for span in markup.hidden_columns)]
    hidden = {
        "rows": [str(row.line) for row in rows if row.line in markup.hidden_rows],
        "columns": list(map(get_column_letter, columns)),
    }
    return [
        f"The hidden {kind} of the sheet {quote(title)} are read too: {listing(which)}."
        for kind, which in hidden.items()
        if which
    ]
