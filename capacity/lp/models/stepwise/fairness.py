"""Weighted proportional fairness, directly on the flow LP.

    maximise Σ w·log λ  over λ in Λ,   where Σ w = 1

At the optimum each request spends its weight: λ·cost = w (Eisenberg and Gale 1959). So the
interior-point method need only drive those products to w, where for an LP it drives them to 0.
The bounds are on the geometric mean, exp(Σ w·log λ).
"""

import math

import numpy as np

from capacity.lp.bounds import ROUNDING, Cut, Outcome
from capacity.lp.models.stepwise.evidence import Flow
from capacity.lp.models.stepwise.generation import Generation
from capacity.lp.models.stepwise.kernels import Steps
from capacity.lp.models.stepwise.restricted import Question, Solution
from capacity.lp.models.stepwise.stores import Costs, Stores
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Floats

# The rounds of the first guess, and the power of its load by which each multiplies a price.
_SEED_ROUNDS, _SEED_POWER = 40, 0.2


class FairGeneration(Generation):
    """Generates steps for the fairest rates. Its question has a variable for each weight."""

    def __init__(self, stores: Stores, weights: Floats) -> None:
        self._weighted = weights > 0
        self._weights = weights[self._weighted] / weights.sum()
        question = Question.of_rates(weights, self._ceiling)
        super().__init__(stores, question, Flow.sum(stores, []), None)
        self._needs_seed = True

    def _ceiling(self, cut: Cut) -> float:
        """Under one cut, it is fairest to give each request its weight's share of the bound."""
        costs = cut.weights[self._weighted]
        if not costs.all():
            return math.inf
        return self._mean(self._weights * cut.bound / costs) * (1 + ROUNDING)

    def _value(self, outcome: Outcome) -> float:
        return self._mean(outcome.amounts) / outcome.overrun if outcome.amounts.all() else 0.0

    def _mean(self, rates: Floats) -> float:
        return math.exp(self._weights @ np.log(rates))

    def _seed(self, stopping: StoppingRule) -> None:
        """Let each request spend its weight on its cheapest tree and adjust the prices, in turn."""
        stores, self._needs_seed = self._stores, False
        prices, flows, amounts = self._centre, list[Flow](), list[Floats]()
        while not flows or (len(flows) < _SEED_ROUNDS and not self._stops(stopping)):
            costs = self._price(prices)
            amounts.append(self._weights / costs.of_request[self._weighted])
            flows.append(Flow.cheapest(costs, stores.needs(self._question.rates(amounts[-1]))))
            prices = prices * flows[-1].loads.clip(0.1, 10) ** _SEED_POWER
            prices /= prices.sum()
        self._start_from(flows, amounts)

    def _solve(self, steps: Steps, central: Costs, stopping: StoppingRule) -> Solution:
        return self._by_interior_point(steps, central, stopping, self._weights)[0]
