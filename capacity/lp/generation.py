"""Column generation: a mixture of the oracle's rules below, and the oracle's cuts above.

The master works in units of each type's solo rate. Every entry then lies between 0 and 1, and an
error of δ in a row costs δ of the time to repair, whether the rates are near 1 or near 1e-30.
"""

import math
from collections import deque
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from capacity.lp.bounds import ROUNDING, Cut, Goal, Outcome, Plan, covering_plan, solo_cut
from capacity.lp.groups import Group
from capacity.lp.knapsack import Knapsack
from capacity.lp.master import Master, Solution
from capacity.lp.oracles.protocol import Oracle, Reply
from capacity.lp.patience import Patience
from capacity.lp.rules import Rule
from capacity.support.arrays import Floats

# The master's prices jump about, so the oracle is asked only this far from the best weights toward
# them. Each longer pull is tried only if the one before found no rule that the master can use.
_PULLS = (0.1, 0.4, 1.0)

# How far a batch walks between queries, as a share of its start's distance from the best weights.
_STRIDE = 0.3

# The oracle may round a query by this share of its distance from the best weights.
_LEEWAY = 0.02

# HiGHS ignores a column that improves on its prices by less than its own tolerance.
_LEAST_IMPROVEMENT = 2e-10

# A weight that breaks ties, as a share of all the weights. It is well under ROUNDING.
_TRACE = 1e-13

# A search gives up after this many rounds in a row, for each type, that move neither bound.
_IDLE_ROUNDS_A_TYPE = 3

# A master whose base is on the boundary may have no inside. HiGHS then fails again and again.
_MOST_FAILURES = 12


class Generator:
    """One group's oracle, with the rules and cuts that earlier questions found useful."""

    def __init__(self, oracle: Oracle) -> None:
        self.oracle = oracle
        self.group, self.solos, self.size = oracle.group, oracle.solos, oracle.size
        self.exact = oracle.exact
        self.last_plan: Plan | None = None
        self.cuts: deque[Cut] = deque(maxlen=16)
        self._useful: dict[Rule, None] = {}  # In order of last use.

    @cached_property
    def _solo_rules(self) -> list[Rule]:
        return [self.solos.rule(i) for i in range(len(self.group.requests))]

    @property
    def rules(self) -> list[Rule]:
        """The columns to start a new question from."""
        return list(dict.fromkeys([*self._solo_rules, *self._useful]))

    def cut(self, weights: Floats) -> Cut:
        """Return the oracle's cut for these weights."""
        return self.oracle.reply(weights).cut

    def generous_replies(self, queries: Sequence[Floats], leeway: float = 0.0) -> list[Reply]:
        """Ask so that types of no weight are served with whatever pairs the others leave.

        When links are seldom up that is nearly all they could have, so the rules found differ
        only where types really compete.
        """
        solo = self.solos.rates
        raised = [np.maximum(weights, _TRACE * (weights @ solo) / solo) for weights in queries]
        replies = []
        for rule, cut in self.oracle.replies(raised, leeway):
            felt = cut.weights * solo
            # Lowering weights keeps a cut true.
            weights = np.where(felt > 2 * _TRACE * felt.sum(), cut.weights, 0.0)
            replies.append(Reply(rule, Cut(weights, cut.bound, cut.witness)))
        return replies

    def stretch(self, base: Floats, direction: Floats, goal: Goal) -> Outcome:
        """Look for the largest ρ with base + ρ·direction in the region. `base` must be in it."""
        return Search(self, base, direction[:, None]).maximise(np.ones(1), goal)

    def maximise(self, search: "Search", objective: Floats, goal: Goal) -> Outcome:
        """Carry out a search in the way that suits the group."""
        return search.by_master(objective, goal)

    def estimate(self, lower: float, base: Floats, direction: Floats, goal: Goal) -> float | None:
        """Let the oracle guess the ρ that `stretch` bounded by `lower`."""

        def margin_by(oracle: Oracle) -> float:
            outcome = Generator(oracle).stretch(base, direction, goal)
            return float(outcome.amounts[0]) / outcome.overrun

        return self.oracle.estimate(lower, margin_by)

    def start_from(self, plan: Plan) -> None:
        """Keep a plan's rules, and forget the oldest others so that masters stay small."""
        self.last_plan = plan
        for rule in plan.rules:
            self._useful.pop(rule, None)
            self._useful[rule] = None
        for rule in list(self._useful)[: -(3 * len(self.group.requests) + 30)]:
            del self._useful[rule]

    def keep(self, reply: Reply) -> None:
        """Offer a rule and a cut to the next search."""
        self._useful[reply.rule] = None
        self.cuts.append(reply.cut)

    def remember(self, outcome: Outcome) -> None:
        """Keep what an answer rested on."""
        self.start_from(outcome.plan)
        if outcome.cut not in self.cuts:
            self.cuts.append(outcome.cut)


