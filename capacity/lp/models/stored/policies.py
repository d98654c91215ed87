"""Policies for stored pairs, each with the occupation measure that proves what it serves.

A `StationaryPolicy` runs one block of links by the states of its MDP, and a `WaitingPolicy` by a
rule with a closed form. A `Phase` runs several side by side, on separate links.
A `StoredPolicy`, which is a column of the master LP, runs phases in turn.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.bounds import PolicyMixture
from capacity.lp.groups import Group
from capacity.lp.models.stored.kernels import Decisions
from capacity.lp.models.stored.link_chain import Matrix, off_diagonal
from capacity.lp.models.stored.mdp import MDP, Block
from capacity.lp.models.stored.waiting import WaitingPolicy
from capacity.support.arrays import Floats, Ints

# Each state is asked to have this share more flowing in than out, as room for rounding. A larger
# one loses more service, and is tried only if the smaller fails.
_SURPLUSES = (1e-12, 1e-10, 1e-8, 1e-5)

# State-action frequencies under this are the LP solver's noise.
_NOISE = 1e-14


class Occupation(NamedTuple):
    """A policy's occupation measure, proved to be achievable.

    Attributes:
        states: The post-decision states that it visits.
        shares: In proportion to how often it leaves each: the stationary distribution.
        swaps: The mean swaps in a slot of each of its block's types, rounded down.
    """

    states: Ints
    shares: Floats
    swaps: Floats


class Actions(NamedTuple):
    """What a policy does in some listed states, with a row for each action that it may take.

    In the state at `places[r]` of the list, with chance `chances[r]`, it attempts the swaps
    `matchings[r]` and leaves the post-decision state `post_states[r]`.
    """

    places: Ints
    matchings: Ints
    post_states: Ints
    chances: Floats


@dataclass(frozen=True, eq=False)
class StationaryPolicy(ABC):
    """A way to run one block of links that depends only on the state of the block's MDP.

    Attributes:
        block: The links and types that it runs, and their MDP.
        occupation: How often it leaves each post-decision state, and what it swaps.
    """

    block: Block
    occupation: Occupation

    @property
    def requests(self) -> tuple[int, ...]:
        """The types that it may serve, as positions in the switch."""
        return self.block.requests

    @property
    def swaps(self) -> Floats:
        """The mean swaps in a slot of each of `requests`, rounded down."""
        return self.occupation.swaps

    def entry(self) -> dict[str, Any]:
        """Write it into a certificate."""
        return _certificate_entry(self)

    @abstractmethod
    def actions(self, mdp: MDP, states: Ints) -> Actions:
        """Write out what it does in `states` of its block's `mdp`."""


@dataclass(frozen=True, eq=False)
class DeterministicPolicy(StationaryPolicy):
    """A stationary policy with one action in each state, as policy iteration finds."""

    decisions: Decisions

    def actions(self, mdp: MDP, states: Ints) -> Actions:
        """Return the one matching and post-decision state that it chooses in each of `states`.

        `places` gives each row's index in `states`, and every row's chance is 1.
        """
        post_states, _ = mdp.apply(np.zeros(len(self.block.requests)), self.decisions)
        return Actions(
            places=np.arange(len(states)),
            matchings=mdp.matchings(self.decisions, states),
            post_states=post_states[states].astype(np.int64),
            chances=np.ones(len(states)),
        )


class StateActions(NamedTuple):
    """State-action pairs, sorted by state: the swaps attempted, and the state that is left."""

    states: Ints
    matchings: Ints
    post_states: Ints


@dataclass(frozen=True, eq=False)
class RandomisedPolicy(StationaryPolicy):
    """A stationary policy that takes the action of row r of `pairs` with chance `chances[r]`."""

    pairs: StateActions
    chances: Floats

    def actions(self, mdp: MDP, states: Ints) -> Actions:
        """Look up the actions that it may take in each of `states`. Every state has one.

        The result has a row for each action, and `places` gives the index in `states` of its state.
        """
        starts = np.searchsorted(self.pairs.states, states)
        ends = np.searchsorted(self.pairs.states, states + 1)
        rows = np.concatenate([np.arange(*span) for span in zip(starts, ends, strict=True)])
        places = np.repeat(np.arange(len(states)), ends - starts)
        _, matchings, post_states = self.pairs
        return Actions(places, matchings[rows], post_states[rows], self.chances[rows])


