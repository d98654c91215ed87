"""Durations: a time with a unit, which needs the length of a slot, or a number of slots."""

import math

from capacity.model import units, values
from capacity.support.errors import InputError, LimitError
from capacity.support.text import quote

# Whole numbers of slots stay exact in a double up to here.
MAX_SLOTS = 10**15


def dimension_of(duration: object) -> units.Dimension:
    """Tell "20 slots" from "5 ms"."""
    return units.SLOTS if "slot" in str(duration).casefold() else units.TIME


def checked(duration: object, key: str) -> str:
    """Return a valid duration as the user wrote it."""
    if not units.has_unit(duration):
        raise InputError(
            f'{key} must be a time such as "5 ms", or a number of slots such as "20 slots", '
            f"not {quote(duration)}."
        )
    return dimension_of(duration).checked(duration, key)


def checked_positive(duration: object, key: str) -> str:
    """Return a valid duration, other than zero, as the user wrote it."""
    text = checked(duration, key)
    if dimension_of(text).read(text, key) == 0:
        raise InputError(f"{key} must be longer than zero, not {quote(duration)}.")
    return text


def in_slots(duration: str, key: str, slot_seconds: float | None) -> float:
    """Return a duration as a number of slots, which need not be whole."""
    dimension = dimension_of(duration)
    slots = dimension.read(duration, key)
    if dimension is units.TIME:
        if slot_seconds is None:
            raise InputError(
                f"{key} = {quote(duration)} needs the length of a slot. Add one, as "
                'slot = "10 us", or give a number of slots, as "20 slots".'
            )
        slots /= slot_seconds
    return values.number(slots, f"{key} in slots")


def whole_slots(duration: str, key: str, slot_seconds: float | None) -> int:
    """Round a duration down to whole slots.

    >>> whole_slots("0.3 ms", "cutoff", 1e-4)
    3
    """
    slots = in_slots(duration, key, slot_seconds)
    if slots > MAX_SLOTS:
        raise LimitError(f"{key} is {slots:.3g} slots, and the limit is {MAX_SLOTS:.0e}.")
    # In binary, 0.3 ms is a hair under three slots of 0.1 ms.
    return round(slots) if math.isclose(slots, round(slots), rel_tol=1e-15) else math.floor(slots)
