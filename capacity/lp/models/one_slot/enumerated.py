"""The paper's LP: the capacity region of Vasantam and Towsley, written out over b[a,π].

    maximise ρ  such that  base + ρ·direction ≤ Σ_a P(a) Σ_π b[a,π] r(a,π)
                and        Σ_π b[a,π] ≤ 1 for every state a,  b ≥ 0

b[a,π] is the chance of attempting the matching π in the T-state a, and r(a,π) is what that serves.
Only the matchings that are maximal in a state get a variable: any other serves less. When memories
are short there is such a table for each way to allocate them, and the allocations share the time.

Beyond the single-class capacities, this takes nothing from the oracle, so each checks the other.
"""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from capacity.lp import combinatorics
from capacity.lp.bounds import Cut, Outcome, SingleClass, covering_mixture, single_class_cut
from capacity.lp.enumerated_solving import one_type_at_a_time, solved
from capacity.lp.formulation import (
    Named,
    RayLP,
    RegionLP,
    StatesAndMatchings,
    matching_label,
    state_label,
)
from capacity.lp.groups import Group
from capacity.lp.stopping import StoppingRule
from capacity.lp.tables import Decisions
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import LimitError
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
    require(combinatorics.count_memory_assignments(group), MAX_TRIED_SETS, "memory assignment")
    variables = sum(
        combinatorics.count_maximal_matchings(
            group.needs, group.most_usable(memories), group.max_swaps
        )
        for memories in combinatorics.memory_assignments(group)
    )
    require(variables, MAX_VARIABLES, "variable")


