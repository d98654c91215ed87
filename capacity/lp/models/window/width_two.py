"""`recursion.py`, vectorised for the commonest window: a width of 2, and types of two bundles.

The windows (a, b), with labels a ≤ b, lie in a row for each b. The value of each move is then a sum
of two contiguous rows, so these loops use vector instructions. They add and break ties as
`recursion.backward` does, and so make the very same moves. With a new pair of label c, those are:
drop c, b or a; serve ab, ac or bc.

Without this, margins of city(100, 0.05) and city(100, 0.95) by gravity take 2.6 times as long.
"""

from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from capacity.lp.models.window.states import Visits
from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel

# Moves are floats, since choosing between integers would take twice the vector instructions.
Moves = NDArray[np.float32]
_DROP_C, _DROP_B, _DROP_A, _SERVE_AB, _SERVE_AC, _SERVE_BC = map(float, range(6))

# Rows are padded to a multiple of this, with windows that never occur, so that no loop has a tail.
_BLOCK = 16


def rounding(steps: int, labels: int) -> float:
    """Bound the relative error of `mean_swaps`, whose sums are positive and in any order.

    Each of the `steps`, and the final total, is allowed two roundings of 2⁻⁵³ for each of the
    `labels` (bundles of links) that its sums run over, and a dozen for its other operations.
    """
    return (steps + 1) * (2 * labels + 12) * 2.0**-53


def mean_swaps(visits: Visits, gain: Floats) -> Floats:
    """Return how often each two labels are served together in a slot, under the best moves.

    The policy keeps two pairs waiting, and `visits` are the stages of its MDP. A label numbers a
    bundle of links, and `gain` is what serving two earns. It and the result hold the labels a ≤ b
    at their rank, b(b + 1)/2 + a.
    """
    rows, place_of_rank = _padded_rows(int(visits.top[-1]))
    padded_gain = np.zeros(rows[-1])
    padded_gain[place_of_rank] = gain[: len(place_of_rank)]
    # One move for each pair that a visit can show, and each state of the labels seen by then.
    moves = np.empty(int(rows[visits.top + 1] @ visits.most), dtype=np.float32)
    _backward(visits, rows, padded_gain, moves)
    return _forward(visits, rows, moves)[place_of_rank]


