"""Which bundles a window tries, and in what order. Any choice gives a valid rule."""

import numpy as np

from capacity.lp.oracles.window.layout import Incidence
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.compiled import kernel

_TRIAL_ROUNDS = 3

# A window can look past a live pair, so no link is taken to hide those before it completely.
_MOST_LIVE = 0.9


@kernel
def path(
    incidence: Incidence, gains: Floats, live: Floats, tried: Bools, lots: Floats, largest: int
) -> Ints:
    """Order the bundles tried, so that each gains most with the pairs likely to come just before.

    A bundle's gain is set against what it would gain in a random order, so that one which is worth
    much with anybody does not push ahead. `lots` holds a random number from 0 to 1 for each bundle,
    which picks the first and breaks ties. Types of more than `largest` bundles are ignored.
    """
    bundles, live = len(live), np.minimum(live, _MOST_LIVE)
    usual = _usual_gains(incidence, gains, live, largest)
    sizes = np.diff(incidence.first_entry)
    missing = sizes.copy()
    unplaced = np.zeros(len(gains), np.int64)  # The sum of each type's missing bundles.
    for entry in range(len(incidence.bundle)):
        unplaced[incidence.request[entry]] += incidence.bundle[entry]
    odds = np.zeros(len(gains))  # The logarithm of its placed bundles being the latest live ones.
    seen = np.zeros(largest)  # The chance that at least k of those placed are live.
    seen[0], all_dead = 1.0, 0.0
    score, waiting = np.zeros(bundles), tried.copy()
    order = np.empty(tried.sum(), np.int64)
    for position in range(len(order)):
        merits = score + (1e-13 * seen[1] if position else 1.0) * lots[:bundles]
        for partners in range(1, largest):
            merits -= seen[partners] * usual[partners]
        chosen = np.where(waiting, merits, -np.inf).argmax()
        order[position], waiting[chosen], p = chosen, False, live[chosen]
        score *= 1 - p
        for k in range(largest - 1, 0, -1):
            seen[k] += p * (seen[k - 1] - seen[k])
        own_odds, before = np.log(p / (1 - p)), all_dead
        all_dead += np.log1p(-p)
        for use in range(incidence.first_use[chosen], incidence.first_use[chosen + 1]):
            i = incidence.request[incidence.uses[use]]
            odds[i] += own_odds - before * (missing[i] == sizes[i])
            missing[i] -= 1
            unplaced[i] -= chosen
            if missing[i] == 1 and sizes[i] <= largest:
                score[unplaced[i]] += gains[i] * (
                    p if sizes[i] == 2 else np.exp(odds[i] + all_dead)
                )
    return order


@kernel
def _usual_gains(incidence: Incidence, gains: Floats, live: Floats, largest: int) -> Floats:
    """For each number of partners and each bundle, return its mean gain with random live ones."""
    usual = np.zeros((largest, len(live)))
    for i in range(len(gains)):
        first, stop = incidence.first_entry[i], incidence.first_entry[i + 1]
        if stop - first <= largest:
            worth = gains[i]
            for entry in range(first, stop):
                worth *= live[incidence.bundle[entry]]
            for entry in range(first, stop):
                usual[stop - first - 1, incidence.bundle[entry]] += worth
    sums = np.zeros(largest)  # Over the sets of k bundles, of the chance that all are live.
    sums[0] = 1.0
    for p in live:
        for k in range(largest - 1, 0, -1):
            sums[k] += p * sums[k - 1]
    for bundle, p in enumerate(live):
        others = 1.0
        for k in range(1, largest):
            others = max(sums[k] - p * others, 1e-12 * sums[k])
            usual[k, bundle] /= max(p * others, 1e-300)
    return usual


@kernel
def trial(incidence: Incidence, worths: Floats, costs: Ints, memories: int, first: int) -> Bools:
    """Choose bundles within `memories` that hold types of much worth, from type `first` on."""
    tried = np.zeros(len(costs), np.bool_)
    missing = np.diff(incidence.first_entry)
    for entry in range(incidence.first_entry[first], incidence.first_entry[first + 1]):
        memories -= _flip(incidence, costs, tried, missing, incidence.bundle[entry])
    memories = _fill(incidence, worths, costs, tried, missing, memories)
    for _ in range(_TRIAL_ROUNDS):
        before = tried.copy()
        for bundle in np.flatnonzero(before):
            memories -= _flip(incidence, costs, tried, missing, int(bundle))
            memories = _fill(incidence, worths, costs, tried, missing, memories)
        if (tried == before).all():
            break
    return tried


@kernel
def _flip(incidence: Incidence, costs: Ints, tried: Bools, missing: Ints, bundle: int) -> int:
    """Start or stop trying a bundle, and return the memories that this takes."""
    tried[bundle] = not tried[bundle]
    sign = 1 if tried[bundle] else -1
    for use in range(incidence.first_use[bundle], incidence.first_use[bundle + 1]):
        missing[incidence.request[incidence.uses[use]]] -= sign
    return int(sign * costs[bundle])


@kernel
def _fill(
    incidence: Incidence, worths: Floats, costs: Ints, tried: Bools, missing: Ints, memories: int
) -> int:
    """Add the bundle that completes most worth for its memories, while one fits."""
    while memories:
        added = np.zeros(len(costs))
        for i in range(len(worths)):
            if 0 < missing[i] <= memories:
                # A type that is not yet complete counts a little, to lead the way to it.
                worth = worths[i] if missing[i] == 1 else 1e-3 * worths[i] / missing[i]
                for entry in range(incidence.first_entry[i], incidence.first_entry[i + 1]):
                    added[incidence.bundle[entry]] += worth
        merits = np.where(tried | (costs > memories), -1.0, added / costs)
        if merits.max() < 0:
            break
        memories -= _flip(incidence, costs, tried, missing, int(merits.argmax()))
    return memories
