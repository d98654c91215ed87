"""The switch and the state of a slot as plain arrays, which is all that a numba kernel can read.

A link is *up* in a slot if it has a pair. A request type is *ready* if a request of it is waiting
and each of its links has enough pairs to serve one.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacity.model import Switch, hardware_of
from capacity.model.storage import Storage
from capacity.model.supply import UNDERFLOWED
from capacity.support.arrays import Bools, Floats, Ints

# A link may hold any number of pairs. This many at most can be spent in one slot.
MAX_OFFERED = 4_096

# In place of an index: there is none.
NONE = -1


class SwitchArrays(NamedTuple):
    """The parameters of a switch. i is a request type, and j is a link.

    Attributes:
        starts, links: Type i needs the links `links[starts[i]:starts[i + 1]]`.
        q: The chance that each type's swap succeeds.
        tails: `tails[j, k]` is P(link j makes more than k pairs in a slot). Rows end in 0.
        chances: a_i, the chance that each link of type i makes at least `batches[i]` pairs in a
            slot; 0 if the type can never be served.
        order: The types that can ever be served, with those that share links close together.
        keeps: Whether each link keeps pairs from slot to slot.
        most_pairs: The most pairs that each link can offer in a slot.
        memories: The memories to share out in each slot; 0 if there are enough for every channel.
        max_swaps: The most swaps in a slot; the most pairs in a slot if there is no limit.
        batches: For each type, the fewest swaps in a slot that can serve a request. It is 2^r if
            the type is purified in r rounds after the swap, and so usually 1.
        successes: `successes[i, r]` is the chance that round r of that purification turns two pairs
            into one; 0 past the type's last round.
        yields: `yields[i, n]` is the mean requests that n swaps of type i serve. It is empty if no
            type is purified, for then that is q·n.
        portions: `portions[j, m]` is `tails[j]` when link j is given m memories. It is empty unless
            memories are short.
    """

    starts: Ints
    links: Ints
    q: Floats
    tails: Floats
    chances: Floats
    order: Ints
    keeps: Bools
    most_pairs: Ints
    memories: int
    max_swaps: int
    batches: Ints
    successes: Floats
    yields: Floats
    portions: Floats

    @property
    def short_of_memories(self) -> bool:
        """Whether the switch has fewer memories than channels, so that some go untried.

        `memories` is stored as 0 when there are enough for every channel.
        """
        return self.memories > 0

    @property
    def widths(self) -> Ints:
        """If memories are short, the most that are of any use to each link.

        `portions[j, m]` gives link j's distribution of pairs with m memories. It stops changing
        once m is enough, so count the m at which it differs from that of the largest m.
        """
        widths: Ints = (self.portions != self.portions[:, -1:]).any(axis=2).sum(axis=1)
        return widths

    @property
    def best_yields(self) -> Floats:
        """For each type, the mean requests served per swap, at the best number of swaps a slot.

        `yields[i, n]` is the mean served by n swaps of type i. It is empty if no type is purified
        after the swap, and then every swap serves q.
        """
        if not len(self.yields):
            return self.q
        best: Floats = (self.yields[:, 1:] / np.arange(1, self.yields.shape[1])).max(axis=1)
        return best

    def links_of(self, request: int) -> list[int]:
        """Return the links that a type needs."""
        links: list[int] = self.links[self.starts[request] : self.starts[request + 1]].tolist()
        return links


class Slot(NamedTuple):
    """The state of one slot: what a policy sees, and where it writes its decision.

    Attributes:
        queues: The requests waiting, by type.
        pairs: The pairs on each link. When memories are short this is what each link would hold
            if it had all that it can use, and a policy must share them out before it reads this.
        ready: Its first entries are the types that are ready. Their number is passed separately.
        swaps: The policy writes one type here for each swap to attempt. If any type is purified
            after the swap, those of a type stand together.
        now: One number: the slot, counted within its chunk. It is sure to be set only for a user's
            `Policy`.
    """

    queues: Ints
    pairs: Ints
    ready: Ints
    swaps: Ints
    now: Ints


def switch_arrays_of(switch: Switch) -> SwitchArrays:
    """Return a switch's parameters as arrays, which `SwitchArrays` describes one by one."""
    hardware, groups, supplies = hardware_of(switch), switch.request_links, switch.supplies
    tails = tails_of([supply.distribution for supply in supplies])

    servable = [i for i in range(len(groups)) if not switch.why_unservable(i)]
    # For each type, the fewest swaps in a slot that can serve a request (several, if their results
    # are purified into one), and the chance that all its links make that many pairs.
    batches, chances = np.ones(len(groups), np.int64), np.zeros(len(groups))
    for i in servable:
        batches[i] = hardware.deliveries[i].batch if hardware.purifies_swaps else 1
        by_link_needed = tails[list(groups[i]), batches[i] - 1]
        chances[i] = by_link_needed.prod()
        if hardware.keeps_pairs and by_link_needed.all():
            # Stored pairs need not be made together, so an underflow does not rule the type out.
            chances[i] = max(chances[i], UNDERFLOWED)
    servable = [i for i in servable if chances[i]]
    # Order the types so that those which share links are close together.
    position = link_positions([groups[i] for i in servable], len(supplies))
    servable.sort(key=lambda i: sorted(position[link] for link in groups[i]))

    by_link = zip(hardware.storages, supplies, strict=True)
    most_pairs = np.array([_most_held(storage, each.most) for storage, each in by_link], np.int64)
    all_pairs = max(1, int(most_pairs.sum()))
    successes, yields = _purification_tables(switch, batches, tails.shape[1] - 1)
    short = switch.memories is not None and switch.memories < sum(_widths(switch))
    return SwitchArrays(
        starts=np.cumsum([0, *map(len, groups)], dtype=np.int64),
        links=np.array([link for links in groups for link in links], dtype=np.int64),
        q=switch.q.copy(),
        tails=tails,
        chances=chances,
        order=np.array(servable, dtype=np.int64),
        keeps=np.array([storage.keeps for storage in hardware.storages]),
        most_pairs=most_pairs,
        memories=(switch.memories or 0) if short else 0,
        max_swaps=min(switch.max_swaps or all_pairs, all_pairs),
        batches=batches,
        successes=successes,
        yields=yields,
        portions=portions_of(switch) if short else np.zeros((0, 0, 0)),
    )


