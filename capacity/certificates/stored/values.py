"""The limit that values for the states prove.

Let V give each state that is kept a value, and let U be the best that a state that is found can
make of that: the gains of a matching, plus V of what is left. No policy gains more at a look, in
the long run, than the largest over the states kept of (the mean of U at the next look) − V.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capacity.certificates.exact import require
from capacity.certificates.reading import each, numbers, positions, sized
from capacity.certificates.stored.views import View, count, read_views, whole_numbers, youngest
from capacity.files.documents import table
from capacity.model import Switch, values
from capacity.support.errors import LimitError

# Python's own whole numbers, of any size, with an axis for each view.
Whole = NDArray[np.object_]

_MOST_STEPS = 10**8


def limit_by_values(switch: Switch, entry: dict[str, Any]) -> tuple[dict[int, Fraction], Fraction]:
    """Return a limit's gains, and the bound that its values prove."""
    keys = ("stride", "views", "gains", "values", "max_swaps")
    entries = table(entry, keys, required=keys[:-1])
    views, stride = read_views(entries, switch), values.whole(entries["stride"], "stride")
    shape = [len(view.holdings) for view in views]
    gains = dict(each(entries["gains"], "gains", lambda item: _gain(item, switch)))
    stated = numbers(entries["values"], "values", math.prod(shape))
    require(min([*stated, *gains.values()]) >= 0, "a value or a gain is negative")
    for view in views:
        require(_can_do_all(view), "a limit's model cannot do all that its link can")

    ratios = [number.as_integer_ratio() for number in (*stated, *gains.values())]
    unit = max(denominator for _, denominator in ratios)
    whole = [numerator * (unit // denominator) for numerator, denominator in ratios]
    # The spare last axis keeps the arrays from becoming scalars.
    kept = np.array(whole[: len(stated)], dtype=object).reshape([*shape, 1], order="F")
    moves = [
        (gain, [view.link in switch.request_links[i] for view in views])
        for i, gain in zip(gains, whole[len(stated) :], strict=True)
        if gain
    ]
    found = _worth(kept, views, moves, _swaps_allowed(switch, entries.get("max_swaps"), stride))
    most = _largest_rise(found, kept, views, moves)
    return {i: Fraction(gain) for i, gain in gains.items()}, most / unit / stride


def _gain(entry: object, switch: Switch) -> tuple[int, float]:
    request, gain = sized(entry, "a type and its gain", 2)
    return positions([request], "the type", len(switch.requests))[0], values.number(gain, "a gain")


def _can_do_all(view: View) -> bool:
    own = view.storage.cutoff
    lasts = view.cutoff is None or (own is not None and view.cutoff >= own)
    return lasts and (view.stride == 1 or view.generous)


def _swaps_allowed(switch: Switch, stated: object, stride: int) -> int | None:
    if stated is None:
        return None
    limit = values.whole(stated, "max_swaps")
    require(
        switch.max_swaps is not None and limit >= switch.max_swaps * stride,
        "a limit's model allows fewer swaps than the switch does",
    )
    return limit


def _worth(
    kept: Whole, views: Sequence[View], moves: list[tuple[int, list[bool]]], max_swaps: int | None
) -> Whole:
    """Return U. With no limit on swaps, the values must be their own U."""
    spent = [
        [view.place(youngest(held, count(held) - 1)) for held in view.holdings] for view in views
    ]
    found = kept.copy()
    for axis, (view, after) in enumerate(zip(views, spent, strict=True)):
        along = np.moveaxis(found, axis, 0)
        for place in sorted(range(len(after)), key=list(map(count, view.holdings)).__getitem__):
            along[place] = np.maximum(along[place], along[after[place]])
    if found.size * len(moves) * (max_swaps or 1) > _MOST_STEPS:
        raise LimitError(f"a limit would take more than {_MOST_STEPS:,} steps to check.")
    for _ in range(max_swaps or 1):
        fewer, found = found, found.copy()
        for gain, needed in moves:
            able = tuple(slice(1, None) if yes else slice(None) for yes in needed)
            left = fewer
            for axis in np.flatnonzero(needed).tolist():
                left = left.take(spent[axis][1:], axis)
            found[able] = np.maximum(found[able], left + gain)
    require(
        max_swaps is not None or bool((found == kept).all()),
        "a state's value is less than a swap or a discard would make of it",
    )
    return found


def _largest_rise(
    found: Whole, kept: Whole, views: Sequence[View], moves: list[tuple[int, list[bool]]]
) -> Fraction:
    """Return the most, over the states worth keeping, that the next look adds to a value."""
    highest, unit = found.max(), 1
    for axis, view in enumerate(views):
        places = [place for place, held in enumerate(view.holdings) if _may_keep(view, held)]
        chances = [view.next_look(view.holdings[place]) for place in places]
        # A pair that overflows earns the most that it could, and so does a chance rounded away.
        price = max((gain for gain, needed in moves if needed[axis]), default=0)
        extras = [
            price * view.overflow(view.holdings[place], row) + (1 - sum(row.values())) * highest
            for place, row in zip(places, chances, strict=True)
        ]
        highest += max(extras)
        rows, denominator = whole_numbers([*chances, dict(enumerate(extras))])
        along = np.moveaxis(found, axis, 0)
        means = [
            sum(chance * along[then] for then, chance in row.items()) + extra * unit
            for row, extra in zip(rows, rows[-1].values(), strict=False)
        ]
        found, kept = np.moveaxis(np.array(means), 0, axis), kept.take(places, axis)
        unit *= denominator
    return Fraction(max(0, (found - kept * unit).max()), unit)


def _may_keep(view: View, held: tuple[tuple[int, int], ...]) -> bool:
    """Leave out what the link has no memories for, and what is no better than a part of it."""
    expiring = bool(held) and view.oldest is not None and held[0][0] >= view.oldest
    return not expiring and count(held) <= (view.storage.buffer or count(held))
