"""Heuristics for which bundles a window policy tries, and in what order it visits them.

Any choice gives a valid policy, so no bound rests on these. The order is built greedily, like a
nearest-neighbour tour. With few memories, the bundles are chosen greedily and then by local search.
"""

from typing import NamedTuple

import numpy as np

from capacity.lp.models.window.bundles import Incidence
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.compiled import kernel

# More rounds of local search find better sets of bundles, and make each policy slower to find.
_LOCAL_SEARCH_ROUNDS = 3

# A window can look past a live pair, so no link is taken to hide those before it completely.
_MOST_LIVE = 0.9

# With s pairs in a slot on average, about 1/(1 + this·s) of the servable types can be matched.
_CONTENTION = 0.8


@kernel
def greedy_order(
    incidence: Incidence, gains: Floats, live: Floats, tried: Bools, keys: Floats, largest: int
) -> Ints:
    """Order the bundles `tried`, so that each gains most with the pairs likely to come just before.

    A bundle's `score` is its mean gain from being served with the latest live bundles placed. That
    is set against what it would gain in a random order, so that one which is worth much with
    anybody does not push ahead.

    `live` is each bundle's chance of a pair. `keys` has a random number from 0 to 1 for each, which
    picks the first and breaks ties. Types of more than `largest` bundles are ignored. A bundle is a
    set of links that the same types use. It is live if it holds a pair, and otherwise dead.
    """
    bundles, live = len(live), np.minimum(live, _MOST_LIVE)
    baseline = _gains_with_random_partners(incidence, gains, live, largest)
    sizes = np.diff(incidence.first_entry)
    missing = sizes.copy()  # How many of each type's bundles are not yet placed.
    missing_sum = np.zeros(len(gains), np.int64)  # Their sum, which names the last one.
    for entry in range(len(incidence.bundle)):
        missing_sum[incidence.request[entry]] += incidence.bundle[entry]
    # exp(log_odds[i] + log_all_dead) is the chance that type i's placed bundles are the latest
    # live ones.
    log_odds, log_all_dead = np.zeros(len(gains)), 0.0
    at_least_live = np.zeros(largest)  # The chance that at least k of those placed are live.
    at_least_live[0] = 1.0
    score, waiting = np.zeros(bundles), tried.copy()
    order = np.empty(tried.sum(), np.int64)
    for position in range(len(order)):
        # The keys alone pick the first bundle. After that they are scaled down to break only ties.
        randomness = 1e-13 * at_least_live[1] if position else 1.0
        merits = score + randomness * keys[:bundles]
        for partners in range(1, largest):
            merits -= at_least_live[partners] * baseline[partners]
        chosen = np.where(waiting, merits, -np.inf).argmax()
        order[position], waiting[chosen] = chosen, False

        p = live[chosen]
        score *= 1 - p  # Earlier bundles stay the latest live ones only if this one is dead.
        for k in range(largest - 1, 0, -1):
            at_least_live[k] += p * (at_least_live[k - 1] - at_least_live[k])
        own_odds, dead_before = np.log(p / (1 - p)), log_all_dead
        log_all_dead += np.log1p(-p)
        for use in range(incidence.first_use[chosen], incidence.first_use[chosen + 1]):
            i = incidence.request[incidence.uses[use]]
            is_first = missing[i] == sizes[i]  # If so, what came before it does not matter.
            log_odds[i] += own_odds - dead_before * is_first
            missing[i] -= 1
            missing_sum[i] -= chosen
            # The type's one missing bundle would complete it, with the chance `ready`.
            if missing[i] == 1 and sizes[i] <= largest:
                ready = p if sizes[i] == 2 else np.exp(log_odds[i] + log_all_dead)
                score[missing_sum[i]] += gains[i] * ready
    return order


@kernel
def _gains_with_random_partners(
    incidence: Incidence, gains: Floats, live: Floats, largest: int
) -> Floats:
    """Return, at [k, b], the mean gain of serving bundle b with k others, for k < `largest`.

    Each set of k others is drawn in proportion to the chance that all of them are `live`, and gains
    nothing unless it makes up a type with b. A bundle is a set of links that the same types use.
    live[b] is its chance of holding a pair.
    """
    means = np.zeros((largest, len(live)))
    for i in range(len(gains)):
        first, stop = incidence.first_entry[i], incidence.first_entry[i + 1]
        if stop - first <= largest:
            worth = gains[i]
            for entry in range(first, stop):
                worth *= live[incidence.bundle[entry]]
            for entry in range(first, stop):
                means[stop - first - 1, incidence.bundle[entry]] += worth
    sums = np.zeros(largest)  # Over the sets of k bundles, of the chance that all are live.
    sums[0] = 1.0
    for p in live:
        for k in range(largest - 1, 0, -1):
            sums[k] += p * sums[k - 1]
    for bundle, p in enumerate(live):
        without = 1.0  # The same sum, over the sets that leave this bundle out.
        for k in range(1, largest):
            # The floors guard against cancellation, and against dividing by 0.
            without = max(sums[k] - p * without, 1e-12 * sums[k])
            means[k, bundle] /= max(p * without, 1e-300)
    return means