def portions_of(switch: Switch) -> Floats:
    """Return the array of [j, m, k] = P(link j makes more than k pairs with m memories)."""
    hardware, widths = hardware_of(switch), _widths(switch)
    # m goes up to the most that any link can use, or to all that the switch has.
    most = min(max(widths), switch.memories or max(widths))
    rows = [
        hardware.chances(link, min(memories, width))
        for link, width in enumerate(widths)
        for memories in range(most + 1)
    ]
    return tails_of(rows).reshape(len(widths), most + 1, -1)


def _widths(switch: Switch) -> list[int]:
    """Return the most memories that each link can use in a slot."""
    return [link.most_pairs for link in switch.links]


def tails_of(distributions: Sequence[Floats]) -> Floats:
    """Turn distributions of a count X into rows of P(X > k) for k = 0, 1, …, padded with zeros."""
    tails = np.zeros((len(distributions), max(map(len, distributions))))
    for row, chances in zip(tails, distributions, strict=True):
        # Sum P(X = n) from the largest n down to 1, so that small tails keep their digits.
        row[: len(chances) - 1] = np.cumsum(chances[:0:-1])[::-1].clip(max=1.0)
    return tails


def _purification_tables(switch: Switch, batches: Ints, most: int) -> tuple[Floats, Floats]:
    """Tabulate purification after the swap, for the types whose `batches` exceed one swap.

    Returns each round's chance of success, by type and round; and the mean requests served, by type
    and number of swaps up to `most`. Both are empty if no type is purified.
    """
    rounds = int(batches.max()).bit_length() - 1  # A batch is 2^rounds swaps.
    successes = np.zeros((len(batches), rounds))
    if not successes.size:
        return successes, np.zeros((0, 0))
    deliveries = hardware_of(switch).deliveries
    for i in np.flatnonzero(batches > 1):
        successes[i, : len(deliveries[i].successes)] = deliveries[i].successes
    yields = [each.served(q, most) for each, q in zip(deliveries, switch.q, strict=True)]
    return successes, np.array(yields)


def _most_held(storage: Storage, most_made: int) -> int:
    """Return the most pairs that a link can offer in a slot, if it makes `most_made` in each.

    A pair is usable at ages 0 to the cutoff, so that many slots' pairs can pile up. The link's
    buffer limits them too, as does the simulator's own cap, MAX_OFFERED.
    """
    slots = MAX_OFFERED if storage.cutoff is None else storage.cutoff + 1
    return min(most_made * slots, storage.buffer or MAX_OFFERED, MAX_OFFERED)


def new_slot(arrays: SwitchArrays, backlog: Ints) -> Slot:
    """Return the state of a slot with no pairs, whose queues start at `backlog`.

    Its `ready` and `swaps` are room for the types that can be served and the swaps chosen.
    """
    return Slot(
        queues=backlog.astype(np.int64),
        pairs=np.zeros(len(arrays.tails), np.int64),
        ready=np.zeros(len(arrays.q) + 1, np.int64),  # Kernels write one past the last ready type.
        swaps=np.zeros(arrays.max_swaps, np.int64),
        now=np.zeros(1, np.int64),
    )


def link_positions(groups: Sequence[Sequence[int]], links: int) -> list[int]:
    """Number the links so that those which share a request type get numbers close together.

    `groups` holds each type's links, and `links` is how many links there are. This is breadth-first
    search from the least used link, as in the ordering of Cuthill and McKee (1969).
    """
    types_using: list[list[int]] = [[] for _ in range(links)]
    for number, group in enumerate(groups):
        for link in group:
            types_using[link].append(number)
    position: dict[int, int] = {}
    unvisited = dict(enumerate(groups))
    for root in sorted(range(links), key=lambda link: len(types_using[link])):
        frontier = deque([root])
        while frontier:
            link = frontier.popleft()
            if link not in position:
                position[link] = len(position)
                for number in types_using[link]:
                    frontier.extend(unvisited.pop(number, ()))
    return [position[link] for link in range(links)]
