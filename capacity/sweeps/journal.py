"""Keeping a sweep's rows as they finish, so that nothing finished is lost or done twice."""

import json
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from capacity.support.errors import InputError, located
from capacity.support.output import PathLike, replacing, require_writable, writing
from capacity.support.text import count, listing
from capacity.sweeps import records
from capacity.sweeps.grid import Point, place_in_order
from capacity.sweeps.locks import exclusive
from capacity.sweeps.records import Identity, Row


class Journal:
    """The rows so far, in memory and, if there is a `path`, on disk.

    Attributes:
        found_format: The format in which the first rows were found. They are written in the newest.
    """

    def __init__(
        self, identity: Identity, rows: dict[Point, Row], path: PathLike | None, found_format: int
    ) -> None:
        self.identity, self.rows, self.found_format = identity, rows, found_format
        self._path, self._tidy = path, False

    def add(self, row: Row) -> None:
        """Keep a row. A later row for the same point takes the place of an earlier one."""
        if self._path is not None:
            try:
                if not self._tidy:
                    self.rewrite()
                _append(self._path, self.identity.line(row))
            except InputError as error:
                raise InputError(
                    f"{error} It keeps {count(len(self.rows), 'finished row')}. "
                    "Put that right and run the sweep again to do the rest."
                ) from None
        self.rows[self.identity.point(row)] = row

    def rewrite(self) -> None:
        """Leave one line for each point, sorted, unless that is what the file already holds."""
        if self._path is None:
            return
        points = sorted(self.rows, key=place_in_order)
        lines = (self.identity.line(self.rows[point]) for point in points)
        data = b"".join([self.identity.header(), *lines])
        path = Path(self._path)
        with writing(path):
            if not path.exists() or path.read_bytes() != data:
                with replacing(path) as draft:
                    draft.write_bytes(data)
        self._tidy = True


@contextmanager
def open_journal(
    path: PathLike | None, wanted: Identity, unchosen: Collection[str] = ()
) -> Iterator[Journal]:
    """Take charge of a results file, or refuse it untouched if it belongs to another sweep.

    For the settings named in `unchosen`, the file's own values prevail. A file that was begun by a
    release with fewer columns keeps its own.
    """
    if path is None:
        yield Journal(wanted, {}, None, wanted.format)
        return
    if not isinstance(path, str | os.PathLike) or path == "-":
        raise InputError("out must be the name of a file, such as results.csv.")
    require_writable(path)
    with exclusive(path):
        with located(str(path)):
            found, rows = _earlier(Path(path), wanted)
            adopted = {key: found.settings[key] for key in unchosen if key in found.settings}
            wanted = replace(wanted, settings={**wanted.settings, **adopted})
            if set(found.columns) < set(wanted.columns):
                kept = (name for name in wanted.columns if name in (*wanted.keys, *found.columns))
                wanted = replace(wanted, columns=tuple(kept))
            if difference := _difference(found, wanted):
                raise InputError(
                    f"{difference}. The file is left as it is: write this sweep to another."
                )
        yield Journal(wanted, rows, path, found.format)


def _earlier(path: Path, wanted: Identity) -> tuple[Identity, dict[Point, Row]]:
    data = records.read_bytes(path) if path.exists() else b""
    if wanted.header().startswith(data):
        return wanted, {}
    found, rows = records.parse(data)
    if found is None and not data.startswith(wanted.header()):
        raise InputError("it has no rows, but its header is not this sweep's. Delete it first.")
    return found or wanted, rows


def _difference(found: Identity, wanted: Identity) -> str | None:
    if found.kind != wanted.kind:
        return f"it holds the results of {found.kind} sweep, not of {wanted.kind} sweep"
    if found.keys != wanted.keys:
        return f"it varies {listing(found.keys)}, and this sweep varies {listing(wanted.keys)}"
    if found.switch != wanted.switch:
        return "it holds results for another switch, or for this one with other rates or settings"
    for key in sorted({*found.settings, *wanted.settings}):
        old, new = found.settings.get(key), wanted.settings.get(key)
        if old != new:
            return f"it was made with {_stated(key, old)}, and this sweep has {_stated(key, new)}"
    return None if found.columns == wanted.columns else "its columns are not this sweep's"


def _stated(key: str, value: object) -> str:
    return f"the default {key}" if value is None else f"{key} = {json.dumps(value)}"


def _append(path: PathLike, line: bytes) -> None:
    """Add a whole line, or nothing."""
    with writing(path), Path(path).open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while line:
                line = line[file.write(line) :]
        except OSError:
            with suppress(OSError):
                file.truncate(size)
            raise
