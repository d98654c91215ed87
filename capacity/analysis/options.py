"""Checks on the options that several questions take."""

from capacity.model import values
from capacity.support.errors import InputError
from capacity.support.text import quote


def fraction(value: object, key: str, least: float) -> float:
    """Read a number from `least` up to, but not including, 1."""
    result = values.number(value, key)
    if not least <= result < 1:
        raise InputError(f"{key} must be at least {least:g} and less than 1, not {quote(value)}.")
    return result
