"""A plan for stored pairs written out as plain data, in as few phases as will serve."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from capacity.lp.bounds import Plan
from capacity.lp.oracles.stored.chain import Chain
from capacity.lp.oracles.stored.merging import Host, distinct
from capacity.lp.oracles.stored.pools import Pools
from capacity.lp.oracles.stored.rules import Phase, Policy, StoredRule
from capacity.lp.tables import decision_table
from capacity.model import StoredPlan, StoredTable
from capacity.support.arrays import frozen

# Policies that seldom visit the same states would take too long to mix, so they take turns instead.
_LEAST_OVERLAP = 1e-3

# A share this small only mends rounding, and gets no phase of its own.
_NO_PHASE = 1e-9

# A cycle lasts this many times as long as its phases take to fill their memories.
_FILLINGS = 300


def stored_plan(plan: Plan) -> StoredPlan:
    """Merge a plan's rules into phases of tables."""
    group, pools = plan.group, Pools(plan.group)
    turns: list[tuple[float, Phase]] = []
    for rule, share in zip(plan.rules, plan.shares.tolist(), strict=True):
        if isinstance(rule, StoredRule):
            turns += [
                (share * part, phase) for phase, part in zip(rule.phases, rule.shares, strict=True)
            ]
    phases = _merged(turns, limited=pools.max_swaps is not None)
    unstored = [k for k, rule in enumerate(plan.rules) if not isinstance(rule, StoredRule)]
    if (share := float(plan.shares[unstored].sum())) > 0:
        rest = Plan(group, tuple(plan.rules[k] for k in unstored), plan.shares[unstored] / share)
        phases.append((share, (_keeping_nothing(rest, pools),)))
    phases = [phase for phase in phases if phase[0] > _NO_PHASE] or [(1.0, ())]
    shares = np.array([share for share, _ in phases])
    filling = sum(
        max((_filling(plan, table) for table in tables), default=1.0) for _, tables in phases
    )
    return StoredPlan(
        links=group.links,
        requests=group.requests,
        phases=tuple(tables for _, tables in phases),
        shares=frozen(shares / shares.sum()),
        cycle=int(min(_FILLINGS * filling, 1e15)),
        pooled=tuple(pools.links),
        swap_rates=frozen(plan.service / group.q),
    )


class _Merged:
    """Phases that run as one."""

    def __init__(self, hosts: Sequence[Host]) -> None:
        self.hosts, self.share = hosts, 0.0

    def seating(self, phase: Phase) -> list[Policy | None] | None:
        """Give each host one of the phase's policies or none, or return None if they do not fit."""
        seats: list[Policy | None] = [None] * len(self.hosts)
        for policy in phase:
            free = (k for k, host in enumerate(self.hosts) if not seats[k] and host.fits(policy))
            if (seat := next(free, None)) is None:
                return None
            seats[seat] = policy
        return seats

    def mixes_with(self, seats: Sequence[Policy | None]) -> bool:
        pairs = zip(self.hosts, seats, strict=True)
        return all(host.overlap(policy) >= _LEAST_OVERLAP for host, policy in pairs)

    def add(self, share: float, seats: Sequence[Policy | None]) -> None:
        self.share += share
        for host, policy in zip(self.hosts, seats, strict=True):
            host.add(share, policy)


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


def _keeping_nothing(plan: Plan, pools: Pools) -> StoredTable:
    """Write one-slot rules as a table. What they did with a pooled link's pairs, the pool does."""
    group, table = plan.group, decision_table(plan)
    pooled = np.isin(group.links, pools.links)
    own = np.flatnonzero(~pooled).tolist()
    shares = table.shares
    for place in np.flatnonzero(pooled):
        shares = shares * group.distributions[place][table.states[:, place]]
    states, busy = distinct(table.states[:, own], shares)
    idle = np.pad(states, ((0, 0), (0, int(np.count_nonzero(~pools.free)))))
    acting = np.hstack([table.states[:, own], table.matchings[:, ~pools.free]])
    rows, shares = distinct(np.vstack([idle, acting]), np.append(np.maximum(1 - busy, 0), shares))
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


def _filling(plan: Plan, table: StoredTable) -> float:
    """Return roughly the slots that a table takes to reach its steady state from empty."""
    supplies, slots = plan.group.switch.supplies, 1.0
    for link, buffer, cutoff in zip(table.links, table.buffers, table.cutoffs, strict=True):
        wait = buffer**2 / supplies[link].mean
        slots = max(slots, wait if cutoff is None else min(wait, buffer * (cutoff + 1)))
    return slots + table.stride
