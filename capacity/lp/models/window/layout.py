"""A group as the window sees it: bundles of links, whose pairs come in independent parts.

Links that exactly the same types use are always spent together. They make one *bundle*, which
holds the least of their counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from capacity.lp.groups import Group
from capacity.lp.models.window.parts import Parts, parts_of
from capacity.support.arrays import Floats, Ints


class Incidence(NamedTuple):
    """Which types use which bundles, as plain arrays that a kernel can take.

    An *entry* is one type's use of one bundle.

    Attributes:
        first_entry: Type i has the entries from first_entry[i] up to first_entry[i + 1].
        bundle: Each entry's bundle.
        request: Each entry's type.
        first_use: Bundle b has the entries uses[first_use[b] : first_use[b + 1]].
    """

    first_entry: Ints
    bundle: Ints
    request: Ints
    first_use: Ints
    uses: Ints


def incidence_of(needs: Sequence[Sequence[int]], bundles: int) -> Incidence:
    """Index the bundles that each type needs, both ways round."""
    sizes = np.array([len(each) for each in needs])
    bundle = np.fromiter(chain.from_iterable(needs), dtype=np.int64)
    uses = np.argsort(bundle, kind="stable")
    return Incidence(
        first_entry=np.append(0, np.cumsum(sizes)),
        bundle=bundle,
        request=np.repeat(np.arange(len(needs)), sizes),
        first_use=np.searchsorted(bundle[uses], np.arange(bundles + 1)),
        uses=uses,
    )


@dataclass(frozen=True, eq=False)
class Layout:
    """A group's bundles. Links and types are positions in the group."""

    group: Group

    @cached_property
    def links_of(self) -> list[list[int]]:
        """For each type, the links that it needs."""
        column = {link: position for position, link in enumerate(self.group.links)}
        needs = self.group.switch.request_links
        return [[column[link] for link in needs[request]] for request in self.group.requests]

    @cached_property
    def bundles(self) -> list[list[int]]:
        """For each bundle, its links."""
        users: list[list[int]] = [[] for _ in self.group.links]
        for request, links in enumerate(self.links_of):
            for link in links:
                users[link].append(request)
        alike: dict[tuple[int, ...], list[int]] = {}
        for link, requests in enumerate(users):
            alike.setdefault(tuple(requests), []).append(link)
        return list(alike.values())

    @cached_property
    def needs(self) -> list[tuple[int, ...]]:
        """For each type, the bundles that it needs, in rising order."""
        bundle_of = {link: bundle for bundle, links in enumerate(self.bundles) for link in links}
        return [tuple(sorted({bundle_of[link] for link in links})) for links in self.links_of]

    @cached_property
    def incidence(self) -> Incidence:
        """`needs`, for the kernels."""
        return incidence_of(self.needs, len(self.bundles))

    @cached_property
    def sizes(self) -> Ints:
        """For each type, how many bundles it needs."""
        return np.diff(self.incidence.first_entry)

    @cached_property
    def link_counts(self) -> Ints:
        """For each type, how many links it needs."""
        return np.array([len(links) for links in self.links_of])

    @cached_property
    def twins(self) -> Ints:
        """For each type, a number that it shares with exactly the types on the same links."""
        numbers: dict[tuple[int, ...], int] = {}
        return np.array([numbers.setdefault(needs, len(numbers)) for needs in self.needs])

    @cached_property
    def distinct_sizes(self) -> tuple[int, ...]:
        """The sizes that occur, in rising order."""
        return tuple(np.unique(self.sizes).tolist())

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
        """How many memories it takes to try each bundle."""
        return np.array([len(links) for links in self.bundles])

    @cached_property
    def parts(self) -> list[Parts]:
        """For each bundle, the parts in which its pairs come."""
        switch, links = self.group.switch, self.group.links
        return [
            parts_of(switch, links[bundle[0]]) if len(bundle) == 1 else Parts("whole", [chances])
            for bundle, chances in zip(self.bundles, self.distributions, strict=True)
        ]

    def merged(self, distributions: Sequence[Floats]) -> list[Floats]:
        """Turn a distribution for each link into one for each bundle."""
        return [least_of([distributions[link] for link in links]) for links in self.bundles]

    def in_switch(self, bundle: int) -> list[int]:
        """Return the positions in the switch of a bundle's links."""
        return [self.group.links[link] for link in self.bundles[bundle]]


def at_least(chances: Floats) -> Floats:
    """Return the chances of at least 0, 1, 2, …."""
    return np.cumsum(chances[::-1])[::-1]


def least_of(distributions: Sequence[Floats]) -> Floats:
    """Return the distribution of the least of independent counts, with no subtraction."""
    least = distributions[0]
    for other in distributions[1:]:
        size = min(len(least), len(other))
        more = np.append(at_least(least)[1:], 0.0)
        least = least[:size] * at_least(other)[:size] + more[:size] * other[:size]
    return least
