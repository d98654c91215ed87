"""The rates that maximise Σ weight·λ."""

import math
import time
from dataclasses import replace

import numpy as np

from capacity.analysis.design.goals.terms import Share, Terms
from capacity.lp.bounds import ROUNDING, Goal, Plan, relative_gap
from capacity.lp.generation import Search
from capacity.lp.knapsack import Knapsack, fill

_GAP = 1e-10

# A search with a variable for each type is dense. At 5,000 types it took 1.7 GB, and got nowhere.
_MOST_VARIABLES = 300


def throughput(terms: Terms) -> Share:
    """With no floor this is one query of the oracle, and with one it is a search."""
    if not terms.floor.any():
        return _best_rule(terms)
    if terms.generator.exact or len(terms.floor) <= _MOST_VARIABLES:
        return _above_floor(terms)
    return _toward_best_rule(terms)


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


def _toward_best_rule(terms: Terms) -> Share:
    """Go from the floor toward the rates that would be best without it, as far as can be."""
    floor, weights, solos = terms.floor, terms.weights, terms.generator.solos
    now = time.monotonic()
    unbound = _best_rule(replace(terms, deadline=now + (terms.deadline - now) / 4))
    direction = np.maximum(unbound.rates - floor, 0.0)
    if not direction.any():
        direction = solos.rates * (weights > 0)
    outcome = terms.generator.stretch(floor, direction, Goal(_GAP, terms.deadline))
    rates = np.where(weights > 0, np.maximum(outcome.plan.service, floor), floor)
    extra = fill(weights, outcome.cut.weights, solos.ceilings - floor, outcome.cut.room(floor))
    upper = min(float(weights @ floor) + extra, float(weights @ unbound.rates) * (1 + unbound.gap))
    return Share.bounded(rates, outcome.plan, relative_gap(float(weights @ rates), upper))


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
        if goal.stops_at(lower, upper) or not oracle.sharpen(goal.deadline):
            plan = Plan(oracle.group, (best,), np.ones(1))
            return Share.bounded(best.service * (weights > 0), plan, relative_gap(lower, upper))
