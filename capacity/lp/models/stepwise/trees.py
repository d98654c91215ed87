"""Decomposing a flow into swap trees, as a flow in a graph is decomposed into paths.

A tree takes one step for each store that it needs. It is given as much of a request as its steps
have room for, which uses up the request or a step. So there are at most as many trees as those.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from capacity.lp.flows import RouteFlow
from capacity.lp.models.stepwise.evidence import Flow
from capacity.lp.models.stepwise.kernels import NOTHING
from capacity.lp.models.stepwise.restricted import MODERATE_STEPS, Question, RestrictedLP
from capacity.lp.models.stepwise.stores import Costs
from capacity.support.arrays import Floats
from capacity.support.deadlines import NEVER

# What is left of a request or a step, once it is under this share, is rounding or solver's noise.
_NEGLIGIBLE = 1e-9

_MOST_ROUNDS = 3


def swap_trees(flow: Flow, rates: Floats) -> list[RouteFlow]:
    """Return trees that serve exactly these rates, from a flow that serves at least as much."""
    if not rates.any():
        return []
    remaining = _RemainingFlow(_without_detours(flow.serving(rates), rates).without_cycles())
    # The smallest go first, or the rounding left by the others could be all that they find.
    asked = sorted((rate, k) for k, rate in enumerate(rates.tolist()) if rate > 0)
    trees = [tree for rate, k in asked for tree in remaining.trees(k, rate)]
    return sorted(trees, key=lambda tree: (tree.request, -tree.rate))


def _without_detours(flow: Flow, rates: Floats) -> Flow:
    """Serve the same rates with the least sum of loads, and no load above the flow's highest.

    A search for a margin has no reason to spare a link that is not in the bottleneck. This is a few
    rounds of column generation with that aim. A flow of very many steps is left as it is.
    """
    from scipy import sparse

    stores, fullest = flow.stores, float(flow.loads.max())
    roots, no_amounts = stores.of_request[rates > 0], sparse.csc_array(rates[:, None])
    question = Question(rates / fullest, no_amounts, np.ones(1), lambda _: np.inf)
    costs, pool = stores.quickest, flow.numbers
    for _ in range(_MOST_ROUNDS):
        known, pool = pool, np.union1d(pool, costs.steps(roots).numbers)
        if len(pool) > MODERATE_STEPS or (costs is not stores.quickest and len(pool) == len(known)):
            break
        program = RestrictedLP(stores, stores.steps(pool), question)
        program.worths = -program.matrix[: stores.resources].sum(axis=0)
        program.worth_unit = 1.0
        if (solution := program.by_simplex(NEVER)) is None:
            break
        direct = solution.flow.times(fullest).serving(rates)
        if direct.loads.max() <= fullest * (1 + _NEGLIGIBLE):
            flow = direct
        costs = Costs(stores, solution.prices + stores.quickest.prices)
    return flow


class _RemainingFlow:
    """What is left of a flow with no cycle, as plain lists."""

    def __init__(self, flow: Flow) -> None:
        self._stores, steps = flow.stores, flow.steps
        self._inputs, self._chances = steps.taken[:, :2].tolist(), steps.chance.tolist()
        self._links, self._nodes = flow.stores.links.tolist(), flow.stores.nodes.tolist()
        self._at, self._left = steps.node.tolist(), flow.rates.tolist()
        self._rounding = (flow.rates * _NEGLIGIBLE).tolist()
        self._steps_of: dict[int, list[int]] = defaultdict(list)  # The busiest is last.
        made = steps.made.tolist()
        for step in flow.rates.argsort().tolist():
            self._steps_of[made[step]].append(step)

    def trees(self, request: int, rate: float) -> Iterator[RouteFlow]:
        """Take trees for the group's request number `request` out of the flow."""
        stores, left = self._stores, rate
        position = stores.group.requests[request]
        users = stores.network.request_nodes[position]
        while left > 0:
            links, steps = list[tuple[int, float]](), list[tuple[int, float]]()
            self._grow(int(stores.of_request[request]), users[0], 1.0, links, steps)
            uses: dict[int, float] = defaultdict(float)
            for step, tries in steps:
                uses[step] += tries
            # A store's last step is never used up: the flow balances, so it has all that is needed.
            room = [self._left[step] / uses[step] for step in uses if self._rounding[step] >= 0]
            amount = min(left, *room) if room else left
            amount = left if left - amount <= _NEGLIGIBLE * rate else amount
            for step, tries in uses.items():
                self._left[step] -= amount * tries
            left -= amount
            swaps = [(self._at[step], tries) for step, tries in steps if self._at[step] != NOTHING]
            order, used = [self._nodes[node] for node, _ in swaps], [link for link, _ in links]
            yield RouteFlow(
                request=position,
                nodes=self._walk(users, used, order),
                links=tuple(used),
                order=tuple(order),
                rate=amount,
                pairs=tuple(amount * pairs for _, pairs in links),
                swaps=tuple(amount * tries for _, tries in swaps),
            )

    def _grow(
        self,
        store: int,
        start: int,
        amount: float,
        links: list[tuple[int, float]],
        steps: list[tuple[int, float]],
    ) -> None:
        """List the links and the steps that make `amount` of a store, from the node `start` on."""
        first_pair = self._stores.resources
        if store < first_pair:
            if store != NOTHING:
                links.append((self._links[store], amount))
            return
        step = self._step_of(store)
        (first, second), tries = self._inputs[step], amount / self._chances[step]
        middle = start if self._at[step] == NOTHING else self._nodes[self._at[step]]
        if store < self._stores.first_path:  # Its first input ends at the lower of its nodes.
            if second != NOTHING and start != self._nodes[(store - first_pair) // len(self._nodes)]:
                first, second = second, first
        elif store >= self._stores.first_gathered:
            start = middle
        self._grow(first, start, tries, links, steps)
        self._grow(second, middle, tries, links, steps)
        steps.append((step, tries))

    def _step_of(self, store: int) -> int:
        """Return the busiest step of a store that is not used up. Mark it if it is the last."""
        steps = self._steps_of[store]
        while len(steps) > 1 and self._left[steps[-1]] <= self._rounding[steps[-1]]:
            steps.pop()
        if len(steps) == 1:
            self._rounding[steps[0]] = -1.0
        return steps[-1]

    def _walk(self, users: tuple[int, ...], links: list[int], order: list[int]) -> tuple[int, ...]:
        """Return the nodes along the links, or for more users the centre and then the others."""
        ends = self._stores.network.link_ends
        if len(users) > 2:
            return tuple(dict.fromkeys([order[-1], *(end for link in links for end in ends[link])]))
        nodes = [users[0]]
        for link in links:
            nodes.append(sum(ends[link]) - nodes[-1])
        return tuple(nodes)
