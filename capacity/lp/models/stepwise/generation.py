"""Column generation over the steps of the flow LP, of which only a few for each store matter.

1. Solve the LP on a *pool* of steps. Its flow, once repaired, gives a lower bound.
2. Find the least cost of every store at its prices, by Dijkstra's algorithm. That gives a cut.
3. Add the cheapest steps to the pool, and go on until the bounds meet.

Prices are smoothed toward those of the best cut so far, the *centre* (Wentges 1997), and steps that
are nearly cheapest there join the pool too. The first centre and flow come from multiplicative
weights (Garg and Könemann 2007).

No step leaves the pool during a search. Dropping idle ones doubled the rounds, since it is those
that hold the prices in place.
"""

import math
from typing import NamedTuple

import numpy as np

from capacity.lp.bounds import Outcome, relative_gap
from capacity.lp.models.stepwise.evidence import Flow, cut_of, outcome_of
from capacity.lp.models.stepwise.interior_point import InteriorPoint
from capacity.lp.models.stepwise.kernels import Steps
from capacity.lp.models.stepwise.pools import acyclic, feeding, in_use
from capacity.lp.models.stepwise.restricted import MODERATE_STEPS, Question, RestrictedLP, Solution
from capacity.lp.models.stepwise.stores import Costs, Stores
from capacity.lp.stopping import BoundStalling, StoppingRule
from capacity.support.arrays import Floats
from capacity.support.deadlines import overdue

# These were tuned on the meshes of benchmarks/networks.py.
# Multiplicative weights: the rounds, and the log of the factor on the fullest resource's price.
_SEED_ROUNDS, _SEED_STEP = 60, 0.5
# A store gets up to this many steps that cost at most 1 + _SLACK·√gap times its least.
_MOST_STEPS, _SLACK = 3, 0.15
# A step that makes less than this share of its store is not carried to the next search.
_IN_USE = 1e-3
# An LP is solved to this share of the present gap.
_ACCURACY = 0.03
# Cuts are tried these shares of the way from the centre to an LP's prices.
_SMOOTHING = (0.5, 0.2)

# The simplex method is the quicker up to this many steps.
_FEW_STEPS = 800

# All prices are raised by these shares of the gap, so that a free link does not invite a detour.
_FLOOR, _CENTRE_FLOOR = 1e-3, 0.1

_FINEST_GAP = 1e-11
_IDLE_ROUNDS = 30


class Start(NamedTuple):
    """What a search leaves for the next: a flow, and the price of a whole slot of each resource."""

    flow: Flow
    centre: Floats


