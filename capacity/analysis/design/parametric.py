"""The margin as a function of one key, and what each value that was tried has proved."""

import math
from typing import NamedTuple

from capacity.analysis.budget import Budget
from capacity.analysis.margins.bottlenecks import bottleneck_of
from capacity.analysis.margins.bracket import bracket
from capacity.analysis.margins.evidence import Inequality
from capacity.lp.groups import TooRareError
from capacity.lp.methods import Methods
from capacity.lp.stopping import StoppingRule
from capacity.model import Link, Switch, units
from capacity.model.delivery import UnpurifiableError
from capacity.model.durations import MAX_SLOTS, dimension_of
from capacity.model.link import DURATION_KEYS, MAX_BUFFER, MAX_CHANNELS
from capacity.model.settings import WHOLE_KEYS, Key, apply
from capacity.support import progress
from capacity.support.errors import InputError

GAP = 1e-10

# A lower bound on a margin of exactly 1 is at least this.
ONE = 1 - 1e-9

# Bounds that are this near have met, whichever side of 1 they are on.
_MET = 2e-7

# An inexact search may use this share of the time left, so that a dozen more can follow.
_SHARE = 1 / 6

# For each key, the end of its range that is hardest on a load, then the end that is easiest.
# Where a range has no end, this gives a value far past any hardware. Durations are in slots.
ENDS: dict[str, tuple[float, float]] = {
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
    "period": (MAX_SLOTS, 1e-18),
    "channels": (1, MAX_CHANNELS),
    "memories": (1, 10**4),
    "max_swaps": (1, 10**7),
    "buffer": (1, MAX_BUFFER),
    "cutoff": (0, MAX_SLOTS),
    "lifetime": (1e-3, MAX_SLOTS),
    "coherence": (1e-3, MAX_SLOTS),
    "min_fidelity": (1, 0),
}

# Where some values are in doubt, each edge of the doubt is found to this share of its width.
_EDGE_OF_DOUBT = 0.1

# A trial goes this much further than a straight line says, and at least this share of the way.
_OVERSHOOT, _LEAST_SHARE = 1.2, 0.02

_MOST_ROUNDS = 60


class Reading(NamedTuple):
    """The bounds on the margin at one value."""

    lower: float
    upper: float
    bottleneck: Inequality | None

    @property
    def fits(self) -> bool:
        """Whether the load is proved to fit."""
        return self.lower >= ONE

    @property
    def fails(self) -> bool:
        """Whether it is proved not to, as nearly as the arithmetic can tell."""
        return not self.fits and (self.upper < 1 or self.upper <= self.lower * (1 + _MET))


class Dial:
    """Sets one key, and reads the margin.

    Attributes:
        readings: By value, all that have been taken.
    """

    def __init__(self, switch: Switch, key: Key, budget: Budget) -> None:
        if key.field == "slot" and any(map(_has_own_clock, switch.links)):
            raise InputError(
                "slot has no threshold where a link has a period in seconds: a longer slot then "
                "holds more tries as well as more requests. Sweep it."
            )
        self._switch, self._key, self.budget = switch, key, budget
        self.hardest, self.easiest = ENDS[key.field]
        self.whole = key.field in (*WHOLE_KEYS, "cutoff")
        self._dimension = units.SLOTS if key.field in DURATION_KEYS else key.dimension
        self.readings: dict[float, Reading] = {}

    def read(self, value: float) -> Reading:
        """Bound the margin at `value`."""
        if value not in self.readings:
            progress.report(f"Trying {self._key.text} = {value:.10g}")
            with progress.watch(None):
                self.readings[value] = self._solve(value)
        return self.readings[value]

    def ease(self, value: float) -> float:
        """Return a number that grows as the value gets easier on the load."""
        return value if self.hardest < self.easiest else -value

    def as_given(self, value: float) -> float:
        """Return a value in `unit`."""
        if self._dimension is units.SLOTS and self._switch.slot_seconds:
            return value * self._switch.slot_seconds
        return int(value) if self.whole else float(value)

    @property
    def unit(self) -> str | None:
        """The unit that the user gets: durations are in seconds if a slot has a length."""
        if self._dimension is units.SLOTS and self._switch.slot_seconds:
            return units.TIME.unit
        return self._dimension.unit if self._dimension else None

    def _solve(self, value: float) -> Reading:
        setting = self._dimension.write(value) if self._dimension else value
        try:
            switch = apply(self._switch, [(self._key.text, setting)])
        except UnpurifiableError:
            return Reading(0.0, 0.0, None)
        rates, budget = switch.rates, self.budget.part(_SHARE)
        if not rates.any():
            return Reading(math.inf, math.inf, None)

        def clear(lower: float, upper: float) -> bool:
            """Bounds that need not meet are enough once they are well to one side of 1."""
            return budget.inexact and upper - lower < max(lower - 1, 1 - upper) / 2

        try:
            found = bracket(
                Methods(switch), 0 * rates, rates, StoppingRule(GAP, settled=clear), budget
            )
        except TooRareError:
            return Reading(0.0, 0.0, None)
        return Reading(found.lower, found.upper, bottleneck_of(found.cut, switch))


def _has_own_clock(link: Link) -> bool:
    return link.period is not None and dimension_of(link.period) is units.TIME


def narrow(dial: Dial) -> None:
    """Close in from both sides on the values that are in doubt, until time is up."""
    for _ in range(_MOST_ROUNDS):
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
    """Go from a value in doubt toward a known one, just past where the doubt should end."""
    value = doubt + _share_of_the_way(dial, doubt, known) * (known - doubt)
    if doubt > 0:  # The known value may be a far end of the range.
        value = min(max(value, doubt / 4), doubt * 4)
    if not dial.whole:
        return value
    if doubt == 0:
        return 1
    return math.ceil(value) if known > doubt else math.floor(value)


def _share_of_the_way(dial: Dial, doubt: float, known: float) -> float:
    """Take the bound that has to cross 1 for a straight line, but never go more than half way."""
    here, there = dial.readings[doubt], dial.readings.get(known)
    if there is None:
        return 0.5
    start, end = (here.lower, there.lower) if there.fits else (here.upper, there.upper)
    if not math.isfinite(start + end) or start == end:
        return 0.5
    return min(max(_OVERSHOOT * (1 - start) / (end - start), _LEAST_SHARE), 0.5)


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
