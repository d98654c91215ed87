"""Physical quantities. Each must carry its unit, since kilometres and metres get confused."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from capacity.model import values
from capacity.support.errors import InputError, choose, located
from capacity.support.text import quote

_QUANTITY = re.compile(rf"({values.NUMBER}) ?([^\W\d_].*)")


@dataclass(frozen=True)
class Dimension:
    """A kind of quantity: its units, as powers of ten of the first."""

    powers: Mapping[str, int]
    example: str

    @property
    def unit(self) -> str:
        """The unit that `read` converts to."""
        return next(iter(self.powers))

    def read(self, value: object, key: str) -> float:
        """Return a non-negative quantity, such as "500 m", as a number of `unit`."""
        if not (match := _match(value)):
            raise InputError(
                f'{key} must be a number with a unit, such as "{self.example}", not {quote(value)}.'
            )
        written = re.sub("[µμ]", "u", match[2]).replace(" ", "")
        with located(f"{key} {quote(value)}"):
            power = self.powers[choose(written, self.powers, "unit")]
        amount = values.non_negative(match[1], key)
        result: float = amount * 10**power if power >= 0 else amount / 10**-power
        if math.isinf(result):
            raise InputError(f"{key} must be finite, not {quote(value)}.")
        return result

    def checked(self, value: object, key: str) -> str:
        """Return a valid quantity as the user wrote it."""
        self.read(value, key)
        return values.tidy(str(value))

    def write(self, amount: float) -> str:
        """Return a number of `unit` as text that `read` takes back exactly."""
        return f"{float(amount)!r} {self.unit}"


def has_unit(value: object) -> bool:
    """Tell "120 Hz" from 120, "120" and "1e-3"."""
    return _match(value) is not None


def _match(value: object) -> re.Match[str] | None:
    if not isinstance(value, str) or re.fullmatch(values.NUMBER, text := values.tidy(value)):
        return None
    return _QUANTITY.fullmatch(text)


LENGTH = Dimension({"km": 0, "m": -3}, "20 km")
ATTENUATION = Dimension({"dB/km": 0, "dB/m": 3}, "0.2 dB/km")
LOSS = Dimension({"dB": 0}, "3 dB")
TIME = Dimension({"s": 0, "ms": -3, "us": -6, "ns": -9, "ps": -12}, "10 us")
SLOTS = Dimension({"slots": 0, "slot": 0}, "20 slots")
FREQUENCY = Dimension({"Hz": 0, "mHz": -3, "kHz": 3, "MHz": 6, "GHz": 9}, "120 Hz")
