"""One link's own Markov chain: what it can hold, and how that changes from one look to the next."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.models.stored.designs import View
from capacity.support.arrays import Floats, Ints

# The pairs on a link as (class, count), oldest first.
Held = tuple[tuple[int, int], ...]
Outcomes = Iterable[tuple[Held, float]]

# scipy.sparse takes too long to import for a switch that keeps nothing.
Matrix = Any


class Changes(NamedTuple):
    """A transition matrix, as compressed rows without the diagonal, and the diagonal."""

    starts: Ints
    targets: Ints
    chances: Floats
    stay: Floats


class Holdings:
    """The holdings of a view, ordered so that spending a pair leads to an earlier one.

    Attributes:
        counts: The pairs in each holding.
        spent: Each holding without its oldest pair, or −1 if it is empty.
        keepable: Whether a holding is worth keeping: none of its pairs is about to expire.
        matrix: The chance of each holding at the next look, given what is kept.
        leave: The chance of any other holding than the one kept, with all its digits.
        overflow: The mean pairs that a generous view has no room for at the next look.
        fanout: The most holdings that one leads to.
        depth: A bound on the rounding errors that a product with `matrix` adds up.
    """

    def __init__(self, view: View) -> None:
        self.view = view
        self.held = sorted(_every_holding(view), key=lambda held: (_count(held), held))
        self._index = {held: place for place, held in enumerate(self.held)}
        self.counts = np.array([_count(held) for held in self.held])
        self.spent = np.array(
            [-1, *(self._index[_youngest(h, _count(h) - 1)] for h in self.held[1:])]
        )
        expiring = np.array([bool(held) and held[0][0] == view.oldest for held in self.held])
        self.keepable = ~expiring & (self.counts <= view.most_kept)

        self._ageing, self._loss = self._tabulate(self._aged), self._tabulate(self._survivors)
        self.overflow = np.zeros(len(self.held))
        self.matrix = self._generous_matrix() if view.generous else self._honest_matrix()
        self.matrix.eliminate_zeros()
        self.forward, self.backward = _changes(self.matrix), _changes(self.matrix.T)
        self.leave = _off_diagonal(self.matrix) @ np.ones(len(self.held))
        self.fanout = int(np.diff(self.matrix.indptr).max())
        terms = max(np.diff(changes.starts).max() for changes in (self.forward, self.backward))
        squarings = view.slots.bit_length() - 1
        self.depth = (6 + int(terms) + view.most * view.lossy) * (1 + 8 * squarings)

    @cached_property
    def classes(self) -> Ints:
        """For each holding, the classes of its pairs, oldest first, padded with −1."""
        table = np.full((len(self.held), self.counts.max()), -1)
        for row, held in zip(table, self.held, strict=True):
            row[: _count(held)] = [age for age, pairs in held for _ in range(pairs)]
        return table

    def slope(self) -> Matrix:
        """Return the derivative of `matrix` in the link's chance that one try succeeds."""
        from scipy import sparse

        storage, size = self.view.storage, len(self.held)
        slot = self._loss @ self._making(storage.fresh)
        rise = self._loss @ self._making(storage.fresh_slope)
        # The corner of a power of this block matrix is the derivative of the power of `slot`.
        both = sparse.block_array([[slot, rise], [None, slot]], format="csr")
        return self._ageing @ sparse.linalg.matrix_power(both, self.view.slots)[:size, size:]

    def _honest_matrix(self) -> Matrix:
        slot = self._loss @ self._making(self.view.storage.fresh)
        return self._ageing @ _repeated(slot, self.view.slots, _stochastic_product)

    def _generous_matrix(self) -> Matrix:
        view = self.view
        one_slot = _capped(view.storage.fresh(view.storage.width), 0.0, view.buffer)

        def together(a: tuple[Floats, float], b: tuple[Floats, float]) -> tuple[Floats, float]:
            return _capped(np.convolve(a[0], b[0]), a[1] + b[1], view.buffer)

        fresh, lost = _repeated(one_slot, view.stride, together)
        surplus = np.maximum(self.counts[:, None] + np.arange(len(fresh)) - view.buffer, 0)
        before = self._ageing @ self._loss
        self.overflow = before @ (lost + surplus @ fresh)
        return before @ self._tabulate(lambda held: self._with_fresh(held, fresh))

    def _making(self, fresh_given: Callable[[int], Floats]) -> Matrix:
        storage, fresh_of = self.view.storage, lru_cache(fresh_given)

        def outcomes(held: Held) -> Outcomes:
            free = storage.width if storage.buffer is None else storage.buffer - _count(held)
            return self._with_fresh(held, fresh_of(min(free, storage.width)))

        return self._tabulate(outcomes)

    def _with_fresh(self, held: Held, fresh: Floats) -> Outcomes:
        older, young = (held[:-1], held[-1][1]) if held and held[-1][0] == 0 else (held, 0)
        # No holding that can come just before fresh pairs overfills its youngest class.
        room, most = self.view.most_in_a_class, self.view.buffer
        for pairs, chance in enumerate(fresh.tolist()):
            yield _youngest((*older, (0, min(young + pairs, room))), most), chance

    def _aged(self, held: Held) -> Outcomes:
        oldest, held = self.view.oldest, _youngest(held, self.view.most_kept)
        if oldest is None:
            return [(held, 1.0)]
        return [(tuple((age + 1, pairs) for age, pairs in held if age < oldest), 1.0)]

    def _survivors(self, held: Held) -> Outcomes:
        if not self.view.lossy:
            yield held, 1.0
            return
        lasts, lost = self.view.storage.survival, self.view.storage.loss
        for left in product(*(range(pairs + 1) for _, pairs in held)):
            ways = math.prod(math.comb(pairs, n) for (_, pairs), n in zip(held, left, strict=True))
            chance = ways * lasts ** sum(left) * lost ** (_count(held) - sum(left))
            yield tuple((age, n) for (age, _), n in zip(held, left, strict=True) if n), chance

    def _tabulate(self, outcomes: Callable[[Held], Outcomes]) -> Matrix:
        from scipy import sparse

        entries = [
            (row, self._index[after], chance)
            for row, held in enumerate(self.held)
            for after, chance in outcomes(held)
        ]
        rows, columns, chances = zip(*entries, strict=True)
        return sparse.csr_array((chances, (rows, columns)), shape=(len(self.held),) * 2)


