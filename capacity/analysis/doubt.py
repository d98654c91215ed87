"""How reports speak of an answer that is only bounded."""

import decimal

from capacity.support.text import outward


def why_open(timed_out: bool) -> str:
    """Give the reason that two bounds have not met."""
    return "the time limit stopped the search" if timed_out else "the bounds can get no nearer"


def share_of(gap: float) -> str:
    """Write a gap as a percentage, rounded up so that it still holds.

    >>> share_of(0.01234), share_of(25.0), share_of(1e-12)
    ('1.3%', '2,500%', '0.0001%')
    """
    gap = max(gap, 1e-6)
    return f"{float(outward(gap, decimal.ROUND_UP, 2)) * 100:,g}%"


def interval(lower: float, upper: float) -> str:
    """Write two bounds, each rounded so that it still holds.

    >>> interval(0.12345678, 2 / 3)
    '0.1234567 to 0.6666667'
    """
    return f"{outward(lower, decimal.ROUND_FLOOR, 7)} to {outward(upper, decimal.ROUND_UP, 7)}"
