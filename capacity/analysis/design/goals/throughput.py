"""The rates that maximise Σ weight·λ."""

import math
from dataclasses import replace

import numpy as np

from capacity.analysis.design.goals.problem import Share, Terms
from capacity.lp.bounds import ROUNDING, PolicyMixture, relative_gap
from capacity.lp.knapsack import fill
from capacity.lp.stopping import StoppingRule

_GAP = 1e-10

# A search with a variable for each type is dense. At 5,000 types it took 1.7 GB, and got nowhere.
_MOST_VARIABLES = 300


def throughput(terms: Terms) -> Share:
    """With no floor this is one query of the oracle, and with one it is a search."""
    if not terms.floor.any():
        return _best_policy(terms)
    if terms.solver.exact or len(terms.floor) <= _MOST_VARIABLES:
        return _above_floor(terms)
    return _toward_best_policy(terms)


def _above_floor(terms: Terms) -> Share:
    floor, weights = terms.floor, terms.weights
    free = np.eye(len(floor))[:, weights > 0]
    objective = weights @ free
    search = terms.solver.search(floor, free)
    outcome = terms.solver.maximise(search, objective, StoppingRule(_GAP, terms.deadline))
    rates = floor + free @ outcome.amounts
    extra = search.knapsack.ceiling(outcome.cut, objective)
    upper = float(weights @ floor) + extra
    return Share.bounded(
        rates, outcome.mixture, relative_gap(float(weights @ rates) / outcome.overrun, upper)
    )


def _toward_best_policy(terms: Terms) -> Share:
    """Go from the floor toward the rates that would be best without it, as far as can be."""
    floor, weights, single_class = terms.floor, terms.weights, terms.solver.single_class
    unbound = _best_policy(replace(terms, deadline=terms.deadline.share(1 / 4)))
    direction = np.maximum(unbound.rates - floor, 0.0)
    if not direction.any():
        direction = single_class.rates * (weights > 0)
    outcome = terms.solver.shoot_ray(floor, direction, StoppingRule(_GAP, terms.deadline))
    rates = np.where(weights > 0, np.maximum(outcome.mixture.service, floor), floor)
    extra = fill(
        weights, outcome.cut.weights, single_class.ceilings - floor, outcome.cut.slack(floor)
    )
    upper = min(float(weights @ floor) + extra, float(weights @ unbound.rates) * (1 + unbound.gap))
    return Share.bounded(rates, outcome.mixture, relative_gap(float(weights @ rates), upper))


def _best_policy(terms: Terms) -> Share:
    oracle, weights = terms.solver.oracle, terms.weights
    stopping = StoppingRule(_GAP, terms.deadline)
    policies, upper = [], math.inf
    while True:  # Each round but the last sharpens the oracle, which it allows only so often.
        policy, cut = oracle.price(weights)
        policies.append(policy)
        upper = min(
            upper,
            fill(weights, cut.weights, oracle.single_class.ceilings, cut.bound) * (1 + ROUNDING),
        )
        best = max(policies, key=lambda policy: weights @ policy.service)
        lower = float(weights @ best.service)
        if stopping.stops_at(lower, upper) or not oracle.refine(stopping.deadline):
            mixture = PolicyMixture(oracle.group, (best,), np.ones(1))
            return Share.bounded(best.service * (weights > 0), mixture, relative_gap(lower, upper))
