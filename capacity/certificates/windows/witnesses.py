"""The bounds on h that a large group's witnesses prove. See docs/large-switches.md."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import wraps
from itertools import combinations
from typing import Any

import numpy as np

from capacity.certificates.exact import require
from capacity.certificates.findings import Ceiling
from capacity.certificates.reading import each, numbers, positions, sized
from capacity.certificates.windows import loops
from capacity.certificates.windows.bundles import (
    MOST_STEPS,
    Bundles,
    packed,
    rank,
    swaps_alone,
    tails,
)
from capacity.files.documents import table
from capacity.model import Switch, values
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import LimitError

Gains = Mapping[int, float]
Check = Callable[[Switch, Mapping[int, float], dict[str, Any]], Ceiling]


def _witness(*keys: str) -> Callable[[Callable[[Switch, Gains, Any], float]], Check]:
    """Make a check of a function that bounds the mean gain, for gains of at most 1."""

    def checking(bound: Callable[[Switch, Gains, Any], float]) -> Check:
        @wraps(bound)
        def check(switch: Switch, weights: Mapping[int, float], entry: dict[str, Any]) -> Ceiling:
            # Scaling by a power of two is exact, and keeps the sums clear of overflow.
            shift = math.frexp(max(weights.values()))[1]
            gains = {i: math.ldexp(w, -shift) * switch.requests[i].q for i, w in weights.items()}
            found = bound(switch, gains, table(entry, keys, required=keys))
            return Ceiling(Fraction(found) * Fraction(2) ** shift, exact=False)

        return check

    return checking


@_witness()
def apart(switch: Switch, gains: Gains, entries: Any) -> float:
    """No type has more swaps than it would have alone."""
    return math.fsum(gain * swaps_alone(switch, i).sum() for i, gain in gains.items())


@_witness("bundles", "pools", "each")
def pools(switch: Switch, gains: Gains, entries: Any) -> float:
    """Every swap takes `each` pairs from each pool."""
    bundles = Bundles(switch, entries["bundles"])
    groups = each(entries["pools"], "pools", lambda e: positions(e, "a pool", len(bundles) + 1))
    takes = [values.whole(n, "each") for n in sized(entries["each"], "each", len(groups))]
    pooled = sorted(label for pool in groups for label in pool)
    require(bool(groups) and pooled == [*range(1, len(bundles) + 1)], "a bundle is not in one pool")
    pool_of = {label: number for number, pool in enumerate(groups) for label in pool}
    for i in gains:
        taken = np.bincount([pool_of[n] for n in bundles.inside(i)], minlength=len(groups))
        require(bool((taken >= takes).all()), f"{switch.request_names[i]} takes too few of a pool")

    supplies = [[bundles.chances(label) for label in pool] for pool in groups]
    # Only where a bundle holds one pair at most are those that are live most often the best to try.
    if switch.memories is not None and all(len(c) <= 2 for pool in supplies for c in pool):
        spare = switch.memories - sum(takes)
        ranked = [sorted(pool, key=lambda chances: -chances[1:].sum()) for pool in supplies]
        supplies = [pool[: n + spare] for pool, n in zip(ranked, takes, strict=True)]
    limits = [sum(len(c) - 1 for c in pool) // n for pool, n in zip(supplies, takes, strict=True)]
    most = min(*limits, switch.max_swaps or limits[0])
    at_least = [
        _sum_tails(pool, most * n)[n - 1 :: n] for pool, n in zip(supplies, takes, strict=True)
    ]
    return max(gains.values()) * float(np.prod(at_least, axis=0).sum())


@_witness("bundles", "width")
def overflow(switch: Switch, gains: Gains, entries: Any) -> float:
    """A pair that does not fit in the window is worth no more than its bundle's largest gain."""
    bundles, width = Bundles(switch, entries["bundles"]), values.whole(entries["width"], "width")
    terms, best = _best_matchings(bundles, gains, width)
    refunds = np.zeros(len(bundles) + 1)
    for i, gain in gains.items():
        np.maximum.at(refunds, list(bundles.inside(i)), gain)
    chances, starts = packed(map(bundles.chances, range(1, len(bundles) + 1)))
    _require_quick(len(best) * (len(chances) - len(bundles)))
    return loops.with_refunds(terms, chances, starts, refunds, best)


