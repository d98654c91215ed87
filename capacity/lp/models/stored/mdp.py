"""The average-reward Markov decision process (MDP) of some links that keep pairs.

A state gives each link's holding (`link_chain.py`). A step has two halves:

1. At a decision epoch the policy swaps a matching, for a reward, and may then discard pairs. What
   it leaves is the *post-decision state* (Powell 2011).
2. Chance takes that to the next epoch's state, by P = the Kronecker product of the links' matrices.

With V the values of the post-decision states, the Bellman operator is V ↦ P·U, where

    U(s) = max(V(s), max over moves m of reward(m) + U(s after m)).

A *move* is one swap or one discard, so U is found in one pass, with no list of matchings. U is
called `pre_values` in the code. `MDP.greedy_step` finds it, and `MDP.expectation` applies P.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.lp.models.stored import kernels
from capacity.lp.models.stored.kernels import STOP, CSRMatrix, Decisions, Indices, Moves
from capacity.lp.models.stored.link_chain import LinkModel, Matrix, chain_of
from capacity.support.arrays import Bools, Floats, Ints

# A link's own chain is built in Python, and this many transitions take about a second.
_MOST_LINK_TRANSITIONS = 300_000
_MOST_LOSSY_BUFFER = 500

# From this many links of two states each, their own kernel repays compiling. It makes `margin` only
# 1.3 times as fast on 12 and 14 links, but the benchmark's target for 12 links needs that.
_BINARY_KERNEL_FROM = 9

# The reward of a move that is not allowed.
_FORBIDDEN = -np.inf


class MDPSpec(NamedTuple):
    """The parameters of an MDP, from which its size follows without building it.

    It has no positions in a switch, so equal parts of a switch share one.

    Attributes:
        needs: For each type, its places in `links`. Its other links are taken to have pairs always.
        epoch_slots: The slots from one decision epoch to the next.
        max_swaps: The most swaps at one epoch, or None if there is no limit that can bind.
    """

    links: tuple[LinkModel, ...]
    needs: tuple[tuple[int, ...], ...]
    epoch_slots: int
    max_swaps: int | None

    @property
    def size(self) -> float:
        """The number of states."""
        return math.prod(float(link.size) for link in self.links)

    @property
    def classes(self) -> int:
        """The most age classes that any link has."""
        return 1 + max((link.oldest_class or 0 for link in self.links), default=0)

    @property
    def most_swaps(self) -> int:
        """A bound on the swaps at one decision epoch.

        It is `max_swaps`, or else all the pairs held over the fewest that a swap takes.
        """
        most_pairs = sum(link.most_held for link in self.links)
        return self.max_swaps or most_pairs // min(map(len, self.needs))

    @property
    def work(self) -> float:
        """Roughly the steps in applying the Bellman operator; infinite if it cannot be built."""
        for link in self.links:
            too_deep = link.lossy and link.most_held > _MOST_LOSSY_BUFFER
            if too_deep or link.size * link.fanout > _MOST_LINK_TRANSITIONS:
                return math.inf
        # A move is open in the share of the states in which none of its links is empty.
        occupied = [1 - 1 / link.size for link in self.links]
        swaps = sum(math.prod(occupied[link] for link in links) for links in self.needs)
        moves = sum(occupied) + swaps
        # For each state, the greedy step tries every move (a swap or a discard), once for each swap
        # allowed. The expectation then takes a row of each link's matrix, put at half the longest.
        transitions = sum(1 + link.fanout / 2 for link in self.links)
        return self.size * ((1 + moves) * (self.max_swaps or 1) + transitions)


class Block(NamedTuple):
    """An MDP, with the positions in the switch of its links and its types.

    Its decision epochs are the slots t with t % epoch_slots == `offset`.
    """

    links: tuple[int, ...]
    requests: tuple[int, ...]
    spec: MDPSpec
    offset: int = 0

    def entry(self) -> dict[str, Any]:
        """Describe the MDP in a certificate, with the holdings by which its states are numbered.

        The format says "stride" for epoch_slots, "view" for link model and "generous" for relaxed.
        """
        links = [
            {
                "link": position,
                "buffer": model.buffer,
                "cutoff": model.cutoff,
                "generous": model.relaxed,
                "holdings": chain_of(model).holdings,
            }
            for position, model in zip(self.links, self.spec.links, strict=True)
        ]
        return {"stride": self.spec.epoch_slots, "views": links}


class Product(NamedTuple):
    """A transition matrix times a vector: in `full`, and without the matrix's diagonal.

    When links are seldom up the diagonal is nearly 1, so subtracting it would lose all the digits.
    """

    full: Floats
    from_changes: Floats


class MDP:
    """An MDP's states, actions and transitions.

    A state is a mixed-radix number whose digits are the links' states, the first link lowest. So
    state 0 is the empty one, and every move leads to a lower state.

    A deterministic policy is its `Decisions`: decisions[layer, s] is the place of a move in the
    list of state s, or STOP. Without `max_swaps` there is one layer, followed until it stops.
    With it, layer n makes one swap at most, when n more are allowed, and layer 0 only discards.

    Attributes:
        radices: The number of each link's states.
        is_post: Which states a decision may leave.
        exit_chance: 1 − P(s, s) for each state s, found without subtracting.
        rounding: A bound on the relative error of `expectation`, `propagate` and `exit_chance`.
    """

    def __init__(self, spec: MDPSpec) -> None:
        """Build each link's chain and the vectors over joint states. P itself is never formed.

        A joint state is a mixed-radix number, whose digits are the links' states.
        """
        self.spec = spec
        self.links = links = [chain_of(model) for model in spec.links]
        self.radices = np.array([len(link.holdings) for link in links], dtype=np.int64)
        self.place_values = self.radices.cumprod() // self.radices
        self.size = int(self.radices.prod())
        self.is_post: Bools = self.over_states(np.logical_and, [k.is_post for k in links], True)
        self.exit_chance: Floats = self.over_states(_either, [k.exit_chance for k in links], 0.0)
        # 2⁻⁵³ is one rounding error. Add up the links' counts of them, with eight to spare.
        self.rounding = 2.0**-53 * (8 + sum(link.roundings for link in links))
        diagonals = [link.diagonal for link in links]
        self._matrix = _Kronecker(diagonals, [link.off_diagonal for link in links])
        self._transposed = _Kronecker(diagonals, [link.off_diagonal_transposed for link in links])

    @cached_property
    def pair_counts(self) -> Floats:
        """The pairs held in each state, on all links together."""
        counts: Floats = self.over_states(np.add, [link.pair_counts for link in self.links], 0.0)
        return counts

    def over_states(
        self, combine: Callable[[Any, Any], Any], by_link: Iterable[Any], identity: Any
    ) -> Any:
        """Given a vector over each link's states, `combine` their entries for every joint state.

        With np.multiply this is their Kronecker product. `identity` is the result for no links.
        """
        return reduce(
            lambda earlier, own: combine(own[:, None], earlier).ravel(),
            by_link,
            np.array([identity]),
        )

    def link_states(self, states: Ints) -> Ints:
        """Return a row for each of `states`, with the state of each link."""
        digits: Ints = states[:, None] // self.place_values % self.radices
        return digits

    def expectation(self, pre_values: Floats) -> Product:
        """Return P·pre_values: their mean at the next epoch, from each post-decision state.

        `pre_values` are the states' values before deciding. The product comes with and without P's
        diagonal.
        """
        return self._matrix.times(pre_values)

    def propagate(self, distribution: Floats) -> Product:
        """Return distribution·P: the states' chances an epoch after post-decision ones."""
        return self._transposed.times(distribution)

    def distribution_after(self, post_states: Ints, shares: Floats) -> Floats:
        """Return each state's chance an epoch after `post_states`, in proportion to `shares`."""
        distribution = np.zeros(self.size)
        distribution[post_states] = shares / shares.sum()
        return self.propagate(distribution).full

    def expectation_derivative(self, pre_values: Floats, varied: int) -> Floats:
        """Return (dP/dp)·pre_values, where p is the chance of success of link number `varied`."""
        # Each pass applies the matrix of the highest digit, and then makes that digit the lowest.
        for place, link in reversed(list(enumerate(self.links))):
            matrix = link.derivative() if place == varied else link.matrix
            pre_values = (matrix @ pre_values.reshape(len(link.holdings), -1)).T.ravel()
        return pre_values

    def greedy_step(self, rewards: Floats, values: Floats) -> tuple[Floats, Decisions]:
        """Return each state's best reward plus post-decision value, and the policy that attains it.

        `rewards` is for a swap of each type, and `values` for each post-decision state. The result
        is rounded up. An action is built from moves, each one swap or one discard: decisions[layer,
        s] picks one of state s, or STOP. Without `max_swaps` there is one layer, followed until it
        stops. With it, layer n > 0 makes at most one swap and hands on to n − 1, and layer 0 only
        discards.
        """
        layers = self._move_rewards(rewards)
        decisions = np.empty((len(layers), self.size), np.int16)
        best = np.empty(self.size)
        kernels.best_moves(self.moves, layers[0], values, best, best, decisions[0])
        for move_rewards, layer in zip(layers[1:], decisions[1:], strict=True):
            one_swap_fewer, best = best, np.empty(self.size)
            kernels.best_moves(
                self.moves, move_rewards, one_swap_fewer, one_swap_fewer, best, layer
            )
        return best, decisions

    def apply(self, rewards: Floats, decisions: Decisions) -> tuple[Indices, Floats]:
        """Return the post-decision state that a policy leaves of each state, and what it earns.

        `rewards` is for a swap of each type. decisions[layer, s] picks one swap or discard in state
        s. Layer 0 is followed until it stops, and each higher layer makes one move before the one
        below.
        """
        # The kinds of move are a discard on each link, which earns 0, and then each type's swap.
        moves, move_rewards = self.moves, np.append(np.zeros(len(self.links)), rewards)
        post, earned = np.arange(self.size, dtype=np.int32), np.zeros(self.size)
        kernels.follow_moves(moves, move_rewards, decisions[0], post, earned, post, earned)
        for layer in decisions[1:]:
            layer_below = post.copy(), earned.copy()
            kernels.follow_moves(moves, move_rewards, layer, post, earned, *layer_below)
        return post, earned

    def mean_swaps(self, decisions: Decisions, distribution: Floats) -> Floats:
        """Return a policy's mean swaps of each type at an epoch, given the states' distribution.

        decisions[layer, s] picks a move in state s: one swap or discard. The chances are pushed
        along those moves from the top layer down, and totalled by kind of move.
        """
        made = np.zeros(len(self.links) + len(self.spec.needs))  # By kind of move.
        kinds, chances = np.empty(self.size, np.int32), distribution.copy()
        for layer in reversed(range(len(decisions))):
            stops = decisions[layer] == STOP
            # A swap leads to the layer below. Moves in layer 0 stay in it.
            after = chances * stops if layer else chances
            kernels.push_chances(self.moves, decisions[layer], chances, after, kinds)
            kernels.kahan_add(kinds, chances * ~stops, made)
            chances = after
        # The first kinds are the discards, one for each link.
        return made[len(self.links) :]

    def matchings(self, decisions: Decisions, states: Ints) -> Ints:
        """Return the swaps of each type that a policy attempts in each of `states`.

        decisions[layer, s] picks a move in state s: one swap or discard. The moves are followed
        from the top layer down, and counted by kind: first a discard on each link, then each type's
        swap.
        """
        made = np.zeros((len(states), len(self.links) + len(self.spec.needs)), np.int64)
        current = states.copy()
        for layer in reversed(range(len(decisions))):
            while (moving := np.flatnonzero(decisions[layer, current] != STOP)).size:
                moves = self.moves.starts[current[moving]] + decisions[layer, current[moving]]
                made[moving, self.moves.kinds[moves]] += 1
                current[moving] = self.moves.targets[moves]
                if layer:  # Only layer 0 makes more than one move.
                    break
        return made[:, len(self.links) :]

    @cached_property
    def moves(self) -> Moves:
        """The moves open in each state. Their kinds are a discard on each link, then each swap."""
        kinds = [*((link,) for link in range(len(self.links))), *self.spec.needs]
        # A row for each kind, with the links that it takes a pair from, padded with −1.
        needs = np.full((len(kinds), max(1, *map(len, kinds))), -1)
        total = 0
        for row, links in zip(needs, kinds, strict=True):
            row[: len(links)] = links
            radices = self.radices[list(links)]
            # Count the states in which this kind of move is open, to size the arrays: those
            # in which none of its links is empty.
            total += self.size // radices.prod() * (radices - 1).prod()
        moves = Moves(
            np.zeros(self.size + 1, np.int64), np.empty(total, np.int16), np.empty(total, np.int32)
        )
        after_spending = _joined([link.after_spending for link in self.links], np.int64)
        kernels.list_moves(self.radices, after_spending, needs, moves)
        return moves

    @cached_property
    def fanouts(self) -> Floats:
        """The number of entries in each row of P."""
        by_link = [np.diff(link.matrix.indptr) for link in self.links]
        fanouts: Floats = self.over_states(np.multiply, by_link, 1.0)
        return fanouts

    @cached_property
    def likeliest_first(self) -> CSRMatrix:
        """The rows of all the links' transition matrices, stacked, with the likeliest entry first.

        The preconditioner of policy evaluation counts only the outcomes in which few links do other
        than their likeliest, and this order tells it which that is.
        """
        starts, columns, entries = _stacked([link.matrix for link in self.links])
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        order = np.lexsort((-entries, rows))
        return CSRMatrix(starts, columns[order], entries[order])

    def _move_rewards(self, rewards: Floats) -> list[Floats]:
        """Return the rewards of a discard on each link and a swap of each type, by layer.

        Without `max_swaps` there is one layer. With it, layer 0 only discards, and one more layer
        for each swap allowed only swaps. A reward of −∞ forbids a move, as it does any swap that
        earns 0.
        """
        discards, swaps = np.zeros(len(self.links)), np.where(rewards > 0, rewards, _FORBIDDEN)
        if self.spec.max_swaps is None:
            return [np.append(discards, swaps)]
        only_discards = np.append(discards, swaps + _FORBIDDEN)
        only_swaps = np.append(discards + _FORBIDDEN, swaps)
        return [only_discards] + [only_swaps] * self.spec.max_swaps


