"""The soak study.

    python -m benchmarks.soak [--family NAME] [--count 2000] [--first 0] [--workers 2] [--hurried]

It prints each fault with the seed that repeats it, and exits with 1 if there is any.
"""

import argparse
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.measuring import duration, heading, row
from benchmarks.soak.study import LARGE_NETWORKS, PAIRWISE, SWAPPINGS, soak

COUNTS = {PAIRWISE: 2000, "one-slot": 2000, "multiplexed": 300, "stored": 100, "large": 30}
COUNTS |= dict.fromkeys(SWAPPINGS, 300) | {LARGE_NETWORKS: 20}


def study(family: str, seeds: range, workers: int, hurried: bool) -> list[object]:
    start, faulty, slowest = time.monotonic(), 0, (0.0, 0)
    tally = Counter[str]()
    with ProcessPoolExecutor(workers) as pool:
        for finding in pool.map(partial(soak, family, hurried=hurried), seeds):
            for fault in finding.faults:
                print(f"{family} {finding.seed}: {fault}", flush=True)
            tally += finding.tally
            faulty += bool(finding.faults)
            slowest = max(slowest, (finding.slowest, finding.seed))
    for what, times in sorted(tally.items()):
        print(f"{family}, {what}: {times}")
    longest = f"{duration(slowest[0])} (seed {slowest[1]})"
    return [family, len(seeds), faulty, longest, f"{time.monotonic() - start:.0f} s"]


def main() -> int:
    parser = argparse.ArgumentParser(description="Random switches through every analysis.")
    parser.add_argument("--family", choices=COUNTS, action="append")
    parser.add_argument("--count", type=int, help="switches from each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--hurried", action="store_true", help="cut each search short")
    options = parser.parse_args()
    rows = []
    for family in options.family or COUNTS:
        seeds = range(options.first, options.first + (options.count or COUNTS[family]))
        rows.append(study(family, seeds, options.workers, options.hurried))
    heading("Family", "Switches", "With a fault", "Slowest question", "In all")
    for cells in rows:
        row(cells)
    return int(any(cells[2] for cells in rows))


if __name__ == "__main__":
    sys.exit(main())
