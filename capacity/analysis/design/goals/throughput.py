"""The greatest weighted throughput: maximise w·λ over λ in Λ with λ ≥ floor.

With no floor this is the pricing problem itself. With one it is an LP for column generation.
"""

import math
from dataclasses import replace

import numpy as np

from capacity.analysis.design.goals.problem import AllocationProblem, GroupAllocation
from capacity.lp.bounds import ROUNDING, PolicyMixture, relative_gap
from capacity.lp.knapsack import fill
from capacity.lp.stopping import StoppingRule

_GAP = 1e-10

# A master with a variable for each type is dense. At 5,000 types it took 1.7 GB, and got nowhere.
_MOST_VARIABLES = 300


def throughput(problem: AllocationProblem) -> GroupAllocation:
    """Maximise Σ weight·λ, by the method that suits the floor and the size of the group."""
    if not problem.floor.any():
        return _by_pricing(problem)
    if problem.solver.exact or len(problem.floor) <= _MOST_VARIABLES:
        return _by_column_generation(problem)
    return _by_ray_shooting(problem)


def _by_pricing(problem: AllocationProblem) -> GroupAllocation:
    """Ignore the floor, and price at the weights. Refine the oracle until the bounds meet."""
    oracle, weights = problem.solver.oracle, problem.weights
    stopping = StoppingRule(_GAP, problem.deadline)
    policies, upper = [], math.inf
    while True:  # An oracle can be refined only so often.
        policy, cut = oracle.price(weights)
        policies.append(policy)
        # The cut may be at other weights, so bound w·λ by a fractional knapsack under it.
        ceiling = fill(weights, cut.weights, oracle.single_class.ceilings, cut.bound)
        upper = min(upper, ceiling * (1 + ROUNDING))
        best = max(policies, key=lambda policy: weights @ policy.service)
        lower = float(weights @ best.service)
        if stopping.stops_at(lower, upper) or not oracle.refine(stopping.deadline):
            rates = best.service * (weights > 0)
            mixture = PolicyMixture(oracle.group, (best,), np.ones(1))
            return GroupAllocation.within(rates, mixture, relative_gap(lower, upper))


def _by_column_generation(problem: AllocationProblem) -> GroupAllocation:
    """Solve the LP with a variable for each weighted type: its rate above the floor."""
    floor, weights = problem.floor, problem.weights
    free = np.eye(len(floor))[:, weights > 0]
    objective = weights @ free
    search = problem.solver.search(floor, free)
    outcome = problem.solver.maximise(search, objective, StoppingRule(_GAP, problem.deadline))
    rates = floor + free @ outcome.amounts
    lower = float(weights @ rates) / outcome.overrun
    upper = float(weights @ floor) + search.knapsack.ceiling(outcome.cut, objective)
    return GroupAllocation.within(rates, outcome.mixture, relative_gap(lower, upper))


def _by_ray_shooting(problem: AllocationProblem) -> GroupAllocation:
    """A heuristic: go from the floor toward the rates that would be best without it."""
    floor, weights, single_class = problem.floor, problem.weights, problem.solver.single_class
    relaxed = _by_pricing(replace(problem, deadline=problem.deadline.share(1 / 4)))
    direction = np.maximum(relaxed.rates - floor, 0.0)
    if not direction.any():
        direction = single_class.rates * (weights > 0)
    outcome = problem.solver.shoot_ray(floor, direction, StoppingRule(_GAP, problem.deadline))
    rates = np.where(weights > 0, np.maximum(outcome.mixture.service, floor), floor)

    # Two upper bounds: a fractional knapsack under the ray's cut, and the best with no floor.
    cut = outcome.cut
    above_floor = fill(weights, cut.weights, single_class.ceilings - floor, cut.slack(floor))
    without_floor = float(weights @ relaxed.rates) * (1 + relaxed.gap)
    upper = min(float(weights @ floor) + above_floor, without_floor)
    lower = float(weights @ rates)
    return GroupAllocation.within(rates, outcome.mixture, relative_gap(lower, upper))
