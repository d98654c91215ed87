"""Bounding a threshold when the margin itself is only bounded."""

import math

from capacity.analysis.design.dial import Dial, Reading
from capacity.support.errors import InputError

# Where some values are in doubt, each edge of the doubt is found to this share of its width.
_EDGE_OF_DOUBT = 0.1

# A trial goes this much further than a straight line says, and at least this share of the way.
_OVERSHOOT, _LEAST_SHARE = 1.2, 0.02

_MOST_ROUNDS = 60


def narrow(dial: Dial) -> None:
    """Close in from both sides on the values that are in doubt, until time is up."""
    for _ in range(_MOST_ROUNDS):
        trials = [] if dial.budget.spent else _worth_trying(dial)
        if not trials:
            return
        for value in trials:
            try:
                dial.read(value)
            except InputError:  # Too large to try, which proves nothing.
                dial.readings[value] = Reading(0.0, math.inf, None)


def _worth_trying(dial: Dial) -> list[float]:
    fitting = hardest_fitting(dial)
    failing = nearest_failing(dial, fitting)
    first = dial.hardest if failing is None else failing
    last = dial.easiest if fitting is None else fitting
    doubtful = sorted(
        (
            value
            for value, reading in dial.readings.items()
            if dial.ease(first) <= dial.ease(value) <= dial.ease(last)
            and not (reading.fits or reading.fails)
        ),
        key=dial.ease,
    )
    if not doubtful:
        return []
    fine = max(_EDGE_OF_DOUBT * abs(doubtful[-1] - doubtful[0]), 1e-6 * abs(doubtful[0]))
    trials = [
        _toward(dial, doubt, known)
        for doubt, known in ((doubtful[-1], last), (doubtful[0], first))
        if abs(known - doubt) > fine
    ]
    return [value for value in trials if value not in dial.readings]


def _toward(dial: Dial, doubt: float, known: float) -> float:
    """Go from a value in doubt toward a known one, just past where the doubt should end."""
    value = doubt + _share_of_the_way(dial, doubt, known) * (known - doubt)
    if doubt > 0:  # The known value may be a far end of the range.
        value = min(max(value, doubt / 4), doubt * 4)
    if not dial.whole:
        return value
    if doubt == 0:
        return 1
    return math.ceil(value) if known > doubt else math.floor(value)


def _share_of_the_way(dial: Dial, doubt: float, known: float) -> float:
    """Take the bound that has to cross 1 for a straight line, but never go more than half way."""
    here, there = dial.readings[doubt], dial.readings.get(known)
    if there is None:
        return 0.5
    start, end = (here.lower, there.lower) if there.fits else (here.upper, there.upper)
    if not math.isfinite(start + end) or start == end:
        return 0.5
    return min(max(_OVERSHOOT * (1 - start) / (end - start), _LEAST_SHARE), 0.5)


def hardest_fitting(dial: Dial) -> float | None:
    """Return the hardest value that is proved to fit. Rounding is overlooked only if it must be."""
    fitting = [value for value, reading in dial.readings.items() if reading.fits]
    if not dial.whole:
        fitting = [value for value in fitting if dial.readings[value].lower >= 1] or fitting
    return min(fitting, key=dial.ease, default=None)


def nearest_failing(dial: Dial, fitting: float | None) -> float | None:
    """Return the easiest value that is proved not to fit, of those harder than `fitting`."""
    limit = math.inf if fitting is None else dial.ease(fitting)
    failing = [
        v for v, reading in dial.readings.items() if reading.upper < 1 and dial.ease(v) < limit
    ]
    return max(failing, key=dial.ease, default=None)
