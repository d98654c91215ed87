"""The inner loops of `chain` and `balance`. Each fills arrays that its caller owns.

A state is a mixed-radix number whose digits are the links' holdings, the first link lowest. A
*move* spends pairs, by serving a type or by discarding one, and so leads to a lower state.
Unsigned indices spare the check for negative ones, which would keep the loops from vectorising.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel

Choices = NDArray[np.int16]
Places = NDArray[np.int32]

STOP = -1

# Lifts a rounded sum of two numbers above their exact sum.
_UP = 1 + 2.0**-51

# A vector loop shorter than this costs more to start than it saves.
_SHORTEST_RUN = 16

_index: Callable[[Any], int] = np.uint64  # type: ignore[assignment]


class Moves(NamedTuple):
    """The moves of state s are starts[s] up to starts[s + 1]: which each is, and where it leads."""

    starts: Ints
    kinds: Choices
    targets: Places


class Rows(NamedTuple):
    """A sparse matrix, as compressed rows."""

    starts: Ints
    columns: Ints
    entries: Floats


@kernel
def list_moves(radices: Ints, spent: Ints, needs: Ints, moves: Moves) -> None:
    """List each state's moves. A kind of move takes a pair from each link in its row of `needs`.

    `needs` is padded with −1. `spent` holds each link's `Holdings.spent`, one after another.
    """
    links, found = len(radices), 0
    steps = np.empty(links, np.int64)
    for state in range(len(moves.starts) - 1):
        rest, stride, first = state, 1, 0
        for link in range(links):
            rest, digit = divmod(rest, radices[link])
            steps[link] = (digit - spent[first + digit]) * stride if digit else len(moves.starts)
            stride, first = stride * radices[link], first + radices[link]
        for kind in range(len(needs)):
            target = state
            for link in needs[kind]:
                if link < 0 or target < 0:
                    break
                target -= steps[link]
            if target >= 0:
                moves.kinds[found], moves.targets[found] = kind, target
                found += 1
        moves.starts[state + 1] = found


@kernel
def choose(
    moves: Moves, gains: Floats, stop: Floats, after: Floats, best: Floats, choices: Choices
) -> None:
    """Find each state's best of stopping, worth `stop`, and moving, worth a gain plus `after`.

    `after` may be `best` itself. `best` is never below the exact answer. A tie goes to the first
    move, and a move with a negative gain is never made.
    """
    for state in range(len(best)):
        value, choice = -1.0, STOP
        for move in range(_index(moves.starts[state]), _index(moves.starts[state + 1])):
            gain = gains[_index(moves.kinds[move])]
            total = after[_index(moves.targets[move])] + gain
            total = total * _UP if gain > 0 else total
            if total > value:
                value, choice = total, move - moves.starts[state]
        if stop[state] > value:
            value, choice = stop[state], STOP
        best[state], choices[state] = value, choice


@kernel
def follow(
    moves: Moves,
    gains: Floats,
    choices: Choices,
    kept: Places,
    earned: Floats,
    kept_after: Places,
    earned_after: Floats,
) -> None:
    """Work out where each state's choices end and what they earn, from the same for its target."""
    for state in range(len(kept)):
        if choices[state] == STOP:
            kept[state], earned[state] = kept_after[state], earned_after[state]
        else:
            move = moves.starts[state] + choices[state]
            target = moves.targets[move]
            kept[state] = kept_after[target]
            earned[state] = earned_after[target] + gains[moves.kinds[move]]


@kernel
def push(moves: Moves, choices: Choices, chances: Floats, after: Floats, kinds: Places) -> None:
    """Add each state's chance to `after` at its move's target, and note the kind of that move.

    `after` may be `chances` itself. A state that stops has the kind 0, and adds nothing.
    """
    for state in range(len(chances) - 1, -1, -1):
        kinds[state] = 0
        if choices[state] != STOP:
            move = moves.starts[state] + choices[state]
            kinds[state] = moves.kinds[move]
            after[moves.targets[move]] += chances[state]


@kernel
def add_up(places: Places, terms: Floats, sums: Floats) -> None:
    """Add each term to its place in `sums`, by Kahan's method, so that the error does not grow."""
    errors = np.zeros(len(sums))
    for k in range(len(terms)):
        place = _index(places[k])
        term = terms[k] - errors[place]
        total = sums[place] + term
        errors[place] = (total - sums[place]) - term
        sums[place] = total


