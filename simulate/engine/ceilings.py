"""Rates that no policy can pass, which follow from one type or one link taken alone."""

from itertools import pairwise

import numpy as np

from capacity.support.arrays import Bools, Floats
from simulate.engine.layout import Layout
from simulate.engine.multiplexing import deal, fewest_memories

# The ceilings are often the boundary itself, so they must clear any rounding.
_ROOM = 1 + 1e-9

# A policy that cannot carry this share of the ceiling is taken to carry nothing.
NEGLIGIBLE = 1e-6


def solo_rates(layout: Layout) -> Floats:
    """Return the rate at which each type would be served if it had the switch to itself.

    This is only an upper bound where channels share memories, and for a type with a link that keeps
    pairs, which is given its slowest link's rate.
    """
    slowest = np.minimum.reduceat(layout.tails.sum(axis=1)[layout.links], layout.starts[:-1])
    stores = np.logical_or.reduceat(layout.keeps[layout.links], layout.starts[:-1])
    stored = layout.q * slowest.clip(max=layout.max_swaps) * (layout.chances > 0)
    return np.where(stores, stored, _served(layout, layout.tails[layout.links]))


def assured_rates(layout: Layout) -> Floats:
    """Return a rate that each type can surely have alone, on links that keep nothing."""
    if not layout.short_of_memories:
        return solo_rates(layout)
    given, widths = fewest_memories(layout), layout.widths[layout.links]
    for begin, end in pairwise(layout.starts):
        spare = layout.memories - given[begin:end].sum()
        given[begin:end] *= spare >= 0
        deal(given[begin:end], widths[begin:end], spare)
    return _served(layout, layout.portions[layout.links, given])


def _served(layout: Layout, tails: Floats) -> Floats:
    """Return each type's service alone, if each of `Layout.links` makes pairs by its row."""
    swaps = np.multiply.reduceat(tails[:, :-1], layout.starts[:-1])
    gains = np.diff(layout.yields) if len(layout.yields) else layout.q[:, None]
    rates = (swaps * gains)[:, : layout.max_swaps].sum(axis=1)
    return np.where(layout.chances > 0, rates, 0.0)


def needs_of(layout: Layout, direction: Floats) -> Floats:
    """Return each type's rate as a share of its solo rate."""
    return np.divide(
        direction, solo_rates(layout), out=np.zeros(len(direction)), where=direction > 0
    )


def ceiling(layout: Layout, direction: Floats) -> float:
    """Return a multiple of `direction` that no policy can pass."""
    return float(_ceilings(layout, direction).min())


def beyond_reach(layout: Layout, rates: Floats) -> Bools:
    """Tell which types come too fast for themselves, or for one of their links."""
    return _ceilings(layout, rates) < 1


def _ceilings(layout: Layout, direction: Floats) -> Floats:
    """Return, for each type, the least of its own ceiling and those of its links."""
    loaded = direction > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        swaps = np.where(loaded, direction / layout.best_yields, 0.0)
        spent = np.repeat(swaps, np.diff(layout.starts))
        by_link = layout.tails.sum(axis=1) / np.bincount(layout.links, spent, len(layout.tails))
        least = np.minimum.reduceat(by_link[layout.links], layout.starts[:-1])
        return np.where(loaded, _ROOM * np.minimum(least, solo_rates(layout) / direction), np.inf)
