"""Rates that no policy can pass, which follow from one type or one link taken alone."""

from itertools import pairwise

import numpy as np

from capacity.support.arrays import Bools, Floats
from simulate.engine.link_states import deal_memories, fewest_memories
from simulate.engine.switch_arrays import SwitchArrays

# The ceilings are often the boundary itself, so they must clear any rounding.
_ROOM = 1 + 1e-9

# A policy that cannot carry this share of the ceiling is taken to carry nothing.
NEGLIGIBLE = 1e-6


def single_class_rates(arrays: SwitchArrays) -> Floats:
    """Return the rate at which each type would be served if it had the switch to itself.

    This is only an upper bound where channels share memories, and for a type with a link that keeps
    pairs, which is given its slowest link's rate.
    """
    slowest = np.minimum.reduceat(arrays.tails.sum(axis=1)[arrays.links], arrays.starts[:-1])
    stores = np.logical_or.reduceat(arrays.keeps[arrays.links], arrays.starts[:-1])
    stored = arrays.q * slowest.clip(max=arrays.max_swaps) * (arrays.chances > 0)
    return np.where(stores, stored, _served(arrays, arrays.tails[arrays.links]))


def guaranteed_rates(arrays: SwitchArrays) -> Floats:
    """Return a rate that each type can surely have alone, on links that keep nothing."""
    if not arrays.short_of_memories:
        return single_class_rates(arrays)
    given, widths = fewest_memories(arrays), arrays.widths[arrays.links]
    for begin, end in pairwise(arrays.starts):
        spare = arrays.memories - given[begin:end].sum()
        given[begin:end] *= spare >= 0
        deal_memories(given[begin:end], widths[begin:end], spare)
    return _served(arrays, arrays.portions[arrays.links, given])


def _served(arrays: SwitchArrays, tails: Floats) -> Floats:
    """Return each type's service alone, if each of `Layout.links` makes pairs by its row."""
    swaps = np.multiply.reduceat(tails[:, :-1], arrays.starts[:-1])
    gains = np.diff(arrays.yields) if len(arrays.yields) else arrays.q[:, None]
    rates = (swaps * gains)[:, : arrays.max_swaps].sum(axis=1)
    return np.where(arrays.chances > 0, rates, 0.0)


def relative_loads(arrays: SwitchArrays, direction: Floats) -> Floats:
    """Return each type's rate as a share of its solo rate."""
    return np.divide(
        direction, single_class_rates(arrays), out=np.zeros(len(direction)), where=direction > 0
    )


def margin_upper_bound(arrays: SwitchArrays, direction: Floats) -> float:
    """Return a multiple of `direction` that no policy can pass."""
    return float(_ceilings(arrays, direction).min())


def overloaded_types(arrays: SwitchArrays, rates: Floats) -> Bools:
    """Tell which types come too fast for themselves, or for one of their links."""
    return _ceilings(arrays, rates) < 1


def _ceilings(arrays: SwitchArrays, direction: Floats) -> Floats:
    """Return, for each type, the least of its own ceiling and those of its links."""
    loaded = direction > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        swaps = np.where(loaded, direction / arrays.best_yields, 0.0)
        spent = np.repeat(swaps, np.diff(arrays.starts))
        by_link = arrays.tails.sum(axis=1) / np.bincount(arrays.links, spent, len(arrays.tails))
        least = np.minimum.reduceat(by_link[arrays.links], arrays.starts[:-1])
        return np.where(
            loaded, _ROOM * np.minimum(least, single_class_rates(arrays) / direction), np.inf
        )
