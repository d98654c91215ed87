"""What the page shows first: the bottleneck, since that is where a change moves the margin."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from capacity.analysis.margins.check import check
from capacity.explorer.answers import TIME_LIMITS, Axes
from capacity.explorer.draft import Draft
from capacity.model import Switch
from capacity.support.errors import InputError, SolverError


class Focus(NamedTuple):
    """The positions of the types that the slice goes through, and of the parts with controls.

    A part's position is -1 if the controls are those of every one.
    """

    axes: Axes
    link: int
    request: int
    node: int = -1


def focus_of(switch: Switch) -> Focus:
    """Take the type that weighs most in the bottleneck, its chief rival, and its weakest link.

    In a network, take the fullest link.
    """
    switch = Draft.of(switch).switch
    shares, used = np.zeros(len(switch.requests)), None
    with suppress(InputError, SolverError):  # The page asks again, and shows the message.
        found = check(switch, time_limit=TIME_LIMITS[0])
        if found.bottleneck:
            shares, used = found.bottleneck.weights * switch.rates, found.utilisation
    # Rounding keeps types that differ only by noise in their own order.
    shares = (shares / (shares.max() or 1.0)).round(6)
    first = int(shares.argmax())
    links = switch.request_links[first]
    needed = set(links)

    def rivalry(other: int) -> tuple[float, bool, float]:
        meets = not needed.isdisjoint(switch.request_links[other])
        return shares[other], meets, switch.rates[other]

    others = sorted(set(range(len(shares))) - {first})
    axes = (first, max(others, key=rivalry)) if others else (first,)
    if used:
        return Focus(axes, int(np.round([*used.values()], 6).argmax()), first)
    return Focus(axes, min(links, key=lambda link: switch.p[link], default=0), first)
