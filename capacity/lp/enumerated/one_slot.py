"""The definition of the capacity region, written out as one LP over b[a,π].

    maximise ρ  such that  base + ρ·direction ≤ Σ_a P(a) Σ_π b[a,π] r(a,π)
                and        Σ_π b[a,π] ≤ 1 for every state a,  b ≥ 0

Only the matchings that are maximal in a state get a variable: any other serves less. When memories
are short there is such a table for each set of links to try, and the sets share the time.

This method takes nothing from the oracle, so each of the two checks the other.
"""

import math
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import Any

import numpy as np

from capacity.lp.bounds import Cut, Goal, Outcome, covering_plan, solo_cut
from capacity.lp.enumerated import combinatorics
from capacity.lp.groups import Group
from capacity.lp.master import TOLERANCES
from capacity.lp.oracles.one_slot.rules import TableRule
from capacity.support import progress
from capacity.support.arrays import Bools, Floats
from capacity.support.errors import LimitError, SolverError
from capacity.support.text import count

MAX_STATES = 2**15
MAX_TRIED_SETS = 1_000
MAX_TYPES = 500
MAX_VARIABLES = 600_000


def require_enumerable(group: Group) -> None:
    """Refuse a group whose LP would be too large, by counting and not by building it."""

    def require(size: float, limit: int, noun: str) -> None:
        if size > limit:
            raise LimitError(
                f"{group} need {count(int(min(size, 1e300)), noun)}, and the limit of the method "
                f'"enumerate" is {limit:,}. The method "generate" reaches much further.'
            )

    require(group.state_count * ((group.max_swaps or 0) + 1), MAX_STATES, "state")
    require(len(group.requests), MAX_TYPES, "request type")
    require(math.comb(len(group.links), group.memories or 0), MAX_TRIED_SETS, "memory assignment")
    most = np.array(group.shape) - 1
    variables = sum(
        combinatorics.count_maximal_matchings(group.needs, most * tried, group.max_swaps)
        for tried in combinatorics.tried_sets(group)
    )
    require(variables, MAX_VARIABLES, "variable")


class Enumeration:
    """One group's LP, with a variable for each state and maximal matching."""

    def __init__(self, group: Group) -> None:
        require_enumerable(group)
        self.group = group
        self._trials = [_Trial(group, tried) for tried in combinatorics.tried_sets(group)]

    def support(self, weights: Floats) -> float:
        """Return h(weights), by looking at every matching in every state."""
        return max(trial.support(weights) for trial in self._trials)

    def stretch(self, base: Floats, direction: Floats, goal: Goal) -> Outcome:
        """Look for the largest ρ with base + ρ·direction in the region. `base` must be in it."""
        import cvxpy as cp
        from scipy import sparse

        # Rows are in units of each type's solo rate, and ρ in units that put it near 1. Unscaled,
        # HiGHS would drop the small coefficients of rare links and answer another question.
        group, trials = self.group, self._trials
        unit = 1 / (direction / group.solo).max()
        service = sparse.diags(1 / group.solo) @ sparse.hstack([each.service for each in trials])
        same_state = sparse.block_diag([each.same_state for each in trials])
        trial_of = np.repeat(np.arange(len(trials)), [len(each.states) for each in trials])

        scale, b = cp.Variable(nonneg=True), cp.Variable(service.shape[1], nonneg=True)
        covered = base / group.solo + scale * (unit * direction / group.solo) <= service @ b
        if len(trials) == 1:
            shared = [same_state @ b <= 1]
        else:
            times = cp.Variable(len(trials), nonneg=True)
            shared = [same_state @ b <= times[trial_of], cp.sum(times) <= 1]
        problem = cp.Problem(cp.Maximize(scale), [covered, *shared])

        cut = solo_cut(group, base, direction)
        if not _solved(problem, goal.deadline):
            return self._without_solver(base, direction, cut)
        weights = np.maximum(covered.dual_value, 0.0) / group.solo
        cut = min(Cut(weights, self.support(weights)), cut, key=lambda c: c.reach(base, direction))
        ends = np.cumsum([each.service.shape[1] for each in trials])
        parts = zip(trials, np.split(np.maximum(b.value, 0.0), ends[:-1]), strict=True)
        rules, shares = zip(*(trial.rule(part) for trial, part in parts), strict=True)
        amount = max(0.0, float(scale.value)) * unit
        plan, overrun = covering_plan(group, rules, np.array(shares), base + amount * direction)
        return Outcome(np.array([amount]), plan, overrun, cut)

    def _without_solver(self, base: Floats, direction: Floats, cut: Cut) -> Outcome:
        """Serve the types one at a time, which is always possible."""
        solo = self.group.solo
        amount = max(0.0, 1 - (base / solo).sum()) / (direction / solo).sum()
        plan, overrun = covering_plan(self.group, [], np.empty(0), base + amount * direction)
        return Outcome(np.array([amount]), plan, overrun, cut)


class _Trial:
    """The variables b[a,π] of one set of links to try."""

    def __init__(self, group: Group, tried: Bools) -> None:
        from scipy import sparse

        most = (np.array(group.shape) - 1) * tried
        self.tried = tried
        self.states = combinatorics.all_states(most)
        self.matchings, self.state_of, self.matching_of = combinatorics.maximal_matchings(
            group.needs, most, group.max_swaps
        )
        chances = combinatorics.state_chances(group.given(tried), self.states)
        rewards = sparse.csr_matrix(self.matchings)[self.matching_of] @ sparse.diags(group.q)
        self.service = (sparse.diags(chances[self.state_of]) @ rewards).T  # P(a)·r(a,π)
        variables = np.arange(len(self.state_of))
        self.same_state = sparse.csr_matrix((np.ones(len(variables)), (self.state_of, variables)))

    def support(self, weights: Floats) -> float:
        heaviest = np.zeros(len(self.states))
        np.maximum.at(heaviest, self.state_of, weights @ self.service)
        return float(heaviest.sum())

    def rule(self, b: Floats) -> tuple[TableRule, float]:
        """Return the rule that the solver's b describes, and the share of the time it takes."""
        time_taken = float((self.same_state @ b).max())
        shares = b / (time_taken or 1.0)
        rows = np.flatnonzero(shares)
        states, matchings = self.states[self.state_of[rows]], self.matchings[self.matching_of[rows]]
        rule = TableRule(self.tried, states, matchings, shares[rows], self.service @ shares)
        return rule, time_taken


def _solved(problem: Any, deadline: float) -> bool:
    """Solve with HiGHS. Return False if time ran out, and raise if it ended any other way."""
    import cvxpy as cp

    if (seconds := deadline - time.monotonic()) <= 0:
        return False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The status is checked below.
            _interruptibly(lambda: problem.solve(solver=cp.HIGHS, time_limit=seconds, **TOLERANCES))
        status = problem.status
    except cp.SolverError:
        status = "solver error"
    if status not in (cp.OPTIMAL, cp.USER_LIMIT):
        raise SolverError(f'HiGHS could not solve the enumerated LP: {status}. Try "generate".')
    return bool(status == cp.OPTIMAL)


def _interruptibly(work: Callable[[], object]) -> None:
    """Run `work` in a thread, because Ctrl-C cannot reach one that is inside HiGHS."""
    done: Future[object] = Future()

    def run() -> None:
        try:
            done.set_result(work())
        except BaseException as error:
            done.set_exception(error)

    worker = Thread(target=run, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.2)
        progress.report("Solving the enumerated LP")
    done.result()
