"""What the page shows first: the bottleneck, since that is where a change moves the margin."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from capacity.analysis.margins.check import check
from capacity.explorer.answers import TIME_LIMITS, Axes
from capacity.explorer.draft import Draft
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, SolverError


class Focus(NamedTuple):
    """The positions of the types that the slice goes through, and of the parts with controls."""

    axes: Axes
    link: int
    request: int


def focus_of(switch: Switch) -> Focus:
    """Take the type that weighs most in the bottleneck, its chief rival, and its weakest link."""
    switch = Draft.of(switch).switch
    shares = _shares_of_the_bottleneck(switch)
    first = int(shares.argmax())
    links = switch.request_links[first]

    def rivalry(other: int) -> tuple[float, bool, float]:
        meets = not set(links).isdisjoint(switch.request_links[other])
        return shares[other], meets, switch.rates[other]

    others = sorted(set(range(len(shares))) - {first})
    axes = (first, max(others, key=rivalry)) if others else (first,)
    return Focus(axes, min(links, key=lambda link: switch.p[link]), first)


def _shares_of_the_bottleneck(switch: Switch) -> Floats:
    """Return each type's weighted demand in the bottleneck, as a share of the largest."""
    shares = np.zeros(len(switch.requests))
    with suppress(InputError, SolverError):  # The page asks again, and shows the message.
        if bottleneck := check(switch, time_limit=TIME_LIMITS[0]).bottleneck:
            shares = bottleneck.weights * switch.rates
    # Rounding keeps types that differ only by noise in their own order.
    return (shares / (shares.max() or 1.0)).round(6)
