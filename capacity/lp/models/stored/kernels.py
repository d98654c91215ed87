"""The compiled inner loops of `mdp.py` and `policy_evaluation.py`. Each fills its caller's arrays.

A state is a mixed-radix number whose digits are the links' states, the first link lowest. A *move*
spends pairs, by one swap or one discard, and so leads to a lower state.
Unsigned indices spare the check for negative ones, which would keep the loops from vectorising.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel

# For each state, the place of the chosen move in that state's list of moves, or STOP for none.
Decisions = NDArray[np.int16]
STOP = -1

Indices = NDArray[np.int32]

# Lifts a rounded sum of two numbers above their exact sum.
_ROUND_UP = 1 + 2.0**-51

# A vector loop shorter than this costs more to start than it saves.
_SHORTEST_RUN = 16

_unsigned: Callable[[Any], int] = np.uint64  # type: ignore[assignment]


class Moves(NamedTuple):
    """The moves of state s are starts[s] up to starts[s + 1]: which each is, and where it leads."""

    starts: Ints
    kinds: NDArray[np.int16]
    targets: Indices


class CSRMatrix(NamedTuple):
    """A sparse matrix as compressed rows: row r has the entries starts[r] up to starts[r + 1]."""

    starts: Ints
    columns: Ints
    entries: Floats


@kernel
def list_moves(radices: Ints, after_spending: Ints, needs: Ints, moves: Moves) -> None:
    """Fill `moves` with those that are open in each state.

    A kind of move takes a pair from each link in its row of `needs`, which is padded with −1. Link
    j has radices[j] states. `after_spending` has, for one link after another, the state that each
    of those becomes when it spends a pair.

    A move is one swap or one discard. A state is a mixed-radix number with a digit for each link.
    State s gets the entries from moves.starts[s] up to moves.starts[s + 1] of `kinds` and
    `targets`.
    """
    states, found = len(moves.starts) - 1, 0
    drops = np.empty(len(radices), np.int64)  # How far the state falls if each link spends a pair.
    for state in range(states):
        rest, place_value, first = state, 1, 0
        for link in range(len(radices)):
            rest, digit = divmod(rest, radices[link])
            if digit:
                drops[link] = (digit - after_spending[first + digit]) * place_value
            else:  # The link is empty, so make the target negative.
                drops[link] = states + 1
            place_value, first = place_value * radices[link], first + radices[link]
        for kind in range(len(needs)):
            target = state
            for link in needs[kind]:
                if link < 0 or target < 0:
                    break
                target -= drops[link]
            if target >= 0:
                moves.kinds[found], moves.targets[found] = kind, target
                found += 1
        moves.starts[state + 1] = found


@kernel
def best_moves(
    moves: Moves, rewards: Floats, stop: Floats, after: Floats, best: Floats, decisions: Decisions
) -> None:
    """Set best[s] = max(stop[s], max over moves of rewards[kind] + after[target]), rounded up.

    The maximiser goes in `decisions`. `after` may be `best` itself, since targets are lower states.
    A tie goes to the first move, and a move with a reward of −∞ is never made.

    A move is one swap or discard, and stop[s] is the value of making none. A decision is the move's
    index among those of its state, or STOP.
    """
    for state in range(len(best)):
        value, decision = -1.0, STOP
        for move in range(_unsigned(moves.starts[state]), _unsigned(moves.starts[state + 1])):
            reward = rewards[_unsigned(moves.kinds[move])]
            total = after[_unsigned(moves.targets[move])] + reward
            total = total * _ROUND_UP if reward > 0 else total
            if total > value:
                value, decision = total, move - moves.starts[state]
        if stop[state] > value:
            value, decision = stop[state], STOP
        best[state], decisions[state] = value, decision


@kernel
def follow_moves(
    moves: Moves,
    rewards: Floats,
    decisions: Decisions,
    post: Indices,
    earned: Floats,
    post_after: Indices,
    earned_after: Floats,
) -> None:
    """Fill in the post-decision state, `post`, and the reward `earned` on the way, of each state.

    Each state makes the move in `decisions`, which earns rewards[kind]. The arrays `post_after` and
    `earned_after` say what follows from there, and may be `post` and `earned` themselves.

    A move is one swap or discard. A decision is its index among the state's moves, or STOP for
    none.
    """
    for state in range(len(post)):
        if decisions[state] == STOP:
            post[state], earned[state] = post_after[state], earned_after[state]
        else:
            move = moves.starts[state] + decisions[state]
            target = moves.targets[move]
            post[state] = post_after[target]
            earned[state] = earned_after[target] + rewards[moves.kinds[move]]


@kernel
def push_chances(
    moves: Moves, decisions: Decisions, chances: Floats, after: Floats, kinds: Indices
) -> None:
    """Add each state's chance to `after` at its chosen move's target, and note that move's kind.

    If `after` is `chances` itself, a chance is handed on through a whole sequence of moves. A state
    that stops has the kind 0, and adds nothing.

    A move is one swap or discard, and `decisions` has its index among the state's moves. Moves lead
    to lower states, so the states are taken from the highest down.
    """
    for state in range(len(chances) - 1, -1, -1):
        kinds[state] = 0
        if decisions[state] != STOP:
            move = moves.starts[state] + decisions[state]
            kinds[state] = moves.kinds[move]
            after[moves.targets[move]] += chances[state]


@kernel
def kahan_add(places: Indices, terms: Floats, sums: Floats) -> None:
    """Add terms[k] to sums[places[k]] by Kahan's summation, so that the error does not grow."""
    errors = np.zeros(len(sums))
    for k in range(len(terms)):
        place = _unsigned(places[k])
        term = terms[k] - errors[place]
        total = sums[place] + term
        errors[place] = (total - sums[place]) - term
        sums[place] = total


