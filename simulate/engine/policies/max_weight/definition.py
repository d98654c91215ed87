"""Max-Weight, written plainly. Every fast kernel in this folder is tested against it.

In each slot the switch sees its queues Q and the link state a: the pairs on each link. It attempts
π_i swaps of each request type i, each of which succeeds with probability q_i, where the matching π

    maximises    Σ_i Q_i·q_i·π_i
    subject to   Σ π_i ≤ a_j   over the types i that need link j, for each link j,
                 Σ_i π_i ≤ max_swaps,
                 π_i ≤ Q_i.

This is the policy of Tassiulas and Ephremides (1992). Vasantam and Towsley show that on a switch
whose pairs last one slot it stabilises every load inside the capacity region. There, each a_j is 0
or 1 and swaps are not limited. Two kinds of hardware add to the definition:

- Purification after the swap. A request takes a batch of swaps, so π_i ≤ batch_i·Q_i, and q_i·π_i
  becomes the mean number of requests that π_i swaps serve.
- Scarce memories. They are allocated to the links before any outcome is known, so as to maximise
  the expectation of the maximum above.

Everything here is by enumeration, so it is for reading and testing. No simulation calls it.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product

from capacity.model import Switch, hardware_of

# For each request type, the swaps to attempt.
Matching = tuple[int, ...]

# For each link, the memories that it is given.
Allocation = tuple[int, ...]


def max_weight(switch: Switch, queues: Sequence[int], pairs: Sequence[int]) -> Matching:
    """Return a matching of the largest weight, given the queues and the pairs on each link."""
    return max(matchings(switch, queues, pairs), key=lambda each: weight(switch, queues, each))


def weight(switch: Switch, queues: Sequence[int], matching: Sequence[int]) -> float:
    """Return Σ_i Q_i·(the mean requests that π_i swaps serve): Σ_i Q_i·q_i·π_i if unpurified."""
    total = 0.0
    for request, swaps in enumerate(matching):
        if swaps:
            delivery = hardware_of(switch).deliveries[request]
            mean_served = delivery.served(switch.q[request], swaps)[swaps]
            total += queues[request] * mean_served
    return total


def matchings(switch: Switch, queues: Sequence[int], pairs: Sequence[int]) -> list[Matching]:
    """List every matching that the pairs, the queues and `max_swaps` allow.

    A matching gives the number of swaps of each type, and is built up one type at a time. One
    request can use `delivery.batch` swaps: 1, unless the type is purified after the swap.
    """
    found: list[Matching] = [()]
    for request, delivery in enumerate(hardware_of(switch).deliveries):
        useful = 0 if switch.why_unservable(request) else delivery.batch * queues[request]
        most = min(useful, max(pairs))
        extended = [(*earlier, swaps) for earlier in found for swaps in range(most + 1)]
        found = [matching for matching in extended if _fits(switch, pairs, matching)]
    return found


def _fits(switch: Switch, pairs: Sequence[int], matching: Matching) -> bool:
    """Tell whether these swaps of the first few types keep within the pairs and `max_swaps`."""
    spent = [0] * len(pairs)
    for request, swaps in enumerate(matching):
        for link in switch.request_links[request]:
            spent[link] += swaps
    enough_pairs = all(used <= held for used, held in zip(spent, pairs, strict=True))
    return enough_pairs and (switch.max_swaps is None or sum(matching) <= switch.max_swaps)


def best_allocation(switch: Switch, queues: Sequence[int]) -> Allocation:
    """Return the allocation of memories to links that has the largest expected weight."""
    return max(allocations(switch), key=lambda each: expected_weight(switch, queues, each))


def allocations(switch: Switch) -> Iterator[Allocation]:
    """Yield every way to share out the switch's memories. No link takes more than it can fill."""
    for allocation in product(*(range(link.most_pairs + 1) for link in switch.links)):
        if switch.memories is None or sum(allocation) <= switch.memories:
            yield allocation


def expected_weight(switch: Switch, queues: Sequence[int], allocation: Sequence[int]) -> float:
    """Return Σ_a P(a)·(the largest weight in link state a), when the links have these memories."""
    hardware = hardware_of(switch)
    distributions = [hardware.chances(link, memories) for link, memories in enumerate(allocation)]
    total = 0.0
    for pairs in product(*(range(len(distribution)) for distribution in distributions)):
        probability = math.prod(distributions[link][made] for link, made in enumerate(pairs))
        if probability:
            total += probability * weight(switch, queues, max_weight(switch, queues, pairs))
    return total
