"""Following a static randomised policy, such as the schedule that the LP finds.

The policy ignores the queues. When the links are in state a, it attempts the matching π with a
fixed probability, the paper's b[a,π]. If memories are short it first draws a *trial*: which links
to try, and with how many memories each. A swap for which no request waits is skipped.

This file serves switches that store no pairs. `loops/scheduled.py` serves those that do, and
shares the checks here.
"""

import math
from collections.abc import Sequence, Set
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from capacity.model import DecisionTable, StoredPlan, StoredTable, Switch, WaitingTable, hardware_of
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import InputError, LimitError
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.link_states import thinned, useful_swaps
from simulate.engine.policies.chooser import Chooser
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays, portions_of

_Number = TypeVar("_Number", bound=np.generic)


@runtime_checkable
class Schedule(Protocol):
    """A static randomised policy, as the simulator takes it."""

    def tables(self) -> tuple[DecisionTable | StoredPlan, ...]:
        """Return the policy as data: a table for each independent group of links."""


class FlatSchedule(NamedTuple):
    """The `DecisionTable`s of all the groups of links, end to end, as a kernel can read them.

    A *row* is a trial, a link state, a matching and its probability. The rows for a trial and state
    are found by a *key*, which is the state read as a mixed-radix number, plus the trial's offset.

    Attributes:
        groups: The trials of group g are those from `groups[g]` up to `groups[g + 1]`.
        trial_shares: For each trial, its probability.
        memories: For each trial and link, its memories; NONE where the link has all it can use.
        portions: As in `SwitchArrays`, if any trial shares out memories.
        key_offsets, place_values: Under trial t, the key of a state is
            `key_offsets[t] + place_values[t] @ pairs`.
        keys, shares: For each row, in rising order of key, its key and its probability.
        starts, swaps: Row r attempts a swap of each type in `swaps[starts[r]:starts[r + 1]]`.
    """

    groups: Ints
    trial_shares: Floats
    memories: Ints
    portions: Floats
    key_offsets: Ints
    place_values: Ints
    keys: Ints
    shares: Floats
    starts: Ints
    swaps: Ints


def following(switch: Switch, arrays: SwitchArrays, schedule: Schedule) -> Chooser:
    """Return the policy that follows `schedule`, after checking that it fits this switch.

    If the switch stores no pairs, the one-slot tables of b[a,π] are checked here and flattened for
    the kernel. Any others are left to `loops/scheduled.py`, which reads `schedule_tables`.
    """
    all_tables = schedule.tables()
    one_slot_tables = []
    if not hardware_of(switch).keeps_pairs:
        one_slot_tables = [table for table in all_tables if isinstance(table, DecisionTable)]
    _require_feasible(switch, arrays, one_slot_tables)
    flat = _flattened(switch, arrays, one_slot_tables)
    return Chooser("schedule", _choose, lambda: flat, schedule_tables=all_tables)


def _flattened(
    switch: Switch, arrays: SwitchArrays, tables: Sequence[DecisionTable]
) -> FlatSchedule:
    """Join the tables of b[a,π] of all the groups of links into flat arrays, for the kernel.

    A table's row is a trial (a choice of links to try), a link state, a matching and its
    probability. Trial and state are encoded as one integer key, by which rows are sorted for binary
    search. A matching's count for each type becomes a list, with a type for each swap.
    """
    key_offsets, place_values = _key_encoding(arrays, tables)
    # Trials are numbered across the tables. This is each table's first, and then the total.
    groups = np.cumsum([0, *(len(table.tried) for table in tables)], dtype=np.int64)
    keys_by_table, swaps_by_table = [], []
    for table, first_trial in zip(tables, groups[:-1], strict=True):
        trials = first_trial + table.trials
        row_place_values = place_values[:, list(table.links)][trials]
        keys_by_table.append(key_offsets[trials] + (row_place_values * table.states).sum(axis=1))
        rows, columns = np.nonzero(table.matchings)
        types = np.array(table.requests, np.int64)[columns]
        swaps_by_table.append(np.repeat(types, table.matchings[rows, columns]))

    keys = joined(keys_by_table, np.int64)
    swaps_in_row = joined([table.matchings.sum(axis=1) for table in tables], np.int64)
    row_order = np.argsort(keys, kind="stable")
    # Each swap takes its row's key, so that a stable sort moves it with its row.
    swap_order = np.argsort(np.repeat(keys, swaps_in_row), kind="stable")
    memories = _memories_by_trial(tables, len(arrays.tails))
    return FlatSchedule(
        groups=groups,
        trial_shares=joined([table.trial_shares for table in tables], np.float64),
        memories=memories,
        # The distributions of pairs by number of memories, needed only if a trial limits those.
        portions=portions_of(switch) if (memories != NONE).any() else np.zeros((0, 0, 0)),
        key_offsets=key_offsets,
        place_values=place_values,
        keys=keys[row_order],
        shares=joined([table.shares for table in tables], np.float64)[row_order],
        starts=np.append(0, np.cumsum(swaps_in_row[row_order])),
        swaps=joined(swaps_by_table, np.int64)[swap_order],
    )


