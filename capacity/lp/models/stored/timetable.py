"""A quick schedule for sparse demand, such as a ring: types with no link in common run together.

The method is list scheduling (Graham 1966), with each type as a job and each link as a resource.
"""

import heapq

import numpy as np

from capacity.lp.models.stored.policies import Phase, StationaryPolicy, StoredPolicy
from capacity.lp.models.stored.single_class import StoredSingleClass
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.deadlines import overdue


def timetable(single_class: StoredSingleClass, wanted: Floats) -> StoredPolicy:
    """Return a policy that serves a large multiple of the rates `wanted`, by list scheduling.

    Each type is a job that has its links to itself, under its single-class policy, for as long as
    it needs. Whenever links fall idle, the types whose links have most left to do start first.
    """
    group, decomposition = single_class.group, single_class.decomposition
    swaps = wanted / group.q
    asked = np.flatnonzero(wanted).tolist()
    # A type has one single-class policy, or none if it has no MDP.
    found = ((i, policy) for i in asked for policy in single_class.phases[i] or ())
    policies = {i: policy for i, policy in found if isinstance(policy, StationaryPolicy)}
    durations = {i: swaps[i] / policy.occupation.swaps[0] for i, policy in policies.items()}
    # Each type's links, padded with a dummy link that is never busy and has nothing to do.
    dummy = len(group.switch.links)
    most_links = max((len(policy.block.links) for policy in policies.values()), default=0)
    links = np.full((len(wanted), most_links + 1), dummy)
    work_left, busy = np.zeros(dummy + 1), np.zeros(dummy + 1, dtype=bool)
    for i, policy in policies.items():
        links[i, : len(policy.block.links)] = policy.block.links
        work_left[list(policy.block.links)] += durations[i]

    waiting = np.array(list(policies), np.int64)
    running: list[tuple[float, int]] = []  # A heap of finishing times, each with its type.
    phases, lengths = list[Phase](), list[float]()
    now, spare_swaps = 0.0, decomposition.max_swaps or np.inf
    while (waiting.size or running) and not overdue():
        progress.report("Timetabling the types", 1 - len(waiting) / len(policies))
        ready = waiting[~busy[links[waiting]].any(axis=1)]
        urgency = work_left[links[ready]].sum(axis=1)
        for i in ready[np.argsort(-urgency, kind="stable")].tolist():
            block = policies[i].block
            if block.spec.most_swaps <= spare_swaps and not busy[links[i]].any():
                busy[list(block.links)] = True
                spare_swaps -= block.spec.most_swaps
                work_left[list(block.links)] -= durations[i]
                heapq.heappush(running, (now + durations[i], i))
                waiting = waiting[waiting != i]
        # The policies now running form a phase, which lasts until the first of them finishes.
        end = running[0][0]
        phases.append(tuple(policies[i] for _, i in running))
        lengths.append(end - now)
        now = end
        while running and running[0][0] <= now:
            _, finished = heapq.heappop(running)
            block = policies[finished].block
            busy[list(block.links)] = False
            spare_swaps += block.spec.most_swaps
    if not now:
        return decomposition.policy([()], np.ones(1), 0 * swaps)
    # Serving `wanted` takes `now` slots, or more if links with unlimited storage cannot keep up.
    coupling_load = float((decomposition.loads @ swaps).max(initial=0.0))
    return decomposition.policy(phases, np.array(lengths) / now, swaps / max(now, coupling_load))
