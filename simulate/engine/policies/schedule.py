"""Following a randomised schedule, such as the linear program's, that is handed in as data."""

import math
from collections.abc import Sequence, Set
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from capacity.model import DecisionTable, StoredPlan, StoredTable, Switch, hardware_of
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import InputError, LimitError
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.link_states import thinned, useful_swaps
from simulate.engine.policies.chooser import Chooser
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays, portions_of

_Number = TypeVar("_Number", bound=np.generic)


@runtime_checkable
class Schedule(Protocol):
    """Anything that can write itself out, a table for each independent group of links."""

    def tables(self) -> tuple[DecisionTable | StoredPlan, ...]: ...


class Plan(NamedTuple):
    """All the tables, end to end.

    Attributes:
        groups: The trials of group g are those from `groups[g]` up to `groups[g + 1]`.
        trial_shares: For each trial, its share of the slots.
        memories: For each trial and link, its memories; NONE where the link has all it can use.
        portions: As in `Layout`, if any trial shares out memories.
        trial_keys, digits: The key of a trial and state is `trial_keys[t] + digits[t] @ pairs`.
        keys, shares: For each row, in rising order of key, its key and its share.
        starts, swaps: Row r attempts a swap of each type in `swaps[starts[r]:starts[r + 1]]`.
    """

    groups: Ints
    trial_shares: Floats
    memories: Ints
    portions: Floats
    trial_keys: Ints
    digits: Ints
    keys: Ints
    shares: Floats
    starts: Ints
    swaps: Ints


def following(switch: Switch, arrays: SwitchArrays, schedule: Schedule) -> Chooser:
    """Return the policy that follows a schedule, skipping swaps for which no request waits."""
    plans = schedule.tables()
    tables = (
        []
        if hardware_of(switch).keeps_pairs
        else [each for each in plans if isinstance(each, DecisionTable)]
    )
    if len(tables) < len(plans) and arrays.short_of_memories:
        raise misfit("it keeps pairs, and this switch is short of memories")
    _check(switch, arrays, tables)
    trial_keys: list[int] = []
    digits, keys, swaps = [], [], []
    next_key = 0
    for table in tables:
        links = list(table.links)
        # The table may come from a switch whose links hold more pairs, or fewer, than these.
        most = np.maximum(arrays.most_pairs[links], table.states.max(axis=0, initial=0))
        first_trial = len(trial_keys)
        for tried in table.tried:
            sizes = np.where(tried, most + 1, 1)
            trial_keys.append(next_key)
            next_key += math.prod(sizes.tolist())
            if next_key >= 2**63:
                raise LimitError("the schedule has too many states to follow.")
            digits.append(np.zeros(len(arrays.tails), np.int64))
            digits[-1][links] = np.cumprod(sizes) // sizes * tried
        own_keys = np.array(trial_keys[first_trial:], np.int64)[table.trials]
        own_digits = np.array(digits[first_trial:]).reshape(-1, len(arrays.tails))[:, links]
        keys.append(own_keys + (own_digits[table.trials] * table.states).sum(axis=1))
        rows, columns = np.nonzero(table.matchings)
        repeats = table.matchings[rows, columns]
        swaps.append(np.repeat(np.array(table.requests, np.int64)[columns], repeats))

    all_keys = joined(keys, np.int64)
    order = np.argsort(all_keys, kind="stable")
    lengths = joined([table.matchings.sum(axis=1) for table in tables], np.int64)
    memories = _memories(tables, len(arrays.tails))
    plan = Plan(
        groups=np.cumsum([0, *(len(table.tried) for table in tables)], dtype=np.int64),
        trial_shares=joined([table.trial_shares for table in tables], np.float64),
        memories=memories,
        portions=portions_of(switch) if (memories != NONE).any() else np.zeros((0, 0, 0)),
        trial_keys=np.array(trial_keys, np.int64),
        digits=np.array(digits, np.int64).reshape(-1, len(arrays.tails)),
        keys=all_keys[order],
        shares=joined([table.shares for table in tables], np.float64)[order],
        starts=np.append(0, np.cumsum(lengths[order])),
        swaps=joined(swaps, np.int64)[np.argsort(np.repeat(all_keys, lengths), kind="stable")],
    )
    return Chooser("schedule", _choose, lambda: plan, plans=plans)


