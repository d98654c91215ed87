"""One policy's linear equations, on the states that it keeps: for its values, and for its flows.

Let Q take one kept state to the next. The values v and the gain g solve (I − Q)v + g = reward with
v[0] = 0, so entry 0 of the unknown holds g. The flows y solve the transposed system, whose row 0
says that they add up to 1. Rates differ by many orders of magnitude, so each row is solved to an
accuracy of its own, by correcting residuals whose terms are all positive.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from capacity.lp.models.stored import kernels
from capacity.lp.models.stored.chain import Chain
from capacity.lp.models.stored.kernels import Places, Rows
from capacity.lp.models.stored.krylov import Operator, gmres
from capacity.support.arrays import Floats, Ints

# Q is written out whole if it has up to this many outcomes, and this many more for each state.
_ALWAYS_WRITTEN = 20_000
_OUTCOMES_A_STATE = 4

# A dense inverse is quicker than iterating up to this many states.
_MOST_DENSE = 100

# Factorising takes about the cube of a cross-section of the states: a second, for this many.
_WIDEST_FACTORISED = 2_500

_STEPS_BEFORE_FACTORISING = 60
_MOST_STEPS = 400
_MOST_BASIS = 2**24
_MOST_CORRECTIONS = 12

# The room asked of the flows, in roundings, and whether Q as written out is trusted to give it.
_ATTEMPTS = ((4, True), (4, False), (1e3, False), (1e6, False))

# A residual, and how much of it each row may keep.
Residual = Callable[[Floats], tuple[Floats, Floats]]


class Balance:
    """The equations of the policy that earns `earned[s]` and keeps `kept[s]` in each state s.

    Attributes:
        states: The states that are ever kept, the empty one first.
        labels: For each state, the place in `states` of the one that it keeps.
        stiff: Whether iterating was too slow, so that the equations were factorised.
    """

    def __init__(self, chain: Chain, kept: Places, earned: Floats) -> None:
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
        self._rewards = np.empty(len(self.states))
        self._sketch, self._whole = self._sketched(earned)
        if not self._whole:
            self._rewards = chain.forward(earned)[0][self.states]

    def values(self, income: Floats, start: Floats, accuracy: float, least_gain: float) -> Floats:
        """Return the gain, and then the other states' values, to `accuracy` times the gain.

        `income` is earned after each state is kept, on top of the policy's swaps.
        """
        reward = self._rewards + income[self.states]

        def residual(x: Floats) -> tuple[Floats, Floats]:
            gain, values = x[0], _without_first(x)
            if self._whole:
                ahead, out = self._product(values), self._sums * values
            else:
                ahead, out = self._ahead(values), self._out * values
            noise = self.chain.rounding / 2 * (reward + abs(ahead) + abs(out))
            return reward + ahead - out - gain, noise + accuracy * max(abs(gain), least_gain)

        return self._solve(residual, start, transposed=False)

    def flows(self, negligible: float) -> tuple[Floats, Floats]:
        """Return how often each of `states` is kept, proved to be achievable, and each is found.

        Flows are achievable if no more leaves each state than enters, the empty one apart, since
        the excess can be discarded. So a little is asked to spare: room for rounding, and a
        `negligible` flow.
        """
        rounding, empty = self.chain.rounding, np.eye(1, len(self.states)).ravel()
        flows = self._guess(transposed=True)(empty)
        flows /= flows.sum() or 1.0
        for room, quickly in _ATTEMPTS:
            residual = partial(
                self._excess, room * rounding, room * negligible, quickly and self._whole
            )
            flows = np.maximum(self._solve(residual, flows, transposed=True), 0)
            arriving, found = self._arriving(flows)
            enough = arriving * (1 - rounding) >= self._out * flows * (1 + rounding)
            if enough[1:].all() and flows.any():
                return flows, found
        return empty, self._arriving(empty)[1]

    def _excess(
        self, room: float, spare: float, by_sketch: bool, flows: Floats
    ) -> tuple[Floats, Floats]:
        """Return how much more enters each state than it needs, and how far from 0 that may be."""
        out = self._out * flows
        if by_sketch:
            excess = self._product(flows, transposed=True) - self._sums * flows
        else:
            excess = self._arriving(flows)[0] - out
        excess -= room * out + spare
        allowed = room / 4 * abs(out) + spare / 2
        excess[0], allowed[0] = 1 - flows.sum(), 1e-6
        return excess, allowed

    def _product(self, x: Floats, transposed: bool = False) -> Floats:
        """Multiply by the sketch."""
        product = np.empty(len(x))
        kernels.multiply(self._transposed if transposed else self._sketch, x, product)
        return product

    def _ahead(self, values: Floats) -> Floats:
        """Return Q·values, without the terms in which nothing happens."""
        whole, moved = self.chain.forward(values[self.labels])
        return np.where(self._rests, moved[self.states], whole[self.states])

    def _arriving(self, flows: Floats) -> tuple[Floats, Floats]:
        """Return flows·Q without the terms in which nothing happens, and each state's chance."""
        chances = np.zeros(self.chain.size)
        chances[self.states] = flows
        whole, moved = self.chain.backward(chances)
        restless = self.states[~self._rests]
        moved[restless] = whole[restless]
        arriving = np.zeros(len(flows))
        kernels.add_up(self.labels, moved, arriving)
        return arriving, whole

    def _solve(self, residual: Residual, x: Floats, *, transposed: bool) -> Floats:
        times, size = self._times(transposed), len(x)
        direct = self._whole and size <= _MOST_DENSE
        for correction in range(_MOST_CORRECTIONS):
            excess, allowed = residual(x)
            if (abs(excess) <= allowed).all():
                break
            if direct and correction < 2:
                x = x + np.nan_to_num(self._guess(transposed)(excess), posinf=0.0, neginf=0.0)
                continue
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
        diagonal = self._diagonal if self._whole else self._out + self._leak

        def product(x: Floats) -> Floats:
            if self._whole:
                return self._product(x, transposed)
            return self._arriving(x)[0] if transposed else self._ahead(x)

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
        if len(self.states) <= _MOST_DENSE and self._inverse is not None:
            return (self._inverse.T if transposed else self._inverse).__matmul__
        if self.stiff and self._factors is not None:
            return partial(self._factors.solve, trans="T" if transposed else "N")
        rows, diagonal = self._transposed if transposed else self._sketch, self._diagonal

        def swept(given: Floats) -> Floats:
            x = np.zeros(len(given))
            kernels.sweep(rows, diagonal, given, x)
            x[0] = given[0]
            return x

        return swept

    def _sketched(self, earned: Floats) -> tuple[Rows, bool]:
        """Return Q without its diagonal, and whether it is whole or has only likely outcomes."""
        chain, size = self.chain, len(self.states)
        fanouts = chain.fanouts[self.states]
        whole = fanouts.sum() <= _ALWAYS_WRITTEN + _OUTCOMES_A_STATE * chain.size
        if whole:
            surprises, widest, room = len(chain.links), int(fanouts.max()), int(fanouts.sum())
        else:
            widest = 1 + sum(link.fanout for link in chain.links)
            surprises, room = 1, size * min(widest, size)
        rows = Rows(np.zeros(size + 1, np.int64), np.empty(room, np.int64), np.empty(room))
        matrices, block_policy = chain.likeliest_first, (self.labels, earned)
        kernels.sketch(
            matrices,
            chain.radices,
            self.states,
            block_policy,
            surprises,
            widest,
            rows,
            self._rewards,
        )
        found = rows.starts[-1]
        return Rows(rows.starts, rows.columns[:found], rows.entries[:found]), bool(whole)

    @cached_property
    def _leak(self) -> Floats:
        leak: Floats = 4 * self.chain.rounding * self._out + 1e-250
        return leak

    @cached_property
    def _rows(self) -> Ints:
        """The row of each entry of the sketch."""
        return np.repeat(np.arange(len(self.states)), np.diff(self._sketch.starts))

    @cached_property
    def _sums(self) -> Floats:
        return self._product(np.ones(len(self.states)))

    @cached_property
    def _diagonal(self) -> Floats:
        # A partial sketch may have missed every way out of a state.
        sums = self._sums if self._whole else np.where(self._sums > 0, self._sums, self._out)
        return sums + self._leak

    @cached_property
    def _transposed(self) -> Rows:
        _, columns, entries = self._sketch
        order = np.argsort(columns, kind="stable")
        starts = np.searchsorted(columns[order], np.arange(len(self.states) + 1))
        return Rows(starts, self._rows[order], entries[order])

    @cached_property
    def _inverse(self) -> Floats | None:
        """The inverse of the sketch's system, or None if rounding has made it singular."""
        system = np.diag(self._diagonal)
        system[self._rows, self._sketch.columns] = -self._sketch.entries
        system[:, 0] = 1.0
        try:
            return np.linalg.inv(system).astype(np.float64)
        except np.linalg.LinAlgError:
            return None

    @cached_property
    def _factors(self) -> Any:
        """The same system, as sparse factors."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        size, (_, columns, entries) = len(self.states), self._sketch
        every, off = np.arange(size), columns > 0
        rows = np.concatenate([self._rows[off], every[1:], every])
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
