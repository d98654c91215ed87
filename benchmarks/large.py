"""Proved bounds on large switches: the gap, the time and the memory, against their targets.

    python -m benchmarks.large

Needs two idle cores, and takes about a minute. Exits with 1 if a target is missed.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import capacity
from benchmarks.measuring import (
    against_baseline,
    baseline_seconds,
    duration,
    heading,
    measure,
    relative,
    row,
    target,
)
from benchmarks.switches import all_pairs, city, equal_links, server, uneven
from capacity import Switch

MOST_MEGABYTES = 2_000


class Target(NamedTuple):
    """A gap to reach in `time` times as long as the enumerated LP at 11 links takes.

    `known` is an interval that holds the margin, found by an independent method.
    """

    name: str
    switch: Callable[[], Switch]
    gap: float
    time: float
    known: tuple[float, float] = (0.0, float("inf"))


def about(value: float) -> tuple[float, float]:
    return value * (1 - 1e-9), value * (1 + 1e-9)


TARGETS = (
    Target("`pairs-20`", partial(all_pairs, 20), 1e-8, 1 / 20, about(0.963472656)),
    Target("`pairs-24`", partial(all_pairs, 24), 1e-8, 1 / 4, about(0.970019632)),
    Target(
        "city(100, 0.002), equal", partial(city, 100, 0.002), 1e-8, 1 / 4, about(2.046110036e-8)
    ),
    Target("city(30, 0.5), equal", partial(city, 30, 0.5), 1e-8, 1 / 4, about(8.610488308e-4)),
    Target("A server with 200 clients", partial(server, 200), 1e-8, 1 / 4, about(1.999183166e-3)),
    Target(
        "30 links with 4 memories",
        partial(equal_links, 30, 0.5, rate=5e-4, memories=4),
        1e-8,
        1 / 4,
        about(1.724137931),
    ),
    Target("city(200, 0.002), equal", partial(city, 200, 0.002), 1e-8, 2),
    Target(
        "city(10, 0.002), 50 channels, equal",
        partial(city, 10, 0.002, channels=50),
        1e-4,
        1 / 2,
        about(6.353513980e-5),
    ),
    Target(
        "city(10, 0.6), 8 channels, gravity",
        partial(city, 10, 0.6, gravity=True, channels=8),
        1e-4,
        1 / 2,
        (1.72909, 1.72918),
    ),
    Target(
        "city(6, 0.3), 100 channels, gravity",
        partial(city, 6, 0.3, gravity=True, channels=100),
        1e-4,
        1 / 2,
        (70.8004, 70.8008),
    ),
    Target(
        "city(100, 0.05), gravity", partial(city, 100, 0.05, True), 1e-3, 5, (0.197576, 0.197931)
    ),
    Target("city(100, 0.95), equal", partial(city, 100, 0.95), 0.01, 5, (4.7173e-4, 4.7980e-4)),
    Target(
        "city(100, 0.95), gravity", partial(city, 100, 0.95, True), 0.01, 5, (0.013551, 0.013839)
    ),
    Target(
        "70 equal links of p = 0.3", partial(equal_links, 70, 0.3), 0.01, 5, about(5.125 / 2415)
    ),
    Target("Every three of 30 users, p = 0.5", partial(equal_links, 30, 0.5, 3), 0.05, 5),
    Target("100 uneven links, uneven traffic", partial(uneven, 100, 1.0), 0.01, 5),
)


def bounds(switch: Callable[[], Switch], gap: float, time_limit: float) -> tuple[float, float]:
    found = capacity.margin(switch(), gap=gap, time_limit=time_limit)
    return found.lower, found.upper


def targets(baseline: float) -> Iterator[bool]:
    heading("Switch", "Gap", "Time", against_baseline(baseline), "Peak memory", "Target", "Met")
    for name, switch, gap, most, known in TARGETS:
        task = partial(bounds, switch, gap, max(most, 1) * baseline)
        seconds, megabytes, (lower, upper) = measure(task, warm="window", seconds=2.0)
        if lower > known[1] or upper < known[0]:
            sys.exit(f"{name}: the bounds {lower} and {upper} miss the known margin.")
        found = upper / lower - 1
        cells = [
            f"{found:.2g}",
            duration(seconds),
            relative(seconds / baseline),
            f"{megabytes:.0f} MB",
        ]
        met = found <= gap and seconds <= most * baseline and megabytes < MOST_MEGABYTES
        yield row([name, *cells, f"gap {gap:g}, {target(most)}"], met)


def main() -> int:
    baseline = baseline_seconds()
    return int(not all(list(targets(baseline))))


if __name__ == "__main__":
    sys.exit(main())