# Policies on separate links that run side by side.
Phase = tuple[StationaryPolicy | WaitingPolicy, ...]


@dataclass(frozen=True, eq=False)
class StoredPolicy:
    """Run each of `phases` for its share of the time, and serve no type faster than `service`.

    A type that needs a link with unlimited storage is held to that rate, so that the link never
    runs dry for long.
    """

    phases: tuple[Phase, ...]
    shares: tuple[float, ...]
    service: Floats

    def turn(self, group: Group) -> dict[str, Any]:
        """Return its entry in a certificate: each phase's policies, and each type's swaps.

        A phase is a set of stationary policies, the format's "tables", that run side by side.
        """
        phases = [
            {"share": share, "tables": [policy.entry() for policy in phase]}
            for phase, share in zip(self.phases, self.shares, strict=True)
        ]
        return {"kind": "stored", "phases": phases, "swaps": (self.service / group.q).tolist()}


def split_by_memory(
    mixture: PolicyMixture,
) -> tuple[list[tuple[float, StoredPolicy]], float, PolicyMixture]:
    """Separate a mixture's policies that store pairs from its one-slot policies, which do not.

    Returns the first kind, each after its share; the share of the second kind; and their mixture.
    """
    stored, one_slot = [], []
    for k, policy in enumerate(mixture.policies):
        if isinstance(policy, StoredPolicy):
            stored.append((float(mixture.shares[k]), policy))
        else:
            one_slot.append(k)
    share = float(mixture.shares[one_slot].sum())
    policies = tuple(mixture.policies[k] for k in one_slot)
    rest = PolicyMixture(mixture.group, policies, mixture.shares[one_slot] / (share or 1.0))
    return stored, share, rest


def swaps_of(group: Group, phase: Phase) -> Floats:
    """Return the swaps in a slot of the group's types under `phase`, policies run side by side."""
    swaps = np.zeros(len(group.switch.requests))
    for policy in phase:
        swaps[list(policy.requests)] = policy.swaps
    return group.take(swaps)


def gain_of(phase: Phase, rewards: Floats) -> float:
    """Return the mean reward in a slot of `phase`, policies that run side by side.

    `rewards` is for a swap of each of the switch's types.
    """
    return sum(float(rewards[list(each.requests)] @ each.swaps) for each in phase)


