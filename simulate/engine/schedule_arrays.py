"""A static randomised schedule for links that keep pairs, as arrays for `loops/scheduled`.

A schedule is made of decision tables, each for a few links. A table acts at *decision epochs*, one
in every `period` slots (its `stride`). Its state is the age class of each pair that its links hold.
Each row is an action in a state, with its probability: swaps to attempt, and pairs to retain.

A link that keeps nothing is marginalised out. Each row is weighted by the chance of what such links
hold in it, and filed under what the other links hold. Rows that leave everything as it is are left
out, so the weights of a state add up to the chance that anything is done in it.

A state is found by its hash, the sum of a hash for each pair (after Zobrist 1970). Hashes have 64
bits, so two of a million states share one once in 4e7 tables.

A link with unlimited storage (which a `StoredPlan` calls `pooled`) is in no table. A token bucket
for each type limits how fast the type may spend such a link's pairs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.model import DecisionTable, StoredPlan, StoredTable, Switch
from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.compiling import subroutine
from simulate.engine.pair_store import NEVER, buffers_and_cutoffs
from simulate.engine.policies.schedule import joined, misfit, require_own_parts, spent_by
from simulate.engine.switch_arrays import SwitchArrays

# Shares that fall short of 1 by less than this do so by rounding.
_ROUNDING = 1e-12

Hashes = NDArray[np.uint64]


class ScheduleArrays(NamedTuple):
    """All the tables, end to end. Item n of a `…_starts` owns the range `starts[n]:starts[n + 1]`.

    Attributes:
        periods: For each table, the slots from one decision epoch to the next.
        link_starts, links, class_widths: For each table, the links that keep pairs in it, and the
            slots in an age class of each: NEVER where all ages are one class.
        state_starts, hashes: For each table, the hashes of its states, in rising order.
        idle_epochs: For each state, how many epochs surely pass with no action while its pairs age.
            It is filled in as states are met, and −1 until then.
        row_starts, cumulative: For each state, the running total of its rows' probabilities.
        swap_starts, swaps: For each row, a type for each swap.
        retained_starts, retained: For each row, the pairs left on each of its table's `links`.
        unlimited: For each link, whether its pairs pile up outside any table.
        token_rates: For each type, the tokens that it earns a slot; infinite if it needs none.
        tableless: The types in no table, which swap whenever they have a token and their pairs.
    """

    periods: Ints
    link_starts: Ints
    links: Ints
    class_widths: Ints
    state_starts: Ints
    hashes: Hashes
    idle_epochs: Ints
    row_starts: Ints
    cumulative: Floats
    swap_starts: Ints
    swaps: Ints
    retained_starts: Ints
    retained: Ints
    unlimited: Bools
    token_rates: Floats
    tableless: Ints


class TableSettings(NamedTuple):
    """When a table acts, and the buffers and cutoffs that it sets on those of its links that store.

    Its decision epochs are the slots t with t % `period` == `offset`.
    """

    period: int
    offset: int
    links: Ints
    buffers: Ints
    cutoffs: Ints


class PhaseCycle(NamedTuple):
    """A group's time-sharing: each phase's tables, and the slot of the cycle at which it ends."""

    phases: list[list[int]]
    ends: list[int]


class CompiledSchedule(NamedTuple):
    """A schedule, made ready for one switch.

    Attributes:
        tables: What the kernel reads.
        settings: For each table.
        phase_cycles: For each independent group of links.
        cycle: The slots in the longest of those cycles, or 0 if no phase ever ends.
    """

    tables: ScheduleArrays
    settings: list[TableSettings]
    phase_cycles: list[PhaseCycle]
    cycle: int


class _TableRows(NamedTuple):
    """One table's rows, before they are sorted by state.

    Attributes:
        class_widths: For each of `settings.links`, the slots in an age class.
        requests: The types that are the columns of `matchings`.
        hashes, weights, matchings: For each row, its state's hash, its probability, and its swaps.
        held, retained: For each row, the pairs on each of `settings.links` before and after it.
    """

    settings: TableSettings
    class_widths: Ints
    requests: tuple[int, ...]
    hashes: Hashes
    weights: Floats
    matchings: Ints
    held: Ints
    retained: Ints


def compile_schedule(
    switch: Switch, arrays: SwitchArrays, groups: Sequence[DecisionTable | StoredPlan]
) -> CompiledSchedule:
    """Check a schedule against a switch, and turn it into arrays.

    `groups` has the schedule of each independent group of links: one table if the group keeps no
    pairs, and otherwise phases of tables that share the time.

    A table is a randomised policy for a few links. Links with unlimited storage (`pooled`) are in
    no table. A type that uses one is held to its planned rate of swaps by a token bucket, and a
    type that uses only such links may be `tableless`: it swaps whenever it has a token and its
    pairs.
    """
    require_own_parts(switch, groups)
    unlimited = np.zeros(len(switch.links), np.bool_)
    token_rates = np.full(len(arrays.q), np.inf)
    all_rows: list[_TableRows] = []
    phase_cycles, tableless = [], []
    for group in groups:
        if isinstance(group, DecisionTable):
            # One phase of one table, named by its place in `all_rows`, in a cycle of one slot.
            phase_cycles.append(PhaseCycle([[len(all_rows)]], [1]))
            all_rows.append(_one_slot_rows(switch, arrays, group))
            continue
        unlimited[list(group.pooled)] = True
        phases = []
        for phase in group.phases:
            require_own_parts(switch, phase)
            phases.append(list(range(len(all_rows), len(all_rows) + len(phase))))
            all_rows += [_stored_rows(switch, arrays, table, group) for table in phase]
        # The slot of the cycle at which each phase ends.
        ends = np.round(np.cumsum(group.shares) * group.cycle)
        phase_cycles.append(PhaseCycle(phases, [*map(int, ends[:-1]), group.cycle]))

        in_tables = {
            request for phase in group.phases for table in phase for request in table.requests
        }
        for request, rate in zip(group.requests, group.swap_rates, strict=True):
            is_unlimited = unlimited[arrays.links_of(request)]
            if is_unlimited.any():
                token_rates[request] = rate
            if is_unlimited.all() and request not in in_tables and rate and arrays.chances[request]:
                tableless.append(request)
    tables = _concatenate(all_rows, unlimited, token_rates, np.array(tableless, np.int64))
    cycle = max((each.ends[-1] for each in phase_cycles if len(each.phases) > 1), default=0)
    return CompiledSchedule(tables, [table.settings for table in all_rows], phase_cycles, cycle)


def _one_slot_rows(switch: Switch, arrays: SwitchArrays, table: DecisionTable) -> _TableRows:
    """Convert the table of a group that keeps no pairs into rows of one empty state.

    A row is a choice of links to try (to give a memory), the pairs found on them, and a matching.
    Its weight is the chance that those links are tried, times the chance that they make the row's
    pairs, times the chance that the table then chooses it. Nothing is stored, so all rows have the
    same state, whose hash is 0.
    """
    if table.memories is not None:
        raise misfit("it shares out memories, and this switch keeps pairs")
    tried = table.tried[table.trials]
    if (spent_by(arrays, table) > table.states * tried).any():
        raise misfit("it spends pairs that a link does not hold")
    weights = table.shares * table.trial_shares[table.trials]
    for column, link in enumerate(table.links):
        chances = _chances_of(switch.supplies[link].distribution, table.states[:, column])
        weights = weights * np.where(tried[:, column], chances, 1.0)
    no_links, no_pairs = np.zeros(0, np.int64), np.zeros((len(weights), 0), np.int64)
    return _TableRows(
        settings=TableSettings(
            period=1, offset=0, links=no_links, buffers=no_links, cutoffs=no_links
        ),
        class_widths=no_links,
        requests=table.requests,
        hashes=np.zeros(len(weights), np.uint64),
        weights=weights,
        matchings=table.matchings,
        held=no_pairs,
        retained=no_pairs,
    )


def _stored_rows(
    switch: Switch, arrays: SwitchArrays, table: StoredTable, group: StoredPlan
) -> _TableRows:
    """Convert one table of a group that stores pairs into rows, each with the hash of its state.

    The table gets no more memories or time than the switch's links have. A link that then stores is
    part of the state. One that does not is marginalised out: it multiplies each row's weight by the
    chance that it makes, fresh, just the pairs that the row supposes.

    A row is an action in a state, and its weight is its probability. The state is the age class
    (age // `stride`) of each stored pair, and its hash is the sum of the pairs' hashes. The table
    decides in the slots t with t % `stride` == `offset`. `group.pooled` are the links with
    unlimited storage, which have no state. A link with no cutoff has one age class, of any width.
    """
    links, unlimited = np.array(table.links, np.int64), set(group.pooled)
    if not set(table.links) <= set(group.links) - unlimited:
        raise misfit("a table uses a link that is not its own")
    table_cutoffs = np.array([NEVER if each is None else each for each in table.cutoffs], np.int64)
    own_buffers, own_cutoffs = buffers_and_cutoffs(switch)
    buffers = np.minimum(own_buffers[links], np.array(table.buffers, np.int64))
    cutoffs = np.minimum(own_cutoffs[links], table_cutoffs)
    keeping = (cutoffs > 0) & (buffers > 0)

    hashes, weights = np.zeros(len(table.shares), np.uint64), table.shares
    held = np.zeros(table.states.shape, np.int64)
    for column, (link, classes) in enumerate(zip(table.links, table.holdings, strict=True)):
        # `classes` has a row for each thing that the link can hold: age classes, padded with −1.
        states, pairs = table.states[:, column], (classes >= 0).sum(axis=1)
        held[:, column] = pairs[states]
        if keeping[column]:
            each = pair_hash(np.uint64(link), classes.astype(np.uint64))
            hashes += np.sum(each, axis=1, where=classes >= 0)[states]
        else:
            made, most = switch.supplies[link].distribution, buffers[column]
            # The distribution of fresh pairs, of which any beyond the buffer are lost.
            capped = np.append(made[:most], made[most:].sum())
            has_old_pair = (classes > 0).any(axis=1)
            weights = weights * np.where(has_old_pair, 0.0, _chances_of(capped, pairs))[states]
    if (spent_by(arrays, table, unlimited) + table.kept > held).any():
        raise misfit("it spends pairs that a link does not hold")
    return _TableRows(
        settings=TableSettings(
            table.stride, table.offset, links[keeping], buffers[keeping], cutoffs[keeping]
        ),
        class_widths=np.where(table_cutoffs == NEVER, NEVER, table.stride)[keeping],
        requests=table.requests,
        hashes=hashes,
        weights=weights,
        matchings=table.matchings,
        held=held[:, keeping],
        retained=table.kept[:, keeping],
    )


def _chances_of(distribution: Floats, pairs: Ints) -> Floats:
    """Return `distribution[n]` for each n in `pairs`, or 0 where n is past its end."""
    chances: Floats = np.append(distribution, 0.0)[pairs.clip(max=len(distribution))]
    return chances


def _concatenate(
    all_rows: list[_TableRows], unlimited: Bools, token_rates: Floats, tableless: Ints
) -> ScheduleArrays:
    """Sort each table's active rows by state, and put all tables end to end in flat arrays.

    A row is an action in a state, and it is active if it swaps or discards something. Each
    `…_starts` array holds the offsets of the ranges of a table, a state or a row. The other
    arguments are passed through; `ScheduleArrays` describes them.
    """
    hashes, row_counts, cumulative, swap_counts, swaps, retained = [], [], [], [], [], []
    for table in all_rows:
        distinct, states, rows = _active_rows(table)
        hashes.append(distinct)
        row_counts.append(np.bincount(states, minlength=len(distinct)))
        cumulative.append(_cumsum_by_state(rows.weights, states))
        swap_counts.append(rows.matchings.sum(axis=1))
        # Turn each row's counts of swaps by type into a list with a type for each swap.
        places, columns = np.nonzero(rows.matchings)
        requests = np.array(rows.requests, np.int64)[columns]
        swaps.append(np.repeat(requests, rows.matchings[places, columns]))
        retained.append(rows.retained)
    return ScheduleArrays(
        periods=np.array([table.settings.period for table in all_rows], np.int64),
        link_starts=_starts([[len(table.settings.links) for table in all_rows]]),
        links=joined([table.settings.links for table in all_rows], np.int64),
        class_widths=joined([table.class_widths for table in all_rows], np.int64),
        state_starts=_starts([list(map(len, hashes))]),
        hashes=joined(hashes, np.uint64),
        idle_epochs=np.full(sum(map(len, hashes)), -1, np.int64),  # Counted when first needed.
        row_starts=_starts(row_counts),
        cumulative=joined(cumulative, np.float64),
        swap_starts=_starts(swap_counts),
        swaps=joined(swaps, np.int64),
        retained_starts=_starts([np.full(len(each), each.shape[1]) for each in retained]),
        retained=joined([each.ravel() for each in retained], np.int64),
        unlimited=unlimited,
        token_rates=token_rates,
        tableless=tableless,
    )


def _active_rows(table: _TableRows) -> tuple[Hashes, Ints, _TableRows]:
    """Select the rows of a table that swap or discard something, and sort them by state.

    A row is an action, with its state's hash and its probability (weight) in that state. Where a
    state's weights fall short of 1, a row that discards every pair makes up the rest. Returns the
    states' distinct hashes, each selected row's index among those, and the rows.
    """
    distinct, first, states = np.unique(table.hashes, return_index=True, return_inverse=True)
    missing = 1 - np.bincount(states, table.weights, len(distinct))
    # The states that need such a row. One that holds no pairs has nothing to discard.
    short = np.flatnonzero((missing > _ROUNDING) & table.held[first].any(axis=1))
    acts = table.matchings.any(axis=1) | (table.retained < table.held).any(axis=1)
    acts &= table.weights > 0

    states = np.append(states[acts], short)
    order = np.argsort(states, kind="stable")
    padding = ((0, len(short)), (0, 0))  # The added rows swap nothing and retain nothing.
    rows = table._replace(
        weights=np.append(table.weights[acts], missing[short])[order].astype(float),
        matchings=np.pad(table.matchings[acts], padding)[order],
        retained=np.pad(table.retained[acts], padding)[order],
    )
    return distinct, states[order], rows


def _cumsum_by_state(weights: Floats, states: Ints) -> Floats:
    """Return the running total of `weights` within each run of equal `states`, which are sorted.

    This is a segmented prefix sum by doubling (Hillis and Steele 1986). One sum over all the states
    would swamp the tiny weights.
    """
    cumulative, shift = weights.copy(), 1
    while (same := states[shift:] == states[:-shift]).any():
        cumulative[shift:] += cumulative[:-shift] * same
        shift *= 2
    return cumulative


def _starts(counts: Sequence[Ints | list[int]]) -> Ints:
    """Return the offsets 0, n₀, n₀ + n₁, … of ranges whose lengths are `counts`, concatenated."""
    return np.append(0, np.cumsum(joined(list(counts), np.int64)))


@subroutine
def pair_hash(link: np.uint64, age_class: Any) -> Any:
    """Hash a pair's link and age class, or an array of classes, to 64 bits.

    The two are packed into one integer, and scrambled by SplitMix64 (Steele, Lea and Flood 2014).
    """
    # 4096 is more than any link's number. Adding 1 avoids 0, which would hash to 0 and be lost in a
    # sum of hashes.
    bits = (age_class * np.uint64(4096) + link + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)
