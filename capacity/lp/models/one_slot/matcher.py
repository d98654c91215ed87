"""The heaviest matching in every T-state of a group, and the service that it gives."""

import math
from functools import cached_property, reduce

import numpy as np

from capacity.lp.groups import Group
from capacity.lp.models.one_slot import kernels
from capacity.lp.models.one_slot.kernels import WASTE, lattice_of, radices_of
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import LimitError
from capacity.support.text import count

MAX_STATES = 2**27
MAX_TYPES = 2_000

# A kernel call over this many states takes milliseconds, and sums few enough terms to stay exact
# to about 1e-13.
_STATES_A_CALL = 2**18


def is_reachable(group: Group) -> bool:
    """Tell whether a group's T-states and types are few enough to price exactly."""
    return math.prod(radices_of(group)) <= MAX_STATES and len(group.requests) <= MAX_TYPES


def require_reachable(group: Group) -> None:
    """Raise LimitError if a group has too many states or types to price exactly."""
    states, types = math.prod(radices_of(group)), len(group.requests)
    if states > MAX_STATES:
        size, limit = count(states, "state"), f"{MAX_STATES:,} (27 links of one channel)"
    elif types > MAX_TYPES:
        size, limit = count(types, "request type"), f"{MAX_TYPES:,}"
    else:
        return
    raise LimitError(f"{group} have {size}, and the exact method's limit is {limit}.")


