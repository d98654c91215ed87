"""Answering the analyses' questions about a group directly on its flow LP.

The region has a compact description, so there is no master LP over policies. Each question is one
search by `Generation`, which starts from the flow and the prices of the last.
"""

import numpy as np

from capacity.lp.bounds import ROUNDING, Cut, Outcome, PolicyMixture, relative_gap
from capacity.lp.column_generation import ColumnGeneration, GroupSolver
from capacity.lp.groups import Group
from capacity.lp.knapsack import fill
from capacity.lp.models.stepwise.evidence import Flow, QuickestTrees, cut_at, flow_of, prices_of
from capacity.lp.models.stepwise.fairness import FairGeneration
from capacity.lp.models.stepwise.generation import Generation, Start
from capacity.lp.models.stepwise.restricted import Question
from capacity.lp.models.stepwise.stores import Stores
from capacity.lp.protocols import Oracle, Priced
from capacity.lp.stopping import StoppingRule
from capacity.model import hardware_of
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.deadlines import NEVER, Deadline

# A larger group may not finish, so it gets the time limit of a method whose bounds need not meet.
_MOST_STORES, _MOST_REQUESTS = 20_000, 2_000

_PRICING_GAP, _FAIRNESS_GAP = 1e-11, 1e-9

# For so few requests, a master over policies finds the fairest rates quickly, and to rounding.
_FEW_REQUESTS = 8

# Pricing a larger group returns after so many rounds, and `refine` then asks for more.
_ROUNDS_A_PRICING = 2


class StepwiseOracle(Oracle):
    """Prices by solving the flow LP, and keeps what each search found for the next."""

    iterative = True

    def __init__(self, group: Group) -> None:
        self.group, self.stores = group, Stores(group)
        self.single_class = QuickestTrees(self.stores)
        self.size = self.stores.count
        self.exact = self.size <= _MOST_STORES and len(group.requests) <= _MOST_REQUESTS
        self.microseconds = 5_000 + 50 * self.size
        self._start: Start | None = None
        self._unfinished: tuple[Floats, Generation] | None = None
        self._deadline = NEVER

    def search(self, question: Question, held: Flow | None = None) -> Generation:
        """Set up a search. The flow `held` must serve the question's base, if it has one."""
        return Generation(self.stores, question, held or Flow.sum(self.stores, []), self._start)

    def run(self, search: Generation, stopping: StoppingRule, rounds: float = np.inf) -> Outcome:
        """Run a search, and keep its flow and its prices."""
        search.run(stopping, rounds)
        self._start = search.start
        return search.outcome

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Maximise weights·λ, with a variable for each request of positive weight."""
        if not weights.any():
            return Priced(self.single_class.policy(0), self.single_class.cut(0))
        if self._unfinished and np.array_equal(self._unfinished[0], weights):
            search = self._unfinished[1]
        else:
            search = self.search(self._most_weight(weights))
        stopping = StoppingRule(_PRICING_GAP if self.exact else 1e-8, self._deadline)
        with progress.watch(None):
            outcome = self.run(search, stopping, np.inf if self.exact else _ROUNDS_A_PRICING)
        is_done = search.finished or stopping.met_by(search.lower, search.upper)
        self._unfinished = None if is_done else (weights.copy(), search)
        self._deadline = NEVER
        return Priced(outcome.mixture.policies[0], cut_at(outcome.cut, weights, search.upper))

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Tell whether the last pricing was cut short, and would go on at the same weights."""
        self._deadline = deadline
        return self._unfinished is not None and not (self.exact or deadline.expired)

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Return the derivative of h(weights) in each link's chance that one try succeeds."""
        return self.slopes_of(self.price(weights).cut, mixture)

    def slopes_of(self, cut: Cut, mixture: PolicyMixture) -> Floats:
        """Return each link's price, times the derivative of its mean pairs in its p."""
        hardware, slopes = hardware_of(self.group.switch), dict.fromkeys(self.group.links, 0.0)
        witness = prices_of(cut)
        for link, price in zip(witness.stores.links.tolist(), witness.prices, strict=False):
            chance_slopes = hardware.slope(link)
            slopes[link] = price * float(chance_slopes @ np.arange(len(chance_slopes)))
        return np.array([slopes[link] for link in self.group.links])

    def _most_weight(self, weights: Floats) -> Question:
        def ceiling(cut: Cut) -> float:
            most = self.single_class.ceilings * (1 + ROUNDING)
            return fill(weights, cut.weights, most, cut.bound * (1 + ROUNDING))

        return Question.of_rates(weights, ceiling)


class StepwiseSolver(GroupSolver):
    """Gives each search to the flow LP. Of a `ColumnGeneration` it uses only the problem."""

    mixes_policies = False

    def __init__(self, group: Group) -> None:
        self._oracle = StepwiseOracle(group)
        super().__init__(self._oracle)

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Maximise objective·x over a search's feasible x."""
        from scipy import sparse

        base, demands = search.base, sparse.csc_array(search.demands)
        question = Question(
            base, demands, objective, lambda cut: search.knapsack.ceiling(cut, objective)
        )
        held = self._serving(base, stopping.deadline) if base.any() else None
        outcome = self._oracle.run(self._oracle.search(question, held), stopping)
        self.warm.keep_outcome(outcome)
        return outcome

    def fairest(self, weights: Floats, deadline: Deadline) -> tuple[PolicyMixture, float] | None:
        """Solve for proportional fairness on the flow LP, unless the requests are few."""
        if np.count_nonzero(weights) <= _FEW_REQUESTS:
            return None
        search = FairGeneration(self._oracle.stores, weights)
        outcome = self._oracle.run(search, StoppingRule(_FAIRNESS_GAP, deadline))
        return outcome.mixture, relative_gap(search.lower, search.upper)

    def cut(self, weights: Floats) -> Cut:
        """Return the last cut, at these weights if its prices prove that with little loss."""
        return cut_at(self.warm.cuts[-1], weights) if self.warm.cuts else super().cut(weights)

    def _serving(self, base: Floats, deadline: Deadline) -> Flow:
        """Return a flow that serves the base, so that every restricted LP is feasible."""
        mixture = self.warm.last_mixture
        if mixture is None or (mixture.service < base * (1 - 100 * ROUNDING)).any():
            stopping = StoppingRule(0.0, deadline, lambda lower, upper: lower >= 1)
            mixture = self.shoot_ray(0 * base, base, stopping).mixture
        return flow_of(mixture).serving(base)
