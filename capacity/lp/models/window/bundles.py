"""A group's links, merged into bundles, with each bundle's pairs split into independent parts.

Links that exactly the same types use are always spent together. They make one *bundle*, whose
number of pairs is the least of theirs. A bundle is *live* in a slot if it holds a pair.

A window holds few pairs, so it can match many only if each link's come a few at a time. So a count
of pairs is written as a sum of independent *parts*, which a window meets at different times.
Without that, the margin of city(10, 0.6) with 8 channels takes 29 times as long.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from capacity.lp.groups import Group
from capacity.model import Switch, hardware_of
from capacity.model.link import binomial
from capacity.model.purification import after_round
from capacity.support.arrays import Floats, Ints

# A link that seldom holds two pairs loses next to nothing by coming whole, in far fewer steps.
_SPLIT_FROM_MEAN = 0.25

# Fewer pairs than this fit in a window, so they are not worth the thinning that factoring takes.
_FACTOR_FROM = 5

# The shares of pairs that factors may give up in order to be provably no better than the link.
_THINNINGS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1)

# One probability counts as below another only by this factor, unless both are near underflow.
_CLEARANCE, _UNDERFLOW = 1 + 1e-11, 1e-280


class Incidence(NamedTuple):
    """The sparse matrix of which types use which bundles, by rows and by columns, for kernels.

    An *entry* is a nonzero of that matrix: one type's use of one bundle.

    Attributes:
        first_entry: Type i has the entries from first_entry[i] up to first_entry[i + 1].
        bundle: Each entry's bundle.
        request: Each entry's type.
        first_use, uses: Bundle b has the entries uses[first_use[b] : first_use[b + 1]].
    """

    first_entry: Ints
    bundle: Ints
    request: Ints
    first_use: Ints
    uses: Ints


class Parts(NamedTuple):
    """Independent counts whose sum a bundle can always supply.

    Attributes:
        how: "whole" is the bundle's own count, and "channels" splits a binomial count into its
            Bernoulli terms. The sum of "factors" is stochastically below the link's count, so a
            policy can draw them from it by a coupling.
        chances: For each part, the chances of 0, 1, 2, … pairs.
    """

    how: Literal["whole", "channels", "factors"]
    chances: list[Floats]


@dataclass(frozen=True, eq=False)
class BundledGroup:
    """A group with its links merged into bundles: sets of links that exactly the same types use.

    Links and types are positions in the group.
    """

    group: Group

    @cached_property
    def links_of(self) -> list[list[int]]:
        """For each type, the links that it needs."""
        position_of = {link: position for position, link in enumerate(self.group.links)}
        needs = self.group.switch.request_links
        return [[position_of[link] for link in needs[request]] for request in self.group.requests]

    @cached_property
    def bundles(self) -> list[list[int]]:
        """For each bundle, its links: those that are needed by exactly the same types."""
        types_on: list[list[int]] = [[] for _ in self.group.links]
        for request, links in enumerate(self.links_of):
            for link in links:
                types_on[link].append(request)
        alike: dict[tuple[int, ...], list[int]] = {}
        for link, requests in enumerate(types_on):
            alike.setdefault(tuple(requests), []).append(link)
        return list(alike.values())

    @cached_property
    def needs(self) -> list[tuple[int, ...]]:
        """For each type, the bundles that it needs, in rising order."""
        bundle_of = {link: bundle for bundle, links in enumerate(self.bundles) for link in links}
        return [tuple(sorted({bundle_of[link] for link in links})) for links in self.links_of]

    @cached_property
    def incidence(self) -> Incidence:
        """Which types need which bundles, as a sparse matrix that kernels can take."""
        sizes = np.array([len(bundles) for bundles in self.needs])
        bundle = np.fromiter(chain.from_iterable(self.needs), dtype=np.int64)
        uses = np.argsort(bundle, kind="stable")
        return Incidence(
            first_entry=np.append(0, np.cumsum(sizes)),
            bundle=bundle,
            request=np.repeat(np.arange(len(sizes)), sizes),
            first_use=np.searchsorted(bundle[uses], np.arange(len(self.bundles) + 1)),
            uses=uses,
        )

    @cached_property
    def sizes(self) -> Ints:
        """For each type, its *size*: how many bundles it needs."""
        return np.diff(self.incidence.first_entry)

    @cached_property
    def distinct_sizes(self) -> tuple[int, ...]:
        """The numbers of bundles that types need, each once, in rising order."""
        return tuple(np.unique(self.sizes).tolist())

    @cached_property
    def link_counts(self) -> Ints:
        """For each type, how many links it needs."""
        return np.array([len(links) for links in self.links_of])

    @cached_property
    def link_set_ids(self) -> Ints:
        """For each type, a number that it shares with exactly the types on the same links."""
        numbers: dict[tuple[int, ...], int] = {}
        return np.array([numbers.setdefault(needs, len(numbers)) for needs in self.needs])

    @cached_property
    def distributions(self) -> list[Floats]:
        """For each bundle, the chances of 0, 1, 2, … pairs."""
        return self.merged(self.group.distributions)

    @cached_property
    def live(self) -> Floats:
        """Each bundle's chance of holding a pair."""
        return np.array([min(1.0, chances[1:].sum()) for chances in self.distributions])

    @cached_property
    def memories_used(self) -> Ints:
        """How many memories it takes to try each bundle: one for each of its links."""
        return np.array([len(links) for links in self.bundles])

    @cached_property
    def parts(self) -> list[Parts]:
        """For each bundle, its count of pairs as a sum of independent counts, its *parts*.

        Only a lone link is ever split. A bundle of several links has one part, the whole count.
        """
        switch, links = self.group.switch, self.group.links
        return [
            parts_of(switch, links[bundle[0]]) if len(bundle) == 1 else Parts("whole", [chances])
            for bundle, chances in zip(self.bundles, self.distributions, strict=True)
        ]

    def merged(self, distributions: Sequence[Floats]) -> list[Floats]:
        """Turn a distribution of pairs for each link into one for each bundle.

        A bundle's links are spent together, so it has as many pairs as the poorest of them.
        """
        return [_minimum_of([distributions[link] for link in links]) for links in self.bundles]

    def in_switch(self, bundle: int) -> list[int]:
        """Return the positions in the whole switch of a bundle's links."""
        return [self.group.links[link] for link in self.bundles[bundle]]

    def entries_of(self, bundle: int) -> Ints:
        """Return the indices of a bundle's nonzeros in `incidence`: one for each type on it."""
        incidence = self.incidence
        return incidence.uses[incidence.first_use[bundle] : incidence.first_use[bundle + 1]]

    def product_by_type(self, of_bundles: Floats) -> Floats:
        """Given a number for each bundle, return for each type the product over its bundles."""
        incidence = self.incidence
        return np.multiply.reduceat(of_bundles[incidence.bundle], incidence.first_entry[:-1])


