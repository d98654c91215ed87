"""Splitting a link's pairs into independent parts, which a window can meet at different times.

A window holds few pairs. It can match many only if each link's come a few at a time.
"""

from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from capacity.model import Switch
from capacity.support.arrays import Floats

# A link that seldom holds two pairs loses next to nothing by coming whole, in far fewer steps.
_SPLIT_FROM_MEAN = 0.25

# Up to this many pairs fit in a window, so they are not worth the thinning that factoring takes.
_FACTOR_FROM = 5

# The shares of pairs that factors may give up in order to be provably no better than the link.
_THINNINGS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1)
_CLEARANCE = 1 + 1e-11


class Parts(NamedTuple):
    """Independent counts whose sum the link can always supply.

    Attributes:
        how: "whole" is the link's own count, and "channels" is a part for each channel. The sum of
            "factors" is stochastically below the link's count, so a rule can draw them from it.
        chances: For each part, the chances of 0, 1, 2, … pairs.
    """

    how: Literal["whole", "channels", "factors"]
    chances: list[Floats]


def parts_of(switch: Switch, position: int) -> Parts:
    """Split a link as finely as pays."""
    link, supply = switch.links[position], switch.supplies[position]
    if supply.most > 1 and supply.mean >= _SPLIT_FROM_MEAN:
        if link.pairs is None and not supply.rounds:
            p = link.slot_probability
            return Parts("channels", [np.array([1 - p, p])] * link.channels)
        if supply.most >= _FACTOR_FROM and (factors := _factors(supply.distribution)):
            return Parts("factors", factors)
    return Parts("whole", [supply.distribution])


def _factors(chances: Floats) -> list[Floats]:
    """Factor the generating function, or return nothing if that cannot be done safely.

    A purified count has only real roots (Ghosh, Liggett and Pemantle, 2017), so it is a sum of
    coins. Rounding moves the roots, which is why the product is checked.
    """
    factors = []
    for root in np.roots(chances[::-1]):
        if root.imag == 0:
            factors.append(np.array([-root.real, 1.0]))
        elif root.imag > 0:
            factors.append(np.array([abs(root) ** 2, -2 * root.real, 1.0]))
    factors = [np.abs(factor) / np.abs(factor).sum() for factor in factors]
    for thinning in _THINNINGS:
        thinned = [_thinned(factor, thinning) for factor in factors]
        if _is_below(reduce(np.convolve, thinned), chances):
            return thinned
    return []


def _thinned(chances: Floats, share: float) -> Floats:
    thinned = (1 - share) * chances
    thinned[0] += share
    return thinned


def _is_below(lower: Floats, upper: Floats) -> bool:
    """Tell whether one count is stochastically below another, by more than rounding."""
    rarely_more = np.cumsum(lower[:0:-1])[::-1] * _CLEARANCE <= np.cumsum(upper[:0:-1])[::-1]
    often_less = np.cumsum(lower[:-1]) >= np.cumsum(upper[:-1]) * _CLEARANCE
    return bool((rarely_more | often_less).all())
