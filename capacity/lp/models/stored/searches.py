"""Two cases in which plain column generation does not suit stored pairs.

If every link has unlimited storage, the region is a few inequalities and needs no columns. If the
links are so many that they run in teams, each column serves few types, so many are made at first.
"""

import heapq
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from capacity.lp.bounds import ROUNDING, Outcome, Policy, PolicyMixture
from capacity.lp.column_generation import ColumnGeneration, GroupSolver
from capacity.lp.highs import solve_packing_lp
from capacity.lp.models.stored.inequalities import cut_from
from capacity.lp.models.stored.oracle import StoredOracle
from capacity.lp.models.stored.policies import Phase, StoredPolicy
from capacity.lp.models.stored.single_class import StoredSingleClass
from capacity.lp.protocols import Priced
from capacity.lp.step_length import Incumbent
from capacity.lp.stopping import StoppingRule
from capacity.support import progress
from capacity.support.arrays import Floats

# The master LP is dense in the types. With more than these it gains nothing in a minute.
_MASTER_TYPES = 1_000

# Rounds of multiplicative weights go on until each type has been served in this many, on average.
_VISITS = 40
_MOST_ROUNDS = 2_000

# A type's weight falls by e to this power as it gets ahead by the mean of all.
_FAIRNESS = 6.0


def solver_for(oracle: StoredOracle) -> GroupSolver:
    """Choose the search for a group that keeps pairs.

    If all its storage is unlimited, one small LP does. If its links are so many that they are split
    into teams with an MDP each, column generation starts from heuristic columns.
    """
    if oracle.decomposition.stateless.all():
        return UnlimitedStorageSolver(oracle)
    return TeamSolver(oracle) if oracle.has_teams else GroupSolver(oracle)


class UnlimitedStorageSolver(GroupSolver):
    """Solves a group with no state, whose region is given by its coupling constraints alone.

    On 12 links it is 15 times as fast as column generation.
    """

    oracle: StoredOracle

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Maximise objective·x such that the search's base + demands·x meets every constraint.

        The constraints are each link's supply of pairs, and `max_swaps`. One policy serves the
        answer, and the LP's dual prices give the cut. The LP is solved outright, so `stopping` is
        not needed.
        """
        group, decomposition = self.group, self.oracle.decomposition
        per_request = decomposition.loads / group.q
        spare = np.maximum(1 - per_request @ search.base, 0.0)
        loads = per_request @ search.demands
        # In these units no variable can pass 1, so the cap of 2 never binds or takes a price.
        units = 1 / loads.max(axis=0)
        rows = [(np.flatnonzero(row), row[row > 0]) for row in loads * units]
        amounts, prices = solve_packing_lp(objective * units, rows, spare, most=2.0)
        amounts *= units

        wanted = search.base + search.demands @ amounts
        overrun = max(1.0, float((per_request @ wanted).max())) * (1 + ROUNDING)
        # There is no MDP to run, so the policy has one empty phase and only its rates of swaps.
        policy = decomposition.policy([()], np.ones(1), wanted / group.q * (1 + ROUNDING))

        factors = prices / [constraint.bound for constraint in decomposition.coupling]
        priced = zip(factors.tolist(), decomposition.coupling, strict=True)
        terms = [(factor, constraint) for factor, constraint in priced if factor]
        weights = decomposition.costs(factors) / group.q
        cut = cut_from(group, weights, terms, self.oracle.single_class.inequalities)
        outcome = Outcome(amounts, PolicyMixture(group, (policy,), np.ones(1)), overrun, cut)
        self.warm.keep_outcome(outcome)
        return outcome


class TeamSolver(GroupSolver):
    """Solves a group whose links run in teams, starting from many heuristic columns."""

    oracle: StoredOracle

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Make policies for the load by heuristics, then run column generation if that can help.

        The aim is to maximise objective·x with the search's base + demands·x in the region. The
        policies are a timetable of single types, and then rounds of multiplicative weights. They
        are the answer if they meet the stopping rule, or if the types are too many for a master LP.
        """
        base, one_direction = search.base, len(objective) == 1 and not search.base.any()
        if one_direction:
            direction = search.demands[:, 0]
        else:  # Aim at each demand in proportion to its objective for the time that it takes alone.
            time_alone = search.demands.T @ (1 / self.single_class.rates)
            direction = search.demands @ (objective / time_alone)
        cut = self.oracle.single_class.cheap_cut(base, direction)
        # The best mixture along the ray from 0, which needs no mixture to serve its base. It is
        # returned only if `one_direction`, when the base is indeed 0.
        best = Incumbent(self.single_class, 0 * base, direction, None)
        upper, scale = cut.step_length(base, direction), float(objective[0])

        def done() -> bool:
            return one_direction and stopping.stops_at(scale * best.lower, scale * upper)

        # The heuristics need rates to aim at: take those halfway to the upper bound.
        wanted = base + upper / 2 * direction
        policies: list[Policy] = [timetable(self.oracle.single_class, wanted)]
        best.offer(policies, np.ones(1), policies[0].service)
        halfway = replace(stopping, deadline=stopping.deadline.share(1 / 2))
        has_master = len(base) <= _MASTER_TYPES or not one_direction
        for rounds, (policy, service) in enumerate(self._multiplicative_weights(wanted), 1):
            policies.append(policy)
            # Offer the rounds so far in equal shares, without the timetable.
            best.offer(policies[1:], np.full(rounds, 1 / rounds), service)
            if done() or (halfway if has_master else stopping).expired:
                break
        if done() or not has_master:
            return best.outcome(cut)
        for policy in policies:
            self.warm.keep(Priced(policy, cut))
        return search.run(objective, stopping)

    def _multiplicative_weights(self, wanted: Floats) -> Iterator[tuple[Policy, Floats]]:
        """Yield policies that each favour the types furthest behind the rates `wanted`.

        With each comes the mean service of all the policies so far.
        """
        asked = wanted > 0
        total, visits, rounds = np.zeros(len(wanted)), 0, 0
        while visits < _VISITS * len(wanted) and rounds < _MOST_ROUNDS:
            served = total[asked] / wanted[asked]
            lead = served / (served.mean() or 1.0)
            weights = np.zeros(len(wanted))
            # Capping the lead at 3 keeps every weight from vanishing.
            weights[asked] = np.exp(-_FAIRNESS * np.minimum(lead - lead.min(), 3)) / wanted[asked]
            policy = self.oracle.policy(weights)
            total, rounds = total + policy.service, rounds + 1
            visits += int(np.count_nonzero(policy.service))
            yield policy, total / rounds


