"""Backward induction on a window's MDP (Puterman 1994, chapter 4), and the service that results.

A swap of type i earns its *gain*, weight_i·q_i. With V the value of a window after a step, and a
pair of label c coming, the Bellman equation for the value before it is

    (B_c V)(window) = max over moves of  gain(move) + V(what the move leaves of window + c).

A visit that shows n pairs with chance p_n takes V to Σ_n p_n·B_cⁿ V. `backward` finds the best
moves so, and `forward` pushes the distribution of the window through them, which gives each type's
mean swaps. `states.py` defines visits, labels, ranks and moves.

With `max_swaps`, the state also has a *layer*: the number of swaps still allowed. Layer 0 is worth
nothing and is skipped. Without it there is one layer, which a swap does not leave.
"""

from typing import NamedTuple

import numpy as np

from capacity.lp.models.window.bundles import Incidence
from capacity.lp.models.window.states import Codes, Visits, WindowStates
from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel

# One step of a recursion is wrong by less than this, relatively: eight roundings.
STEP_ERROR = 2.0**-50

_NO_TYPE = -1


class Rewards(NamedTuple):
    """What each move earns, indexed by the pairs that it takes (a value of `WindowStates.taken`).

    Attributes:
        request: The type of most gain that those pairs make up, or -1.
        gain: Its gain; 0 for a drop, and −∞ if the pairs make up no type.
        partners: For each entry of the incidence matrix, the rank of its type's other bundles, or
            -1 if the window cannot serve that type.
    """

    request: Ints
    gain: Floats
    partners: Ints


@kernel
def rewards_of(states: WindowStates, incidence: Incidence, labels: Ints, gains: Floats) -> Rewards:
    """Tabulate the gain of serving each set of waiting pairs, given each bundle's label.

    Of types on the same bundles, the first with the most gain is served. Moves that also take the
    new pair depend on the visit, so `_set_new_pair_rewards` fills those in, from `partners`.

    A window is the sorted labels (numbers of bundles of links) of the waiting pairs, and its rank
    is its index among all windows. With n windows, the tables are indexed by the rank of the pairs
    served, plus n if the new pair is among them. The last index, 2n, is a drop. `labels` is 0 for a
    bundle that is not visited.
    """
    windows, width = states.labels.shape
    request = np.full(2 * windows + 1, _NO_TYPE)
    gain = np.full(2 * windows + 1, -np.inf)
    gain[-1] = 0.0
    partners = np.full(len(incidence.bundle), -1)
    held, entries = np.empty(width + 1, np.int64), np.empty(width + 1, np.int64)
    for i in range(len(gains)):
        first = incidence.first_entry[i]
        size = incidence.first_entry[i + 1] - first
        if size > width + 1:
            continue
        for k in range(size):  # An insertion sort of the type's labels, with their entries.
            label, at = labels[incidence.bundle[first + k]], k
            while at and held[at - 1] > label:
                held[at], entries[at] = held[at - 1], entries[at - 1]
                at -= 1
            held[at], entries[at] = label, first + k
        if held[0] == 0:  # One of its bundles is never visited.
            continue
        # For each of its bundles, rank the others: what must be waiting when that one's pair comes.
        # A rank is a sum of `terms`, by place and label, and the empty places come first.
        for skipped in range(size):
            rank = 0
            for k in range(size - 1):
                rank += states.terms[width - size + 1 + k, held[k + (k >= skipped)]]
            partners[entries[skipped]] = rank
        if size <= width:  # The type can also be served from waiting pairs alone.
            rank = 0
            for k in range(size):
                rank += states.terms[width - size + k, held[k]]
            if gains[i] > gain[rank]:
                request[rank], gain[rank] = i, gains[i]
    return Rewards(request, gain, partners)


