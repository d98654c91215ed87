"""The policy and the witness `subsets`, for a few types on links that hold one pair at most.

A type is *up* in a slot if each of its links holds a pair. With i the last type of a set S of types
that are up, the heaviest matching within S has the gain

    f(S) = max(f(S − i), gain_i + f(S − the types that share a link with i)).

A set is a whole number, whose bit k stands for the k-th type listed. No code is shared with the
solver.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from capacity.certificates.checks import Service, SupportBound, in_doubles, require
from capacity.certificates.reading import GroupSchedule, PolicyEntry, read_keys, read_numbers
from capacity.model import Switch
from capacity.support import progress
from capacity.support.arrays import Floats

# Each array has an entry for every set, and each distinct set of users takes a pass over one.
_MOST_TYPES, _MOST_WORK = 20, 2**29


def subsets_service(switch: Switch, group: GroupSchedule, policy: PolicyEntry) -> Service:
    """Return the service of the matchings with the most `gains`. Ties go against the later type."""
    requests = group.requests
    gains = read_numbers(read_keys(policy.details, "gains")["gains"], "gains", len(requests))
    require(all(0 <= gain <= 1 for gain in gains), "a gain is not from 0 to 1")
    require(len(set(requests)) == len(requests), "a group has a type twice")
    needed = {link for i in requests for link in switch.request_links[i]}
    require(needed <= policy.tried & set(group.links), "a turn uses a link that it does not try")

    chances, rivals = _chances_and_rivals(switch, requests)
    best, rates = _heaviest(gains, rivals), {}
    # Decide the last type, and move each set's chance to the set that is then left to decide.
    for k in reversed(range(len(requests))):
        earlier = np.arange(1 << k)
        without, having = np.split(chances, 2)
        is_swapped = best[earlier + (1 << k)] > best[earlier]
        rates[requests[k]] = float(switch.q[requests[k]] * having[is_swapped].sum())
        left = np.where(is_swapped, earlier & ~rivals[k], earlier)
        chances = without + np.bincount(left, having, len(earlier))
    most_swaps = int(_heaviest([1.0] * len(requests), rivals)[-1])
    return Service(rates, most_swaps, exact=False)


def subsets_bound(
    switch: Switch, weights: Mapping[int, float], entry: dict[str, Any]
) -> SupportBound:
    """Return the mean weight of the heaviest matching. Any limit can only make h lower."""
    read_keys(entry)  # It has no keys, as it needs no data.
    chances, rivals = _chances_and_rivals(switch, list(weights))
    q = switch.q[list(weights)]
    return in_doubles(weights, lambda w: float((chances * _heaviest(w * q, rivals)).sum()))


def _heaviest(gains: Sequence[float] | Floats, rivals: Sequence[int]) -> Floats:
    """Return f(S) for every set S. rivals[k] is the set of types that share a link with type k."""
    best = np.zeros(1)
    for gain, excluded in zip(gains, rivals, strict=True):
        best = np.append(best, np.maximum(best, gain + best[np.arange(len(best)) & ~excluded]))
    return best


def _chances_and_rivals(switch: Switch, requests: Sequence[int]) -> tuple[Floats, list[int]]:
    """Return the chance that exactly each set is up, and the types that share a link with each."""
    require(len(requests) <= _MOST_TYPES, "the types are too many to list their sets")
    needs = [set(switch.request_links[i]) for i in requests]
    rivals = [sum(1 << k for k, other in enumerate(needs) if own & other) for own in needs]
    # For each set of users, the chances that some link of theirs has no pair, and that none has.
    bundles: dict[int, tuple[float, float]] = defaultdict(lambda: (0.0, 1.0))
    for link in sorted(set[int]().union(*needs)):
        users = sum(1 << k for k, own in enumerate(needs) if link in own)
        (down, up), pairs = bundles[users], switch.supplies[link].distribution
        bundles[users] = down + up * pairs[0], up * pairs[1:].sum()
    require(len(bundles) << len(requests) <= _MOST_WORK, "the sets of types are too many to list")
    return _chances(len(requests), tuple(bundles.items())), rivals


@lru_cache(maxsize=1)  # A group's policies come one after another, and share these.
def _chances(types: int, bundles: tuple[tuple[int, tuple[float, float]], ...]) -> Floats:
    """Start with every type up, and let each bundle that lacks a pair take its users down."""
    sets = np.arange(1 << types)
    chances: Floats = 1.0 * (sets == sets[-1])
    for users, (down, up) in bundles:
        progress.report("Listing the sets of types")
        chances = up * chances + down * np.bincount(sets & ~users, chances, len(sets))
    return chances
