"""The region of a switch that keeps pairs, as one LP over occupation measures (Manne 1960).

    maximise ρ  such that  base + ρ·direction ≤ Σ x[s,a] r(a)
                and        Σ_a x[s,a] = Σ_k y[k] P(k,s)   for every state s
                           y[k] = Σ of the x[s,a] that leave k,  Σ y = 1,  x ≥ 0

x[s,a] is the share of the slots that find the state s and take the action a: a matching, which
serves r(a), and then some discards. y is the distribution of the post-decision states k. A link
with unlimited storage has no state, only a bound on its swaps.

This method checks the oracle's optimisation, and not its model. It lists the actions, forms P and
finds x and the values for itself. It shares with the oracle:

- the model: each link's Markov chain (`link_chain.py`), the numbering of the states (`mdp.py`), the
  buffer sizes (`clusters.py`) and the split into clusters (`decomposition.py`);
- the proof of a cut: the Bellman residual of the LP's dual values, which takes one greedy step
  (`PolicyIteration.bound_from`), and the sum of inequalities (`inequalities.py`);
- the single-class capacities, found by policy iteration, which scale the LP and repair its errors;
- the classes in which policies are returned (`policies.py`).

The tests check the model against a brute force that shares none of this.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from capacity.lp import combinatorics
from capacity.lp.bounds import Cut, Outcome, covering_mixture, single_class_cut
from capacity.lp.enumerated_solving import one_type_at_a_time, solved
from capacity.lp.formulation import (
    Named,
    RayLP,
    RegionLP,
    type_labels,
)
from capacity.lp.groups import Group
from capacity.lp.models.stored.cluster_matrices import ClusterMatrices, matching_constraints
from capacity.lp.models.stored.decomposition import Decomposition
from capacity.lp.models.stored.inequalities import cut_from
from capacity.lp.models.stored.policies import (
    Phase,
    RandomisedPolicy,
    StoredPolicy,
    randomised_policies,
)
from capacity.lp.models.stored.policy_iteration import MDPSolver
from capacity.lp.models.stored.single_class import StoredSingleClass
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Floats
from capacity.support.deadlines import NEVER, Deadline
from capacity.support.errors import LimitError, SolverError
from capacity.support.text import count

MAX_STATES = 2**13
MAX_TRANSITIONS = 2 * 10**6
MAX_VARIABLES = 300_000


def require_enumerable(group: Group) -> None:
    """Refuse a group whose LP would be too large, by counting and not by building it."""

    def require(size: float, limit: int, noun: str) -> None:
        if size > limit:
            raise LimitError(
                f"{group} need {count(int(min(size, 1e300)), noun)}, and the limit of the method "
                f'"enumerate" for stored pairs is {limit:,}. The method "generate" has no limit.'
            )

    for cluster in Decomposition(group).clusters():
        spec = cluster.exact_restriction()
        if spec != cluster.exact_relaxation():
            raise LimitError(
                f'{group} have a buffer too deep to write out, and the method "enumerate" takes '
                'every state. The method "generate" has no limit.'
            )
        require(spec.size, MAX_STATES, "state")
        transitions = spec.size * np.prod([link.fanout for link in spec.links])
        require(transitions, MAX_TRANSITIONS, "transition")
        # An estimate: each state with each matching and each set of discards, of which few fit.
        needs, most = matching_constraints(spec)
        matchings = combinatorics.count_matchings(needs, most, None)
        # Dividing by 4 for each link is a rough allowance for those that do not.
        variables = spec.size * matchings * np.prod(most + 1) / 4 ** len(most)
        require(variables, MAX_VARIABLES, "variable")


class _OccupationLP(NamedTuple):
    """The LP, and those of its parts whose solution is read.

    Attributes:
        frequencies: For each cluster, x.
        post_rows: For each cluster, the constraints that define y. Their duals are the values.
        coupling_rows: The constraint of each link with unlimited storage.
        reachable_only: Constraints, not in `region`, that keep x off states that no run can reach.
    """

    region: RegionLP
    frequencies: list[Any]
    post_rows: list[Any]
    coupling_rows: list[Any]
    reachable_only: list[Named]


class StoredEnumeration:
    """One group's LP, with a variable for each state and action of each cluster of links."""

    exact = True

    def __init__(self, group: Group) -> None:
        """Refuse a group that is too large, or else list each MDP's states and actions."""
        require_enumerable(group)
        self.group, self._decomposition = group, Decomposition(group)
        self.single_class = StoredSingleClass(self._decomposition, MDPSolver())
        self._clusters = [ClusterMatrices(each) for each in self._decomposition.clusters()]
        self.size = sum(cluster.mdp.size for cluster in self._clusters)

    def estimate(
        self, lower: float, base: Floats, direction: Floats, stopping: StoppingRule
    ) -> None:
        """Offer no estimate: only a time limit or a failed solve keeps these bounds apart.

        The arguments are those of the `Method` protocol, and are not needed.
        """

    def cut(self, weights: Floats) -> Cut:
        """Return the cut weights·λ ≤ h(weights), by maximising weights·λ in the same LP."""
        import cvxpy as cp

        lp, objective = self._build(), weights * self.single_class.rates
        constraints = [row.item for row in lp.region.constraints]
        problem = cp.Problem(
            cp.Maximize(objective / objective.max() @ lp.region.served), constraints
        )
        if not _try_to_solve(problem, NEVER):
            return cut_from(self.group, weights, [], self.single_class.inequalities)
        return self._cut_from_duals(lp, weights, float(objective.max()))

    def shoot_ray(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Outcome:
        """Look for the largest ρ with base + ρ·direction in the region. `base` must be in it.

        Returns ρ, a mixture of policies that achieves it, and a cut from the duals that bounds it.
        If the LP is not solved, both come from what each type can be served alone.
        """
        lp = self._build()
        ray = RayLP([lp.region], [base], [direction])
        cut = single_class_cut(self.single_class, base, direction)
        if success := _try_to_solve(ray.problem(), stopping.deadline):
            found = self._cut_from_duals(lp, ray.weights(), 1.0)
            cut = min(found, cut, key=lambda each: each.step_length(base, direction))
            # The cut needs a value for every state, but a policy has only the reachable ones.
            if not all(row.item.value(tolerance=0) for row in lp.reachable_only):
                problem = ray.problem(*(row.item for row in lp.reachable_only))
                success = _try_to_solve(problem, stopping.deadline)
        if not success:
            return one_type_at_a_time(self.single_class, base, direction, cut)
        mixture, overrun = covering_mixture(
            self.single_class, [self._policy_from(lp)], np.ones(1), base + ray.scale() * direction
        )
        return Outcome(np.array([ray.scale()]), mixture, overrun, cut)

    def region_lp(self) -> RegionLP:
        """Write out the occupation measures, their constraints and what they serve."""
        lp = self._build()
        return replace(lp.region, constraints=[*lp.region.constraints, *lp.reachable_only])

    def _build(self) -> _OccupationLP:
        """Write the occupation-measure LP's variables and constraints, with no objective.

        In each cluster's MDP, x has the frequencies of the state-action pairs, and y those of the
        post-decision states. Flows balance, and no type is served more than x swaps it. Links with
        unlimited storage spend no more than they make. Service is in units of single-class
        capacity.
        """
        import cvxpy as cp

        group, swaps_alone = self.group, self.single_class.rates / self.group.q
        served = cp.Variable(len(swaps_alone), nonneg=True)
        decisions, auxiliaries, constraints, post_rows, reachable_only = [], [], [], [], []
        for cluster in self._clusters:
            x = cp.Variable(len(cluster.pairs.states), nonneg=True, name="b")
            y = cp.Variable(len(cluster.post_states), nonneg=True)
            own = [group.requests.index(request) for request in cluster.block.requests]
            inflow = cluster.transitions[cluster.post_states].T @ y
            swapped = cp.multiply(1 / swaps_alone[own], cluster.swaps @ x)
            decisions.append(Named("b", x, cluster.labels, sizes=cluster.sizes))
            auxiliaries.append(
                Named("kept", y, cluster.post_state_labels, sizes=cluster.post_state_sizes)
            )
            post_rows.append(
                Named("leave", cluster.by_post_state @ x >= y, cluster.post_state_labels)
            )
            constraints += [
                Named("balance", cluster.by_state @ x == inflow, cluster.state_labels),
                Named("time", cp.sum(y) == 1),
                Named("swaps", served[own] <= swapped, cluster.type_labels),
            ]
            if cluster.unreachable.any():
                reachable_only.append(Named("unreachable", cluster.unreachable @ x <= 0))
        frequencies = [x.item for x in decisions]
        # If every link has unlimited storage, the rates of swaps are all that there is to decide.
        swap_rates = Named("swap", served, type_labels(group), unit=swaps_alone)
        (auxiliaries if decisions else decisions).append(swap_rates)
        coupling_rows = []
        for coupling in self._decomposition.coupling:
            own = [group.requests.index(request) for request in coupling.requests]
            coupling_rows.append(swaps_alone[own] / coupling.bound @ served[own] <= 1)
        constraints += post_rows + [Named("supply", row) for row in coupling_rows]
        region = RegionLP(
            group=group,
            rate_alone=self.single_class.rates,
            served=served,
            decisions=decisions,
            constraints=constraints,
            auxiliaries=auxiliaries,
            states_and_matchings=lambda: [each.states_and_matchings() for each in self._clusters],
        )
        post_items = [row.item for row in post_rows]
        return _OccupationLP(region, frequencies, post_items, coupling_rows, reachable_only)

    def _policy_from(self, lp: _OccupationLP) -> StoredPolicy:
        """Return a policy that takes each action as often as the solved `lp` does."""
        timed_policies = [
            randomised_policies(each.block, each.mdp, each.transitions, each.pairs, x.value)
            for each, x in zip(self._clusters, lp.frequencies, strict=True)
        ]
        swaps = np.maximum(lp.region.served.value, 0.0) * self.single_class.rates / self.group.q
        return self._decomposition.policy(*_side_by_side(timed_policies), swaps)

    def _cut_from_duals(self, lp: _OccupationLP, weights: Floats, unit: float) -> Cut:
        """Prove a cut at `weights` from the duals of the solved `lp`, whose objective is in `unit`.

        The duals price the pairs of each link with unlimited storage, and value each post-decision
        state. The cut adds those links' constraints, at their prices, to each MDP's
        Bellman-residual bound for the rewards net of the prices. `terms` lists these as (factor,
        inequality).
        """
        group, coupling = self.group, self._decomposition.coupling
        prices = [
            unit * max(0.0, float(row.dual_value)) / constraint.bound
            for row, constraint in zip(lp.coupling_rows, coupling, strict=True)
        ]
        rewards = group.spread(self._decomposition.net_rewards(weights * group.q, np.array(prices)))
        terms = list(zip(prices, coupling, strict=True))
        for cluster, rows in zip(self._clusters, lp.post_rows, strict=True):
            own = rewards[list(cluster.block.requests)]
            terms.append((1.0, cluster.inequality(own, unit * rows.dual_value)))
        return cut_from(group, weights, terms, self.single_class.inequalities)


def _try_to_solve(problem: Any, deadline: Deadline) -> bool:
    """Solve a cvxpy problem, and tell whether that worked.

    Links a millionfold apart in speed can defeat HiGHS. Each type alone then still gives bounds.
    """
    try:
        return solved(problem, deadline)
    except SolverError:
        return False


def _side_by_side(
    timed_policies: list[list[tuple[float, RandomisedPolicy]]],
) -> tuple[list[Phase], Floats]:
    """Run each cluster's policies in turn, for their shares of the time, and all clusters at once.

    `timed_policies` has a list of (share, policy) for each cluster. Returns the phases, each a
    tuple of one policy for every cluster, and their shares. A phase ends when any cluster changes
    policy.
    """
    changes = [np.cumsum([share for share, _ in each])[:-1] for each in timed_policies]
    times = np.unique(np.concatenate([[0.0, 1.0], *changes]))
    phases: list[Phase] = []
    for start in times[:-1]:
        turns = [np.searchsorted(own, start, "right") for own in changes]
        phases.append(tuple(each[k][1] for each, k in zip(timed_policies, turns, strict=True)))
    return phases, np.diff(times)
