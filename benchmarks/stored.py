"""Stored pairs: the time of exact margins, and how near the bounds come past their reach.

    python -m benchmarks.stored [--most-links 5]

Takes about six minutes. Exits with 1 if a target is missed.
"""

import argparse
import math
import sys
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

import capacity
from benchmarks.measuring import (
    against_baseline,
    baseline_seconds,
    duration,
    heading,
    measure,
    relative,
    row,
    scale,
    target,
)
from benchmarks.switches import city, slope
from capacity import Switch

# By links and whether the rates follow gravity: the margin, and the most time over the baseline's.
CITIES = {
    (12, False): (4.00480175e-6, None),
    (12, True): (101.978901, 1 / 4),
    (14, False): (3.43928993e-6, None),
    (14, True): (88.3514308, None),
    (16, False): (None, 3),
}
MOST_MEGABYTES = 1_000

CUTOFF = 2_000
WAITS = (0.1, 1, 3)
LOWER_WITHIN = {2: 0.01, 3: 0.02, 4: 0.04}
ESTIMATE_WITHIN, LONG_CUTOFF_TIME = 0.01, 3

# By links, the slots that a pair lasts in switches that are solved exactly.
SHORT_SPANS = {2: (24, 36, 54, 81), 3: (12, 18, 27, 40), 4: (8, 11, 15, 20), 5: (5, 7, 9, 11)}

# By the arguments of `slope`, a margin that some schedule is known to reach.
SLOPES = {
    (6, 1e-3, "cutoff", 1, 1, "all"): 0.2823,
    (6, 1e-2, "lifetime", 10, 10, "all"): 0.300,
    (10, 1e-3, "cutoff", 0.1, 1, "all"): 0.1604,
    (10, 1e-4, "cutoff", 10, 4, "hub"): 0.5396,
    (20, 1e-3, "lifetime", 1, 1, "all"): 0.2504,
    (20, 1e-2, "cutoff", 1, 10, "hub"): 0.5204,
    (20, 1e-3, "lifetime", 0.1, 1, "hub"): 0.3849,
    (50, 1e-3, "cutoff", 0.1, 1, "all"): 0.2431,
    (50, 1e-4, "lifetime", 10, 100, "all"): 0.2516,
    (100, 1e-3, "lifetime", 0.1, 1, "all"): 0.2233,
    (100, 1e-2, "cutoff", 1, 4, "hub"): 0.5043,
    (100, 1e-3, "cutoff", 1, 2, "all"): 0.2507,
}
OF_KNOWN, MANY_USERS = 0.99, 50
LARGEST_SLOPE = (200, 1e-3, "cutoff", 1, 2, "all")


class Asked(NamedTuple):
    """The options of `margin`, and the targets. Times are multiples of the baseline's."""

    gap: float
    time_limit: float
    most_time: float
    most_ratio: float  # Of the upper bound to the lower.


FEW, MANY = Asked(0.005, 0.8, 1, 1.35), Asked(0.005, 0.8, 1, 1.15)
LARGEST = Asked(0.02, 2.5, 3, 1.02)


def equal_links(links: int, p: float, cutoff: int) -> Switch:
    """Every pair, at rates that add up to p."""
    pairs = list(combinations(range(links), 2))
    switch = Switch.from_arrays([p] * links, pairs, 1, [p / len(pairs)] * len(pairs))
    return switch.with_settings(cutoff=f"{cutoff} slots")


def truth(links: int, waits: float) -> float:
    """The margin at CUTOFF: a closed form for two links, and otherwise an estimate.

    The estimate is `from_short_cutoffs`, unless a policy is known to do better than that says.
    """
    p = waits / CUTOFF
    if links > 2:
        return max(from_short_cutoffs(links, waits), one_waiting_pair(links, p))
    lone = (1 - p) * (1 - (1 - p) ** CUTOFF)
    return (p + 2 * lone) / (1 + 2 * lone)


def one_waiting_pair(links: int, p: float) -> float:
    """The margin of swapping each pair with the next that another link makes, by renewal-reward."""
    no_partner = (1 - p) ** (links - 1)
    swaps = 1 - no_partner**CUTOFF
    slots = 1 / (1 - (1 - p) ** links) + swaps / (1 - no_partner)
    return swaps / slots / p


