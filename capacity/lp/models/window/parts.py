"""Splitting a link's pairs into independent parts, which a window can meet at different times.

A window holds few pairs. It can match many only if each link's come a few at a time.
"""

from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from capacity.model import Switch, hardware_of
from capacity.model.link import binomial
from capacity.model.purification import after_round
from capacity.support.arrays import Floats

# A link that seldom holds two pairs loses next to nothing by coming whole, in far fewer steps.
_SPLIT_FROM_MEAN = 0.25

# Up to this many pairs fit in a window, so they are not worth the thinning that factoring takes.
_FACTOR_FROM = 5

# The shares of pairs that factors may give up in order to be provably no better than the link.
_THINNINGS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1)
_CLEARANCE, _UNDERFLOW = 1 + 1e-11, 1e-280


class Parts(NamedTuple):
    """Independent counts whose sum the link can always supply.

    Attributes:
        how: "whole" is the link's own count, and "channels" splits a binomial count into its
            Bernoulli terms. The sum of "factors" is stochastically below the link's count, so a
            rule can draw them from it.
        chances: For each part, the chances of 0, 1, 2, … pairs.
    """

    how: Literal["whole", "channels", "factors"]
    chances: list[Floats]


def parts_of(switch: Switch, link: int) -> Parts:
    """Split a link as finely as pays. Every split is checked against the link's distribution."""
    supply, hardware = switch.supplies[link], hardware_of(switch)
    if supply.most > 1 and supply.mean >= _SPLIT_FROM_MEAN:
        made = hardware.made(link)
        coins = _coins_of(made, p=hardware.made(link, memories=1)[1])
        if coins is not None and not supply.successes:
            return Parts("channels", [np.array([1 - coin, coin]) for coin in coins])
        if supply.most >= _FACTOR_FROM and (factors := _provable(made, coins, supply.successes)):
            return Parts("factors", factors)
    return Parts("whole", [supply.distribution])


def _coins_of(chances: Floats, p: float) -> Floats | None:
    """Return a chance for each Bernoulli term, if the count is binomial with this p."""
    terms = len(chances) - 1
    return np.full(terms, p) if np.array_equal(binomial(terms, p), chances) else None


def _provable(made: Floats, coins: Floats | None, successes: tuple[float, ...]) -> list[Floats]:
    """Return factors that are thinned until they are surely below the link's count, if any are."""
    chances = reduce(after_round, successes, made)
    if coins is None:
        factors = _by_roots(chances)
    else:
        factors = [np.array([1 - coin, coin]) for coin in reduce(_after_round, successes, coins)]
    for thinning in _THINNINGS:
        thinned = [_thinned(factor, thinning) for factor in factors]
        if _is_below(reduce(np.convolve, thinned, np.ones(1)), chances):
            return thinned
    return []


def _after_round(coins: Floats, success: float) -> Floats:
    """Return the coins whose sum is what a round of purification leaves of the sum of `coins`.

    Halving a sum of coins gives a sum of coins. Its generating function is 0 at −y² wherever the
    angles of 1 + iy and of every 1 − coin + coin·iy add up to a multiple of π.
    """
    distinct, repeats = np.unique(coins, return_counts=True)
    multiples = np.pi * np.arange(1, len(coins) // 2 + 1)
    low, high = np.full((2, len(multiples)), [[-40.0], [40.0]])
    for _ in range(56):  # Bisection on the logarithm of y.
        middle = (low + high) / 2
        y = np.exp(middle)
        angles = np.arctan2(np.outer(y, distinct), 1 - distinct)
        past = np.arctan(y) + (angles * repeats).sum(axis=1) >= multiples
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    halved: Floats = success / (1 + np.exp(2 * high))
    return halved


def _by_roots(chances: Floats) -> list[Floats]:
    """Factor the generating function. The factors are chances only if no root is to the right."""
    factors = []
    for root in np.roots(chances[::-1]):
        if root.imag == 0:
            factors.append(np.array([-root.real, 1.0]))
        elif root.imag > 0:
            factors.append(np.array([abs(root) ** 2, -2 * root.real, 1.0]))
    return [np.abs(factor) / np.abs(factor).sum() for factor in factors]


def _thinned(chances: Floats, share: float) -> Floats:
    thinned = (1 - share) * chances
    thinned[0] += share
    return thinned


def _is_below(lower: Floats, upper: Floats) -> bool:
    """Tell whether one count is stochastically below another, by more than rounding."""
    lower = np.append(lower, np.zeros(len(upper) - len(lower)))
    tails, upper_tails = (np.cumsum(chances[:0:-1])[::-1] for chances in (lower, upper))
    rarely_more = tails * _CLEARANCE <= upper_tails + _UNDERFLOW
    often_less = np.cumsum(lower[:-1]) + _UNDERFLOW >= np.cumsum(upper[:-1]) * _CLEARANCE
    return bool(np.where(upper_tails < 0.5, rarely_more, often_less).all())
