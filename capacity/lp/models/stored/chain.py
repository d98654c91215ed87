"""A design's states, and the two halves of a step: the policy's choice, and then chance.

With V the worth of what is kept, U is the worth of what is held: the best, over matchings and
discards, of the gains plus V. Chance then averages U over one stride's losses and fresh pairs.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capacity.lp.models.stored import kernels
from capacity.lp.models.stored.designs import Design
from capacity.lp.models.stored.holdings import Changes, holdings_of
from capacity.lp.models.stored.kernels import STOP, Choices, Moves, Places, Rows
from capacity.support.arrays import Bools, Floats, Ints

_NEVER = -np.inf

# From this many links of one memory on, their own kernel repays compiling.
_BITS_FROM = 9


class Chain:
    """The states of a design. State 0 is the empty one.

    A policy is its `choices`: for each state, the place of a move in that state's list, or STOP.
    With `max_swaps` there is a layer of choices for each swap, and layer 0 only discards.

    Attributes:
        keepable: The states that a policy may end in.
        leave: For each state kept, the chance of any other at the next look.
        rounding: A bound on the relative error of `forward`, `backward` and `leave`.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.links = links = [holdings_of(view) for view in design.views]
        self.radices = np.array([len(link.held) for link in links], dtype=np.int64)
        self.strides = self.radices.cumprod() // self.radices
        self.size = int(self.radices.prod())
        self.keepable: Bools = self.joint(np.logical_and, [link.keepable for link in links], True)
        self.leave = self.joint(_either, [link.leave for link in links], 0.0)
        self.rounding = 2.0**-53 * (8 + sum(link.depth for link in links))
        self._forward = _Product([link.forward for link in links], self.radices)
        self._backward = _Product([link.backward for link in links], self.radices)

    def joint(self, combine: Callable[[Any, Any], Any], each: Iterable[Any], start: Any) -> Any:
        """Combine one vector for each link into a vector over the states."""
        return reduce(
            lambda lower, own: combine(own[:, None], lower).ravel(), each, np.array([start])
        )

    def digits(self, states: Ints) -> Ints:
        """Return each link's holding in each of `states`."""
        digits: Ints = states[:, None] // self.strides % self.radices
        return digits

    def forward(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the mean of `values` at the next look, and the part of it from other states."""
        return self._forward(values)

    def backward(self, chances: Floats) -> tuple[Floats, Floats]:
        """Return the chances at the next look, and the part of them that came from other states."""
        return self._backward(chances)

    def choose(self, gains: Floats, values: Floats) -> tuple[Floats, Choices]:
        """Return U, rounded up, for V = `values`, and the policy that achieves it."""
        layers = self._layers(gains)
        choices = np.empty((len(layers), self.size), np.int16)
        best = np.empty(self.size)
        kernels.choose(self.moves, layers[0], values, best, best, choices[0])
        for move_gains, chosen in zip(layers[1:], choices[1:], strict=True):
            fewer, best = best, np.empty(self.size)
            kernels.choose(self.moves, move_gains, fewer, fewer, best, chosen)
        return best, choices

    def follow(self, gains: Floats, choices: Choices) -> tuple[Places, Floats]:
        """Return the state that a policy keeps in each state, and what it earns there."""
        move_gains = np.append(np.zeros(len(self.links)), gains)
        kept, earned = np.arange(self.size, dtype=np.int32), np.zeros(self.size)
        kernels.follow(self.moves, move_gains, choices[0], kept, earned, kept, earned)
        for chosen in choices[1:]:
            kernels.follow(self.moves, move_gains, chosen, kept, earned, kept.copy(), earned.copy())
        return kept, earned

    def swaps(self, choices: Choices, chances: Floats) -> Floats:
        """Return the mean swaps of each type at a look that finds the states with `chances`."""
        flows = np.zeros(1 + len(self.links) + len(self.design.needs))
        kinds, chances = np.empty(self.size, np.int32), chances.copy()
        for layer in reversed(range(len(choices))):
            after = chances * (choices[layer] == STOP) if layer else chances
            kernels.push(self.moves, choices[layer], chances, after, kinds)
            kernels.add_up(kinds, chances * (choices[layer] != STOP), flows)
            chances = after
        return flows[len(self.links) : -1]

    def matchings(self, choices: Choices, states: Ints) -> Ints:
        """Return the swaps of each type that a policy attempts in each of `states`."""
        made = np.zeros((len(states), len(self.links) + len(self.design.needs)), np.int64)
        at = states.copy()
        for layer in reversed(range(len(choices))):
            while (rows := np.flatnonzero(choices[layer, at] != STOP)).size:
                moves = self.moves.starts[at[rows]] + choices[layer, at[rows]]
                made[rows, self.moves.kinds[moves]] += 1
                at[rows] = self.moves.targets[moves]
                if layer:
                    break
        return made[:, len(self.links) :]

    @cached_property
    def moves(self) -> Moves:
        """Each state's moves: discards first, a kind for each link, and then the types."""
        kinds = [*((link,) for link in range(len(self.links))), *self.design.needs]
        needs = np.full((len(kinds), max(1, *map(len, kinds))), -1)
        total = 0
        for row, links in zip(needs, kinds, strict=True):
            row[: len(links)] = links
            radices = self.radices[list(links)]
            total += self.size // radices.prod() * (radices - 1).prod()
        moves = Moves(
            np.zeros(self.size + 1, np.int64), np.empty(total, np.int16), np.empty(total, np.int32)
        )
        kernels.list_moves(
            self.radices, _joined([link.spent for link in self.links], np.int64), needs, moves
        )
        return moves

    @cached_property
    def fanouts(self) -> Floats:
        """For each state kept, how many states can come next."""
        fanouts: Floats = self.joint(
            np.multiply, [np.diff(link.matrix.indptr) for link in self.links], 1.0
        )
        return fanouts

    @cached_property
    def likeliest_first(self) -> Rows:
        """The links' whole matrices, one after another, with each row in falling order."""
        lengths = _joined([np.diff(link.matrix.indptr) for link in self.links], np.int64)
        columns = _joined([link.matrix.indices for link in self.links], np.int64)
        entries = _joined([link.matrix.data for link in self.links], np.float64)
        order = np.lexsort((-entries, np.repeat(np.arange(len(lengths)), lengths)))
        return Rows(np.append(0, lengths.cumsum()), columns[order], entries[order])

    def _layers(self, gains: Floats) -> list[Floats]:
        """Return the gain of each kind of move, in each layer."""
        swaps, free = np.where(gains > 0, gains, _NEVER), np.zeros(len(self.links))
        if self.design.max_swaps is None:
            return [np.append(free, swaps)]
        return [np.append(free, swaps + _NEVER)] + [
            np.append(free + _NEVER, swaps)
        ] * self.design.max_swaps


class _Product:
    """The product of a vector with the Kronecker product of some links' matrices."""

    def __init__(self, matrices: list[Changes], radices: Ints) -> None:
        lengths = _joined([np.diff(each.starts) for each in matrices], np.int64)
        self._radices, self._bits = radices, None
        self._stay = _joined([each.stay for each in matrices], np.float64)
        self._rows = Rows(
            np.append(0, lengths.cumsum()),
            _joined([each.targets for each in matrices], np.int64),
            _joined([each.chances for each in matrices], np.float64),
        )
        if len(radices) >= _BITS_FROM and (radices == 2).all():
            self._bits = np.array([np.diag(each.stay) for each in matrices])
            self._bits.reshape(-1, 2)[np.flatnonzero(lengths), self._rows.columns] = (
                self._rows.entries
            )

    def __call__(self, vector: Floats) -> tuple[Floats, Floats]:
        if self._bits is not None:
            whole, moved = vector.copy(), np.zeros(len(vector))
            kernels.average_bits(self._bits, whole, moved)
            return whole, moved
        if not len(self._radices):
            return vector.copy(), np.zeros(1)
        work = np.empty((3, len(vector)))
        work[2 * (len(self._radices) % 2)] = vector
        kernels.average(self._rows, self._stay, self._radices, work)
        return work[0], work[1]


def _either(first: Floats, second: Floats) -> Floats:
    """Return the chance of at least one of two independent events, with all its digits."""
    return first + np.maximum(1 - first, 0) * second


def _joined(parts: list[Any], kind: type[Any]) -> NDArray[Any]:
    return np.concatenate([np.zeros(0, kind), *parts]).astype(kind)
