"""The capacity region as one LP over the occupation measure of the slot's decision process.

A slot goes from the pairs *kept*, by a way to give out the memories, to the pairs *found*; and from
those, by a matching and any discards, to the pairs kept. Where nothing is stored, only the empty
state is kept, and this is the paper's LP. Where stored pairs share a pool, its memories are given
out in view of the pairs *left* after the slot's losses.
"""

import math
from functools import cache, lru_cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve

from .model import mean, model_of

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}

# HiGHS drops coefficients under 1e-9, so the equations of balance are multiplied by this.
MAGNIFIED = 1e3


def states(switch, tried):
    """Each T-state with its chance, when the links `tried` have all the memories they can use."""
    model = model_of(switch)
    return _states(model, [math.inf if j in tried else 0 for j in range(len(model.links))])


def _states(model, memories):
    options = [link.fresh(n).items() for link, n in zip(model.links, memories, strict=True)]
    return [([n for n, _ in picks], math.prod(c for _, c in picks)) for picks in product(*options)]


def matchings(switch, state):
    """Every way to spend the pairs of a state, maximal or not."""
    model, found = model_of(switch), [((), list(state))]
    for links in model.types:
        # A type whose links are all unlimited gains nothing by a larger burst than this.
        burst = model.max_swaps if model.max_swaps < math.inf else model.links[links[0]].width
        found = [
            ((*swaps, n), [pairs - n * (j in links) for j, pairs in enumerate(left)])
            for swaps, left in found
            for n in range(1 + min((left[j] for j in links if left[j] < math.inf), default=burst))
            if sum(swaps) + n <= model.max_swaps
        ]
    return np.array([swaps for swaps, _ in found])


def _services(model, options):
    counts, types = range(options.max() + 1), range(len(model.types))
    return np.array([[model.served(i, n) for i in types] for n in counts])[options, types]


class Action(NamedTuple):
    """A choice in one state. One that is `idle` swaps and discards nothing."""

    state: tuple
    outcomes: dict
    swaps: np.ndarray
    idle: bool


def _actions(model):
    """List the actions of every state that can be reached, the empty one's first."""
    needs = np.array([[j in own for j in range(len(model.links))] for own in model.types], int)
    nothing = np.zeros(len(needs), int)
    options = cache(lambda pairs: matchings(model, pairs))

    def together(name, each):
        """The states of this name, with their chances, given each link's own outcomes."""
        return {
            (name, tuple(ages for ages, _ in picks)): math.prod(c for _, c in picks)
            for picks in product(*(outcomes.items() for outcomes in each))
        }

    def from_left(held):
        for memories in model.allocations(held):
            each = zip(model.links, held, memories, strict=True)
            yield together("found", (link.joined(ages, n) for link, ages, n in each)), nothing, True

    def from_kept(held):
        if model.pooled:
            each = zip(model.links, held, strict=True)
            yield together("left", (link.aged(ages) for link, ages in each)), nothing, True
        for memories in [] if model.pooled else model.trials():
            each = [
                {(): 1.0} if link.unlimited else link.next_slot(ages, n)
                for link, ages, n in zip(model.links, held, memories, strict=True)
            ]
            yield together("found", each), nothing, True
        for j in (j for j, ages in enumerate(held) if ages):
            yield {("kept", (*held[:j], held[j][1:], *held[j + 1 :])): 1.0}, nothing, False

    def from_found(held):
        links = list(zip(model.links, held, strict=True))
        for swaps in options(tuple(math.inf if k.unlimited else len(ages) for k, ages in links)):
            kept = tuple(
                ages[spent:] if link.cutoff else ()
                for (link, ages), spent in zip(links, (swaps @ needs).tolist(), strict=True)
            )
            yield {("kept", kept): 1.0}, swaps, not swaps.any()

    steps = {"kept": from_kept, "left": from_left, "found": from_found}
    order = [("kept", ((),) * len(model.links))]
    seen, actions = set(order), []
    for state in order:
        for outcomes, swaps, idle in steps[state[0]](state[1]):
            actions.append(Action(state, outcomes, swaps, idle))
            order += [each for each in outcomes if each not in seen]
            seen.update(outcomes)
    return {state: row for row, state in enumerate(order)}, actions


