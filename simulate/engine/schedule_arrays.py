"""A schedule's tables, checked against a switch and flattened for the loop that follows them.

A link that keeps nothing is averaged out. Each row is weighted by the chance of what such links
hold in it, and filed under what the other links hold. Rows that leave everything as it is are left
out, so the weights of a state add up to the chance that anything is done in it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.model import DecisionTable, StoredPlan, StoredTable, Switch
from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.compiling import subroutine
from simulate.engine.pair_store import NEVER, limits_of
from simulate.engine.policies.schedule import joined, misfit, require_own_parts, spent_by
from simulate.engine.switch_arrays import SwitchArrays

# Shares that fall short of 1 by less than this do so by rounding.
_ROUNDING = 1e-12

Keys = NDArray[np.uint64]


class Script(NamedTuple):
    """All the tables, end to end. Each `…_starts` gives the range that belongs to an item.

    Attributes:
        strides: For each table.
        link_starts, links, class_widths: For each table, the links that keep pairs in it, and the
            slots in a class of each: NEVER where all ages are one class.
        state_starts, keys: For each table, the keys of its states, in rising order.
        rests: For each state, how many consultations it surely sits out while its pairs age. It is
            filled in as states are met, and −1 until then.
        row_starts, totals: For each state, the running total of its rows' weights.
        swap_starts, swaps: For each row, a type for each swap.
        kept_starts, kept: For each row, the pairs left on each of its table's `links`.
        pooled: For each link.
        credit_rates: For each type, its credits a slot; infinite if it needs none.
        untabled: The types that swap whenever they have a credit and their pairs.
    """

    strides: Ints
    link_starts: Ints
    links: Ints
    class_widths: Ints
    state_starts: Ints
    keys: Keys
    rests: Ints
    row_starts: Ints
    totals: Floats
    swap_starts: Ints
    swaps: Ints
    kept_starts: Ints
    kept: Ints
    pooled: Bools
    credit_rates: Floats
    untabled: Ints


class Part(NamedTuple):
    """One table's place in the schedule: when it is consulted, and the limits that it sets."""

    stride: int
    offset: int
    links: Ints
    buffers: Ints
    cutoffs: Ints


class Rota(NamedTuple):
    """A group's phases: the tables of each, and the slot of the cycle at which it ends."""

    phases: list[list[int]]
    ends: list[int]


class Programme(NamedTuple):
    """A schedule, made ready for one switch. `cycle` is the longest, or 0 if no phase ends."""

    script: Script
    parts: list[Part]
    rotas: list[Rota]
    cycle: int


class _Rows(NamedTuple):
    """One table's rows, before they are filed. `held` and `kept` are for the links of `part`."""

    part: Part
    class_widths: Ints
    requests: tuple[int, ...]
    keys: Keys
    weights: Floats
    matchings: Ints
    held: Ints
    kept: Ints


def programme_of(
    switch: Switch, arrays: SwitchArrays, plans: Sequence[DecisionTable | StoredPlan]
) -> Programme:
    """Flatten a schedule. A table gets no more memories or time than the links have."""
    require_own_parts(switch, plans)
    pooled = np.zeros(len(switch.links), np.bool_)
    credit_rates = np.full(len(arrays.q), np.inf)
    tables: list[_Rows] = []
    rotas, untabled = [], []
    for plan in plans:
        if isinstance(plan, DecisionTable):
            rotas.append(Rota([[len(tables)]], [1]))
            tables.append(_one_slot_rows(switch, arrays, plan))
            continue
        pooled[list(plan.pooled)] = True
        phases = []
        for phase in plan.phases:
            require_own_parts(switch, phase)
            phases.append(list(range(len(tables), len(tables) + len(phase))))
            tables += [_stored_rows(switch, arrays, table, plan) for table in phase]
        ends = np.round(np.cumsum(plan.shares) * plan.cycle)
        rotas.append(Rota(phases, [*map(int, ends[:-1]), plan.cycle]))
        tabled = {request for phase in plan.phases for table in phase for request in table.requests}
        for request, rate in zip(plan.requests, plan.swap_rates, strict=True):
            from_pool = pooled[arrays.links_of(request)]
            if from_pool.any():
                credit_rates[request] = rate
            if from_pool.all() and request not in tabled and rate and arrays.chances[request]:
                untabled.append(request)
    script = _filed(tables, pooled, credit_rates, np.array(untabled, np.int64))
    cycle = max((rota.ends[-1] for rota in rotas if len(rota.phases) > 1), default=0)
    return Programme(script, [table.part for table in tables], rotas, cycle)


def _one_slot_rows(switch: Switch, arrays: SwitchArrays, table: DecisionTable) -> _Rows:
    if table.memories is not None:
        raise misfit("it shares out memories, and this switch keeps pairs")
    tried = table.tried[table.trials]
    if (spent_by(arrays, table) > table.states * tried).any():
        raise misfit("it spends pairs that a link does not hold")
    weights = table.shares * table.trial_shares[table.trials]
    for column, link in enumerate(table.links):
        chances = _chances(switch.supplies[link].distribution, table.states[:, column])
        weights = weights * np.where(tried[:, column], chances, 1.0)
    none, no_pairs = np.zeros(0, np.int64), np.zeros((len(weights), 0), np.int64)
    keys, part = np.zeros(len(weights), np.uint64), Part(1, 0, none, none, none)
    return _Rows(part, none, table.requests, keys, weights, table.matchings, no_pairs, no_pairs)