class Enumeration:
    """One group's LP, with a variable for each state and maximal matching."""

    exact = True

    def __init__(self, single_class: SingleClass) -> None:
        """List the variables b[a,π] of `single_class`'s group, for each allocation of memories."""
        self.single_class = single_class
        self.group = group = single_class.group
        self.size = group.state_count
        self._allocations = [
            _AllocationVariables(group, each) for each in combinatorics.memory_assignments(group)
        ]

    def cut(self, weights: Floats) -> Cut:
        """Return the cut weights·λ ≤ h(weights), by weighing every matching in every state."""
        return Cut(weights, max(allocation.support(weights) for allocation in self._allocations))

    def estimate(
        self, lower: float, base: Floats, direction: Floats, stopping: StoppingRule
    ) -> None:
        """Return None, for no estimate of ρ: this LP's bounds meet unless time runs out.

        The arguments are there only to meet the `Method` protocol.
        """

    def region_lp(self) -> RegionLP:
        """Write out the variables b[a,π], their constraints and what they serve.

        Each allocation of the memories has its own b, whose sum in each state is at most that
        allocation's share of the time.
        """
        import cvxpy as cp
        from scipy import sparse

        rate_alone, allocations = self.single_class.rates, self._allocations
        service = sparse.hstack([each.service for each in allocations])
        same_state = sparse.block_diag([each.same_state for each in allocations])
        b = cp.Variable(service.shape[1], nonneg=True, name="b")

        time_given, shared_time, auxiliaries = 1, [], []
        if len(allocations) > 1:
            times = cp.Variable(len(allocations), nonneg=True)
            states = [len(each.states) for each in allocations]
            time_given = times[np.repeat(np.arange(len(allocations)), states)]
            shared_time = [Named("time", cp.sum(times) <= 1)]
            auxiliaries = [Named("share", times, lambda: [each.label for each in allocations])]
        one_matching = Named(
            "state",
            same_state @ b <= time_given,
            lambda: [label for each in allocations for label in each.state_labels()],
        )
        return RegionLP(
            group=self.group,
            rate_alone=rate_alone,
            served=(sparse.diags(1 / rate_alone) @ service) @ b,
            decisions=[Named("b", b, lambda: chain(*(each.labels() for each in allocations)))],
            constraints=[one_matching, *shared_time],
            auxiliaries=auxiliaries,
            states_and_matchings=lambda: [each.states_and_matchings() for each in allocations],
        )

    def shoot_ray(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Outcome:
        """Solve the LP for the largest ρ, and recompute both bounds from its b and its duals."""
        allocations, region = self._allocations, self.region_lp()
        ray, b = RayLP([region], [base], [direction]), region.decisions[0].item
        cut = single_class_cut(self.single_class, base, direction)
        if not solved(ray.problem(), stopping.deadline):
            return one_type_at_a_time(self.single_class, base, direction, cut)
        # The upper bound: the duals are a cut's weights, and its bound is recomputed.
        cut = min(self.cut(ray.weights()), cut, key=lambda c: c.step_length(base, direction))
        # The lower bound: each allocation's part of b is a policy, and its service is recomputed.
        ends = np.cumsum([each.service.shape[1] for each in allocations])
        parts = zip(allocations, np.split(np.maximum(b.value, 0.0), ends[:-1]), strict=True)
        policies, shares = zip(
            *(allocation.policy(part) for allocation, part in parts), strict=True
        )
        amount = ray.scale()
        mixture, overrun = covering_mixture(
            self.single_class, policies, np.array(shares), base + amount * direction
        )
        return Outcome(np.array([amount]), mixture, overrun, cut)


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """A policy that is given as a table b[a,π], with the rates that it serves."""

    table: Decisions
    service: Floats

    def rows(self, group: Group) -> int:
        """Count the table's rows. `group` is there only to meet the `TabularPolicy` protocol."""
        return len(self.table.shares)

    def decisions(self, group: Group) -> Decisions:
        """Return the table. `group` is there only to meet the `TabularPolicy` protocol."""
        return self.table

    def turn(self, group: Group) -> None:
        """Return None, for no compact entry, so that a certificate lists the table as it is."""


class _AllocationVariables:
    """The variables b[a,π] under one allocation of the memories, with their coefficients.

    Attributes:
        state_of, matching_of: For each variable, its row of `states` and of `matchings`.
        service: At [i, v], the P(a)·r_i(a,π) that variable v serves type i.
        same_state: At [a, v], 1 if variable v belongs to state a.
    """

    def __init__(self, group: Group, memories: Ints | None) -> None:
        """Make a variable for each state a and matching π that is maximal in it.

        `memories` has a count for each link, or is None if they are not short. `service[i, v]` is
        what variable v serves type i, and `same_state[a, v]` is 1 if v belongs to state a.
        """
        from scipy import sparse

        self._group, most = group, group.most_usable(memories)
        self.label = "" if memories is None else f"memories {' '.join(map(str, memories))}; "
        self.tried = np.ones(len(most), dtype=bool) if memories is None else memories > 0
        self.memories = memories if group.shares_memories else None
        self.states = combinatorics.all_states(most)
        self.matchings, self.state_of, self.matching_of = combinatorics.maximal_matchings(
            group.needs, most, group.max_swaps
        )
        chances = combinatorics.state_chances(group.given_memories(memories), self.states)
        served = [each[swaps] for each, swaps in zip(group.served, self.matchings.T, strict=True)]
        rewards = sparse.csr_matrix(np.transpose(served))[self.matching_of]
        self.service = (sparse.diags(chances[self.state_of]) @ rewards).T  # P(a)·r(a,π)
        variables = np.arange(len(self.state_of))
        self.same_state = sparse.csr_matrix((np.ones(len(variables)), (self.state_of, variables)))

    def state_labels(self) -> list[str]:
        """Describe each state, after the allocation's `label`."""
        switch, links = self._group.switch, self._group.links
        return [self.label + state_label(switch, links, state) for state in self.states.tolist()]

    def labels(self) -> list[str]:
        """Describe each variable by its state and its matching."""
        switch, requests = self._group.switch, self._group.requests
        states = self.state_labels()
        matchings = [matching_label(switch, requests, each) for each in self.matchings.tolist()]
        pairs = zip(self.state_of, self.matching_of, strict=True)
        return [f"{states[state]}; {matchings[matching]}" for state, matching in pairs]

    def states_and_matchings(self) -> StatesAndMatchings:
        """Return each variable's state and matching, in the terms of the whole switch."""
        group = self._group
        states, matchings = self.states[self.state_of], self.matchings[self.matching_of]
        return StatesAndMatchings.of(group.switch, group.links, states, group.requests, matchings)

    def support(self, weights: Floats) -> float:
        """Return Σ_a P(a) max_π weights·r(a,π): the most weight that this allocation serves."""
        heaviest = np.zeros(len(self.states))
        np.maximum.at(heaviest, self.state_of, weights @ self.service)
        return float(heaviest.sum())

    def policy(self, b: Floats) -> tuple[TablePolicy, float]:
        """Return the policy that the solver's b describes, and the share of the time it takes.

        b is scaled by that share, which is therefore its largest sum over the matchings of one
        state.
        """
        time_taken = float((self.same_state @ b).max())
        shares = b / (time_taken or 1.0)
        rows = np.flatnonzero(shares)
        states, matchings = self.states[self.state_of[rows]], self.matchings[self.matching_of[rows]]
        table = Decisions(self.tried, states, matchings, shares[rows], self.memories)
        return TablePolicy(table, self.service @ shares), time_taken
