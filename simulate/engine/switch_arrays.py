"""The switch and the state of a slot as plain arrays, which is all that a kernel can read."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacity.model import Switch, hardware_of
from capacity.model.storage import Storage
from capacity.support.arrays import Bools, Floats, Ints

# A link may hold any number of pairs. This many at most can be spent in one slot.
MAX_OFFERED = 4_096

# In place of an index: there is none.
NONE = -1


class SwitchArrays(NamedTuple):
    """What never changes.

    Attributes:
        starts, links: Type i needs the links `links[starts[i]:starts[i + 1]]`.
        q: The chance that each type's swap succeeds.
        tails: `tails[j, k]` is the chance that link j makes more than k pairs. Rows end in 0.
        chances: For each type, the chance that all its links come up, each with a batch of pairs;
            0 if it is never served.
        order: The types that can ever be served, with those that share links close together.
        keeps, most_pairs: Whether each link keeps pairs, and the most that it can offer in a slot.
        memories: The memories to share out in each slot; 0 if there are enough for every channel.
        max_swaps: The most swaps in a slot; the most pairs in a slot if there is no limit.
        batches: For each type, the fewest swaps in a slot that can serve a request. It is more than
            1 only if the type is purified after the swap.
        successes: For each type and round of that, a couple's chance; 0 past the type's last round.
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
        """Whether some channels must be left untried."""
        return self.memories > 0

    @property
    def widths(self) -> Ints:
        """If memories are short, the most that are of any use to each link."""
        widths: Ints = (self.portions != self.portions[:, -1:]).any(axis=2).sum(axis=1)
        return widths

    @property
    def best_yields(self) -> Floats:
        """For each type, the most requests that a swap serves on average."""
        if not len(self.yields):
            return self.q
        best: Floats = (self.yields[:, 1:] / np.arange(1, self.yields.shape[1])).max(axis=1)
        return best

    def links_of(self, request: int) -> list[int]:
        """Return the links that a type needs."""
        links: list[int] = self.links[self.starts[request] : self.starts[request + 1]].tolist()
        return links


class Slot(NamedTuple):
    """What a policy sees, and where it writes its answer.

    Attributes:
        queues: The requests waiting, by type.
        pairs: The pairs on each link. When memories are short this is what each link would hold
            if it had all that it can use, and a policy must share them out before it looks.
        ready: Starts with the types that have a request waiting and a batch on every link.
        swaps: The policy writes one type here for each swap to attempt. If any type is purified
            after the swap, those of a type stand together.
    """

    queues: Ints
    pairs: Ints
    ready: Ints
    swaps: Ints


def switch_arrays_of(switch: Switch) -> SwitchArrays:
    """Flatten a switch."""
    hardware, groups, supplies = hardware_of(switch), switch.request_links, switch.supplies
    tails = _tails([supply.distribution for supply in supplies])
    servable = [i for i in range(len(groups)) if not switch.why_unservable(i)]
    batches, chances = np.ones(len(groups), np.int64), np.zeros(len(groups))
    for i in servable:
        batches[i] = hardware.deliveries[i].batch if hardware.purifies_swaps else 1
        chances[i] = tails[list(groups[i]), batches[i] - 1].prod()
    servable = [i for i in servable if chances[i]]
    position = link_positions([groups[i] for i in servable], len(supplies))
    servable.sort(key=lambda i: sorted(position[link] for link in groups[i]))
    pairs = zip(hardware.storages, supplies, strict=True)
    most_pairs = np.array([_most_held(storage, supply.most) for storage, supply in pairs], np.int64)
    all_pairs = max(1, int(most_pairs.sum()))
    successes, yields = _after_the_swap(switch, batches, tails.shape[1] - 1)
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
    """Return each link's `tails` when it is given 0, 1, 2, … memories."""
    hardware, widths = hardware_of(switch), _widths(switch)
    most = min(max(widths), switch.memories or max(widths))
    rows = [
        hardware.chances(link, min(memories, width))
        for link, width in enumerate(widths)
        for memories in range(most + 1)
    ]
    return _tails(rows).reshape(len(widths), most + 1, -1)


def _widths(switch: Switch) -> list[int]:
    return [link.most_pairs for link in switch.links]


def _tails(distributions: Sequence[Floats]) -> Floats:
    tails = np.zeros((len(distributions), max(map(len, distributions))))
    for row, chances in zip(tails, distributions, strict=True):
        row[: len(chances) - 1] = np.cumsum(chances[:0:-1])[::-1].clip(max=1.0)
    return tails


def _after_the_swap(switch: Switch, batches: Ints, most: int) -> tuple[Floats, Floats]:
    """Return `Layout.successes` and `Layout.yields`."""
    successes = np.zeros((len(batches), int(batches.max()).bit_length() - 1))
    if not successes.size:
        return successes, np.zeros((0, 0))
    deliveries = hardware_of(switch).deliveries
    for i in np.flatnonzero(batches > 1):
        successes[i, : len(deliveries[i].successes)] = deliveries[i].successes
    yields = [each.served(q, most) for each, q in zip(deliveries, switch.q, strict=True)]
    return successes, np.array(yields)


def _most_held(storage: Storage, most_made: int) -> int:
    slots = MAX_OFFERED if storage.cutoff is None else storage.cutoff + 1
    return min(most_made * slots, storage.buffer or MAX_OFFERED, MAX_OFFERED)


def new_slot(arrays: SwitchArrays, backlog: Ints) -> Slot:
    """Return a slot whose queues start at `backlog`."""
    sizes = len(arrays.tails), len(arrays.q) + 1, arrays.max_swaps
    return Slot(backlog.astype(np.int64), *(np.zeros(size, np.int64) for size in sizes))


def link_positions(groups: Sequence[Sequence[int]], links: int) -> list[int]:
    """Number the links breadth first, from the least used, so that neighbours stay close."""
    uses: list[list[int]] = [[] for _ in range(links)]
    for number, group in enumerate(groups):
        for link in group:
            uses[link].append(number)
    position: dict[int, int] = {}
    unseen = dict(enumerate(groups))
    for root in sorted(range(links), key=lambda link: len(uses[link])):
        waiting = deque([root])
        while waiting:
            link = waiting.popleft()
            if link not in position:
                position[link] = len(position)
                for number in uses[link]:
                    waiting.extend(unseen.pop(number, ()))
    return [position[link] for link in range(links)]
