"""The window's passes over its visits. `states` explains windows, ranks and moves.

A visit shows some number of pairs of one bundle, which then come one at a time: a *step* each. The
last visit is to label 0, and only lets the window serve what it still holds. With `max_swaps`,
there is a *layer* of windows for each number of swaps that is left.
"""

from typing import NamedTuple

import numpy as np

from capacity.lp.models.window.layout import Incidence
from capacity.lp.models.window.states import Codes, States
from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel

NO_TYPE = -1


class Route(NamedTuple):
    """The visits of one pass, as plain arrays.

    Attributes:
        labels: For each bundle, its label, or 0 if it is never visited.
        bundle: For each visit, its bundle, or -1 for the last.
        label: For each visit, its bundle's label.
        top: For each visit, the highest label so far.
        first_chance, most: Visit v shows n pairs, up to most[v], with chances[first_chance[v] + n].
    """

    labels: Ints
    bundle: Ints
    label: Ints
    top: Ints
    first_chance: Ints
    most: Ints
    chances: Floats


class Menu(NamedTuple):
    """The types that a window can serve.

    Attributes:
        request: For each value of `States.taken`, the best type that it makes up, or NO_TYPE.
        gain: Its gain; 0 for a drop, and otherwise −∞.
        partners: For each entry, the rank of the rest of its type, or -1 if that does not fit.
    """

    request: Ints
    gain: Floats
    partners: Ints


@kernel
def menu_of(states: States, incidence: Incidence, labels: Ints, gains: Floats) -> Menu:
    """Find each type among the windows. Of types on the same bundles, the first best is served."""
    windows, width = states.labels.shape
    request = np.full(2 * windows + 1, NO_TYPE)
    gain = np.full(2 * windows + 1, -np.inf)
    gain[-1] = 0.0
    partners = np.full(len(incidence.bundle), -1)
    held, entries = np.empty(width + 1, np.int64), np.empty(width + 1, np.int64)
    for i in range(len(gains)):
        first = incidence.first_entry[i]
        size = incidence.first_entry[i + 1] - first
        if size > width + 1:
            continue
        for k in range(size):
            label, at = labels[incidence.bundle[first + k]], k
            while at and held[at - 1] > label:
                held[at], entries[at] = held[at - 1], entries[at - 1]
                at -= 1
            held[at], entries[at] = label, first + k
        if held[0] == 0:
            continue
        for skipped in range(size):
            rank = 0
            for k in range(size - 1):
                rank += states.terms[width - size + 1 + k, held[k + (k >= skipped)]]
            partners[entries[skipped]] = rank
        if size <= width:
            rank = 0
            for k in range(size):
                rank += states.terms[width - size + k, held[k]]
            if gains[i] > gain[rank]:
                request[rank], gain[rank] = i, gains[i]
    return Menu(request, gain, partners)


@kernel
def _offer(menu: Menu, incidence: Incidence, gains: Floats, bundle: int, on: bool) -> None:
    """Put on the menu, or take off it, the types that a new pair of this bundle completes."""
    if bundle < 0:
        return
    windows = len(menu.gain) // 2
    for use in range(incidence.first_use[bundle], incidence.first_use[bundle + 1]):
        entry = incidence.uses[use]
        if menu.partners[entry] >= 0:
            i, at = incidence.request[entry], windows + menu.partners[entry]
            if not on:
                menu.request[at], menu.gain[at] = NO_TYPE, -np.inf
            elif gains[i] > menu.gain[at]:
                menu.request[at], menu.gain[at] = i, gains[i]


@kernel
def _join(states: States, label: int, top: int, joined: Ints) -> int:
    """Rank each short window once `label` has joined it, and return how many there are."""
    width = states.labels.shape[1]
    count = states.counts[top] - (states.counts[top - 1] if top else 0)
    for short in range(count):
        rank, place = 0, 0
        for i in range(width - 1):
            other = states.short[short, i]
            place += other <= label
            rank += states.terms[i + (other > label), other]
        joined[short] = rank + states.terms[place, label]
    return int(count)


