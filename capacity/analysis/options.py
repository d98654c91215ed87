"""Checks on the options that several questions take."""

import math
import time

from capacity.model import values
from capacity.support.errors import InputError
from capacity.support.text import quote

# Seconds for a question whose bounds need not meet, unless the caller says otherwise.
DEFAULT_TIME_LIMIT = 60.0


def fraction(value: object, key: str, least: float) -> float:
    """Read a number from `least` up to, but not including, 1."""
    result = values.number(value, key)
    if not least <= result < 1:
        raise InputError(f"{key} must be at least {least:g} and less than 1, not {quote(value)}.")
    return result


def deadline_after(time_limit: float | None) -> float:
    """Return what `time.monotonic` will read when the limit, in seconds, is up."""
    if time_limit is None:
        return math.inf
    return time.monotonic() + values.positive(time_limit, "the time limit")


class Budget:
    """A question's time, which starts now. With no limit given, only inexact methods have one."""

    def __init__(self, time_limit: float | None) -> None:
        self._given = deadline_after(time_limit)
        self._default = deadline_after(time_limit or DEFAULT_TIME_LIMIT)
        self._earliest = math.inf

    def deadline(self, exact: bool, parts: int = 1) -> float:
        """Return when to stop the first of `parts` equal parts of the work that is left."""
        end, now = self._given if exact else self._default, time.monotonic()
        deadline = now + (end - now) / parts
        self._earliest = min(self._earliest, deadline)
        return deadline

    @property
    def ran_out(self) -> bool:
        """Whether any deadline that was handed out has passed."""
        return time.monotonic() >= self._earliest
