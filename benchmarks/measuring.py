"""Timing a task in a process of its own, and printing what was found."""

import multiprocessing
import resource
import statistics
import sys
import time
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


def scale(switch: Switch, method: str = "generate") -> float:
    result = capacity.margin(switch, method=method)
    if not result.converged:
        sys.exit(f"The bounds did not meet on {switch}, so the time would mean nothing.")
    return result.scale


def unit_time() -> float:
    """Measure T, the time of the enumerated LP on pairs-11."""
    return measure(partial(scale, all_pairs(11), "enumerate"), warm="enumerate").seconds


def ratio(share: float) -> str:
    if share >= 1:
        return "T" if share == 1 else f"{share:.2g} T"
    return f"T/{1 / share:.3g}" if share > 0.01 else f"T/{1 / share:,.0f}"


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def heading(*titles: str) -> None:
    print()
    row(titles)
    row(["---"] * len(titles))


def row(cells: Sequence[object], met: bool | None = None) -> bool:
    """Print a row of a Markdown table, and pass on whether its target was met."""
    verdict = [] if met is None else ["yes" if met else "NO"]
    print("|", " | ".join(map(str, [*cells, *verdict])), "|", flush=True)
    return met is None or bool(met)