def randomised_policies(
    block: Block, mdp: MDP, transitions: Matrix, pairs: StateActions, frequencies: Floats
) -> list[tuple[float, RandomisedPolicy]]:
    """Turn an LP's state-action frequencies into policies, each after its share of the time.

    The frequencies may be spread over several recurrent classes, which never lead to each other.
    Each class gets its own policy (Puterman 1994, chapter 9). `transitions` is the MDP's matrix P.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    frequencies = np.where(frequencies > _NOISE, frequencies, 0.0)
    acting = sparse.csr_array(
        (frequencies, (pairs.states, pairs.post_states)), shape=transitions.shape
    )
    # Positive where one post-decision state in use can lead to another in one epoch.
    flows = sparse.diags_array(acting.sum(axis=0)) @ transitions @ acting
    _, class_of = connected_components(flows > 0, directed=False)
    policies = []
    for label in np.unique(class_of[pairs.post_states[frequencies > 0]]):
        within = frequencies * (class_of[pairs.post_states] == label)
        policy = _proportional_policy(block, mdp, transitions, pairs, within)
        policies.append((within.sum() / frequencies.sum(), policy))
    return policies


def _proportional_policy(
    block: Block, mdp: MDP, transitions: Matrix, pairs: StateActions, frequencies: Floats
) -> RandomisedPolicy:
    """Return the policy that picks each state's actions in proportion to their `frequencies`.

    In a state with no frequency it swaps nothing and discards at random, so as to drift into the
    other states. Its occupation measure is computed afresh, since an LP solver's is inexact.
    """
    from scipy import sparse

    unvisited = np.bincount(pairs.states, frequencies)[pairs.states] == 0
    drifting = unvisited & ~pairs.matchings.any(axis=1)
    # When drifting, each pair more that is kept makes an action twice as likely.
    weights = np.where(drifting, 2.0 ** mdp.pair_counts[pairs.post_states], frequencies)
    used = StateActions(*(column[weights > 0] for column in pairs))
    weights = weights[weights > 0]
    chances = weights / np.bincount(used.states, weights)[used.states]

    # The empty state 0 is put first whether it is used or not. places[1:] skips it again.
    post_states, places = np.unique(np.append(0, used.post_states), return_inverse=True)
    acting = sparse.csr_array(
        (chances, (used.states, places[1:])), shape=(mdp.size, len(post_states))
    )
    shares = achievable_distribution((transitions[post_states] @ acting).tocsr(), mdp.rounding)
    before_deciding = shares / shares.sum() @ transitions[post_states]
    swaps = (before_deciding[used.states] * chances) @ used.matchings
    rounding = mdp.rounding + 2.0**-53 * (len(post_states) + len(chances))
    occupation = Occupation(post_states[shares > 0], shares[shares > 0], swaps * (1 - rounding))
    return RandomisedPolicy(block, occupation, used, chances)


def achievable_distribution(matrix: Matrix, rounding: float) -> Floats:
    """Return nearly a chain's stationary distribution, with inflow ≥ outflow in all states but 0.

    That makes it achievable, since a surplus can be discarded into the empty state 0. `rounding` is
    the relative error of `matrix`. If every attempt fails, all the mass is put on state 0.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    size, changes = matrix.shape[0], off_diagonal(matrix)
    exit_chance, all_empty = changes.sum(axis=1), np.eye(1, size).ravel()
    for surplus in _SURPLUSES:
        # Row 0 makes the shares add up to 1, and the others ask for a surplus of inflow. The 1e-200
        # keeps a state with no exit from making the system singular.
        net_outflow = sparse.diags_array(exit_chance * (1 + surplus) + 1e-200) - changes.T
        system = sparse.vstack([np.ones((1, size)), net_outflow.tocsr()[1:]], format="csc")
        # Asking for a trace to spare leaves the states that are never visited below zero.
        right_side = np.where(all_empty, 1.0, -surplus * 1e-4 * exit_chance)
        shares = np.maximum(spsolve(system, right_side), 0.0)
        # Accept a quarter of the surplus asked for, over and above the rounding of both sides.
        enough = shares @ changes >= shares * exit_chance * (1 + surplus / 4 + 2 * rounding)
        if enough[1:].all() and shares.any():
            return np.asarray(shares)
    return all_empty


def _certificate_entry(policy: StationaryPolicy) -> dict[str, Any]:
    """Write a policy's stationary distribution, and its actions in the states that it can meet.

    The format's "kept" is the post-decision state. A state with no row discards everything.

    A row has a state, the type of each swap made, the post-decision state, and the action's chance.
    """
    mdp, (post_states, shares, _) = MDP(policy.block.spec), policy.occupation
    states = np.flatnonzero(mdp.distribution_after(post_states, shares))
    actions = policy.actions(mdp, states)
    requests = np.array(policy.block.requests)
    rows = [
        [state, requests.repeat(matching).tolist(), post_state, chance]
        for state, matching, post_state, chance in zip(
            states[actions.places].tolist(),
            actions.matchings,
            actions.post_states.tolist(),
            actions.chances.tolist(),
            strict=True,
        )
        if post_state or matching.any() or chance < 1
    ]
    return {
        **policy.block.entry(),
        "offset": policy.block.offset,
        "kept": list(zip(post_states.tolist(), shares.tolist(), strict=True)),
        "rows": rows,
    }
