"""The LP methods side by side as links grow, then the speed targets.

    python -m benchmarks.methods [--most-links 200] [--plot docs/images/scaling.png]

Needs two idle cores, and takes about three minutes. Exits with 1 if a target is missed.
"""

import argparse
import math
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import capacity
from benchmarks.measuring import (
    Measurement,
    against_baseline,
    duration,
    heading,
    measure,
    relative,
    row,
    scale,
    target,
)
from benchmarks.switches import all_pairs, city
from capacity import Switch
from capacity.support.figures import BLUE, GREEN, VERMILION, new_figure, save_figure

KNOWN = {"pairs-11": 0.936139596, "pairs-20": 0.963472656, "pairs-24": 0.970019632}
SIZES = (4, 6, 8, 10, 11, 14, 17, 20, 24, 50, 100, 200)
STYLES = {
    "enumerate": {"color": VERMILION, "marker": "s"},
    "generate": {"color": BLUE, "marker": "o"},
    "generate, to 1%": {"color": BLUE, "marker": "o", "linestyle": ":", "fillstyle": "none"},
    "generate, at real loss": {"color": GREEN, "marker": "^"},
}

Curves = dict[str, dict[int, Measurement]]


def slice_facets(switch: Switch) -> int:
    return len(capacity.region(switch, switch.request_names[:2]).facets)


def within_a_percent(switch: Switch) -> float:
    result = capacity.margin(switch, gap=0.01)
    if result.upper > 1.01 * result.lower:
        sys.exit(f"The bounds stayed over 1% apart on {switch}.")
    return result.scale


def tasks(links: int) -> Iterator[tuple[str, Callable[[], float]]]:
    """Yield each curve that has a point at this size, with its task."""
    if links <= 11:
        yield "enumerate", partial(scale, all_pairs(links), "enumerate")
    if links <= 24:
        yield "generate", partial(scale, all_pairs(links))
    if links >= 17:
        yield "generate, to 1%", partial(within_a_percent, all_pairs(links))
    yield "generate, at real loss", partial(scale, city(links, 0.002))


def scaling(most_links: int) -> Curves:
    curves: Curves = {name: {} for name in STYLES}
    heading("Links", "Types", *curves)
    for links in (size for size in SIZES if size <= most_links):
        cells = dict.fromkeys(curves, "")
        for name, task in tasks(links):
            found = curves[name][links] = measure(task, warm=name.partition(",")[0], seconds=4)
            cells[name] = f"{duration(found.seconds)}, {found.megabytes:.0f} MB"
        exact = [curves[name][links].value for name in ("enumerate", "generate") if cells[name]]
        for value in exact:
            np.testing.assert_allclose(value, KNOWN.get(f"pairs-{links}", exact[0]), rtol=1e-7)
        row([links, f"{math.comb(links, 2):,}", *cells.values()])
    return curves


def targets(curves: Curves) -> Iterator[bool]:
    baseline, generated = curves["enumerate"][11].seconds, curves["generate"]

    def against(name: str, seconds: float, most: float) -> bool:
        return row(
            [name, duration(seconds), relative(seconds / baseline), target(most)],
            seconds <= most * baseline,
        )

    heading("Task", "Time", against_baseline(baseline), "Target", "Met")
    yield against("`pairs-11`", generated[11].seconds, 1 / 500)
    twelve = all_pairs(12)
    others = {
        "8 links of 4 channels": partial(scale, all_pairs(8).with_settings(channels=4)),
        "16 links with 8 memories": partial(scale, all_pairs(16).with_settings(memories=8)),
        "A 2-D slice of 12 links, at 90% load": partial(
            slice_facets, twelve.with_settings(load=0.9 * scale(twelve))
        ),
    }
    for name, task in others.items():
        yield against(name, measure(task).seconds, 1)
    check, cvxpy = start_up()
    heading("Whole process", "Time", f"Against `import cvxpy` ({duration(cvxpy)})", "Target", "Met")
    cells = ["`capacity check example:paper`", duration(check), relative(check / cvxpy)]
    yield row([*cells, target(2)], check <= 2 * cvxpy)


def start_up() -> list[float]:
    """Time `capacity check` and `import cvxpy` as whole processes, alternately."""
    commands = (["-m", "capacity", "check", "example:paper"], ["-c", "import cvxpy"])
    times: list[list[float]] = [[], []]
    for _ in range(9):
        for arguments, taken in zip(commands, times, strict=True):
            start = time.perf_counter()
            subprocess.run([sys.executable, *arguments], stdout=subprocess.DEVNULL)
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in times]


def draw(curves: Curves, path: str) -> None:
    figure = new_figure(8.4, 3.5)
    times, memory = figure.subplots(1, 2)
    for name, curve in curves.items():
        style = {"label": name, "markersize": 4, **STYLES[name]}
        times.loglog(list(curve), [found.seconds for found in curve.values()], **style)
        memory.semilogx(list(curve), [found.megabytes for found in curve.values()], **style)
    for ax, label in ((times, "seconds for one margin"), (memory, "peak memory (MB)")):
        ax.set(xlabel="links, with every pair requested", ylabel=label)
        ax.set_xticks(ticks := (4, 10, 20, 50, 100, 200), map(str, ticks))
        ax.spines[["top", "right"]].set_visible(False)
    memory.set_ylim(bottom=0)
    memory.legend(frameon=False, loc="lower right")
    save_figure(figure, path)


def main() -> int:
    parser = argparse.ArgumentParser(description="Both LP methods side by side.")
    parser.add_argument("--most-links", type=int, default=200, choices=range(11, 201), metavar="N")
    parser.add_argument("--plot", default="docs/images/scaling.png", metavar="FILE")
    options = parser.parse_args()
    curves = scaling(options.most_links)
    draw(curves, options.plot)
    return int(not all(list(targets(curves))))


if __name__ == "__main__":
    sys.exit(main())
