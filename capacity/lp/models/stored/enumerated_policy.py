"""From a solver's inexact flows to randomised policies, and the proof of what they serve."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.models.stored.chain import Chain
from capacity.lp.models.stored.designs import Block
from capacity.lp.models.stored.iteration import Stationary
from capacity.lp.models.stored.policies import Actions
from capacity.support.arrays import Floats, Ints

# Each state is asked to have this much more coming in than going out, as room for rounding.
_ROOMS = (1e-12, 1e-10, 1e-8, 1e-5)

# Flows under this are the solver's noise.
_NOISE = 1e-14


class Choices(NamedTuple):
    """In `states[r]`, attempt `matchings[r]` and keep `kept[r]`. The states are in order."""

    states: Ints
    matchings: Ints
    kept: Ints


@dataclass(frozen=True, eq=False)
class TableBlockPolicy:
    """A policy that is written out already, with at least one row for every state."""

    block: Block
    stationary: Stationary
    choices: Choices
    shares: Floats

    def actions(self, chain: Chain, states: Ints) -> Actions:
        """Look up the rows of each state."""
        first, last = (np.searchsorted(self.choices.states, states + end) for end in (0, 1))
        rows = np.concatenate([np.arange(*ends) for ends in zip(first, last, strict=True)])
        places = np.repeat(np.arange(len(states)), last - first)
        _, matchings, kept = self.choices
        return Actions(places, matchings[rows], kept[rows], self.shares[rows])


def table_policies(
    block: Block, chain: Chain, transitions: Any, every: Choices, flows: Floats
) -> list[tuple[float, TableBlockPolicy]]:
    """Return policies, with shares of the time, that make `every` choice as often as `flows`.

    Flows can circle in sets of states that never lead to each other. Each set gets its own policy.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    flows = np.where(flows > _NOISE, flows, 0.0)
    block_policy = sparse.csr_array((flows, (every.states, every.kept)), shape=transitions.shape)
    steps = sparse.diags_array(block_policy.sum(axis=0)) @ transitions @ block_policy
    _, sets = connected_components(steps > 0, directed=False)
    block_policies = []
    for label in np.unique(sets[every.kept[flows > 0]]):
        own = flows * (sets[every.kept] == label)
        block_policies.append(
            (own.sum() / flows.sum(), _policy(block, chain, transitions, every, own))
        )
    return block_policies


def _policy(
    block: Block, chain: Chain, transitions: Any, every: Choices, flows: Floats
) -> TableBlockPolicy:
    """Choose in proportion to `flows`. Off their states, wander, so as to come to them."""
    from scipy import sparse

    unvisited = np.bincount(every.states, flows)[every.states] == 0
    wandering = unvisited & ~every.matchings.any(axis=1)
    flows = np.where(wandering, 2.0 ** _pairs(chain, every.kept), flows)
    choices = Choices(*(column[flows > 0] for column in every))
    flows = flows[flows > 0]
    shares = flows / np.bincount(choices.states, flows)[choices.states]

    states, kept = np.unique(np.append(0, choices.kept), return_inverse=True)
    block_policy = sparse.csr_array(
        (shares, (choices.states, kept[1:])), shape=(chain.size, len(states))
    )
    masses = _achievable((transitions[states] @ block_policy).tocsr(), chain.rounding)
    found = masses / masses.sum() @ transitions[states]
    swaps = (found[choices.states] * shares) @ choices.matchings
    rounding = chain.rounding + 2.0**-53 * (len(states) + len(shares))
    stationary = Stationary(states[masses > 0], masses[masses > 0], swaps * (1 - rounding))
    return TableBlockPolicy(block, stationary, choices, shares)


def _pairs(chain: Chain, states: Ints) -> Ints:
    pairs: Ints = chain.joint(np.add, [link.counts for link in chain.links], 0)[states]
    return pairs


def _achievable(steps: Any, rounding: float) -> Floats:
    """Return flows for a transition matrix with no more leaving any state but 0 than enters."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    size = steps.shape[0]
    moves = (sparse.triu(steps, 1) + sparse.tril(steps, -1)).tocsr()
    out, start = moves.sum(axis=1), np.eye(1, size).ravel()
    for room in _ROOMS:
        balance = sparse.diags_array(out * (1 + room) + 1e-200) - moves.T
        system = sparse.vstack([np.ones((1, size)), balance.tocsr()[1:]], format="csc")
        # Asking for a trace to spare leaves the states that are never reached below zero.
        masses = np.maximum(spsolve(system, np.where(start, 1.0, -room * 1e-4 * out)), 0.0)
        enough = masses @ moves >= masses * out * (1 + room / 4 + 2 * rounding)
        if enough[1:].all() and masses.any():
            return np.asarray(masses)
    return start
