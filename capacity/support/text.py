"""Small pieces of plain-text reports."""

import decimal
import json
import math
import re
import reprlib
import textwrap
from collections.abc import Iterable, Sequence

# Control codes other than the newline, the marks that reorder text, and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Spell out every character that a terminal would obey instead of showing."""
    return _UNPRINTABLE.sub(lambda match: ascii(match.group())[1:-1], text)


def quote(value: object) -> str:
    """Show a user's value in a message: on one line, and short however long the value is."""
    if isinstance(value, str):
        short = f"{value[:60]}..." if len(value) > 60 else value
        return printable(json.dumps(short, ensure_ascii=False))
    if isinstance(value, bool) or value is None:
        return json.dumps(value)
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number of over 30 digits"
    return str(value) if isinstance(value, float) else reprlib.repr(value)


def listing(names: Sequence[str], *, most: int = 6, last: str = "and") -> str:
    """Join names as "a, b and c", counting those past `most`."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} more"]
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} {last} {names[-1]}"


def count(number: int, noun: str) -> str:
    """Write "1 link" or "1,024 links"."""
    if number == 1:
        return f"1 {noun}"
    if number < 10**15:
        return f"{number:,} {noun}s"
    exponent = int(number.bit_length() * math.log10(2))
    return f"about 1e{exponent} {noun}s"


def outward(bound: float, rounding: str, digits: int = 10) -> str:
    """Write a bound short, with one of `decimal`'s roundings so that it still holds."""
    rounded = decimal.Context(digits, rounding).create_decimal(str(bound))
    return f"{float(rounded):.{digits}g}"


def paragraph(text: str) -> str:
    """Wrap a sentence or two for a terminal, keeping hyphenated names whole."""
    return textwrap.fill(text, width=92, break_on_hyphens=False, break_long_words=False)


def sections(*parts: str) -> str:
    """Join the parts of a report that are not empty, with a blank line between them."""
    return "\n\n".join(filter(None, parts))


def columns(header: Sequence[str], rows: Iterable[Sequence[object]], *, most: int = 30) -> str:
    """Lay rows out under a header, the first column to the left and the rest to the right."""
    body = [[_cell(value) for value in row] for row in rows]
    lines = [[printable(title) for title in header], *body[:most]]
    widths = [max(_width(line[column]) for line in lines) for column in range(len(header))]
    text = [_padded(line, widths) for line in lines]
    if len(body) > most:
        text.append(f"... and {len(body) - most:,} more; --json or to_dict() has them all.")
    return "\n".join(text)


def _padded(cells: Sequence[str], widths: Sequence[int]) -> str:
    gaps = [" " * (width - _width(cell)) for cell, width in zip(cells, widths, strict=True)]
    rest = (gap + cell for gap, cell in zip(gaps[1:], cells[1:], strict=True))
    return "  ".join([cells[0] + gaps[0], *rest]).rstrip()


def _width(text: str) -> int:
    """Count a terminal's cells: two for a Chinese character, and none for a separate accent."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _cell(value: object) -> str:
    if value is None or value != value:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))
