"""How many rounds of purification each link gets before the swap, given its actual partners.

The poorest link of a type that falls short gets another round, until none falls short that could be
helped. Links that are equally poor get theirs together, so that equal links stay equal.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from capacity.model import fidelity
from capacity.model.link import Link, most_possible
from capacity.model.purification import Purification, meets_target, run_rounds

# Each other way to fit a type into the memories costs a whole new choice. Only so many are tried.
_MOST_RETRIES = 50


class RequestType(NamedTuple):
    """What the choice needs of a request type: the positions of its links, and its swap's noise.

    `parties` is for a route of a network: see `fidelity.ghz_fidelity`.
    """

    links: tuple[int, ...]
    swap_fidelity: float
    parties: int | None = None


def choose_rounds(
    links: Sequence[Link],
    types: Sequence[RequestType],
    purification: Purification,
    min_fidelity: float | None,
    memories: int | None,
) -> list[int | None]:
    """Return each link's rounds; None where no type has a use for it, whatever its rounds."""
    greedy = _GreedyRounds(links, types, purification, min_fidelity, memories)
    rounds = greedy.within_memories()
    useful = {link for each in greedy.attainable({}) for link in each.links}
    # The rounds that would do beside an equal partner explain nothing about an uneven type.
    unequal = {j for each in types if not _is_even(each, links) for j in each.links}
    return [
        rounds[j] if j in useful or j in unequal else link.rounds for j, link in enumerate(links)
    ]


def _is_even(request: RequestType, links: Sequence[Link]) -> bool:
    """Tell whether a type's links have one fidelity, and its swap adds no noise."""
    return request.swap_fidelity == 1 and len({links[j].fidelity for j in request.links}) == 1


def pair_fidelity(
    fidelities: Iterable[float], swap_fidelity: float, parties: int | None = None
) -> float:
    """Return what `target` is held against: the pair that a type's two poorest links swap into.

    A link that is alone in its type is taken with a partner like itself. On a route between two
    `parties`, it is the pair that the whole chain gives.
    """
    if parties == 2:
        return fidelity.ghz_fidelity(map(fidelity.werner_of, fidelities), 1.0, swap_fidelity, 2)
    poorest = heapq.nsmallest(2, map(fidelity.werner_of, fidelities))
    return fidelity.ghz_fidelity([poorest[0], poorest[-1]], swap_fidelity=swap_fidelity)


def most_rounds(link: Link, memories: int | None) -> int:
    """Return the most rounds that leave the link any pair."""
    pairs = link.most_pairs if link.pairs is None else most_possible(link)
    return max(1, min(pairs, memories or pairs)).bit_length() - 1


