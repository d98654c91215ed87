"""The schedule behind a lower bound, as a public object."""

from collections.abc import Sequence

import numpy as np

from capacity.lp.bounds import Plan
from capacity.lp.enumerated.combinatorics import all_states
from capacity.lp.oracles.one_slot.oracle import Oracle
from capacity.lp.oracles.one_slot.rules import Rule, TableRule
from capacity.model import DecisionTable, Switch
from capacity.support.arrays import Floats, Ints, frozen
from capacity.support.errors import LimitError
from capacity.support.text import count

# The most numbers that writing out one group's table may handle.
_MAX_ENTRIES = 3 * 10**8


class Schedule:
    """A randomised schedule that looks at the links but never at the queues.

    Attributes:
        switch: The switch that it is for.
        rates: The mean rate at which it serves each request type, given a request to serve.
    """

    def __init__(self, switch: Switch, plans: Sequence[Plan]) -> None:
        self.switch = switch
        self._plans = tuple(plans)
        rates = np.zeros(len(switch.requests))
        for plan in plans:
            rates[list(plan.group.requests)] = plan.service
        self.rates: Floats = frozen(rates)

    def tables(self) -> tuple[DecisionTable, ...]:
        """Write the schedule out state by state, a table for each independent group of links."""
        return tuple(map(decision_table, self._plans))

    def __repr__(self) -> str:
        groups = count(len(self._plans), "group")
        return f"<Schedule for {groups} of links, serving {self.rates.sum():.4g} requests a slot>"


def decision_table(plan: Plan) -> DecisionTable:
    """Merge a plan's rules into one table, with a trial for each set of links that they try."""
    group, most = plan.group, np.array(plan.group.shape) - 1
    states = sum(
        len(rule.shares) if isinstance(rule, TableRule) else int((most * rule.tried + 1).prod())
        for rule in plan.rules
    )
    if states * (len(group.links) + len(group.requests)) > _MAX_ENTRIES:
        raise LimitError(
            f"the schedule of {group} is too large to write out state by state: that would take "
            f"{count(states, 'row')}. A certificate holds it in a compact form."
        )
    oracle = Oracle(group)
    by_trial: dict[bytes, list[tuple[Rule, float]]] = {}
    for rule, share in zip(plan.rules, plan.shares, strict=True):
        if share > 0:
            by_trial.setdefault(rule.tried.tobytes(), []).append((rule, share))
    trials = list(by_trial.values())
    rows, shares = zip(*(_merged(oracle, rules) for rules in trials), strict=True)
    table = np.vstack(rows).astype(np.int64)
    return DecisionTable(
        links=group.links,
        requests=group.requests,
        tried=frozen(np.array([rules[0][0].tried for rules in trials])),
        trial_shares=frozen(np.array([sum(share for _, share in rules) for rules in trials])),
        trials=frozen(np.repeat(np.arange(len(trials)), list(map(len, rows)))),
        states=frozen(table[:, : len(most)]),
        matchings=frozen(table[:, len(most) :]),
        shares=frozen(np.concatenate(shares)),
    )


def _merged(oracle: Oracle, rules: list[tuple[Rule, float]]) -> tuple[Ints, Floats]:
    """Return one trial's distinct rows of state and matching, with their chances."""
    every_state = all_states((np.array(oracle.group.shape) - 1) * rules[0][0].tried)
    total = sum(share for _, share in rules)
    blocks, chances = [], []
    for rule, share in rules:
        if isinstance(rule, TableRule):
            states, matchings, within = rule.states, rule.matchings, rule.shares
        else:
            states, within = every_state, np.ones(len(every_state))
            matchings = oracle.matchings(rule.gains, states)
        busy = matchings.any(axis=1)
        blocks.append(np.hstack([states[busy], matchings[busy]]).astype(">u2"))
        chances.append(within[busy] * (share / total))
    # Comparing whole rows as bytes is many times faster than np.unique along an axis.
    rows = np.ascontiguousarray(np.vstack(blocks), dtype=">u2")
    _, first, same = np.unique(
        rows.view(f"V{2 * rows.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    shares = np.bincount(same, np.concatenate(chances), minlength=len(first))
    return rows[first].astype(np.int64), shares.astype(np.float64)
