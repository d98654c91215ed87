"""A finite model of a few links that keep pairs, and what it would cost to solve.

A model need not be the switch itself. One with smaller buffers, shorter cutoffs or a stride is a
way in which the switch can be run, so its rules are the switch's. One with no expiry, or with
generous views, can do all that the switch can, so its cuts are the switch's.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from capacity.model import Storage

# A link's own chain is built in Python, and this many transitions take about a second.
_MOST_LOCAL_TRANSITIONS = 300_000
_MOST_LOSSY_BUFFER = 500


class View(NamedTuple):
    """One link, looked at every `stride` slots, with its ages counted in *classes* of that length.

    Attributes:
        buffer: The most pairs that it holds. Fresh pairs beyond that push out the oldest.
        cutoff: In slots. Unless the view is generous, it is 0 or ends a class.
        generous: Every channel tries in every slot, all the pairs of a stride are there together,
            and a pair that overflows `buffer` is paid for as if it had been swapped. With a stride,
            no pair is lost before its cutoff.
    """

    storage: Storage
    buffer: int
    cutoff: int | None
    stride: int = 1
    generous: bool = False

    @property
    def oldest(self) -> int | None:
        """The class whose pairs will be gone at the next look, if pairs expire."""
        if self.cutoff is None:
            return None
        return -(-self.cutoff // self.stride) if self.generous else self.cutoff // self.stride

    @property
    def slots(self) -> int:
        """How many slots' pairs can be in one class."""
        return 1 if self.cutoff == 0 and not self.generous else self.stride

    @property
    def lossy(self) -> bool:
        """Whether pairs are lost at random."""
        ignored = self.cutoff == 0 or (self.generous and self.stride > 1)
        return self.storage.loss > 0 and not ignored

    @property
    def most_fresh(self) -> int:
        """The most pairs that can arrive between two looks."""
        return min(self.buffer, self.slots * most_in_a_slot(self.storage))

    @property
    def most(self) -> int:
        """The most pairs that it can hold."""
        if self.oldest is None:
            return self.buffer
        return min(self.buffer, (self.oldest + 1) * self.most_fresh)

    @property
    def most_kept(self) -> int:
        """The most pairs that it can keep from one look to the next."""
        return min(self.most, self.storage.buffer or self.most)

    @property
    def most_in_a_class(self) -> int:
        """The most pairs that it can hold in one class."""
        return self.buffer if self.oldest is None else self.most_fresh

    @property
    def size(self) -> float:
        """How many different holdings it has."""
        if self.oldest is None:
            return self.buffer + 1
        classes, each = self.oldest + 1, self.most_fresh
        if self.most_kept == self.most:
            return _multisets(classes, each, self.most)
        older = (min(self.most_kept, self.most - fresh) for fresh in range(each + 1))
        return sum(_multisets(classes - 1, each, pairs) for pairs in older)

    @property
    def fanout(self) -> float:
        """The most holdings that one can lead to."""
        survivors = 1.0
        if self.lossy:
            survivors = self.most + 1 if self.oldest is None else 2.0 ** min(self.most, 64)
        return min(self.size, survivors * (self.most_fresh + 1))


class Design(NamedTuple):
    """Links and the types that they serve, free of positions in a switch.

    Attributes:
        needs: For each type, its places in `views`. Its other links are taken to have pairs always.
        max_swaps: The most swaps at one look, or None if there is no limit that can bind.
    """

    views: tuple[View, ...]
    needs: tuple[tuple[int, ...], ...]
    stride: int
    max_swaps: int | None

    @property
    def size(self) -> float:
        """The number of states."""
        return math.prod(float(view.size) for view in self.views)

    @property
    def classes(self) -> int:
        """The most classes of age that any link has."""
        return 1 + max((view.oldest or 0 for view in self.views), default=0)

    @property
    def most_swaps(self) -> int:
        """A number of swaps that no look can pass."""
        return self.max_swaps or sum(view.most for view in self.views) // min(map(len, self.needs))

    @property
    def work(self) -> float:
        """Roughly the steps in one pass over the states; infinite if it cannot be built."""
        for view in self.views:
            too_deep = view.lossy and view.most > _MOST_LOSSY_BUFFER
            if too_deep or view.size * view.fanout > _MOST_LOCAL_TRANSITIONS:
                return math.inf
        held = [1 - 1 / view.size for view in self.views]
        moves = sum(held) + sum(math.prod(held[link] for link in links) for links in self.needs)
        transitions = sum(1 + view.fanout / 2 for view in self.views)
        return self.size * ((1 + moves) * (self.max_swaps or 1) + transitions)


class Block(NamedTuple):
    """A design, with the positions in the switch of its links and its types.

    It is looked at in the slots t with t % stride == `offset`.
    """

    links: tuple[int, ...]
    requests: tuple[int, ...]
    design: Design
    offset: int = 0


@lru_cache(maxsize=4096)
def most_in_a_slot(storage: Storage) -> int:
    """Return the most usable pairs that a link can make in a slot."""
    return len(storage.fresh(storage.width)) - 1


@lru_cache(maxsize=4096)
def _multisets(classes: int, each: int, total: int) -> float:
    """Count the ways to hold up to `total` pairs, with up to `each` in every class."""
    if min(classes, total) > 64:
        return math.inf
    # Inclusion and exclusion, over the classes that are overfilled.
    ways: int = sum(
        (-1) ** over
        * math.comb(classes, over)
        * math.comb(total - over * (each + 1) + classes, classes)
        for over in range(min(classes, total // (each + 1)) + 1)
    )
    return float(min(ways, 10**30))