def from_short_cutoffs(links: int, waits: float) -> float:
    """Follow a cubic through the exact margins of four switches whose slots are longer.

    They make as many pairs in a cutoff, and need no time aggregation, on which the estimate rests.
    """
    spans, made = np.array(SHORT_SPANS[links]), waits / CUTOFF * (CUTOFF + 1)
    shorter = (equal_links(links, made / span, span - 1) for span in spans)
    # The links are alike, so the most throughput is had at equal rates, and needs little pricing.
    margins = [capacity.allocate(each, "throughput").total / each.p[0] for each in shorter]
    return float(np.polynomial.Polynomial.fit(1 / spans, margins, 3)(1 / (CUTOFF + 1)))


def bounds(switch: Switch, **options: Any) -> tuple[float, float, float]:
    result = capacity.margin(switch, **options)
    return result.lower, result.estimate, result.upper


def exact_margins(baseline: float) -> list[bool]:
    heading(
        "Links",
        "Rates",
        "Margin",
        "Time",
        against_baseline(baseline),
        "Target",
        "Peak memory",
        "Met",
    )
    met = []
    for (links, gravity), (known, most) in CITIES.items():
        found = measure(partial(scale, city(links, 0.001, gravity, lifetime="2000 slots")))
        right = known is None or math.isclose(found.value, known, rel_tol=1e-7)
        in_time = most is None or found.seconds <= most * baseline
        cells = [links, "gravity" if gravity else "equal", f"{found.value:.9g}"]
        cells += [duration(found.seconds), relative(found.seconds / baseline), target(most)]
        cells.append(f"{found.megabytes:.0f} MB")
        met.append(row(cells, right and in_time and found.megabytes < MOST_MEGABYTES))
    return met


def long_cutoffs(baseline: float, most_links: int) -> list[bool]:
    heading(
        "Links",
        "p·cutoff",
        "Truth",
        "Lower",
        "Target",
        "Estimate",
        "Upper",
        "Time",
        against_baseline(baseline),
        "Met",
    )
    met = []
    for links in range(2, most_links + 1):
        for waits in WAITS:
            found = measure(partial(bounds, equal_links(links, waits / CUTOFF, CUTOFF)))
            true, allowed = truth(links, waits), LOWER_WITHIN.get(links)
            lower, estimate, upper = (value / true - 1 for value in found.value)
            near = -(allowed or 1) <= lower <= 0 <= upper and abs(estimate) <= ESTIMATE_WITHIN
            cells = [links, waits, f"{true:.4g}", f"{lower:+.2%}"]
            cells += [f"{allowed:.0%}" if allowed else "", f"{estimate:+.2%}", f"{upper:+.1%}"]
            cells += [duration(found.seconds), relative(found.seconds / baseline)]
            met.append(row(cells, near and found.seconds <= LONG_CUTOFF_TIME * baseline))
    return met


def many_links(baseline: float) -> list[bool]:
    heading(
        "Switch",
        "Known",
        "Lower",
        "Upper",
        "Upper over lower",
        "Target",
        "Time",
        against_baseline(baseline),
        "Peak memory",
        "Met",
    )
    met = []
    for case in (*SLOPES, LARGEST_SLOPE):
        asked = LARGEST if case == LARGEST_SLOPE else MANY if case[0] >= MANY_USERS else FEW
        limit = asked.time_limit * baseline
        found = measure(partial(bounds, slope(*case), gap=asked.gap, time_limit=limit))
        (lower, _, upper), known = found.value, SLOPES.get(case, 0.0)
        near = lower >= OF_KNOWN * known and upper <= asked.most_ratio * lower
        cheap = found.seconds <= asked.most_time * baseline and found.megabytes < MOST_MEGABYTES
        cells = ["{}, {:g}, {} {:g}/p, {}, {}".format(*case), known or ""]
        cells += [f"{lower:.4f}", f"{upper:.4f}", f"{upper / lower:.3f}", asked.most_ratio]
        cells += [duration(found.seconds), relative(found.seconds / baseline)]
        met.append(row([*cells, f"{found.megabytes:.0f} MB"], near and cheap))
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description="Benchmarks for stored pairs.")
    parser.add_argument("--most-links", type=int, choices=SHORT_SPANS, default=5)
    options = parser.parse_args()
    baseline = baseline_seconds()
    met = exact_margins(baseline)
    print(f"\nTargets: the estimate within {ESTIMATE_WITHIN:.0%}, and {target(LONG_CUTOFF_TIME)}.")
    met += long_cutoffs(baseline, options.most_links)
    print(f"\nTargets: {OF_KNOWN:.0%} of what is known, and {target(MANY.most_time)};", end=" ")
    print(f"for {LARGEST_SLOPE[0]} links, {target(LARGEST.most_time)}.")
    met += many_links(baseline)
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
