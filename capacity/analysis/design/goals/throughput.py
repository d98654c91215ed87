"""The rates that maximise Σ weight·λ."""

import math

import numpy as np

from capacity.analysis.design.goals.terms import Share, Terms
from capacity.lp.bounds import ROUNDING, Cut, Goal, Plan, relative_gap
from capacity.lp.generation import Search
from capacity.support.arrays import Floats

_GAP = 1e-10


def throughput(terms: Terms) -> Share:
    """With no floor this is one query of the oracle, and with one it is a search."""
    return _above_floor(terms) if terms.floor.any() else _best_rule(terms)


def _above_floor(terms: Terms) -> Share:
    floor, weights = terms.floor, terms.weights
    free = np.eye(len(floor))[:, weights > 0]
    objective = weights @ free
    outcome = Search(terms.generator, floor, free).maximise(objective, Goal(_GAP, terms.deadline))
    rates = floor + free @ outcome.amounts
    upper = float(weights @ floor) + outcome.cut.ceiling(floor, free, objective)
    return Share.bounded(
        rates, outcome.plan, relative_gap(float(weights @ rates) / outcome.overrun, upper)
    )


def _best_rule(terms: Terms) -> Share:
    oracle, weights = terms.generator.oracle, terms.weights
    goal = Goal(_GAP, terms.deadline)
    rules, upper = [], math.inf
    while True:  # Each round but the last sharpens the oracle, which it allows only so often.
        rule, cut = oracle.reply(weights)
        rules.append(rule)
        upper = min(upper, _most_worth(weights, cut, oracle.solos.ceilings))
        best = max(rules, key=lambda rule: weights @ rule.service)
        lower = float(weights @ best.service)
        if goal.stops_at(lower, upper) or not oracle.sharpen():
            plan = Plan(oracle.group, (best,), np.ones(1))
            return Share.bounded(best.service * (weights > 0), plan, relative_gap(lower, upper))


def _most_worth(weights: Floats, cut: Cut, ceilings: Floats) -> float:
    """Bound weights·λ under the cut and each type's ceiling: fill up with the best value first."""
    wanted = np.flatnonzero(weights)
    cheapest_first = wanted[np.argsort(cut.weights[wanted] / weights[wanted])]
    weights, costs, ceilings = (x[cheapest_first] for x in (weights, cut.weights, ceilings))
    spent = np.cumsum(costs * ceilings)
    whole = int(np.searchsorted(spent, cut.bound, side="right"))
    worth = float(weights[:whole] @ ceilings[:whole])
    if whole < len(weights):
        left = cut.bound - (spent[whole - 1] if whole else 0.0)
        worth += left / costs[whole] * weights[whole]
    return worth * (1 + ROUNDING)
