"""Cuts that count pairs, and a separation heuristic that finds tight ones.

A *resource* is a set of bundles from which every swap of some types takes at least n pairs. If it
holds N pairs in a slot, at most ⌊N/n⌋ of those swaps can be made. For disjoint resources r,

    Σ_i λ_i/q_i ≤ E[min_r ⌊N_r/n_r⌋],    summed over those types,

and the N_r are independent, so the mean has a closed form. The cuts of one type alone, of a *star*
(the types that share one bundle, its *hub*) and of an odd set (Edmonds 1965) are all of this kind.

Separation looks for the types whose load is the largest share of that bound. It is greedy peeling,
as for the densest subgraph (Charikar 2000). It only proposes types: `CountingWitness` is the proof.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.bounds import Cut
from capacity.lp.models.window.bundles import BundledGroup, Incidence, at_least
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.compiled import kernel

_NO_HUB = -1

# Separation runs once for each size of type, so only this many of the smallest sizes are tried.
_MOST_SIZES = 4


class Resource(NamedTuple):
    """Some bundles, from which each swap in a cut takes at least `pairs_a_swap` pairs."""

    bundles: tuple[int, ...]
    pairs_a_swap: int


@dataclass(frozen=True, eq=False)
class CountingWitness:
    """Proves a cut by counting pairs in disjoint resources: sets of bundles (merged links)."""

    bundled: BundledGroup
    resources: tuple[Resource, ...]

    def entry(self) -> dict[str, Any]:
        """Return its entry in a certificate: resources are "pools", and pairs a swap "each"."""
        bundles = [bundle for resource in self.resources for bundle in resource.bundles]
        labels = {bundle: label for label, bundle in enumerate(bundles, 1)}
        return {
            "kind": "pools",
            "bundles": [self.bundled.in_switch(bundle) for bundle in bundles],
            "pools": [[labels[bundle] for bundle in each.bundles] for each in self.resources],
            "each": [resource.pairs_a_swap for resource in self.resources],
        }

    def bound(self, weights: Floats, distributions: Sequence[Floats]) -> float:
        """Bound h(weights) by the largest gain of a swap, times E[min_r ⌊N_r/n_r⌋].

        Resource r holds N_r pairs, of which a swap takes n_r. `distributions` has each bundle's
        chances of 0, 1, 2, … pairs.
        """
        group = self.bundled.group
        supplies = [
            ([distributions[bundle] for bundle in self._tried(resource)], resource.pairs_a_swap)
            for resource in self.resources
        ]
        # The most swaps that every resource could supply, were all its pairs there.
        most = min(sum(len(chances) - 1 for chances in counts) // n for counts, n in supplies)
        if len(supplies) == 1 and (group.max_swaps or most) >= most:  # No minimum to take.
            swaps = _mean_quotient(*supplies[0])
        else:
            most = min(most, group.max_swaps or most)
            # E[min] = Σ_k Π_r P(N_r ≥ k·n_r), over k from 1 to the most swaps.
            tails = [at_least(_capped_sum(counts, most * n))[n::n] for counts, n in supplies]
            swaps = float(np.prod(tails, axis=0).sum())
        # Round up by one unit in the last place for each chance used, and each link merged.
        roundings = sum(len(chances) for counts, _ in supplies for chances in counts)
        roundings += len(group.links)
        return float((weights * group.q).max()) * swaps * (1 + roundings * 2.0**-52)

    def _tried(self, resource: Resource) -> Sequence[int]:
        """Return a resource's likeliest bundles, as many as the others leave memories for.

        Each resource needs at least `pairs_a_swap` memories for any swap to be made. So this one
        can have its own, and all that are then spare. `memories` is None if there is no limit.
        """
        memories = self.bundled.group.memories
        if memories is None:
            return resource.bundles
        spare = memories - sum(other.pairs_a_swap for other in self.resources)
        likeliest_first = sorted(resource.bundles, key=lambda bundle: -self.bundled.live[bundle])
        return likeliest_first[: resource.pairs_a_swap + spare]


def counting_witness(bundled: BundledGroup, chosen: Bools) -> CountingWitness:
    """Make a resource of each bundle that all the `chosen` types need, and one of all the rest.

    A bundle is a set of links that the same types use. A resource is a set of bundles, with the
    pairs that any chosen swap must take from it: 1 from a shared bundle, and from the rest as many
    as the smallest type still needs. Counting those pairs bounds the swaps.
    """
    incidence = bundled.incidence
    types_on = np.bincount(incidence.bundle[chosen[incidence.request]])
    shared = np.flatnonzero(types_on == chosen.sum()).tolist()
    others = np.flatnonzero((types_on > 0) & (types_on < chosen.sum())).tolist()
    resources = [Resource((bundle,), 1) for bundle in shared]
    if from_others := int(bundled.sizes[chosen].min()) - len(shared):
        resources.append(Resource(tuple(others), from_others))
    return CountingWitness(bundled, tuple(resources))


def counting_cut(bundled: BundledGroup, chosen: Bools) -> Cut:
    """Return the cut on the total swaps, Σ λ_i/q_i, of the `chosen` types.

    Its bound is the mean number of such swaps that a slot's pairs could supply.
    """
    witness, weights = counting_witness(bundled, chosen), chosen / bundled.group.q
    return Cut(weights, witness.bound(weights, bundled.distributions), witness)


def _capped_sum(distributions: Sequence[Floats], cap: int) -> Floats:
    """Return the distribution of the sum of independent counts, or of `cap` if that is less."""
    total = np.ones(1)
    for chances in distributions:
        total = np.convolve(total, chances)
        if len(total) > cap + 1:
            total = np.append(total[:cap], total[cap:].sum())
    return total


def _mean_quotient(distributions: Sequence[Floats], divisor: int) -> float:
    """Return E⌊N/divisor⌋ for a sum N of independent counts.

    It tracks the distribution of the remainder and adds up the carries, so it never subtracts.
    """
    remainder, mean = np.ones(1), 0.0
    for chances in distributions:
        total = np.convolve(remainder, chances)
        carries, remainders = np.divmod(np.arange(len(total)), divisor)
        mean += float(total @ carries)
        remainder = np.bincount(remainders, total).astype(np.float64)
    return mean


class _BundleSupplies(NamedTuple):
    """The bundles' pairs and the switch's limits, as plain arrays that a kernel can take.

    Attributes:
        chances, most: Bundle b has n pairs, up to most[b], with chances[b, n].
        tails: The chances of at least n.
        supply: What peeling divides a bundle's demand by: its mean pairs. For one channel it is
            −log(1 − p), by which the tightest star is always a prefix of the order.
        live: The chance of at least one pair.
        max_swaps, memories: The limits, or 0 for none.
    """

    chances: Floats
    most: Ints
    tails: Floats
    supply: Floats
    live: Floats
    max_swaps: int
    memories: int


class Separator:
    """Finds the sets of types whose cuts on total swaps a load comes nearest to violating."""

    def __init__(self, bundled: BundledGroup) -> None:
        """Pack the distribution of pairs of each bundle (merged links) into arrays for kernels."""
        self._bundled, group = bundled, bundled.group
        most = np.array([len(chances) - 1 for chances in bundled.distributions])
        chances, tails = np.zeros((2, len(most), most.max() + 1))
        for bundle, each in enumerate(bundled.distributions):
            chances[bundle, : len(each)] = each
            tails[bundle, : len(each)] = at_least(each)
        # Bundles are ranked by demand ÷ supply, where supply is the mean number of pairs. With one
        # channel it is −log(1 − p), which adds up over bundles in the chance that any has a pair.
        if most.max() == 1:
            supply = -np.log1p(-np.minimum(bundled.live, 1 - 1e-16))
        else:
            supply = tails[:, 1:].sum(axis=1)
        limits = group.max_swaps or 0, group.memories or 0  # 0 stands for no limit.
        self._supplies = _BundleSupplies(chances, most, tails, supply, bundled.live, *limits)

    def candidates(self, load: Floats) -> list[Bools]:
        """Return sets of types whose counting cuts are likely to be tightest at the rates `load`.

        For each size n, among the types of at least n bundles, there are two: the most utilised set
        of bundles, and the most utilised star. A bundle is a set of links that the same types use.
        A star is a set of types that share one bundle, and so take n − 1 pairs from the others.
        Each set is a mask over the types.
        """
        bundled, incidence = self._bundled, self._bundled.incidence
        all_swaps = load / bundled.group.q
        found = []
        for size in bundled.distinct_sizes[:_MOST_SIZES]:
            swaps = all_swaps * ((bundled.sizes >= size) & (all_swaps > 0))
            _, in_set = _tightest_set(incidence, self._supplies, swaps, _NO_HUB, size)
            found += [in_set, _tightest_star(incidence, self._supplies, swaps, size - 1)]
        return [chosen for chosen in found if chosen.any()]


@kernel
def _tightest_star(
    incidence: Incidence, supplies: _BundleSupplies, swaps: Floats, pairs_a_swap: int
) -> Bools:
    """Try each bundle as the hub, and return the types of the star with the highest utilisation.

    Type i wants swaps[i] swaps a slot. Each takes one pair of the hub, and `pairs_a_swap` others. A
    star is a set of types that share one bundle (merged links), its hub. Its utilisation is the
    swaps that they want ÷ the mean swaps that their pairs allow.
    """
    best, chosen = 0.0, np.zeros(len(swaps), np.bool_)
    for hub in range(len(supplies.most)):
        through_hub = np.zeros(len(swaps))
        for use in range(incidence.first_use[hub], incidence.first_use[hub + 1]):
            i = incidence.request[incidence.uses[use]]
            through_hub[i] = swaps[i]
        utilisation, star = _tightest_set(incidence, supplies, through_hub, hub, pairs_a_swap)
        if utilisation > best:
            best, chosen = utilisation, star
    return chosen


@kernel
def _tightest_set(
    incidence: Incidence, supplies: _BundleSupplies, swaps: Floats, hub: int, pairs_a_swap: int
) -> tuple[float, Bools]:
    """Find a set of bundles with a high utilisation: the swaps wanted within it ÷ those possible.

    Type i wants swaps[i] swaps a slot. Each takes `pairs_a_swap` pairs of the set, and one of `hub`
    if there is one. The sets tried are the prefixes of the peeling order. Returns the highest
    utilisation, and the types within that set.

    A bundle is a set of links that the same types use. Peeling removes the least loaded bundle
    again and again, so a prefix is what remains at some point. completed_at[i] is the position at
    which the prefix first holds all that type i needs.
    """
    requests = np.flatnonzero(swaps)
    order, completed_at = _peel(incidence, supplies.supply, swaps, requests, hub)
    if pairs_a_swap == 0:  # Only the hub's own pairs limit the swaps.
        # E[min(pairs, limit)] is the sum of P(pairs ≥ n), for n from 1 to the limit.
        capacity = supplies.tails[hub, 1 : 1 + (supplies.max_swaps or supplies.most[hub])].sum()
        return swaps.sum() / capacity, swaps > 0
    added = np.zeros(len(order))
    for i in requests:
        added[completed_at[i]] += swaps[i]
    capacities = _prefix_capacities(supplies, order, hub, pairs_a_swap)
    wanted, best, last = 0.0, 0.0, -1
    for position in range(len(order)):
        wanted += added[position]
        if capacities[position] > 0 and wanted / capacities[position] > best:
            best, last = wanted / capacities[position], position
    return best, (swaps > 0) & (completed_at <= last)


@kernel
def _peel(
    incidence: Incidence, supply: Floats, swaps: Floats, requests: Ints, hub: int
) -> tuple[Ints, Ints]:
    """Greedy peeling: remove the bundle with the least demand ÷ `supply`, and its types; repeat.

    A bundle's demand is the `swaps` of the remaining `requests` that need it. The hub is left out.
    Returns the bundles, last removed first, and for each type the position of its last bundle. A
    bundle is a set of links that the same types use. `hub` is one that all these types share, or -1
    for none.
    """
    demand, completed_at = np.zeros(len(supply)), np.full(len(swaps), -1)
    for i in requests:
        for entry in range(incidence.first_entry[i], incidence.first_entry[i + 1]):
            if incidence.bundle[entry] != hub:
                demand[incidence.bundle[entry]] += swaps[i]
    order = np.flatnonzero(demand)
    load = demand[order] / supply[order]
    place = np.zeros(len(supply), np.int64)  # Each bundle's position in `order` and `load`.
    place[order] = np.arange(len(order))
    for position in range(len(order) - 1, -1, -1):
        # Exchange the least loaded of the remaining bundles with the last of them.
        least = load[: position + 1].argmin()
        peeled, other = order[least], order[position]
        order[least], load[least], place[other] = other, load[position], least
        order[position], place[peeled] = peeled, position
        for use in range(incidence.first_use[peeled], incidence.first_use[peeled + 1]):
            i = incidence.request[incidence.uses[use]]
            if swaps[i] > 0 and completed_at[i] < 0:
                completed_at[i] = position
                for entry in range(incidence.first_entry[i], incidence.first_entry[i + 1]):
                    bundle = incidence.bundle[entry]
                    if bundle != hub:
                        load[place[bundle]] -= swaps[i] / supply[bundle]
    return order, completed_at


@kernel
def _prefix_capacities(
    supplies: _BundleSupplies, order: Ints, hub: int, pairs_a_swap: int
) -> Floats:
    """For each prefix of the bundles in `order`, return the mean swaps that its pairs allow.

    A swap takes `pairs_a_swap` of them, and one pair of `hub` if there is one. If memories are too
    few for the whole prefix, only its likeliest bundles count. A bundle is a set of links that the
    same types use. In `supplies`, a limit of 0 means none. `pairs` is the distribution that
    `_add_bundle` carries from one prefix to the next.
    """
    cap = supplies.max_swaps
    if hub != _NO_HUB:
        cap = min(cap or supplies.most[hub], supplies.most[hub])
    most_tried = supplies.memories - (hub != _NO_HUB) if supplies.memories else len(order)
    capacities = np.zeros(len(order))
    pairs, capacity = np.ones(1), 0.0
    tried = np.empty(0, np.int64)
    for position in range(len(order)):
        tried = np.append(tried, order[position])
        adding = tried[-1:]
        if len(tried) > most_tried:
            weakest = supplies.live[tried].argmin()
            tried = np.delete(tried, weakest)
            adding = tried[:0]  # Nothing changes if the weakest is the newcomer.
            if weakest < most_tried:  # A bundle that was counted has gone, so count afresh.
                adding, pairs, capacity = tried, np.ones(1), 0.0
        for bundle in adding:
            pairs, capacity = _add_bundle(supplies, pairs, capacity, bundle, hub, pairs_a_swap, cap)
        capacities[position] = capacity
    return capacities


@kernel
def _add_bundle(
    supplies: _BundleSupplies,
    pairs: Floats,
    capacity: float,
    bundle: int,
    hub: int,
    pairs_a_swap: int,
    cap: int,
) -> tuple[Floats, float]:
    """Add a bundle to a set, and return the set's new distribution of `pairs` and `capacity`.

    The capacity is E[min(⌊pairs/pairs_a_swap⌋, the hub's pairs, cap)], where a cap of 0 is none.
    Without a cap, the distribution is only of the remainder by `pairs_a_swap`. With one, it leaves
    out the counts that have reached the cap, since more pairs add nothing to them.

    A bundle is a set of links that the same types use. The hub is a bundle outside the set, of
    which each swap also takes a pair. tails[hub, k] is its chance of having at least k.
    """
    size = cap * pairs_a_swap if cap else pairs_a_swap
    grown = np.zeros(min(size, len(pairs) + supplies.most[bundle]))
    swaps_from = np.zeros(len(pairs) + supplies.most[bundle])  # The mean swaps that n pairs allow.
    for n in range(pairs_a_swap, len(swaps_from)):
        swaps_from[n] = swaps_from[n - 1]
        if n % pairs_a_swap == 0 and (not cap or n <= size):
            swaps_from[n] += 1.0 if hub == _NO_HUB else supplies.tails[hub, n // pairs_a_swap]
    for had in range(len(pairs)):
        if pairs[had] > 1e-30:  # Skipping the negligible is safe, as this only guides a search.
            for more in range(supplies.most[bundle] + 1):
                chance, now = pairs[had] * supplies.chances[bundle, more], had + more
                capacity += chance * (swaps_from[now] - swaps_from[had])
                if not cap or now < size:
                    grown[now % size] += chance
    return grown, capacity
