"""Periods that follow from a link's length: a memory waits for each try's herald.

The *herald* is the message that tells the switch whether a try made a pair. It comes after
2·length/c for `period = "round trip"`, and after length/c for "one way", as from a station at the
midpoint. The pair has been in memory all that time.
"""

import re

from capacity.model import durations, units
from capacity.support.errors import InputError
from capacity.support.text import quote

ROUND_TRIP = "round trip"

# How many times light covers the link's length in one try.
CROSSINGS = {ROUND_TRIP: 2, "one way": 1}

_KM_A_SECOND = 200_000


def word_of(period: object) -> str | None:
    """Return the word in CROSSINGS that a period spells, as "Round-trip" does, or else None."""
    letters = re.sub(r"[\s_-]", "", str(period).casefold())
    return next((word for word in CROSSINGS if word.replace(" ", "") == letters), None)


def checked_period(period: object) -> str:
    """Return a valid `period`: one of the words in CROSSINGS, or a duration as it was written."""
    if word := word_of(period):
        return word
    if not units.has_unit(period):
        raise InputError(
            'period must be a time such as "5 ms", a number of slots such as "20 slots", '
            f'"round trip" or "one way", not {quote(period)}.'
        )
    return durations.checked_positive(period, "period")


def period_in_slots(period: str, length: str | None, slot_seconds: float | None) -> float:
    """Return the time of one try in slots. It is 0 for a word and a length of 0.

    >>> round(period_in_slots("round trip", "60 km", 20e-6), 9)
    30.0
    """
    if period not in CROSSINGS:
        return durations.in_slots(period, "period", slot_seconds)
    if length is None:
        raise InputError(
            f'period = "{period}" needs a length, such as "20 km". A link that is given by p has '
            'none, so change its efficiency instead of p, or give a time, as period = "200 us".'
        )
    if slot_seconds is None:
        raise InputError(
            f'period = "{period}" needs the length of a slot. Add one, as slot = "10 us".'
        )
    seconds = CROSSINGS[period] * units.LENGTH.read(length, "length") / _KM_A_SECOND
    return durations.in_slots(units.TIME.write(seconds), "period", slot_seconds)
