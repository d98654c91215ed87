"""One cluster's MDP with every state and action listed, as sparse matrices for `enumerated.py`."""

from functools import reduce
from itertools import product

import numpy as np

from capacity.lp import combinatorics
from capacity.lp.formulation import (
    StatesAndMatchings,
    chance_of_a_pair,
    matching_label,
)
from capacity.lp.models.stored.clusters import Cluster
from capacity.lp.models.stored.inequalities import BellmanInequality
from capacity.lp.models.stored.link_chain import Holding, LinkModel
from capacity.lp.models.stored.mdp import MDPSpec
from capacity.lp.models.stored.policies import (
    StateActions,
)
from capacity.lp.models.stored.policy_iteration import PolicyIteration
from capacity.support.arrays import Bools, Floats, Ints


class ClusterMatrices:
    """One cluster's state-action pairs, and the matrices that act on their frequencies x.

    Attributes:
        transitions: P, as the Kronecker product of the links' matrices.
        by_state: Adds up x by state.
        by_post_state: Adds up x by each of `post_states`.
        swaps: Takes x to the swaps of each type.
        unreachable: 1 for each pair whose state cannot come after the empty one, and otherwise 0.
    """

    def __init__(self, cluster: Cluster) -> None:
        """Build the cluster's exact MDP, list its state-action pairs, and form sparse matrices.

        Each but `transitions` has a column for each pair, so that it multiplies their frequencies.
        """
        from scipy import sparse

        self._switch = cluster.switch
        self.block = cluster.block(cluster.exact_restriction())
        self._iteration = PolicyIteration(self.block.spec)
        self.mdp = mdp = self._iteration.mdp
        self.post_states = np.flatnonzero(mdp.is_post)
        self.transitions = reduce(
            lambda earlier, matrix: sparse.kron(matrix, earlier, "csr"),
            (link.matrix for link in mdp.links),
            sparse.eye_array(1, format="csr"),
        )
        self.pairs = states, matchings, post_states = self._state_actions()
        ones, columns, shape = np.ones(len(states)), np.arange(len(states)), (mdp.size, len(states))
        self.by_state = sparse.csr_array((ones, (states, columns)), shape=shape)
        by_state_left = sparse.csr_array((ones, (post_states, columns)), shape=shape)
        self.by_post_state = by_state_left[self.post_states]
        self.swaps = sparse.csr_array(matchings.T)
        self.unreachable = 1.0 * ~np.isin(states, self._reachable_states())

    def inequality(self, rewards: Floats, duals: Floats) -> BellmanInequality:
        """Bound the gain for these rewards, taking the `duals` of `post_states` as their values."""
        values = np.zeros(self.mdp.size)
        values[self.post_states] = duals - duals[0]
        bound, values = self._iteration.bound_from(rewards, values)
        return BellmanInequality.of(self.block, rewards, bound, values)

    def type_labels(self) -> list[str]:
        """Name the cluster's types."""
        return [self._switch.request_names[request] for request in self.block.requests]

    def state_labels(self) -> list[str]:
        """Describe each state by its links' pairs and their ages, as in "up alice age 3 0, bob"."""
        by_link = [
            [_holding_label(self._switch.link_names[link], model, each) for each in chain.holdings]
            for link, model, chain in zip(
                self.block.links, self.block.spec.links, self.mdp.links, strict=True
            )
        ]
        labels = []
        for link_states in self.mdp.link_states(np.arange(self.mdp.size)).tolist():
            held = [own[state] for own, state in zip(by_link, link_states, strict=True) if state]
            labels.append(f"up {', '.join(held)}" if held else "empty")
        return labels

    def post_state_labels(self) -> list[str]:
        """Describe each of `post_states`."""
        labels = self.state_labels()
        return [labels[state] for state in self.post_states]

    def labels(self) -> list[str]:
        """Describe each state-action pair by its state, its matching and the state it leaves."""
        states = self.state_labels()
        return [
            f"{states[state]}; {matching_label(self._switch, self.block.requests, matching)}; "
            f"then {states[left]}"
            for state, matching, left in zip(*self.pairs, strict=True)
        ]

    def states_and_matchings(self) -> StatesAndMatchings:
        """Return the pairs held and the swaps in each state-action pair, for the whole switch."""
        block, held = self.block, self._pairs_held(self.pairs.states)
        return StatesAndMatchings.of(
            self._switch, block.links, held, block.requests, self.pairs.matchings
        )

    def sizes(self) -> Floats:
        """Return roughly the greatest frequency of each state-action pair."""
        return self._rough_chances(self.pairs.states)

    def post_state_sizes(self) -> Floats:
        """Return roughly the greatest frequency of each of `post_states`."""
        return self._rough_chances(self.post_states)

    def _rough_chances(self, states: Ints) -> Floats:
        chances = [chance_of_a_pair(link.storage) for link in self.block.spec.links]
        products: Floats = np.prod(chances ** self._pairs_held(states), axis=1)
        return products

    def _pairs_held(self, states: Ints) -> Ints:
        """Return the number of pairs on each link, in each of these states."""
        by_link = zip(self.mdp.links, self.mdp.link_states(states).T, strict=True)
        return np.column_stack([chain.pair_counts[own] for chain, own in by_link])

    def _reachable_states(self) -> Ints:
        """List the states that some policy can reach from the empty one, state 0.

        That may not be all of them: purified pairs never fill a buffer.
        """
        from scipy import sparse
        from scipy.sparse.csgraph import breadth_first_order

        waiting = sparse.diags_array(1.0 * self.mdp.is_post) @ self.transitions
        states, _, post_states = self.pairs
        edges = np.ones(len(states)), (states, post_states)
        acting = sparse.csr_array(edges, shape=waiting.shape)
        reached: Ints = breadth_first_order(waiting + acting > 0, 0, return_predecessors=False)
        return reached

    def _state_actions(self) -> StateActions:
        """List every state with every matching that fits and every state that it can then leave."""
        mdp, (needs, most) = self.mdp, matching_constraints(self.block.spec)
        matchings = combinatorics.all_matchings(needs, most, None)
        pairs_used = (matchings @ needs)[:, : len(mdp.links)]
        remainders = [
            [_remainders(link.after_spending, held) for held in range(len(link.holdings))]
            for link in mdp.links
        ]
        rows = []
        for state, link_states in enumerate(mdp.link_states(np.arange(mdp.size)).tolist()):
            # For each link, its state after spending 0, 1, 2, … of the pairs that it has here.
            options = [each[held] for each, held in zip(remainders, link_states, strict=True)]
            # A link that holds n pairs has n + 1 options, so this asks that it holds enough.
            fits = (pairs_used < list(map(len, options))).all(axis=1)
            for matching in np.flatnonzero(fits):
                # Each link spends what the matching needs, and may discard any number more.
                after = (each[n:] for each, n in zip(options, pairs_used[matching], strict=True))
                ends = np.array(list(product(*after)), dtype=np.int64) @ mdp.place_values
                rows += [(state, matching, end) for end in ends[mdp.is_post[ends]]]
        states, chosen, post_states = np.array(rows).T
        return StateActions(states, matchings[chosen], post_states)


