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
    """Refuse a group that is too large for the oracle, before anything is allocated."""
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
        require_reachable(group)
        self.group = group
        self.size = math.prod(radices_of(group))
        self._lattice = lattice_of(group)
        self._block = self._lattice.penalty.shape[1]
        blocks, step = self.size // self._block, max(1, _STATES_A_CALL // self._block)
        self._ranges = [(start, min(start + step, blocks)) for start in range(0, blocks, step)]
        self._all_links = np.ones(len(group.links), dtype=bool)
        self._move_of = np.argsort(self._lattice.request)[-len(group.requests) :]
        # One array holds the states' values on the way up and their probabilities on the way down.
        self._work = np.empty(self._block + self.size)
        self._choices = np.empty(self.size, dtype=np.int16)

    def best(self, gains: Floats) -> tuple[Bools, Floats]:
        """Return the links to try for the largest mean gain, and the service of trying them."""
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
        """Return the heaviest matching of each of `states`, by following its moves down to 0."""
        self._choose(gains)
        at = np.ravel_multi_index(tuple(states.T), self.group.shape, order="F")
        at = (at + 1) * self._swap_counts - 1  # With every swap still allowed.
        # The spare last column counts the wasted pairs.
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
        """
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
        """Record the best moves. Return the value of each T-state, with all of `max_swaps` left."""
        lattice, values = self._lattice, self._work
        move_gains = np.zeros(len(lattice.request))
        move_gains[self._move_of] = gains
        for start, stop in self._ranges:
            kernels.choose_moves(lattice, move_gains, values, self._choices, start, stop)
        swaps = self._swap_counts
        return values[self._block + swaps - 1 : self._block + self.size : swaps]

    def _best_links_to_try(self, values: Floats) -> Bools:
        """Choose the links that get a memory, for the largest mean of the T-states' `values`."""
        if self.group.memories is None:
            return self._all_links
        p = np.array([chances[1] for chances in self.group.distributions])
        values = np.ascontiguousarray(values, dtype=np.float64)
        bits = kernels.best_links_to_try(values, p, self.group.memories)
        tried: Bools = (bits >> np.arange(len(p))) % 2 == 1
        return tried

    def _service_of_choices(self, tried: Bools) -> Floats:
        """Return each type's rate under the moves last chosen, if the links `tried` are tried."""
        chances = self._chances if tried is self._all_links else self._chances_given(tried)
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
        """The states' probabilities when every link is tried, as `_chances_given` returns them."""
        return self._chances_given(self._all_links)

    def _chances_given(self, tried: Bools) -> tuple[Floats, Floats]:
        """Return P(a) as two factors: one for each block, and one for each place in a block."""
        digits, low = self.group.given(tried), self._lattice.low_digits
        if self.group.max_swaps is not None:
            digits.insert(0, np.eye(self._swap_counts)[-1])
        return _joint(digits[low:]), _joint(digits[:low])


def _joint(distributions: list[Floats]) -> Floats:
    """Return the joint distribution of independent digits, given lowest first."""
    return reduce(lambda lower, digit: np.outer(digit, lower).ravel(), distributions, np.ones(1))
