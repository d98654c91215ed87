"""Two cases in which plain column generation does not suit stored pairs.

If every link has unlimited storage, the region is a few inequalities and needs no columns. If the
links are too many for one good MDP, a master LP would need very many columns, so good mixtures are
first made without it, by multiplicative weights (Arora, Hazan and Kale 2012).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from capacity.lp.bounds import ROUNDING, Outcome, Policy, PolicyMixture
from capacity.lp.column_generation import ColumnGeneration, GroupSolver
from capacity.lp.highs import solve_packing_lp
from capacity.lp.models.stored.inequalities import cut_from
from capacity.lp.models.stored.oracle import StoredOracle
from capacity.lp.models.stored.timetable import timetable
from capacity.lp.protocols import Priced
from capacity.lp.step_length import Incumbent
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Floats
from capacity.support.deadlines import overdue

# The master LP is dense in the types. With more than these it gains nothing in a minute.
_MASTER_TYPES = 1_000

# Rounds of multiplicative weights go on until each type has been served in this many, on average.
_VISITS = 40
_MOST_ROUNDS = 2_000

# A type's weight falls by e to this power as it gets ahead by the mean of all.
_FAIRNESS = 6.0


class _Mixture(NamedTuple):
    """Policies, their shares of the time, and the rates that they then serve."""

    policies: tuple[Policy, ...]
    shares: Floats
    service: Floats


def solver_for(oracle: StoredOracle) -> GroupSolver:
    """Choose the search for a group that keeps pairs.

    If all its storage is unlimited, one small LP does. If its links are so many that they are split
    into teams with an MDP each, column generation starts from heuristic columns.
    """
    if oracle.decomposition.stateless.all():
        return UnlimitedStorageSolver(oracle)
    if oracle.single_class.solves_the_group or (overdue() and not oracle.has_teams):
        return SingleClassSolver(oracle)
    return ManyLinksSolver(oracle) if oracle.has_teams else GroupSolver(oracle)


class SingleClassSolver(GroupSolver):
    """Serves one type at a time, with no search: where that is best, or there is no time left."""

    oracle: StoredOracle

    def shoot_ray(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Outcome:
        """Bound the largest ρ with base + ρ·direction in Λ. Only a base not 0 needs a search."""
        if base.any():
            return super().shoot_ray(base, direction, stopping)
        cut = self.oracle.single_class.cheap_cut(base, direction)
        return Incumbent(self.single_class, base, direction, None).outcome(cut)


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


class ManyLinksSolver(GroupSolver):
    """Solves a group with too many links for one good MDP, starting from heuristic mixtures."""

    oracle: StoredOracle

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Make policies for the load by heuristics, then run column generation if that can help.

        The aim is to maximise objective·x with the search's base + demands·x in the region. The
        heuristics' best mixture is the answer if it meets the stopping rule, or if the types are
        too many for a master LP.
        """
        base, one_direction = search.base, len(objective) == 1 and not search.base.any()
        if one_direction:
            direction = search.demands[:, 0]
        else:  # Aim at each demand in proportion to its objective for the time that it takes alone.
            time_alone = search.demands.T @ (1 / self.single_class.rates)
            direction = search.demands @ (objective / time_alone)
        cut = self.oracle.single_class.cheap_cut(base, direction)
        upper, scale = cut.step_length(base, direction), float(objective[0])
        # The heuristics need rates to aim at: failing a direction, those halfway to the cut.
        wanted = direction if one_direction else base + upper / 2 * direction
        best = Incumbent(self.single_class, 0 * base, wanted, None)

        def done() -> bool:
            return one_direction and stopping.stops_at(scale * best.lower, scale * upper)

        has_master = len(base) <= _MASTER_TYPES or not one_direction
        deadline = stopping.deadline.share(1 / 2) if has_master else stopping.deadline
        columns: dict[Policy, None] = {}
        for mixture in self._mixtures(wanted, best):
            columns.update(dict.fromkeys(mixture.policies))
            best.offer(mixture.policies, mixture.shares, mixture.service)
            if done() or deadline.expired:
                break
        if done() or not has_master:
            return best.outcome(cut)
        for policy in columns:
            self.warm.keep(Priced(policy, cut))
        return search.run(objective, stopping)

    def _mixtures(self, wanted: Floats, best: Incumbent) -> Iterator[_Mixture]:
        """Yield mixtures that aim at a large multiple of `wanted`. `best` has the one to beat.

        The cheap ones come first: a timetable, which suits sparse demand, and policies with one
        waiting pair, which suit dense. If those cannot serve some types, teams take turns with
        them. Last, teams serve every type.
        """
        yield _mean_of([timetable(self.oracle.single_class, wanted)], [1.0])
        waiting = None
        for waiting in self._with_one_waiting_pair(wanted, best.lower):
            yield waiting
        only_teams = self._in_teams(wanted, lambda: best.lower)
        yield next(only_teams)  # Its first round settles the teams' size, so it must see all types.
        if waiting is not None and (rest := wanted * (waiting.service == 0)).any():
            for teams in self._in_teams(rest, lambda: 0.0):
                yield _in_turn(waiting, teams, wanted)
        yield from only_teams

    def _with_one_waiting_pair(self, wanted: Floats, to_beat: float) -> Iterator[_Mixture]:
        """Yield, after each stage of a search toward `wanted`, the best mean of the last stages.

        There is no search if one waiting pair cannot make `to_beat` times the swaps wanted in all.
        """
        group, family = self.group, self.oracle.waiting
        if family is None:
            return
        swaps = group.spread(wanted / group.q)[list(family.requests)]
        if family.best(np.sign(swaps)).swaps.sum() < to_beat * swaps.sum():
            return
        stages: list[Policy] = []
        rounds: list[int] = []
        for length, policy in family.toward(swaps):
            stages.append(self.oracle.decomposition.policy_of((policy,)))
            rounds.append(length)
            # The first stages may be far from the best weights, so try leaving them out.
            means = [_mean_of(stages[first:], rounds[first:]) for first in range(len(stages))]
            reached = wanted * (means[0].service > 0)
            yield min(means, key=lambda mean: _time_to_serve(mean.service, reached))

    def _in_teams(self, wanted: Floats, to_beat: Callable[[], float]) -> Iterator[_Mixture]:
        """Yield the mean of ever more policies of teams of links, by multiplicative weights.

        Each round favours the types furthest behind the rates `wanted`. The search is given up if
        it cannot be expected to serve `to_beat()` times those.
        """
        asked = wanted > 0
        policies: list[Policy] = []
        total, visits, promise = np.zeros(len(wanted)), 0, 0.0
        while visits < _VISITS * len(wanted) and len(policies) < _MOST_ROUNDS:
            served = total[asked] / wanted[asked]
            lead = served / (served.mean() or 1.0)
            weights = np.zeros(len(wanted))
            # Capping the lead at 3 keeps every weight from vanishing.
            weights[asked] = np.exp(-_FAIRNESS * np.minimum(lead - lead.min(), 3)) / wanted[asked]
            policies.append(self.oracle.policy(weights))
            service, rounds = policies[-1].service, len(policies)
            total, visits = total + service, visits + int(np.count_nonzero(service))
            yield _Mixture(tuple(policies), np.full(rounds, 1 / rounds), total / rounds)
            # If a round's policy is the best for its weights, no mixture passes this multiple.
            promise += float(weights @ service / (weights @ wanted))
            if promise / rounds < to_beat():
                return


def _mean_of(policies: Sequence[Policy], times: Sequence[float]) -> _Mixture:
    """Return the mixture that runs `policies` in proportion to `times`."""
    shares = np.array(times) / sum(times)
    return _Mixture(tuple(policies), shares, shares @ np.array([p.service for p in policies]))


def _in_turn(first: _Mixture, second: _Mixture, wanted: Floats) -> _Mixture:
    """Share the time between two mixtures, as each needs it to serve its own types' `wanted`."""
    first_time, second_time = (
        _time_to_serve(each.service, wanted * (each.service > 0)) for each in (first, second)
    )
    share = first_time / (first_time + second_time)
    return _Mixture(
        first.policies + second.policies,
        np.append(share * first.shares, (1 - share) * second.shares),
        share * first.service + (1 - share) * second.service,
    )


def _time_to_serve(service: Floats, wanted: Floats) -> float:
    """Return the time in which `service` in a slot gives all that is `wanted`. It may be ∞."""
    with np.errstate(divide="ignore", over="ignore"):
        return float((wanted[wanted > 0] / service[wanted > 0]).max(initial=0.0))
