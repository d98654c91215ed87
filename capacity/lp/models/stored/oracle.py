"""The pricing oracle of a group that keeps pairs.

    maximise weights·λ over Λ  =  maximise the long-run reward, with weights·q paid for each swap

Each cluster of links solves its own MDP (`subproblems.py`). If links with unlimited storage couple
the clusters, an inner column generation finds a price for their pairs (`decomposition.py`). Where
an MDP is only approximate, policies with one waiting pair compete with it (`waiting.py`).
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capacity.lp.bounds import Cut, Policy, PolicyMixture
from capacity.lp.groups import Group
from capacity.lp.models.stored.decomposition import Decomposition
from capacity.lp.models.stored.filling import split_off_fills
from capacity.lp.models.stored.inequalities import (
    Inequality,
    cut_from,
    tightest_cut,
)
from capacity.lp.models.stored.mdp import Block
from capacity.lp.models.stored.policies import (
    Phase,
    StationaryPolicy,
    StoredPolicy,
    gain_of,
    split_by_memory,
)
from capacity.lp.models.stored.policy_iteration import MDPSolver
from capacity.lp.models.stored.single_class import StoredSingleClass
from capacity.lp.models.stored.subproblems import Subproblem, extrapolate, subproblem_for
from capacity.lp.models.stored.waiting import WaitingPolicies, WaitingPolicy, can_wait_for
from capacity.lp.protocols import Oracle, Priced
from capacity.model import hardware_of
from capacity.support.arrays import Floats
from capacity.support.deadlines import NEVER, Deadline

# The inner column generation stops when a new phase would add less than this share to the gain.
_INNER_GAP = 2e-11
_MOST_INNER_ITERATIONS = 200

# Where the bounds cannot meet, a new policy is not worth a column unless it gains this share more.
_WORTHWHILE = 3e-4
_POLICIES_REMEMBERED = 200

# Builds the oracle of the same links when they keep nothing, if there is one.
OneSlotFactory = Callable[[], Oracle | None]


class _Optimum(NamedTuple):
    """A policy, the coupling constraints' dual prices, and the rewards net of those prices."""

    policy: StoredPolicy
    prices: Floats
    net_rewards: Floats


