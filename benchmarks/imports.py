"""How `capacity import` scales, and a hundred links from files to a margin.

Run `python -m benchmarks.imports`. The margin takes up to a minute; `--no-margin` leaves it out.
"""

import json
import random
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import networkx
import openpyxl

import capacity
from benchmarks.measuring import duration, heading, row

# "About ten times" for ten times the input.
MOST_GROWTH = 15

Task = Callable[[], capacity.Switch]


def save_table(path: Path, rows: list[list[object]]) -> Path:
    if path.suffix == ".csv":
        path.write_text("\n".join(",".join(map(str, cells)) for cells in rows), encoding="utf-8")
        return path
    book = openpyxl.Workbook()
    for cells in rows:
        book.active.append(cells)
    book.save(path)
    return path


def tables(ending: str, folder: Path, users: int) -> Task:
    """Links of 1 to 40 km, and a full matrix that is not symmetric."""
    draw, names = random.Random(0), [f"site{number}" for number in range(users)]
    links = [["name", "length (km)"], *([name, round(draw.uniform(1, 40), 1)] for name in names)]
    rates = [[name, *(round(draw.uniform(1e-4, 1e-3), 6) for _ in names)] for name in names]
    source = save_table(folder / f"links{ending}", links)
    traffic = save_table(folder / f"traffic{ending}", [["", *names], *rates])
    return partial(capacity.import_switch, source, traffic=traffic)


def save_ring(ending: str, folder: Path, nodes: int) -> Path:
    """A ring with shortcuts."""
    draw, graph = random.Random(0), networkx.newman_watts_strogatz_graph(nodes, 4, 0.1, seed=0)
    for *_, attributes in graph.edges(data=True):
        attributes["length"] = round(draw.uniform(0.1, 2), 2)
    path = folder / f"network{ending}"
    if ending == ".json":
        path.write_text(json.dumps(networkx.node_link_data(graph)), encoding="utf-8")
    else:
        (networkx.write_gml if ending == ".gml" else networkx.write_graphml)(graph, path)
    return path


def topology(ending: str, folder: Path, nodes: int, *, network: bool = False) -> Task:
    """Twenty users from all round a ring, with node 0 as their hub or with every node."""
    path = save_ring(ending, folder, nodes)
    users = [str(node) for node in range(1, nodes, nodes // 20)]
    hub = None if network else "0"
    return partial(capacity.import_switch, path, hub=hub, network=network, users=users)


def cost(task: Task) -> tuple[float, float]:
    """Return the least processor time of three runs, and the megabytes that Python allocates."""
    times = []
    for _ in range(3):
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
    tracemalloc.start()
    task()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return min(times), peak / 2**20


def scaling(folder: Path) -> bool:
    cases = [
        ("CSV, 63 and 199 users", partial(tables, ".csv"), (63, 199)),
        ("xlsx, 63 and 199 users", partial(tables, ".xlsx"), (63, 199)),
        ("GML, 1,000 and 10,000 nodes", partial(topology, ".gml"), (1000, 10_000)),
        ("GraphML, 1,000 and 10,000 nodes", partial(topology, ".graphml"), (1000, 10_000)),
        ("Node-link, 1,000 and 10,000 nodes", partial(topology, ".json"), (1000, 10_000)),
        ("A network, 200 and 2,000 nodes", partial(topology, ".gml", network=True), (200, 2000)),
    ]
    heading("Input, and ten times it", "Time", "Growth", "Memory", "Growth", f"≤ {MOST_GROWTH}")
    met = []
    for name, make, sizes in cases:
        (short, small), (long, large) = (cost(make(folder, size)) for size in sizes)
        cells = [name, f"{duration(short)}, {duration(long)}", f"{long / short:.1f}"]
        cells += [f"{small:.1f} MB, {large:.1f} MB", f"{large / small:.1f}"]
        met.append(row(cells, max(long / short, large / small) <= MOST_GROWTH))
    return all(met)


def to_a_margin(folder: Path) -> None:
    task = tables(".csv", folder, 100)
    start = time.perf_counter()
    switch = task()
    imported = time.perf_counter()
    margin = capacity.margin(switch)
    times = [duration(imported - start), duration(time.perf_counter() - imported)]
    heading("Links", "Types", "Import", "Margin", "Lower", "Upper")
    row([100, len(switch.requests), *times, f"{margin.lower:.6g}", f"{margin.upper:.6g}"])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*imported with these notes")
    with tempfile.TemporaryDirectory() as scratch:
        all_met = scaling(Path(scratch))
        if "--no-margin" not in sys.argv:
            to_a_margin(Path(scratch))
    sys.exit(0 if all_met else 1)
