"""A cap for loops that close two bounds on each other."""

import math

# A bound that moves by less than this share may have moved only by rounding.
_LEAST_MOVE = 1e-13


class Patience:
    """Runs out after `rounds` rounds in a row in which neither bound has come nearer.

    >>> patience = Patience(2)
    >>> [patience.lasts(1.0, upper) for upper in (3.0, 2.0, 2.0, 2.0)]
    [True, True, True, False]
    """

    def __init__(self, rounds: int) -> None:
        self._rounds = self._left = rounds
        self._lower, self._upper = -math.inf, math.inf

    def lasts(self, lower: float, upper: float) -> bool:
        """Note a round's bounds, and tell whether another round is worth trying."""
        self._left -= 1
        if lower - _LEAST_MOVE * abs(lower) > self._lower:
            self._lower = lower
            self.renew()
        if upper + _LEAST_MOVE * abs(upper) < self._upper:
            self._upper = upper
            self.renew()
        return self._left > 0

    def renew(self) -> None:
        """Start counting again."""
        self._left = self._rounds