@lru_cache(maxsize=4)
def _padded_rows(labels: int) -> tuple[Ints, Ints]:
    """Lay out the windows (a, b) with a ≤ b ≤ `labels` at rows[b] + a, in rows of whole blocks.

    A window is the labels of two waiting pairs. Padding the rows lets loops be vectorised. Returns
    `rows`, whose last entry is the total length, and each window's place, indexed by its rank b(b +
    1)/2 + a.
    """
    rows = np.append(0, np.cumsum(_BLOCK * (np.arange(labels + 1) // _BLOCK + 1)))
    b, a = np.tril_indices(labels + 1)
    return rows, rows[b] + a


@kernel
def _backward(visits: Visits, rows: Ints, gain: Floats, moves: Moves) -> None:
    """Backward induction: fill `moves` with the best move of every step and window (a, b).

    That window is at rows[b] + a. For the new pair c and any label a, alone[a] is the value of then
    holding only a, joined[a] that of holding a and c, and with_c[a] the gain of serving a with c.
    Indices are unsigned so that numba adds no test for a negative one.

    A window is the labels a ≤ b of two waiting pairs, where a label numbers a bundle of links and 0
    is no pair. A visit (stage) shows a random number of pairs of label c, a step each, and `top` is
    the highest label so far.
    """
    values, after = np.zeros(len(gain)), np.empty(len(gain))
    alone, joined, with_c = np.zeros((3, len(rows) + _BLOCK))
    end = len(moves)
    for visit in range(len(visits.label) - 1, -1, -1):
        c, top, first = visits.label[visit], visits.top[visit], visits.first_chance[visit]
        count, no_pair = rows[top + 1], visits.chances[first]
        for window in range(count):
            after[window] = values[window]
            values[window] *= no_pair
        for pairs in range(1, visits.most[visit] + 1):
            end -= count
            for a in range(top + 1):
                both = rows[max(a, c)] + min(a, c)
                alone[a], joined[a], with_c[a] = after[rows[a]], after[both], gain[both]
            for b in range(top + 1):
                row, at = np.uint64(rows[b]), np.uint64(end + rows[b])
                joined_b, alone_b, b_with_c, only_c = joined[b], alone[b], with_c[b], joined[0]
                for k in range(np.uint64(rows[b + 1] - rows[b])):  # The window is (k, b).
                    best, move = after[row + k], _DROP_C
                    best, move = _better(best, move, joined[k], _DROP_B)
                    best, move = _better(best, move, joined_b, _DROP_A)
                    best, move = _better(best, move, only_c + gain[row + k], _SERVE_AB)
                    best, move = _better(best, move, alone_b + with_c[k], _SERVE_AC)
                    best, move = _better(best, move, alone[k] + b_with_c, _SERVE_BC)
                    after[row + k], moves[at + k] = best, move
            chance = visits.chances[first + pairs]
            for window in range(count):
                values[window] += chance * after[window]


@kernel
def _better(value: float, move: float, other_value: float, other: float) -> tuple[float, float]:
    """Return the larger of two values with its move. On a tie, the second wins."""
    wins = other_value >= value
    return (other_value if wins else value), (other if wins else move)


@partial(kernel, fastmath={"reassoc"})
def _forward(visits: Visits, rows: Ints, moves: Moves) -> Floats:
    """Push the window's distribution through `moves`, and return each two labels' mean swaps.

    The labels (a, b) are at rows[b] + a. `chance` is the distribution before a visit, and `mass`
    that which meets a step. For the new pair c and any label a, alone[a] gathers the mass left
    holding only a, joined[a] that left holding a and c, and with_c[a] that which serves a with c.

    A window is the labels a ≤ b of two waiting pairs, where a label numbers a bundle of links and 0
    is no pair. A visit (stage) shows a random number of pairs of label c, a step each, and `top` is
    the highest label so far.
    """
    chance, mass, served = np.zeros(rows[-1]), np.zeros(rows[-1]), np.zeros(rows[-1])
    alone, joined, with_c = np.zeros((3, len(rows) + _BLOCK))
    chance[0], start = 1.0, 0
    for visit in range(len(visits.label)):
        c, top, first = visits.label[visit], visits.top[visit], visits.first_chance[visit]
        count = rows[top + 1]
        for pairs in range(visits.most[visit], 0, -1):
            share = visits.chances[first + pairs]
            for window in range(count):
                mass[window] += share * chance[window]
            for b in range(top + 1):
                row, at = np.uint64(rows[b]), np.uint64(start + rows[b])
                joined_b = alone_b = b_with_c = only_c = 0.0
                length = np.uint64(rows[b + 1] - rows[b])
                for k in range(length):  # What depends only on b is a sum along the row.
                    here, move = mass[row + k], moves[at + k]
                    joined_b += here if move == _DROP_A else 0.0
                    only_c += here if move == _SERVE_AB else 0.0
                    alone_b += here if move == _SERVE_AC else 0.0
                    b_with_c += here if move == _SERVE_BC else 0.0
                for k in range(length):  # What depends on the other label is added entry by entry.
                    here, move = mass[row + k], moves[at + k]
                    joined[k] += here if move == _DROP_B else 0.0
                    with_c[k] += here if move == _SERVE_AC else 0.0
                    alone[k] += here if move == _SERVE_BC else 0.0
                joined[0] += only_c
                joined[b] += joined_b
                alone[b] += alone_b
                with_c[b] += b_with_c
            for k in range(np.uint64(count)):  # Only dropping c leaves a window as it was.
                here, move = mass[k], moves[np.uint64(start) + k]
                served[k] += here if move == _SERVE_AB else 0.0
                mass[k] = here if move == _DROP_C else 0.0
            for a in range(top + 1):
                both = rows[max(a, c)] + min(a, c)
                mass[rows[a]] += alone[a]
                mass[both] += joined[a]
                served[both] += with_c[a]
                alone[a] = joined[a] = with_c[a] = 0.0
            start += count
        no_pair = visits.chances[first]
        for window in range(count):
            chance[window] = no_pair * chance[window] + mass[window]
            mass[window] = 0.0
    return served