@kernel
def kronecker_product(
    off_diagonals: CSRMatrix, diagonals: Floats, radices: Ints, work: Floats
) -> None:
    """Multiply a vector by the Kronecker product of the links' matrices, one link at a time.

    Link j's matrix has radices[j] rows, and the links' rows lie one after another. The product ends
    in work[0], and the product without the diagonal in work[1]. No term is subtracted.

    Each link's pass moves the vector between work[0] and work[2]. So it must start in work[0] if
    the links are even in number, and otherwise in work[2].
    """
    starts, columns, entries = off_diagonals
    size, first_row = work.shape[1], 0
    run = 1  # The link's place value: its digit is the same for this many states in a row.
    from_changes, incoming = work[1], np.empty(size // radices[-1])
    for link, radix in enumerate(radices):
        # The row of `work` to read, 0 or 2, alternates so that the last pass writes to row 0.
        side = 2 * ((len(radices) - link) % 2)
        source, sink = work[side], work[2 - side]
        for start in range(0, size, radix * run):
            for digit in range(radix):
                row = first_row + digit
                begin, end = _unsigned(starts[row]), _unsigned(starts[row + 1])
                stays, here = diagonals[row], _unsigned(start + digit * run)
                if run == 1:  # The first link, which also starts `from_changes`.
                    total = 0.0
                    for k in range(begin, end):
                        total += entries[k] * source[_unsigned(start + columns[k])]
                    sink[here], from_changes[here] = stays * source[here] + total, total
                    continue
                for x in range(_unsigned(run)):
                    incoming[x] = 0.0
                for k in range(begin, end):
                    chance, there = entries[k], _unsigned(start + columns[k] * run)
                    for x in range(_unsigned(run)):
                        incoming[x] += chance * source[there + x]
                for x in range(_unsigned(run)):
                    sink[here + x] = stays * source[here + x] + incoming[x]
                    from_changes[here + x] = stays * from_changes[here + x] + incoming[x]
        first_row, run = first_row + radix, run * radix


@kernel
def binary_kronecker_product(matrices: Floats, full: Floats, changes: Floats) -> None:
    """Multiply a vector by the Kronecker product of 2 × 2 `matrices`; link j is the state's bit j.

    The vector in `full` is replaced by its product. `changes` starts at 0, and ends as the product
    with the Kronecker matrix's diagonal left out, found without subtracting.
    """
    for link in range(len(matrices)):
        (stay_0, up), (down, stay_1) = matrices[link]
        run = 1 << link
        # Both branches update each two states that differ in this bit, `run` apart. Short runs take
        # one flat loop, and long ones take slices that vectorise.
        if run < _SHORTEST_RUN:
            lower_bits = _unsigned(run - 1)
            for k in range(_unsigned(len(full) // 2)):
                at_0 = k + k - (k & lower_bits)  # k with a 0 inserted as the link's bit.
                at_1 = at_0 + _unsigned(run)
                a, b = full[at_0], full[at_1]
                full[at_0], changes[at_0] = stay_0 * a + up * b, stay_0 * changes[at_0] + up * b
                full[at_1], changes[at_1] = stay_1 * b + down * a, stay_1 * changes[at_1] + down * a
            continue
        for middle in range(run, len(full), 2 * run):
            full_0, full_1 = full[middle - run : middle], full[middle : middle + run]
            changes_0, changes_1 = changes[middle - run : middle], changes[middle : middle + run]
            for x in range(_unsigned(run)):
                a, b = full_0[x], full_1[x]
                full_0[x], changes_0[x] = stay_0 * a + up * b, stay_0 * changes_0[x] + up * b
                full_1[x], changes_1[x] = stay_1 * b + down * a, stay_1 * changes_1[x] + down * a


@kernel
def policy_matrix(
    links: CSRMatrix,
    radices: Ints,
    post_states: Ints,
    policy: tuple[Indices, Floats],
    most_unlikely: int,
    most_outcomes: int,
    matrix: CSRMatrix,
    rewards: Floats,
) -> None:
    """Fill `matrix` with a policy's transitions among its `post_states`, without the diagonal.

    Args:
        links: The rows of the links' matrices, one link after another, likeliest entry first.
        radices: The number of each link's states.
        post_states: The post-decision state of each row and column.
        policy: For every state, the column of the one that the policy leaves, and its reward.
        most_unlikely: Only those outcomes count in which at most this many links do other than
            their likeliest. Each row is scaled up to make up for the rest.
        most_outcomes: A bound on the outcomes that count, from one state.
        matrix: Has room for the result.
        rewards: Receives each row's mean reward at the next epoch, over the outcomes that count.
    """
    column_of, earned = policy
    targets, chances = np.empty(most_outcomes, np.int64), np.empty(most_outcomes)
    unlikely = np.empty(most_outcomes, np.int64)
    last_entry, found = np.full(len(post_states), -1), 0  # Where each column was last written.
    for row in range(len(post_states)):
        # List the next epoch's states: each link in turn branches every outcome so far.
        targets[0], chances[0], unlikely[0], outcomes = 0, 1.0, 0, 1
        rest, place_value, first = post_states[row], 1, 0
        for radix in radices:
            rest, digit = divmod(rest, radix)
            likeliest, end = links.starts[first + digit], links.starts[first + digit + 1]
            for old in range(outcomes):
                for k in range(likeliest + 1, end if unlikely[old] < most_unlikely else 0):
                    targets[outcomes] = targets[old] + links.columns[k] * place_value
                    chances[outcomes] = chances[old] * links.entries[k]
                    unlikely[outcomes] = unlikely[old] + 1
                    outcomes += 1
                targets[old] += links.columns[likeliest] * place_value
                chances[old] *= links.entries[likeliest]
            place_value, first = place_value * radix, first + radix
        # Add up their chances by the post-decision state that the policy makes of each.
        total, rewards[row] = chances[:outcomes].sum(), 0.0
        for k in range(outcomes):
            column = column_of[targets[k]]
            rewards[row] += chances[k] * earned[targets[k]]
            if column != row:
                if last_entry[column] < matrix.starts[row]:
                    last_entry[column] = found
                    matrix.columns[found], matrix.entries[found] = column, 0.0
                    found += 1
                matrix.entries[last_entry[column]] += chances[k] / total
        matrix.starts[row + 1] = found


@kernel
def gauss_seidel(matrix: CSRMatrix, diagonal: Floats, right_side: Floats, x: Floats) -> None:
    """Improve x in diagonal·x − matrix·x = right_side by one symmetric Gauss–Seidel sweep.

    It goes from the last row down to row 1, and back up. x[0] is left as it is.
    """
    size = len(x)
    for step in range(1, 2 * size - 1):
        row = size - step if step < size else step - size + 1
        total = right_side[row]
        for k in range(_unsigned(matrix.starts[row]), _unsigned(matrix.starts[row + 1])):
            total += matrix.entries[k] * x[_unsigned(matrix.columns[k])]
        x[row] = total / diagonal[row]


@kernel
def multiply(matrix: CSRMatrix, x: Floats, product: Floats) -> None:
    """Fill `product` with matrix·x, for a square sparse matrix."""
    for row in range(len(x)):
        total = 0.0
        for k in range(_unsigned(matrix.starts[row]), _unsigned(matrix.starts[row + 1])):
            total += matrix.entries[k] * x[_unsigned(matrix.columns[k])]
        product[row] = total
