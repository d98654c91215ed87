"""Stochastic root finding: the value of a key at which a target is just met.

The target is taken to be monotone: met at every value easier than some threshold, and missed at
every harder one. A *trial* simulates one value, and shows that it meets the target, or that it
fails, or neither. The threshold lies between the easiest value that fails and the hardest that
meets, unless a trial erred. The k-th trial may err with probability α·c/((k + c − 1)(k + c)).
These add up to α, so the interval holds however many trials there are, and whenever they stop.

1. Step outward, by growing factors, until one value meets the target and another fails.
2. Bisect, until a trial is undecided or the interval is nearly narrow enough.
3. Estimate the root by regression, and try values on both sides of it. Each undecided trial
   doubles the length of the next. The estimate only guides the search, and proves nothing.
"""

import math
from collections.abc import Callable, Iterator
from itertools import count
from typing import Literal, NamedTuple

import numpy as np

from capacity.model.ranges import KeyRange

# The c above. A search usually ends within so many trials, and they share half of the risk.
_USUAL_TRIALS = 20

# After so many steps that fail, the easiest value is tried, in case nothing helps.
_STEPS_BEFORE_THE_END = 4

# On the logarithmic scale, this far from 1 is the same as the end of the range.
_FARTHEST = 70.0

# These keys matter by their distance from 1, so that is what is searched on a logarithmic scale.
_FIDELITIES = ("fidelity", "swap_fidelity", "target", "min_fidelity")


class Trial(NamedTuple):
    """What one simulation showed.

    Attributes:
        outcome: "refused" is for a value that cannot be simulated. "futile" is a failure that no
            easier value could mend.
        share: The estimated share of the worst type's requests that are on time.
        effort: The length of the run, as a multiple of the shortest.
        reason: Why it was undecided or refused.
    """

    outcome: Literal["meets", "fails", "futile", "undecided", "refused"]
    share: float = math.nan
    effort: float = 1.0
    reason: str = ""


