"""The margin ρ(v) as a function of the value v of one key, and the search for ρ(v) = 1.

ρ is taken to be monotone, from the *hardest* end of the key's range to the *easiest*. Each value
that is tried gets bounds on ρ, and so *fits* (ρ ≥ 1), *fails* (ρ < 1), or is *undecided*.

- While every value is decided, `find_threshold` uses Brent's method (Brent 1973), or for a key of
  whole numbers, doubling and bisection.
- Once one is not, the threshold can only be bounded. `narrow_undecided` then closes in on the
  undecided interval from both sides, by false position.
"""

import math
from contextlib import suppress
from typing import Literal, NamedTuple

from capacity.analysis.budget import Budget
from capacity.analysis.margins.bracket import bracket
from capacity.analysis.margins.evidence import Inequality, bottleneck_of
from capacity.lp.groups import TooRareError
from capacity.lp.methods import Methods
from capacity.lp.stopping import StoppingRule
from capacity.model import Link, Switch, units
from capacity.model.delivery import UnpurifiableError
from capacity.model.durations import MAX_SLOTS, dimension_of
from capacity.model.link import DURATION_KEYS, MAX_BUFFER, MAX_CHANNELS, awaits_herald
from capacity.model.settings import WHOLE_KEYS, Key, apply
from capacity.support import progress
from capacity.support.errors import InputError

Fits = Literal["at least", "at most", "always", "never", "undecided"]

_GAP = 1e-10

# A lower bound on a margin of exactly 1 is at least this.
_NEARLY_ONE = 1 - 1e-9

# Bounds that are this near have met, whichever side of 1 they are on.
_MET = 2e-7

# An inexact search may use this share of the time left, so that a dozen more can follow.
_TIME_SHARE = 1 / 6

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
    "buffer": (1, MAX_BUFFER),
    "cutoff": (0, MAX_SLOTS),
    "lifetime": (1e-3, MAX_SLOTS),
    "coherence": (1e-3, MAX_SLOTS),
    "dephasing": (1e-3, MAX_SLOTS),
    "min_fidelity": (1, 0),
}

# These keys' easiest ends cost no more than other values, so they are tried before any doubling.
# On two links, that showed 15 times sooner that no buffer is enough.
_CHEAP_ENDS = ("buffer", "cutoff")

# Each end of an undecided interval is found to this share of its width.
_RESOLUTION = 0.1

# A step goes this much further than false position says, and at least this share of the way.
_OVERSHOOT, _LEAST_SHARE = 1.2, 0.02

_MOST_ROUNDS = 60


class MarginBounds(NamedTuple):
    """The bounds on the margin at one value."""

    lower: float
    upper: float
    bottleneck: Inequality | None

    @property
    def fits(self) -> bool:
        """Whether the load is proved to fit."""
        return self.lower >= _NEARLY_ONE

    @property
    def fails(self) -> bool:
        """Whether it is proved not to, as nearly as the arithmetic can tell."""
        return not self.fits and (self.upper < 1 or self.upper <= self.lower * (1 + _MET))


