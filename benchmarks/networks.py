"""The networks that the benchmarks and the tests share."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

from capacity import Link, Network, Node, Request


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
