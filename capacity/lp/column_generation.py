"""Column generation (Dantzig and Wolfe 1960) over the capacity region Λ of one group of links.

    maximise objective·x  such that  base + demands·x ∈ Λ,   x ≥ 0

Λ is the convex hull of the services of all policies, which are far too many to list. So:

1. The restricted master LP finds the best mixture of the policies known so far: a lower bound.
2. *Pricing* asks the oracle for the best policy at the master's dual prices. The cut that comes
   with it gives an upper bound.
3. That policy joins the master as a new column, until the bounds meet.

The duals are smoothed toward the best cut so far (Wentges 1997), and each iteration adds several
columns. docs/theory.md has a plain version with neither.

The master measures each type in units of its single-class capacity. Every entry then lies between 0
and 1, and an error of δ in a row costs δ of the time to repair, even if the rates are near 1e-30.
"""

import math
from collections import deque
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from capacity.lp.bounds import (
    ROUNDING,
    Cut,
    Outcome,
    Policy,
    PolicyMixture,
    SingleClass,
    covering_mixture,
    relative_gap,
    single_class_cut,
)
from capacity.lp.groups import Group
from capacity.lp.knapsack import Knapsack
from capacity.lp.master import Master, Solution
from capacity.lp.protocols import Oracle, Priced
from capacity.lp.stopping import BoundStalling, StoppingRule, TailingOff
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline

# Dual smoothing: pricing is done this far from the best cut's weights toward the master's duals.
# Each larger step is tried only after a mispricing, in which no column improved the master.
_SMOOTHING_STEPS = (0.1, 0.4, 1.0)

# The length of a subgradient step, as a share of the distance from the best cut's weights.
_SUBGRADIENT_STEP = 0.3

# The pricing tolerance at smoothed duals, as a share of their distance from the best cut's weights.
_PRICING_TOLERANCE = 0.02

# HiGHS ignores a column whose reduced cost is under its own tolerance.
_LEAST_REDUCED_COST = 2e-10

# A search gives up after this many iterations in a row, for each type, that move neither bound.
_IDLE_ROUNDS_A_TYPE = 3

# Where the bounds cannot meet, it also moves on when several close less than this share of the gap.
_LEAST_FALL = 1e-3

# A master whose base is on the boundary may have no interior. HiGHS then fails again and again.
_MOST_FAILURES = 12


class WarmStart:
    """The columns and cuts that earlier questions about a group found useful."""

    def __init__(self, single_class: SingleClass) -> None:
        self._single_class = single_class
        self.last_mixture: PolicyMixture | None = None
        self.cuts: deque[Cut] = deque(maxlen=16)
        self._useful: dict[Policy, None] = {}  # In order of last use.

    @property
    def policies(self) -> list[Policy]:
        """The first columns of a new master: each type served alone, and those that were kept."""
        return list(dict.fromkeys([*self._single_class_policies, *self._useful]))

    def keep(self, priced: Priced) -> None:
        """Keep a policy and a cut for the next search."""
        self._useful[priced.policy] = None
        self.cuts.append(priced.cut)

    def keep_mixture(self, mixture: PolicyMixture) -> None:
        """Keep a mixture's policies, and forget the oldest others so that masters stay small.

        A basic solution uses about one policy for each type, so a few solutions' worth are kept.
        """
        self.last_mixture = mixture
        for policy in mixture.policies:
            self._useful.pop(policy, None)  # So that it moves to the newest end.
            self._useful[policy] = None
        most_kept = 3 * len(mixture.group.requests) + 30
        for policy in list(self._useful)[:-most_kept]:
            del self._useful[policy]

    def keep_outcome(self, outcome: Outcome) -> None:
        """Keep the mixture and the cut that an answer rested on."""
        self.keep_mixture(outcome.mixture)
        if outcome.cut not in self.cuts:
            self.cuts.append(outcome.cut)

    @cached_property
    def _single_class_policies(self) -> list[Policy]:
        """For each type, the policy that serves it alone."""
        return [self._single_class.policy(i) for i in range(len(self._single_class.rates))]


