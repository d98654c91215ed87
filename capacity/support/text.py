"""Small pieces of plain-text reports."""

import decimal
import json
import math
import re
import reprlib
import textwrap
from collections.abc import Callable, Iterable, Sequence

# Control codes other than the newline, the marks that reorder text, and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

# A table of more rows than this shows only some of them.
LONGEST_TABLE = 30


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


def figure(value: float, digits: int = 4, *, commas: bool = True) -> str:
    """Write a number to so many significant digits, with an exponent only if it is extreme.

    >>> figure(2283.7, 3), figure(0.000012345, 2), figure(1.5e-7), figure(3e12)
    ('2,280', '0.000012', '1.5e-7', '3e12')
    """
    if not math.isfinite(value):
        return str(value)
    rounded = decimal.Decimal(f"{value + 0.0:.{digits}g}").normalize()
    if -5 <= rounded.adjusted() < 10:
        return f"{rounded:,f}" if commas else f"{rounded:f}"
    return f"{rounded:e}".replace("e+", "e")


def amount(value: float, noun: str, digits: int = 4) -> str:
    """Write "1 swap" or "0.25 swaps"."""
    number = figure(value, digits)
    return f"1 {noun}" if number == "1" else f"{number} {noun}s"


def rounded_down(bound: float, digits: int = 4) -> float:
    """Shorten a lower bound so that it still holds."""
    return float(decimal.Context(digits, decimal.ROUND_FLOOR).create_decimal(str(bound)))


def rounded_up(bound: float, digits: int = 4) -> float:
    """Shorten an upper bound so that it still holds."""
    return -rounded_down(-bound, digits)


def known_digits(one: float, other: float) -> int:
    """Count the digits worth printing of two bounds: those that they share, and one or two more."""
    width, size = abs(one - other), max(abs(one), abs(other))
    if not 0 < width < math.inf:
        return 3 if width else 7
    return min(max(math.ceil(math.log10(size / width)) + 1, 3), 10)


def ends(lower: float, upper: float, *, percent: bool = False) -> tuple[str, str]:
    """Write two bounds to the digits that are known, rounded outward so that both still hold.

    Neither is rounded to 1, since a verdict turns on which side of 1 it lies.

    >>> ends(1.1437219, 1.2351), ends(0.92, 0.99996, percent=True)
    (('1.14', '1.24'), ('92%', '99.996%'))
    """

    def end(bound: float, rounded: Callable[[float, int], float]) -> str:
        digits = known_digits(lower, upper)
        while digits < 7 and rounded(bound, digits) == 1:
            digits += 1
        short = rounded(bound, digits)
        return f"{figure(100 * short, digits)}%" if percent else figure(short, digits)

    return end(lower, rounded_down), end(upper, rounded_up)


def paragraph(text: str) -> str:
    """Wrap a sentence or two for a terminal, keeping hyphenated names whole."""
    return textwrap.fill(text, width=92, break_on_hyphens=False, break_long_words=False)


def sections(*parts: str) -> str:
    """Join the parts of a report that are not empty, with a blank line between them."""
    return "\n\n".join(filter(None, parts))


def columns(
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    *,
    most: int = LONGEST_TABLE,
    total: Sequence[object] | None = None,
) -> str:
    """Lay rows out under a header, the first column to the left and the rest to the right.

    If there are over `most`, the rest are counted, and the row `total` stands for them all.
    """
    body = list(rows)
    hidden = len(body) - most
    footer = [total] if total is not None and hidden > 0 else []
    lines = [[_cell(value) for value in row] for row in (header, *body[:most], *footer)]
    widths = [max(_width(line[column]) for line in lines) for column in range(len(header))]
    text = [_padded(line, widths) for line in lines]
    if hidden > 0:
        text.insert(1 + most, f"... and {hidden:,} more; --json or to_dict() has them all.")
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
    return figure(value) if isinstance(value, float) else printable(str(value))
