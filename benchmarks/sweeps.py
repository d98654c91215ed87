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
from benchmarks.measuring import duration, heading, row

SWITCH = capacity.load("example:paper")
SIMULATED_POINTS, SLOTS = 200, 10**7
FEW_POINTS = 500
LEAST_SPEED_UP, MOST_GROWTH = 1.7, 11.0

Task = Callable[[Path], capacity.Sweep]


def simulated(points: int, workers: int, out: Path) -> capacity.Sweep:
    vary = {"p": f"0.7:1:{points}"}
    return simulate.sweep(SWITCH, vary, slots=SLOTS, seed=0, workers=workers, out=out)


def solved(points: int, workers: int, out: Path) -> capacity.Sweep:
    """Points this cheap leave the runner's own cost nowhere to hide."""
    return capacity.sweep(SWITCH, {"p": f"0.5:1:{points}"}, workers=workers, out=out)


def seconds(task: Task) -> float:
    """Time a whole sweep into a new file, the start and the end of its workers included."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        if task(Path(folder, "results.csv")).failed:
            sys.exit("A point failed, so the time would mean nothing.")
        return time.perf_counter() - start


def medians(first: Task, second: Task, repeats: int, batch: int = 1) -> tuple[float, float]:
    """Take turns of about equal length, so that a change in the machine's pace falls on both.

    A turn of the first task is the mean of `batch` sweeps.
    """
    one, other = [], []
    for _ in range(repeats):
        one.append(statistics.mean(seconds(first) for _ in range(batch)))
        other.append(seconds(second))
    return statistics.median(one), statistics.median(other)


def show(name: str, times: tuple[float, float], ratio: float, target: str, met: bool) -> bool:
    return row([name, ", ".join(map(duration, times)), f"{ratio:.2f}", target], met)


def main() -> None:
    parser = argparse.ArgumentParser(description="How sweeps scale with workers and with points.")
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    seconds(partial(simulated, 2, 1))  # Compile the kernels.

    heading("Sweep", "Median times", "Ratio", "Target", "Met")
    long = partial(simulated, SIMULATED_POINTS)
    times = medians(partial(long, 1), partial(long, 2), repeats)
    name, ratio = f"{SIMULATED_POINTS} runs of {SLOTS:,} slots: 1 worker, 2", times[0] / times[1]
    met = show(name, times, ratio, f"at least {LEAST_SPEED_UP:g}", ratio >= LEAST_SPEED_UP)
    for workers, where in ((1, "1 worker"), (2, "2 workers")):
        few, many = (partial(solved, points, workers) for points in (FEW_POINTS, 10 * FEW_POINTS))
        times = medians(few, many, repeats, batch=10)
        name, ratio = (
            f"LPs on {where}: {FEW_POINTS} points, {10 * FEW_POINTS:,}",
            times[1] / times[0],
        )
        met &= show(name, times, ratio, f"at most {MOST_GROWTH:g}", ratio <= MOST_GROWTH)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