class Matcher:
    """Runs the dynamic program of `kernels` for one group. A swap's *gain* is its weight times q.

    It owns the work arrays, so it serves one thread at a time.
    """

    def __init__(self, group: Group) -> None:
        """Number the states and the moves (waste a pair, or make one swap), and allocate arrays.

        The kernels work on *blocks* of `_block` consecutive states. `_ranges` splits the blocks
        among calls that are short enough for Ctrl-C to wait for.
        """
        require_reachable(group)
        self.group = group
        self.size = math.prod(radices_of(group))
        self._lattice = lattice_of(group)
        self._block = self._lattice.block_size
        blocks, step = self.size // self._block, max(1, _STATES_A_CALL // self._block)
        self._ranges = [(start, min(start + step, blocks)) for start in range(0, blocks, step)]
        self._all_links = np.ones(len(group.links), dtype=bool)
        # Each type's move. The moves that waste a pair have the type −1, and so sort first.
        self._move_of = np.argsort(self._lattice.request)[-len(group.requests) :]
        # One array serves both passes: each state's best gain, in rising order of states, and then
        # its probability, in falling order. The first pass needs a spare block in front.
        self._work = np.empty(self._block + self.size)
        self._choices = np.empty(self.size, dtype=np.int16)

    def best(self, gains: Floats) -> tuple[Bools, Floats]:
        """Return the links to give a memory for the largest mean gain, and each type's rate then.

        `gains` has the worth of one swap of each type. Each T-state gets its heaviest matching.
        """
        values = self._choose(gains)
        tried = self._best_links_to_try(values)
        return tried, self._service_of_choices(tried)

    def support(self, weights: Floats) -> float:
        """Return h(weights), the largest weights·λ in the capacity region."""
        gains = weights * self.group.q
        _, service = self.best(gains / (gains.max() or 1.0))
        return float(weights @ service)

    def service(self, gains: Floats, tried: Bools) -> Floats:
        """Return each type's rate when the heaviest matching is attempted on the links `tried`."""
        self._choose(gains)
        return self._service_of_choices(tried)

    def matchings(self, gains: Floats, states: Ints) -> Ints:
        """Return the heaviest matching of each of `states`, by following its moves down to 0.

        A row of `states` has the pairs on each link, and a row of the result the swaps of each
        type. A *move* wastes a pair or makes one swap, and lowers the state's number `at` by its
        offset.
        """
        self._choose(gains)
        at = np.ravel_multi_index(tuple(states.T), self.group.shape, order="F")
        # Append the lowest digit, the swaps still allowed, at its largest value.
        at = (at + 1) * self._swap_counts - 1
        # The spare last column counts the wasted pairs, whose type WASTE is −1.
        matchings = np.zeros((len(states), len(gains) + 1), dtype=np.int64)
        while at.any():
            rows = np.flatnonzero(at)
            moves = self._choices[at[rows]]
            matchings[rows, self._lattice.request[moves]] += 1
            at[rows] -= self._lattice.offset[moves]
        return matchings[:, :WASTE]

    def worth_of_pairs(self, weights: Floats, tried: Bools) -> list[Floats]:
        """For each link and count of pairs on it, return the mean weight of the best matching.

        That is the derivative of h(weights) in the link's distribution, with the links to try held.

        `tried` marks the links that get a memory. The others have a worth of 0.
        """
        # The first link changes fastest in a state's number, so it is the last axis.
        values = self._choose(weights * self.group.q).reshape(self.group.shape[::-1])
        distributions = self.group.given(tried)
        worth = []
        for link, chances in enumerate(distributions):
            # The lower links are averaged out already; average out the higher ones.
            higher = _joint(distributions[link + 1 :])
            worth.append(tried[link] * (higher @ values.reshape(len(higher), -1)))
            values = values @ chances
        return worth

    @property
    def _swap_counts(self) -> int:
        """How many values the count of swaps left can take: 1 if `max_swaps` cannot bind."""
        return self.size // self.group.state_count

    def _choose(self, gains: Floats) -> Floats:
        """Run the dynamic program, and return the heaviest matching's gain in each T-state.

        Each state's best first move (waste a pair, or make one swap) is left in `_choices`. The
        result is a view of the work array, which the next pass overwrites.
        """
        lattice, values = self._lattice, self._work
        move_gains = np.zeros(len(lattice.request))
        move_gains[self._move_of] = gains
        for start, stop in self._ranges:
            kernels.choose_moves(lattice, move_gains, values, self._choices, start, stop)
        swaps = self._swap_counts
        # Skip the spare block in front, and take the states whose lowest digit allows every swap.
        return values[self._block + swaps - 1 : self._block + self.size : swaps]

    def _best_links_to_try(self, values: Floats) -> Bools:
        """Choose the links that get a memory, for the largest mean of the T-states' `values`.

        Returns a mask of the links. Where memories are short, each link holds at most one pair.
        """
        if self.group.memories is None:
            return self._all_links
        p = np.array([chances[1] for chances in self.group.distributions])
        values = np.ascontiguousarray(values, dtype=np.float64)
        bits = kernels.best_links_to_try(values, p, self.group.memories)
        tried: Bools = (bits >> np.arange(len(p))) % 2 == 1
        return tried

    def _service_of_choices(self, tried: Bools) -> Floats:
        """Return each type's rate under the matchings last chosen, if links `tried` get a memory.

        Each state's probability is pushed down along its chosen moves (waste a pair, or make one
        swap). The flow through a type's move is its mean swaps in a slot.
        """
        chances = self._chances if tried is self._all_links else self._chances_given(tried)
        # No move leads to a state whose last link is full, so those need no entry.
        inflow = self._work[: self.size - self.size // self.group.shape[-1]]
        inflow.fill(0.0)
        flows = np.zeros((len(self._ranges), len(self._lattice.request)))
        for flow, (start, stop) in zip(flows, reversed(self._ranges), strict=True):
            kernels.push_probabilities(
                self._lattice, self._choices, chances, inflow, flow, start, stop
            )
        service: Floats = self.group.q * flows.sum(axis=0)[self._move_of]
        return service

    @cached_property
    def _chances(self) -> tuple[Floats, Floats]:
        """The states' probabilities when every link has a memory, as two factors.

        One is over a state's high digits and one over its low digits, as in `_chances_given`.
        """
        return self._chances_given(self._all_links)

    def _chances_given(self, tried: Bools) -> tuple[Floats, Floats]:
        """Return the states' probabilities as two factors, if only links `tried` get a memory.

        A state is a mixed-radix number with independent digits. The first factor is the
        distribution of its high digits (its block), and the second that of its low digits (its
        place in the block).
        """
        digits, low = self.group.given(tried), self._lattice.low_digits
        if self.group.max_swaps is not None:
            digits.insert(0, np.eye(self._swap_counts)[-1])  # A slot starts with every swap left.
        return _joint(digits[low:]), _joint(digits[:low])


def _joint(distributions: list[Floats]) -> Floats:
    """Return the joint distribution of independent digits, given lowest first.

    It is flat, and indexed by the mixed-radix number that the digits make.
    """
    return reduce(lambda lower, digit: np.outer(digit, lower).ravel(), distributions, np.ones(1))
