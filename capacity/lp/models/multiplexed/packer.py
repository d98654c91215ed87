"""The best matching in every state, when what a type gains is not linear in its swaps.

This is the dynamic program of a multidimensional knapsack (Kellerer, Pferschy and Pisinger 2004),
whose capacities are the links' pairs. With V_i(a) the most that the first i types gain in state a,

    V_i(a) = max over n of  w_i·served_i(n) + V_(i−1)(a − n·L_i)

A state is a row of `Counts` and, under `max_swaps`, the number of swaps still allowed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from capacity.lp.groups import Group
from capacity.lp.models.multiplexed.counts import NOWHERE, Counts, Wholes
from capacity.support.arrays import Floats, Ints


class _Moves(NamedTuple):
    """What one type can do. `states` allow it a swap; `steps[n − 1]` is about attempting n.

    A step has the positions in `states` that allow it, and the state that it leaves of each.
    """

    states: Wholes
    steps: list[tuple[Wholes, Wholes]]


class _Choice(NamedTuple):
    """In `states`, one type attempts `swaps` and leaves the states `left` to the earlier types."""

    request: int
    states: Wholes
    swaps: Wholes
    left: Wholes


class Packing(NamedTuple):
    """The worth of each row of counts, and the choices that earn it, the last type's first."""

    values: Floats
    choices: list[_Choice]


class Packer:
    """Packs a group's types into every state with up to `most` pairs a link and `total` in all."""

    def __init__(self, group: Group, most: Ints, total: int) -> None:
        """Number the dynamic program's states, and list the swaps that each type can make in them.

        A state is a row of `counts` (the pairs on each link) and, under `max_swaps`, the swaps
        still allowed. Its number is swaps allowed × len(counts) + row.
        """
        self.group, self.counts = group, Counts(most, total)
        self.size = len(self.counts) * ((group.max_swaps or 0) + 1)
        self._start = slice(self.size - len(self.counts), None)  # With every swap still allowed.
        # The types whose links can all hold a pair.
        supplied = np.flatnonzero(~(group.needs @ (most == 0))).tolist()
        self._moves = {request: self._moves_of(request) for request in supplied}

    def pack(self, weights: Floats) -> Packing:
        """Find the matching that serves most weight in every state. A tie goes to the fewer swaps.

        This is a knapsack recursion over the types: V(a) becomes the largest, over n, of the gain
        of n swaps plus V(what they leave of a). Returns V for each vector of pairs, and each type's
        choices, the last type's first.
        """
        values, choices = np.zeros(self.size), []
        for request, (states, steps) in self._moves.items():
            if weights[request] == 0:
                continue
            gains = weights[request] * self.group.served[request]
            # For each state that allows a swap: its best value, the n, and the state then left.
            best, swaps, left = values[states], np.zeros(len(states), np.int16), states.copy()
            # `states[allowed]` have room for so many swaps, which leave the states `below`.
            for attempted, (allowed, below) in enumerate(steps, 1):
                totals = gains[attempted] + values[below]
                better = np.flatnonzero(totals > best[allowed])
                at = allowed[better]
                best[at], swaps[at], left[at] = totals[better], attempted, below[better]
            values[states] = best
            busy = swaps > 0
            choices.append(_Choice(request, states[busy], swaps[busy], left[busy]))
        return Packing(values[self._start], choices[::-1])

    def attempts(self, packing: Packing, chances: Floats) -> Iterator[tuple[int, Wholes, Floats]]:
        """Follow the packing's choices from states that start with these `chances`.

        Yields each type, its number of swaps in each state in which it has any, and the chance of
        coming to each such state.

        A *packing* gives, type by type, the swaps chosen in each state and the state that they
        leave. `chances` has the probability of each vector of pairs at the start of a slot.
        """
        mass = np.zeros(self.size)
        mass[self._start] = chances
        for request, states, swaps, left in packing.choices:
            moving = mass[states]
            yield request, swaps, moving
            mass[states] = 0.0
            np.add.at(mass, left, moving)

    def matchings(self, packing: Packing) -> Ints:
        """Return the swaps attempted for each type (columns), in each vector of pairs (rows).

        `packing` gives, type by type, the swaps chosen in each state and the state that they leave.
        Those are followed from every starting state at once, and `at` is where each has got to.
        """
        at = np.arange(self.size)[self._start]
        matchings = np.zeros((len(at), len(self.group.requests)), dtype=np.int64)
        for request, states, swaps, left in packing.choices:
            place = np.full(self.size, NOWHERE)  # Each state's position in `states`, if any.
            place[states] = np.arange(len(states))
            busy = np.flatnonzero(place[at] != NOWHERE)
            chosen = place[at[busy]]
            matchings[busy, request], at[busy] = swaps[chosen], left[chosen]
        return matchings

    def _moves_of(self, request: int) -> _Moves:
        """List the states in which a type can attempt 1, 2, … swaps, and what each would leave.

        `states` allow one swap. `steps[n − 1]` has the positions in `states` that allow n, and the
        state that n swaps leave of each.
        """
        after = self._after_a_swap(request)
        states = np.flatnonzero(after != NOWHERE).astype(np.int32)
        allowed, below = np.arange(len(states), dtype=np.int32), after[states]
        steps: list[tuple[Wholes, Wholes]] = []
        while allowed.size and len(steps) + 1 < len(self.group.served[request]):
            steps.append((allowed, below))
            below = after[below]
            allowed, below = allowed[below != NOWHERE], below[below != NOWHERE]
        return _Moves(states, steps)

    def _after_a_swap(self, request: int) -> Wholes:
        """For each state, return the state left by one swap of a type, or NOWHERE if none fits.

        A swap takes a pair from each of the type's links. Under `max_swaps` it also uses up an
        allowed swap, and a state's number is swaps allowed × len(counts) + its row of counts.
        """
        rows = np.arange(len(self.counts), dtype=np.int32)
        for link in np.flatnonzero(self.group.needs[request]):
            rows = np.where(rows == NOWHERE, rows, self.counts.fewer[link, rows])
        if self.group.max_swaps is None:
            return rows
        # For 0, 1, … swaps allowed, the first state that allows one fewer; negative if none does.
        one_fewer = len(rows) * np.arange(-1, self.group.max_swaps, dtype=np.int32)[:, None]
        after: Wholes = np.where((rows == NOWHERE) | (one_fewer < 0), NOWHERE, one_fewer + rows)
        return after.ravel()
