"""Cuts by counting pairs.

A *pool* is a set of bundles and a number n, such that every type in the cut takes at least n pairs
from it. A slot then has at most ⌊the pool's pairs / n⌋ swaps. Pools share no bundle, so their
counts are independent, and the mean of the least of them has a closed form. One type alone, a star
and an odd set are all of this kind.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capacity.lp.bounds import Cut
from capacity.lp.models.window.layout import Layout, at_least
from capacity.support.arrays import Bools, Floats

Pool = tuple[tuple[int, ...], int]


@dataclass(frozen=True, eq=False)
class Pools:
    """The witness of a cut that counts swaps."""

    layout: Layout
    pools: tuple[Pool, ...]

    def entry(self) -> dict[str, Any]:
        """Write the pools into a certificate."""
        bundles = [bundle for pool, _ in self.pools for bundle in pool]
        labels = {bundle: label for label, bundle in enumerate(bundles, 1)}
        return {
            "kind": "pools",
            "bundles": [self.layout.in_switch(bundle) for bundle in bundles],
            "pools": [[labels[bundle] for bundle in pool] for pool, _ in self.pools],
            "each": [each for _, each in self.pools],
        }

    def bound(self, weights: Floats, distributions: Sequence[Floats]) -> float:
        """Bound h(weights), given each bundle's distribution."""
        group = self.layout.group
        tried = [
            ([distributions[bundle] for bundle in self._tried(bundles, each)], each)
            for bundles, each in self.pools
        ]
        most = min(sum(len(one) - 1 for one in counts) // each for counts, each in tried)
        if len(tried) == 1 and (group.max_swaps or most) >= most:
            swaps = _mean_quotient(*tried[0])
        else:
            most = min(most, group.max_swaps or most)
            tails = [at_least(_total(counts, most * each))[each::each] for counts, each in tried]
            swaps = float(np.prod(tails, axis=0).sum())
        terms = sum(len(one) for counts, _ in tried for one in counts) + len(group.links)
        return float((weights * group.q).max()) * swaps * (1 + terms * 2.0**-52)

    def _tried(self, bundles: tuple[int, ...], each: int) -> Sequence[int]:
        """Return the pool's best bundles, as many as the other pools leave memories for."""
        if (memories := self.layout.group.memories) is None:
            return bundles
        spare = memories - sum(other for _, other in self.pools)
        return sorted(bundles, key=lambda bundle: -self.layout.live[bundle])[: each + spare]


def pools_of(layout: Layout, chosen: Bools) -> Pools:
    """Make a pool of each bundle that all the chosen types need, and one of their other bundles."""
    incidence = layout.incidence
    uses = np.bincount(incidence.bundle[chosen[incidence.request]])
    shared = np.flatnonzero(uses == chosen.sum()).tolist()
    others = np.flatnonzero((uses > 0) & (uses < chosen.sum())).tolist()
    pools: list[Pool] = [((bundle,), 1) for bundle in shared]
    if each := int(layout.sizes[chosen].min()) - len(shared):
        pools.append((tuple(others), each))
    return Pools(layout, tuple(pools))


def counting_cut(layout: Layout, chosen: Bools) -> Cut:
    """Bound the swaps of the chosen types together."""
    pools, weights = pools_of(layout, chosen), chosen / layout.group.q
    return Cut(weights, pools.bound(weights, layout.distributions), pools)


def _total(distributions: Sequence[Floats], cap: int) -> Floats:
    """Return the distribution of the sum of independent counts, or of `cap` if that is less."""
    total = np.ones(1)
    for chances in distributions:
        total = np.convolve(total, chances)
        if len(total) > cap + 1:
            total = np.append(total[:cap], total[cap:].sum())
    return total


def _mean_quotient(distributions: Sequence[Floats], each: int) -> float:
    """Return E⌊sum / each⌋ by adding up the carries, which needs no subtraction."""
    remainder, mean = np.ones(1), 0.0
    for chances in distributions:
        total = np.convolve(remainder, chances)
        carries, remainders = np.divmod(np.arange(len(total)), each)
        mean += float(total @ carries)
        remainder = np.bincount(remainders, total).astype(np.float64)
    return mean
