"""The one place that reads a user's file, and says what it had to assume or leave out."""

import sys
import warnings
from collections.abc import Callable, Collection
from functools import partial
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from capacity.files.encodings import decode
from capacity.support.errors import InputError, LimitError
from capacity.support.output import PathLike
from capacity.support.text import printable

# Takes a sentence about something in a file that was assumed or left out.
Note = Callable[[str], None]


def source_name(source: PathLike) -> str:
    """Return what a message should call `source`."""
    return "standard input" if source == "-" else str(source)


def warning_about(source: PathLike) -> Note:
    """Return a way to give notes as warnings, which the commands print on standard error."""

    def note(sentence: str) -> None:
        warnings.warn(printable(f"{source_name(source)}: {sentence}"), stacklevel=1)

    return note


def read_text(source: PathLike, megabytes: int) -> str:
    """Read a file, or standard input for "-", of at most `megabytes`."""
    return as_text(read_bytes(source, megabytes), warning_about(source))


def as_text(data: bytes, note: Note, expected: Collection[str] = ()) -> str:
    """Decode a file that may hold the `expected` names, and note an encoding that is a guess."""
    text, assumption = decode(data, expected)
    if assumption:
        note(assumption)
    return text


def read_bytes(source: PathLike, megabytes: int) -> bytes:
    """As `read_text`, but not decoded."""
    try:
        if source == "-":
            data = _read_past(sys.stdin.buffer, megabytes)
        else:
            with Path(source).open("rb") as file:
                data = _read_past(file, megabytes)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}.") from None
    except (TypeError, ValueError):
        raise InputError("this is not the name of a file.") from None
    if len(data) > megabytes * 2**20:
        raise LimitError(f"the file is larger than the limit of {megabytes} MB.")
    return data


def _read_past(file: BinaryIO, megabytes: int) -> bytes:
    """Read just past a limit, in pieces: one large read would reserve the whole limit."""
    pieces = iter(partial(file.read, 2**20), b"")
    return b"".join(islice(pieces, megabytes + 1))