class ColumnGeneration:
    """Maximises objectives over the x ≥ 0 with base + demands·x in Λ, reusing one master LP.

    Attributes:
        prices: The master's latest dual price of each type's service.
    """

    def __init__(self, oracle: Oracle, warm: WarmStart, base: Floats, demands: Floats) -> None:
        """`demands[i, k]` is the rate that a unit of x_k adds to type i's `base`."""
        self._oracle, self._warm = oracle, warm
        self.base, self.demands = base, demands
        self.prices = np.zeros(len(base))
        self._rate_alone = oracle.single_class.rates
        self._policies: list[Policy] = []  # The master's columns, in order.

    @cached_property
    def knapsack(self) -> Knapsack:
        """The continuous knapsack problem that turns one cut into an upper bound on objective·x."""
        return Knapsack(self._oracle.single_class, self.base, self.demands)

    def run(self, objective: Floats, stopping: StoppingRule) -> Outcome:
        """Solve the master and add columns in turn, until told to stop or the bounds stall.

        Returns the best x found for objective·x, with the policy mixture that serves it and the
        tightest cut. The master's variables are x/`_units`.
        """
        if not self._policies:
            self._build_master()
        worth = objective * self._units
        self._master.set_objective(worth / worth.max())
        self._objective, self._stopping = objective, stopping

        # A rough guess at the rates that the optimum adds, used only to choose the first cuts.
        demand = self.demands @ (self._units * (worth / worth.max()))
        self._cut = single_class_cut(self._oracle.single_class, self.base, demand)
        self._upper = math.inf
        for cut in (self._cut, *self._warm.cuts):
            self._keep_if_tighter(cut)

        outcome = self._iterate(worth, demand)
        self._warm.keep_outcome(outcome)
        return outcome

    def _build_master(self) -> None:
        """Scale the rows and x so that all entries are at most 1, and add the first columns.

        Each row is divided by its type's single-class capacity, and x_k is measured in `_units[k]`.
        The *origin* is an earlier mixture that serves the base, if there is one. The master then
        works with differences from its service, which is more accurate.
        """
        scaled_demands = self.demands / self._rate_alone[:, None]
        self._units = 1 / scaled_demands.max(axis=0)
        self._origin = _if_it_serves(self._warm.last_mixture, self.base)
        origin = self._origin.service / self._rate_alone if self._origin else None
        self._master = Master(self.base / self._rate_alone, scaled_demands * self._units, origin)
        self._add_columns(self._warm.policies)
        self._batch_size = _batch_size(self._oracle)

    def _iterate(self, worth: Floats, demand: Floats) -> Outcome:
        """Solve the master and price in turn, and return the best solution with its evidence.

        `worth` is the objective in the master's units. `demand` is a guess at the rates that the
        optimum adds to the base, which chooses the first weights to price. The bounds are confined,
        and must keep moving by a fixed share, so the loop ends.
        """
        has_cuts = bool(self._warm.cuts)
        stalling = BoundStalling(_IDLE_ROUNDS_A_TYPE * len(self.base) + 30)
        # With such an oracle a gap will remain, so slivers of it are not worth many iterations.
        is_approximate = self._oracle.iterative and not self._oracle.exact
        tailing = TailingOff(len(self.base) // 2 + 3, _LEAST_FALL)
        solution = last_optimal = self._master.solve()
        failures = 0
        # Failed solves end the search only if there is an origin (a mixture known to serve the
        # base), since that base may be on the boundary and leave the master no interior.
        while failures < _MOST_FAILURES or self._origin is None:
            value = float(worth @ solution.amounts)
            if self._stopping.stops_at(value, self._upper):
                # The solver's value is not a proof, so ask again with what the mixture serves.
                outcome = self._best_outcome(solution, last_optimal)
                if self._stopping.stops_at(self._proved_value(outcome), self._upper):
                    return outcome

            if not has_cuts:
                guesses = _likely_bottlenecks(self._oracle.group, self.base + demand)
                self._add_columns([self._price(weights) for weights in guesses])
                has_cuts = True
            elif not (
                stalling.still_moving(value, self._upper)
                and not (is_approximate and tailing.stalled_at(relative_gap(value, self._upper)))
                and self._improve(solution, value)
            ):
                # The bounds have stalled, or no column helps. Only tighter pricing can go further.
                if not self._oracle.refine(self._stopping.deadline):
                    if is_approximate:
                        # The first guess was priced before any refinement, and may now cut deeper.
                        self._price(_likely_bottlenecks(self._oracle.group, self.base + demand)[0])
                    break
                stalling.reset()
                tailing.reset()

            solution = self._master.solve()
            failures = 0 if solution.optimal else failures + 1
            last_optimal = solution if solution.optimal else last_optimal
        return self._best_outcome(solution, last_optimal)

    def _improve(self, solution: Solution, value: float) -> bool:
        """The pricing step: add columns of positive reduced cost, or return False if none exists.

        `solution` is the master's, and `value` its objective. The duals are smoothed: pricing is
        done `share` of the way to them from `centre`, the best cut's weights, and nearer each time
        that it finds no such column.
        """
        self.prices = solution.prices / self._rate_alone
        # `target` is the rates at which the lower bound would meet the upper. While the bounds are
        # too far apart for that to mean anything, it is the master's own rates.
        ratio = self._upper / value if self._upper < 1e6 * value else 1.0
        target = self.base + self.demands @ (ratio * solution.amounts * self._units)
        for share in _SMOOTHING_STEPS:
            # Scale the cut so that its bound is the dual price of time, as the duals' own would be.
            centre = self._cut.weights * (solution.time_price / self._cut.bound)
            step = share * (self.prices - centre)
            # Only exact pricing at the duals themselves can show that no column would help.
            tolerance = _PRICING_TOLERANCE * float(abs(step) @ self._rate_alone) * (share < 1)
            policies = self._price_batch(centre + step, centre, target, tolerance)
            best = max(self.prices @ policy.service for policy in policies)
            if best > solution.time_price + _LEAST_REDUCED_COST or self._stopping.expired:
                self._add_columns(policies)
                return True
        return False

    def _price_batch(
        self, weights: Floats, centre: Floats, target: Floats, tolerance: float
    ) -> list[Policy]:
        """Price at `weights`, and then after each of a few subgradient steps from there.

        A step raises the weights of the types that the last policy served less than `target`. The
        policies found so surround the target, and one solve of the master can use them all.

        Steps are measured in weights·q, the gains of a swap. Their length is a fixed share of the
        distance from `weights` to `centre`, the best cut's weights. `tolerance` is the oracle's.
        """
        q = self._oracle.group.q
        step_size = _SUBGRADIENT_STEP * np.linalg.norm((weights - centre) * q)
        batch = [self._price(weights, tolerance)]
        while len(batch) < self._batch_size and not self._stopping.expired:
            shortfall = (target - batch[-1].service) / q
            length = math.sqrt(shortfall @ shortfall) or 1
            weights = np.maximum(weights + step_size * shortfall / length / q, 0)
            batch.append(self._price(weights, tolerance))
        return batch

    def _price(self, weights: Floats, tolerance: float = 0.0) -> Policy:
        """Return the oracle's policy for these weights, and let its cut lower the upper bound.

        If the master works with differences from an origin (a mixture that serves the base), types
        of weight 0 are served with the leftover pairs, which keeps those differences small.
        """
        price = self._oracle.price_without_idling if self._origin else self._oracle.price
        policy, cut = price(weights, tolerance)
        self._keep_if_tighter(cut)
        return policy

    def _add_columns(self, policies: Sequence[Policy]) -> None:
        """Give the master these policies' services, in units of the single-class capacities."""
        self._policies += policies
        self._master.add(np.array([policy.service for policy in policies]) / self._rate_alone)

    def _keep_if_tighter(self, cut: Cut) -> None:
        """Make `cut` the best cut if it lowers the upper bound on the objective."""
        upper = self.knapsack.ceiling(cut, self._objective)
        if upper < self._upper:
            self._cut, self._upper = cut, upper

    def _best_outcome(self, latest: Solution, last_optimal: Solution) -> Outcome:
        """Return the better of two master solutions. One that is not optimal may still win."""
        candidates = [latest] if latest is last_optimal else [latest, last_optimal]
        return max(map(self._outcome, candidates), key=self._proved_value)

    def _proved_value(self, outcome: Outcome) -> float:
        """Return the objective's value at the x that the outcome's mixture is proved to serve."""
        return float(self._objective @ outcome.amounts) / outcome.overrun

    def _outcome(self, solution: Solution) -> Outcome:
        """Turn a solution of the master into x and a policy mixture that is proved to serve it.

        The service is recomputed outside the solver. The origin, if any, is the mixture that serves
        the base, from which the master's columns are differences.
        """
        amounts = solution.amounts * self._units
        wanted = self.base + self.demands @ amounts
        policies, shares = self._policies[: len(solution.shares)], solution.shares
        if self._origin is not None:  # It fills the time that the master's shares leave.
            policies += self._origin.policies
            shares = np.append(shares, max(0.0, 1 - shares.sum()) * self._origin.shares)
        mixture, overrun = covering_mixture(self._oracle.single_class, policies, shares, wanted)
        return Outcome(amounts, mixture, overrun, self._cut)


class GroupSolver:
    """Answers questions about one group by column generation, each starting from the last.

    A model that has a better way to search overrides `maximise`.

    Attributes:
        mixes_policies: Whether its searches start from the policies that are kept in `warm`.
    """

    mixes_policies = True

    def __init__(self, oracle: Oracle) -> None:
        self.oracle = oracle
        self.group, self.single_class = oracle.group, oracle.single_class
        self.size, self.exact = oracle.size, oracle.exact
        self.warm = WarmStart(oracle.single_class)

    def shoot_ray(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Outcome:
        """Look for the largest ρ with base + ρ·direction in Λ. `base` must be in Λ."""
        return self.maximise(self.search(base, direction[:, None]), np.ones(1), stopping)

    def search(self, base: Floats, demands: Floats) -> ColumnGeneration:
        """Set up the problem over x ≥ 0 with base + demands·x in Λ, to be given to `maximise`."""
        return ColumnGeneration(self.oracle, self.warm, base, demands)

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Maximise objective·x over a search's feasible x."""
        return search.run(objective, stopping)

    def fairest(self, weights: Floats, deadline: Deadline) -> tuple[PolicyMixture, float] | None:
        """Maximise Σ weights·log λ, if the model has its own way to. By default it has none.

        Returns a mixture, and the relative gap that is proved for its geometric mean.
        """
        return None

    def cut(self, weights: Floats) -> Cut:
        """Return the oracle's cut for these weights."""
        return self.oracle.price(weights).cut

    def estimate(
        self, lower: float, base: Floats, direction: Floats, stopping: StoppingRule
    ) -> float | None:
        """Let the oracle estimate the ρ that `shoot_ray` bounded below by `lower`, if it can.

        The oracle is given a way to shoot the same ray under other oracles. None means no estimate.
        """

        def margin_by(oracle: Oracle) -> float:
            return GroupSolver(oracle).shoot_ray(base, direction, stopping).lower

        return self.oracle.estimate(lower, margin_by)


def _if_it_serves(mixture: PolicyMixture | None, base: Floats) -> PolicyMixture | None:
    """Return the mixture if it serves the rates `base` and they are not all zero, or else None.

    The master LP can then take its service as the origin, and work with differences from it.
    """
    if mixture is None or not base.any():
        return None
    return mixture if (mixture.service >= base * (1 - ROUNDING)).all() else None


def _batch_size(oracle: Oracle) -> int:
    """Return how many columns to add in an iteration: more, the cheaper pricing is.

    Pricing may take about 60 times the rough cost of a solve of the master, up to a cap of 12
    columns, or of about one for every four types.
    """
    types = len(oracle.group.requests)
    master_microseconds = 0.25 * types**2
    return int(np.clip(60 * master_microseconds / oracle.microseconds, 1, min(12, types / 4 + 1)))


def _likely_bottlenecks(group: Group, demand: Floats) -> list[Floats]:
    """Return two weight vectors to price first: the pairs spent in all, and on the busiest link.

    Each weighs a type by the pairs that one served request costs. The busiest link is the one whose
    mean supply of pairs is most loaded by the rates `demand`.
    """
    pairs_a_request = group.needs / group.q[:, None]
    supply = np.array([group.switch.supplies[link].mean for link in group.links])
    busiest = (demand @ pairs_a_request / supply).argmax()
    return [pairs_a_request.sum(axis=1), pairs_a_request[:, busiest]]
