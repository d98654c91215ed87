"""The one place that turns a user's file into text."""

import codecs
import sys
from pathlib import Path

from capacity.support.errors import InputError, LimitError
from capacity.support.output import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def source_name(source: PathLike) -> str:
    """Return what a message should call `source`."""
    return "standard input" if source == "-" else str(source)


def read_text(source: PathLike, megabytes: int) -> str:
    """Read a file, or standard input for "-", of at most `megabytes`."""
    limit = megabytes * 2**20
    try:
        if source == "-":
            data = sys.stdin.buffer.read(limit + 1)
        else:
            with Path(source).open("rb") as file:
                data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}.") from None
    except (TypeError, ValueError):
        raise InputError("this is not the name of a file.") from None
    if len(data) > limit:
        raise LimitError(f"the file is larger than the limit of {megabytes} MB.")
    return decode(data)


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a newline."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive, not text. Save it as text (CSV).")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            # Ctrl-Z is how some Windows programs still end a file.
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    if b"\0" in data:  # UTF-16 with no mark: digits and punctuation have a zero high byte.
        return ("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be",)
    return "utf-8", "cp1252"
