"""How reports speak of an answer that is only bounded."""

from capacity.support.text import ends, figure, rounded_up

# Bounds that are this near, relatively, are written as one figure.
_MET = 1e-6


def why_open(timed_out: bool) -> str:
    """Give the reason that two bounds have not met."""
    return "the time limit stopped the search" if timed_out else "the bounds can get no nearer"


def share_of(gap: float) -> str:
    """Write a gap as a percentage, rounded up so that it still holds.

    >>> share_of(0.01234), share_of(25.0), share_of(1e-12)
    ('1.3%', '2,500%', '0.0001%')
    """
    gap = max(gap, 1e-6)
    return f"{figure(100 * rounded_up(gap, 2))}%"


def have_met(lower: float, upper: float) -> bool:
    """Tell whether two bounds are near enough to be written as one figure."""
    return upper <= lower * (1 + _MET)


def margin_figure(lower: float, upper: float) -> str:
    """Write a margin: as one figure if its bounds have met, and otherwise as both.

    >>> margin_figure(0.12345678, 2 / 3), margin_figure(2 / 3, 2 / 3)
    ('0.123 to 0.667', '0.6666667')
    """
    return figure(lower, 7) if have_met(lower, upper) else " to ".join(ends(lower, upper))
