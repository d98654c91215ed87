"""Rules for stored pairs: policies on blocks of links, side by side and in turns."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from capacity.lp.groups import Group
from capacity.lp.models.stored.chain import Chain
from capacity.lp.models.stored.designs import Block
from capacity.lp.models.stored.entries import block_entry
from capacity.lp.models.stored.iteration import Stationary
from capacity.lp.models.stored.kernels import Choices
from capacity.support.arrays import Floats, Ints


class Actions(NamedTuple):
    """In state number `places[r]`, with chance `shares[r]`, swap `matchings[r]`, keep `kept[r]`."""

    places: Ints
    matchings: Ints
    kept: Ints
    shares: Floats


class BlockPolicy(Protocol):
    """A way to run one block, with the flows that prove what it serves."""

    @property
    def block(self) -> Block:
        """The links and types that it runs."""

    @property
    def stationary(self) -> Stationary:
        """What it keeps, and what it swaps."""

    def actions(self, chain: Chain, states: Ints) -> Actions:
        """Write out what it does in `states` of its block's `chain`."""


@dataclass(frozen=True, eq=False)
class GreedyBlockPolicy:
    """A policy that makes one choice in each state."""

    block: Block
    stationary: Stationary
    choices: Choices

    def actions(self, chain: Chain, states: Ints) -> Actions:
        """Follow its moves from each state."""
        kept, _ = chain.follow(np.zeros(len(self.block.requests)), self.choices)
        matchings = chain.matchings(self.choices, states)
        places = np.arange(len(states))
        return Actions(places, matchings, kept[states].astype(np.int64), np.ones(len(states)))


# Policies on separate links that run side by side.
Phase = tuple[BlockPolicy, ...]


@dataclass(frozen=True, eq=False)
class StoredPolicy:
    """Run each of `phases` for its share of the time, and serve no type faster than `service`.

    A type that needs a pooled link is held to that rate, so that the pool never runs dry for long.
    """

    phases: tuple[Phase, ...]
    shares: tuple[float, ...]
    service: Floats

    def turn(self, group: Group) -> dict[str, Any]:
        """Give each policy's flows, and the swaps of each type."""
        phases = [
            {"share": share, "tables": list(map(_table_entry, phase))}
            for phase, share in zip(self.phases, self.shares, strict=True)
        ]
        return {"kind": "stored", "phases": phases, "swaps": (self.service / group.q).tolist()}


def swaps_of(group: Group, phase: Phase) -> Floats:
    """Return the swaps in a slot that a phase offers each of the group's types."""
    swaps = np.zeros(len(group.switch.requests))
    for block_policy in phase:
        swaps[list(block_policy.block.requests)] = block_policy.stationary.swaps
    return group.take(swaps)


def worth_of(phase: Phase, gains: Floats) -> float:
    """Return what a phase gains in a slot, given the gain of each of the switch's types."""
    return sum(float(gains[list(each.block.requests)] @ each.stationary.swaps) for each in phase)


def chances_found(chain: Chain, stationary: Stationary) -> Floats:
    """Return the chance that a look finds each state."""
    kept = np.zeros(chain.size)
    kept[stationary.states] = stationary.shares / stationary.shares.sum()
    return chain.backward(kept)[0]


def _table_entry(block_policy: BlockPolicy) -> dict[str, Any]:
    chain, stationary = Chain(block_policy.block.design), block_policy.stationary
    states = np.flatnonzero(chances_found(chain, stationary))
    actions = block_policy.actions(chain, states)
    requests = np.array(block_policy.block.requests)
    rows = [
        [state, requests.repeat(matching).tolist(), kept, share]
        for state, matching, kept, share in zip(
            states[actions.places].tolist(),
            actions.matchings,
            actions.kept.tolist(),
            actions.shares.tolist(),
            strict=True,
        )
        if kept or matching.any() or share < 1
    ]
    return {
        **block_entry(block_policy.block),
        "offset": block_policy.block.offset,
        "kept": list(zip(stationary.states.tolist(), stationary.shares.tolist(), strict=True)),
        "rows": rows,
    }