@lru_cache(maxsize=512)
def holdings_of(view: View) -> Holdings:
    """Return a view's chain. Equal links share one."""
    return Holdings(view)


def _every_holding(view: View) -> Iterator[Held]:
    def under(age_limit: int, room: int) -> Iterator[Held]:
        yield ()
        for age in range(1, age_limit if room else 0):
            for pairs in range(1, min(room, each) + 1):
                yield from (((age, pairs), *rest) for rest in under(age, room - pairs))

    each = view.most_in_a_class
    for fresh in range(each + 1):
        for older in under((view.oldest or 0) + 1, min(view.most_kept, view.most - fresh)):
            yield (*older, (0, fresh)) if fresh else older


def _count(held: Held) -> int:
    return sum(pairs for _, pairs in held)


def _youngest(held: Held, most: int) -> Held:
    kept = []
    for age, pairs in reversed(held):
        if min(pairs, most) > 0:
            kept.append((age, min(pairs, most)))
        most -= pairs
    return tuple(reversed(kept))


def _capped(chances: Floats, overflow: float, most: int) -> tuple[Floats, float]:
    """Merge the counts above `most` into it, and add the mean that is cut off to `overflow`."""
    tail = chances[most:]
    capped = np.append(chances[:most], tail.sum()) if tail.size else chances
    return capped / capped.sum(), overflow + float(tail @ np.arange(len(tail)))


def _repeated(step: Any, times: int, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine `times` copies of `step`, by squaring."""
    result = step
    for bit in f"{times:b}"[1:]:
        result = combine(result, result)
        if bit == "1":
            result = combine(result, step)
    return result


def _stochastic_product(first: Matrix, second: Matrix) -> Matrix:
    """Multiply, and make the rows add up to 1 again, so that squaring does not double the error."""
    both = first @ second
    both.data /= np.repeat(both.sum(axis=1), np.diff(both.indptr))
    return both


def _off_diagonal(matrix: Matrix) -> Matrix:
    from scipy import sparse

    return (sparse.triu(matrix, 1) + sparse.tril(matrix, -1)).tocsr()


def _changes(matrix: Matrix) -> Changes:
    off = _off_diagonal(matrix)
    return Changes(
        off.indptr.astype(np.int64), off.indices.astype(np.int64), off.data, matrix.diagonal()
    )
