"""Speed targets for networks that swap stepwise, and the networks that the tests share.

Run `python -m benchmarks.networks`, which takes about two minutes. The baseline is the whole flow
LP of `mesh(10)`, written out here and solved by HiGHS's interior-point method.
"""

import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

import capacity
from benchmarks.measuring import duration, heading, measure, relative, row, target
from capacity import Link, Network, Node, Request

_MOST_MEGABYTES = 2048


def numbered(
    links: Mapping[tuple[int, int], float],
    requests: Iterable[Sequence[int]],
    q: float | Mapping[int, float] = 1.0,
    **options: Any,
) -> Network:
    """Nodes 0, 1, 2, … and a link "u-v" of each p. A node that `q` leaves out has q = 1."""
    size = 1 + max(map(max, links))
    return Network(
        [Link(f"{u}-{v}", p, between=(str(u), str(v))) for (u, v), p in links.items()],
        [Request(tuple(map(str, users)), rate=1.0) for users in requests],
        nodes=[Node(str(k), q.get(k) if isinstance(q, Mapping) else q) for k in range(size)],
        **options,
    )


def grid_edges(size: int) -> list[tuple[int, int]]:
    """The edges of a square grid that is numbered by rows."""
    across = [(k, k + 1) for k in range(size * size) if (k + 1) % size]
    return sorted(across + [(k, k + size) for k in range(size * (size - 1))])


def mesh(
    size: int, requests: Iterable[Sequence[int]] | None = None, swapping: str = "stepwise"
) -> Network:
    """A square grid of fibres from 5 to 25 km long. By default every pair is requested."""
    km = {(u, v): 5 + (7 * u + 13 * v) % 21 for u, v in grid_edges(size)}
    links = {edge: 0.1 * 10 ** (-0.02 * length) for edge, length in km.items()}
    return numbered(links, requests or combinations(range(size * size), 2), 0.5, swapping=swapping)


class Case(NamedTuple):
    """A mesh, the gap asked for, the time allowed as a share of the baseline's, and its margin.

    The margin is `known` to lie in that interval, from independent LPs.
    """

    size: int
    requests: list[tuple[int, int]] | None
    gap: float
    share: float | None
    known: tuple[float, float] = (0.0, np.inf)


_MESH_10 = (2.9017925e-5, 2.9017935e-5)
CASES = (
    Case(7, None, 1e-8, 1 / 60, (1.1243924695e-4, 1.1243924705e-4)),
    Case(10, None, 1e-6, 1 / 10, _MESH_10),
    Case(
        14, [(k, 195 - k) for k in range(0, 96, 5)], 1e-6, 1 / 4, (3.0931658025e-3, 3.0931658035e-3)
    ),
    Case(14, None, 1e-3, 1, (7.4440e-6, 7.4486e-6)),
    Case(23, [(k, 528 - k) for k in range(0, 260, 13)], 1e-3, None),
)


def whole_lp(size: int) -> tuple[float, float]:
    """Return the margin of a mesh by the LP with every swap, and the seconds that HiGHS took."""
    from scipy import optimize, sparse

    network, nodes = mesh(size), size * size
    first, second = np.triu_indices(nodes, 1)
    pairs, store = len(first), np.zeros((nodes, nodes), dtype=int)
    store[first, second] = store[second, first] = np.arange(pairs)
    made, k = np.nonzero(
        (first[:, None] != np.arange(nodes)) & (second[:, None] != np.arange(nodes))
    )
    rows = np.concatenate([made, store[first[made], k], store[second[made], k]])
    entries = np.concatenate([-network.node_q[k], np.ones(2 * len(k))])
    swaps = sparse.csc_array((entries, (rows, np.tile(np.arange(len(k)), 3))))
    supplies = np.zeros(pairs)
    supplies[[store[ends] for ends in network.link_ends]] = network.p

    objective = np.append(np.zeros(len(k)), -1.0)  # The last variable is the sum of the rates.
    matrix = sparse.hstack([swaps, np.full((pairs, 1), 1 / pairs)])
    start = time.perf_counter()
    found = optimize.linprog(objective, matrix, supplies, method="highs-ipm")
    return -found.fun / pairs, time.perf_counter() - start


def bounds(network: Network, gap: float) -> tuple[float, float, float]:
    """Return the bounds on a margin and the seconds taken, once the kernels are compiled."""
    capacity.margin(mesh(6), gap=0.01)
    start = time.perf_counter()
    result = capacity.margin(network, gap=gap, time_limit=600)
    return result.lower, result.upper, time.perf_counter() - start


def main() -> None:
    scale, baseline = measure(partial(whole_lp, 10), seconds=1e-9).value
    if not _MESH_10[0] <= scale <= _MESH_10[1]:
        sys.exit(f"The whole LP gave {scale}, so its time would mean nothing.")
    against = f"Against the whole LP of mesh(10) ({duration(baseline)})"
    heading("Network", "Gap asked", "Gap", "Time", against, "Target", "Memory", "Met")
    all_met = True
    for size, requests, gap, share, (least, most) in CASES:
        found = measure(partial(bounds, mesh(size, requests), gap), seconds=1e-9)
        lower, upper, seconds = found.value
        name = f"mesh({size}), {f'{len(requests)} requests' if requests else 'every pair'}"
        if lower > most or upper < least:
            sys.exit(f"The bounds {lower} and {upper} on {name} are wrong.")
        in_time = share is None or seconds <= share * baseline
        met = upper - lower <= gap * lower and in_time and found.megabytes < _MOST_MEGABYTES
        gaps = f"{gap:.0e}", f"{upper / lower - 1:.0e}"
        times = duration(seconds), relative(seconds / baseline), target(share)
        all_met &= row([name, *gaps, *times, f"{found.megabytes:.0f} MB"], met)
    sys.exit(not all_met)


if __name__ == "__main__":
    main()
