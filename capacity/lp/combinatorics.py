"""T-states and matchings, listed and counted.

A T-state gives the pairs on each link. A matching gives the swaps attempted for each type. With one
channel a link, both are vectors of 0 and 1, as in the paper.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from capacity.lp.groups import Group
from capacity.support.arrays import Bools, Floats, Ints


def all_states(most: Ints) -> Ints:
    """List the states with up to `most` pairs on each link. The first link changes fastest."""
    radices = most + 1
    states: Ints = np.arange(radices.prod())[:, None] // (radices.cumprod() // radices) % radices
    return states


def state_chances(distributions: Sequence[Floats], states: Ints) -> Floats:
    """Return the probability of each row of `states`, which gives the pairs on each link.

    The links are independent, and `distributions[j][k]` is the chance that link j has k pairs.
    """
    factors = (chances[pairs] for chances, pairs in zip(distributions, states.T, strict=True))
    return reduce(np.multiply, factors, np.ones(len(states)))


def memory_assignments(group: Group) -> list[Ints | None]:
    """List the ways to give every memory to a link; just None, unless memories are short.

    A way has the number of memories for each link, up to its *width*: the most that it can use.
    """
    if group.memories is None:
        return [None]
    ways, room = [np.zeros(0, dtype=np.int64)], int(group.widths.sum())
    for width in group.widths.tolist():
        room -= width  # What the later links can still take.
        ways = [
            np.append(way, given)
            for way in ways
            for given in range(width, -1, -1)
            if 0 <= group.memories - way.sum() - given <= room
        ]
    return list(ways)


def count_memory_assignments(group: Group) -> float:
    """Count the ways to give every memory to a link, without listing them.

    It is the coefficient of z^memories in Π_j (1 + z + … + z^width_j), where link j can use up to
    width_j memories. If memories are not short, there is one way.
    """
    if group.memories is None:
        return 1
    return float(
        reduce(np.convolve, [np.ones(width + 1) for width in group.widths])[group.memories]
    )


def all_matchings(needs: Bools, most: Ints, max_swaps: int | None) -> Ints:
    """List the matchings that fit in `most` pairs on each link, the empty one first.

    `needs[i, j]` tells whether type i needs link j. A matching is a row of swaps by type.

    It has at most `max_swaps` swaps in all, unless that is None.
    """
    # Each matching is an earlier one plus one swap, so the wide table is only filled in at the end.
    # Until then a matching is known by the pairs that it leaves `spare`, and its number of `swaps`.
    spare, swaps = most[None].astype(np.int16), np.zeros(1, dtype=np.int64)
    steps = []
    for request in np.flatnonzero((needs <= most).all(axis=1)):
        parents = np.arange(len(spare))
        while True:
            fits = (spare[parents][:, needs[request]] > 0).all(axis=1)
            parents = parents[fits & (swaps[parents] != max_swaps)]
            if not parents.size:
                break
            children = len(spare) + np.arange(len(parents))
            steps.append((request, parents, children))
            spare = np.vstack([spare, spare[parents] - needs[request]])
            swaps = np.append(swaps, swaps[parents] + 1)
            parents = children
    matchings = np.zeros((len(spare), len(needs)), dtype=np.int64)
    for request, parents, children in steps:
        matchings[children] = matchings[parents]
        matchings[children, request] += 1
    return matchings


def maximal_matchings(needs: Bools, most: Ints, max_swaps: int | None) -> tuple[Ints, Ints, Ints]:
    """Pair each state with the matchings to which it allows no further swap.

    Returns all the matchings, then for each such pair the position of its state in `all_states` and
    the position of its matching.

    `needs[i, j]` tells whether type i needs link j, which holds up to `most[j]` pairs. `max_swaps`
    limits a matching's swaps, unless it is None.
    """
    matchings, states = all_matchings(needs, most, max_swaps), all_states(most)
    place_values = (most + 1).cumprod() // (most + 1)
    # A vector of pairs is coded as its position in `all_states`, so adding codes adds vectors.
    used = matchings @ (needs @ place_values)
    at_limit = matchings.sum(axis=1) == max_swaps
    useless = np.flatnonzero(_useless_leftovers(needs, most).ravel(order="F"))
    # A matching is maximal in a state if what it leaves over serves no type, or no swap is left.
    # So matchings that agree in `used` and `at_limit` share their states. One key holds both.
    kinds = 2 * used + at_limit
    order = np.argsort(kinds, kind="stable")
    state_of, matching_of = [], []
    for alike in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
        spare = most - states[used[alike[0]]]
        if at_limit[alike[0]]:
            left = all_states(spare) @ place_values
        else:
            left = useless[(states[useless] <= spare).all(axis=1)]
        state_of.append(np.tile(used[alike[0]] + left, len(alike)))
        matching_of.append(np.repeat(alike, len(left)))
    return matchings, np.concatenate(state_of), np.concatenate(matching_of)


def count_matchings(needs: Bools, most: Ints, max_swaps: int | None) -> float:
    """Count the matchings that fit in `most` pairs on each link, without listing them.

    `needs[i, j]` tells whether type i needs link j. `max_swaps` limits the swaps, unless None.
    """
    return float(_matchings_by_use(needs, most, max_swaps).sum())


def count_maximal_matchings(needs: Bools, most: Ints, max_swaps: int | None) -> float:
    """Count the pairs of a state and a matching that is maximal there, without listing them.

    A matching is maximal if the pairs that it leaves serve no type, or if it has `max_swaps` swaps.

    `needs[i, j]` tells whether type i needs link j, which holds up to `most[j]` pairs.
    """
    within = _matchings_by_use(needs, most, max_swaps)
    for link in range(len(most)):
        within = within.cumsum(axis=link)
    # `within[a, n]` counts the matchings of n swaps that fit in a. So `beside[r, n]` counts those
    # that fit in most − r: one for each state in which such a matching leaves exactly r over.
    beside = np.flip(within, axis=tuple(range(len(most))))
    useless = _useless_leftovers(needs, most)
    return float(beside[useless].sum() + (beside[~useless, -1].sum() if max_swaps else 0))


def _matchings_by_use(needs: Bools, most: Ints, max_swaps: int | None) -> Floats:
    """Count matchings, in an array indexed by the pairs used on each link and, last, the swaps.

    The types are added one at a time. Each further swap of a type shifts the counts by one along
    the axes of its links.

    `needs[i, j]` tells whether type i needs link j, which holds up to `most[j]` pairs. If
    `max_swaps` is None, the swaps are not counted and the last axis has length 1.
    """
    counts = np.zeros((*(most + 1), (max_swaps or 0) + 1))
    counts.flat[0] = 1  # The empty matching.
    for needed in needs[(needs <= most).all(axis=1)]:
        moved = [*needed, max_swaps is not None]
        source = tuple(slice(None, -1) if axis else slice(None) for axis in moved)
        added = counts.copy()
        for swaps in range(1, most[needed].min() + 1):
            added = added[source]
            counts[tuple(slice(swaps if axis else 0, None) for axis in moved)] += added
    return counts


def _useless_leftovers(needs: Bools, most: Ints) -> Bools:
    """Mark the states in which no type can be served, in an array with an axis for each link.

    Axis j is the pairs on link j, from 0 to `most[j]`. A type can be served wherever each link that
    it `needs` has at least one.
    """
    useless = np.ones(most + 1, dtype=bool)
    for needed in needs[(needs <= most).all(axis=1)]:
        useless[tuple(slice(int(pair), None) for pair in needed)] = False
    return useless
