"""The range of each numeric key, for the searches that look for a threshold in it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from capacity.model import units
from capacity.model.durations import MAX_SLOTS, dimension_of
from capacity.model.link import DURATION_KEYS, MAX_BUFFER, MAX_CHANNELS, Link, awaits_herald
from capacity.model.network.checks import MAX_NODES
from capacity.model.network.network import MOST_ROUTES
from capacity.model.settings import WHOLE_KEYS, apply, find_key, require_not_for_drawing
from capacity.model.switch import Rates, Switch
from capacity.model.vectors import rate_vector
from capacity.support.errors import InputError
from capacity.support.text import figure

Fits = Literal["at least", "at most", "always", "never", "undecided"]

# For each key, the end of its range that is hardest on a load, then the end that is easiest.
# Where a range has no end, this gives a value far past any hardware. Durations are in slots.
RANGES: dict[str, tuple[float, float]] = {
    "p": (0, 1),
    "q": (0, 1),
    "efficiency": (0, 1),
    "fidelity": (0.25, 1),
    "swap_fidelity": (0.25, 1),
    "target": (1, 0.25),
    "length": (1e12, 0),
    "attenuation": (1e12, 0),
    "loss": (1e12, 0),
    "slot": (1e12, 1e-30),
    "load": (1e30, 0),
    "rate": (1e30, 0),
    "attempts": (1, 10**18),
    "period": (MAX_SLOTS, 1e-18),
    "channels": (1, MAX_CHANNELS),
    "memories": (1, 10**4),
    "max_swaps": (1, 10**7),
    "max_routes": (1, MOST_ROUTES),
    "max_hops": (1, MAX_NODES),
    "buffer": (1, MAX_BUFFER),
    "cutoff": (0, MAX_SLOTS),
    "lifetime": (1e-3, MAX_SLOTS),
    "coherence": (1e-3, MAX_SLOTS),
    "dephasing": (1e-3, MAX_SLOTS),
    "min_fidelity": (1, 0),
}


class KeyRange:
    """The values that one key of a switch can take. Durations are in slots.

    Attributes:
        switch: With the `rates`, if any were given, as its own.
        hardest, easiest: The ends of the key's range.
        whole: Whether its values are whole numbers.
    """

    def __init__(self, switch: Switch, vary: str, rates: Rates | None = None) -> None:
        """Find the key `vary`, and refuse one that has no threshold."""
        vector, key = rate_vector(switch, rates), find_key(switch, vary)
        if key.field == "rounds":
            raise InputError(
                "rounds has no threshold: too few miss the target, and too many waste pairs. "
                "Sweep it."
            )
        require_not_for_drawing(key)
        if key.field not in RANGES:
            raise InputError(f"{key.field} is not a single number, so it has no threshold.")
        if rates is not None:
            if key.field == "slot":
                raise InputError(
                    "a threshold in slot needs the rates, in Hz, to be the switch's own."
                )
            pairs = zip(switch.requests, vector.tolist(), strict=True)
            switch = replace(switch, requests=tuple(replace(r, rate=rate) for r, rate in pairs))
        if key.field == "slot" and any(map(_has_period_in_seconds, switch.links)):
            raise InputError(
                "slot has no threshold where a link has a period in seconds, or one that follows "
                "from its length: a longer slot then holds more tries as well as more requests. "
                "Sweep it."
            )
        self.switch, self.key = switch, key
        self.hardest, self.easiest = RANGES[key.field]
        self.whole = key.field in (*WHOLE_KEYS, "cutoff")
        self._dimension = units.SLOTS if key.field in DURATION_KEYS else key.dimension

    def switch_at(self, value: float) -> Switch:
        """Return the switch with the key set to `value`."""
        setting = self._dimension.write(value) if self._dimension else value
        return apply(self.switch, [(self.key.text, setting)])

    def ease(self, value: float) -> float:
        """Return a number that grows as the value gets easier on the load."""
        return value if self.hardest < self.easiest else -value

    @property
    def side(self) -> Fits:
        """The side of a threshold on which the load fits."""
        return "at least" if self.hardest < self.easiest else "at most"

    def as_given(self, value: float) -> float:
        """Return a value in `unit`."""
        if self._dimension is units.SLOTS and self.switch.slot_seconds:
            return value * self.switch.slot_seconds
        return int(value) if self.whole else float(value)

    @property
    def unit(self) -> str | None:
        """The unit that the user gets: durations are in seconds if a slot has a length."""
        if self._dimension is units.SLOTS and self.switch.slot_seconds:
            return units.TIME.unit
        return self._dimension.unit if self._dimension else None


def written(
    value: float, unit: str | None, digits: int, rounded: Callable[[float, int], float]
) -> str:
    """Write a value as a switch file takes it, `rounded` to so many digits unless it is whole."""
    if unit == "s" and value < 1:
        value, unit = (value * 1e3, "ms") if value >= 1e-3 else (value * 1e6, "us")
    number = str(value)
    if not isinstance(value, int):
        number = figure(rounded(value, digits), digits, commas=False)
    if unit == "slots" and number == "1":
        unit = "slot"
    return f"{number} {unit}" if unit else number


def _has_period_in_seconds(link: Link) -> bool:
    if link.period is None:
        return False
    return awaits_herald(link) or dimension_of(link.period) is units.TIME
