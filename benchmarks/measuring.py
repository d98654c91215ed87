"""Timing a task in a process of its own, and printing what was found."""

import multiprocessing
import resource
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import capacity
from benchmarks.switches import all_pairs
from capacity import Switch

# A task is repeated until it has had this long, and its median time counts.
_SECONDS_A_TASK = 8.0


class Measurement(NamedTuple):
    seconds: float
    megabytes: float
    value: Any


def measure(
    task: Callable[[], Any], *, warm: str = "generate", seconds: float = _SECONDS_A_TASK
) -> Measurement:
    """Run `task` in a new process, once the method `warm` has loaded all that it needs."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_repeat, task, warm, seconds).result()


def _repeat(task: Callable[[], Any], warm: Any, seconds: float) -> Measurement:
    capacity.margin(capacity.load("example:few-memories"), method=warm)
    times: list[float] = []
    while sum(times) < seconds and len(times) < 100:
        start = time.perf_counter()
        value = task()
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Measurement(
        statistics.median(times), peak / 2 ** (20 if sys.platform == "darwin" else 10), value
    )


def allocated(task: Callable[[], Any]) -> int:
    """Return the most bytes that `task` holds at once, leaving out what the process had before."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scale(switch: Switch, method: str = "generate") -> float:
    """Return the margin, which must be exact."""
    result = capacity.margin(switch, method=method)
    if not result.converged:
        sys.exit(f"The bounds did not meet on {switch}, so the time would mean nothing.")
    return result.scale


def baseline_seconds() -> float:
    """Time the baseline of most targets: the enumerated LP on every pair of 11 links."""
    return measure(partial(scale, all_pairs(11), "enumerate"), warm="enumerate").seconds


def against_baseline(seconds: float) -> str:
    """Title the column that compares times with the baseline, which took so many seconds."""
    return f"Against the enumerated LP at 11 links ({duration(seconds)})"


def relative(ratio: float) -> str:
    """Put a time over its baseline's into words: "95.2 times faster", "1.5 times as long"."""
    factor = max(ratio, 1 / ratio)
    times = f"{factor:.3g}" if factor < 100 else f"{factor:,.0f}"
    return f"{times} times faster" if ratio < 1 else f"{times} times as long"


def target(ratio: float | None) -> str:
    """Put the largest such ratio that is allowed into words. None is no target."""
    if ratio is None:
        return ""
    if ratio == 1:
        return "no slower"
    return f"{'at least' if ratio < 1 else 'at most'} {relative(ratio)}"


def duration(seconds: float) -> str:
    """Write a time to three digits, in the largest unit in which it is at least 1."""
    for unit, length in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= 0.9995 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def heading(*titles: str) -> None:
    """Start a Markdown table, as docs/benchmarks.md has it."""
    print()
    row(titles)
    row(["---"] * len(titles))


def row(cells: Sequence[object], met: bool | None = None) -> bool:
    """Print a row of a Markdown table, and pass on whether its target was met."""
    verdict = [] if met is None else ["yes" if met else "NO"]
    print("|", " | ".join(map(str, [*cells, *verdict])), "|", flush=True)
    return met is None or bool(met)