@kernel
def _choose(
    states: States,
    gain: Floats,
    after_drop: Floats,
    after_swap: Floats,
    best: Floats,
    moves: Codes,
) -> None:
    """Find each window's best move. On a tie the later wins, so that swaps beat drops."""
    taken, left = states.taken, states.left
    drops = states.labels.shape[1] + 1
    for window in range(len(moves)):
        value, pick = after_drop[window], 0
        for move in range(1, drops):
            total = after_drop[left[window, move]]
            pick = move if total >= value else pick
            value = total if total >= value else value
        for move in range(drops, taken.shape[1]):
            total = after_swap[left[window, move]] + gain[taken[window, move]]
            pick = move if total >= value else pick
            value = total if total >= value else value
        best[window], moves[window] = value, pick


@kernel
def backward(
    states: States,
    incidence: Incidence,
    route: Route,
    menu: Menu,
    gains: Floats,
    layers: int,
    moves: Codes,
) -> None:
    """Fill in the best move of every step, layer and window."""
    windows, spent = len(states.labels), int(layers > 1)
    values, best = np.zeros((layers, windows)), np.empty(windows)
    after = np.zeros((layers, windows + len(states.short)))
    joined, end = np.empty(len(states.short), np.int64), len(moves)
    for visit in range(len(route.bundle) - 1, -1, -1):
        count, chances = states.counts[route.top[visit]], route.chances[route.first_chance[visit] :]
        shorts = _join(states, route.label[visit], route.top[visit], joined)
        _offer(menu, incidence, gains, route.bundle[visit], True)
        for layer in range(spent, layers):
            for window in range(count):
                after[layer, window] = values[layer, window]
                values[layer, window] *= chances[0]
        for pairs in range(1, route.most[visit] + 1):
            for layer in range(spent, layers):
                for short in range(shorts):
                    after[layer, windows + short] = after[layer, joined[short]]
            for layer in range(layers - 1, spent - 1, -1):
                end -= count
                here = moves[end : end + count]
                _choose(states, menu.gain, after[layer], after[layer - spent], best, here)
                for window in range(count):
                    after[layer, window] = best[window]
                    values[layer, window] += chances[pairs] * best[window]
        _offer(menu, incidence, gains, route.bundle[visit], False)


@kernel
def forward(
    states: States,
    incidence: Incidence,
    route: Route,
    menu: Menu,
    gains: Floats,
    layers: int,
    moves: Codes,
) -> Floats:
    """Return each type's mean swaps, and turn `moves` into codes: 0 where a window never occurs.

    Long sums carry their rounding errors along, so that each step errs by a few units at most.
    """
    windows, spent = len(states.labels), int(layers > 1)
    drops = states.labels.shape[1] + 1
    chance, coming = np.zeros((layers, windows)), np.zeros((layers, windows))
    done, swaps = np.zeros((layers, windows, 2)), np.zeros((len(gains), 2))
    chance[-1, 0] = 1.0
    joined, start = np.empty(len(states.short), np.int64), 0
    for visit in range(len(route.bundle)):
        count, chances = states.counts[route.top[visit]], route.chances[route.first_chance[visit] :]
        _join(states, route.label[visit], route.top[visit], joined)
        _offer(menu, incidence, gains, route.bundle[visit], True)
        for pairs in range(route.most[visit], 0, -1):
            for layer in range(spent, layers):
                for window in range(count):
                    earlier = done[layer, window, 0] + done[layer, window, 1]
                    coming[layer, window] = chances[pairs] * chance[layer, window] + earlier
                    done[layer, window, 0] = done[layer, window, 1] = 0.0
            for layer in range(spent, layers):
                for window in range(count):
                    mass, move = coming[layer, window], moves[start + window]
                    if mass == 0:
                        moves[start + window] = 0
                        continue
                    moves[start + window] = states.codes[move]
                    rank, below = np.int64(states.left[window, move]), layer
                    if rank >= windows:
                        rank = joined[rank - windows]
                    if move >= drops:
                        i, below = menu.request[states.taken[window, move]], layer - spent
                        swaps[i, 0], error = _two_sum(swaps[i, 0], mass)
                        swaps[i, 1] += error
                    done[below, rank, 0], error = _two_sum(done[below, rank, 0], mass)
                    done[below, rank, 1] += error
                start += count
        for layer in range(spent, layers):
            for window in range(count):
                moved = done[layer, window, 0] + done[layer, window, 1]
                chance[layer, window] = chances[0] * chance[layer, window] + moved
                done[layer, window, 0] = done[layer, window, 1] = 0.0
        _offer(menu, incidence, gains, route.bundle[visit], False)
    return swaps[:, 0] + swaps[:, 1]