class StoredOracle(Oracle):
    """Adds up the clusters' policies into a column, and their inequalities into a cut.

    It is exact if every cluster's own MDP fits. Otherwise its columns and its cuts stay apart.

    Attributes:
        has_teams: Whether some cluster has so many links that it is split into teams.
    """

    single_class: StoredSingleClass
    iterative = True

    def __init__(
        self,
        single_class: StoredSingleClass,
        subproblems: Sequence[Subproblem],
        one_slot: OneSlotFactory = lambda: None,
    ) -> None:
        """Take a subproblem for each cluster (links that share an MDP), and gauge pricing's cost.

        `one_slot` builds, on first use, the oracle of the same links keeping nothing, or returns
        None.
        """
        self.group, self.decomposition = single_class.group, single_class.decomposition
        self.single_class, self._subproblems = single_class, subproblems
        self._make_one_slot = one_slot
        self.exact = all(each.exact for each in subproblems)
        self.has_teams = any(each.has_teams for each in subproblems)
        work = sum(each.work for each in subproblems)
        # Rules of thumb that turn the steps in a pass over the MDPs into states and into time.
        self.size = int(work / 4)
        self.microseconds = 1_000 * (1 + len(subproblems)) + work / 10
        self._phases: list[Phase] = [()]  # The first columns of the inner column generation.
        self._returned: list[Policy] = []

    @classmethod
    def of(cls, group: Group, one_slot: OneSlotFactory = lambda: None) -> "StoredOracle":
        """Return a group's oracle, with the most exact subproblem that fits each cluster.

        A cluster is a set of links that share an MDP, and each gets an equal share of the work
        allowed. `one_slot` builds the oracle of the same links keeping nothing, or returns None.
        """
        decomposition, solver = Decomposition(group), MDPSolver()
        single_class = StoredSingleClass(decomposition, solver)
        clusters, swaps_alone = decomposition.clusters(), group.spread(single_class.rates / group.q)
        subproblems = [
            subproblem_for(cluster, solver, swaps_alone, 1 / len(clusters)) for cluster in clusters
        ]
        return cls(single_class, subproblems, one_slot)

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Maximise weights·λ to within `tolerance`, by policy iteration on each cluster's MDP.

        Returns a policy and a cut. The cut's weights are rescaled so that the largest reward is 1.
        """
        unit = float((weights * self.group.q).max()) or 1.0
        rewards, tolerance = weights * self.group.q / unit, tolerance / unit
        weights = rewards / self.group.q
        optimum = self._optimise(rewards, tolerance)
        cut = self._cut(weights, optimum, tolerance)
        policy = optimum.policy if self.exact else self._best_known(optimum.policy, weights)
        return Priced(policy, cut)

    def policy(self, weights: Floats) -> Policy:
        """Return a policy of the MDPs that is good for `weights`, without the cost of a cut."""
        rewards = weights * self.group.q
        return self._optimise(rewards / rewards.max(), 0.0).policy

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Move every approximate subproblem to larger MDPs, and tell whether any could move."""
        refined = [each.refine(deadline) for each in self._subproblems]
        return any(refined)

    def estimate(self, lower: float, margin_by: Callable[[Oracle], float]) -> float | None:
        """Extrapolate from the margins at two lengths of epoch to a length of 1 slot.

        The epoch length is the slots between decisions. `margin_by` finds the margin under a given
        oracle. `lower` belongs to the protocol, and is not needed. Returns None if there is no
        estimate.
        """

        def margin_with(subproblems: Sequence[Subproblem]) -> float:
            oracle = StoredOracle(self.single_class, subproblems)
            oracle.waiting = None  # Those policies have no period, and would bend the line.
            return margin_by(oracle)

        return extrapolate(self._subproblems, margin_with)

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Differentiate weights·(the mixture's service) in each link's p, with its policies fixed.

        An unlimited link's slope is its dual price times the derivative of the pairs that it makes.

        The other links' slopes are the derivatives of their MDPs' gains, at rewards net of those
        prices. Policies that keep nothing are differentiated by their own oracle.
        """
        group, decomposition = self.group, self.decomposition
        rewards, unlimited = weights * group.q, decomposition.unlimited_links
        prices = self._optimise(rewards, 0.0).prices if unlimited else np.zeros(0)
        by_link = np.zeros(len(group.switch.links))
        for link, price in zip(unlimited, prices, strict=False):
            storage = hardware_of(group.switch).storages[link]
            derivative = storage.fresh_slope(storage.width)
            by_link[link] = price * (derivative @ np.arange(len(derivative)))

        fills, mixture = split_off_fills(mixture)
        stored, one_slot_share, rest = split_by_memory(mixture)
        net_rewards = group.spread(decomposition.net_rewards(rewards, prices))
        running = _time_shares(stored)
        for block, distribution in _distributions_by_block(running).items():
            by_link[list(block.links)] += self._gain_gradient(block, distribution, net_rewards)
        for share, fill in fills:
            reward = net_rewards[group.requests[fill.request]]
            by_link[fill.links.position] += share * reward * fill.swap_slopes()
        for share, policy in running:
            if isinstance(policy, WaitingPolicy):
                gradient = policy.gain_gradient(net_rewards[list(policy.requests)])
                by_link[list(policy.family.links)] += share * gradient
        slopes = by_link[list(group.links)]
        if one_slot_share and self._one_slot:
            rest = PolicyMixture(self._one_slot.group, rest.policies, rest.shares)
            slopes += one_slot_share * self._one_slot.slopes(weights, rest)
        return slopes

    def _gain_gradient(self, block: Block, distribution: Floats, rewards: Floats) -> Floats:
        """Return the derivative of a block's optimal gain in a slot in each of its links' p.

        It is π·(dP/dp)·U (Schweitzer 1968), where π is the stationary `distribution` of the
        post-decision states and U the optimal values before deciding.
        """
        solver, own = self.single_class.solver, rewards[list(block.requests)]
        mdp = solver.mdp(block.spec)
        values = np.where(mdp.is_post, solver.solve(block.spec, own).values, -np.inf)
        pre_values, _ = mdp.greedy_step(own, values)
        places = range(len(block.links))
        per_epoch = [distribution @ mdp.expectation_derivative(pre_values, k) for k in places]
        return np.array(per_epoch) / block.spec.epoch_slots

    def _optimise(self, rewards: Floats, tolerance: float) -> _Optimum:
        """Find the best policy for these rewards for swaps, by Dantzig–Wolfe column generation.

        A column is a phase: the policies of all the clusters' MDPs, run side by side. The master LP
        prices the pairs of the links with unlimited storage, and the MDPs answer with a new phase.
        With no such link, one phase does. Half of `tolerance` goes to the MDPs, and half to
        stopping.
        """
        group, decomposition = self.group, self.decomposition
        if not decomposition.unlimited_links:
            phase, all_offered = self._best_phase(rewards, tolerance), np.full(len(rewards), np.inf)
            policy = decomposition.policy([phase], np.ones(1), all_offered)
            return _Optimum(policy, np.zeros(0), rewards)
        phases, ceilings = list(self._phases), self.single_class.ceilings / group.q
        for _ in range(_MOST_INNER_ITERATIONS):
            policy, prices = decomposition.solve_master(rewards, phases, ceilings)
            net_rewards = decomposition.net_rewards(rewards, prices)
            phase = self._best_phase(net_rewards, tolerance / 2)
            by_switch_type = group.spread(net_rewards)
            best_known = max(gain_of(each, by_switch_type) for each in phases)
            gain = float(rewards @ (policy.service / group.q))
            if gain_of(phase, by_switch_type) <= best_known + max(tolerance / 2, _INNER_GAP * gain):
                break
            phases.append(phase)
        # Start the next call from the phases in use and the ten latest, without repeats.
        self._phases = list(dict.fromkeys([*policy.phases, *phases[-10:]]))
        return _Optimum(policy, prices, net_rewards)

    def _best_phase(self, rewards: Floats, tolerance: float) -> Phase:
        """Solve every cluster for these rewards for swaps, and put their policies side by side.

        A cluster is a set of links with an MDP of its own. The clusters share `tolerance` equally.
        """
        rewards = self.group.spread(rewards)
        tolerance /= max(1, len(self._subproblems))
        phases = [each.phase(rewards, tolerance) for each in self._subproblems]
        return tuple(policy for phase in phases for policy in phase)

    def _cut(self, weights: Floats, optimum: _Optimum, tolerance: float) -> Cut:
        """Return the Lagrangian bound: the clusters' bounds, plus the priced coupling constraints.

        If the clusters' bounds are not exact, an LP picks the best sum of all that is known.

        `optimum` has the dual prices of the links with unlimited storage, and the rewards net of
        them, at which each cluster's MDP is bounded. A term is a (factor, inequality).
        """
        group, alone = self.group, self.single_class.inequalities
        net_rewards = group.spread(optimum.net_rewards)
        tolerance /= max(1, len(self._subproblems))
        if self.decomposition.unlimited_links:  # The inner column generation had the other half.
            tolerance /= 2
        inequalities: list[Inequality] = []
        for subproblem in self._subproblems:
            inequalities += subproblem.inequalities(net_rewards, tolerance)
        if not self.exact:
            inequalities += self.single_class.link_inequalities
            return tightest_cut(group, weights, inequalities, alone)
        terms = [(1.0, each) for each in inequalities]
        priced = zip(optimum.prices.tolist(), self.decomposition.coupling, strict=True)
        terms += [(price, constraint) for price, constraint in priced if price]
        return cut_from(group, weights, terms, alone)

    def _best_known(self, policy: Policy, weights: Floats) -> Policy:
        """Return the best for `weights` of an inexact `policy` from the MDPs and two simpler ones.

        One lets a single pair wait, and the other keeps nothing. A policy returned before is
        preferred if it is nearly as good, so that searches end.
        """

        def gain(policy: Policy) -> float:
            return float(weights @ policy.service)

        if self.waiting is not None:
            rewards = self.group.spread(weights * self.group.q)[list(self.waiting.requests)]
            waiting = self.decomposition.policy_of((self.waiting.best(rewards),))
            policy = max(policy, waiting, key=gain)
        if weights @ self._one_slot_ceilings > gain(policy) and self._one_slot:
            policy = max(policy, self._one_slot.price(weights).policy, key=gain)
        earlier = max(self._returned, key=gain, default=None)
        # The relative improvement asked for. It is less with many types, where a column adds less.
        worthwhile = _WORTHWHILE / math.sqrt(len(weights))
        if earlier and gain(earlier) * (1 + worthwhile) >= gain(policy):
            return earlier
        self._returned = [*self._returned[-_POLICIES_REMEMBERED:], policy]
        return policy

    @cached_property
    def waiting(self) -> WaitingPolicies | None:
        """The policies with one waiting pair, or None if they can serve none of the types."""
        requests = [i for i in self.group.requests if can_wait_for(self.group.switch, i)]
        return WaitingPolicies(self.group.switch, requests) if requests else None

    @cached_property
    def _one_slot(self) -> Oracle | None:
        """The oracle of the same links when they keep nothing, if it is not too large."""
        return self._make_one_slot()

    @cached_property
    def _one_slot_ceilings(self) -> Floats:
        """A bound on each type's service if nothing is kept, so that all its links must be up."""
        switch, swaps = self.group.switch, []
        for request in self.group.requests:
            made = [switch.supplies[link].mean for link in switch.request_links[request]]
            # A link's mean pairs bound both the swaps and the chance that it is up.
            swaps.append(min(*made, math.prod(made)))
        ceilings: Floats = self.group.q * np.array(swaps)
        return ceilings


_Running = list[tuple[float, StationaryPolicy | WaitingPolicy]]


def _time_shares(mixture: list[tuple[float, StoredPolicy]]) -> _Running:
    """List the policies in the phases of a mixture of (share, policy), each after its share."""
    return [
        (policy_share * phase_share, policy)
        for policy_share, stored in mixture
        if policy_share >= 1e-12
        for phase, phase_share in zip(stored.phases, stored.shares, strict=True)
        for policy in phase
    ]


def _distributions_by_block(running: _Running) -> dict[Block, Floats]:
    """Add up each block's stationary distributions, weighted by their policies' shares of time.

    A block is an MDP on some of the links, and its distribution is over post-decision states.
    `running` lists (share, policy).
    """
    distributions: dict[Block, Floats] = {}
    for share, policy in running:
        if isinstance(policy, StationaryPolicy):
            states, shares, _ = policy.occupation
            size = int(policy.block.spec.size)
            total = distributions.setdefault(policy.block, np.zeros(size))
            total[states] += share * shares / shares.sum()
    return distributions
