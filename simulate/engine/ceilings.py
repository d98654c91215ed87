"""Rates that no policy can pass, which follow from one type or one link taken alone."""

import numpy as np

from capacity.support.arrays import Bools, Floats
from simulate.engine.layout import Layout

# The ceilings are often the boundary itself, so they must clear any rounding.
_ROOM = 1 + 1e-9

# A policy that cannot carry this share of the ceiling is taken to carry nothing.
NEGLIGIBLE = 1e-6


def solo_rates(layout: Layout) -> Floats:
    """Return the rate at which each type would be served if it had the switch to itself.

    For a type with a link that keeps pairs, this is only an upper bound: its slowest link's rate.
    """
    tails = layout.tails[layout.links, : layout.max_swaps]
    swaps = np.multiply.reduceat(tails, layout.starts[:-1]).sum(axis=1)
    slowest = np.minimum.reduceat(layout.tails.sum(axis=1)[layout.links], layout.starts[:-1])
    stores = np.logical_or.reduceat(layout.keeps[layout.links], layout.starts[:-1])
    swaps = np.where(stores, slowest.clip(max=layout.max_swaps), swaps)
    return np.where(layout.chances > 0, layout.q * swaps, 0.0)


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
        swaps = np.where(loaded, direction / layout.q, 0.0)
        spent = np.repeat(swaps, np.diff(layout.starts))
        by_link = layout.tails.sum(axis=1) / np.bincount(layout.links, spent, len(layout.tails))
        least = np.minimum.reduceat(by_link[layout.links], layout.starts[:-1])
        return np.where(loaded, _ROOM * np.minimum(least, solo_rates(layout) / direction), np.inf)
