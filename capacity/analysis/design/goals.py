"""The best rates of one group under each goal, from `floor` upward.

Each function takes a generator that has already served `floor`. Its answer may overstep the region
by a solver's tolerance; the plan beside it shows by how much.
"""

import math
import warnings
from collections.abc import Callable
from itertools import compress

import numpy as np

from capacity.lp.bounds import Goal, Plan
from capacity.lp.generation import Generator, Search
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.errors import SolverError

Allocator = Callable[[Generator, Floats, Floats], tuple[Floats, Plan]]

_GAP = 1e-10

# A type that makes up less of a cut than this may be there only as the solver's noise.
_FELT = 1e-6

# Types that have stopped give up this share. With less room than its tolerance, HiGHS can fail.
_SLACK = 1e-9

# How many rules proportional fairness gathers for each solve, which costs far more than they do.
_RULES_A_SOLVE, _MOST_SOLVES = 10, 1000

# An interior-point solver leaves every rule some share. One with less than this is not in use.
_IDLE = 1e-8

# Gaps in the mean logarithm of the rates: Newton's method takes over within the first, and an
# answer outside the second is a failure.
_NEWTON_FROM, _USELESS_GAP = 1e-9, 1e-6
_CLARABEL = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)


def throughput(generator: Generator, floor: Floats, weights: Floats) -> tuple[Floats, Plan]:
    """Maximise Σ weight·λ."""
    free = np.eye(len(floor))[:, weights > 0]
    outcome = Search(generator, floor, free).maximise(weights @ free, Goal(_GAP))
    return floor + free @ outcome.amounts, outcome.plan


def max_min(generator: Generator, floor: Floats, weights: Floats) -> tuple[Floats, Plan]:
    """Raise every λ/weight together, leaving behind the types in each bottleneck that is met.

    A type joins in when the common level reaches its floor.
    """
    joins_at = np.divide(floor, weights, out=np.full(len(floor), math.inf), where=weights > 0)
    rates, level, stopped = floor, 0.0, weights == 0
    while True:
        level = max(level, joins_at[~stopped].min())
        rising = ~stopped & (joins_at <= level)
        to_next = joins_at[~stopped & ~rising].min(initial=math.inf) - level
        direction = weights * rising
        progress.report("Sharing out what is left", stopped.mean())
        with progress.watch(None):
            outcome = generator.stretch(rates, direction, _next_level(level, to_next))
        step = min(float(outcome.amounts[0]), to_next)
        rates = (rates + step * direction) / outcome.overrun
        if step == to_next:
            level = joins_at[~stopped & ~rising].min()
            continue
        level += step
        felt = outcome.cut.weights * rates
        binding = felt > _FELT * felt.sum()
        binding[(outcome.cut.weights * direction).argmax()] = True
        if (stopped | binding).all():
            return rates, outcome.plan
        rates, stopped = rates * (1 - _SLACK * (binding & ~stopped)), stopped | binding


def _next_level(level: float, to_next: float) -> Goal:
    return Goal(_GAP, settled=lambda low, high: low >= to_next or high - low <= _GAP * level)


def proportional(generator: Generator, floor: Floats, weights: Floats) -> tuple[Floats, Plan]:
    """Maximise Σ weight·log λ over mixtures of rules, adding rules until none would help."""
    group, weights = generator.group, weights / weights.sum()
    solo = generator.solos.rates
    rules = serving_floor = generator.rules
    best_bound, centre = math.inf, np.zeros(len(floor))
    near: Floats | None = None
    for _ in range(_MOST_SOLVES):
        services = np.array([rule.service for rule in rules])
        shares, prices = _fairest_mixture(services / solo, floor / solo, weights, near)
        plan, prices = Plan(group, tuple(rules), shares), prices / solo
        value = float(weights[weights > 0] @ np.log(plan.service[weights > 0]))
        found = []
        for pull in np.geomspace(1.0, 0.02, _RULES_A_SOLVE if centre.any() else 1):
            query = centre + pull * (prices - centre)
            rule = generator.oracle.reply(query).rule
            found.append(rule)
            bound = _dual_bound(query, rule.service, floor, weights)
            if bound < best_bound:
                best_bound, centre = bound, query
        progress.report(f"Within {max(best_bound - value, 0):.0e} of the fairest rates")
        # The solver's prices are inexact, so the mixture's own best rule sets the bar for others.
        complete = prices @ found[0].service <= (services @ prices).max() * (1 + _GAP)
        if near is not None and complete:
            break
        if near is not None or complete or best_bound - value < _NEWTON_FROM:
            near = plan.service / solo
        # The margin's search is quick at finding the many rules that span a facet.
        with progress.watch(None):
            ahead = generator.stretch(0 * floor, plan.service, Goal(_GAP)).plan.rules
        useful = (*serving_floor, *compress(rules, shares > _IDLE), *found, *ahead)
        rules = list({rule.service.tobytes(): rule for rule in useful}.values())
    if best_bound - value > _USELESS_GAP:
        raise SolverError(f"the fair rates could be found only to {best_bound - value:.0e}.")
    return np.where(weights > 0, np.maximum(plan.service, floor), floor), plan


def _dual_bound(prices: Floats, service: Floats, floor: Floats, weights: Floats) -> float:
    """Bound Σ weight·log λ by what buyers would choose at these prices, given h(prices)."""
    buying = weights > 0
    bought = floor.copy()
    bought[buying] = np.maximum(floor[buying], weights[buying] / prices[buying])
    return float(weights[buying] @ np.log(bought[buying]) + prices @ (service - bought))


def _fairest_mixture(
    services: Floats, floor: Floats, weights: Floats, near: Floats | None
) -> tuple[Floats, Floats]:
    """Return the best shares of the rules, and the price of each type's service.

    The logarithm's cone yields about six digits. Given rates `near` the best, its second-order
    expansion there takes its place, and that Newton step doubles them.
    """
    import cvxpy as cp

    shares, rates = cp.Variable(len(services), nonneg=True), cp.Variable(len(floor))
    served, buying = rates <= services.T @ shares, np.flatnonzero(weights)
    if near is None:
        utility = cp.log(rates[buying])
    else:
        utility = -cp.square(rates[buying] / near[buying] - 2) / 2
    objective = cp.Maximize(weights[buying] @ utility)
    problem = cp.Problem(objective, [served, rates >= floor, cp.sum(shares) == 1])
    try:
        with warnings.catch_warnings(action="ignore"):  # The caller measures the accuracy itself.
            problem.solve(cp.CLARABEL, **_CLARABEL)
    except cp.SolverError:
        raise SolverError("Clarabel could not find the fair rates.") from None
    if shares.value is None:
        raise SolverError(f"Clarabel could not find the fair rates: {problem.status}.")
    mixture = np.maximum(shares.value, 0.0)
    return mixture / mixture.sum(), np.maximum(served.dual_value, np.finfo(float).tiny)
