"""Both LP methods side by side as links grow, then the speed targets.

    python -m benchmarks.methods [--most-links 26] [--plot docs/images/scaling.png]

Needs two idle cores, and takes about three minutes. Exits with 1 if a target is missed.
"""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np

import capacity
from benchmarks.measuring import Measurement, duration, heading, measure, row
from capacity import Switch
from capacity.support.figures import BLUE, VERMILION, new_figure, save_figure

CASES = Path(__file__).parents[1] / "tests" / "cases"
KNOWN = {"pairs-11": 0.936139596, "pairs-20": 0.963472656, "pairs-24": 0.970019632}
MOST_ENUMERATED = 11

Curves = dict[str, dict[int, Measurement]]


def all_pairs(links: int) -> Switch:
    """The saved case of this size, or else a seeded switch like them."""
    if (saved := CASES / f"pairs-{links}.json").exists():
        return capacity.load(saved)
    rng, pairs = np.random.default_rng(links), list(combinations(range(links), 2))
    q, rates = rng.uniform(0.7, 1, len(pairs)), rng.uniform(0.5, 1.5, len(pairs)) * 0.6 / links
    return Switch.from_arrays(rng.uniform(0.5, 0.9, links), pairs, q, rates)


def scale(switch: Switch, method: str = "generate") -> float:
    result = capacity.margin(switch, method=method)
    if not result.converged:
        sys.exit(f"The bounds did not meet on {switch}, so the time would mean nothing.")
    return result.scale


def slice_facets(switch: Switch) -> int:
    return len(capacity.region(switch, switch.request_names[:2]).facets)


def scaling(most_links: int) -> Curves:
    curves: Curves = {"enumerate": {}, "generate": {}}
    heading("Links", "Types", "`enumerate`", "Peak memory", "`generate`", "Peak memory")
    for links in (k for k in (4, 6, 8, 10, 11, 14, 17, 20, 22, 24, 26) if k <= most_links):
        switch, cells = all_pairs(links), []
        for method, curve in curves.items():
            if method == "generate" or links <= MOST_ENUMERATED:
                found = curve[links] = measure(partial(scale, switch, method), warm=method)
                cells += [duration(found.seconds), f"{found.megabytes:.0f} MB"]
                expected = (
                    KNOWN.get(f"pairs-{links}") or curves["enumerate"].get(links, found).value
                )
                np.testing.assert_allclose(found.value, expected, rtol=1e-7)
            else:
                cells += ["", ""]
        row([links, len(switch.requests), *cells])
    return curves


def targets(curves: Curves) -> Iterator[bool]:
    unit, generated = curves["enumerate"][11].seconds, curves["generate"]

    def against(name: str, seconds: float, most: float) -> bool:
        return row(
            [name, duration(seconds), ratio(seconds / unit), ratio(most)], seconds <= most * unit
        )

    heading("Task", "Time", f"In T = {duration(unit)}", "Target", "Met")
    for links, most in ((11, 1 / 500), (20, 1 / 5), (24, 4)):
        if links in generated:
            yield against(f"`pairs-{links}`", generated[links].seconds, most)
    if 24 in generated:
        peak = generated[24].megabytes
        yield row(["`pairs-24`, peak memory", f"{peak:.0f} MB", "", "1 GB"], peak < 1000)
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
    cells = [
        "`capacity check example:paper`",
        duration(check),
        f"{check / cvxpy:.2f} × `import cvxpy`",
    ]
    yield row([*cells, "2 ×"], check <= 2 * cvxpy)


def ratio(share: float) -> str:
    return f"T/{1 / share:.3g}" if share < 1 else "T" if share == 1 else f"{share:.2g} T"


def start_up() -> list[float]:
    """Time both as whole processes, in turns."""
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
    for (method, curve), colour, mark in zip(curves.items(), (VERMILION, BLUE), "so", strict=True):
        style = {"color": colour, "marker": mark, "label": method}
        times.semilogy(list(curve), [found.seconds for found in curve.values()], **style)
        memory.plot(list(curve), [found.megabytes for found in curve.values()], **style)
    for ax, label in ((times, "seconds for one margin"), (memory, "peak memory (MB)")):
        ax.set(xlabel="links, with every pair requested", ylabel=label, xticks=range(4, 27, 4))
        ax.spines[["top", "right"]].set_visible(False)
    memory.set_ylim(bottom=0)
    times.legend(frameon=False)
    save_figure(figure, path)


def main() -> int:
    parser = argparse.ArgumentParser(description="Both LP methods side by side.")
    parser.add_argument("--most-links", type=int, default=26, choices=range(11, 27), metavar="N")
    parser.add_argument("--plot", default="docs/images/scaling.png", metavar="FILE")
    options = parser.parse_args()
    curves = scaling(options.most_links)
    draw(curves, options.plot)
    return int(not all(list(targets(curves))))


if __name__ == "__main__":
    sys.exit(main())
