"""Searches that suit stored pairs: none for unlimited storage, and a head start for many links."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from capacity.lp.bounds import ROUNDING, Cut, Outcome, Policy, PolicyMixture, single_class_cut
from capacity.lp.column_generation import ColumnGeneration, GroupSolver
from capacity.lp.highs import solve_packing_lp
from capacity.lp.models.stored.limits import cut_from, shared_limits
from capacity.lp.models.stored.oracle import StoredOracle
from capacity.lp.models.stored.timetable import timetable
from capacity.lp.protocols import Priced
from capacity.lp.step_length import Incumbent
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Floats

# The master LP is dense in the types. With more than these it gains nothing in a minute.
_MASTER_TYPES = 1_000

# Rounds go on until each type has been served in this many of them, on average.
_VISITS = 40
_MOST_ROUNDS = 2_000

# A type's weight falls by e to this power as it gets ahead by the mean of all.
_FAIRNESS = 6.0


def stored_generator(oracle: StoredOracle) -> GroupSolver:
    """Choose the search for a group that keeps pairs."""
    if oracle.pools.free.all():
        return Pooled(oracle)
    return Teamed(oracle) if oracle.has_teams else GroupSolver(oracle)


class Pooled(GroupSolver):
    """A generator for a group whose types all swap whenever the pools allow.

    Its region is a few inequalities, so it needs no columns.
    """

    oracle: StoredOracle

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Solve the LP over those inequalities, and make the one rule that serves its answer."""
        group, pools = self.group, self.oracle.pools
        per_request = pools.loads / group.q
        spare, loads = np.maximum(1 - per_request @ search.base, 0.0), per_request @ search.demands
        units = 1 / loads.max(axis=0)
        rows = [(np.flatnonzero(row), row[row > 0]) for row in loads * units]
        amounts, prices = solve_packing_lp(objective * units, rows, spare, most=2.0)
        amounts *= units

        wanted = search.base + search.demands @ amounts
        overrun = max(1.0, float((per_request @ wanted).max())) * (1 + ROUNDING)
        policy = pools.policy([()], np.ones(1), wanted / group.q * (1 + ROUNDING))
        factors = prices / [limit.bound for limit in pools.limits]
        terms = [term for term in zip(factors.tolist(), pools.limits, strict=True) if term[0]]
        cut = cut_from(
            group, pools.costs(factors) / group.q, terms, self.oracle.single_class.limits
        )
        outcome = Outcome(amounts, PolicyMixture(group, (policy,), np.ones(1)), overrun, cut)
        self.warm.keep_outcome(outcome)
        return outcome


class Teamed(GroupSolver):
    """A generator for many links. One rule then serves few types, so it starts with many rules."""

    oracle: StoredOracle

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Make rules for the load, and go on by column generation if that can help."""
        base, one_direction = search.base, len(objective) == 1 and not search.base.any()
        if one_direction:
            direction = search.demands[:, 0]
        else:
            direction = search.demands @ (
                objective / (search.demands.T @ (1 / self.single_class.rates))
            )
        cut, reach = (
            self._cheap_cut(base, direction),
            Incumbent(self.single_class, 0 * base, direction, None),
        )
        upper = cut.step_length(base, direction)
        worth = float(objective[0])

        def enough() -> bool:
            return one_direction and stopping.stops_at(worth * reach.lower, worth * upper)

        wanted = base + upper / 2 * direction
        policies: list[Policy] = [timetable(self.oracle.pools, self.oracle.single_class, wanted)]
        reach.offer(policies, np.ones(1), policies[0].service)
        halfway = replace(stopping, deadline=stopping.deadline.share(1 / 2))
        has_master = len(base) <= _MASTER_TYPES or not one_direction
        for policy, service in self._rounds(wanted):
            policies.append(policy)
            reach.offer(policies[1:], np.full(len(policies) - 1, 1 / (len(policies) - 1)), service)
            if enough() or (halfway if has_master else stopping).expired:
                break
        if enough() or not has_master:
            return reach.outcome(cut)
        for policy in policies:
            self.warm.keep(Priced(policy, cut))
        return search.run(objective, stopping)

    def _rounds(self, wanted: Floats) -> Iterator[tuple[Policy, Floats]]:
        """Yield rules that favour the types left furthest behind, and their mean service."""
        asked = wanted > 0
        total, visits, rounds = np.zeros(len(wanted)), 0, 0
        while visits < _VISITS * len(wanted) and rounds < _MOST_ROUNDS:
            served = total[asked] / wanted[asked]
            lead = served / (served.mean() or 1.0)
            weights = np.zeros(len(wanted))
            weights[asked] = np.exp(-_FAIRNESS * np.minimum(lead - lead.min(), 3)) / wanted[asked]
            policy = self.oracle.policy(weights)
            total, rounds = total + policy.service, rounds + 1
            visits += int(np.count_nonzero(policy.service))
            yield policy, total / rounds

    def _cheap_cut(self, base: Floats, direction: Floats) -> Cut:
        """Return the tightest of the limits of one type, of one link, and of `max_swaps`."""
        group, single_class = self.group, self.oracle.single_class
        cuts = [single_class_cut(single_class, base, direction)]
        for limit in shared_limits(group, group.links):
            weights = np.isin(group.requests, limit.requests) / group.q
            cuts.append(cut_from(group, weights, [(1.0, limit)], single_class.limits))
        return min(cuts, key=lambda cut: cut.step_length(base, direction))
