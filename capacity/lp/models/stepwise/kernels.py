"""Compiled passes over the stores and steps that `stores.py` describes.

An array over the stores has one more entry at its end, for `NOTHING`. It costs nothing and never
runs out, so a step that takes fewer than three things needs no special case.
"""

from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.compiled import kernel

NOTHING = -1

_EPSILON = 2.0**-52
_NEW, _OPEN, _DONE = 0, 1, 2


class Steps(NamedTuple):
    """Steps, each of which takes one from three stores, and with some chance adds one to another.

    Attributes:
        numbers: What identifies each among all the steps of its group.
        made: The store that it adds to. The steps of one store are always adjacent.
        taken: A row of two inputs, and then the resource of a node that has a `max_swaps`.
        node: Where it swaps or fuses, or `NOTHING`.
        chance: That node's q, or else 1.
    """

    numbers: Ints
    made: Ints
    taken: Ints
    node: Ints
    chance: Floats

    def at(self, positions: Ints | Bools | slice) -> "Steps":
        """Return some of the steps."""
        numbers, made, taken, node, chance = self
        return Steps(
            numbers[positions],
            made[positions],
            taken[positions],
            node[positions],
            chance[positions],
        )


@kernel
def relax(steps: Steps, costs: Floats) -> None:
    """Lower each store's cost to that of its cheapest step. Inputs must be made before use."""
    for step in range(len(steps.made)):
        store = steps.made[step]
        costs[store] = min(costs[store], step_cost(steps, step, costs))


@kernel
def step_cost(steps: Steps, step: int, costs: Floats) -> float:
    """Return the cost of what a step takes, for each success."""
    taken = steps.taken
    spent = costs[taken[step, 0]] + costs[taken[step, 1]] + costs[taken[step, 2]]
    return float(spent / steps.chance[step])


@kernel
def settle_pairs(
    tentative: Floats, settled: Floats, tries: Floats, tolls: Floats, order: Ints
) -> int:
    """Run Dijkstra's algorithm over pairs of nodes (Knuth 1977), for up to len(order) pairs more.

    A swap at k costs (c_ik + c_kj + tolls[k])·tries[k], which is never less than either input. So
    the cheapest tentative cost is final. It moves to the symmetric matrix `settled`, and i·N + j
    with i < j goes into `order`. Both matrices are infinite elsewhere. Returns how many moved.
    """
    nodes = len(tries)
    # Floats that are not negative sort as their bits do, and a minimum of integers vectorises.
    bits = tentative.view(np.int64)
    row_least = np.array([_least(bits[i]) for i in range(nodes)])
    for done in range(len(order)):
        least = _least(row_least)
        i = _find(row_least, least)
        j = _find(bits[i], least)
        cost = tentative[i, j]
        if cost == np.inf:
            return done
        order[done] = min(i, j) * nodes + max(i, j)
        settled[i, j] = settled[j, i] = cost
        for end, middle in ((i, j), (j, i)):
            row, known, onward = tentative[end], settled[end], settled[middle]
            toll, factor = tolls[middle], tries[middle]
            for k in range(nodes):
                offer = (cost + onward[k] + toll) * factor
                best = offer if offer < row[k] else row[k]
                row[k] = best if known[k] == np.inf else np.inf
            row[end] = np.inf
            row_least[end] = _least(bits[end])
    return len(order)


@kernel
def _least(values: Ints) -> int:
    least = values[0]
    for k in range(len(values)):
        least = min(least, values[k])
    return int(least)


@kernel
def _find(values: Ints, value: int) -> int:
    """Return the first position of a value. A loop with no early exit vectorises."""
    first = len(values)
    for k in range(len(values)):
        first = min(first, k if values[k] == value else len(values))
    return first


class Pricing(NamedTuple):
    """All that `cheap_steps` needs to know of the stores at some prices.

    Attributes:
        listed: Every step but the swaps of pairs. Those of store s start at `starts[s]`.
        first_pair: The store of the nodes i < j is this + i·N + j.
        costs: Each store's least cost.
        pair_costs, tries, tolls: As `settle_pairs` leaves and takes them.
        ranks: For two nodes, when their pair was settled.
    """

    listed: Steps
    starts: Ints
    first_pair: int
    costs: Floats
    pair_costs: Floats
    tries: Floats
    tolls: Floats
    ranks: Ints


