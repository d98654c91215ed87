"""Solving A·D·Aᵀ·y = r for the flow LP, which is the work in a step of an interior-point method.

A has a row for each of thousands of stores, and a Cholesky factor of A·D·Aᵀ would fill in. But
there are only hundreds of resources, and near the optimum most stores are made by one step. So each
store is given a *key* step, as in generalised upper bounding (Dantzig and Van Slyke 1967). With the
resources' slacks, the keys make a triangular basis B, and for the other columns N and W = B⁻¹N,

    A·D·Aᵀ = B·(D_B + W·D_N·Wᵀ)·Bᵀ

The preconditioner keeps all of the middle factor's block for the resources, and a diagonal for the
other stores. Conjugate gradients do the rest (compare Castro 2000, for multicommodity flows).
"""

import heapq
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel
from capacity.support.deadlines import overdue

_MOST_ITERATIONS = 300


class Compressed(NamedTuple):
    """A sparse matrix, by column or by row. A step's column starts with the store that it makes."""

    starts: Ints
    places: Ints
    entries: Floats


class Basis(NamedTuple):
    """For each key: the row that it makes, 1 over its entry there, and its inputs' entries."""

    made: Ints
    reciprocals: Floats
    inputs: NDArray[np.uint32]
    entries: Floats


class FlowMatrix:
    """A, whose first rows are the `resources` and whose first columns are the `steps`."""

    def __init__(self, matrix: Any, steps: int, resources: int) -> None:
        self.matrix, self.resources = matrix, resources
        self.columns, self._rows = (
            Compressed(each.indptr.astype(np.int64), each.indices.astype(np.int64), each.data)
            for each in (matrix, matrix[:, :steps].tocsr())
        )
        self.squares = matrix.copy()
        self.squares.data **= 2
        firsts = self.columns.starts[:steps]
        self._made, self._yields = self.columns.places[firsts], self.columns.entries[firsts]

    def keys(self, scales: Floats) -> Ints:
        """Choose each store's key for D = `scales`: if possible, the step of most effect on it."""
        effects = scales[: len(self._made)] * self._yields**2
        largest = np.zeros(self.matrix.shape[0])
        np.maximum.at(largest, self._made, effects)
        return _choose_keys(self.columns, self._rows, effects / largest[self._made], self.resources)

    def basis(self, keys: Ints) -> Basis:
        """Return the keys' columns. One with fewer than three inputs is filled up with zeros."""
        starts, rows, entries = self.columns
        places = starts[keys, None] + np.arange(1, 4)
        is_real = places < starts[keys + 1, None]
        reciprocals = 1 / self._yields[keys]
        inputs = (rows[places] * is_real).astype(np.uint32)
        return Basis(self._made[keys], reciprocals, inputs, entries[places] * is_real)


class NormalEquations:
    """The equations for one diagonal matrix D, whose entries are `scales`."""

    def __init__(self, flow_matrix: FlowMatrix, scales: Floats) -> None:
        from scipy.linalg import cho_factor

        self._matrix, self._transposed = flow_matrix.matrix, flow_matrix.matrix.T
        columns = flow_matrix.columns
        self._resources = resources = flow_matrix.resources
        keys = flow_matrix.keys(scales)
        self._scales, self._keys, self._basis = scales, keys, flow_matrix.basis(keys)
        self._other_scales = scales.copy()
        self._other_scales[keys] = 0.0

        # The middle factor's diagonal, as if no two paths to a store added up or cancelled.
        made, reciprocals, inputs, entries = self._basis
        diagonal = flow_matrix.squares @ self._other_scales
        _solve_basis(Basis(made, reciprocals**2, inputs, -(entries**2)), diagonal)
        diagonal[made] += scales[keys]
        self._diagonal = diagonal[resources:]

        block = np.zeros((resources, resources))
        _resource_block(columns, self._other_scales, keys, block)
        block += np.tril(block.T, -1) + np.triu(block.T, 1)
        block[np.diag_indices(resources)] *= 1 + 1e-14
        self._factor, _ = cho_factor(block, overwrite_a=True, check_finite=False)

    def solve(self, right: Floats, tolerance: float, guess: Floats) -> tuple[Floats, Floats]:
        """Return a y near the solution, and a z near D·Aᵀ·y for which A·z = `right` exactly.

        The difference between them is about `tolerance` in the norm of D⁻¹.
        """
        y = guess.copy()
        residual = right - self._product(y)
        direction = self._preconditioned(residual)
        size = float(residual @ direction)
        for _ in range(_MOST_ITERATIONS):
            if not size > tolerance**2 or overdue():
                break
            change = self._product(direction)
            length = size / float(direction @ change)
            y += length * direction
            residual -= length * change
            step = self._preconditioned(residual)
            size, last = float(residual @ step), size
            direction = step + size / last * direction
        z = self._scales * (self._transposed @ y)
        return y, z + self._absorbing(right - self._matrix @ z)

    def _product(self, y: Floats) -> Floats:
        product: Floats = self._matrix @ (self._scales * (self._transposed @ y))
        return product

    def _preconditioned(self, residual: Floats, stores_too: bool = True) -> Floats:
        from scipy.linalg import lapack

        y, resources = residual.copy(), self._resources
        _solve_basis(self._basis, y)
        y[:resources] = lapack.dpotrs(self._factor, y[:resources])[0]
        y[resources:] *= stores_too / self._diagonal
        _solve_transposed_basis(self._basis, y)
        return y

    def _absorbing(self, residual: Floats) -> Floats:
        """Return a small z with A·z = residual: other columns fit the resources, keys the rest."""
        prices = self._preconditioned(residual, stores_too=False)
        z: Floats = self._other_scales * (self._transposed @ prices)
        left = residual - self._matrix @ z
        _solve_basis(self._basis, left)
        z[self._keys] = left[self._basis.made]
        return z