@kernel
def _set_new_pair_rewards(
    rewards: Rewards, incidence: Incidence, gains: Floats, bundle: int, present: bool
) -> None:
    """Enter in `rewards` the types that a new pair of `bundle` would complete, or clear them.

    `present` is True as a visit starts and False as it ends. The last visit has no bundle (-1). A
    bundle is a set of links that the same types use. `partners` indexes the set of other pairs that
    each type on it needs, or is -1 if they cannot be waiting. Serving that set with the new pair
    has the same index plus `windows`, the number of such sets.
    """
    if bundle < 0:
        return
    windows = len(rewards.gain) // 2
    for use in range(incidence.first_use[bundle], incidence.first_use[bundle + 1]):
        entry = incidence.uses[use]
        if rewards.partners[entry] >= 0:
            i, taken = incidence.request[entry], windows + rewards.partners[entry]
            if not present:
                rewards.request[taken], rewards.gain[taken] = _NO_TYPE, -np.inf
            elif gains[i] > rewards.gain[taken]:
                rewards.request[taken], rewards.gain[taken] = i, gains[i]


@kernel
def rank_joined(states: WindowStates, label: int, top: int, joined: Ints) -> int:
    """Set joined[k] to the rank of the k-th window with a free place, once `label` fills it.

    A window is the sorted labels (numbers of bundles of links) of the waiting pairs, and its rank
    is its index among all windows. Label 0 is a free place, and `states.narrower` lists the windows
    less that place. Only those with no label above `top` can occur. Returns how many they are.
    """
    width = states.labels.shape[1]
    # By Pascal's rule, this counts the narrower windows with no label above `top`.
    count = states.counts[top] - (states.counts[top - 1] if top else 0)
    for k in range(count):
        # A rank is the sum of terms[place, label]. `place` is where the new label sorts in.
        rank, place = 0, 0
        for i in range(width - 1):
            other = states.narrower[k, i]
            place += other <= label
            rank += states.terms[i + (other > label), other]  # Higher labels move up a place.
        joined[k] = rank + states.terms[place, label]
    return int(count)


@kernel
def _bellman_step(
    states: WindowStates,
    gain: Floats,
    after_drop: Floats,
    after_swap: Floats,
    best: Floats,
    moves: Codes,
) -> None:
    """Fill `moves` with each window's best move when a pair comes, and `best` with its value.

    A window is a state: the pairs that are waiting. A move (action) is worth gain[taken], for the
    pairs that it serves, plus the value of what is `left`. That is read from `after_drop` or
    `after_swap`, which differ only if swaps are limited. On a tie the later move wins, so that
    swaps beat drops.
    """
    taken, left = states.taken, states.left
    # The first moves each drop one pair. Move 0 drops the new one, and leaves the window as it is.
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
    states: WindowStates,
    incidence: Incidence,
    visits: Visits,
    rewards: Rewards,
    gains: Floats,
    layers: int,
    moves: Codes,
) -> None:
    """Backward induction: fill `moves` with the best move of every step, layer and window.

    A window is a state: the pairs that are waiting. A visit is a stage, at which one bundle of
    links shows n pairs with chances[n], and each pair is a step. A layer is a number of swaps still
    allowed, and `layers` is 1 if there is no limit. `moves` is flat, and is filled from its end.

    `values` is the value before a visit, and `after` the value with a given number of its pairs
    still to come. after[:, windows + k] is that of the k-th window with a free place, once the new
    pair has filled it.
    """
    windows = len(states.labels)
    swap_cost = int(layers > 1)  # In layers. It is also the lowest layer that can still swap.
    values, best = np.zeros((layers, windows)), np.empty(windows)
    after = np.zeros((layers, windows + len(states.narrower)))
    joined, end = np.empty(len(states.narrower), np.int64), len(moves)
    for visit in range(len(visits.bundle) - 1, -1, -1):
        # Only the first `count` windows can occur: those of the bundles visited so far.
        count = states.counts[visits.top[visit]]
        chances = visits.chances[visits.first_chance[visit] :]
        joinable = rank_joined(states, visits.label[visit], visits.top[visit], joined)
        _set_new_pair_rewards(rewards, incidence, gains, visits.bundle[visit], True)
        for layer in range(swap_cost, layers):
            for window in range(count):
                after[layer, window] = values[layer, window]
                values[layer, window] *= chances[0]
        for pairs in range(1, visits.most[visit] + 1):
            for layer in range(swap_cost, layers):  # The values of windows that keep the new pair.
                for k in range(joinable):
                    after[layer, windows + k] = after[layer, joined[k]]
            for layer in range(layers - 1, swap_cost - 1, -1):
                end -= count
                here, after_swap = moves[end : end + count], after[layer - swap_cost]
                _bellman_step(states, rewards.gain, after[layer], after_swap, best, here)
                for window in range(count):
                    after[layer, window] = best[window]
                    values[layer, window] += chances[pairs] * best[window]
        _set_new_pair_rewards(rewards, incidence, gains, visits.bundle[visit], False)