class _GreedyRounds:
    """A greedy choice of each link's rounds.

    `rounds` and `pins` both map links to rounds. A *pinned* link keeps the rounds that it is given.
    """

    def __init__(
        self,
        links: Sequence[Link],
        types: Sequence[RequestType],
        purification: Purification,
        min_fidelity: float | None,
        memories: int | None,
    ) -> None:
        self._links, self._types, self._purification = links, types, purification
        self._floor, self._memories = min_fidelity, memories or math.inf
        self._options = [round_options(link, memories) for link in links]
        self._fidelities = [
            run_rounds(purification.protocol, link.fidelity, options[-1]).fidelities
            for link, options in zip(links, self._options, strict=True)
        ]
        self._spent = {
            j for j, link in enumerate(links) if (link.rounds or 0) > most_rounds(link, memories)
        }

    def within_memories(self) -> dict[int, int]:
        """Choose greedily, then retry for each type that the memories leave unserved.

        A retry pins that type's links to rounds that fit. It stands if more types are served.
        """
        pins: dict[int, int] = {}
        rounds = self._choose(pins)
        if self._memories == math.inf:
            return rounds
        served = self._served(rounds)
        starved = (each for each in self.attainable({}) if each not in served)
        retries = (way for each in starved for way in self._ways_to_fit(each))
        for way in islice(retries, _MOST_RETRIES):
            other = self._choose(pins | way)
            if (more := self._served(other)) > served:
                pins, rounds, served = pins | way, other, more
        return rounds

    def attainable(self, pins: Mapping[int, int]) -> list[RequestType]:
        """List the types that can reach their fidelity within the memories, given the pins."""
        most = {j: pins.get(j, options[-1]) for j, options in enumerate(self._options)}
        return [
            each
            for each in self._types
            if self._spent.isdisjoint(each.links)
            and self._meets_fidelity(each, most)
            and self._may_fit(each)
        ]

    def _may_fit(self, request: RequestType) -> bool:
        """Tell whether a type fits in the memories at its most rounds, or at fewer that suffice."""
        most = {j: self._options[j][-1] for j in request.links}
        return self._fits(request, most) or any(self._ways_to_fit(request))

    def _choose(self, pins: Mapping[int, int]) -> dict[int, int]:
        """Return the greedy choice of rounds, around the links that are pinned."""
        rounds = {j: pins.get(j, options[0]) for j, options in enumerate(self._options)}
        types_on = defaultdict(list)
        for each in self.attainable(pins):
            for link in each.links:
                if link not in pins:
                    types_on[link].append(each)
        self._raise_poorest(rounds, types_on)
        self._take_back_spare(rounds, types_on)
        return rounds

    def _raise_poorest(
        self, rounds: dict[int, int], types_on: Mapping[int, list[RequestType]]
    ) -> None:
        """Add rounds, lowest fidelity first, to each link that has a type short of its fidelity."""
        waiting = sorted((self._fidelities[j][rounds[j]], j) for j in types_on)
        while waiting:
            poorest, tied = waiting[0][0], []
            while waiting and waiting[0][0] == poorest:
                tied.append(heapq.heappop(waiting)[1])
            short = [
                j for j in tied if not all(self._meets_fidelity(t, rounds) for t in types_on[j])
            ]
            for link in short:
                if rounds[link] < self._options[link][-1]:
                    rounds[link] += 1
                    heapq.heappush(waiting, (self._fidelities[link][rounds[link]], link))

    def _take_back_spare(
        self, rounds: dict[int, int], types_on: Mapping[int, list[RequestType]]
    ) -> None:
        """Remove any round that a partner's later round has made needless, alike on equal links."""
        alike = defaultdict(list)
        for link in types_on:
            if rounds[link] > self._options[link][0]:
                alike[rounds[link], self._links[link].fidelity].append(link)
        for (given, _), links in sorted(alike.items(), reverse=True):
            for fewer in reversed(range(given)):
                reduced = rounds | dict.fromkeys(links, fewer)
                if not all(
                    self._meets_fidelity(each, reduced) for j in links for each in types_on[j]
                ):
                    break
                rounds.update(reduced)

    def _ways_to_fit(self, request: RequestType) -> Iterator[dict[int, int]]:
        """Yield rounds for one type's links that reach its fidelity and fit in the memories.

        It tries each link at each of its rounds, with the fewest on the others that then suffice.
        """
        links, swap_fidelity, _ = request
        if len(links) > self._memories:
            return
        for link in links:
            for own in self._options[link]:
                partner = self._fidelities[link][own]
                way = {j: self._fewest_beside(j, partner, swap_fidelity) for j in links}
                way[link] = own
                if self._fits(request, way) and self._meets_fidelity(request, way):
                    yield way

    def _fewest_beside(self, link: int, partner: float, swap_fidelity: float) -> int:
        """Return a link's fewest rounds that meet the target with a `partner` of that fidelity."""
        options, target = self._options[link], self._purification.target
        reached = self._fidelities[link]
        pairs = ((r, pair_fidelity([reached[r], partner], swap_fidelity)) for r in options)
        return next((r for r, pair in pairs if fidelity.meets(pair, target)), options[-1])

    def _served(self, rounds: Mapping[int, int]) -> set[RequestType]:
        """Return the types that both fit in the memories and reach their fidelity."""
        return {t for t in self._types if self._fits(t, rounds) and self._meets_fidelity(t, rounds)}

    def _fits(self, request: RequestType, rounds: Mapping[int, int]) -> bool:
        """Tell whether the memories can hold a type's raw pairs: r rounds need 2**r of them."""
        return sum(2 ** rounds[j] for j in request.links) <= self._memories

    def _meets_fidelity(self, request: RequestType, rounds: Mapping[int, int]) -> bool:
        """Tell whether a type meets the purification target and any `min_fidelity`."""
        links, swap_fidelity, parties = request
        reached = [self._fidelities[j][rounds[j]] for j in links]
        perfect = swap_fidelity == 1 and all(self._links[j].fidelity == 1 for j in links)
        pair = pair_fidelity(reached, swap_fidelity, parties)
        if not meets_target(self._purification, pair, perfect=perfect):
            return False
        werners = map(fidelity.werner_of, reached)
        return self._floor is None or fidelity.meets(
            fidelity.ghz_fidelity(werners, 1.0, swap_fidelity, parties), self._floor
        )


def round_options(link: Link, memories: int | None) -> range:
    """Return the rounds that a link may get: those that it states, or any that could help."""
    if link.rounds is not None:
        return range(link.rounds, link.rounds + 1)
    return range(1 + (most_rounds(link, memories) if 0.5 < link.fidelity < 1 else 0))
