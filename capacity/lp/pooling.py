"""Unlimited storage on every link. The region is then a few inequalities, and needs no search."""

import numpy as np

from capacity.lp.bounds import ROUNDING, Goal, Outcome, Plan
from capacity.lp.generation import Generator, Search
from capacity.lp.oracles.stored.limits import cut_from
from capacity.lp.oracles.stored.oracle import StoredOracle
from capacity.lp.oracles.stored.packing import pack
from capacity.support.arrays import Floats


class Pooled(Generator):
    """A generator for a group whose types all swap whenever the pools allow."""

    oracle: StoredOracle

    def maximise(self, search: Search, objective: Floats, goal: Goal) -> Outcome:
        """Solve the LP over those inequalities, and make the one rule that serves its answer."""
        group, pools = self.group, self.oracle.pools
        per_request = pools.loads / group.q
        spare, loads = np.maximum(1 - per_request @ search.base, 0.0), per_request @ search.demands
        units = 1 / loads.max(axis=0)
        rows = [(np.flatnonzero(row), row[row > 0]) for row in loads * units]
        amounts, prices = pack(objective * units, rows, spare, most=2.0)
        amounts *= units

        wanted = search.base + search.demands @ amounts
        overrun = max(1.0, float((per_request @ wanted).max())) * (1 + ROUNDING)
        rule = pools.rule([()], np.ones(1), wanted / group.q * (1 + ROUNDING))
        factors = prices / [limit.bound for limit in pools.limits]
        terms = [term for term in zip(factors.tolist(), pools.limits, strict=True) if term[0]]
        cut = cut_from(group, pools.costs(factors) / group.q, terms, self.oracle.solos.limits)
        outcome = Outcome(amounts, Plan(group, (rule,), np.ones(1)), overrun, cut)
        self.remember(outcome)
        return outcome
