"""Shared memories and both orders of purification, from the stated keys alone.

It uses nothing that the model works out, but the rounds that it chose for each link.
"""

import math
from functools import cache
from itertools import product

import numpy as np
from scipy.optimize import linprog


def purified(protocol, fidelity, rounds):
    """Each round's chance of success, and the fidelity at the end."""
    successes, (a, b, c, d) = [], (fidelity, *[(1 - fidelity) / 3] * 3)
    for _ in range(rounds):
        n = (a + b) ** 2 + (c + d) ** 2
        a, b, c, d = (a * a + b * b) / n, 2 * c * d / n, (c * c + d * d) / n, 2 * a * b / n
        if protocol == "bbpssw":
            b = c = d = (1 - a) / 3
        successes.append(n)
    return tuple(successes), a


def swapped(one, other):
    return one * other + (1 - one) * (1 - other) / 3


def is_served(switch, links, rounds):
    """Whether a type gets good enough pairs, if its links are purified before the swap."""
    purification = switch.purification
    takes = [2 ** rounds[j] for j in links]
    fits = all(n <= switch.links[j].channels for j, n in zip(links, takes, strict=True))
    reached = [
        purified(purification.protocol, switch.links[j].fidelity, rounds[j])[1] for j in links
    ]
    poorest = sorted(reached)[:2]
    good = swapped(poorest[0], poorest[-1]) >= purification.target
    return fits and good and sum(takes) <= (switch.memories or math.inf)


@cache
def survivors(tries, chance, successes):
    """The chance of each number of pairs that is left of so many tries, after the rounds."""
    left = {}
    for made in range(tries + 1):
        weight = math.comb(tries, made) * chance**made * (1 - chance) ** (tries - made)
        later = survivors(made // 2, successes[0], successes[1:]) if successes else {made: 1}
        for pairs, share in later.items():
            left[pairs] = left.get(pairs, 0) + weight * share
    return left


def link_rounds(switch, j):
    if switch.purification is None:
        return (), 1.0
    link = switch.links[j]
    return purified(switch.purification.protocol, link.fidelity, switch.supplies[j].rounds or 0)


def rewards(switch, i):
    """The mean requests served by 0, 1, 2, … swaps of one type."""
    links, purification, successes = switch.request_links[i], switch.purification, ()
    if purification and purification.stage == "after":
        poorest = sorted(link_rounds(switch, j)[1] for j in links)[:2]
        start = reached = swapped(*poorest) if len(links) > 1 else poorest[0]
        while reached < purification.target and len(successes) < 8:
            successes, reached = purified(purification.protocol, start, len(successes) + 1)
    lefts = (
        survivors(swaps, switch.requests[i].q, successes)
        for swaps in range(max(link.channels for link in switch.links) + 1)
    )
    return np.array([sum(pairs * chance for pairs, chance in left.items()) for left in lefts])


def trials(switch):
    """Each way to give the channels as many memories as there are."""
    channels = [link.channels for link in switch.links]
    total = min(switch.memories or math.inf, sum(channels))
    return [given for given in product(*(range(n + 1) for n in channels)) if sum(given) == total]


def states(switch, given):
    options = [
        survivors(n, link.p, link_rounds(switch, j)[0]).items()
        for j, (link, n) in enumerate(zip(switch.links, given, strict=True))
    ]
    return [([n for n, _ in picks], math.prod(c for _, c in picks)) for picks in product(*options)]


def services(switch, state, tables):
    """What each way to spend the pairs of a state serves."""
    found = [((), state)]
    for links in switch.request_links:
        found = [
            ((*swaps, n), [pairs - n * (j in links) for j, pairs in enumerate(left)])
            for swaps, left in found
            for n in range(min(left[j] for j in links) + 1)
        ]
    allowed = (swaps for swaps, _ in found if sum(swaps) <= (switch.max_swaps or math.inf))
    return np.array([[each[n] for each, n in zip(tables, s, strict=True)] for s in allowed])


def support(switch, weights):
    """The most that weights·λ can be."""
    tables = [rewards(switch, i) for i in range(len(weights))]
    heaviest = cache(lambda state: (services(switch, state, tables) @ weights).max())
    return max(
        sum(chance * heaviest(tuple(state)) for state, chance in states(switch, given))
        for given in trials(switch)
    )


def margin(switch, direction):
    """The definition as one unscaled LP, so it is right only for ordinary probabilities."""
    tables, ways = [rewards(switch, i) for i in range(len(direction))], trials(switch)
    rows = [(t, a, chance) for t, given in enumerate(ways) for a, chance in states(switch, given)]
    columns = [(r, s) for r, (_, a, _) in enumerate(rows) for s in services(switch, a, tables)]
    types, first = len(direction), 1 + len(ways)
    matrix = np.zeros((types + len(rows) + 1, first + len(columns)))
    matrix[:types, 0], matrix[-1, 1:first] = direction, 1
    for r, (trial, _, _) in enumerate(rows):
        matrix[types + r, 1 + trial] = -1
    for column, (r, service) in enumerate(columns, first):
        matrix[:types, column], matrix[types + r, column] = -rows[r][2] * service, 1
    limits = np.append(np.zeros(types + len(rows)), 1)
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return -linprog(-np.eye(1, matrix.shape[1])[0], matrix, limits, options=tight).fun
