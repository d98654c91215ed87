"""Decomposing a switch into groups: sets of request types that compete only with each other.

The capacity region is the product of its groups' regions, so each is solved apart. Two types are in
one group if a chain of shared links joins them, or if `memories` or `max_swaps` can bind.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import rustworkx

from capacity.model import Switch, hardware_of
from capacity.model.delivery import Delivery
from capacity.model.hardware import LEAST_SERVICE
from capacity.model.switch import resources_of
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import LimitError
from capacity.support.text import count, listing


class TooRareError(LimitError):
    """A type can be served, but far less often than the least rate that it may be given."""

    @classmethod
    def of(cls, switch: Switch, request: int) -> "TooRareError":
        """Return the error saying that the switch's type `request` is served too seldom."""
        return cls(
            f"{switch.request_names[request]} can be served less often than once in 1e180 slots, "
            "which is past the range of the arithmetic. Check the units of its links."
        )


@dataclass(frozen=True, eq=False)
class Group:
    """Some of a switch's request types and the links they use, as the solvers see them.

    Attributes:
        links: Positions in the switch.
        requests: Positions in the switch. The group's vectors follow this order.
        memories: The switch's limit, or None where it cannot bind.
        max_swaps: Likewise.
    """

    switch: Switch
    links: tuple[int, ...]
    requests: tuple[int, ...]
    memories: int | None
    max_swaps: int | None

    @cached_property
    def needs(self) -> Bools:
        """For each type and link, whether the type needs the link."""
        column = {link: position for position, link in enumerate(self.links)}
        needs = np.zeros((len(self.requests), len(self.links)), dtype=bool)
        for row, request in enumerate(self.requests):
            needs[row, [column[link] for link in self.switch.request_links[request]]] = True
        return needs

    @cached_property
    def distributions(self) -> tuple[Floats, ...]:
        """For each link, the chances of 0, 1, 2, … pairs."""
        return tuple(self.switch.supplies[link].distribution for link in self.links)

    @cached_property
    def widths(self) -> Ints:
        """For each link, the most memories that it can use in a slot."""
        return np.array([hardware_of(self.switch).widths[link] for link in self.links])

    @cached_property
    def shares_memories(self) -> bool:
        """Whether memories are short, and a link can use several."""
        return self.memories is not None and bool(self.widths.max() > 1)

    @cached_property
    def served(self) -> tuple[Floats, ...]:
        """For each type, the mean requests served by 0, 1, 2, … swaps in a slot, as far as fit."""
        return tuple(delivery.served(q, most) for delivery, q, most in self._deliveries())

    @cached_property
    def served_slopes(self) -> tuple[Floats, ...]:
        """For each type, the derivative in q of the mean requests served by 0, 1, 2, … swaps."""
        return tuple(delivery.served_slope(q, most) for delivery, q, most in self._deliveries())

    def _deliveries(self) -> Iterator[tuple[Delivery, float, int]]:
        """Yield for each type what its swaps deliver, its q, and its most swaps in a slot.

        A `Delivery` turns a number of swaps into requests served, after any purification.
        """
        deliveries, most = hardware_of(self.switch).deliveries, np.array(self.shape) - 1
        for request, q, needs in zip(self.requests, self.q.tolist(), self.needs, strict=True):
            yield deliveries[request], q, int(most[needs].min())

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """For each link, how many different counts of pairs it can hold."""
        return tuple(map(len, self.distributions))

    @cached_property
    def state_count(self) -> int:
        """The number of T-states."""
        return math.prod(self.shape)

    @cached_property
    def q(self) -> Floats:
        """Each type's chance that its swap succeeds."""
        return self.take(self.switch.q)

    @cached_property
    def most_swaps(self) -> int:
        """A number of swaps that no slot can pass."""
        return self.max_swaps or _most_swaps(self.switch, self.requests)

    @cached_property
    def swaps_alone(self) -> Floats:
        """For each type, its mean swaps in a slot if it is alone and no pair is stored.

        That is the mean of the least of its links' counts: Σ_n Π_j P(link j has n pairs or more).
        """
        most = min(max(self.shape) - 1, self.max_swaps or max(self.shape))
        # At [n − 1, j], the chance that the switch's link j has n pairs or more.
        tails = np.zeros((most, len(self.switch.links)))
        for link, chances in zip(self.links, self.distributions, strict=True):
            at_least = np.cumsum(chances[::-1])[::-1]
            tails[: len(chances) - 1, link] = at_least[1 : most + 1]
        needs = [self.switch.request_links[request] for request in self.requests]
        # All the types' links end to end, so that `reduceat` takes the product over each type's.
        links = np.fromiter(chain.from_iterable(needs), dtype=np.int64)
        starts = np.cumsum([0, *map(len, needs[:-1])])
        swaps = np.zeros(len(needs))
        for tail in tails:
            swaps += np.multiply.reduceat(tail[links], starts)
        return swaps

    def given(self, tried: Bools) -> list[Floats]:
        """Return the links' distributions of pairs, if those that are not `tried` hold none.

        `tried` marks the links that are given a memory. The others have all their probability at 0.
        """
        return [
            chances if is_tried else np.eye(1, len(chances))[0]
            for chances, is_tried in zip(self.distributions, tried, strict=True)
        ]

    def given_memories(self, memories: Ints | None) -> list[Floats]:
        """Return each link's chances of 0, 1, 2, … pairs, when link j has `memories[j]` memories.

        None gives each link all that it can use. No distribution ends in a zero.
        """
        if memories is None:
            return list(self.distributions)
        given = map(hardware_of(self.switch).chances, self.links, memories.tolist())
        return [chances[: chances.nonzero()[0][-1] + 1] for chances in given]

    def most_usable(self, memories: Ints | None) -> Ints:
        """Return the most usable pairs that each link can hold, if link j has `memories[j]`.

        None gives each link all the memories that it can use.
        """
        return np.array([len(chances) - 1 for chances in self.given_memories(memories)])

    def require_not_too_rare(self, rates_alone: Floats) -> None:
        """Refuse the group if a type, even alone, is served too seldom for the arithmetic."""
        if rates_alone.min() < LEAST_SERVICE:
            raise TooRareError.of(self.switch, self.requests[rates_alone.argmin()])

    def unit_vector(self, request: int) -> Floats:
        """Return the vector that is 1 for the group's type number `request`, and 0 elsewhere."""
        return np.eye(1, len(self.requests), request).ravel()

    @cached_property
    def _positions(self) -> Ints:
        """`requests` as an array, which is a far quicker index."""
        return np.array(self.requests, dtype=np.int64)

    def take(self, vector: Floats) -> Floats:
        """Return the group's part of a vector over all the switch's types."""
        return vector[self._positions]

    def spread(self, part: Floats) -> Floats:
        """Return a vector over all the switch's types that is zero outside the group."""
        vector = np.zeros(len(self.switch.requests))
        vector[self._positions] = part
        return vector

    def __str__(self) -> str:
        names = listing([self.switch.link_names[link] for link in sorted(self.links)], most=3)
        return f"{count(len(self.links), 'connected link')} ({names})"


