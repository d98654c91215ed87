"""What checking one turn or one witness finds."""

from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple


class Served(NamedTuple):
    """What a turn serves of each type, by position in the switch, while it runs.

    Attributes:
        most_swaps: The most swaps that it can attempt in a slot.
        exact: Whether it was checked with no floating-point arithmetic.
    """

    rates: Mapping[int, Fraction | float]
    most_swaps: int
    exact: bool = True


class Ceiling(NamedTuple):
    """A number that is proved to be at least h(weights)."""

    bound: Fraction
    exact: bool = True
