"""The region of a switch that keeps pairs, written out as one LP over flows.

    maximise ρ  such that  base + ρ·direction ≤ Σ x[s,a] r(a)
                and        Σ_a x[s,a] = Σ_k y[k] P(k,s)   for every state s
                           y[k] = Σ of the x[s,a] that keep k,  Σ y = 1,  x ≥ 0

x[s,a] is the share of the slots that find the state s and take the action a: a matching, and then
some discards. A link with unlimited storage has no state, only a limit on its swaps.

This method shares each link's own chain with the oracle, and the proofs of the two bounds. It finds
its flows and its values for itself.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from capacity.lp import combinatorics
from capacity.lp.bounds import Cut, Outcome, covering_mixture, single_class_cut
from capacity.lp.cvxpy_solving import solved
from capacity.lp.groups import Group
from capacity.lp.models.stored.designs import Block
from capacity.lp.models.stored.enumerated_policy import Choices, TableBlockPolicy, table_policies
from capacity.lp.models.stored.iteration import Iteration
from capacity.lp.models.stored.limits import Limit, Values, cut_from
from capacity.lp.models.stored.policies import Phase
from capacity.lp.models.stored.pools import Pools
from capacity.lp.models.stored.single_class import StoredSingleClass
from capacity.lp.models.stored.sizing import Cluster
from capacity.lp.models.stored.solvers import Solvers
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Floats, Ints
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

    for cluster in Pools(group).clusters():
        design = cluster.itself()
        if design != cluster.at_least_itself():
            raise LimitError(
                f'{group} have a buffer too deep to write out, and the method "enumerate" takes '
                'every state. The method "generate" has no limit.'
            )
        require(design.size, MAX_STATES, "state")
        require(
            design.size * np.prod([view.fanout for view in design.views]),
            MAX_TRANSITIONS,
            "transition",
        )
        needs, most, max_swaps = _matching_limits(cluster.block(design))
        matchings = combinatorics.count_matchings(needs, most, max_swaps)
        require(
            design.size * matchings * np.prod(most + 1) / 4 ** len(most), MAX_VARIABLES, "variable"
        )


def _solved(problem: Any, deadline: Deadline) -> bool:
    """Links a millionfold apart in speed can defeat HiGHS. Each type alone still gives bounds."""
    try:
        return solved(problem, deadline)
    except SolverError:
        return False


class StoredEnumeration:
    """One group's LP, with a variable for each state and action of each cluster of links."""

    exact = True

    def __init__(self, group: Group) -> None:
        require_enumerable(group)
        self.group, self._pools = group, Pools(group)
        self.single_class = StoredSingleClass(self._pools, Solvers())
        self._parts = [_Part(cluster) for cluster in self._pools.clusters()]
        self.size = sum(part.chain.size for part in self._parts)

    def estimate(
        self, lower: float, base: Floats, direction: Floats, stopping: StoppingRule
    ) -> None:
        """Offer no guess: only a time limit or a failed solve keeps these bounds apart."""

    def cut(self, weights: Floats) -> Cut:
        """Find h(weights), by the same LP with another objective."""
        import cvxpy as cp

        lp, worth = self._written(), weights * self.single_class.rates
        problem = cp.Problem(cp.Maximize(worth / worth.max() @ lp.served), lp.constraints)
        if not _solved(problem, NEVER):
            return cut_from(self.group, weights, [], self.single_class.limits)
        return self._cut(lp, weights, float(worth.max()))

    def shoot_ray(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Outcome:
        """Look for the largest ρ with base + ρ·direction in the region. `base` must be in it."""
        import cvxpy as cp

        lp, rate_alone = self._written(), self.single_class.rates
        unit, scale = 1 / (direction / rate_alone).max(), cp.Variable(nonneg=True)
        covered = base / rate_alone + scale * (unit * direction / rate_alone) <= lp.served
        cut = single_class_cut(self.single_class, base, direction)
        objective, constraints = cp.Maximize(scale), [covered, *lp.constraints]
        if has_flows := _solved(cp.Problem(objective, constraints), stopping.deadline):
            found = self._cut(lp, np.maximum(covered.dual_value, 0.0) / rate_alone, 1.0)
            cut = min(found, cut, key=lambda each: each.step_length(base, direction))
            # The cut needs a price for every state, but a policy has only those that it can reach.
            parts = zip(self._parts, lp.flows, strict=True)
            strays = [part.straying @ x for part, x in parts]
            if any(flow.value > 0 for flow in strays):
                barred = [flow == 0 for flow in strays]
                has_flows = _solved(cp.Problem(objective, constraints + barred), stopping.deadline)
        if has_flows:
            amount = max(0.0, float(scale.value)) * unit
            parts = zip(self._parts, lp.flows, strict=True)
            phases, shares = _side_by_side([part.block_policies(x.value) for part, x in parts])
            swaps = np.maximum(lp.served.value, 0.0) * rate_alone / self.group.q
            policies = [self._pools.policy(phases, shares, swaps)]
        else:
            amount, policies = (
                max(0.0, 1 - (base / rate_alone).sum()) / (direction / rate_alone).sum(),
                [],
            )
        mixture, overrun = covering_mixture(
            self.single_class, policies, np.ones(len(policies)), base + amount * direction
        )
        return Outcome(np.array([amount]), mixture, overrun, cut)

    def _written(self) -> "_Written":
        """Write the constraints, with each type's service in units of its solo rate."""
        import cvxpy as cp

        group, swaps_alone = self.group, self.single_class.rates / self.group.q
        lp = _Written(cp.Variable(len(swaps_alone), nonneg=True), [], [], [], [])
        for part in self._parts:
            x, y = (
                cp.Variable(len(part.choices.states), nonneg=True),
                cp.Variable(len(part.keepable), nonneg=True),
            )
            own = [group.requests.index(request) for request in part.block.requests]
            lp.flows.append(x)
            lp.keeps.append(part.keeping @ x >= y)
            lp.constraints += [
                part.finding @ x == part.transitions[part.keepable].T @ y,
                cp.sum(y) == 1,
                lp.served[own] <= cp.multiply(1 / swaps_alone[own], part.swapping @ x),
            ]
        for limit in self._pools.limits:
            own = [group.requests.index(request) for request in limit.requests]
            lp.pools.append(swaps_alone[own] / limit.bound @ lp.served[own] <= 1)
        lp.constraints += lp.keeps + lp.pools
        return lp

    def _cut(self, lp: "_Written", weights: Floats, unit: float) -> Cut:
        """Prove a cut from the LP's prices: of the pools' pairs, and of each state kept."""
        pools = self._pools
        prices = [
            unit * max(0.0, float(row.dual_value)) / limit.bound
            for row, limit in zip(lp.pools, pools.limits, strict=True)
        ]
        net = self.group.spread(
            np.maximum(weights * self.group.q - pools.costs(np.array(prices)), 0.0)
        )
        terms = list(zip(prices, pools.limits, strict=True))
        for part, keeps in zip(self._parts, lp.keeps, strict=True):
            terms.append((1.0, part.limit(net[list(part.block.requests)], unit * keeps.dual_value)))
        return cut_from(self.group, weights, terms, self.single_class.limits)


@dataclass
class _Written:
    """The LP's variables, and the constraints whose prices are needed."""

    served: Any
    flows: list[Any]
    keeps: list[Any]
    pools: list[Any]
    constraints: list[Any]


class _Part:
    """The variables x[s,a] of one cluster, and the matrices that add them up."""

    def __init__(self, cluster: Cluster) -> None:
        from scipy import sparse

        self.block = cluster.block(cluster.itself())
        self._iteration = Iteration(self.block.design)
        self.chain = chain = self._iteration.chain
        self.keepable = np.flatnonzero(chain.keepable)
        matrices = (link.matrix for link in chain.links)
        self.transitions = reduce(
            lambda lower, own: sparse.kron(own, lower, "csr"),
            matrices,
            sparse.eye_array(1, format="csr"),
        )
        self.choices = states, matchings, kept = self._choices()
        ones, variables = np.ones(len(states)), np.arange(len(states))
        self.finding = sparse.csr_array(
            (ones, (states, variables)), shape=(chain.size, len(states))
        )
        self.keeping = sparse.csr_array((ones, (kept, variables)), shape=self.finding.shape)[
            self.keepable
        ]
        self.swapping = sparse.csr_array(matchings.T)
        self.straying = 1.0 * ~np.isin(states, self._reachable())

    def _reachable(self) -> Ints:
        """List the states that the empty one leads to. Purified pairs never fill a buffer."""
        from scipy import sparse
        from scipy.sparse.csgraph import breadth_first_order

        waiting = sparse.diags_array(1.0 * self.chain.keepable) @ self.transitions
        states, _, kept = self.choices
        acting = sparse.csr_array((np.ones(len(states)), (states, kept)), shape=waiting.shape)
        reached: Ints = breadth_first_order(waiting + acting > 0, 0, return_predecessors=False)
        return reached

    def block_policies(self, flows: Floats) -> list[tuple[float, TableBlockPolicy]]:
        """Return policies and their shares, which take each action as often as `flows` do."""
        return table_policies(self.block, self.chain, self.transitions, self.choices, flows)

    def limit(self, gains: Floats, prices: Floats) -> Limit:
        """Return the limit that the prices of the states kept prove."""
        values = np.zeros(self.chain.size)
        values[self.keepable] = prices - prices[0]
        bound, values = self._iteration.bound(gains, values)
        return Limit(self.block.requests, gains, bound, Values(self.block, values))

    def _choices(self) -> Choices:
        """List every state with every matching that fits and every state that it can then keep."""
        chain, (needs, most, max_swaps) = self.chain, _matching_limits(self.block)
        every = combinatorics.all_matchings(needs, most, max_swaps)
        used = (every @ needs)[:, : len(chain.links)]
        # For each link and holding, what is left after spending 0, 1, 2, … pairs.
        left = [
            [_spending(link.spent, held) for held in range(len(link.held))] for link in chain.links
        ]
        rows = []
        for state, digits in enumerate(chain.digits(np.arange(chain.size)).tolist()):
            options = [each[held] for each, held in zip(left, digits, strict=True)]
            for matching in np.flatnonzero((used < list(map(len, options))).all(axis=1)):
                rests = (each[pairs:] for each, pairs in zip(options, used[matching], strict=True))
                ends = np.array(list(product(*rests)), dtype=np.int64) @ chain.strides
                rows += [(state, matching, kept) for kept in ends[chain.keepable[ends]]]
        states, matchings, kept = np.array(rows).T
        return Choices(states, every[matchings], kept)


def _side_by_side(turns: list[list[tuple[float, TableBlockPolicy]]]) -> tuple[list[Phase], Floats]:
    """Cut the time wherever any cluster changes policy. Return the phases and their shares."""
    ends = [np.cumsum([share for share, _ in each])[:-1] for each in turns]
    cuts = np.unique(np.concatenate([[0.0, 1.0], *ends]))
    phases: list[Phase] = [
        tuple(
            each[np.searchsorted(own, cut, "right")][1]
            for each, own in zip(turns, ends, strict=True)
        )
        for cut in cuts[:-1]
    ]
    return phases, np.diff(cuts)


def _spending(spent: Ints, held: int) -> list[int]:
    left = [held]
    while left[-1]:
        left.append(int(spent[left[-1]]))
    return left


def _matching_limits(block: Block) -> tuple[Any, Ints, int | None]:
    """Return each type's links, the most pairs on each, and `max_swaps`, as one more link."""
    design = block.design
    needs = np.ones((len(design.needs), len(design.views) + 1), dtype=bool)
    for row, links in zip(needs, design.needs, strict=True):
        row[:-1] = np.isin(np.arange(len(design.views)), links)
    most = [view.most for view in design.views]
    if design.max_swaps is None:
        return needs[:, :-1], np.array(most), None
    return needs, np.array([*most, design.max_swaps]), None
