"""Each goal of `allocate` at real fibre loss, against the enumerated LP at 11 links.

    python -m benchmarks.allocation

Takes about a minute. Exits with 1 if a target is missed.
"""

import sys
from functools import partial
from itertools import combinations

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
from capacity import Link, Request, Switch

GOALS = ("throughput", "proportional", "max-min")


def city(users: int) -> Switch:
    """Every pair of links 40, 45, 50, … km long. With 12 users it is tests/cases/city-12.toml."""
    links = [Link(f"u{j}", length=f"{40 + 5 * j} km", efficiency=0.002) for j in range(users)]
    pairs = combinations([link.name for link in links], 2)
    return Switch(links, [Request(pair, q=0.5, rate=1e-10) for pair in pairs])


def total(switch: Switch, goal: str) -> float:
    result = capacity.allocate(switch, goal)
    if not result.converged:
        sys.exit(f"{goal} did not converge on {switch}, so the time would mean nothing.")
    return result.total


def main() -> int:
    baseline = baseline_seconds()
    heading("Users", "Goal", "Time", against_baseline(baseline), "Target", "Met")
    met = []
    for users, most in ((12, 1 / 2), (16, 3)):
        for goal in GOALS:
            seconds = measure(partial(total, city(users), goal)).seconds
            cells = [users, goal, duration(seconds), relative(seconds / baseline), target(most)]
            met.append(row(cells, seconds <= most * baseline))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