def _memories(tables: Sequence[DecisionTable], links: int) -> Ints:
    blocks = [np.full((len(table.tried), links), NONE) for table in tables]
    for block, table in zip(blocks, tables, strict=True):
        if table.memories is not None:
            block[:, list(table.links)] = table.memories
    return joined([block.ravel() for block in blocks], np.int64).reshape(-1, links)


def joined(parts: list[Any], kind: type[_Number]) -> NDArray[_Number]:
    """Put arrays end to end. There may be none."""
    return np.concatenate([np.zeros(0, kind), *parts], dtype=kind, casting="unsafe")


def require_own_parts(
    switch: Switch, parts: Sequence[DecisionTable | StoredPlan | StoredTable]
) -> None:
    """Refuse parts of a schedule that overlap, or that reach past this switch."""
    links = [link for part in parts for link in part.links]
    requests = [request for part in parts for request in part.requests]
    for used, available in ((links, switch.links), (requests, switch.requests)):
        if len(set(used)) < len(used) or not set(used) <= set(range(len(available))):
            raise misfit("its links or request types are not this switch's")


def spent_by(
    arrays: SwitchArrays, table: DecisionTable | StoredTable, pooled: Set[int] = frozenset()
) -> Ints:
    """Return the pairs that each row spends on each of the table's links."""
    column = {link: place for place, link in enumerate(table.links)}
    spent = np.zeros(table.states.shape, np.int64)
    for request, swaps in zip(table.requests, table.matchings.T, strict=True):
        if swaps.any():
            needed = set(arrays.links_of(request)) - pooled
            if not needed <= column.keys():
                raise misfit("it serves a request type without all of its links")
            spent[:, [column[link] for link in needed]] += swaps[:, None]
    return spent


def _check(switch: Switch, arrays: SwitchArrays, tables: Sequence[DecisionTable]) -> None:
    """Refuse a schedule that could do what this switch cannot."""
    require_own_parts(switch, tables)
    for table in tables:
        if (spent_by(arrays, table) > table.states * table.tried[table.trials]).any():
            raise misfit("it spends pairs that a link does not hold")
    if arrays.short_of_memories and sum(_most_given(arrays, t) for t in tables) > arrays.memories:
        raise misfit("it tries more links, or channels, than there are memories")
    most_swaps = sum(table.matchings.sum(axis=1).max(initial=0) for table in tables)
    if switch.max_swaps is not None and most_swaps > switch.max_swaps:
        raise misfit("it attempts more swaps in a slot than max_swaps allows")


def _most_given(arrays: SwitchArrays, table: DecisionTable) -> int:
    widths = arrays.widths[list(table.links)]
    given = table.tried * widths if table.memories is None else np.minimum(table.memories, widths)
    return int(given.sum(axis=1).max(initial=0))


def misfit(why: str) -> InputError:
    """Return the refusal of a schedule."""
    return InputError(f"the schedule was made for another switch: {why}.")


@lean_kernel
def _choose(
    plan: Plan, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    swaps = 0
    for group in range(len(plan.groups) - 1):
        trial = _draw(plan.trial_shares, plan.groups[group], plan.groups[group + 1], rng)
        if trial < 0:
            continue
        key = plan.trial_keys[trial]
        for link in range(len(slot.pairs)):
            pairs, memories = slot.pairs[link], plan.memories[trial, link]
            if memories != NONE:
                pairs = thinned(plan.portions[link], pairs, memories, rng)
            key += plan.digits[trial, link] * pairs
        begin, end = np.searchsorted(plan.keys, key), np.searchsorted(plan.keys, key + 1)
        row = _draw(plan.shares, begin, end, rng)
        if row < 0:
            continue
        previous, repeats = -1, 0
        for request in plan.swaps[plan.starts[row] : plan.starts[row + 1]]:
            previous, repeats = request, repeats + 1 if request == previous else 1
            if repeats <= useful_swaps(arrays, request, slot.queues[request]):
                slot.swaps[swaps] = request
                swaps += 1
    return swaps, 60 * len(plan.groups)


@subroutine
def _draw(shares: Floats, begin: int, end: int, rng: Generator) -> int:
    """Pick a place from `begin` up to `end` by its share, or -1 with the share that is left."""
    point = rng.random()
    for place in range(begin, end):
        point -= shares[place]
        if point < 0:
            return place
    return -1
