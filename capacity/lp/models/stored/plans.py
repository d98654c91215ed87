"""A plan for stored pairs written out as plain data, in as few phases as will serve."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from capacity.lp.bounds import PolicyMixture
from capacity.lp.models.stored.chain import Chain
from capacity.lp.models.stored.merging import Host
from capacity.lp.models.stored.policies import BlockPolicy, Phase, StoredPolicy
from capacity.lp.models.stored.pools import Pools
from capacity.lp.tables import decision_table
from capacity.model import StoredPlan, StoredTable
from capacity.support.arrays import distinct_rows, frozen

# Policies that seldom visit the same states would take too long to mix, so they take turns instead.
_LEAST_OVERLAP = 1e-3

# A share this small only mends rounding, and gets no phase of its own.
_NO_PHASE = 1e-9

# A cycle lasts this many times as long as its phases take to fill their memories.
_FILLINGS = 300


def stored_plan(mixture: PolicyMixture) -> StoredPlan:
    """Merge a plan's rules into phases of tables."""
    group, pools = mixture.group, Pools(mixture.group)
    turns: list[tuple[float, Phase]] = []
    for policy, share in zip(mixture.policies, mixture.shares.tolist(), strict=True):
        if isinstance(policy, StoredPolicy):
            turns += [
                (share * part, phase)
                for phase, part in zip(policy.phases, policy.shares, strict=True)
            ]
    phases = _merged(turns, limited=pools.max_swaps is not None)
    unstored = [
        k for k, policy in enumerate(mixture.policies) if not isinstance(policy, StoredPolicy)
    ]
    if (share := float(mixture.shares[unstored].sum())) > 0:
        rest = PolicyMixture(
            group, tuple(mixture.policies[k] for k in unstored), mixture.shares[unstored] / share
        )
        phases.append((share, (_keeping_nothing(rest, pools),)))
    phases = [phase for phase in phases if phase[0] > _NO_PHASE] or [(1.0, ())]
    shares = np.array([share for share, _ in phases])
    filling = sum(
        max((_filling(mixture, table) for table in tables), default=1.0) for _, tables in phases
    )
    return StoredPlan(
        links=group.links,
        requests=group.requests,
        phases=tuple(tables for _, tables in phases),
        shares=frozen(shares / shares.sum()),
        cycle=int(min(_FILLINGS * filling, 1e15)),
        pooled=tuple(pools.links),
        swap_rates=frozen(mixture.service / group.q),
    )


class _Merged:
    """Phases that run as one."""

    def __init__(self, hosts: Sequence[Host]) -> None:
        self.hosts, self.share = hosts, 0.0

    def seating(self, phase: Phase) -> list[BlockPolicy | None] | None:
        """Give each host one of the phase's policies or none, or return None if they do not fit."""
        seats: list[BlockPolicy | None] = [None] * len(self.hosts)
        for block_policy in phase:
            free = (
                k for k, host in enumerate(self.hosts) if not seats[k] and host.fits(block_policy)
            )
            if (seat := next(free, None)) is None:
                return None
            seats[seat] = block_policy
        return seats

    def mixes_with(self, seats: Sequence[BlockPolicy | None]) -> bool:
        pairs = zip(self.hosts, seats, strict=True)
        return all(host.overlap(block_policy) >= _LEAST_OVERLAP for host, block_policy in pairs)

    def add(self, share: float, seats: Sequence[BlockPolicy | None]) -> None:
        self.share += share
        for host, block_policy in zip(self.hosts, seats, strict=True):
            host.add(share, block_policy)


def _merged(
    turns: list[tuple[float, Phase]], *, limited: bool
) -> list[tuple[float, tuple[StoredTable, ...]]]:
    """Merge each phase into the first that can take it. `limited` says that `max_swaps` binds."""
    merged, chain_of = list[_Merged](), lru_cache(Chain)
    turns = [turn for turn in turns if turn[0] > 0]
    turns.sort(
        key=lambda turn: (
            turn[0] <= _NO_PHASE,
            -sum(len(each.block.links) for each in turn[1]),
            -turn[0],
        )
    )
    for share, phase in turns:
        for earlier in merged:
            # Tables side by side have shared out `max_swaps`, each in their own way.
            seats = None if limited and len(earlier.hosts) > 1 else earlier.seating(phase)
            if seats is not None and (share <= _NO_PHASE or earlier.mixes_with(seats)):
                earlier.add(share, seats)
                break
        else:
            merged.append(
                _Merged([Host(each.block, chain_of(each.block.design)) for each in phase])
            )
            merged[-1].add(share, phase)
    return [
        (each.share, tuple(host.table() for host in each.hosts))
        for each in merged
        if each.share > _NO_PHASE
    ]


def _keeping_nothing(mixture: PolicyMixture, pools: Pools) -> StoredTable:
    """Write one-slot rules as a table. What they did with a pooled link's pairs, the pool does."""
    group, table = mixture.group, decision_table(mixture)
    pooled = np.isin(group.links, pools.links)
    own = np.flatnonzero(~pooled).tolist()
    shares = table.shares
    for place in np.flatnonzero(pooled):
        shares = shares * group.distributions[place][table.states[:, place]]
    states, busy = distinct_rows(table.states[:, own], shares)
    idle = np.pad(states, ((0, 0), (0, int(np.count_nonzero(~pools.free)))))
    acting = np.hstack([table.states[:, own], table.matchings[:, ~pools.free]])
    rows, shares = distinct_rows(
        np.vstack([idle, acting]), np.append(np.maximum(1 - busy, 0), shares)
    )
    rows, shares = rows[shares > 0], shares[shares > 0]
    most = [group.shape[place] - 1 for place in own]
    return StoredTable(
        links=tuple(group.links[place] for place in own),
        requests=tuple(np.array(group.requests)[~pools.free].tolist()),
        stride=1,
        offset=0,
        buffers=tuple(most),
        cutoffs=(0,) * len(own),
        holdings=tuple(frozen(np.tri(pairs + 1, pairs, -1, dtype=np.int64) - 1) for pairs in most),
        states=frozen(rows[:, : len(own)]),
        matchings=frozen(rows[:, len(own) :]),
        kept=frozen(np.zeros((len(rows), len(own)), np.int64)),
        shares=frozen(shares),
    )


def _filling(mixture: PolicyMixture, table: StoredTable) -> float:
    """Return roughly the slots that a table takes to reach its steady state from empty."""
    supplies, slots = mixture.group.switch.supplies, 1.0
    for link, buffer, cutoff in zip(table.links, table.buffers, table.cutoffs, strict=True):
        wait = buffer**2 / supplies[link].mean
        slots = max(slots, wait if cutoff is None else min(wait, buffer * (cutoff + 1)))
    return slots + table.stride
