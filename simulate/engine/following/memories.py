"""The memories that a schedule gives each link, where links that keep pairs share a pool of them.

A phase of a plan fixes a *division* of the pool, and a link then behaves as if its share were its
buffer. So a schedule fits the pool in every slot if its largest divisions do.
"""

from collections.abc import Sequence

import numpy as np

from capacity.model import DecisionTable, StoredPlan, Switch, hardware_of
from capacity.support.arrays import Floats, Ints
from simulate.engine.pair_store import buffers_and_cutoffs
from simulate.engine.policies.schedule import misfit


def require_room(switch: Switch, groups: Sequence[DecisionTable | StoredPlan]) -> None:
    """Refuse a schedule whose groups of links could together occupy more than `memories`."""
    if switch.memories is None:
        return
    if sum(_most_occupied(switch, group) for group in groups) <= switch.memories:
        return
    if any(isinstance(group, StoredPlan) and group.divisions is None for group in groups):
        raise misfit("it keeps pairs, and this switch is short of memories")
    raise misfit("it gives its links more memories than there are")


def memories_in_phase(switch: Switch, plan: StoredPlan, phase: int) -> Ints:
    """Return each link's memories in one phase: its buffer, or its share of the pool if less."""
    memories, _ = buffers_and_cutoffs(switch)
    if plan.divisions is not None:
        links = list(plan.links)
        memories[links] = np.minimum(memories[links], plan.divisions[phase])
    return memories


def fresh_pairs(switch: Switch, link: int, memories: int) -> Floats:
    """Return the chances that an empty link with so many memories makes 0, 1, 2, … pairs."""
    storage = hardware_of(switch).storages[link]
    if memories >= min(storage.width, storage.buffer or storage.width):
        return switch.supplies[link].distribution
    return storage.fresh(memories)


def _most_occupied(switch: Switch, group: DecisionTable | StoredPlan) -> int:
    """Return the most memories that one group's links can occupy in a slot under its schedule."""
    hardware = hardware_of(switch)
    if isinstance(group, DecisionTable):
        # It keeps no pair. Each row is a trial: a choice of links to try, and of their memories.
        widths = np.array([hardware.widths[link] for link in group.links], np.int64)
        given = widths if group.memories is None else np.minimum(group.memories, widths)
        return int((group.tried * given).sum(axis=1).max(initial=0))
    if group.divisions is None:
        return sum(map(hardware.most_occupied, group.links))
    if group.pooled:
        raise misfit("it divides the memories, yet lets a link's pairs pile up without limit")
    return int(group.divisions.sum(axis=1).max(initial=0))
