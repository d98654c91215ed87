"""A schedule for stored pairs, checked against a switch and made ready for `loops/scheduled`.

Each independent group of links cycles through *phases*. A phase runs some *parts* side by side, on
separate links: decision tables, one-waiting-pair policies, or a rule that fills a request's links.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacity.model import DecisionTable, StoredPlan, StoredTable, Switch, WaitingTable
from capacity.model.decisions import FillRule
from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.following import filling, waiting
from simulate.engine.following.memories import memories_in_phase, require_room
from simulate.engine.following.table_arrays import (
    PartSettings,
    ScheduleArrays,
    TableRows,
    concatenate,
    one_slot_rows,
    stored_rows,
)
from simulate.engine.pair_store import buffers_and_cutoffs
from simulate.engine.policies.schedule import misfit, require_own_parts
from simulate.engine.switch_arrays import SwitchArrays


class PhaseCycle(NamedTuple):
    """A group's time-sharing: each phase's parts, and the slot of the cycle at which it ends."""

    phases: list[list[int]]
    ends: list[int]


class CompiledSchedule(NamedTuple):
    """A schedule, made ready for one switch.

    Attributes:
        tables, waits, fills: What the kernel reads of each kind of part. The parts are numbered
            through these in turn.
        settings: For each part.
        phase_cycles: For each independent group of links.
        cycle: The slots in the longest of those cycles, or 0 if no phase ever ends.
    """

    tables: ScheduleArrays
    waits: waiting.WaitingArrays
    fills: filling.FillArrays
    settings: list[PartSettings]
    phase_cycles: list[PhaseCycle]
    cycle: int


class _Part(NamedTuple):
    """A policy for some links, with its limits on them, and the group and phase that run it."""

    policy: TableRows | WaitingTable | FillRule
    settings: PartSettings
    group: int
    phase: int


def compile_schedule(
    switch: Switch, arrays: SwitchArrays, groups: Sequence[DecisionTable | StoredPlan]
) -> CompiledSchedule:
    """Check a schedule against a switch, and turn it into arrays.

    `groups` has the schedule of each independent group of links: one table if the group keeps no
    pairs, and otherwise a plan, whose phases share the time. A part is a policy for some links,
    which runs in one phase.
    """
    require_own_parts(switch, groups)
    require_room(switch, groups)
    parts: list[_Part] = []
    phase_cycles = []
    for number, group in enumerate(groups):
        if isinstance(group, DecisionTable):
            rows = one_slot_rows(switch, arrays, group)
            parts.append(_Part(rows, rows.settings, number, phase=0))
            ends = [1]  # One phase, in a cycle of one slot.
        else:
            for phase in range(len(group.phases)):
                parts += _parts_of_phase(switch, arrays, group, number, phase)
            # The slot of the cycle at which each phase ends.
            ends = [*map(int, np.round(np.cumsum(group.shares) * group.cycle)[:-1]), group.cycle]
        phase_cycles.append(PhaseCycle([[] for _ in ends], ends))

    # Number the parts kind by kind, and list each in its phase.
    parts.sort(key=lambda part: (TableRows, WaitingTable, FillRule).index(type(part.policy)))
    for number, part in enumerate(parts):
        phase_cycles[part.group].phases[part.phase].append(number)
    tables = [part.policy for part in parts if isinstance(part.policy, TableRows)]
    waits = [part.policy for part in parts if isinstance(part.policy, WaitingTable)]
    fills = [part.policy for part in parts if isinstance(part.policy, FillRule)]
    plans = [group for group in groups if isinstance(group, StoredPlan)]
    return CompiledSchedule(
        tables=concatenate(tables, *_token_buckets(arrays, plans)),
        waits=waiting.waiting_arrays(waits, first_entry=len(tables)),
        fills=filling.fill_arrays(fills, first_entry=len(tables) + len(waits)),
        settings=[part.settings for part in parts],
        phase_cycles=phase_cycles,
        cycle=max((each.ends[-1] for each in phase_cycles if len(each.phases) > 1), default=0),
    )


def _parts_of_phase(
    switch: Switch, arrays: SwitchArrays, plan: StoredPlan, group: int, phase: int
) -> list[_Part]:
    """Check and convert the policies that run side by side in one phase of a group's plan.

    The links with unlimited storage, `plan.pooled`, belong to no policy.
    """
    memories, unlimited = memories_in_phase(switch, plan, phase), set(plan.pooled)
    require_own_parts(switch, plan.phases[phase])
    parts = []
    for table in plan.phases[phase]:
        if not set(table.links) <= set(plan.links) - unlimited:
            raise misfit("a table uses a link that is not its own")
        if isinstance(table, StoredTable):
            rows = stored_rows(switch, arrays, table, unlimited, memories)
            parts.append(_Part(rows, rows.settings, group, phase))
        else:
            waiting.require_fit(arrays, table)
            parts.append(_Part(table, _one_pair_each(switch, table.links, memories), group, phase))
    if rule := plan.fills and plan.fills[phase]:
        links = rule.holders + rule.fresh
        if parts or rule.request not in plan.requests or not set(links) <= set(plan.links):
            raise misfit("a rule uses a link or a request type that is not its own")
        filling.require_fit(arrays, rule, unlimited)
        parts.append(_Part(rule, _one_pair_each(switch, links, memories), group, phase))
    return parts


def _one_pair_each(switch: Switch, links: Sequence[int], memories: Ints) -> PartSettings:
    """Return the settings of a policy that acts in every slot, and keeps each link's newest pair.

    `memories` has an entry for every link of the switch.
    """
    own, (_, cutoffs) = np.array(links, np.int64), buffers_and_cutoffs(switch)
    return PartSettings(
        period=1,
        offset=0,
        links=own,
        memories=memories[own],
        buffers=np.ones_like(own),
        cutoffs=cutoffs[own],
    )


def _token_buckets(arrays: SwitchArrays, plans: Sequence[StoredPlan]) -> tuple[Bools, Floats, Ints]:
    """Work out how the pairs of links with unlimited storage (`pooled`) are rationed.

    A type that uses such a link is held to its planned rate of swaps by a token bucket. Returns
    whether each link is unlimited; each type's tokens a slot, infinite if it needs none; and the
    types that no table or rule serves, which swap whenever they have a token and their pairs.
    """
    unlimited = np.zeros(len(arrays.tails), np.bool_)
    token_rates, tableless = np.full(len(arrays.q), np.inf), []
    for plan in plans:
        unlimited[list(plan.pooled)] = True
        served = {request for phase in plan.phases for each in phase for request in each.requests}
        served |= {rule.request for rule in plan.fills if rule}
        for request, rate in zip(plan.requests, plan.swap_rates, strict=True):
            is_unlimited = unlimited[arrays.links_of(request)]
            if is_unlimited.any():
                token_rates[request] = rate
            if is_unlimited.all() and request not in served and rate and arrays.chances[request]:
                tableless.append(request)
    return unlimited, token_rates, np.array(tableless, np.int64)
