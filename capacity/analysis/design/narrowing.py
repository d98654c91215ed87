"""Bounding a threshold when the margin itself is only bounded."""

import math

from capacity.analysis.design.dial import Dial, Reading
from capacity.support.errors import InputError

# Where some values are in doubt, each edge of the doubt is found to this share of its width.
_EDGE_OF_DOUBT = 0.1

# Halving a range of doubles, by ratio and then by difference, takes fewer steps than this.
_MOST_HALVINGS = 150


def narrow(dial: Dial) -> None:
    """Close in from both sides on the values that are in doubt, until time is up."""
    for _ in range(_MOST_HALVINGS):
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
    """Go half way from a value in doubt to a known one, but by a factor of 4 at most."""
    value = (doubt + known) / 2
    if doubt > 0:
        value = min(max(value, doubt / 4), doubt * 4)
    elif dial.whole:
        value = 1
    if max(doubt, known) > 16 * min(doubt, known) > 0 and doubt > known:
        value = math.sqrt(doubt * known)
    return round(value) if dial.whole else value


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
