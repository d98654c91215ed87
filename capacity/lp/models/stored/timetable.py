"""A rule for any number of links: each type has its links to itself for as long as it needs."""

import heapq

import numpy as np

from capacity.lp.models.stored.policies import Phase, StoredPolicy
from capacity.lp.models.stored.pools import Pools
from capacity.lp.models.stored.single_class import StoredSingleClass
from capacity.support import progress
from capacity.support.arrays import Floats


def timetable(pools: Pools, single_class: StoredSingleClass, wanted: Floats) -> StoredPolicy:
    """Return a rule that serves a large multiple of `wanted` by solo policies side by side.

    Whenever links fall idle, the types whose links have most left to do start first.
    """
    group, swaps = pools.group, wanted / pools.group.q
    waiting = np.array(
        [i for i in np.flatnonzero(wanted).tolist() if single_class.phases[i]], np.int64
    )
    block_policies = {
        i: block_policy for i in waiting.tolist() for block_policy in single_class.phases[i] or ()
    }
    times = {
        i: swaps[i] / block_policy.stationary.swaps[0] for i, block_policy in block_policies.items()
    }
    # Each type's links, padded with a link that is never busy and has nothing to do.
    spare = len(group.switch.links)
    links = np.full(
        (len(wanted), max((len(p.block.links) for p in block_policies.values()), default=0) + 1),
        spare,
    )
    left, busy = np.zeros(spare + 1), np.zeros(spare + 1, dtype=bool)
    for i, block_policy in block_policies.items():
        links[i, : len(block_policy.block.links)] = block_policy.block.links
        left[list(block_policy.block.links)] += times[i]

    running: list[tuple[float, int]] = []
    phases, lengths, now, room = list[Phase](), list[float](), 0.0, pools.max_swaps or np.inf
    while waiting.size or running:
        progress.report("Timetabling the types", 1 - len(waiting) / len(block_policies))
        ready = waiting[~busy[links[waiting]].any(axis=1)]
        for i in ready[np.argsort(-left[links[ready]].sum(axis=1), kind="stable")].tolist():
            block = block_policies[i].block
            if block.design.most_swaps <= room and not busy[links[i]].any():
                busy[list(block.links)], room = True, room - block.design.most_swaps
                left[list(block.links)] -= times[i]
                heapq.heappush(running, (now + times[i], i))
                waiting = waiting[waiting != i]
        end = running[0][0]
        phases.append(tuple(block_policies[i] for _, i in running))
        lengths.append(end - now)
        now = end
        while running and running[0][0] <= now:
            block = block_policies[heapq.heappop(running)[1]].block
            busy[list(block.links)], room = False, room + block.design.most_swaps
    if not now:
        return pools.policy([()], np.ones(1), 0 * swaps)
    drawn = float((pools.loads @ swaps).max(initial=0.0))
    return pools.policy(phases, np.array(lengths) / now, swaps / max(now, drawn))
