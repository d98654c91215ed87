"""Stopping rules for searches that close a lower and an upper bound on each other."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from capacity.lp.bounds import ROUNDING
from capacity.support import progress
from capacity.support.deadlines import NEVER, Deadline

# A bound that moves by less than this share may have moved only by rounding.
_LEAST_MOVE = 1e-13


@dataclass(frozen=True)
class StoppingRule:
    """Stop a search at a small gap, at a deadline, or once its bounds answer the question.

    Attributes:
        gap: Stop when (upper − lower)/lower is at most this.
        deadline: Stop when this has passed.
        settled: Stop when this accepts the lower and the upper bound. A feasibility check, for
            one, needs only to know which side of 1 they are on.
    """

    gap: float
    deadline: Deadline = NEVER
    settled: Callable[[float, float], bool] = lambda lower, upper: False

    def met_by(self, lower: float, upper: float) -> bool:
        """Tell whether the relative gap is small enough, or the bounds settle the question.

        The deadline is not considered.
        """
        return upper - lower <= self.gap * lower or self.settled(lower, upper)

    def stops_at(self, lower: float, upper: float) -> bool:
        """Show the bounds on the progress line, and tell whether to stop at them."""
        gap = max((upper - lower) / upper, 1e-16) if 0 < upper < math.inf else 1.0
        # Progress is the digits on which the bounds agree, as a share of those asked for.
        digits = math.log(gap) / math.log(max(self.gap, ROUNDING))
        progress.report(f"Between {lower:.9g} and {upper:.9g} (gap {gap:.0e})", min(digits, 1.0))
        return self.met_by(lower, upper) or self.expired

    @property
    def expired(self) -> bool:
        """Whether the deadline has passed."""
        return self.deadline.expired


class BoundStalling:
    """Ends a search after `rounds` iterations in a row in which neither bound has improved.

    >>> stalling = BoundStalling(2)
    >>> [stalling.still_moving(1.0, upper) for upper in (3.0, 2.0, 2.0, 2.0)]
    [True, True, True, False]
    """

    def __init__(self, rounds: int) -> None:
        self._rounds = self._left = rounds
        self._lower, self._upper = -math.inf, math.inf

    def still_moving(self, lower: float, upper: float) -> bool:
        """Record an iteration's bounds, and tell whether another iteration is worth trying."""
        self._left -= 1
        if lower - _LEAST_MOVE * abs(lower) > self._lower:
            self._lower = lower
            self.reset()
        if upper + _LEAST_MOVE * abs(upper) < self._upper:
            self._upper = upper
            self.reset()
        return self._left > 0

    def reset(self) -> None:
        """Start counting idle iterations from zero."""
        self._left = self._rounds


class TailingOff:
    """Detects that an error, such as a gap, has almost stopped falling.

    That is when it has not fallen by the share `least_fall` over the last `rounds` iterations. With
    `last_third`, it is judged over the last third of all iterations, once that is longer.

    >>> tailing = TailingOff(rounds=2, least_fall=0.5)
    >>> [tailing.stalled_at(error) for error in (8.0, 4.0, 3.0, 2.5)]
    [False, False, False, True]
    """

    def __init__(self, rounds: int, least_fall: float, last_third: bool = False) -> None:
        self._rounds, self._least_fall, self._last_third = rounds, least_fall, last_third
        self._errors: list[float] = []

    def stalled_at(self, error: float) -> bool:
        """Record an iteration's error, and tell whether it is falling too slowly to go on.

        The error is whatever the search drives to 0, such as its gap. It must have fallen by the
        share `least_fall` over the last `span` iterations.
        """
        errors = self._errors
        errors.append(error)
        span = max(self._rounds, len(errors) // 3) if self._last_third else self._rounds
        return len(errors) > span and error >= (1 - self._least_fall) * errors[-1 - span]

    def reset(self) -> None:
        """Forget the errors so far."""
        self._errors.clear()