def split(switch: Switch, requests: Iterable[int]) -> list[Group]:
    """Group servable request types so that no two groups compete for anything.

    Links that none of them uses are dropped. A limit that can bind ties all the types together.

    `requests` are positions in the switch. The limits are its `memories` and `max_swaps`.
    """
    chosen = sorted(map(int, requests))
    if not chosen:
        return []
    if too_rare := list(filter(hardware_of(switch).is_too_rare, chosen)):
        raise TooRareError.of(switch, too_rare[0])
    whole = group_of(switch, chosen)
    if whole.memories is not None or whole.max_swaps is not None:
        return [whole]
    return [group_of(switch, part) for part in _connected(switch, chosen)]


def group_of(switch: Switch, requests: Sequence[int], links: Sequence[int] | None = None) -> Group:
    """Return one group of the given types, on `links` or else on the links that they use.

    The switch's limits on memories and on swaps become None where these types cannot reach them.
    """
    if links is None:
        needs = [switch.request_links[request] for request in requests]
        links = sorted(set[int]().union(*_distinct(needs)))
    memories, max_swaps = switch.memories, switch.max_swaps
    if memories is not None and memories >= sum(map(hardware_of(switch).most_occupied, links)):
        memories = None
    if max_swaps is not None and max_swaps >= _most_swaps(switch, requests):
        max_swaps = None
    return Group(switch, tuple(links), tuple(requests), memories, max_swaps)


def _most_swaps(switch: Switch, requests: Sequence[int]) -> int:
    """Bound the swaps in a slot: the most pairs held, over the fewest that a swap takes.

    That is summed over the sets of these types that share no link with each other.
    """
    hardware, total = hardware_of(switch), 0
    for part in _connected(switch, requests):
        needs = [switch.request_links[request] for request in part]
        pairs = sum(max(1, hardware.most_held(link)) for link in set().union(*needs))
        total += pairs // min(map(len, needs))
    return total


def _connected(switch: Switch, requests: Sequence[int]) -> list[list[int]]:
    """Split some of a switch's types into the smallest sets that share no link or limited node."""
    resources = resources_of(switch)
    return connected_components(requests, [resources[i] for i in requests])


def _distinct(needs: Sequence[Sequence[int]]) -> list[Sequence[int]]:
    """Drop repeats of one object. In a network, thousands of types may share one long tuple."""
    return list({id(links): links for links in needs}.values())


def connected_components(
    requests: Sequence[int], needs: Sequence[Sequence[int]]
) -> list[list[int]]:
    """Split types into the smallest sets that share no link. `needs` has each type's links."""
    if len(requests) == 1:  # The graph has a node for every link up to the last, which may be many.
        return [list(requests)]
    graph: rustworkx.PyGraph[int, None] = rustworkx.PyGraph()
    distinct = _distinct(needs)
    graph.add_nodes_from(range(max(map(max, distinct), default=-1) + 1))
    graph.add_edges_from_no_data([(first, link) for first, *rest in distinct for link in rest])
    components = rustworkx.connected_components(graph)
    component_of = {link: k for k, links in enumerate(components) for link in links}
    parts: dict[int, list[int]] = {}
    for request, links in zip(requests, needs, strict=True):
        parts.setdefault(component_of[links[0]], []).append(request)
    return list(parts.values())
