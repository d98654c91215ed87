"""The rates that maximise Σ weight·λ."""

import math

import numpy as np

from capacity.analysis.design.goals.terms import Share, Terms
from capacity.lp.bounds import ROUNDING, Goal, Plan, relative_gap
from capacity.lp.generation import Search
from capacity.lp.knapsack import Knapsack, fill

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
    extra = Knapsack(terms.generator.solos, floor, free).ceiling(outcome.cut, objective)
    upper = float(weights @ floor) + extra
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
        upper = min(
            upper, fill(weights, cut.weights, oracle.solos.ceilings, cut.bound) * (1 + ROUNDING)
        )
        best = max(rules, key=lambda rule: weights @ rule.service)
        lower = float(weights @ best.service)
        if goal.stops_at(lower, upper) or not oracle.sharpen():
            plan = Plan(oracle.group, (best,), np.ones(1))
            return Share.bounded(best.service * (weights > 0), plan, relative_gap(lower, upper))