@kernel
def _choose_keys(columns: Compressed, rows: Compressed, merits: Floats, resources: int) -> Ints:
    """Return a step for each store, after those for its inputs, greedily as in Prim's algorithm.

    A store's best step has the merit 1. Others are chosen only where the best would make a cycle.
    """
    made = columns.places[columns.starts[: len(merits)]]
    missing = np.diff(columns.starts[: len(merits) + 1]) - 1  # The inputs that have no key yet.
    has_key = np.zeros(len(rows.starts) - 1, dtype=np.bool_)
    ready, keys = list(range(resources)), [0][:0]
    second_best, waiting = [0][:0], [(0.0, 0)][:0]
    while True:
        while ready:
            store = ready.pop()
            for entry in range(rows.starts[store], rows.starts[store + 1]):
                step = rows.places[entry]
                missing[step] -= made[step] != store
                if missing[step] == 0 and not has_key[made[step]] and merits[step] < 1:
                    second_best.append(step)
                elif missing[step] == 0 and not has_key[made[step]]:
                    has_key[made[step]] = True
                    keys.append(step)
                    ready.append(made[step])
        while second_best:
            step = second_best.pop()
            if not has_key[made[step]]:
                heapq.heappush(waiting, (-merits[step], step))
        if not waiting:
            return np.array(keys)
        _, step = heapq.heappop(waiting)
        if not has_key[made[step]]:
            has_key[made[step]] = True
            keys.append(step)
            ready.append(made[step])


@kernel
def _solve_basis(basis: Basis, vector: Floats) -> None:
    """Multiply by B⁻¹ in place. A key's value goes in the row of its store."""
    made, reciprocals, inputs, entries = basis
    for key in range(len(made) - 1, -1, -1):
        vector[made[key]] = value = vector[made[key]] * reciprocals[key]
        for k in range(3):
            vector[inputs[key, k]] -= entries[key, k] * value


@kernel
def _solve_transposed_basis(basis: Basis, vector: Floats) -> None:
    """Multiply by B⁻ᵀ in place."""
    made, reciprocals, inputs, entries = basis
    for key in range(len(made)):
        value = vector[made[key]]
        for k in range(3):
            value -= entries[key, k] * vector[inputs[key, k]]
        vector[made[key]] = value * reciprocals[key]


@kernel
def _resource_block(columns: Compressed, scales: Floats, keys: Ints, block: Floats) -> None:
    """Add W·D·Wᵀ, on the resources' rows, to `block`. Of two mirrored entries only one is added.

    There a column of W is what the column takes of each resource, if keys make all its inputs. A
    tree uses few resources, so the *use* of each store is kept sparse: `used[begin[s]:end[s]]`.
    """
    starts, rows, entries = columns
    resources = len(block)
    begin, end = np.arange(resources + len(keys)), np.arange(resources + len(keys)) + 1
    used, amounts, count = begin.astype(np.int32), np.ones(len(begin)), resources
    total, seen = np.zeros(resources), np.full(resources, -1)
    own, values = np.empty(resources, dtype=np.int32), np.empty(resources)
    for turn, column in enumerate(np.concatenate((keys, np.flatnonzero(scales)))):
        is_key, first, size = turn < len(keys), starts[column], 0
        for entry in range(first + is_key, starts[column + 1]):
            for k in range(begin[rows[entry]], end[rows[entry]]):
                if seen[used[k]] != turn:
                    seen[used[k]], total[used[k]], own[size] = turn, 0.0, used[k]
                    size += 1
                total[used[k]] += entries[entry] * amounts[k]
        if is_key:
            if count + size > len(used):
                used, amounts = np.concatenate((used, used)), np.concatenate((amounts, amounts))
            begin[rows[first]], end[rows[first]] = count, count + size
            for resource in own[:size]:
                used[count], amounts[count] = resource, -total[resource] / entries[first]
                count += 1
            continue
        kept = 0
        for resource in own[:size]:
            if abs(total[resource]) > 1e-15:  # Where the two trees agree, only rounding is left.
                own[kept], values[kept] = resource, total[resource]
                kept += 1
        for a in range(kept):
            row, factor = block[own[a]], scales[column] * values[a]
            for b in range(a + 1):
                row[own[b]] += factor * values[b]