def _key_encoding(arrays: SwitchArrays, tables: Sequence[DecisionTable]) -> tuple[Ints, Ints]:
    """Give every trial (a choice of links to try) and link state a whole number of its own.

    A state is a mixed-radix number, whose digits are the pairs on the links tried. Returns each
    trial's first number, and for each trial and link the digit's place value, 0 if it is not tried.
    """
    trials = sum(len(table.tried) for table in tables)
    offsets = np.zeros(trials, np.int64)
    place_values = np.zeros((trials, len(arrays.tails)), np.int64)
    trial, keys_used = 0, 0
    for table in tables:
        links = list(table.links)
        # The table may come from a switch whose links hold more pairs, or fewer, than these.
        most_pairs = np.maximum(arrays.most_pairs[links], table.states.max(axis=0, initial=0))
        for tried in table.tried:
            radices = np.where(tried, most_pairs + 1, 1)
            offsets[trial] = keys_used
            keys_used += math.prod(radices.tolist())
            if keys_used >= 2**63:
                raise LimitError("the schedule has too many states to follow.")
            product_of_earlier = np.cumprod(radices) // radices
            place_values[trial, links] = product_of_earlier * tried
            trial += 1
    return offsets, place_values


def _memories_by_trial(tables: Sequence[DecisionTable], links: int) -> Ints:
    """Return the memories given, by trial (a choice of links to try) and link; NONE for no limit.

    The rows are the trials of all the tables in turn. `links` is the number of the switch's links.
    """
    blocks = [np.full((len(table.tried), links), NONE) for table in tables]
    for block, table in zip(blocks, tables, strict=True):
        if table.memories is not None:
            block[:, list(table.links)] = table.memories
    return joined([block.ravel() for block in blocks], np.int64).reshape(-1, links)


def joined(parts: list[Any], kind: type[_Number]) -> NDArray[_Number]:
    """Concatenate arrays, of which there may be none, as the dtype `kind`."""
    return np.concatenate([np.zeros(0, kind), *parts], dtype=kind, casting="unsafe")


def range_starts(counts: Sequence[Ints | list[int]]) -> Ints:
    """Return the offsets 0, n₀, n₀ + n₁, … of ranges whose lengths are `counts`, concatenated."""
    return np.append(0, np.cumsum(joined(list(counts), np.int64)))


def require_own_parts(
    switch: Switch, parts: Sequence[DecisionTable | StoredPlan | StoredTable | WaitingTable]
) -> None:
    """Refuse a schedule if two parts share a link or type, or if one names any that is not here.

    `parts` are policies that run side by side, each on the links and types that it lists by index.
    """
    links = [link for part in parts for link in part.links]
    requests = [request for part in parts for request in part.requests]
    for used, available in ((links, switch.links), (requests, switch.requests)):
        repeated = len(set(used)) < len(used)
        unknown = set(used) - set(range(len(available)))
        if repeated or unknown:
            raise misfit("its links or request types are not this switch's")