def at_least(chances: Floats) -> Floats:
    """Turn the chances of exactly 0, 1, 2, … into those of at least 0, 1, 2, …."""
    return np.cumsum(chances[::-1])[::-1]


def _minimum_of(distributions: Sequence[Floats]) -> Floats:
    """Return the distribution of the least of independent counts, with no subtraction.

    P(min(X, Y) = n) = P(X = n)·P(Y ≥ n) + P(X > n)·P(Y = n).
    """
    least = distributions[0]
    for other in distributions[1:]:
        size = min(len(least), len(other))
        more = np.append(at_least(least)[1:], 0.0)
        least = least[:size] * at_least(other)[:size] + more[:size] * other[:size]
    return least


def parts_of(switch: Switch, link: int) -> Parts:
    """Split a link's count of pairs into independent parts, as finely as is worthwhile.

    A binomial count splits exactly, into its channels. Any other, such as a purified one, is split
    only into factors that are checked to be stochastically below it.
    """
    supply, hardware = switch.supplies[link], hardware_of(switch)
    if supply.most > 1 and supply.mean >= _SPLIT_FROM_MEAN:
        made = hardware.made(link)
        p_of_channel = hardware.made(link, memories=1)[1]
        terms = _bernoulli_terms(made, p_of_channel)  # None unless `made` is binomial.
        if terms is not None and not supply.successes:  # There is no round of purification.
            return Parts("channels", [np.array([1 - p, p]) for p in terms])
        if supply.most >= _FACTOR_FROM:
            factors = _dominated_factors(made, terms, supply.successes)
            if factors:
                return Parts("factors", factors)
    return Parts("whole", [supply.distribution])