def _holding_label(name: str, model: LinkModel, holding: Holding) -> str:
    """Describe a link's pairs: by their ages if it has a cutoff, and otherwise by their number."""
    ages = [str(age) for age, pairs in holding for _ in range(pairs)]
    if model.cutoff:
        return f"{name} age {' '.join(ages)}"
    return name if len(ages) == 1 else f"{len(ages)} {name}"


def _remainders(after_spending: Ints, link_state: int) -> list[int]:
    """Return a link's state after it spends 0, 1, 2, … of its pairs, down to the empty state 0.

    `after_spending` maps each of the link's states to the one with a pair fewer.
    """
    states = [link_state]
    while states[-1]:
        states.append(int(after_spending[states[-1]]))
    return states


def matching_constraints(spec: MDPSpec) -> tuple[Bools, Ints]:
    """Return which links each type needs, and the most pairs on each link.

    A `max_swaps` is written as one more link, which every type needs.
    """
    needs = np.ones((len(spec.needs), len(spec.links) + 1), dtype=bool)
    for row, links in zip(needs, spec.needs, strict=True):
        row[:-1] = np.isin(np.arange(len(spec.links)), links)
    most = [link.most_held for link in spec.links]
    if spec.max_swaps is None:
        # Leave out the last column, which stands for `max_swaps`.
        return needs[:, :-1], np.array(most)
    return needs, np.array([*most, spec.max_swaps])