class Search:
    """Maximises objectives over the x ≥ 0 that keep base + demands·x in the region.

    Attributes:
        prices: The master's latest price of each type's service.
    """

    def __init__(self, generator: Generator, base: Floats, demands: Floats) -> None:
        self._generator, self._group = generator, generator.group
        self.base, self.demands = base, demands
        self.prices = np.zeros(len(base))
        self._solo = generator.solos.rates
        self._rules: list[Rule] = []

    @cached_property
    def knapsack(self) -> Knapsack:
        """What turns a cut into a bound on an objective."""
        return Knapsack(self._generator.solos, self.base, self.demands)

    def maximise(self, objective: Floats, goal: Goal) -> Outcome:
        """Improve both bounds until they reach the goal or can come no nearer."""
        return self._generator.maximise(self, objective, goal)

    def by_master(self, objective: Floats, goal: Goal) -> Outcome:
        """Maximise by column generation, from where the last such search ended."""
        if not self._rules:
            self._start_master()
        worth = objective * self._units
        self._master.aim(worth / worth.max())
        demand = self.demands @ (self._units * (worth / worth.max()))
        self._objective, self._upper, self._goal = objective, np.inf, goal
        self._cut = solo_cut(self._generator.solos, self.base, demand)
        for cut in (self._cut, *self._generator.cuts):
            self._consider(cut)
        outcome = self._improve(worth, goal)
        self._generator.remember(outcome)
        return outcome

    def _start_master(self) -> None:
        in_solo_units = self.demands / self._solo[:, None]
        self._units = 1 / in_solo_units.max(axis=0)
        self._origin = _origin(self._generator.last_plan, self.base)
        origin = self._origin.service / self._solo if self._origin else None
        self._master = Master(self.base / self._solo, in_solo_units * self._units, origin)
        self._add(self._generator.rules)
        self._batch = _batch_size(self._generator)

    def _improve(self, worth: Floats, goal: Goal) -> Outcome:
        """Solve the master and add columns, in turns.

        The bounds are confined and must keep moving by a fixed share, so the loop ends.
        """
        guessed = bool(self._generator.cuts)
        patience = Patience(_IDLE_ROUNDS_A_TYPE * len(self.base) + 30)
        solution = trusted = self._master.solve()
        failures = 0
        while failures < _MOST_FAILURES or self._origin is None:
            value = float(worth @ solution.amounts)
            if goal.stops_at(value, self._upper):
                outcome = self._best_outcome(solution, trusted)
                if goal.stops_at(self._proved(outcome), self._upper):
                    return outcome
            if not guessed:
                demand = self.demands @ (self._units * (worth / worth.max()))
                self._add(self._ask(_likely_bottlenecks(self._group, self.base + demand)))
                guessed = True
            elif not (patience.lasts(value, self._upper) and self._add_columns(solution, value)):
                if not self._generator.oracle.sharpen(goal.deadline):
                    return self._best_outcome(solution, trusted)
                patience.renew()
            solution = self._master.solve()
            trusted, failures = (solution, 0) if solution.optimal else (trusted, failures + 1)
        return self._best_outcome(solution, trusted)

    def _add_columns(self, solution: Solution, value: float) -> bool:
        """Add a batch of rules, or return False if no rule can improve the master."""
        self.prices = prices = solution.prices / self._solo
        hope = self._upper / value if self._upper < 1e6 * value else 1.0
        target = self.base + self.demands @ (hope * solution.amounts * self._units)
        for pull in _PULLS:
            centre = self._cut.weights * (solution.time_price / self._cut.bound)
            step = pull * (prices - centre)
            # Only the exact answer at the prices themselves can show that no rule would help.
            leeway = _LEEWAY * float(abs(step) @ self._solo) * (pull < 1)
            rules = self._walk(centre + step, centre, target, leeway)
            best = max(prices @ rule.service for rule in rules)
            if best > solution.time_price + _LEAST_IMPROVEMENT or self._goal.expired:
                self._add(rules)
                return True
        return False

    def _walk(self, weights: Floats, centre: Floats, target: Floats, leeway: float) -> list[Rule]:
        """Ask at `weights`, then keep raising the weight of the types that fall short of `target`.

        The rules found surround the target, so that one solve of the master can use them all.
        """
        q, lanes = self._group.q, self._generator.oracle.lanes
        stride = _STRIDE * np.linalg.norm((weights - centre) * q)
        rules: list[Rule] = []
        queries, latest = [weights], self._rules[len(self._rules) - lanes + 1 :]
        while not rules or (len(rules) < self._batch and not self._goal.expired):
            for rule in latest:
                short = (target - rule.service) / q
                length = math.sqrt(short @ short) or 1
                weights = np.maximum(weights + stride * short / length / q, 0)
                queries.append(weights)
            rules += self._ask(queries, leeway)
            queries, latest = [], rules[-lanes:]
        return rules

    def _ask(self, queries: Sequence[Floats], leeway: float = 0.0) -> list[Rule]:
        generator = self._generator
        ask = generator.generous_replies if self._origin else generator.oracle.replies
        replies = ask(queries, leeway)
        for reply in replies:
            self._consider(reply.cut)
        return [reply.rule for reply in replies]

    def _add(self, rules: Sequence[Rule]) -> None:
        self._rules += rules
        self._master.add(np.array([rule.service for rule in rules]) / self._solo)

    def _consider(self, cut: Cut) -> None:
        upper = self.knapsack.ceiling(cut, self._objective)
        if upper < self._upper:
            self._cut, self._upper = cut, upper

    def _best_outcome(self, latest: Solution, trusted: Solution) -> Outcome:
        """An unfinished solve may still beat the last one that was finished."""
        candidates = [latest] if latest is trusted else [latest, trusted]
        return max(map(self._outcome, candidates), key=self._proved)

    def _proved(self, outcome: Outcome) -> float:
        return float(self._objective @ outcome.amounts) / outcome.overrun

    def _outcome(self, solution: Solution) -> Outcome:
        amounts = solution.amounts * self._units
        wanted = self.base + self.demands @ amounts
        rules, shares = self._rules[: len(solution.shares)], solution.shares
        if self._origin is not None:
            rules += self._origin.rules
            shares = np.append(shares, max(0.0, 1 - shares.sum()) * self._origin.shares)
        plan, overrun = covering_plan(self._generator.solos, rules, shares, wanted)
        return Outcome(amounts, plan, overrun, self._cut)


def _origin(plan: Plan | None, base: Floats) -> Plan | None:
    """Return the plan if it serves a base that is not zero, so that a master can start from it."""
    if plan is None or not base.any():
        return None
    return plan if (plan.service >= base * (1 - ROUNDING)).all() else None


def _batch_size(generator: Generator) -> int:
    """Ask for more rules at a time the cheaper they are beside a solve of the master."""
    types = len(generator.group.requests)
    master_microseconds, oracle_microseconds = 0.25 * types**2, generator.oracle.microseconds
    return int(np.clip(60 * master_microseconds / oracle_microseconds, 1, min(12, types / 4 + 1)))


def _likely_bottlenecks(group: Group, demand: Floats) -> list[Floats]:
    """Guess two cuts: the pairs of all the links together, and those of the busiest link."""
    pairs = group.needs / group.q[:, None]
    supply = np.array([group.switch.supplies[link].mean for link in group.links])
    return [pairs.sum(axis=1), pairs[:, (demand @ pairs / supply).argmax()]]