def timetable(single_class: StoredSingleClass, wanted: Floats) -> StoredPolicy:
    """Return a policy that serves a large multiple of the rates `wanted`, by list scheduling.

    Each type is a job that has its links to itself, under its single-class policy, for as long as
    it needs. Whenever links fall idle, the types whose links have most left to do start first.
    """
    group, decomposition = single_class.group, single_class.decomposition
    swaps = wanted / group.q
    asked = np.flatnonzero(wanted).tolist()
    # A type has one single-class policy, or none if it has no MDP.
    policies = {i: policy for i in asked for policy in single_class.phases[i] or ()}
    durations = {i: swaps[i] / policy.occupation.swaps[0] for i, policy in policies.items()}
    # Each type's links, padded with a dummy link that is never busy and has nothing to do.
    dummy = len(group.switch.links)
    most_links = max((len(policy.block.links) for policy in policies.values()), default=0)
    links = np.full((len(wanted), most_links + 1), dummy)
    work_left, busy = np.zeros(dummy + 1), np.zeros(dummy + 1, dtype=bool)
    for i, policy in policies.items():
        links[i, : len(policy.block.links)] = policy.block.links
        work_left[list(policy.block.links)] += durations[i]

    waiting = np.array(list(policies), np.int64)
    running: list[tuple[float, int]] = []  # A heap of finishing times, each with its type.
    phases, lengths = list[Phase](), list[float]()
    now, spare_swaps = 0.0, decomposition.max_swaps or np.inf
    while waiting.size or running:
        progress.report("Timetabling the types", 1 - len(waiting) / len(policies))
        ready = waiting[~busy[links[waiting]].any(axis=1)]
        urgency = work_left[links[ready]].sum(axis=1)
        for i in ready[np.argsort(-urgency, kind="stable")].tolist():
            block = policies[i].block
            if block.spec.most_swaps <= spare_swaps and not busy[links[i]].any():
                busy[list(block.links)] = True
                spare_swaps -= block.spec.most_swaps
                work_left[list(block.links)] -= durations[i]
                heapq.heappush(running, (now + durations[i], i))
                waiting = waiting[waiting != i]
        # The policies now running form a phase, which lasts until the first of them finishes.
        end = running[0][0]
        phases.append(tuple(policies[i] for _, i in running))
        lengths.append(end - now)
        now = end
        while running and running[0][0] <= now:
            _, finished = heapq.heappop(running)
            block = policies[finished].block
            busy[list(block.links)] = False
            spare_swaps += block.spec.most_swaps
    if not now:
        return decomposition.policy([()], np.ones(1), 0 * swaps)
    # Serving `wanted` takes `now` slots, or more if links with unlimited storage cannot keep up.
    coupling_load = float((decomposition.loads @ swaps).max(initial=0.0))
    return decomposition.policy(phases, np.array(lengths) / now, swaps / max(now, coupling_load))
