"""The results file: a CSV with one header line, and one line for each point.

Every line says which sweep it belongs to and ends in a checksum. So the file needs no comments and
no companion, and a line that was cut short or rounded cannot pass for a result. Later releases must
go on reading what this writes: docs/sweeps.md has the format, and tests/saved/ has samples.
"""

import csv
import hashlib
import io
import json
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from capacity.files.documents import require_format
from capacity.files.encodings import decode
from capacity.files.switch_file import switch_to_document
from capacity.model import Switch, values
from capacity.support.errors import InputError, LimitError
from capacity.support.output import PathLike
from capacity.sweeps.grid import Point

# Rows of format 1 may hold answers that have since been corrected.
FORMAT = 2
MAX_MEGABYTES = 256

Cell = float | str | bool | None
Row = dict[str, Cell]

_TRAILER = ("format", "kind", "switch", "settings", "checksum")

# A spreadsheet would run a cell that starts with one of these, unless an apostrophe comes first.
_ESCAPED = ("=", "+", "-", "@", "'")


@dataclass(frozen=True)
class Identity:
    """What all the rows of one file share.

    Attributes:
        kind: "capacity" or "simulate".
        switch: The switch's fingerprint.
        settings: Everything else that a row depends on, as JSON values.
        columns: The varied keys, the results from "scale" on, and "error".
        format: That of the release that wrote the rows.
    """

    kind: str
    switch: str
    settings: Mapping[str, Any]
    columns: tuple[str, ...]
    format: int = FORMAT

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """The varied keys."""
        return self.columns[: self.columns.index("scale")]

    def point(self, row: Mapping[str, Any]) -> Point:
        """Return where on the grid `row` lies."""
        return tuple(row[key] for key in self.keys)

    def header(self) -> bytes:
        """Write the first line."""
        return _line([*self.columns, *_TRAILER])

    def line(self, row: Row) -> bytes:
        """Write the line of one point."""
        cells = [*(row[column] for column in self.columns), *self._stamp]
        return _line([*cells, _checksum([*self.columns, *_TRAILER], cells)])

    @cached_property
    def _stamp(self) -> tuple[Cell, ...]:
        return self.format, self.kind, self.switch, json.dumps(self.settings, sort_keys=True)


def digest(value: object) -> str:
    """Return a short name for a JSON value, which no program takes for a number."""
    text = json.dumps(value, sort_keys=True)
    return f"sha256:{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def fingerprint(switch: Switch) -> str:
    """Name a switch by all but its title. Defaults are left out, so new keys change no name."""
    document = switch_to_document(switch)
    stated = {key: value for key, value in document.items() if key not in ("format", "name")}
    # As lists, since a digest sorts the keys of a table and their order matters.
    ordered = {key: list(stated[key].items()) for key in ("links", "nodes") if key in stated}
    return digest(stated | ordered)


def read_bytes(path: PathLike) -> bytes:
    """Return a results file as it is on disk."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_MEGABYTES * 2**20 + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}.") from None
    if len(data) > MAX_MEGABYTES * 2**20:
        raise LimitError(f"the file is larger than the limit of {MAX_MEGABYTES} MB.")
    return data


def parse(data: bytes) -> tuple[Identity | None, dict[Point, Row]]:
    """Return a file's identity, if it has a whole row, and the latest row of each point."""
    first, *lines = decode(_without_torn_character(data)).text.split("\n")
    header = [str(cell) for cell in _cells(first)]
    if lines:
        _require_known_format(header, lines[0])
    columns = _columns(header)

    identity, stamp, rows = None, None, {}
    for number, line in enumerate(lines, 2):
        if not line.strip(", "):
            continue
        *cells, checksum = _cells(line) or [None]
        if len(cells) != len(header) - 1 or checksum != _checksum(header, cells):
            if number > len(lines) and not _is_whole(checksum):
                break  # The writer was stopped in the middle of the last line.
            raise InputError(
                f"line {number} is not as the sweep wrote it. A spreadsheet may have rounded its "
                "numbers. Delete the line to have its point done again."
            )
        if identity is None:
            stamp = cells[len(columns) :]
            _, kind, switch, settings = map(str, stamp)
            written_in = values.whole(stamp[0], "format")
            identity = Identity(kind, switch, json.loads(settings), columns, written_in)
        elif cells[len(columns) :] != stamp:
            raise InputError(f"line {number} belongs to another sweep than the lines above it.")
        row = dict(zip(columns, cells, strict=False))
        rows[identity.point(row)] = row
    return identity, rows


def _require_known_format(header: list[str], line: str) -> None:
    stated = dict(zip(header, _cells(line), strict=False)).get("format")
    if isinstance(stated, int) and stated > 1:
        require_format({"format": stated}, FORMAT)


def _columns(header: list[str]) -> tuple[str, ...]:
    """Return the columns that come before the trailer."""
    columns, trailer = tuple(header[: -len(_TRAILER)]), tuple(header[-len(_TRAILER) :])
    if header and header[-1].endswith((";checksum", "\tchecksum")):
        raise InputError("its columns have been changed: save it with commas between them.")
    if trailer != _TRAILER or columns[-1:] != ("error",) or "scale" not in columns[1:]:
        raise InputError("this is not a sweep's results file, or its columns have been changed.")
    return columns


def _without_torn_character(data: bytes) -> bytes:
    """Drop half a character from the end of a UTF-8 file, or the zeros that a power cut leaves."""
    whole, newline, rest = data.rpartition(b"\n")
    if not newline or b"\0" in whole:
        return data
    return whole + newline + rest.rstrip(b"\0").decode(errors="ignore").encode()


def _checksum(header: Sequence[str], cells: Sequence[Cell]) -> str:
    """Sum values and not their spelling, so that 1.0 may come back as 1 and True as TRUE."""
    plain = [float(cell) if type(cell) is int else cell for cell in cells]
    return f"crc32:{zlib.crc32(json.dumps([header, plain]).encode()):08x}"


def _is_whole(checksum: Cell) -> bool:
    return str(checksum).startswith("crc32:") and len(str(checksum)) >= len("crc32:") + 8


def escaped(cell: Cell) -> Cell:
    """Put an apostrophe before text that a spreadsheet would run."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_ESCAPED) else cell


def _line(cells: Iterable[Cell]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(escaped, cells))
    return text.getvalue().encode()


def _cells(line: str) -> list[Cell]:
    try:
        return [_cell(text.strip()) for text in next(csv.reader([line.rstrip(", ")]))]
    except csv.Error:
        return []


def _cell(text: str) -> Cell:
    if text.startswith("'"):
        return text[1:]
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    with suppress(ValueError):
        number = float(text)
        return int(text) if text.isdecimal() and math.isfinite(number) else number
    return text or None