class _Kronecker:
    """The Kronecker product of the links' matrices, each given as its diagonal and the rest."""

    def __init__(self, diagonals: list[Floats], off_diagonals: list[Matrix]) -> None:
        """Pack the matrices for the kernels: as dense 2 × 2 ones too, if many and all that size."""
        self._radices = np.array(list(map(len, diagonals)), dtype=np.int64)
        self._diagonals = _joined(diagonals, np.float64)
        self._off_diagonals = _stacked(off_diagonals)
        self._two_by_twos = None
        if len(diagonals) >= _BINARY_KERNEL_FROM and (self._radices == 2).all():
            parts = zip(diagonals, off_diagonals, strict=True)
            self._two_by_twos = np.array([np.diag(on) + off.toarray() for on, off in parts])

    def times(self, vector: Floats) -> Product:
        """Multiply `vector` by the product, one link at a time and without forming it.

        Returns the result in full, and also with the product's diagonal left out.
        """
        if not len(self._radices):
            return Product(vector.copy(), np.zeros(1))
        if self._two_by_twos is not None:
            full, from_changes = vector.copy(), np.zeros(len(vector))
            kernels.binary_kronecker_product(self._two_by_twos, full, from_changes)
            return Product(full, from_changes)
        work = np.empty((3, len(vector)))
        # Each link's pass moves the vector between rows 0 and 2, and the last must end in row 0.
        work[2 if len(self._radices) % 2 else 0] = vector
        kernels.kronecker_product(self._off_diagonals, self._diagonals, self._radices, work)
        return Product(work[0], work[1])


def _either(first: Floats, second: Floats) -> Floats:
    """Return the chance of at least one of two independent events, with all its digits."""
    return first + np.maximum(1 - first, 0) * second


def _stacked(matrices: Sequence[Matrix]) -> CSRMatrix:
    """Put the rows of some sparse matrices one below another, in the form that kernels take."""
    lengths = _joined([np.diff(matrix.indptr) for matrix in matrices], np.int64)
    columns = _joined([matrix.indices for matrix in matrices], np.int64)
    entries = _joined([matrix.data for matrix in matrices], np.float64)
    return CSRMatrix(np.append(0, lengths.cumsum()), columns, entries)


def _joined(parts: list[Any], dtype: type[Any]) -> NDArray[Any]:
    """Concatenate vectors, of which there may be none, into one of the given type."""
    return np.concatenate([np.zeros(0, dtype), *parts]).astype(dtype)
