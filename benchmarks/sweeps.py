"""How sweeps scale with workers and with points.

    python -m benchmarks.sweeps [--repeats 3]

Needs two idle cores, and takes about eight minutes. Exits with 1 if a target is missed.
"""

import argparse
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import capacity
import simulate
from benchmarks.measuring import (
    duration,
    heading,
    relative,
    row,
    target,
)

SWITCH = capacity.load("example:paper")
SIMULATED_POINTS, SLOTS = 200, 10**7
FEW_POINTS = 500
MOST_GROWTH = 11.0

Task = Callable[[Path], capacity.Sweep]


def simulated(points: int, workers: int, out: Path) -> capacity.Sweep:
    vary = {"p": f"0.7:1:{points}"}
    return simulate.sweep(SWITCH, vary, slots=SLOTS, seed=0, workers=workers, out=out)


def solved(points: int, workers: int, out: Path) -> capacity.Sweep:
    """These points are so cheap that the time shows the sweep's own overhead."""
    return capacity.sweep(SWITCH, {"p": f"0.5:1:{points}"}, workers=workers, out=out)


def seconds(task: Task) -> float:
    """Time a whole sweep into a new file, the start and the end of its workers included."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        if task(Path(folder, "results.csv")).failed:
            sys.exit("A point failed, so the time would mean nothing.")
        return time.perf_counter() - start


def medians(first: Task, second: Task, repeats: int, batch: int = 1) -> tuple[float, float]:
    """Return both tasks' median times. They alternate, so that a change of speed falls on both.

    Each time of the first is the mean of `batch` sweeps, to take about as long as the second.
    """
    one, other = [], []
    for _ in range(repeats):
        one.append(statistics.mean(seconds(first) for _ in range(batch)))
        other.append(seconds(second))
    return statistics.median(one), statistics.median(other)


def main() -> None:
    parser = argparse.ArgumentParser(description="How sweeps scale with workers and with points.")
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    seconds(partial(simulated, 2, 1))  # Compile the kernels.

    heading("Sweep", "1 worker", "2 workers", "Against 1 worker")
    long = partial(simulated, SIMULATED_POINTS)
    one, two = medians(partial(long, 1), partial(long, 2), repeats)
    name = f"{SIMULATED_POINTS} runs of {SLOTS:,} slots"
    row([name, duration(one), duration(two), relative(two / one)])

    few, many = f"{FEW_POINTS} points", f"{10 * FEW_POINTS:,} points"
    heading("Sweep", few, many, f"Against {few}", "Target", "Met")
    met = True
    for workers, name in ((1, "LPs on 1 worker"), (2, "LPs on 2 workers")):
        small, large = (partial(solved, size, workers) for size in (FEW_POINTS, 10 * FEW_POINTS))
        short, longer = medians(small, large, repeats, batch=10)
        cells = [name, duration(short), duration(longer), relative(longer / short)]
        met &= row([*cells, target(MOST_GROWTH)], longer / short <= MOST_GROWTH)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