class RootSearch:
    """One search. It can be stopped at any time, by an exception from a trial.

    Attributes:
        trials: The latest trial of each value.
        fails_at: The easiest value that was shown to fail, if any.
        meets_at: The hardest that was shown to meet the target, or was refused, if any.
    """

    def __init__(
        self,
        key: KeyRange,
        simulate: Callable[[float, float, float], Trial],
        share: float,
        precision: float,
        confidence: float,
    ) -> None:
        """`simulate(value, effort, risk)` makes a trial, and `share` is the target."""
        self._key, self._simulate, self._share = key, simulate, share
        self._width, self._risk = math.log1p(precision), 1 - confidence
        self._effort, self._made = 1.0, 0
        self.trials: dict[float, Trial] = {}
        self.fails_at: float | None = None
        self.meets_at: float | None = None

    def run(self) -> None:
        """Search until the interval is narrow enough, or an end of the range settles the matter."""
        hardest, easiest = self._key.hardest, self._key.easiest
        self._try(hardest)
        # No traffic at all would meet any target, so that end is not worth an early look.
        is_traffic = self._key.key.field in ("load", "rate", "slot")
        for step, value in enumerate(self._steps_toward(easiest)):
            if self.never or self.meets_at not in (None, easiest):
                break
            self._try(value)
            if step == _STEPS_BEFORE_THE_END and not is_traffic and self._is_open(easiest):
                self._try(easiest)
        for value in self._steps_toward(hardest):
            if self.never or self.fails_at not in (None, hardest):
                break
            self._try(value)
        while not (self.always or self.never or self.is_precise):
            self._try(self._next_value())

    @property
    def always(self) -> bool:
        """Whether the hardest value meets the target."""
        return self.meets_at == self._key.hardest

    @property
    def never(self) -> bool:
        """Whether the easiest value fails."""
        if self.fails_at is None or self.meets_at is not None:
            return False
        return self.fails_at == self._key.easiest or self.trials[self.fails_at].outcome == "futile"

    @property
    def is_precise(self) -> bool:
        """Whether the interval is as narrow as was asked, or holds just one whole number."""
        if self.fails_at is None or self.meets_at is None:
            return False
        adjacent = self._key.whole and abs(self.meets_at - self.fails_at) == 1
        return adjacent or self._place(self.meets_at) - self._place(self.fails_at) <= self._width

    def estimate(self) -> float:
        """Estimate the threshold, once it has been bracketed."""
        return self._value(self._root(*self._ends()))

    def _try(self, value: float) -> None:
        """Make a trial, with its part of the risk, and narrow the interval by what it shows."""
        self._made += 1
        part = _USUAL_TRIALS / ((self._made + _USUAL_TRIALS - 1) * (self._made + _USUAL_TRIALS))
        self.trials[value] = trial = self._simulate(value, self._effort, part * self._risk)
        if trial.outcome == "undecided":
            self._effort *= 2
        elif trial.outcome in ("meets", "refused"):
            self.meets_at = value
        else:
            self.fails_at = value

    def _is_open(self, value: float) -> bool:
        """Tell whether a value lies strictly between those that are known to fail and to meet."""
        ease = self._key.ease
        above = self.fails_at is None or ease(value) > ease(self.fails_at)
        in_range = ease(self._key.hardest) <= ease(value) <= ease(self._key.easiest)
        return in_range and above and (self.meets_at is None or ease(value) < ease(self.meets_at))

    def _steps_toward(self, end: float) -> Iterator[float]:
        """Yield values from 1 toward an end of the range, by factors of 2, 4, 8, …; then the end.

        Values whose outcome already follows from other trials are left out. The end is repeated
        until its trial is decided.
        """
        sign = 1 if end == self._key.easiest else -1
        for step in count():
            distance = math.log(2) * step * (step + 1) / 2
            if distance >= sign * self._place(end):
                break
            if self._is_open(value := self._value(sign * distance)):
                yield value
        while self._is_open(end):
            yield end

    def _next_value(self) -> float:
        """Bisect while that is cheap, and then close in on the root from the wider side."""
        low, high = self._ends()
        place = (low + high) / 2
        if any(map(self._is_open, self.trials)) or high - low < 4 * self._width:
            root = self._root(low, high)
            near, far = sorted((root - low, high - root))
            # Stay as far from the root as the precision allows, since that is easiest to decide.
            # If the other end is too far off to keep, leave it half of the width.
            allowed = 0.99 * self._width - (near if near < 0.6 * self._width else self._width / 2)
            place = root + math.copysign(max(far / 2, allowed), place - root)
        value = self._value(place)
        if self._key.whole and self.fails_at is not None and self.meets_at is not None:
            return min(max(value, self.fails_at + 1), self.meets_at - 1)
        return value

    def _ends(self) -> tuple[float, float]:
        """Return the places of the ends of the interval."""
        low = self._key.hardest if self.fails_at is None else self.fails_at
        high = self._key.easiest if self.meets_at is None else self.meets_at
        return self._place(low), self._place(high)

    def _root(self, low: float, high: float) -> float:
        """Return where a line, fitted to the log-odds of the shares, reaches the target.

        If no rising line fits, return the middle of the undecided values, or of the interval.
        """
        near = [
            (place, math.log(trial.share / (1 - trial.share)), trial.effort)
            for value, trial in self.trials.items()
            if low <= (place := self._place(value)) <= high and 0 < trial.share < 1
        ]
        if len({place for place, _, _ in near}) > 1:
            places, odds, efforts = np.array(near).T
            slope, intercept = np.polyfit(places - low, odds, 1, w=np.sqrt(efforts))
            if slope > 0:
                root = low + (math.log(self._share / (1 - self._share)) - intercept) / slope
                if low < root < high:
                    return float(root)
        undecided = [self._place(value) for value in self.trials if self._is_open(value)]
        return float(np.mean(undecided or [low, high]))

    def _place(self, value: float) -> float:
        """Return a value's *place*: its logarithm, signed so as to rise toward the easiest end."""
        if self._key.key.field in _FIDELITIES:
            place = -math.log(max(10 * (1 - value), math.exp(-_FARTHEST / 3)))  # 0.9 is at 0.
        else:
            place = math.log(max(value, 0.5 if self._key.whole else math.exp(-_FARTHEST)))
        return self._key.ease(place)

    def _value(self, place: float) -> float:
        """Invert `_place`."""
        place = self._key.ease(place)
        if self._key.key.field in _FIDELITIES:
            return 1 - math.exp(-place) / 10
        return round(math.exp(place)) if self._key.whole else math.exp(place)