@kernel
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """Return a + b as it is rounded, and what the rounding lost (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@kernel
def heaviest(states: States, menu: Menu, swaps: int) -> Floats:
    """Return the gain of the best matching in each window, of at most `swaps` swaps."""
    windows, width = states.labels.shape
    values = np.zeros(windows)
    for _ in range(swaps):
        # What is left has a lower rank, so it still holds its value with one swap fewer.
        for window in range(windows - 1, 0, -1):
            for move in range(width + 1, len(states.codes)):
                gain = menu.gain[states.taken[window, move]]
                if gain > 0:
                    rest = _rank_without(states, window, states.codes[move])
                    values[window] = max(values[window], gain + values[rest])
    return values


@kernel
def _rank_without(states: States, window: int, code: int) -> int:
    rank, to = 0, states.labels.shape[1] - 1
    for place in range(to, -1, -1):
        if not code >> place & 1:
            rank += states.terms[to, states.labels[window, place]]
            to -= 1
    return rank


@kernel
def overflow(states: States, route: Route, refunds: Floats, values: Floats) -> float:
    """Return the least mean of the last window's value plus the refunds of the pairs dropped.

    `refunds` is by label. `values` comes in as the last window's value, and is overwritten.
    """
    windows, width = states.labels.shape
    after, best = np.empty(windows + len(states.short)), np.empty(windows)
    joined = np.empty(len(states.short), np.int64)
    for visit in range(len(route.bundle) - 2, -1, -1):
        count, chances = states.counts[route.top[visit]], route.chances[route.first_chance[visit] :]
        shorts = _join(states, route.label[visit], route.top[visit], joined)
        for window in range(count):
            after[window] = values[window]
            values[window] *= chances[0]
        for pairs in range(1, route.most[visit] + 1):
            for short in range(shorts):
                after[windows + short] = after[joined[short]]
            for window in range(count):
                value = refunds[route.label[visit]] + after[window]
                for move in range(1, width + 1):
                    refund = refunds[states.labels[window, width - move]]
                    value = min(value, refund + after[states.left[window, move]])
                best[window] = value
            for window in range(count):
                after[window] = best[window]
                values[window] += chances[pairs] * best[window]
    return float(values[0])


@kernel
def best_trial(
    states: States, live: Floats, costs: Ints, memories: int, values: Floats
) -> tuple[float, int]:
    """Return the best mean value of trying a set of labels within `memories`, and its rank.

    `live` and `costs` are by label. `values` comes in as each window's value, and is overwritten.
    """
    windows, width = states.labels.shape
    for place in range(width - 1, -1, -1):
        # Taking a place out moves only the lower places, which are not yet averaged over.
        for window in range(windows - 1, 0, -1):
            p = live[states.labels[window, place]]
            without = values[_rank_without(states, window, 1 << place)]
            values[window] = p * values[window] + (1 - p) * without
    best = 0
    for window in range(windows):
        if values[window] > values[best]:
            labels, repeats, cost = states.labels[window], 0, 0
            for place in range(width):
                repeats += place > 0 and labels[place] == labels[place - 1] != 0
                cost += costs[labels[place]]
            if not repeats and cost <= memories:
                best = window
    return float(values[best]), best