class ParametricMargin:
    """Bounds the margin of a switch's own rates at any value of one key.

    Attributes:
        hardest, easiest: The ends of the key's range.
        whole: Whether its values are whole numbers.
        tried: The bounds at each value so far.
    """

    def __init__(self, switch: Switch, key: Key, budget: Budget) -> None:
        if key.field == "slot" and any(map(_has_period_in_seconds, switch.links)):
            raise InputError(
                "slot has no threshold where a link has a period in seconds, or one that follows "
                "from its length: a longer slot then holds more tries as well as more requests. "
                "Sweep it."
            )
        self.switch, self.key, self.budget = switch, key, budget
        self.hardest, self.easiest = RANGES[key.field]
        self.whole = key.field in (*WHOLE_KEYS, "cutoff")
        self._dimension = units.SLOTS if key.field in DURATION_KEYS else key.dimension
        self.tried: dict[float, MarginBounds] = {}

    def at(self, value: float) -> MarginBounds:
        """Bound the margin at `value`."""
        if value not in self.tried:
            progress.report(f"Trying {self.key.text} = {value:.10g}")
            with progress.watch(None):
                self.tried[value] = self._solve(value)
        return self.tried[value]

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

    def _solve(self, value: float) -> MarginBounds:
        """Set the key, and bound the margin. A switch that can serve next to nothing has 0."""
        setting = self._dimension.write(value) if self._dimension else value
        try:
            switch = apply(self.switch, [(self.key.text, setting)])
        except UnpurifiableError:
            return MarginBounds(0.0, 0.0, None)
        rates, budget = switch.rates, self.budget.part(_TIME_SHARE)
        if not rates.any():
            return MarginBounds(math.inf, math.inf, None)

        def decided(lower: float, upper: float) -> bool:
            """Bounds that need not meet are enough once they are well to one side of 1."""
            return budget.inexact and upper - lower < max(lower - 1, 1 - upper) / 2

        try:
            found = bracket(
                Methods(switch), 0 * rates, rates, StoppingRule(_GAP, settled=decided), budget
            )
        except TooRareError:
            return MarginBounds(0.0, 0.0, None)
        return MarginBounds(found.lower, found.upper, bottleneck_of(found.cut, switch))


def _has_period_in_seconds(link: Link) -> bool:
    if link.period is None:
        return False
    return awaits_herald(link) or dimension_of(link.period) is units.TIME


class UndecidedError(Exception):
    """A value was neither proved to fit nor proved not to, or time is up."""


def find_threshold(parametric: ParametricMargin) -> tuple[Fits, float]:
    """Return which values fit, and the threshold or else the end of the range that shows it.

    Raises UndecidedError unless every value that it tries is decided.
    """
    if _decided_at(parametric, parametric.hardest).fits:
        return "always", parametric.hardest
    if parametric.key.field in _CHEAP_ENDS:
        with suppress(InputError):  # A long cutoff may break min_fidelity.
            if parametric.at(parametric.easiest).fails:
                return "never", parametric.easiest
    value = _bisect_whole(parametric) if parametric.whole else _brent(parametric)
    return ("never", parametric.easiest) if value is None else (parametric.side, value)


def _decided_at(parametric: ParametricMargin, value: float) -> MarginBounds:
    """Bound the margin at `value`. Raise UndecidedError if that decides nothing, or time is up."""
    if parametric.tried and parametric.budget.spent:
        raise UndecidedError
    bounds = parametric.at(value)
    if not (bounds.fits or bounds.fails):
        raise UndecidedError
    return bounds


def _brent(parametric: ParametricMargin) -> float | None:
    """Solve ρ(v) = 1 by Brent's method. Return the hardest value seen to fit, if any does."""
    from scipy.optimize import brentq

    at_easiest = _decided_at(parametric, parametric.easiest)
    if at_easiest.fails:
        return None
    # If ρ only just reaches 1, aim a little lower, so that there is a change of sign to find.
    target = min(1.0, at_easiest.lower * (1 - 2 * _GAP))
    fitting = [parametric.easiest]

    def surplus(value: float) -> float:
        """Return (ρ − target)/(ρ + target), in a form that allows an infinite ρ."""
        scale = _decided_at(parametric, value).lower
        if scale >= target:
            fitting.append(value)
        return 1 - 2 * target / (scale + target)

    # Thresholds span many orders of magnitude, so first go from 1 by factors of 4.
    low, high = sorted((parametric.hardest, parametric.easiest))
    high_fits = parametric.easiest > parametric.hardest
    probe = min(high, 1.0)
    while high > 4 * low and probe > 1e-200:
        if (surplus(probe) >= 0) == high_fits:
            high = probe
        else:
            low = probe
        probe = high / 4 if high == probe else low * 4
    brentq(surplus, low, high, xtol=1e-200, rtol=1e-11, maxiter=1000)
    return float(min(fitting, key=parametric.ease))


