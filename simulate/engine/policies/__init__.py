"""Scheduling policies: a file for each way of choosing a matching."""

from collections.abc import Sequence

from capacity.model import Switch
from capacity.support.errors import InputError, choose
from capacity.support.text import quote
from simulate.engine.policies import (
    blossom,
    custom,
    memories,
    ordered,
    packing,
    pairings,
    pool,
    schedule,
)
from simulate.engine.policies.chooser import Chooser
from simulate.engine.switch_arrays import SwitchArrays

NAMES = ("max-weight", "greedy", "priority", "random")
UNUSED_PRIORITY = 'priority is the order for the policy "priority", which is not in use.'

Policy = str | schedule.Schedule | custom.Function


def chooser_for(
    switch: Switch, arrays: SwitchArrays, policy: object, priority: Sequence[str] | None
) -> Chooser:
    """Make a user's `policy` ready for a switch."""
    name = choose(policy, NAMES, "policy") if isinstance(policy, str) else None
    if priority is not None and name != "priority":
        raise InputError(UNUSED_PRIORITY)
    match name:
        case "max-weight":
            return _max_weight(arrays)
        case "greedy":
            return ordered.greedy(arrays)
        case "priority":
            return ordered.by_priority(switch, arrays, priority)
        case "random":
            return ordered.at_random(arrays)
    if isinstance(policy, schedule.Schedule):
        return schedule.following(switch, arrays, policy)
    if callable(policy):
        return custom.calling(switch, arrays, policy)
    raise InputError(
        f"policy must be {', '.join(NAMES)}, a schedule or a function, not {quote(policy)}."
    )


def _max_weight(arrays: SwitchArrays) -> Chooser:
    """Return the cheapest of the exact methods."""
    if arrays.short_of_memories:
        return pool.max_weight(arrays) if arrays.widths.max() > 1 else memories.max_weight(arrays)
    if len(arrays.yields):
        return packing.max_weight(arrays)
    methods = [
        (packing.cost(arrays), packing.max_weight),
        (pairings.cost(arrays), pairings.max_weight),
        (blossom.cost(arrays), blossom.max_weight),
    ]
    _, cheapest = min(methods, key=lambda method: method[0])
    return cheapest(arrays)
