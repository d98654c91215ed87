"""The switch and the state of a slot as plain arrays, which is all that a kernel can read."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacity.model import Switch, hardware_of
from capacity.model.storage import Storage
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import InputError

# A link may hold any number of pairs. This many at most can be spent in one slot.
MAX_OFFERED = 4_096


class Layout(NamedTuple):
    """What never changes.

    Attributes:
        starts, links: Type i needs the links `links[starts[i]:starts[i + 1]]`.
        q: The chance that each type's swap succeeds.
        tails: `tails[j, k]` is the chance that link j makes more than k pairs. Rows end in 0.
        chances: For each type, the chance that all its links come up; 0 if it is never served.
        order: The types that can ever be served, with those that share links close together.
        keeps, most_pairs: Whether each link keeps pairs, and the most that it can offer in a slot.
        memories: The most links tried in a slot; the number of links if there is no limit.
        max_swaps: The most swaps in a slot; the most pairs in a slot if there is no limit.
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

    @property
    def short_of_memories(self) -> bool:
        """Whether some links must be left untried."""
        return self.memories < len(self.tails)

    def links_of(self, request: int) -> list[int]:
        """Return the links that a type needs."""
        links: list[int] = self.links[self.starts[request] : self.starts[request + 1]].tolist()
        return links


class Slot(NamedTuple):
    """What a policy sees, and where it writes its answer.

    Attributes:
        queues: The requests waiting, by type.
        pairs: The pairs on each link. When memories are short this is what each link would hold
            if tried, and a policy must choose its links before it looks.
        ready: Starts with the types that have a request waiting and a pair on every link.
        swaps: The policy writes one type here for each swap to attempt.
    """

    queues: Ints
    pairs: Ints
    ready: Ints
    swaps: Ints


def layout_of(switch: Switch) -> Layout:
    """Flatten a switch."""
    if hardware_of(switch).purifies_swaps:
        raise InputError("the simulator cannot purify after the swap.")
    if hardware_of(switch).shares_memories:
        raise InputError("the simulator cannot share memories among links of several channels.")
    groups, supplies = switch.request_links, switch.supplies
    tails = np.zeros((len(supplies), max(supply.most for supply in supplies) + 1))
    for row, supply in zip(tails, supplies, strict=True):
        row[: supply.most] = np.cumsum(supply.distribution[:0:-1])[::-1].clip(max=1.0)
    chances = np.array([tails[list(links), 0].prod() for links in groups])
    servable = [i for i in range(len(groups)) if chances[i] and not switch.why_unservable(i)]
    chances *= np.isin(np.arange(len(groups)), servable)
    position = link_positions([groups[i] for i in servable], len(supplies))
    servable.sort(key=lambda i: sorted(position[link] for link in groups[i]))
    pairs = zip(hardware_of(switch).storages, supplies, strict=True)
    most_pairs = np.array([_most_held(storage, supply.most) for storage, supply in pairs], np.int64)
    all_pairs = max(1, int(most_pairs.sum()))
    return Layout(
        starts=np.cumsum([0, *map(len, groups)], dtype=np.int64),
        links=np.array([link for links in groups for link in links], dtype=np.int64),
        q=switch.q.copy(),
        tails=tails,
        chances=chances,
        order=np.array(servable, dtype=np.int64),
        keeps=np.array([storage.keeps for storage in hardware_of(switch).storages]),
        most_pairs=most_pairs,
        memories=min(switch.memories or len(supplies), len(supplies)),
        max_swaps=min(switch.max_swaps or all_pairs, all_pairs),
    )


def _most_held(storage: Storage, most_made: int) -> int:
    slots = MAX_OFFERED if storage.cutoff is None else storage.cutoff + 1
    return min(most_made * slots, storage.buffer or MAX_OFFERED, MAX_OFFERED)


def new_slot(layout: Layout, backlog: Ints) -> Slot:
    """Return a slot whose queues start at `backlog`."""
    sizes = len(layout.tails), len(layout.q) + 1, layout.max_swaps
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