def _bisect_whole(parametric: ParametricMargin) -> int | None:
    """Return the least whole value that fits, if any does, by doubling and then bisection.

    Large values are expensive or too large to solve, so none is tried early.
    """
    refusals: dict[int, InputError] = {}

    def high_enough(value: int) -> bool:
        """Tell whether the search should go lower: the value fits, or is too large to solve."""
        try:
            return _decided_at(parametric, value).fits
        except InputError as error:
            refusals[value] = error
            return True

    low, high = int(parametric.hardest), int(parametric.hardest) + 1
    while not high_enough(high):
        if high == parametric.easiest:
            return None
        low, high = high, min(2 * high, int(parametric.easiest))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if high_enough(middle) else (middle, high)
    if high in refusals:
        refusal = refusals[high]
        raise type(refusal)(f"no value up to {low:,} lets the load fit. At {high:,}, {refusal}")
    return high


def narrow_undecided(parametric: ParametricMargin) -> None:
    """Try values on both sides of the undecided ones, until that gains little or time is up."""
    for _ in range(_MOST_ROUNDS):
        values = [] if parametric.budget.spent else _next_values(parametric)
        if not values:
            return
        for value in values:
            try:
                parametric.at(value)
            except InputError:  # Too large to try, which proves nothing.
                parametric.tried[value] = MarginBounds(0.0, math.inf, None)


def _next_values(parametric: ParametricMargin) -> list[float]:
    """Return a value just beyond each end of the undecided interval, unless that end is found."""
    fitting = hardest_fitting(parametric)
    failing = nearest_failing(parametric, fitting)
    first = parametric.hardest if failing is None else failing
    last = parametric.easiest if fitting is None else fitting
    undecided = sorted(
        (
            value
            for value, bounds in parametric.tried.items()
            if parametric.ease(first) <= parametric.ease(value) <= parametric.ease(last)
            and not (bounds.fits or bounds.fails)
        ),
        key=parametric.ease,
    )
    if not undecided:
        return []
    resolution = max(_RESOLUTION * abs(undecided[-1] - undecided[0]), 1e-6 * abs(undecided[0]))
    values = [
        _step_toward(parametric, end, known)
        for end, known in ((undecided[-1], last), (undecided[0], first))
        if abs(known - end) > resolution
    ]
    return [value for value in values if value not in parametric.tried]


def _step_toward(parametric: ParametricMargin, undecided: float, known: float) -> float:
    """Go from an undecided value toward a `known` one, to just where the bounds should decide."""
    value = undecided + _false_position(parametric, undecided, known) * (known - undecided)
    if undecided > 0:  # The known value may be a far end of the range.
        value = min(max(value, undecided / 4), undecided * 4)
    if not parametric.whole:
        return value
    if undecided == 0:
        return 1
    return math.ceil(value) if known > undecided else math.floor(value)


def _false_position(parametric: ParametricMargin, undecided: float, known: float) -> float:
    """Return the share of the way to `known` at which a bound would cross 1, were it linear.

    That is the lower bound if `known` fits, and otherwise the upper. The share is at most a half.
    """
    here, there = parametric.tried[undecided], parametric.tried.get(known)
    if there is None:
        return 0.5
    start, end = (here.lower, there.lower) if there.fits else (here.upper, there.upper)
    if not math.isfinite(start + end) or start == end:
        return 0.5
    return min(max(_OVERSHOOT * (1 - start) / (end - start), _LEAST_SHARE), 0.5)


def hardest_fitting(parametric: ParametricMargin) -> float | None:
    """Return the hardest value that is proved to fit. Rounding is overlooked only if it must be."""
    fitting = [value for value, bounds in parametric.tried.items() if bounds.fits]
    if not parametric.whole:
        fitting = [value for value in fitting if parametric.tried[value].lower >= 1] or fitting
    return min(fitting, key=parametric.ease, default=None)


def nearest_failing(parametric: ParametricMargin, fitting: float | None) -> float | None:
    """Return the easiest value that is proved not to fit, of those harder than `fitting`."""
    limit = math.inf if fitting is None else parametric.ease(fitting)
    failing = [
        v
        for v, bounds in parametric.tried.items()
        if bounds.upper < 1 and parametric.ease(v) < limit
    ]
    return max(failing, key=parametric.ease, default=None)
