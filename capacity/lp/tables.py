"""Writing a mixture of policies out as the paper's table b[a,π].

The simulator follows such tables, and certificates hold them. They suit any policy whose decision
depends only on the slot's T-state.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Protocol, cast

import numpy as np

from capacity.lp.bounds import Policy, PolicyMixture
from capacity.lp.groups import Group
from capacity.model import DecisionTable
from capacity.support.arrays import Bools, Floats, Ints, distinct_rows, frozen
from capacity.support.errors import LimitError
from capacity.support.text import count

# The most numbers that writing out one group's table may handle.
_MAX_ENTRIES = 3 * 10**8


class Decisions(NamedTuple):
    """Try the links `tried`; on finding `states[r]`, attempt `matchings[r]` with `shares[r]`.

    Where channels share too few memories, each link is given its `memories`.
    """

    tried: Bools
    states: Ints
    matchings: Ints
    shares: Floats
    memories: Ints | None = None


class TabularPolicy(Policy, Protocol):
    """A policy that can be listed T-state by T-state."""

    def rows(self, group: Group) -> int:
        """Count the (T-state, matching) rows that `decisions` would list, without listing them."""

    def decisions(self, group: Group) -> Decisions:
        """List the matching that it attempts in each T-state."""


def decision_table(mixture: PolicyMixture) -> DecisionTable:
    """Merge a mixture of policies that depend only on the T-state into one table b[a,π].

    Policies that give out the memories in the same way are merged into one *trial*: an allocation
    of the memories, with its share of the time and its own rows of state and matching.
    """
    group, policies = mixture.group, cast(Sequence[TabularPolicy], mixture.policies)
    _require_small(group, policies)
    by_allocation: dict[bytes, _SameAllocation] = defaultdict(_SameAllocation)
    for policy, share in zip(policies, mixture.shares.tolist(), strict=True):
        if share > 0:
            decisions = policy.decisions(group)
            allocation = decisions.tried if decisions.memories is None else decisions.memories
            by_allocation[allocation.tobytes()].add(decisions, share)
    trials = list(by_allocation.values())
    rows, shares = zip(*(trial.merged() for trial in trials), strict=True)
    states, matchings = np.hsplit(np.vstack(rows), [len(group.links)])
    return DecisionTable(
        links=group.links,
        requests=group.requests,
        tried=frozen(np.array([trial.tried for trial in trials])),
        trial_shares=frozen(np.array([trial.share for trial in trials])),
        trials=frozen(np.repeat(np.arange(len(trials)), list(map(len, rows)))),
        states=frozen(states),
        matchings=frozen(matchings),
        shares=frozen(np.concatenate(shares)),
        memories=frozen(np.array([t.memories for t in trials])) if group.shares_memories else None,
    )


def _require_small(group: Group, policies: Sequence[TabularPolicy]) -> None:
    """Refuse to write a table that would not fit in memory."""
    rows = sum(policy.rows(group) for policy in policies)
    if rows * (len(group.links) + len(group.requests)) > _MAX_ENTRIES:
        raise LimitError(
            f"the schedule of {group} is too large to write out state by state: that would take "
            f"{count(rows, 'row')}. A certificate holds it in a compact form."
        )


class _SameAllocation:
    """Gathers the decisions of the policies that give the same memories to the same links."""

    def __init__(self) -> None:
        self.share = 0.0
        self._rows: list[Ints] = []
        self._times: list[Floats] = []

    def add(self, decisions: Decisions, share: float) -> None:
        """Add the rows in which a policy attempts a swap. It runs for `share` of all the slots."""
        self.tried, self.memories = decisions.tried, decisions.memories
        self.share += share
        busy = decisions.matchings.any(axis=1)
        rows = np.hstack([decisions.states[busy], decisions.matchings[busy]])
        self._rows.append(rows.astype(">u2"))  # Two bytes a count, to save memory.
        self._times.append(share * decisions.shares[busy])

    def merged(self) -> tuple[Ints, Floats]:
        """Return the distinct rows of state and matching, each with its chance given its state."""
        return distinct_rows(np.vstack(self._rows), np.concatenate(self._times) / self.share)
