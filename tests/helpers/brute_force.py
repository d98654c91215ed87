"""The model written out as plainly as possible. It shares no code with either LP method."""

import math
from itertools import combinations, product

import numpy as np
from scipy.optimize import linprog


def trials(switch):
    """Each set of links that may be tried."""
    links = range(len(switch.links))
    return list(combinations(links, min(switch.memories or len(links), len(links))))


def states(switch, tried):
    """Each T-state with its chance."""
    options = [
        list(enumerate(supply.distribution)) if j in tried else [(0, 1.0)]
        for j, supply in enumerate(switch.supplies)
    ]
    return [([n for n, _ in picks], math.prod(c for _, c in picks)) for picks in product(*options)]


def matchings(switch, state):
    """Every way to spend the pairs of a state, maximal or not."""
    found = [((), list(state))]
    for links in switch.request_links:
        found = [
            ((*swaps, n), [pairs - n * (j in links) for j, pairs in enumerate(left)])
            for swaps, left in found
            for n in range(min(left[j] for j in links) + 1)
        ]
    return np.array([swaps for swaps, _ in found if sum(swaps) <= (switch.max_swaps or math.inf)])


def support(switch, weights):
    """The most that weights·λ can be."""
    gains = weights * switch.q
    return max(
        sum(chance * (matchings(switch, a) @ gains).max() for a, chance in states(switch, tried))
        for tried in trials(switch)
    )


def margin(switch, direction, start=0.0):
    """The definition as one unscaled LP, so it is right only for ordinary probabilities."""
    sets = trials(switch)
    rows = [(t, a, chance) for t, tried in enumerate(sets) for a, chance in states(switch, tried)]
    columns = [(r, m) for r, (_, a, _) in enumerate(rows) for m in matchings(switch, a)]
    types, first = len(direction), 1 + len(sets)
    matrix = np.zeros((types + len(rows) + 1, first + len(columns)))
    matrix[:types, 0], matrix[-1, 1:first] = direction, 1
    for r, (trial, _, _) in enumerate(rows):
        matrix[types + r, 1 + trial] = -1
    for column, (r, matching) in enumerate(columns, first):
        matrix[:types, column], matrix[types + r, column] = -rows[r][2] * matching * switch.q, 1
    limits = np.concatenate([np.zeros(types) - start, np.zeros(len(rows)), [1]])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return -linprog(-np.eye(1, matrix.shape[1])[0], matrix, limits, options=tight).fun


def hub_margin(p_hub, p, swaps):
    """The closed form for types that each need the hub and a link of their own."""
    sets = [list(s) for n in range(len(p)) for s in combinations(range(len(p)), n + 1)]
    with np.errstate(divide="ignore"):
        down = np.log1p(-np.array(p))
    return min(p_hub * -math.expm1(down[s].sum()) / np.array(swaps)[s].sum() for s in sets)
