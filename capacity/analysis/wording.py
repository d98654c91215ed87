"""The tables and phrases that several reports share."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from capacity.model import Switch
from capacity.model.summaries import link_columns, link_notes
from capacity.support.arrays import Floats
from capacity.support.text import (
    LONGEST_TABLE,
    columns,
    ends,
    figure,
    paragraph,
    rounded_down,
    rounded_up,
)

_ROWS_OF_A_LONG_TABLE = 8

# Bounds that are this near, relatively, are written as one figure.
_MET = 1e-6


def request_table(
    switch: Switch,
    others: Mapping[str, Iterable[object]],
    rates: Mapping[str, Floats],
    shown: Sequence[int] | None = None,
    *,
    lower_bound: str | None = None,
) -> str:
    """Tabulate the types: `rates` a slot, and in Hz if a slot has a length; then `others`.

    A long table has only the rows `shown`, and one for all the types together. The rates that are
    titled `lower_bound` are rounded down.
    """
    table: dict[str, Iterable[object]] = {"request": switch.request_names}
    total: list[object] = [f"all {len(switch.requests):,} types"]
    for title, vector in rates.items():
        in_units = {title: vector}
        if switch.slot_seconds is not None:
            in_units = {f"{title} a slot": vector, f"{title} (Hz)": vector / switch.slot_seconds}
        for heading, amounts in in_units.items():
            cells = [*amounts.tolist(), float(amounts.sum())]
            if title == lower_bound:
                cells = [rounded_down(cell) for cell in cells]
            table[heading] = cells[:-1]
            total.append(cells[-1])
    return _tabulated({**table, **others}, shown, total + [""] * len(others))


def largest_first(importance: Floats) -> list[int] | None:
    """Pick the rows of most importance, or return None if a table of all is short enough."""
    if len(importance) <= LONGEST_TABLE:
        return None
    # Rounding keeps rows that differ only by noise in their own order.
    shares = (importance / (importance.max() or 1.0)).round(6)
    rows = np.argsort(-shares, kind="stable")[:_ROWS_OF_A_LONG_TABLE]
    return [int(row) for row in rows if importance[row] > 0]


def least_first(amounts: Floats) -> list[int] | None:
    """Pick the rows with the least amounts, or return None if a table of all is short enough."""
    if len(amounts) <= LONGEST_TABLE:
        return None
    return [int(row) for row in np.argsort(amounts, kind="stable")[:LONGEST_TABLE]]


def _tabulated(
    table: Mapping[str, Iterable[object]],
    shown: Sequence[int] | None,
    total: Sequence[object] | None = None,
) -> str:
    """Lay out columns by title. Given `shown`, write those rows and only count the rest."""
    rows = list(zip(*table.values(), strict=True))
    if not shown:
        return columns(list(table), rows, total=total)
    rest = [row for position, row in enumerate(rows) if position not in shown]
    first = [rows[position] for position in shown]
    return columns(list(table), first + rest, most=len(shown), total=total)


def link_table(switch: Switch, shown: Sequence[int] | None = None) -> str:
    """Tabulate what each link works out to. A long table has only the rows `shown`."""
    return "\n".join([_tabulated(link_columns(switch), shown), *map(paragraph, link_notes(switch))])


def percent(share: float, *, near: bool = True) -> str:
    """Write a percentage, with enough digits to tell it from 100% if it is `near` but not equal."""
    if not 1e-3 <= share < 10:
        return f"{figure(100 * share, 3)}%"
    places = next((n for n in range(1, 12) if round(100 * share, n) != 100), 1) if near else 1
    return f"{100 * share:,.{places}f}%"


def why_not_converged(timed_out: bool) -> str:
    """Give the reason that two bounds have not met."""
    return "the time limit stopped the search" if timed_out else "the bounds can get no nearer"


def gap_figure(gap: float) -> str:
    """Write a gap as a percentage, rounded up so that it still holds.

    >>> gap_figure(0.01234), gap_figure(25.0), gap_figure(1e-12)
    ('1.3%', '2,500%', '0.0001%')
    """
    gap = max(gap, 1e-6)
    return f"{figure(100 * rounded_up(gap, 2))}%"


def have_met(lower: float, upper: float) -> bool:
    """Tell whether two bounds are near enough to be written as one figure."""
    return upper <= lower * (1 + _MET)


def margin_figure(lower: float, upper: float) -> str:
    """Write a margin: as one figure if its bounds have met, and otherwise as both.

    >>> margin_figure(0.12345678, 2 / 3), margin_figure(2 / 3, 2 / 3)
    ('0.123 to 0.667', '0.6666667')
    """
    return figure(lower, 7) if have_met(lower, upper) else " to ".join(ends(lower, upper))
