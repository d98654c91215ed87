"""A rule for any number of links: each type has its links to itself for as long as it needs."""

import heapq

import numpy as np

from capacity.lp.oracles.stored.pools import Pools
from capacity.lp.oracles.stored.rules import Phase, StoredRule
from capacity.lp.oracles.stored.solos import StoredSolos
from capacity.support import progress
from capacity.support.arrays import Floats


def timetable(pools: Pools, solos: StoredSolos, wanted: Floats) -> StoredRule:
    """Return a rule that serves a large multiple of `wanted` by solo policies side by side.

    Whenever links fall idle, the types whose links have most left to do start first.
    """
    group, swaps = pools.group, wanted / pools.group.q
    waiting = np.array([i for i in np.flatnonzero(wanted).tolist() if solos.phases[i]], np.int64)
    policies = {i: policy for i in waiting.tolist() for policy in solos.phases[i] or ()}
    times = {i: swaps[i] / policy.stationary.swaps[0] for i, policy in policies.items()}
    # Each type's links, padded with a link that is never busy and has nothing to do.
    spare = len(group.switch.links)
    links = np.full(
        (len(wanted), max((len(p.block.links) for p in policies.values()), default=0) + 1), spare
    )
    left, busy = np.zeros(spare + 1), np.zeros(spare + 1, dtype=bool)
    for i, policy in policies.items():
        links[i, : len(policy.block.links)] = policy.block.links
        left[list(policy.block.links)] += times[i]

    running: list[tuple[float, int]] = []
    phases, lengths, now, room = list[Phase](), list[float](), 0.0, pools.max_swaps or np.inf
    while waiting.size or running:
        progress.report("Timetabling the types", 1 - len(waiting) / len(policies))
        ready = waiting[~busy[links[waiting]].any(axis=1)]
        for i in ready[np.argsort(-left[links[ready]].sum(axis=1), kind="stable")].tolist():
            block = policies[i].block
            if block.design.most_swaps <= room and not busy[links[i]].any():
                busy[list(block.links)], room = True, room - block.design.most_swaps
                left[list(block.links)] -= times[i]
                heapq.heappush(running, (now + times[i], i))
                waiting = waiting[waiting != i]
        end = running[0][0]
        phases.append(tuple(policies[i] for _, i in running))
        lengths.append(end - now)
        now = end
        while running and running[0][0] <= now:
            block = policies[heapq.heappop(running)[1]].block
            busy[list(block.links)], room = False, room + block.design.most_swaps
    if not now:
        return pools.rule([()], np.ones(1), 0 * swaps)
    drawn = float((pools.loads @ swaps).max(initial=0.0))
    return pools.rule(phases, np.array(lengths) / now, swaps / max(now, drawn))