def _stored_rows(
    switch: Switch, arrays: SwitchArrays, table: StoredTable, plan: StoredPlan
) -> _Rows:
    links, pooled = np.array(table.links, np.int64), set(plan.pooled)
    if not set(table.links) <= set(plan.links) - pooled:
        raise misfit("a table uses a link that is not its own")
    asked = np.array([NEVER if each is None else each for each in table.cutoffs], np.int64)
    own_buffers, own_cutoffs = limits_of(switch)
    buffers = np.minimum(own_buffers[links], np.array(table.buffers, np.int64))
    cutoffs = np.minimum(own_cutoffs[links], asked)
    keeping = (cutoffs > 0) & (buffers > 0)

    keys, weights = np.zeros(len(table.shares), np.uint64), table.shares
    held = np.zeros(table.states.shape, np.int64)
    for column, (link, classes) in enumerate(zip(table.links, table.holdings, strict=True)):
        states, pairs = table.states[:, column], (classes >= 0).sum(axis=1)
        held[:, column] = pairs[states]
        if keeping[column]:
            each = pair_key(np.uint64(link), classes.astype(np.uint64))
            keys += np.sum(each, axis=1, where=classes >= 0)[states]
        else:
            made, most = switch.supplies[link].distribution, buffers[column]
            fresh = _chances(np.append(made[:most], made[most:].sum()), pairs)
            weights = weights * np.where((classes > 0).any(axis=1), 0.0, fresh)[states]
    if (spent_by(arrays, table, pooled) + table.kept > held).any():
        raise misfit("it spends pairs that a link does not hold")
    part = Part(table.stride, table.offset, links[keeping], buffers[keeping], cutoffs[keeping])
    widths = np.where(asked == NEVER, NEVER, table.stride)[keeping]
    rest = table.matchings, held[:, keeping], table.kept[:, keeping]
    return _Rows(part, widths, table.requests, keys, weights, *rest)


def _chances(distribution: Floats, pairs: Ints) -> Floats:
    chances: Floats = np.append(distribution, 0.0)[pairs.clip(max=len(distribution))]
    return chances


def _filed(tables: list[_Rows], pooled: Bools, credit_rates: Floats, untabled: Ints) -> Script:
    keys, row_counts, totals, swap_counts, swaps, kept = [], [], [], [], [], []
    for table in tables:
        distinct, states, rows = _acting(table)
        keys.append(distinct)
        row_counts.append(np.bincount(states, minlength=len(distinct)))
        totals.append(_running_totals(rows.weights, states))
        swap_counts.append(rows.matchings.sum(axis=1))
        places, columns = np.nonzero(rows.matchings)
        requests = np.array(rows.requests, np.int64)[columns]
        swaps.append(np.repeat(requests, rows.matchings[places, columns]))
        kept.append(rows.kept)
    return Script(
        strides=np.array([table.part.stride for table in tables], np.int64),
        link_starts=_starts([[len(table.part.links) for table in tables]]),
        links=joined([table.part.links for table in tables], np.int64),
        class_widths=joined([table.class_widths for table in tables], np.int64),
        state_starts=_starts([list(map(len, keys))]),
        keys=joined(keys, np.uint64),
        rests=np.full(sum(map(len, keys)), -1, np.int64),
        row_starts=_starts(row_counts),
        totals=joined(totals, np.float64),
        swap_starts=_starts(swap_counts),
        swaps=joined(swaps, np.int64),
        kept_starts=_starts([np.full(*each.shape) for each in kept]),
        kept=joined([each.ravel() for each in kept], np.int64),
        pooled=pooled,
        credit_rates=credit_rates,
        untabled=untabled,
    )


def _acting(table: _Rows) -> tuple[Keys, Ints, _Rows]:
    """Return a table's states, and the rows that do something, sorted by state, with their states.

    Where a state's weights fall short of 1, a row that drops every pair makes up the rest.
    """
    distinct, first, states = np.unique(table.keys, return_index=True, return_inverse=True)
    missing = 1 - np.bincount(states, table.weights, len(distinct))
    short = np.flatnonzero((missing > _ROUNDING) & table.held[first].any(axis=1))
    acts = table.matchings.any(axis=1) | (table.kept < table.held).any(axis=1)
    acts &= table.weights > 0
    states = np.append(states[acts], short)
    order, blanks = np.argsort(states, kind="stable"), ((0, len(short)), (0, 0))
    rows = table._replace(
        weights=np.append(table.weights[acts], missing[short])[order].astype(float),
        matchings=np.pad(table.matchings[acts], blanks)[order],
        kept=np.pad(table.kept[acts], blanks)[order],
    )
    return distinct, states[order], rows


def _running_totals(weights: Floats, states: Ints) -> Floats:
    """Add up within each state. One sum over all of them would swamp the tiny weights."""
    totals, reach = weights.copy(), 1
    while (same := states[reach:] == states[:-reach]).any():
        totals[reach:] += totals[:-reach] * same
        reach *= 2
    return totals


def _starts(counts: Sequence[Ints | list[int]]) -> Ints:
    return np.append(0, np.cumsum(joined(list(counts), np.int64)))


@subroutine
def pair_key(link: np.uint64, age_class: Any) -> Any:
    """Return the key of a pair, or of each in an array of classes, by SplitMix64's scrambler."""
    bits = (age_class * np.uint64(4096) + link + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)
