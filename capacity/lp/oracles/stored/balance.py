"""One policy's linear equations, on the states that it keeps: for its values, and for its flows.

Let Q take one kept state to the next. The values v and the gain g solve (I − Q)v + g = reward with
v[0] = 0, so entry 0 of the unknown holds g. The flows y solve the transposed system, whose row 0
says that they add up to 1. Rates differ by many orders of magnitude, so each row is solved to an
accuracy of its own, by correcting residuals whose terms are all positive.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from capacity.lp.oracles.stored import kernels
from capacity.lp.oracles.stored.chain import Chain
from capacity.lp.oracles.stored.kernels import Places, Rows
from capacity.lp.oracles.stored.krylov import Operator, gmres
from capacity.support.arrays import Floats

# Q is written out whole if that takes no more steps than this many products without it.
_PRODUCTS_TO_WRITE = 2
_ALWAYS_WRITTEN = 20_000

# A dense inverse is quicker than iterating up to this many states.
_MOST_DENSE = 40

# Factorising takes about the cube of a cross-section of the states: a second, for this many.
_WIDEST_FACTORISED = 2_500

_STEPS_BEFORE_FACTORISING = 60
_MOST_STEPS = 400
_MOST_BASIS = 2**24
_MOST_CORRECTIONS = 12

# A residual, and how much of it each row may keep.
Residual = Callable[[Floats], tuple[Floats, Floats]]


class Balance:
    """The equations of the policy that keeps `kept[s]` in each state s.

    Attributes:
        states: The states that are ever kept, the empty one first.
        labels: For each state, the place in `states` of the one that it keeps.
        stiff: Whether iterating was too slow, so that the equations were factorised.
    """

    def __init__(self, chain: Chain, kept: Places) -> None:
        self.chain, self.stiff = chain, False
        is_kept = np.zeros(chain.size, dtype=bool)
        is_kept[kept] = True
        self.states = np.flatnonzero(is_kept)
        places = np.empty(chain.size, np.int32)
        places[self.states] = np.arange(len(self.states))
        self.labels = places[kept]
        # Only `max_swaps` makes a policy keep a state that it would not keep on finding it again.
        self._rests = kept[self.states] == self.states
        self._out = np.where(self._rests, chain.leave[self.states], 1.0)
        self._sketch, self._whole = self._sketched()

    def values(self, reward: Floats, start: Floats, accuracy: float, least_gain: float) -> Floats:
        """Return the gain, and then the other states' values, to `accuracy` times the gain."""

        def residual(x: Floats) -> tuple[Floats, Floats]:
            gain, values = x[0], _without_first(x)
            ahead, out = self._ahead(values), self._out * values
            noise = self.chain.rounding / 2 * (reward + abs(ahead) + abs(out))
            return reward + ahead - out - gain, noise + accuracy * max(abs(gain), least_gain)

        return self._solve(residual, start, transposed=False)

    def flows(self, negligible: float) -> Floats:
        """Return shares of the looks after which each state is kept, proved to be achievable.

        They are if no more leaves each state than enters, the empty one apart, since the excess can
        be discarded. So a little is asked to spare: room for rounding, and a `negligible` flow.
        """
        rounding = self.chain.rounding
        for room in (4 * rounding, 1e3 * rounding, 1e6 * rounding):

            def residual(
                y: Floats, room: float = room, spare: float = negligible
            ) -> tuple[Floats, Floats]:
                out = self._out * y
                excess = self._arriving(y) - out * (1 + room) - spare
                allowed = room / 4 * abs(out) + spare / 2
                excess[0], allowed[0] = 1 - y.sum(), 1e-6
                return excess, allowed

            start = self._guess(transposed=True)(np.eye(1, len(self.states))[0])
            flows = np.maximum(
                self._solve(residual, start / (start.sum() or 1), transposed=True), 0
            )
            enough = self._arriving(flows) * (1 - rounding) >= self._out * flows * (1 + rounding)
            if enough[1:].all() and flows.any():
                return flows
            negligible *= 1e3
        return np.eye(1, len(self.states)).ravel()

    def _ahead(self, values: Floats) -> Floats:
        """Return Q·values, without the terms in which nothing happens."""
        whole, moved = self.chain.forward(values[self.labels])
        return np.where(self._rests, moved[self.states], whole[self.states])

    def _arriving(self, flows: Floats) -> Floats:
        """Return flows·Q, without the terms in which nothing happens."""
        chances = np.zeros(self.chain.size)
        chances[self.states] = flows
        whole, moved = self.chain.backward(chances)
        restless = self.states[~self._rests]
        moved[restless] = whole[restless]
        arriving = np.zeros(len(flows))
        kernels.add_up(self.labels, moved, arriving)
        return arriving

    def _solve(self, residual: Residual, x: Floats, *, transposed: bool) -> Floats:
        times, size = self._times(transposed), len(x)
        for _ in range(_MOST_CORRECTIONS):
            excess, allowed = residual(x)
            if (abs(excess) <= allowed).all():
                break
            # The accuracy wanted follows from x, so it means little while x is far off.
            allowed = np.maximum(allowed, 1e-16 * abs(excess))
            may_factorise = (
                not self.stiff
                and size <= _WIDEST_FACTORISED * self.chain.radices.max(initial=1) ** 0.7
            )
            steps = _STEPS_BEFORE_FACTORISING if may_factorise else _MOST_STEPS
            steps = min(steps, size + 5, max(20, _MOST_BASIS // size))
            change, done = gmres(times, self._guess(transposed), excess, allowed, steps)
            if np.isfinite(change).all():
                x = x + change
            self.stiff |= may_factorise and not done
        return x

    def _times(self, transposed: bool) -> Operator:
        """Return the system's matrix as a function. A little leaks, so that it has an inverse."""
        if self._whole:
            matrix = self._matrix.T if transposed else self._matrix
            product, diagonal = matrix.__matmul__, self._diagonal
        else:
            product = self._arriving if transposed else self._ahead
            diagonal = self._out + self._leak

        def for_values(x: Floats) -> Floats:
            values = _without_first(x)
            image: Floats = diagonal * values - product(values) + x[0]
            return image

        def for_flows(y: Floats) -> Floats:
            image: Floats = diagonal * y - product(y)
            image[0] = y.sum()
            return image

        return for_flows if transposed else for_values

    def _guess(self, transposed: bool) -> Operator:
        """Return a rough inverse of the system's matrix."""
        if self.stiff or len(self.states) <= _MOST_DENSE:
            factors = self._factors
            if factors is not None:
                return lambda given: factors.solve(given, "T" if transposed else "N")
        rows, diagonal = self._transposed if transposed else self._sketch, self._diagonal

        def swept(given: Floats) -> Floats:
            x = np.zeros(len(given))
            kernels.sweep(rows, diagonal, given, x)
            x[0] = given[0]
            return x

        return swept

    def _sketched(self) -> tuple[Rows, bool]:
        """Return Q without its diagonal, and whether it is whole or has only likely outcomes."""
        chain, size = self.chain, len(self.states)
        fanouts = chain.fanouts[self.states]
        whole = fanouts.sum() <= _ALWAYS_WRITTEN + _PRODUCTS_TO_WRITE * chain.size * len(
            chain.links
        )
        if whole:
            surprises, widest, room = len(chain.links), int(fanouts.max()), int(fanouts.sum())
        else:
            widest = 1 + sum(int(link.view.fanout) for link in chain.links)
            surprises, room = 1, size * min(widest, size)
        rows = Rows(np.zeros(size + 1, np.int64), np.empty(room, np.int64), np.empty(room))
        kernels.sketch(
            chain.likeliest_first, chain.radices, self.states, self.labels, surprises, rows, widest
        )
        found = rows.starts[-1]
        return Rows(rows.starts, rows.columns[:found], rows.entries[:found]), bool(whole)

    @cached_property
    def _leak(self) -> Floats:
        leak: Floats = 4 * self.chain.rounding * self._out + 1e-250
        return leak

    @cached_property
    def _diagonal(self) -> Floats:
        starts, _, entries = self._sketch
        sums = np.add.reduceat(np.append(entries, 0.0), starts[:-1])
        # The sketch may have missed every way out of a state.
        stuck = self._leak if self._whole else self._out
        return np.where(starts[1:] > starts[:-1], sums, stuck) + self._leak

    @cached_property
    def _matrix(self) -> Any:
        from scipy import sparse

        starts, columns, entries = self._sketch
        return sparse.csr_array((entries, columns, starts), shape=(len(self.states),) * 2)

    @cached_property
    def _transposed(self) -> Rows:
        matrix = self._matrix.T.tocsr()
        return Rows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)

    @cached_property
    def _factors(self) -> Any:
        """The sketch's system, factorised, or None if rounding has made it singular."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        size, (starts, columns, entries) = len(self.states), self._sketch
        every, off = np.arange(size), columns > 0
        rows = np.concatenate([np.repeat(every, np.diff(starts))[off], every[1:], every])
        columns = np.concatenate([columns[off], every[1:], 0 * every])
        entries = np.concatenate([-entries[off], self._diagonal[1:], np.ones(size)])
        try:
            return splu(sparse.csc_array((entries, (rows, columns)), shape=(size, size)))
        except RuntimeError:
            return None


def _without_first(x: Floats) -> Floats:
    values = x.copy()
    values[0] = 0.0
    return values