@kernel
def cheap_steps(pricing: Pricing, stores: Ints, wanted: Bools, slacks: Floats, most: int) -> Ints:
    """List the cheapest steps of each `wanted` store, and mark their inputs as wanted in turn.

    `stores` must have every store before its inputs. Each gets at most `most` steps, which cost at
    most `slacks[store]` above its least. A swap may use only pairs that were settled before its
    own, so that the steps have no cycle even where costs tie.
    """
    listed, starts, first_pair, costs, pair_costs, tries, tolls, ranks = pricing
    nodes, first_swap = len(tries), len(listed.made)
    found, count = np.empty(len(stores) * most, dtype=np.int64), 0
    offers, kept_costs = np.empty(nodes), np.empty(most)
    for store in stores:
        if not wanted[store]:
            continue
        kept, size = found[count : count + most], 0
        limit = costs[store] * (1 + 4 * _EPSILON) + slacks[store]
        for step in range(starts[store], starts[store + 1]):
            cost = step_cost(listed, step, costs)
            if cost <= limit:
                size = _insert(kept, kept_costs, size, step, cost)
        pair = store - first_pair
        i, j = divmod(pair, max(nodes, 1))
        if 0 <= pair < nodes * nodes:
            for k in range(nodes):
                offers[k] = (pair_costs[i, k] + pair_costs[j, k] + tolls[k]) * tries[k]
            for k in range(nodes):
                if offers[k] <= limit and max(ranks[i, k], ranks[j, k]) < ranks[i, j]:
                    size = _insert(kept, kept_costs, size, first_swap + pair * nodes + k, offers[k])
        for step in kept[:size]:
            if step < first_swap:
                wanted[listed.taken[step, 0]] = wanted[listed.taken[step, 1]] = True
            else:
                k = (step - first_swap) % nodes
                wanted[first_pair + min(i, k) * nodes + max(i, k)] = True
                wanted[first_pair + min(j, k) * nodes + max(j, k)] = True
        count += size
    return found[:count].copy()


@kernel
def _insert(kept: Ints, costs: Floats, size: int, step: int, cost: float) -> int:
    """Put a step among the `size` cheapest, in order, if there is room. Return their new number."""
    place = size
    while place > 0 and cost < costs[place - 1]:
        if place < len(kept):
            kept[place], costs[place] = kept[place - 1], costs[place - 1]
        place -= 1
    if place < len(kept):
        kept[place], costs[place] = step, cost
    return min(size + 1, len(kept))


@kernel
def cancel_cycles(steps: Steps, rates: Floats, roots: Ints, stores: int) -> Ints:
    """Lower `rates` until no store is made from itself, by depth-first search from `roots`.

    To slow every step of a cycle by δ takes at most δ from each store on it, and spares that store
    δ. So nothing is lost. Returns the positions of the steps still in use, each before the steps
    that make its inputs.
    """
    first, end = np.zeros(stores, dtype=np.int64), np.zeros(stores, dtype=np.int64)
    for step in range(len(rates)):
        if end[steps.made[step]] == 0:
            first[steps.made[step]] = step
        end[steps.made[step]] = step + 1
    current, state = first.copy(), np.full(stores, _NEW)
    state[NOTHING] = _DONE
    path, finished, count = np.empty(stores, dtype=np.int64), np.empty_like(steps.made), 0
    for root in roots:
        depth, path[0] = 0, root
        while state[root] != _DONE:
            store = path[depth]
            state[store], step = _OPEN, current[store]
            if step == end[store]:
                for own in range(first[store], step):
                    if rates[own] > 0:
                        finished[count] = own
                        count += 1
                state[store] = _DONE
                depth -= 1
                continue
            left, right = steps.taken[step, 0], steps.taken[step, 1]
            source = right if state[left] == _DONE else left
            if rates[step] <= 0 or state[source] == _DONE:
                current[store] += 1
            elif state[source] == _NEW:
                depth += 1
                path[depth] = source
            else:
                least, start = rates[step], depth
                while path[start] != source:
                    start -= 1
                    least = min(least, rates[current[path[start]]])
                for member in path[start : depth + 1]:
                    rates[current[member]] -= least
                    state[member] = _NEW
                depth = start
    return finished[:count][::-1].copy()


@kernel
def supply(steps: Steps, rates: Floats, needs: Floats, most_growth: float) -> None:
    """Scale the `rates` of each store's steps to make just what it `needs`, from the top down.

    Every step must come before those that make its inputs, to whose needs it adds. Rates grow by a
    factor of at most `most_growth`, and `needs` is left with what was not made. Every need is
    rounded up by more than the error of the sums behind it, so the stores balance exactly.
    """
    terms = np.zeros(len(needs))
    start = 0
    while start < len(rates):
        store, end, made = steps.made[start], start, 0.0
        while end < len(rates) and steps.made[end] == store:
            made += rates[end] * steps.chance[end]
            end += 1
        rounding = _EPSILON * (end - start + 4)
        need = needs[store] * (1 + rounding + _EPSILON * terms[store])
        factor = min(need / made, most_growth) if made > 0 else 0.0
        is_short = made == 0 or factor == most_growth
        needs[store] = max(need * (1 + rounding) - factor * made, 0.0) if is_short else 0.0
        for step in range(start, end):
            rates[step] *= factor
            for source in steps.taken[step]:
                needs[source] += rates[step]
                terms[source] += 1
        start = end
