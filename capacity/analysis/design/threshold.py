"""How much is enough: the value of a key at which a load just fits."""

import math
from dataclasses import replace
from functools import cache

from capacity.analysis.design.threshold_result import Fits, Threshold
from capacity.analysis.margins.bottlenecks import bottleneck_of
from capacity.analysis.margins.bracket import bracket
from capacity.analysis.margins.inequalities import Inequality
from capacity.lp.bounds import Goal
from capacity.lp.groups import TooRareError
from capacity.lp.methods import Methods
from capacity.model import Rates, Switch
from capacity.model.link import MAX_CHANNELS
from capacity.model.settings import WHOLE_KEYS, Key, apply, find_key
from capacity.model.vectors import rate_vector
from capacity.support import progress
from capacity.support.errors import InputError, LimitError

_GAP = 1e-10

# A lower bound on a margin of exactly 1 is at least this.
_ONE = 1 - 1e-9

# For each key, the end of its range that is hardest on a load, then the end that is easiest.
# Where a range has no end, this gives a value far past any hardware.
_ENDS: dict[str, tuple[float, float]] = {
    "p": (0, 1),
    "q": (0, 1),
    "efficiency": (0, 1),
    "fidelity": (0.25, 1),
    "target": (1, 0.25),
    "length": (1e12, 0),
    "attenuation": (1e12, 0),
    "loss": (1e12, 0),
    "slot": (1e12, 1e-30),
    "load": (1e30, 0),
    "rate": (1e30, 0),
    "attempts": (1, 10**18),
    "channels": (1, MAX_CHANNELS),
    "memories": (1, 10**4),
    "max_swaps": (1, 10**7),
}


def threshold(switch: Switch, vary: str, rates: Rates | None = None) -> Threshold:
    """Find the value of the key `vary` at which `rates`, or the switch's own, just fit.

    The key is named as in `Switch.with_settings`: "p" for every link, or "alice.length" for one.

    >>> switch = Switch.from_arrays(p=[0.5, 0.8], requests=[(0, 1)])
    >>> round(threshold(switch, "p", [0.09]).value, 9)
    0.3
    """
    vector, key = rate_vector(switch, rates), find_key(switch, vary)
    if key.field not in _ENDS:
        raise InputError(f"{key.field} is not a single number, so it has no threshold.")
    if rates is not None:
        if key.field == "slot":
            raise InputError("a threshold in slot needs the rates, in Hz, to be the switch's own.")
        pairs = zip(switch.requests, vector.tolist(), strict=True)
        switch = replace(switch, requests=tuple(replace(r, rate=rate) for r, rate in pairs))
    dial, (hardest, easiest) = _Dial(switch, key), _ENDS[key.field]
    if dial.scale(hardest) >= _ONE:
        return dial.result("always", hardest)
    search = _least_whole if key.field in WHOLE_KEYS else _crossing
    value = search(dial, hardest, easiest)
    if value is None:
        return dial.result("never", easiest)
    return dial.result("at least" if hardest < easiest else "at most", value)


class _Dial:
    """The margin as a function of one key."""

    def __init__(self, switch: Switch, key: Key) -> None:
        self._switch, self._key = switch, key
        self._solved = cache(self._solve)

    def scale(self, value: float) -> float:
        """Return a lower bound on the margin at `value`."""
        return self._solved(value)[0]

    def result(self, fits: Fits, value: float) -> Threshold:
        """Describe the switch at `value`."""
        (scale, bottleneck), key = self._solved(value), self._key
        found = value if fits in ("at least", "at most") else None
        unit = key.dimension.unit if key.dimension else None
        return Threshold(key.text, fits, found, unit, scale, bottleneck, self._switch)

    def _solve(self, value: float) -> tuple[float, Inequality | None]:
        key = self._key
        progress.report(f"Trying {key.text} = {value:.10g}")
        setting = key.dimension.write(value) if key.dimension else value
        switch = apply(self._switch, [(key.text, setting)])
        if not (rates := switch.rates).any():
            return math.inf, None
        try:
            with progress.watch(None):
                found = bracket(Methods(switch), 0 * rates, rates, Goal(_GAP))
        except TooRareError:
            return 0.0, None
        return found.lower, bottleneck_of(found.cut, switch)


def _crossing(dial: _Dial, hardest: float, easiest: float) -> float | None:
    """Return the hardest value that was seen to fit, once Brent's method has closed in on it."""
    from scipy.optimize import brentq

    if (best := dial.scale(easiest)) < _ONE:
        return None
    enough, fitting = min(1.0, best * (1 - 2 * _GAP)), [easiest]

    def surplus(value: float) -> float:
        if (scale := dial.scale(value)) >= enough:
            fitting.append(value)
        return 1 - 2 * enough / (scale + enough)  # Bounded, even where the scale is infinite.

    # Thresholds span many orders of magnitude, so find the right one first.
    low, high = sorted((hardest, easiest))
    fits_high, step = easiest > hardest, min(high, 1.0)
    while high > 4 * low and step > 1e-200:
        low, high = (low, step) if (surplus(step) >= 0) == fits_high else (step, high)
        step = high / 4 if high == step else low * 4
    brentq(surplus, low, high, xtol=1e-200, rtol=1e-11, maxiter=1000)
    return float(min(fitting) if fits_high else max(fitting))


def _least_whole(dial: _Dial, hardest: float, easiest: float) -> int | None:
    """Double and then bisect. Large values are costly or out of reach, so none is tried early."""
    refusals: dict[int, LimitError] = {}

    def enough(value: int) -> bool:
        try:
            return dial.scale(value) >= _ONE
        except LimitError as error:
            refusals[value] = error
            return True

    low, high = int(hardest), int(hardest) + 1
    while not enough(high):
        if high == easiest:
            return None
        low, high = high, min(2 * high, int(easiest))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    if high in refusals:
        raise LimitError(f"no value up to {low:,} lets the load fit. At {high:,}, {refusals[high]}")
    return high