class Generation:
    """One search, with its best evidence so far.

    Attributes:
        lower, upper: The proved bounds on the objective.
        finished: Whether another round would bring them no nearer.
    """

    def __init__(self, stores: Stores, question: Question, held: Flow, start: Start | None) -> None:
        """`held` must serve the question's base."""
        self._stores, self._question, self._held = stores, question, held
        self._amounts = np.zeros(len(question.objective))
        asked = question.rates(np.ones(len(self._amounts)))
        self._roots = stores.of_request[asked > 0]
        self._is_ray = len(self._amounts) == 1 and not question.base.any()
        self._flow, self._pool = held, np.empty(0, dtype=np.int64)
        # A base on the boundary leaves the LP no interior.
        self._most_for_simplex: float = MODERATE_STEPS if question.base.any() else _FEW_STEPS
        self._is_solved = self.finished = False
        self._stalling = BoundStalling(_IDLE_ROUNDS)

        self.lower, self.upper = 0.0, math.inf
        self._cut, self._centre = cut_of(stores.quickest), _normalised(np.ones(stores.resources))
        self._best = outcome_of(held, self._amounts, question.base, 0 * asked, self._cut)
        self._latest = [self._price(self._centre)]
        if start is not None:
            self._flow, self._latest = start.flow, [self._price(start.centre)]
        if self._is_ray:
            self._keep_if_better(self._flow, np.ones(1))
        self._needs_seed = self._is_ray and start is None

    @property
    def start(self) -> Start:
        return Start(self._flow, self._centre)

    @property
    def outcome(self) -> Outcome:
        return Outcome(self._best.amounts, self._best.mixture, self._best.overrun, self._cut)

    def run(self, stopping: StoppingRule, rounds: float = math.inf) -> None:
        """Go on until told to stop, or for so many more rounds."""
        if self._needs_seed:
            self._seed(stopping)
        while rounds > 0 and not (self.finished or self._stops(stopping)):
            self._round(stopping)
            rounds -= 1
        self._clear_noise(stopping)

    @property
    def _gap(self) -> float:
        return min(max(relative_gap(self.lower, self.upper), _FINEST_GAP), 1.0)

    def _stops(self, stopping: StoppingRule) -> bool:
        return stopping.stops_at(self.lower, self.upper) or overdue()

    def _seed(self, stopping: StoppingRule) -> None:
        """Route everything on the cheapest trees and raise the prices of what is full, in turn."""
        stores, self._needs_seed = self._stores, False
        needs = stores.needs(self._question.rates(np.ones(1)))
        prices, costs = self._centre, self._latest[0]
        flows, amounts = list[Flow](), list[Floats]()
        while len(flows) < _SEED_ROUNDS and not self._stops(stopping):
            flow = Flow.cheapest(costs, needs)
            fullest = flow.loads.max()
            flows.append(flow.times(1 / fullest))
            amounts.append(np.ones(1) / fullest)
            prices = _normalised(prices * np.exp(_SEED_STEP * flow.loads / fullest))
            costs = self._price(prices)
        if flows:
            self._start_from(flows, amounts)

    def _start_from(self, flows: list[Flow], amounts: list[Floats]) -> None:
        """Take the mean of the later half of some flows and of their amounts, scaled to fit."""
        half = len(flows) // 2
        flow = Flow.sum(self._stores, flows[half:]).without_cycles()
        fullest = flow.loads.max()
        self._flow = flow.times(1 / fullest)
        self._amounts = np.sum(amounts[half:], axis=0) / fullest
        self._keep_if_better(self._flow, self._amounts)

    def _round(self, stopping: StoppingRule) -> None:
        """Renew the pool, solve its LP and price."""
        gap, stores = self._gap, self._stores
        central = Costs(stores, self._floored(self._centre, _CENTRE_FLOOR) / stores.capacities)
        steps = self._next_pool(central)
        if self._is_solved and np.isin(steps.numbers, self._pool).all():
            self.finished = len(steps.numbers) <= self._most_for_simplex
            if self.finished:
                return
            self._most_for_simplex = math.inf
        self._pool = steps.numbers
        solution = self._solve(steps, central, stopping)
        self._flow, self._amounts = solution.flow, solution.amounts
        self._keep_if_better(solution.flow, solution.amounts)

        prices, centre = _normalised(solution.prices * stores.capacities), self._centre
        self._price(prices)
        if not stopping.met_by(self.lower, self.upper):
            smoothed = [share * prices + (1 - share) * centre for share in _SMOOTHING]
            self._latest = list(map(self._price, [*smoothed, self._floored(prices, _FLOOR)]))
        # While the gap falls quickly, so do the floors, and the same pool may give a better cut.
        self._is_solved = self._gap > gap / 2
        self.finished = not self._stalling.still_moving(self.lower, self.upper)

    def _solve(self, steps: Steps, central: Costs, stopping: StoppingRule) -> Solution:
        """Solve the pool's LP by the method that suits its size, or else by the other."""

        def by_simplex() -> Solution | None:
            return RestrictedLP(self._stores, steps, self._question).by_simplex(stopping.deadline)

        is_small = len(steps.numbers) <= self._most_for_simplex
        if is_small and (solution := by_simplex()):
            return solution
        solution, helped = self._by_interior_point(steps, central, stopping)
        if helped or is_small or stopping.expired or overdue():
            return solution
        self._most_for_simplex = math.inf
        return by_simplex() or solution

    def _by_interior_point(
        self, steps: Steps, central: Costs, stopping: StoppingRule, spending: Floats | None = None
    ) -> tuple[Solution, bool]:
        """Solve from the last flow and the centre, and tell whether that was accurate enough.

        The method would send as much round a cycle of swaps as the links allow, which spoils its
        preconditioner where q is near 1. No optimum needs a cycle, so they are broken first.
        """
        gap, stores, roots = self._gap, self._stores, self._roots
        if not self._question.base.any():
            cheapest = [central.steps(steps.made).numbers, self._latest[-1].steps(roots).numbers]
            used = in_use(self._flow.without_cycles(), 10 * _IN_USE)
            steps = acyclic(stores, steps, roots, [*cheapest, used])
        program = RestrictedLP(stores, steps, self._question)
        start = np.append(self._flow.rates_of(program.steps.numbers), self._amounts)
        accuracy = max(_ACCURACY * gap, stopping.gap / 3, _FINEST_GAP)
        method = InteriorPoint(program, start, central, math.sqrt(gap), spending)
        solution, error = method.solve(accuracy, stopping.deadline)
        return solution, error <= max(gap / 2, accuracy)

    def _next_pool(self, central: Costs) -> Steps:
        """Add the steps that are cheapest at the latest prices, or nearly so at the centre."""
        stores, roots = self._stores, self._roots
        pool = self._pool
        if not len(pool):
            pool = np.append(self._held.numbers, in_use(self._flow, _IN_USE))
        pool = np.concatenate([pool, *(costs.steps(roots).numbers for costs in self._latest)])
        # Every input gets a step here, so every store of the pool can be made.
        steps = stores.steps(pool)
        touched = np.append(steps.made, steps.taken)
        slacks = central.of_store * (_SLACK * math.sqrt(self._gap))
        near = central.steps(touched, slacks, _MOST_STEPS)
        return feeding(stores, stores.steps(np.union1d(pool, near.numbers)), roots)

    def _floored(self, prices: Floats, share: float) -> Floats:
        return prices + share * self._gap / len(prices)

    def _price(self, prices: Floats) -> Costs:
        """Return the costs at these prices of a slot of each resource, and keep a better cut."""
        costs = Costs(self._stores, prices / self._stores.capacities)
        cut = cut_of(costs)
        if (upper := self._question.ceiling(cut)) < self.upper:
            self.upper, self._cut, self._centre = upper, cut, prices
        return costs

    def _keep_if_better(self, flow: Flow, amounts: Floats) -> None:
        question = self._question
        outcome = outcome_of(flow, amounts, question.base, question.demands @ amounts, self._cut)
        if (lower := self._value(outcome)) > self.lower:
            self.lower, self._best = lower, outcome

    def _value(self, outcome: Outcome) -> float:
        return float(self._question.objective @ outcome.amounts) / outcome.overrun

    def _clear_noise(self, stopping: StoppingRule) -> None:
        """Set the cut's tiny prices to 0 if it is then good enough, so it names no bystander."""
        is_noise = self._centre < math.sqrt(self._gap) / len(self._centre)
        if self._centre[is_noise].any() and stopping.met_by(self.lower, self.upper):
            prices = np.where(is_noise, 0.0, self._centre)
            cut = cut_of(Costs(self._stores, prices / self._stores.capacities))
            if stopping.met_by(self.lower, upper := self._question.ceiling(cut)):
                self.upper, self._cut = upper, cut


def _normalised(prices: Floats) -> Floats:
    """Scale prices to add up to 1. If a failed solve left none, make them equal."""
    total = float(prices.sum())
    return prices / total if 0 < total < math.inf else np.full(len(prices), 1 / len(prices))
