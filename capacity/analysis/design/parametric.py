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
from typing import NamedTuple

from capacity.analysis.budget import Budget
from capacity.analysis.margins.bracket import bracket
from capacity.analysis.margins.evidence import Inequality, bottleneck_of
from capacity.lp.groups import TooRareError
from capacity.lp.methods import Methods
from capacity.lp.stopping import StoppingRule
from capacity.model import Rates, Switch
from capacity.model.delivery import UnpurifiableError
from capacity.model.ranges import Fits, KeyRange
from capacity.support import progress
from capacity.support.errors import InputError

_GAP = 1e-10

# A lower bound on a margin of exactly 1 is at least this.
_NEARLY_ONE = 1 - 1e-9

# Bounds that are this near have met, whichever side of 1 they are on.
_MET = 2e-7

# An inexact search may use this share of the time left, so that a dozen more can follow.
_TIME_SHARE = 1 / 6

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


class ParametricMargin(KeyRange):
    """Bounds the margin of a switch's rates at any value of one key.

    Attributes:
        tried: The bounds at each value so far.
    """

    def __init__(self, switch: Switch, vary: str, rates: Rates | None, budget: Budget) -> None:
        super().__init__(switch, vary, rates)
        self.budget = budget
        self.tried: dict[float, MarginBounds] = {}

    def at(self, value: float) -> MarginBounds:
        """Bound the margin at `value`."""
        if value not in self.tried:
            progress.report(f"Trying {self.key.text} = {value:.10g}")
            with progress.watch(None):
                self.tried[value] = self._solve(value)
        return self.tried[value]

    def _solve(self, value: float) -> MarginBounds:
        """Set the key, and bound the margin. A switch that can serve next to nothing has 0."""
        try:
            switch = self.switch_at(value)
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