@_witness("bundles")
def trials(switch: Switch, gains: Gains, entries: Any) -> float:
    """Every set of bundles that the memories allow is weighed."""
    bundles, memories = Bundles(switch, entries["bundles"]), _memories(switch)
    width = min(memories, len(bundles))
    terms, best = _best_matchings(bundles, gains, width)
    _require_quick(math.comb(len(bundles), width) * 2**width)
    live = np.array([0.0, *map(bundles.live, range(1, len(bundles) + 1))])
    return loops.best_trial(terms, live, np.array([0, *map(len, bundles.links)]), memories, best)


@_witness("bundles", "requests", "shares")
def hubs(switch: Switch, gains: Gains, entries: Any) -> float:
    """Each type's gain is shared among its bundles, and only those that are tried earn any."""
    bundles, memories = Bundles(switch, entries["bundles"]), _memories(switch)
    stars: list[list[tuple[int, float]]] = []
    totals: dict[int, float] = defaultdict(float)
    listed = (sized(entries[key], key, len(bundles)) for key in ("requests", "shares"))
    for hub, (of_requests, of_shares) in enumerate(zip(*listed, strict=True), 1):
        requests = positions(of_requests, "requests", len(switch.requests))
        shares = numbers(of_shares, "shares", len(requests))
        require(len(set(requests)) == len(requests), "a hub lists a type twice")
        require(all(hub in bundles.inside(i) for i in requests), "a type does not need its hub")
        require(all(0 < share <= 1 for share in shares), "a share is not above 0 and at most 1")
        stars.append([(i, share) for i, share in zip(requests, shares, strict=True) if i in gains])
        for i, share in stars[-1]:
            totals[i] += share
    require(all(totals[i] for i in gains), "a weighted type has no hub")
    earnings = [
        _earnings(bundles, hub, {i: gains[i] * share / totals[i] for i, share in star}, memories)
        for hub, star in enumerate(stars, 1)
        if star
    ]
    return math.fsum(sorted(earnings)[-memories:])


def _earnings(bundles: Bundles, hub: int, gains: Gains, memories: int) -> float:
    """Bound what a hub that is tried can gain: type by type, or by its chance of any swap."""
    switch, worths = bundles.switch, defaultdict[tuple[int, ...], float](float)
    for i, gain in gains.items():
        links = switch.request_links[i]
        worths[links] = max(worths[links], gain * float(swaps_alone(switch, i).sum()))
    together = sum(math.comb(memories - 1, size - 1) for size in set(map(len, worths)))
    by_types = math.fsum(sorted(worths.values(), reverse=True)[: min(together, len(worths))])

    partners = [set(bundles.inside(i)) - {hub} for i in gains]
    any_live = 1.0
    if all(partners):
        any_live = 0.0
        for p in sorted(map(bundles.live, set().union(*partners)), reverse=True)[: memories - 1]:
            any_live += p * (1 - any_live)
    return min(by_types, max(gains.values()) * bundles.live(hub) * any_live)


def _memories(switch: Switch) -> int:
    require(switch.memories is not None, "the witness is for a switch with few memories")
    return switch.memories or 0


def _sum_tails(distributions: list[Floats], most: int) -> Floats:
    """Return the chances that independent counts add up to at least 1, 2, …, `most`."""
    total = np.ones(1)
    for chances in distributions:
        total = np.convolve(total, chances)
        if len(total) > most + 1:
            total[most] = total[most:].sum()
            total = total[: most + 1]
    return tails(total)


def _best_matchings(bundles: Bundles, gains: Gains, width: int) -> tuple[Ints, Floats]:
    """Weigh every window. A type that has links in no bundle is taken not to need them."""
    needs = {i: bundles.inside(i) for i in gains}
    require(all(needs.values()), "a weighted type needs none of the bundles")
    terms, by_rank = bundles.ranking(width), defaultdict[int, float](float)
    sizes = {len(labels) for labels in needs.values() if len(labels) <= width}
    for i, labels in needs.items():
        if len(labels) <= width:
            by_rank[rank(labels, width)] = max(by_rank[rank(labels, width)], gains[i])
    keys = np.array(sorted(by_rank), dtype=np.int64)
    places = [sum(1 << k for k in c) for size in sizes for c in combinations(range(width), size)]
    swaps = min(width // min(sizes, default=width), bundles.switch.max_swaps or width)
    _require_quick(math.comb(len(bundles) + width, width) * len(places) * swaps)
    worths = np.array([by_rank[key] for key in keys.tolist()])
    return terms, loops.best_matchings(terms, np.array(places, np.int64), keys, worths, swaps)


def _require_quick(steps: int) -> None:
    if steps > MOST_STEPS:
        raise LimitError(f"checking it would take more steps than the limit of {MOST_STEPS:,}.")