@lru_cache(maxsize=4)
def polytope(model):
    """Return A, b and S, such that the region is the rates under S·x with A·x ≤ b and x ≥ 0."""
    rows, actions = _actions(model)
    at = np.array([rows[action.state] for action in actions])
    leaving = sparse.csr_array((np.ones(len(at)), (at, np.arange(len(at)))))
    entries = [(rows[s], k, c) for k, a in enumerate(actions) for s, c in a.outcomes.items()]
    to, by, chances = zip(*entries, strict=True)
    entering = sparse.csr_array((chances, (to, by)), leaving.shape)
    idle, swaps = np.array([a.idle for a in actions]), np.array([a.swaps for a in actions])
    starts_slot = idle & np.array([action.state[0] == "kept" for action in actions])

    def visits_under(eagerness):
        """The visits a slot to each state, if each action that is not idle has this weight."""
        policy = np.where(idle, 1.0, eagerness)
        policy /= (leaving @ policy)[at]
        moves = sparse.csc_array(entering * policy @ leaving.T)
        others = spsolve(sparse.eye_array(len(rows) - 1) - moves[1:, 1:], moves[1:, [0]].toarray())
        visits = np.append(1.0, others)
        for _ in range(50):  # The solve loses the rarest states, and these sums cancel nothing.
            visits = np.maximum(visits, moves @ np.maximum(visits, 0))
        return visits / ((visits[at] * policy) @ starts_slot)

    # Chances may be tiny, and HiGHS's tolerances are absolute. So each state is measured in how
    # often random policies visit it: one that never waits, and one that waits for each link.
    means = [mean(link.fresh()) for link in model.links]
    paces = {1.0, *filter(None, means)} if model.keeps else {1.0}
    visits = np.max([visits_under(pace) for pace in paces], axis=0)
    unit = visits[at]

    # No state is left more often than it is entered, but the empty one: a surplus is discarded.
    balance = (sparse.diags_array(MAGNIFIED / visits) @ (leaving - entering) * unit).tocsr()[1:]
    drawn = [
        swaps @ [j in own for own in model.types] * unit / means[j]
        for j, link in enumerate(model.links)
        if link.unlimited and means[j]
    ]
    totals = np.array([starts_slot * unit, *drawn])
    limits = np.append(np.zeros(len(rows) - 1), np.ones(len(totals)))
    possible = [model.can_serve(i) for i in range(len(model.types))]
    services = (_services(model, swaps) * possible).T * unit
    return sparse.vstack([balance, sparse.csr_array(totals)]), limits, services


def _most(worth, matrix, limits):
    solved = linprog(-worth, matrix, limits, options=TIGHT)
    assert solved.status == 0, f"the brute force failed: {solved.message}"
    return -solved.fun


def support_in(matrix, limits, services, weights):
    """The most that weights·λ can be, in a region that is given as `polytope` gives it."""
    worth = weights @ services
    return worth.max() and worth.max() * _most(worth / worth.max(), matrix, limits)


def support(switch, weights):
    """The most that weights·λ can be."""
    model = model_of(switch)
    if model.keeps:
        return support_in(*polytope(model), weights)
    heaviest = cache(lambda state: (_services(model, matchings(model, state)) @ weights).max())
    return max(
        sum(chance * heaviest(tuple(state)) for state, chance in _states(model, memories))
        for memories in model.trials()
    )


def margin(switch, direction, start=0.0):
    """The largest ρ such that start + ρ·direction can be served."""
    return margin_in(*polytope(model_of(switch)), direction, start)


def margin_in(matrix, limits, services, direction, start=0.0):
    """The same, in a region that is given as `polytope` gives it."""
    direction, units = np.asarray(direction), services.max(axis=1)
    if direction[units == 0].any():
        return 0.0
    units[units == 0] = 1
    step = direction / units
    demand = [(step / step.max())[:, None], -services / units[:, None]]
    matrix = sparse.block_array([[None, matrix], [sparse.csr_array(part) for part in demand]])
    worth = np.eye(1, matrix.shape[1])[0]
    return _most(worth, matrix, np.append(limits, -start / units)) / step.max()


def hub_margin(p_hub, p, swaps):
    """The closed form for types that each need the hub and a link of their own."""
    sets = [list(s) for n in range(len(p)) for s in combinations(range(len(p)), n + 1)]
    with np.errstate(divide="ignore"):
        down = np.log1p(-np.array(p))
    return min(p_hub * -math.expm1(down[s].sum()) / np.array(swaps)[s].sum() for s in sets)
