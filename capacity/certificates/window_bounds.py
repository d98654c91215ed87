"""Upper bounds on h(w) for a switch with too many states to list: one for each kind of witness.

A swap of type i *gains* w_i·q_i, and h(w) is the largest mean gain in a slot. Each bound is the
value of a relaxation that is small enough to solve. The witness only says which relaxation: its
conditions are checked here, and its value is computed here. `windows` defines bundles and windows.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import wraps
from itertools import combinations
from typing import Any

import numpy as np

from capacity.certificates.checks import SupportBound, require
from capacity.certificates.reading import (
    read_indices,
    read_keys,
    read_list,
    read_numbers,
    read_sized,
)
from capacity.certificates.windows import (
    INVALID,
    MOST_STEPS,
    Bundles,
    checked_kernel,
    concatenated,
    count_windows,
    has_bit,
    next_window,
    position_in,
    rank,
    single_class_tails,
    subset_rank,
    tails,
)
from capacity.model import Switch, values
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import LimitError

# What a swap of each weighted type gains, by the type's position in the switch.
Gains = Mapping[int, float]
GainBound = Callable[[Switch, Gains, Any], float]
WitnessCheck = Callable[[Switch, Mapping[int, float], dict[str, Any]], SupportBound]


def _witness(*keys: str) -> Callable[[GainBound], WitnessCheck]:
    """Turn a function that bounds the mean gain into the check of a witness that has these keys.

    A witness is a certificate's evidence for an upper bound on h(weights). The function is given
    its entries, and what a swap of each type gains: weight·q. h is homogeneous, so the weights are
    scaled to under 1 and the bound is scaled back. A power of two makes that exact, and keeps the
    sums clear of overflow.
    """

    def decorate(gain_bound: GainBound) -> WitnessCheck:
        @wraps(gain_bound)
        def check(switch: Switch, weights: Mapping[int, float], entry: object) -> SupportBound:
            _, exponent = math.frexp(max(weights.values()))
            gains = {i: math.ldexp(w, -exponent) * switch.requests[i].q for i, w in weights.items()}
            bound = gain_bound(switch, gains, read_keys(entry, *keys))
            return SupportBound(Fraction(bound) * Fraction(2) ** exponent, exact=False)

        return check

    return decorate


@_witness()
def single_class_bound(switch: Switch, gains: Gains, entries: Any) -> float:
    """Return Σ_i gain_i·E[type i's swaps with the switch to itself]. Sharing never adds swaps.

    A mean is the sum of its tail probabilities. This bound needs no data, so `entries` is unused.
    """
    return math.fsum(gain * single_class_tails(switch, i).sum() for i, gain in gains.items())


@_witness("bundles", "pools", "each")
def counting_bound(switch: Switch, gains: Gains, entries: Any) -> float:
    """Bound the mean gain by counting the pairs that every swap needs.

    A bundle is a set of links that are used together, and holds the least of their counts of pairs.
    The bundles, labelled from 1, are partitioned into sets: the file's `pools`. If every weighted
    swap takes at least n_k (its `each`) of the N_k pairs in set k, a slot has at most
    min_k ⌊N_k/n_k⌋ swaps. The N_k are independent, so

        h ≤ (the largest gain)·Σ_{s ≥ 1} Π_k P(N_k ≥ s·n_k).
    """
    bundles = Bundles(switch, entries["bundles"])
    sets = read_list(
        entries["pools"], "pools", lambda entry: read_indices(entry, "a pool", len(bundles) + 1)
    )
    needs = [values.whole(n, "each") for n in read_sized(entries["each"], "each", len(sets))]
    listed = sorted(label for labels in sets for label in labels)
    require(bool(sets) and listed == [*range(1, len(bundles) + 1)], "a bundle is not in one pool")
    set_of = {label: k for k, labels in enumerate(sets) for label in labels}
    for i in gains:
        taken = np.bincount([set_of[label] for label in bundles.needed_by(i)], minlength=len(sets))
        require(bool((taken >= needs).all()), f"{switch.request_names[i]} takes too few of a pool")

    supplies = [[bundles.chances(label) for label in labels] for labels in sets]
    if switch.memories is not None:
        supplies = _best_to_try(supplies, needs, switch.memories)
    demands = list(zip(supplies, needs, strict=True))
    most_swaps = min(sum(len(chances) - 1 for chances in supply) // n for supply, n in demands)
    most_swaps = min(most_swaps, switch.max_swaps or most_swaps)
    # enough[k][s − 1] is P(N_k ≥ s·n_k).
    enough = [_tails_of_sum(supply, most_swaps * n)[n - 1 :: n] for supply, n in demands]
    return max(gains.values()) * float(np.prod(enough, axis=0).sum())


def _best_to_try(
    supplies: list[list[Floats]], needs: list[int], memories: int
) -> list[list[Floats]]:
    """Cut each set of bundles down to as many as can be tried: those likeliest to hold a pair.

    A bundle is a set of links that are used together, and trying it takes at least one of the
    `memories`. supplies[k] has the distributions of pairs of the bundles in set k. No swap is
    possible unless needs[k] of them are tried, for every k, so a set has at most its own need and
    the memories to spare.
    """
    # Only where each bundle holds one pair at most are the likeliest ones the best to try.
    if any(len(chances) > 2 for supply in supplies for chances in supply):
        return supplies
    spare = memories - sum(needs)
    likeliest_first = [sorted(each, key=lambda chances: -chances[1:].sum()) for each in supplies]
    return [supply[: n + spare] for supply, n in zip(likeliest_first, needs, strict=True)]


def _tails_of_sum(distributions: list[Floats], most: int) -> Floats:
    """Return the chances that independent counts add up to at least 1, 2, …, `most`."""
    total = np.ones(1)
    for chances in distributions:
        total = np.convolve(total, chances)
        if len(total) > most + 1:  # Lump the larger sums at `most`.
            total[most] = total[most:].sum()
            total = total[: most + 1]
    return tails(total)


@_witness("bundles", "width")
def overflow_bound(switch: Switch, gains: Gains, entries: Any) -> float:
    """Bound the mean gain by keeping only `width` of a slot's pairs, and refunding the others.

    Removing a pair breaks at most one swap of a matching. So the best matching of all the pairs
    gains no more than the best of those that are kept, plus a refund for each of the others: the
    largest gain of a type that needs its bundle. That holds whichever pairs are kept.

    A bundle is a set of links that are used together, labelled from 1. The kept pairs make a
    window: a multiset of labels. `matching_gains` has each window's best gain, and `terms` serves
    to index it.
    """
    bundles, width = Bundles(switch, entries["bundles"]), values.whole(entries["width"], "width")
    terms, matching_gains = _window_gains(bundles, gains, width)
    refunds = np.zeros(len(bundles) + 1)
    for i, gain in gains.items():
        np.maximum.at(refunds, list(bundles.needed_by(i)), gain)
    chances, starts = concatenated(map(bundles.chances, range(1, len(bundles) + 1)))
    most_pairs = len(chances) - len(bundles)  # Each distribution also has an entry for no pair.
    _require_few_steps(len(matching_gains) * most_pairs)
    return _least_refunded_gain(terms, chances, starts, refunds, matching_gains)


@checked_kernel
def _least_refunded_gain(
    terms: Ints, chances: Floats, starts: Ints, refunds: Floats, final_values: Floats
) -> float:
    """Return the least mean of (refunds paid + the last window's value), by backward induction.

    The bundles are visited in order, and that of label j brings n pairs with the chance
    chances[starts[j − 1] + n]. As each pair arrives, one place is emptied, at the cost of
    refunds[its label], which is 0 for an empty place. `final_values` is indexed by a window's rank.

    A bundle is a set of links that are used together. A window is a sorted list of `width` places,
    each with the label of a waiting pair or 0, and its rank is its index among all windows. `terms`
    is the table from which ranks are summed. The arriving pair is in one place more.
    """
    width = len(terms) - 1
    places = np.zeros(width + 1, np.int64)
    values = final_values
    for label in range(len(refunds) - 1, 0, -1):
        windows = count_windows(terms, label)
        arrivals = chances[starts[label - 1] : starts[label]]
        with_fewer = values[:windows]  # Each window's value if one pair fewer is still to come.
        values = arrivals[0] * with_fewer
        for pairs in range(1, len(arrivals)):
            with_pairs = np.full(windows, np.inf)
            places[:] = 0
            places[width] = label
            for window in range(windows):
                for emptied in range(width + 1):
                    all_other_places = ~(1 << emptied)
                    remaining = subset_rank(terms, places, all_other_places, width)
                    value = refunds[places[emptied]] + with_fewer[remaining]
                    with_pairs[window] = min(with_pairs[window], value)
                next_window(places, width)
            values += arrivals[pairs] * with_pairs
            with_fewer = with_pairs
    return float(values[0])  # The window starts empty, which is rank 0.


@_witness("bundles")
def allocation_bound(switch: Switch, gains: Gains, entries: Any) -> float:
    """Return the best matching's mean gain, maximised over every set of bundles that can be tried.

    A bundle is a set of links that are used together, labelled from 1. Each link that is tried
    takes one of the switch's `memories`, and holds at most one pair. `matching_gains` has the best
    gain of each multiset of `width` labels, and `terms` serves to index it.
    """
    bundles, memories = Bundles(switch, entries["bundles"]), _required_memories(switch)
    width = min(memories, len(bundles))
    terms, matching_gains = _window_gains(bundles, gains, width)
    # The work is the sets of bundles, times the ways in which a set's bundles can hold pairs.
    _require_few_steps(math.comb(len(bundles), width) * 2**width)
    # These are indexed by label, and the label 0 stands for no bundle.
    pair_chances = np.array([0.0, *map(bundles.chance_of_pair, range(1, len(bundles) + 1))])
    sizes = np.array([0, *map(len, bundles.links)])
    return _best_allocation(terms, pair_chances, sizes, memories, matching_gains)


@checked_kernel
def _best_allocation(
    terms: Ints, pair_chances: Floats, sizes: Ints, memories: int, matching_gains: Floats
) -> float:
    """Return the largest mean gain of trying a set of bundles whose `sizes` fit in `memories`.

    A bundle is a set of sizes[label] links that are used together, and the label 0 is none. The
    loop lists every sorted multiset of `width` labels, and skips those that repeat a bundle. A
    bundle that is tried holds a pair with the chance pair_chances[label]. Those that do gain
    matching_gains[their rank], the multiset's index, which is summed from the table `terms`.
    """
    width = len(terms) - 1
    best, places = 0.0, np.zeros(width + 1, np.int64)
    for _ in range(len(matching_gains)):
        links, repeats = 0, False
        for place in range(width):
            label = places[place]
            links += sizes[label]
            repeats |= place > 0 and label != 0 and label == places[place - 1]
        if not repeats and links <= memories:
            mean = 0.0
            for holding in range(2**width):  # A bit for each place whose bundle holds a pair.
                chance = 1.0
                for place in range(width):
                    p = pair_chances[places[place]]
                    chance *= p if has_bit(holding, place) else 1 - p
                mean += chance * matching_gains[subset_rank(terms, places, holding, width)]
            best = max(best, mean)
        next_window(places, width)
    return best


@_witness("bundles", "requests", "shares")
def star_bound(switch: Switch, gains: Gains, entries: Any) -> float:
    """Bound the mean gain under scarce memories, by splitting it among stars.

    Each type's gain is divided among bundles that it needs, its *hubs*, in proportion to the file's
    `shares`. A slot's gain is then the sum of what the hubs earn. A hub earns nothing unless it is
    tried, and at most `memories` are, so h is at most the sum of that many of the largest earnings.

    A bundle is a set of links that are used together, labelled from 1, and is tried if they get
    memories. A star is a hub with the types that the file's `requests` lists for it.
    """
    bundles, memories = Bundles(switch, entries["bundles"]), _required_memories(switch)
    requests_of = read_sized(entries["requests"], "requests", len(bundles))
    shares_of = read_sized(entries["shares"], "shares", len(bundles))
    stars: dict[int, dict[int, float]] = {}  # For each hub, its share of each weighted type.
    total_share: dict[int, float] = defaultdict(float)
    for hub in range(1, len(bundles) + 1):
        requests = read_indices(requests_of[hub - 1], "requests", len(switch.requests))
        shares = read_numbers(shares_of[hub - 1], "shares", len(requests))
        require(len(set(requests)) == len(requests), "a hub lists a type twice")
        require(all(hub in bundles.needed_by(i) for i in requests), "a type does not need its hub")
        require(all(0 < share <= 1 for share in shares), "a share is not above 0 and at most 1")
        stars[hub] = {i: share for i, share in zip(requests, shares, strict=True) if i in gains}
        for i, share in stars[hub].items():
            total_share[i] += share
    require(all(total_share[i] for i in gains), "a weighted type has no hub")

    earnings = []
    for hub, star in stars.items():
        if star:
            hub_gains = {i: gains[i] * share / total_share[i] for i, share in star.items()}
            by_types = _earnings_by_types(switch, hub_gains, memories)
            by_partners = _earnings_by_partners(bundles, hub, hub_gains, memories)
            earnings.append(min(by_types, by_partners))
    return math.fsum(sorted(earnings)[-memories:])


def _earnings_by_types(switch: Switch, gains: Gains, memories: int) -> float:
    """Bound the mean gain of types that all share a link, by adding up what each would gain alone.

    Only so many can count: among the `memories` links that are tried, at most
    C(memories − 1, n − 1) sets of n links include the shared one. Links hold one pair, so of the
    types that have the same links only the best counts.
    """
    alone: dict[tuple[int, ...], float] = defaultdict(float)
    for i, gain in gains.items():
        links = switch.request_links[i]
        alone[links] = max(alone[links], gain * float(single_class_tails(switch, i).sum()))
    most_sets = sum(math.comb(memories - 1, size - 1) for size in set(map(len, alone)))
    return math.fsum(sorted(alone.values(), reverse=True)[: min(most_sets, len(alone))])


def _earnings_by_partners(bundles: Bundles, hub: int, gains: Gains, memories: int) -> float:
    """Bound the mean gain of types that all need the bundle `hub`, by its chance of any swap.

    A bundle is a set of links that are used together. The hub holds at most one pair, so it gains
    at most the largest gain. If every type needs another bundle too, a partner, one of the
    memories − 1 others that get a memory must also hold a pair. The likeliest ones bound that
    chance.
    """
    partners = [set(bundles.needed_by(i)) - {hub} for i in gains]
    any_partner = 1.0
    if all(partners):
        chances = sorted(map(bundles.chance_of_pair, set().union(*partners)), reverse=True)
        any_partner = 0.0
        for chance in chances[: memories - 1]:  # 1 − Π(1 − chance), with no cancellation.
            any_partner += chance * (1 - any_partner)
    return max(gains.values()) * bundles.chance_of_pair(hub) * any_partner


def _window_gains(bundles: Bundles, gains: Gains, width: int) -> tuple[Ints, Floats]:
    """Return the table of rank terms, and for each window the gain of its best matching.

    A bundle is a set of links that are used together. A window is a multiset of up to `width`
    pairs, each known by its bundle's label. Its rank, a sum of entries of the table, indexes the
    gains.

    A type is taken to need only the bundles that it uses in full. That is a relaxation, so it can
    only raise the gains.
    """
    needs = {i: bundles.needed_by(i) for i in gains}
    require(all(needs.values()), "a weighted type needs none of the bundles")
    terms = bundles.rank_terms(width)
    fitting = {i: labels for i, labels in needs.items() if len(labels) <= width}
    gain_by_rank: dict[int, float] = defaultdict(float)
    for i, labels in fitting.items():
        type_rank = rank(labels, width)
        gain_by_rank[type_rank] = max(gain_by_rank[type_rank], gains[i])
    type_ranks = np.array(sorted(gain_by_rank), dtype=np.int64)
    type_gains = np.array([gain_by_rank[type_rank] for type_rank in type_ranks.tolist()])

    sizes = set(map(len, fitting.values()))
    subsets = [  # The sets of places that could make up a type, with a bit for each place.
        sum(2**place for place in places)
        for size in sizes
        for places in combinations(range(width), size)
    ]
    most_swaps = min(width // min(sizes, default=width), bundles.switch.max_swaps or width)
    windows = math.comb(len(bundles) + width, width)
    _require_few_steps(windows * len(subsets) * most_swaps)
    subset_bits = np.array(subsets, np.int64)
    return terms, _max_weight_matchings(terms, subset_bits, type_ranks, type_gains, most_swaps)


@checked_kernel
def _max_weight_matchings(
    terms: Ints, subsets: Ints, type_ranks: Ints, type_gains: Floats, most_swaps: int
) -> Floats:
    """Return the largest gain of a matching in each window, by dynamic programming on its swaps.

    A swap takes one of the `subsets` of places, each a set of bits. If their labels have the rank
    type_ranks[k], it gains type_gains[k], and the other places make the best of one swap fewer.

    A window is a sorted list of `width` places, each with the label of a waiting pair or 0, and its
    rank is its index among all windows. `terms` is the table from which ranks are summed. Each pass
    allows one more swap.
    """
    width = len(terms) - 1
    best = np.zeros(terms[-2, -1])  # That term is the number of windows.
    places = np.zeros(width + 1, np.int64)
    for _ in range(most_swaps):
        with_fewer = best.copy()
        places[:] = 0
        for window in range(len(best)):
            for subset in subsets:
                served = position_in(type_ranks, subset_rank(terms, places, subset, width))
                if served != INVALID:
                    remaining = subset_rank(terms, places, ~subset, width)
                    best[window] = max(best[window], type_gains[served] + with_fewer[remaining])
            next_window(places, width)
    return best


def _required_memories(switch: Switch) -> int:
    """Return the switch's limit on memories, or reject a proof that needs one if it has none."""
    require(switch.memories is not None, "the witness is for a switch with few memories")
    return switch.memories or 0  # It is not None here: `or 0` is for the type checker.


def _require_few_steps(steps: int) -> None:
    """Refuse a witness whose check would run a kernel's inner loop too many times."""
    if steps > MOST_STEPS:
        raise LimitError(f"checking it would take more steps than the limit of {MOST_STEPS:,}.")
