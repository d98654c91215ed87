"""The MDP of a pooled group, with every state and every option listed.

A state is the pairs held. A slot is a sequence of *stages*. A stage has a list of options in each
state, and an option leads by chance to the states in which the next stage starts:

    age and lose  →  give out the free memories  →  swap one or none, …  →  discard one or none, …

The last two are repeated as often as a slot can need, so that no matching has to be listed.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.groups import Group
from capacity.model import hardware_of
from capacity.support.arrays import Ints
from capacity.support.errors import LimitError

# Listing so many steps takes about a second. A step is an outcome, or ten pairs in one.
MAX_STATES = 5_000
MAX_STEPS = 300_000

# The pairs held, sorted, each as (its link's place in the group, its age). With no cutoff, ages
# make no difference, and are all 0.
State = tuple[tuple[int, int], ...]

# The states that an option can lead to, each with its chance.
Outcomes = Iterable[tuple[State, float]]

# A scipy.sparse array. That module takes too long to import for a switch that keeps nothing.
Matrix = Any


class Stage(NamedTuple):
    """One step of a slot. Its options are numbered, those of each state together.

    Attributes:
        starts: For each state, its first option.
        states: For each option, its state.
        outcomes: For each option (a row), the chance of each state of the next stage.
        swapped: For each option, the type that it swaps, or −1 for none.
    """

    starts: Ints
    states: Ints
    outcomes: Matrix
    swapped: Ints


class _Listing:
    """A stage's options as they are found, state by state."""

    def __init__(self) -> None:
        self.states, self.swapped = list[int](), list[int]()
        self.entries: list[tuple[int, int, float]] = []  # (option, next state, chance)

    def stage(self, next_states: int) -> Stage:
        """Return the finished stage, which leads to so many states."""
        from scipy import sparse

        rows, columns, chances = zip(*self.entries, strict=True)
        outcomes = sparse.csr_array((chances, (rows, columns)), (len(self.states), next_states))
        states = np.array(self.states)
        return Stage(
            np.unique(states, return_index=True)[1], states, outcomes, np.array(self.swapped)
        )


