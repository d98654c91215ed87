"""Searches that suit stored pairs: none for unlimited storage, and a head start for many links."""

import numpy as np

from capacity.lp.bounds import ROUNDING, Cut, Goal, Outcome, Plan, covering_plan, solo_cut
from capacity.lp.generation import Generator, Search
from capacity.lp.oracles.protocol import Reply
from capacity.lp.oracles.stored.limits import cut_from, shared_limits
from capacity.lp.oracles.stored.oracle import StoredOracle
from capacity.lp.oracles.stored.packing import pack
from capacity.lp.oracles.stored.timetable import timetable
from capacity.support.arrays import Floats

# The master LP is dense in the types. With more than these it gains nothing in a minute.
_MASTER_TYPES = 1_000


def stored_generator(oracle: StoredOracle) -> Generator:
    """Choose the search for a group that keeps pairs."""
    if oracle.pools.free.all():
        return Pooled(oracle)
    return Timetabled(oracle) if oracle.has_teams else Generator(oracle)


class Pooled(Generator):
    """A generator for a group whose types all swap whenever the pools allow.

    Its region is a few inequalities, so it needs no columns.
    """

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


class Timetabled(Generator):
    """A generator that starts from a timetable, since teams find their way only slowly."""

    oracle: StoredOracle

    def maximise(self, search: Search, objective: Floats, goal: Goal) -> Outcome:
        """Make a timetable for the load, and go on by column generation if that can help."""
        solos, base = self.oracle.solos, search.base
        direction = search.demands @ (objective / (search.demands.T @ (1 / solos.rates)))
        cut = self._cheap_cut(base, direction)
        wanted = base + cut.reach(base, direction) / 2 * direction
        rule = timetable(self.oracle.pools, solos, wanted)
        if len(base) <= _MASTER_TYPES or len(objective) > 1 or base.any():
            self.keep(Reply(rule, cut))
            return search.by_master(objective, goal)
        along = search.demands[:, 0]
        served = (along > 0) & (rule.service > 0)
        amount = float((rule.service[served] / along[served]).min(initial=cut.reach(base, along)))
        plan, overrun = covering_plan(solos, [rule], np.ones(1), amount * along)
        return Outcome(np.array([amount]), plan, overrun, cut)

    def _cheap_cut(self, base: Floats, direction: Floats) -> Cut:
        """Return the tightest of the limits of one type, of one link, and of `max_swaps`."""
        group, solos = self.group, self.oracle.solos
        cuts = [solo_cut(solos, base, direction)]
        for limit in shared_limits(group, group.links):
            weights = np.isin(group.requests, limit.requests) / group.q
            cuts.append(cut_from(group, weights, [(1.0, limit)], solos.limits))
        return min(cuts, key=lambda cut: cut.reach(base, direction))
