"""The paper's own objects, for a whole switch: T-states, matchings and the table b[a,π]."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import cast

import numpy as np

from capacity.analysis.margins.evidence import Schedule
from capacity.lp import combinatorics
from capacity.lp.groups import Group, group_of
from capacity.model import DecisionTable, Switch, hardware_of
from capacity.model.summaries import require_t_states
from capacity.model.vectors import require_switch
from capacity.support.arrays import Bools, Floats, Ints, frozen
from capacity.support.errors import LimitError
from capacity.support.results import Result
from capacity.support.text import columns, count

MAX_STATES = 2**16
MAX_ENTRIES = 2 * 10**7


@dataclass(frozen=True, eq=False, repr=False)
class LinkStates(Result):
    """The T-states a: `states[k, j]` is the pairs on link j, with chance `probabilities[k]`."""

    states: Ints
    probabilities: Floats
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        rows = zip(self.states.tolist(), self.probabilities.tolist(), strict=True)
        return columns([*self.switch.link_names, "P(a)"], ([*a, chance] for a, chance in rows))


@dataclass(frozen=True, eq=False, repr=False)
class Table(Result):
    """A table b[a,π] of the paper. In a `Check`'s, every b > 0 and every row adds up to under 1.

    Attributes:
        states: The T-state a of each row.
        probabilities: The chance of each row. When memories are short, that includes the chance of
            giving them out as in `memories`, and a state may have a row for several such ways.
        tried: For each row, the links that were tried.
        memories: For each row, the memories that each link was given.
        matchings: The matching π of each column.
        b: The chance of attempting each matching in each row.
    """

    states: Ints
    probabilities: Floats
    tried: Bools
    matchings: Ints
    b: Floats
    switch: Switch = field(repr=False)
    memories: Ints

    def service(self) -> Floats:
        """Return Σ_a P(a) Σ_π b[a,π] r(a,π).

        r_i is q_i·π_i if every link of type i has the pairs that π asks of it, and 0 otherwise.
        With purification after the swap, it is the mean pairs that π_i swaps leave.
        """
        needs = _one_group(self.switch).needs
        asked, rates = self.matchings @ needs, np.zeros(len(needs))
        rewards = np.column_stack([self._rewards(request) for request in range(len(needs))])
        for state, chance, shares in zip(self.states, self.probabilities, self.b, strict=True):
            short_links = asked > state
            served = ~(short_links @ needs.T)
            rates += chance * (shares @ (rewards * served))
        return rates

    def _rewards(self, request: int) -> Floats:
        """Return what each matching serves of one type, if it finds the pairs."""
        switch, swaps = self.switch, self.matchings[:, request]
        if switch.why_unservable(request):
            return np.zeros(len(swaps))
        delivery = hardware_of(switch).deliveries[request]
        return delivery.served(float(switch.q[request]), int(swaps.max()))[swaps]

    def _report(self) -> str:
        if len(self.matchings) > 8:
            return f"b[a,π] for {len(self.states):,} states and {len(self.matchings):,} matchings."
        header = ["a", "P(a)", *(f"π={_digits(matching)}" for matching in self.matchings)]
        rows = zip(self.states, self.probabilities.tolist(), self.b.tolist(), strict=True)
        return columns(header, ([_digits(state), chance, *b] for state, chance, b in rows))


def link_states(switch: Switch) -> LinkStates:
    """List the T-states, with their chances when every link is tried.

    >>> link_states(Switch.from_arrays([0.5, 0.25], [(0, 1)])).probabilities
    array([0.375, 0.375, 0.125, 0.125])
    """
    distributions, most = _distributions(switch)
    states = combinatorics.all_states(most)
    return LinkStates(states, combinatorics.state_chances(distributions, states), switch)


def matchings(switch: Switch) -> Ints:
    """List the matchings π, one to a row and the empty one first: the swaps for each type.

    >>> matchings(Switch.from_arrays([1, 1, 1], [(0, 1), (1, 2), (2,)])).tolist()
    [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1]]
    """
    _, most = _distributions(switch)
    whole = _one_group(switch)
    size = combinatorics.count_matchings(whole.needs, most, whole.max_swaps)
    _require_entries("the list of matchings", size * len(switch.requests))
    return frozen(combinatorics.all_matchings(whole.needs, most, whole.max_swaps))


def strict_table(schedule: Schedule, epsilon: float) -> Table:
    """Return the table that follows `schedule` for 1 − ε of the time.

    Another ε/2 is spread over all matchings, so that every b > 0 and every row adds up to under 1.
    """
    switch = schedule.switch
    all_matchings = matchings(switch)
    # `matchings` has refused any switch whose schedule takes another form.
    tables = cast(tuple[DecisionTable, ...], schedule.tables())
    _, most = _distributions(switch)
    widths = _one_group(switch).widths
    scheduled = [request for table in tables for request in table.requests]
    within_groups = ~np.delete(all_matchings, scheduled, axis=1).any(axis=1)

    # A block of rows for each way of giving out the memories: one choice from every group.
    blocks, entries = [], 0
    for trials in product(*(range(len(table.tried)) for table in tables)):
        memories, share = widths * (switch.memories is None), 1.0
        for table, trial in zip(tables, trials, strict=True):
            links = list(table.links)
            given = widths[links] if table.memories is None else table.memories[trial]
            memories[links] = given * table.tried[trial]
            share *= table.trial_shares[trial]
        states = combinatorics.all_states(np.minimum(most, memories))
        entries += len(states) * len(all_matchings)
        _require_entries("the table b", entries)
        # The groups decide independently, so the chances of their parts of a matching multiply.
        b = np.tile(within_groups.astype(float), (len(states), 1))
        for table, trial in zip(tables, trials, strict=True):
            b *= _chances_in_group(table, trial, states, all_matchings)
        chances = share * combinatorics.state_chances(
            _distributions_given(switch, memories), states
        )
        blocks.append((states, chances, np.tile(memories, (len(states), 1)), b))

    states, chances, memories, b = (np.concatenate(part) for part in zip(*blocks, strict=True))
    b = (1 - epsilon) * b + epsilon / 2 / len(all_matchings)
    return Table(states, chances, memories > 0, all_matchings, b, switch, memories)


def _distributions_given(switch: Switch, memories: Ints) -> list[Floats]:
    """Return each link's chances of usable pairs when it has so many memories."""
    chances = hardware_of(switch).chances
    return [np.append(chances(link, given), 0.0) for link, given in enumerate(memories.tolist())]