class PoolMDP:
    """Lists the states that can follow the empty one, or raises LimitError if they are too many.

    Attributes:
        held: The number of each state that can be met after pairs are made. The empty one is 0.
        left: The number of each state that can be met after ageing and losses.
        stages: Those of a slot, in order. The first starts from `held`, and the last ends there.
    """

    def __init__(self, group: Group) -> None:
        self.group, self._steps = group, 0
        self._storages = [hardware_of(group.switch).storages[link] for link in group.links]
        self._fresh = cache(lambda link, given: self._storages[link].fresh(given).tolist())
        self._types = [set(np.flatnonzero(needs).tolist()) for needs in group.needs]
        self.held: dict[State, int] = {(): 0}
        self.left: dict[State, int] = {}
        self._to_visit: list[State] = [()]

        losing, making, swapping, discarding = (_Listing() for _ in range(4))
        for number, state in enumerate(self._to_visit):  # It grows as states are found.
            self._list_losses(losing, making, number, state)
            self._list_spending(swapping, discarding, number, state)

        most_pairs = max(map(len, self.held))
        most_swaps = min(group.most_swaps, most_pairs // min(map(len, self._types)))
        self.stages = [losing.stage(len(self.left)), making.stage(len(self.held))]
        self.stages += [swapping.stage(len(self.held))] * most_swaps
        self.stages += [discarding.stage(len(self.held))] * most_pairs

    def _list_losses(self, losing: _Listing, making: _Listing, number: int, state: State) -> None:
        """List what a state's pairs age into. For each result that is new, list its allocations."""
        losing.states.append(number)
        losing.swapped.append(-1)
        for left, chance in self._survivors(state):
            self._count_step(left)
            if left not in self.left:
                self.left[left] = len(self.left)
                for given in self._allocations(left):
                    chances = {link: self._fresh(link, n) for link, n in given.items()}
                    self._add_option(making, self.left[left], _with_fresh(left, chances))
            losing.entries.append((number, self.left[left], chance))

    def _list_spending(
        self, swapping: _Listing, discarding: _Listing, number: int, state: State
    ) -> None:
        """List a state's swaps, and its discards of one pair. Doing nothing comes first in both."""
        holding = {link for link, _ in state}
        self._add_option(swapping, number, [(state, 1.0)])
        self._count_steps(len(self._types) // 20)
        for request, links in enumerate(self._types):
            if links <= holding:
                self._add_option(swapping, number, [(_spent(state, links), 1.0)], request)
        self._add_option(discarding, number, [(state, 1.0)])
        for link in holding:
            self._add_option(discarding, number, [(_spent(state, [link]), 1.0)])

    def _add_option(
        self, listing: _Listing, state: int, outcomes: Outcomes, swap: int = -1
    ) -> None:
        """Add an option of the state numbered `state`, and number the new states it reaches."""
        for reached, chance in outcomes:
            self._count_step(reached)
            if reached not in self.held:
                self.held[reached] = len(self.held)
                self._to_visit.append(reached)
            listing.entries.append((len(listing.states), self.held[reached], chance))
        listing.states.append(state)
        listing.swapped.append(swap)

    def _survivors(self, state: State) -> Outcomes:
        """Yield what may be left a slot later. A pair at its cutoff goes, and others by chance."""
        by_kind = []  # For the pairs of each link and age, what they may become and its chance.
        for (link, age), pairs in Counter(state).items():
            storage = self._storages[link]
            if age != storage.cutoff:
                older = (link, 0 if storage.cutoff is None else age + 1)
                kept, lost = storage.survival, storage.loss
                counts = range(pairs + 1) if lost else [pairs]
                chances = (math.comb(pairs, n) * kept**n * lost ** (pairs - n) for n in counts)
                by_kind.append([((older,) * n, c) for n, c in zip(counts, chances, strict=True)])
        for picks in product(*by_kind):
            yield sum((pairs for pairs, _ in picks), ()), math.prod(chance for _, chance in picks)

    def _allocations(self, state: State) -> Iterator[dict[int, int]]:
        """Yield each way to give out as many free memories as the links can use, by link.

        Giving fewer never helps, since the pairs that more tries make can be discarded.
        """
        pairs, pool = Counter(link for link, _ in state), self.group.memories or 0
        room = [
            min(storage.width, (storage.buffer or pool) - pairs[link])
            for link, storage in enumerate(self._storages)
        ]
        room_after = (sum(room) - np.cumsum(room)).tolist()
        # A depth-first search. Each entry has the next link, the memories left, and those given.
        stack: list[tuple[int, int, dict[int, int]]] = [(0, min(pool - len(state), sum(room)), {})]
        self._count_steps(len(room) // 5)
        while stack:
            link, free, given = stack.pop()
            self._count_steps(1)
            if not free:
                yield given
                continue
            for n in range(max(0, free - room_after[link]), min(room[link], free) + 1):
                stack.append((link + 1, free - n, given | {link: n} if n else given))

    def _count_step(self, state: State) -> None:
        """Count the work of listing one outcome, which grows with the pairs in its `state`."""
        self._count_steps(1 + len(state) // 10)

    def _count_steps(self, steps: int) -> None:
        """Add to the work done, and give up once it or the number of states passes its limit."""
        self._steps += steps
        if self._steps > MAX_STEPS or len(self.held) > MAX_STATES:
            raise LimitError(
                f'{self.group} are past the limits of the method "enumerate" for a pool of '
                f"memories, which are {MAX_STATES:,} states and {MAX_STEPS:,} transitions. "
                'The method "generate" has no limit.'
            )


def _with_fresh(state: State, chances: dict[int, list[float]]) -> Outcomes:
    """Yield the states after each link j in `chances` makes n pairs, with chance chances[j][n]."""
    by_link = [
        [(((link, 0),) * n, chance) for n, chance in enumerate(own) if chance]
        for link, own in chances.items()
    ]
    for picks in product(*by_link):
        pairs = sum((fresh for fresh, _ in picks), state)
        yield tuple(sorted(pairs)), math.prod(chance for _, chance in picks)


def _spent(state: State, links: Iterable[int]) -> State:
    """Return the state less the oldest pair of each of `links`."""
    left = list(state)
    for link in links:
        left.remove(max(pair for pair in state if pair[0] == link))
    return tuple(left)