def _bernoulli_terms(chances: Floats, p: float) -> Floats | None:
    """Return p once for each of n trials if `chances` is Binomial(n, p), and otherwise None."""
    trials = len(chances) - 1
    return np.full(trials, p) if np.array_equal(binomial(trials, p), chances) else None


def _dominated_factors(
    made: Floats, terms: Floats | None, successes: tuple[float, ...]
) -> list[Floats]:
    """Return independent counts whose sum is stochastically below a link's count, or [] if none.

    `made` is the link's distribution before purification, `terms` the chances of its Bernoulli
    terms if it is binomial, and `successes` each round's chance of success. The factors are found
    numerically, so they are thinned more and more until the order is certain.
    """
    chances = reduce(after_round, successes, made)
    if terms is None:
        factors = _factors_by_roots(chances)
    else:
        factors = [np.array([1 - p, p]) for p in reduce(_terms_after_round, successes, terms)]
    for thinning in _THINNINGS:
        thinned = [_thinned(factor, thinning) for factor in factors]
        total = reduce(np.convolve, thinned, np.ones(1))
        if _is_stochastically_below(total, chances):
            return thinned
    return []


def _terms_after_round(terms: Floats, success: float) -> Floats:
    """Return the Bernoulli terms of what a round of purification leaves of a sum of such terms.

    A round makes ⌊N/2⌋ attempts, each of which works with chance `success`. If N is a sum of
    Bernoulli terms with the chances p in `terms`, so is ⌊N/2⌋. Its generating function is 0 at −y²
    wherever the angles of 1 + iy and of every 1 − p + p·iy add up to a multiple of π. Each such
    root is a term of chance 1/(1 + y²).
    """
    distinct, repeats = np.unique(terms, return_counts=True)
    multiples = np.pi * np.arange(1, len(terms) // 2 + 1)
    # Between e⁻⁴⁰ and e⁴⁰, 56 halvings find y to about the precision of a float.
    low, high = np.full((2, len(multiples)), [[-40.0], [40.0]])
    for _ in range(56):  # Bisection on the logarithm of y, for all the roots at once.
        middle = (low + high) / 2
        y = np.exp(middle)
        angles = np.arctan2(np.outer(y, distinct), 1 - distinct)
        past = np.arctan(y) + (angles * repeats).sum(axis=1) >= multiples
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    purified: Floats = success / (1 + np.exp(2 * high))
    return purified


def _factors_by_roots(chances: Floats) -> list[Floats]:
    """Split a count's generating function into real linear and quadratic factors, as chances.

    They are right only if no root has a positive real part, so the caller must check them.
    """
    factors = []
    for root in np.roots(chances[::-1]):  # numpy takes the highest power first.
        if root.imag == 0:
            factors.append(np.array([-root.real, 1.0]))
        elif root.imag > 0:  # With its conjugate, it gives (z − root)(z − root*).
            factors.append(np.array([abs(root) ** 2, -2 * root.real, 1.0]))
    return [np.abs(factor) / np.abs(factor).sum() for factor in factors]


def _thinned(chances: Floats, share: float) -> Floats:
    """Return the distribution of a count that is replaced by 0 with probability `share`."""
    thinned = (1 - share) * chances
    thinned[0] += share
    return thinned


def _is_stochastically_below(lower: Floats, upper: Floats) -> bool:
    """Tell whether P(lower > n) ≤ P(upper > n) for every n, by more than rounding.

    Each comparison is made on the smaller tail, which floating point holds accurately.
    """
    lower = np.append(lower, np.zeros(len(upper) - len(lower)))
    tails, upper_tails = at_least(lower)[1:], at_least(upper)[1:]
    rarely_more = tails * _CLEARANCE <= upper_tails + _UNDERFLOW
    often_less = np.cumsum(lower[:-1]) + _UNDERFLOW >= np.cumsum(upper[:-1]) * _CLEARANCE
    return bool(np.where(upper_tails < 0.5, rarely_more, often_less).all())