@kernel
def forward(
    states: WindowStates,
    incidence: Incidence,
    visits: Visits,
    rewards: Rewards,
    gains: Floats,
    layers: int,
    moves: Codes,
) -> Floats:
    """Push the window's distribution through `moves`, and return each type's mean swaps.

    It starts empty, in the top layer (all swaps allowed). Each entry of `moves` is replaced by its
    code, or by 0 where the window never occurs. `chance` is the distribution before a visit,
    `coming` the mass that meets a step, and `moved` the mass after it. Long sums carry their
    rounding errors in a last index, so that each step errs by a few units in the last place.

    A window is the set of waiting pairs. At a visit (stage), one bundle of links shows n pairs with
    chances[n], and each pair is a step. `moves` comes from `backward`, with an action for each
    step, layer and window. A code is an action as the bit set that certificates hold.
    """
    windows, drops = len(states.labels), states.labels.shape[1] + 1
    swap_cost = int(layers > 1)  # In layers. It is also the lowest layer that can still swap.
    chance, coming = np.zeros((layers, windows)), np.zeros((layers, windows))
    moved, swaps = np.zeros((layers, windows, 2)), np.zeros((len(gains), 2))
    chance[-1, 0] = 1.0
    joined, start = np.empty(len(states.narrower), np.int64), 0
    for visit in range(len(visits.bundle)):
        # Only the first `count` windows can occur: those of the bundles visited so far.
        count = states.counts[visits.top[visit]]
        chances = visits.chances[visits.first_chance[visit] :]
        rank_joined(states, visits.label[visit], visits.top[visit], joined)
        _set_new_pair_rewards(rewards, incidence, gains, visits.bundle[visit], True)
        for pairs in range(visits.most[visit], 0, -1):
            # This many pairs are to come if the visit shows just so many, or has shown more.
            for layer in range(swap_cost, layers):
                for window in range(count):
                    earlier = moved[layer, window, 0] + moved[layer, window, 1]
                    coming[layer, window] = chances[pairs] * chance[layer, window] + earlier
                    moved[layer, window, 0] = moved[layer, window, 1] = 0.0
            for layer in range(swap_cost, layers):
                for window in range(count):
                    mass, move = coming[layer, window], moves[start + window]
                    if mass == 0:
                        moves[start + window] = 0
                        continue
                    moves[start + window] = states.codes[move]
                    rank, next_layer = np.int64(states.left[window, move]), layer
                    if rank >= windows:  # The new pair stays.
                        rank = joined[rank - windows]
                    if move >= drops:  # The moves after the drops serve a type.
                        i = rewards.request[states.taken[window, move]]
                        next_layer = layer - swap_cost
                        swaps[i, 0], error = _two_sum(swaps[i, 0], mass)
                        swaps[i, 1] += error
                    moved[next_layer, rank, 0], error = _two_sum(moved[next_layer, rank, 0], mass)
                    moved[next_layer, rank, 1] += error
                start += count
        for layer in range(swap_cost, layers):
            for window in range(count):
                after_pairs = moved[layer, window, 0] + moved[layer, window, 1]
                chance[layer, window] = chances[0] * chance[layer, window] + after_pairs
                moved[layer, window, 0] = moved[layer, window, 1] = 0.0
        _set_new_pair_rewards(rewards, incidence, gains, visits.bundle[visit], False)
    return swaps[:, 0] + swaps[:, 1]


@kernel
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """Return a + b as it is rounded, and what the rounding lost (Knuth's TwoSum)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)
