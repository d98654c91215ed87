"""The passes of `kernels` for the commonest window: a width of 2, and types of two bundles.

The windows (a, b), with a ≤ b, lie in a row for each b. Each move is then a sum of two plain rows,
so these loops use vector instructions. They add and break ties as `kernels.backward` does, and so
make the very same moves. With the new pair c, those are: drop c, b or a; serve ab, ac or bc.
"""

from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from capacity.lp.models.window.kernels import Route
from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel

# Moves are floats, since choosing between integers would take twice the vector instructions.
Moves = NDArray[np.float32]
_DROP_C, _DROP_B, _DROP_A, _SERVE_AB, _SERVE_AC, _SERVE_BC = map(float, range(6))

# Rows are padded to a multiple of this, with windows that never occur, so that no loop has a tail.
_BLOCK = 16


def rounding(steps: int, labels: int) -> float:
    """Bound the relative error of `swaps`, whose sums are positive and may be in any order."""
    return (steps + 1) * (2 * labels + 12) * 2.0**-53


def swaps(route: Route, gain: Floats) -> Floats:
    """Return the mean swaps of each window's labels under the best moves. Both are by rank."""
    rows, places = _layout(int(route.top[-1]))
    padded = np.zeros(rows[-1])
    padded[places] = gain[: len(places)]
    moves = np.empty(int(rows[route.top + 1] @ route.most), dtype=np.float32)
    _backward(route, rows, padded, moves)
    return _forward(route, rows, moves)[places]


@lru_cache(maxsize=4)
def _layout(labels: int) -> tuple[Ints, Ints]:
    """Return where each row starts and the last stops, and the place of each rank."""
    rows = np.append(0, np.cumsum(_BLOCK * (np.arange(labels + 1) // _BLOCK + 1)))
    b, a = np.tril_indices(labels + 1)
    return rows, rows[b] + a


@kernel
def _backward(route: Route, rows: Ints, gain: Floats, moves: Moves) -> None:
    """Fill in the best move of every step and window."""
    values, after = np.zeros(len(gain)), np.empty(len(gain))
    alone, joined, with_c = np.zeros((3, len(rows) + _BLOCK))
    end = len(moves)
    for visit in range(len(route.label) - 1, -1, -1):
        c, top, first = route.label[visit], route.top[visit], route.first_chance[visit]
        count, none = rows[top + 1], route.chances[first]
        for window in range(count):
            after[window] = values[window]
            values[window] *= none
        for pairs in range(1, route.most[visit] + 1):
            end -= count
            for a in range(top + 1):
                both = rows[max(a, c)] + min(a, c)
                alone[a], joined[a], with_c[a] = after[rows[a]], after[both], gain[both]
            for b in range(top + 1):
                row, at = np.uint64(rows[b]), np.uint64(end + rows[b])
                joined_b, alone_b, b_with_c, only_c = joined[b], alone[b], with_c[b], joined[0]
                for k in range(np.uint64(rows[b + 1] - rows[b])):
                    best, move = after[row + k], _DROP_C
                    best, move = _later(best, move, joined[k], _DROP_B)
                    best, move = _later(best, move, joined_b, _DROP_A)
                    best, move = _later(best, move, only_c + gain[row + k], _SERVE_AB)
                    best, move = _later(best, move, alone_b + with_c[k], _SERVE_AC)
                    best, move = _later(best, move, alone[k] + b_with_c, _SERVE_BC)
                    after[row + k], moves[at + k] = best, move
            chance = route.chances[first + pairs]
            for window in range(count):
                values[window] += chance * after[window]


@kernel
def _later(best: float, move: float, value: float, other: float) -> tuple[float, float]:
    return (value if value >= best else best), (other if value >= best else move)


@partial(kernel, fastmath={"reassoc"})
def _forward(route: Route, rows: Ints, moves: Moves) -> Floats:
    """Return the mean swaps of each two labels."""
    chance, done, served = np.zeros(rows[-1]), np.zeros(rows[-1]), np.zeros(rows[-1])
    alone, joined, with_c = np.zeros((3, len(rows) + _BLOCK))
    chance[0], start = 1.0, 0
    for visit in range(len(route.label)):
        c, top, first = route.label[visit], route.top[visit], route.first_chance[visit]
        count = rows[top + 1]
        for pairs in range(route.most[visit], 0, -1):
            share = route.chances[first + pairs]
            for window in range(count):
                done[window] += share * chance[window]
            for b in range(top + 1):
                row, at = np.uint64(rows[b]), np.uint64(start + rows[b])
                joined_b = alone_b = b_with_c = only_c = 0.0
                length = np.uint64(rows[b + 1] - rows[b])
                for k in range(length):
                    mass, move = done[row + k], moves[at + k]
                    joined_b += mass if move == _DROP_A else 0.0
                    only_c += mass if move == _SERVE_AB else 0.0
                    alone_b += mass if move == _SERVE_AC else 0.0
                    b_with_c += mass if move == _SERVE_BC else 0.0
                for k in range(length):
                    mass, move = done[row + k], moves[at + k]
                    joined[k] += mass if move == _DROP_B else 0.0
                    with_c[k] += mass if move == _SERVE_AC else 0.0
                    alone[k] += mass if move == _SERVE_BC else 0.0
                joined[0] += only_c
                joined[b] += joined_b
                alone[b] += alone_b
                with_c[b] += b_with_c
            for k in range(np.uint64(count)):
                mass, move = done[k], moves[np.uint64(start) + k]
                served[k] += mass if move == _SERVE_AB else 0.0
                done[k] = mass if move == _DROP_C else 0.0
            for a in range(top + 1):
                both = rows[max(a, c)] + min(a, c)
                done[rows[a]] += alone[a]
                done[both] += joined[a]
                served[both] += with_c[a]
                alone[a] = joined[a] = with_c[a] = 0.0
            start += count
        none = route.chances[first]
        for window in range(count):
            chance[window] = none * chance[window] + done[window]
            done[window] = 0.0
    return served
