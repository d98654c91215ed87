"""Plain loops over every window, in order of rank. docs/certificates.md defines both.

`terms[i, label]` is what a label in place i adds to a rank. Types are looked up among `keys`, their
ranks in rising order.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel

# The numbers come from a file, so a wrong one must raise and not read past an array.
_checked = partial(kernel, boundscheck=True)

FLAWED = -1


@_checked
def _advance(places: Ints, width: int) -> None:
    """Turn the first `width` places into the window of the next rank."""
    place = 0
    while place + 1 < width and places[place] == places[place + 1]:
        places[place] = 0
        place += 1
    places[place] += 1


@_checked
def _rank(terms: Ints, places: Ints, chosen: int, size: int) -> int:
    """Rank the chosen places as a window of `size`, or return FLAWED if they do not fit in one.

    The places rise, except for the last: the new pair's, which may belong anywhere.
    """
    last = len(places) - 1
    new = places[last] if chosen >> last & 1 else 0
    rank, to, place = 0, size - 1, last - 1
    while True:
        while place >= 0 and not chosen >> place & 1:
            place -= 1
        label = places[place] if place >= 0 else 0
        if new > label:
            label, new = new, 0
        else:
            place -= 1
        if label == 0:
            return rank
        if to < 0:
            return FLAWED
        rank += terms[to, label]
        to -= 1


@_checked
def _find(keys: Ints, key: int) -> int:
    at = int(np.searchsorted(keys, key))
    return at if at < len(keys) and keys[at] == key else FLAWED


@_checked
def follow(
    terms: Ints,
    visits: Ints,
    chances: Floats,
    starts: Ints,
    moves: NDArray[np.uint16],
    max_swaps: int,
    keys: Ints,
    swaps: Floats,
) -> int:
    """Add each type's mean swaps to `swaps`, and return the most in a slot, or FLAWED."""
    width, layers = len(terms) - 1, max(max_swaps, 1)
    shape = layers, terms[width - 1, -1]
    # For each window: its chance, and the most swaps on any way to it. They are kept for the start
    # of the visit, and for before and after a step.
    chance, before, after = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    made, made_before = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    made_after = np.zeros(shape, np.int64)
    chance[-1, 0] = 1.0
    places, top, read, most = np.zeros(width + 1, np.int64), 0, 0, 0
    for visit, label in enumerate(visits):
        top = max(top, label)
        windows = terms[width - 1, top + 1]
        for pairs in range(starts[visit + 1] - starts[visit] - 1, -1, -1):
            for layer in range(layers):
                for window in range(windows):
                    joining = chances[starts[visit] + pairs] * chance[layer, window]
                    before[layer, window] = after[layer, window] + joining
                    made_before[layer, window] = max(made_after[layer, window], made[layer, window])
                    after[layer, window], made_after[layer, window] = 0.0, 0
                    if pairs == 0:
                        chance[layer, window] = before[layer, window]
                        made[layer, window] = made_before[layer, window]
            for layer in range(layers if pairs else 0):
                places[:] = 0
                places[width] = label
                for window in range(windows):
                    mass, code = before[layer, window], moves[read] or 1 << width
                    read += 1
                    if mass:
                        serving = code >> width + 1 & 1
                        count = made_before[layer, window] + serving
                        kept = _rank(terms, places, ~code, width)
                        served = (
                            _find(keys, _rank(terms, places, code, width + 1)) if serving else 0
                        )
                        if kept == FLAWED or served == FLAWED:
                            return FLAWED
                        if serving:
                            swaps[served] += mass
                            most = max(most, count)
                        left = layer - serving if max_swaps else 0
                        if left >= 0:
                            after[left, kept] += mass
                            made_after[left, kept] = max(made_after[left, kept], count)
                    _advance(places, width)
    return most


@_checked
def best_matchings(terms: Ints, subsets: Ints, keys: Ints, gains: Floats, swaps: int) -> Floats:
    """Return each window's heaviest matching of at most `swaps` of the `subsets` of its places."""
    width = len(terms) - 1
    best, places = np.zeros(terms[width - 1, -1]), np.zeros(width + 1, np.int64)
    for _ in range(swaps):
        fewer = best.copy()
        places[:] = 0
        for window in range(len(best)):
            for subset in subsets:
                served = _find(keys, _rank(terms, places, subset, width))
                if served != FLAWED:
                    rest = fewer[_rank(terms, places, ~subset, width)]
                    best[window] = max(best[window], gains[served] + rest)
            _advance(places, width)
    return best


@_checked
def with_refunds(
    terms: Ints, chances: Floats, starts: Ints, refunds: Floats, values: Floats
) -> float:
    """Visit the labels in turn, dropping whichever pair costs least; return the mean value."""
    width = len(terms) - 1
    places = np.zeros(width + 1, np.int64)
    for label in range(len(refunds) - 1, 0, -1):
        windows = terms[width - 1, label + 1]
        later = values[:windows]
        values = chances[starts[label - 1]] * later
        for at in range(starts[label - 1] + 1, starts[label]):
            sooner = np.full(windows, np.inf)
            places[:] = 0
            places[width] = label
            for window in range(windows):
                for place in range(width + 1):
                    kept = _rank(terms, places, ~(1 << place), width)
                    sooner[window] = min(sooner[window], refunds[places[place]] + later[kept])
                _advance(places, width)
            values += chances[at] * sooner
            later = sooner
    return float(values[0])


@_checked
def best_trial(terms: Ints, live: Floats, costs: Ints, memories: int, values: Floats) -> float:
    """Return the largest mean value of trying distinct labels whose costs fit in `memories`."""
    width = len(terms) - 1
    best, places = 0.0, np.zeros(width + 1, np.int64)
    for _ in range(len(values)):
        cost, distinct = 0, True
        for place in range(width):
            cost += costs[places[place]]
            distinct &= place == 0 or places[place] == 0 or places[place] != places[place - 1]
        if distinct and cost <= memories:
            mean = 0.0
            for outcome in range(1 << width):
                chance = 1.0
                for place in range(width):
                    p = live[places[place]]
                    chance *= p if outcome >> place & 1 else 1 - p
                mean += chance * values[_rank(terms, places, outcome, width)]
            best = max(best, mean)
        _advance(places, width)
    return best
