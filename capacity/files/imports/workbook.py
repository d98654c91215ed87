"""The sheets of an xlsx workbook, as rows of text."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from capacity.files.imports.draft import short
from capacity.files.tables import Row
from capacity.model import values
from capacity.support.errors import InputError, LimitError
from capacity.support.text import quote

MAX_UNPACKED_MEGABYTES = 64
MAX_CELLS = 2_000_000


def is_workbook(data: bytes) -> bool:
    """Tell whether a file is a zip archive, as xlsx is."""
    return data.startswith(b"PK\x03\x04")


def read_sheets(data: bytes) -> dict[str, list[Row]]:
    """Return the rows that are not empty of each visible sheet, by its name."""
    try:
        _require_small(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and other things left unread.
            return _sheets(data)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file.
        raise InputError(
            f"this is not an xlsx workbook that can be read: {quote(str(error))}. "
            "Save it again as xlsx or CSV."
        ) from None


def _require_small(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > MAX_UNPACKED_MEGABYTES * 2**20:
        raise LimitError(f"the workbook unpacks to over the limit of {MAX_UNPACKED_MEGABYTES} MB.")


def _sheets(data: bytes) -> dict[str, list[Row]]:
    sheets: dict[str, list[Row]] = {}
    formulas = set()
    for sheet, line, cells in _rows(data, results=False):
        formulas |= {(sheet, cell.coordinate) for cell in cells if cell.data_type == "f"}
        _keep(sheets, sheet, line, cells)
    if not formulas:
        return sheets

    # Only the first reading can tell a formula that was never worked out from an empty cell.
    sheets.clear()
    for sheet, line, cells in _rows(data, results=True):
        for cell in cells:
            unworked = cell.value is None and cell.data_type == "n"
            if unworked and (sheet, getattr(cell, "coordinate", None)) in formulas:
                raise InputError(
                    f"cell {cell.coordinate} of the sheet {quote(sheet)} is a formula with no "
                    "saved result. Open the workbook in a spreadsheet and save it."
                )
        _keep(sheets, sheet, line, cells)
    return sheets


def _rows(data: bytes, *, results: bool) -> Iterator[tuple[str, int, Any]]:
    import openpyxl  # type: ignore[import-untyped]

    # With defusedxml installed, openpyxl refuses XML entities.
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
    size = 0
    with closing(book):
        for sheet in book.worksheets:
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # Some programs state them wrongly.
            for line, cells in enumerate(sheet.iter_rows(), 1):
                size += max(1, len(cells))
                if size > MAX_CELLS:
                    raise LimitError(f"the workbook has over the limit of {MAX_CELLS:,} cells.")
                yield sheet.title, line, cells


def _keep(sheets: dict[str, list[Row]], sheet: str, line: int, cells: Any) -> None:
    texts = [_text(cell) for cell in cells]
    if any(texts):
        sheets.setdefault(sheet, []).append(Row(line, texts))


def _text(cell: Any) -> str:
    if cell.value is None:
        return ""
    if type(cell.value) not in (int, float):
        return values.tidy(str(cell.value))
    if cell.number_format.endswith("%"):  # As it is shown, in case its title says "(%)" too.
        return f"{short(100 * cell.value)}%"
    return repr(cell.value).removesuffix(".0")