def _chances_in_group(
    table: DecisionTable, trial: int, states: Ints, all_matchings: Ints
) -> Floats:
    """For each state and matching of the switch, the chance that a group plays its part of it.

    `table` is the group's schedule, and `trial` numbers its way of giving out the memories.
    """
    own_states, state_of = np.unique(states[:, table.links], axis=0, return_inverse=True)
    own_matchings, matching_of = np.unique(
        all_matchings[:, table.requests], axis=0, return_inverse=True
    )
    rows = table.trials == trial
    chances = np.zeros((len(own_states), len(own_matchings)))
    at = (
        _row_numbers(table.states[rows], own_states),
        _row_numbers(table.matchings[rows], own_matchings),
    )
    chances[at] = table.shares[rows]
    chances[:, 0] = np.maximum(1 - chances.sum(axis=1), 0)  # Idle is the empty matching.
    return chances[np.ix_(state_of.ravel(), matching_of.ravel())]


def _row_numbers(rows: Ints, among: Ints) -> list[int]:
    """Return the position in `among` of each of `rows`."""
    position = {tuple(row): k for k, row in enumerate(among.tolist())}
    return [position[tuple(row)] for row in rows.tolist()]


def _distributions(switch: Switch) -> tuple[list[Floats], Ints]:
    """Return each link's chances and its most pairs. Even a dead link keeps its state "up"."""
    require_switch(switch)
    require_t_states(switch)
    most = [max(1, supply.most) for supply in switch.supplies]
    if (size := math.prod(pairs + 1 for pairs in most)) > MAX_STATES:
        raise LimitError(f"the switch has {count(size, 'T-state')}; {MAX_STATES:,} can be listed.")
    return [np.append(supply.distribution, 0.0) for supply in switch.supplies], np.array(most)


def _one_group(switch: Switch) -> Group:
    """Return all the types and links as one group, whether or not they compete."""
    return group_of(switch, range(len(switch.requests)), range(len(switch.links)))


def _require_entries(what: str, entries: float) -> None:
    """Refuse to build `what` if it would have too many entries."""
    if entries > MAX_ENTRIES:
        raise LimitError(
            f"{what} would have {entries:.3g} entries, and the limit is {MAX_ENTRIES:,}. "
            "A result's schedule.tables() lists only the matchings that are used."
        )


def _digits(counts: Sequence[int] | Ints) -> str:
    """Write a state or a matching compactly, as in 101 or 12,0,3."""
    return ("," if max(counts) > 9 else "").join(map(str, counts))