@kernel
def average(rows: Rows, stay: Floats, radices: Ints, work: Floats) -> None:
    """Multiply work[0] by the links' matrices, and put what the diagonal leaves out in work[1].

    The matrices lie one after another, as `rows` and their diagonals `stay`. No term is subtracted.
    Each link's pass moves the product between work[0] and work[2], so it starts in work[2] if the
    links are odd in number.
    """
    size, first, run = work.shape[1], 0, 1
    moved, arriving = work[1], np.empty(size // radices[-1])
    for link, radix in enumerate(radices):
        turn = 2 * ((len(radices) - link) % 2)
        source, sink = work[turn], work[2 - turn]
        for start in range(0, size, radix * run):
            for digit in range(radix):
                begin, end = (
                    _index(rows.starts[first + digit]),
                    _index(rows.starts[first + digit + 1]),
                )
                stays, here = stay[first + digit], _index(start + digit * run)
                if run == 1:
                    total = 0.0
                    for k in range(begin, end):
                        total += rows.entries[k] * source[_index(start + rows.columns[k])]
                    sink[here], moved[here] = stays * source[here] + total, total
                    continue
                for x in range(_index(run)):
                    arriving[x] = 0.0
                for k in range(begin, end):
                    chance, there = rows.entries[k], _index(start + rows.columns[k] * run)
                    for x in range(_index(run)):
                        arriving[x] += chance * source[there + x]
                for x in range(_index(run)):
                    sink[here + x] = stays * source[here + x] + arriving[x]
                    moved[here + x] = stays * moved[here + x] + arriving[x]
        first, run = first + radix, run * radix


@kernel
def average_bits(matrices: Floats, whole: Floats, moved: Floats) -> None:
    """Do as `average` for links of two holdings each, in place and several times as fast."""
    for link in range(len(matrices)):
        (stay_0, up), (down, stay_1) = matrices[link]
        run = 1 << link
        if run < _SHORTEST_RUN:
            lower_bits = _index(run - 1)
            for k in range(_index(len(whole) // 2)):
                at_0 = k + k - (k & lower_bits)
                at_1 = at_0 + _index(run)
                a, b = whole[at_0], whole[at_1]
                whole[at_0], moved[at_0] = stay_0 * a + up * b, stay_0 * moved[at_0] + up * b
                whole[at_1], moved[at_1] = stay_1 * b + down * a, stay_1 * moved[at_1] + down * a
            continue
        for middle in range(run, len(whole), 2 * run):
            whole_0, whole_1 = whole[middle - run : middle], whole[middle : middle + run]
            moved_0, moved_1 = moved[middle - run : middle], moved[middle : middle + run]
            for x in range(_index(run)):
                a, b = whole_0[x], whole_1[x]
                whole_0[x], moved_0[x] = stay_0 * a + up * b, stay_0 * moved_0[x] + up * b
                whole_1[x], moved_1[x] = stay_1 * b + down * a, stay_1 * moved_1[x] + down * a


@kernel
def sketch(
    links: Rows,
    radices: Ints,
    states: Ints,
    block_policy: tuple[Places, Floats],
    surprises: int,
    widest: int,
    out: Rows,
    rewards: Floats,
) -> None:
    """Write the chances of going from each of `states` to each other label, one look later.

    `links` holds the links' whole matrices, with the likeliest entry first in each row. Only those
    outcomes count in which at most `surprises` links do something else. `policy` has each state's
    label and what is earned there, whose mean goes in `rewards`.
    """
    targets, chances, odd = np.empty(widest, np.int64), np.empty(widest), np.empty(widest, np.int64)
    (labels, earned), seen, found = block_policy, np.full(len(states), -1), 0
    for row in range(len(states)):
        targets[0], chances[0], odd[0], outcomes = 0, 1.0, 0, 1
        rest, stride, first = states[row], 1, 0
        for radix in radices:
            rest, digit = divmod(rest, radix)
            begin, end = links.starts[first + digit], links.starts[first + digit + 1]
            for old in range(outcomes):
                for k in range(begin + 1, end if odd[old] < surprises else 0):
                    targets[outcomes] = targets[old] + links.columns[k] * stride
                    chances[outcomes], odd[outcomes] = chances[old] * links.entries[k], odd[old] + 1
                    outcomes += 1
                targets[old] += links.columns[begin] * stride
                chances[old] *= links.entries[begin]
            stride, first = stride * radix, first + radix
        total, rewards[row] = chances[:outcomes].sum(), 0.0
        for k in range(outcomes):
            label = labels[targets[k]]
            rewards[row] += chances[k] * earned[targets[k]]
            if label != row:
                if seen[label] < out.starts[row]:
                    seen[label], out.columns[found], out.entries[found] = found, label, 0.0
                    found += 1
                out.entries[seen[label]] += chances[k] / total
        out.starts[row + 1] = found


@kernel
def sweep(rows: Rows, diagonal: Floats, given: Floats, x: Floats) -> None:
    """Improve x in diagonal·x − rows·x = given by Gauss–Seidel, down and up. Entry 0 is left be."""
    size = len(x)
    for step in range(1, 2 * size - 1):
        row = size - step if step < size else step - size + 1
        total = given[row]
        for k in range(_index(rows.starts[row]), _index(rows.starts[row + 1])):
            total += rows.entries[k] * x[_index(rows.columns[k])]
        x[row] = total / diagonal[row]


@kernel
def multiply(rows: Rows, x: Floats, product: Floats) -> None:
    """Multiply a sparse matrix by x."""
    for row in range(len(x)):
        total = 0.0
        for k in range(_index(rows.starts[row]), _index(rows.starts[row + 1])):
            total += rows.entries[k] * x[_index(rows.columns[k])]
        product[row] = total