class _MemoryAssignment(NamedTuple):
    """The state of the local search for the bundles to try.

    Attributes:
        tried: Which bundles have memories.
        missing: For each type, how many of its bundles have none.
        marginal: For each bundle, the worth that trying it would add. One more entry, the last, is
            the worth of the types that miss nothing.
    """

    tried: Bools
    missing: Ints
    marginal: Floats


@kernel
def assign_memories(
    incidence: Incidence, worths: Floats, live: Floats, costs: Ints, memories: int, first: int
) -> Bools:
    """Choose bundles to try, within `memories`, so that the types on them have much total worth.

    Bundle b takes costs[b] memories, and has a pair with chance live[b]. It starts from the bundles
    of type `first` and fills up greedily. Each round then removes each bundle in turn, and refills.
    A bundle is a set of links that the same types use. Returns a mask of those chosen.
    """
    tried, missing = np.zeros(len(costs), np.bool_), np.diff(incidence.first_entry)
    # Nothing is tried yet. The last array has each bundle's marginal worth, and then the total.
    chosen = _MemoryAssignment(tried, missing, np.zeros(len(costs) + 1))
    for i in range(len(worths)):
        _credit(incidence, worths, chosen, i, 1.0)
    for entry in range(incidence.first_entry[first], incidence.first_entry[first + 1]):
        _toggle(incidence, worths, chosen, incidence.bundle[entry])
    _fill_greedily(incidence, worths, live, costs, memories, chosen)
    for _ in range(_LOCAL_SEARCH_ROUNDS):
        before = chosen.tried.copy()
        for bundle in np.flatnonzero(before):
            _toggle(incidence, worths, chosen, int(bundle))
            _fill_greedily(incidence, worths, live, costs, memories, chosen)
        if (chosen.tried == before).all():
            break
    return chosen.tried


@kernel
def _credit(
    incidence: Incidence, worths: Floats, chosen: _MemoryAssignment, i: int, sign: float
) -> None:
    """Add type i's worth to the marginal worth of its untried bundles, or with sign −1 undo that.

    If all its bundles are tried, the worth goes to the running total in the last entry instead. A
    bundle is a set of links that the same types use. It is tried if it has a memory, and `missing`
    counts the type's untried ones.
    """
    missing = chosen.missing[i]
    if missing == 0:
        chosen.marginal[-1] += sign * worths[i]
        return
    # A type that is far from complete counts a little, to lead the way to it.
    worth = worths[i] if missing == 1 else 1e-4 * worths[i] / missing
    for entry in range(incidence.first_entry[i], incidence.first_entry[i + 1]):
        if not chosen.tried[incidence.bundle[entry]]:
            chosen.marginal[incidence.bundle[entry]] += sign * worth


@kernel
def _toggle(incidence: Incidence, worths: Floats, chosen: _MemoryAssignment, bundle: int) -> None:
    """Start or stop trying a bundle, and update the marginal worths that its types contribute.

    To try a bundle (links that the same types use) is to give it memories. Each type on it has its
    worth taken out, its count of untried bundles changed, and its worth put back.
    """
    entries = incidence.uses[incidence.first_use[bundle] : incidence.first_use[bundle + 1]]
    for entry in entries:
        _credit(incidence, worths, chosen, incidence.request[entry], -1.0)
    chosen.tried[bundle] = not chosen.tried[bundle]
    for entry in entries:
        chosen.missing[incidence.request[entry]] += -1 if chosen.tried[bundle] else 1
        _credit(incidence, worths, chosen, incidence.request[entry], 1.0)


@kernel
def _fill_greedily(
    incidence: Incidence,
    worths: Floats,
    live: Floats,
    costs: Ints,
    memories: int,
    chosen: _MemoryAssignment,
) -> None:
    """While a bundle fits in the spare memories, try the one that gives the most total worth.

    The total is discounted by the mean number of live pairs, since types then compete for them. A
    bundle (links that the same types use) takes costs[b] memories, and has a pair with chance
    live[b]. marginal[b] is the worth that it would add, and marginal[-1] the total so far.
    """
    while True:
        spare, pairs = memories, 0.0
        for bundle in range(len(costs)):
            spare -= costs[bundle] * chosen.tried[bundle]
            pairs += live[bundle] * chosen.tried[bundle]
        best, most = -1, -np.inf
        for bundle in range(len(costs)):
            worth = chosen.marginal[-1] + chosen.marginal[bundle] / costs[bundle]
            worth /= 1 + _CONTENTION * (pairs + live[bundle])
            if worth > most and costs[bundle] <= spare and not chosen.tried[bundle]:
                best, most = bundle, worth
        if best < 0:
            return
        _toggle(incidence, worths, chosen, best)
