"""A plan written out state by state, as plain data."""

from collections import defaultdict

import numpy as np

from capacity.lp.bounds import Plan
from capacity.lp.rules import Decisions
from capacity.model import DecisionTable
from capacity.support.arrays import Floats, Ints, frozen
from capacity.support.errors import LimitError
from capacity.support.text import count

# The most numbers that writing out one group's table may handle.
_MAX_ENTRIES = 3 * 10**8


def decision_table(plan: Plan) -> DecisionTable:
    """Merge a plan's rules into one table, with a trial for each way that they try the links."""
    _require_small(plan)
    group = plan.group
    by_links_tried: dict[bytes, _Trial] = defaultdict(_Trial)
    for rule, share in zip(plan.rules, plan.shares.tolist(), strict=True):
        if share > 0:
            decisions = rule.decisions(group)
            given = decisions.tried if decisions.memories is None else decisions.memories
            by_links_tried[given.tobytes()].add(decisions, share)
    trials = list(by_links_tried.values())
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


def _require_small(plan: Plan) -> None:
    group = plan.group
    rows = sum(rule.rows(group) for rule in plan.rules)
    if rows * (len(group.links) + len(group.requests)) > _MAX_ENTRIES:
        raise LimitError(
            f"the schedule of {group} is too large to write out state by state: that would take "
            f"{count(rows, 'row')}. A certificate holds it in a compact form."
        )


class _Trial:
    """The decisions of the rules that try one set of links."""

    def __init__(self) -> None:
        self.share = 0.0
        self._rows: list[Ints] = []
        self._times: list[Floats] = []

    def add(self, decisions: Decisions, share: float) -> None:
        self.tried, self.memories = decisions.tried, decisions.memories
        self.share += share
        busy = decisions.matchings.any(axis=1)
        rows = np.hstack([decisions.states[busy], decisions.matchings[busy]])
        self._rows.append(rows.astype(">u2"))
        self._times.append(share * decisions.shares[busy])

    def merged(self) -> tuple[Ints, Floats]:
        """Return the distinct rows of state and matching, with their chances."""
        # Comparing whole rows as bytes is many times faster than np.unique along an axis.
        rows = np.ascontiguousarray(np.vstack(self._rows), dtype=">u2")
        as_bytes = rows.view(f"V{2 * rows.shape[1]}").ravel()
        _, first, same = np.unique(as_bytes, return_index=True, return_inverse=True)
        shares = np.bincount(same, np.concatenate(self._times) / self.share, minlength=len(first))
        return rows[first].astype(np.int64), shares.astype(np.float64)