def spent_by(
    arrays: SwitchArrays, table: DecisionTable | StoredTable, uncounted: Set[int] = frozenset()
) -> Ints:
    """Return the pairs that the matching in each row of a table spends on each of its links.

    A row is a link state and the swaps of each type to attempt in it. The result's columns follow
    `table.links`. The links in `uncounted` are left out, and need not be among the table's.
    """
    column = {link: place for place, link in enumerate(table.links)}
    spent = np.zeros(table.states.shape, np.int64)
    for request, swaps in zip(table.requests, table.matchings.T, strict=True):
        if swaps.any():
            needed = set(arrays.links_of(request)) - uncounted
            if not needed <= column.keys():
                raise misfit("it serves a request type without all of its links")
            spent[:, [column[link] for link in needed]] += swaps[:, None]
    return spent


def _require_feasible(
    switch: Switch, arrays: SwitchArrays, tables: Sequence[DecisionTable]
) -> None:
    """Refuse a schedule that could use more pairs, memories or swaps than this switch has.

    Each table is one group of links' policy: rows of a link state and a matching to attempt in it.
    The groups run side by side, so their peak uses of memories and swaps add up.
    """
    require_own_parts(switch, tables)
    for table in tables:
        held = table.states * table.tried[table.trials]  # A link that is not tried holds no pair.
        if (spent_by(arrays, table) > held).any():
            raise misfit("it spends pairs that a link does not hold")
    if arrays.short_of_memories:
        most_memories = sum(_most_memories_used(arrays, table) for table in tables)
        if most_memories > arrays.memories:
            raise misfit("it tries more links, or channels, than there are memories")
    most_swaps = sum(table.matchings.sum(axis=1).max(initial=0) for table in tables)
    if switch.max_swaps is not None and most_swaps > switch.max_swaps:
        raise misfit("it attempts more swaps in a slot than max_swaps allows")


def _most_memories_used(arrays: SwitchArrays, table: DecisionTable) -> int:
    """Return the most memories that a table uses in one slot, over its choices of links to try."""
    most_useful = arrays.widths[list(table.links)]
    if table.memories is None:  # A link that is tried takes all that it can use.
        used = table.tried * most_useful
    else:
        used = np.minimum(table.memories, most_useful)
    return int(used.sum(axis=1).max(initial=0))


def misfit(why: str) -> InputError:
    """Return the error for a schedule that does not fit the switch."""
    return InputError(f"the schedule was made for another switch: {why}.")


@lean_kernel
def _choose(
    flat: FlatSchedule, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    """For each group of links, draw a trial (the links to try), then a matching by b[a,π].

    The trial and the link state a are encoded as one integer key. The rows with that key are the
    matchings to draw from, and a draw of NONE leaves the group idle. Swaps beyond what a type's
    queue can use are skipped. Returns the number of swaps written to `slot.swaps`, and the
    estimated nanoseconds spent. `ready` only meets the contract of `Chooser.choose`.
    """
    swaps = 0
    for group in range(len(flat.groups) - 1):
        trial = _draw(flat.trial_shares, flat.groups[group], flat.groups[group + 1], rng)
        if trial == NONE:
            continue
        key = flat.key_offsets[trial]
        for link in range(len(slot.pairs)):
            pairs, memories = slot.pairs[link], flat.memories[trial, link]
            if memories != NONE:  # Keep only the pairs that so few memories would have made.
                pairs = thinned(flat.portions[link], pairs, memories, rng)
            key += flat.place_values[trial, link] * pairs
        begin, end = np.searchsorted(flat.keys, key), np.searchsorted(flat.keys, key + 1)
        row = _draw(flat.shares, begin, end, rng)
        if row == NONE:
            continue
        previous, repeats = NONE, 0  # A row lists the swaps of one type together.
        for request in flat.swaps[flat.starts[row] : flat.starts[row + 1]]:
            repeats = repeats + 1 if request == previous else 1
            previous = request
            if repeats <= useful_swaps(arrays, request, slot.queues[request]):
                slot.swaps[swaps] = request
                swaps += 1
    return swaps, 60 * len(flat.groups)


@subroutine
def _draw(shares: Floats, begin: int, end: int, rng: Generator) -> int:
    """Draw k in [begin, end) with probability `shares[k]`, or NONE with the probability left."""
    point = rng.random()
    for place in range(begin, end):
        point -= shares[place]
        if point < 0:
            return place
    return NONE
