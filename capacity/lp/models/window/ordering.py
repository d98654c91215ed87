"""Which bundles a window tries, and in what order. Any choice gives a valid rule."""

from typing import NamedTuple

import numpy as np

from capacity.lp.models.window.layout import Incidence
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.compiled import kernel

_TRIAL_ROUNDS = 3

# A window can look past a live pair, so no link is taken to hide those before it completely.
_MOST_LIVE = 0.9

# With s pairs in a slot on average, about 1/(1 + this·s) of the live couples can be matched.
_CONTENTION = 0.8


class _Trial(NamedTuple):
    """The bundles tried so far, with how many each type still misses and what each would add.

    The last of `offers` is the worth of the types that miss none.
    """

    tried: Bools
    missing: Ints
    offers: Floats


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
def trial(
    incidence: Incidence, worths: Floats, live: Floats, costs: Ints, memories: int, first: int
) -> Bools:
    """Choose bundles within `memories` that hold types of much worth, from type `first` on."""
    chosen = _Trial(
        np.zeros(len(costs), np.bool_), np.diff(incidence.first_entry), np.zeros(len(costs) + 1)
    )
    for i in range(len(worths)):
        _credit(incidence, worths, chosen, i, 1.0)
    for entry in range(incidence.first_entry[first], incidence.first_entry[first + 1]):
        _flip(incidence, worths, chosen, incidence.bundle[entry])
    _fill(incidence, worths, live, costs, memories, chosen)
    for _ in range(_TRIAL_ROUNDS):
        before = chosen.tried.copy()
        for bundle in np.flatnonzero(before):
            _flip(incidence, worths, chosen, int(bundle))
            _fill(incidence, worths, live, costs, memories, chosen)
        if (chosen.tried == before).all():
            break
    return chosen.tried


@kernel
def _credit(incidence: Incidence, worths: Floats, chosen: _Trial, i: int, sign: float) -> None:
    """Add a type's worth to the bundles that would complete it, or take it away again."""
    missing = chosen.missing[i]
    if missing == 0:
        chosen.offers[-1] += sign * worths[i]
        return
    # A type that is far from complete counts a little, to lead the way to it.
    worth = worths[i] if missing == 1 else 1e-4 * worths[i] / missing
    for entry in range(incidence.first_entry[i], incidence.first_entry[i + 1]):
        if not chosen.tried[incidence.bundle[entry]]:
            chosen.offers[incidence.bundle[entry]] += sign * worth


@kernel
def _flip(incidence: Incidence, worths: Floats, chosen: _Trial, bundle: int) -> None:
    """Start or stop trying a bundle."""
    uses = incidence.uses[incidence.first_use[bundle] : incidence.first_use[bundle + 1]]
    for entry in uses:
        _credit(incidence, worths, chosen, incidence.request[entry], -1.0)
    chosen.tried[bundle] = not chosen.tried[bundle]
    for entry in uses:
        chosen.missing[incidence.request[entry]] += -1 if chosen.tried[bundle] else 1
        _credit(incidence, worths, chosen, incidence.request[entry], 1.0)


@kernel
def _fill(
    incidence: Incidence, worths: Floats, live: Floats, costs: Ints, memories: int, chosen: _Trial
) -> None:
    """Add the bundle that leaves the most worth, allowing for contention, while one fits."""
    while True:
        spare, pairs = memories, 0.0
        for bundle in range(len(costs)):
            spare -= costs[bundle] * chosen.tried[bundle]
            pairs += live[bundle] * chosen.tried[bundle]
        best, most = -1, -np.inf
        for bundle in range(len(costs)):
            worth = chosen.offers[-1] + chosen.offers[bundle] / costs[bundle]
            worth /= 1 + _CONTENTION * (pairs + live[bundle])
            if worth > most and costs[bundle] <= spare and not chosen.tried[bundle]:
                best, most = bundle, worth
        if best < 0:
            return
        _flip(incidence, worths, chosen, best)
