"""Checks of the one-slot model that may need the solvers' code, as no other check does.

They are of a policy that is given by `gains` or `weights` and not row by row, and of weights that
come with no witness. h(weights) goes to `exact` if the states are few enough for rational
arithmetic. Everything else is recomputed in floating point, by the pricing oracles' own code.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from capacity.certificates import exact
from capacity.certificates.checks import Service, SupportBound, in_doubles, require
from capacity.certificates.reading import GroupSchedule, PolicyEntry
from capacity.lp.groups import Group, group_of
from capacity.lp.models.multiplexed import sizing
from capacity.lp.models.multiplexed.model import MultiplexedModel
from capacity.lp.models.multiplexed.oracle import MemoryAllocator
from capacity.lp.models.multiplexed.policies import TABLE_PAIRS, policy_for
from capacity.lp.models.one_slot.matcher import Matcher
from capacity.model import Switch

# h(weights) is found exactly on up to this many states, counted once for each swap allowed. A
# higher limit would make more proofs exact, and their checks slower.
_EXACT_STATES = 2**15

# The same where memories are shared or swaps purified, with a limit on the recursion's steps too.
_EXACT_MULTIPLEXED_STATES, _EXACT_MOVES = 2**13, 2**20


def gains_service(switch: Switch, schedule: GroupSchedule, policy: PolicyEntry) -> Service:
    """Return the service of attempting, in each state, the matching with the most `gains`.

    The policy's `gains` say what one swap of each of the group's types is worth. Only the links
    that it lists as `tried` make pairs. The rates are computed in floating point.
    """
    gains, group = np.array(policy.gains), _checked_group(switch, schedule)
    require(0 <= gains.min() <= gains.max() <= 1, "a gain is not from 0 to 1")
    tried = np.isin(schedule.links, list(policy.tried))
    rates = Matcher(group).service(gains, tried).tolist()
    return Service(dict(zip(group.requests, rates, strict=True)), group.most_swaps, exact=False)


def weights_service(switch: Switch, schedule: GroupSchedule, policy: PolicyEntry) -> Service:
    """Return the service of attempting, in each state, the matching that serves most `weights`.

    The links that are `tried` get the policy's `memories`, or all that they can use (`widths`) if
    it states none. The others get none. The total must fit in the switch's pool.
    """
    group = _checked_group(switch, schedule)
    weights, tried = np.array(policy.weights), np.isin(group.links, list(policy.tried))
    # The upper limit keeps sums of weights clear of overflow.
    require(0 <= weights.min() <= weights.max() < 1e290, "a turn's weight is out of range")
    memories = tried * (group.widths if policy.memories is None else np.array(policy.memories))
    require(memories.sum() <= (group.memories or math.inf), "the schedule needs more memories")
    sizing.require_reachable(group)  # Refuses a group that is too large to compute.
    rates = policy_for(group, weights, memories).service.tolist()
    return Service(dict(zip(group.requests, rates, strict=True)), group.most_swaps, exact=False)


def support(switch: Switch, weights: Mapping[int, float], _entry: dict[str, Any]) -> SupportBound:
    """Return h(weights) itself: the mean, over all states, of the weight of the best matching.

    Only the weighted types' links matter. The arithmetic is exact if they have few enough states.

    `_entry` is unused: other checks of an upper bound read their evidence from it, and this needs
    none.
    """
    group = group_of(switch, list(weights))
    if MultiplexedModel().applies_to(group):  # Memories are shared, or swaps are purified.
        sizing.require_reachable(group)  # Refuses a group that is too large to compute.
        # Limit the dynamic program's states, its steps, and the pairs on any one link.
        if (
            sizing.states_of(group) <= _EXACT_MULTIPLEXED_STATES
            and sizing.moves_of(group) <= _EXACT_MOVES
            and max(group.shape) <= TABLE_PAIRS + 1
        ):
            return SupportBound(exact.multiplexed_support(switch, weights))
        return in_doubles(weights, lambda w: float(w @ MemoryAllocator(group).best(w).service))
    # The exact recursion passes over the states once for each swap that a limit allows.
    passes = min(switch.max_swaps or 1, sum(group.shape))
    if group.state_count * passes <= _EXACT_STATES:
        return SupportBound(exact.one_slot_support(switch, weights))
    return in_doubles(weights, Matcher(group).support)


def _checked_group(switch: Switch, schedule: GroupSchedule) -> Group:
    """Return a schedule's links and types as the solvers' `Group`, if they are a valid one.

    The kernels take it that the types are distinct and servable, and use exactly those links.
    """
    needed = {link for i in schedule.requests for link in switch.request_links[i]}
    require(
        bool(needed)
        and needed == set(schedule.links)
        and len(set(schedule.requests)) == len(schedule.requests)
        and not any(map(switch.why_unservable, schedule.requests)),
        "a group's links are not those of its request types, or it has a type that it cannot serve",
    )
    return group_of(switch, schedule.requests, schedule.links)
