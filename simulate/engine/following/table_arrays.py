"""The decision tables of a schedule for links that keep pairs, as arrays for `following/tables`.

A table is a static randomised policy for a few links. It acts at *decision epochs*, one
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

from collections.abc import Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.model import DecisionTable, StoredTable, Switch
from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.compiling import subroutine
from simulate.engine.following.memories import fresh_pairs
from simulate.engine.pair_store import NEVER, buffers_and_cutoffs
from simulate.engine.policies.schedule import joined, misfit, range_starts, spent_by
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


class PartSettings(NamedTuple):
    """When a part of a schedule acts, and the limits that it sets on those of its links that store.

    Attributes:
        period, offset: Its decision epochs are the slots t with t % `period` == `offset`.
        memories: For each of `links`, those that it has. If all are full, it makes no pair.
        buffers: For each, the most pairs to hold. Fresh pairs beyond that push out the oldest.
        cutoffs: For each, the age at which to drop a pair.
    """

    period: int
    offset: int
    links: Ints
    memories: Ints
    buffers: Ints
    cutoffs: Ints


class TableRows(NamedTuple):
    """One table's rows, before they are sorted by state.

    Attributes:
        class_widths: For each of `settings.links`, the slots in an age class.
        requests: The types that are the columns of `matchings`.
        hashes, weights, matchings: For each row, its state's hash, its probability, and its swaps.
        held, retained: For each row, the pairs on each of `settings.links` before and after it.
    """

    settings: PartSettings
    class_widths: Ints
    requests: tuple[int, ...]
    hashes: Hashes
    weights: Floats
    matchings: Ints
    held: Ints
    retained: Ints


def one_slot_rows(switch: Switch, arrays: SwitchArrays, table: DecisionTable) -> TableRows:
    """Convert the table of a group that keeps no pairs into rows of one empty state.

    A row is a choice of links to try (to give a memory), the pairs found on them, and a matching.
    Its weight is the chance that those links are tried, times the chance that they make the row's
    pairs, times the chance that the table then chooses it. Nothing is stored, so all rows have the
    same state, whose hash is 0.
    """
    tried = table.tried[table.trials]
    if (spent_by(arrays, table) > table.states * tried).any():
        raise misfit("it spends pairs that a link does not hold")
    weights = table.shares * table.trial_shares[table.trials]
    for column, link in enumerate(table.links):
        given = np.full(len(weights), NEVER)  # The link's memories in each row.
        if table.memories is not None:
            given = table.memories[table.trials, column]
        for memories in np.unique(given).tolist():
            chances = _chances_of(fresh_pairs(switch, link, memories), table.states[:, column])
            weights = weights * np.where(tried[:, column] & (given == memories), chances, 1.0)
    no_links, no_pairs = np.zeros(0, np.int64), np.zeros((len(weights), 0), np.int64)
    return TableRows(
        settings=PartSettings(
            period=1,
            offset=0,
            links=no_links,
            memories=no_links,
            buffers=no_links,
            cutoffs=no_links,
        ),
        class_widths=no_links,
        requests=table.requests,
        hashes=np.zeros(len(weights), np.uint64),
        weights=weights,
        matchings=table.matchings,
        held=no_pairs,
        retained=no_pairs,
    )


def stored_rows(
    switch: Switch, arrays: SwitchArrays, table: StoredTable, unlimited: Set[int], memories: Ints
) -> TableRows:
    """Convert one table of a group that stores pairs into rows, each with the hash of its state.

    The table gets no more than each link's `memories` and its cutoff allow. A link that then stores
    is part of the state. One that does not is marginalised out: it multiplies each row's weight by
    the chance that it makes, fresh, just the pairs that the row supposes.

    A row is an action in a state, and its weight is its probability. The state is the age class
    (age // `stride`) of each stored pair, and its hash is the sum of the pairs' hashes. The table
    decides in the slots t with t % `stride` == `offset`. `unlimited` are the links with
    unlimited storage, which have no state. A link with no cutoff has one age class, of any width.
    """
    links = np.array(table.links, np.int64)
    table_cutoffs = np.array([NEVER if each is None else each for each in table.cutoffs], np.int64)
    _, own_cutoffs = buffers_and_cutoffs(switch)
    buffers = np.minimum(memories[links], np.array(table.buffers, np.int64))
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
            made, most = fresh_pairs(switch, link, int(memories[link])), buffers[column]
            # The distribution of fresh pairs, of which any beyond the buffer are lost.
            capped = np.append(made[:most], made[most:].sum())
            has_old_pair = (classes > 0).any(axis=1)
            weights = weights * np.where(has_old_pair, 0.0, _chances_of(capped, pairs))[states]
    if (spent_by(arrays, table, unlimited) + table.kept > held).any():
        raise misfit("it spends pairs that a link does not hold")
    return TableRows(
        settings=PartSettings(
            period=table.stride,
            offset=table.offset,
            links=links[keeping],
            memories=memories[links][keeping],
            buffers=buffers[keeping],
            cutoffs=cutoffs[keeping],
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


def concatenate(
    all_rows: list[TableRows], unlimited: Bools, token_rates: Floats, tableless: Ints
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
        link_starts=range_starts([[len(table.settings.links) for table in all_rows]]),
        links=joined([table.settings.links for table in all_rows], np.int64),
        class_widths=joined([table.class_widths for table in all_rows], np.int64),
        state_starts=range_starts([list(map(len, hashes))]),
        hashes=joined(hashes, np.uint64),
        idle_epochs=np.full(sum(map(len, hashes)), -1, np.int64),  # Counted when first needed.
        row_starts=range_starts(row_counts),
        cumulative=joined(cumulative, np.float64),
        swap_starts=range_starts(swap_counts),
        swaps=joined(swaps, np.int64),
        retained_starts=range_starts([np.full(len(each), each.shape[1]) for each in retained]),
        retained=joined([each.ravel() for each in retained], np.int64),
        unlimited=unlimited,
        token_rates=token_rates,
        tableless=tableless,
    )


def _active_rows(table: TableRows) -> tuple[Hashes, Ints, TableRows]:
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
