"""A network as a graph: which nodes can reach each other, and the shortest paths between them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import rustworkx

from capacity.support.arrays import Floats

# Costs are rounded up to multiples of this, so that their sums are exact on every machine.
COST_STEP = 2.0**-30


class Path(NamedTuple):
    """A simple path, as positions: `links[k]` joins `nodes[k]` and `nodes[k + 1]`."""

    nodes: tuple[int, ...]
    links: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Graph:
    """Some links of a network. Two nodes may be joined by several.

    Attributes:
        ends: The two nodes of each link, by the link's position.
        swaps: For each node, whether it can swap. Only such a node can be inside a path.
    """

    ends: dict[int, tuple[int, int]]
    swaps: Sequence[bool]

    @cached_property
    def neighbours(self) -> list[dict[int, list[int]]]:
        """For each node, the links to each of its neighbours."""
        neighbours: list[dict[int, list[int]]] = [{} for _ in self.swaps]
        for link, (one, other) in self.ends.items():
            neighbours[one].setdefault(other, []).append(link)
            neighbours[other].setdefault(one, []).append(link)
        return neighbours

    @cached_property
    def parts(self) -> list[int]:
        """For each node, the number of its connected component."""
        return self._components(list(self.ends.values()))

    @cached_property
    def part_links(self) -> dict[int, tuple[int, ...]]:
        """The links of each connected component that has any."""
        links = defaultdict(list)
        for link, (node, _) in self.ends.items():
            links[self.parts[node]].append(link)
        return {part: tuple(each) for part, each in links.items()}

    def can_join(self, users: Sequence[int]) -> bool:
        """Tell whether a link, or any sequence of swaps, can entangle these nodes."""
        if len(users) == 2 and users[1] in self.neighbours[users[0]]:
            return True
        return bool(set.intersection(*(self._swapping_parts[user] for user in users)))

    def centres(self, users: Sequence[int]) -> list[int]:
        """Return the nodes that can swap and have a link to each of `users` but themselves."""
        common = set.intersection(*({user, *self.neighbours[user]} for user in users))
        return sorted(node for node in common if self.swaps[node])

    def is_bridge(self, link: int) -> bool:
        """Tell whether a link is the only way between its ends."""
        one, other = self.ends[link]
        return len(self.neighbours[one][other]) == 1 and frozenset((one, other)) in self._bridges

    @cached_property
    def cut_nodes(self) -> set[int]:
        """The nodes that are the only way between some two others."""
        return rustworkx.articulation_points(self._simple(list(self.ends.values())))

    @cached_property
    def _bridges(self) -> set[frozenset[int]]:
        return set(map(frozenset, rustworkx.bridges(self._simple(list(self.ends.values())))))

    @cached_property
    def _swapping_parts(self) -> list[set[int]]:
        """For each node, the components of the swapping nodes that it is in or next to."""
        inner = [ends for ends in self.ends.values() if all(self.swaps[end] for end in ends)]
        parts = self._components(inner)
        return [
            {parts[near] for near in (node, *neighbours) if self.swaps[near]}
            for node, neighbours in enumerate(self.neighbours)
        ]

    def _components(self, edges: list[tuple[int, int]]) -> list[int]:
        components = rustworkx.connected_components(self._simple(edges))
        part_of = {node: part for part, nodes in enumerate(components) for node in nodes}
        return [part_of[node] for node in range(len(self.swaps))]

    def _simple(self, edges: list[tuple[int, int]]) -> "rustworkx.PyGraph[int, None]":
        graph: rustworkx.PyGraph[int, None] = rustworkx.PyGraph(multigraph=False)
        graph.add_nodes_from(range(len(self.swaps)))
        graph.add_edges_from_no_data(edges)
        return graph


class ShortestPaths:
    """The k shortest simple paths (Yen 1971), where each link and each inner node has a cost.

    scipy's graphs have no parallel arcs, so each further link between two nodes gets a vertex at
    its middle. A node that cannot swap is entered at a second vertex, from which no arc leaves.
    """

    def __init__(self, graph: Graph, link_costs: Floats, node_costs: Floats) -> None:
        from scipy.sparse import csr_array  # It is slow to import, and a switch never needs it.

        size = len(graph.swaps)
        self._entrance = [node if swaps else size + node for node, swaps in enumerate(graph.swaps)]
        self._link_of: dict[tuple[int, int], int] = {}  # For the arcs that end a link.
        costs: dict[tuple[int, int], float] = {}
        vertices = 2 * size
        for link, (one, other) in graph.ends.items():
            is_parallel = graph.neighbours[one][other][0] != link
            for tail, head in ((one, other), (other, one)):
                if is_parallel:
                    costs[tail, vertices] = 0.0
                arc = (vertices if is_parallel else tail, self._entrance[head])
                costs[arc] = link_costs[link] + (node_costs[head] if graph.swaps[head] else 0.0)
                self._link_of[arc] = link
            vertices += is_parallel
        # No arc is free, so a tie goes to the path of fewer arcs.
        rounded = (np.floor(np.array(list(costs.values())) / COST_STEP) + 1) * COST_STEP
        rounded += [_tie_break(self._link_of[arc]) if arc in self._link_of else 0 for arc in costs]
        tails, heads = np.array(list(costs), dtype=np.int32).reshape(-1, 2).T
        self._arcs = csr_array((rounded, (tails, heads)), shape=(vertices, vertices))

    def between(self, source: int, target: int, most: int) -> list[Path]:
        """Return the `most` shortest paths in order, or all of them if there are fewer."""
        from scipy.sparse.csgraph import yen

        sink = self._entrance[target]
        _, trees = yen(self._arcs, source, sink, most, return_predecessors=True)
        return [self._path(predecessors, source, sink) for predecessors in trees]

    def _path(self, predecessors: Sequence[int], source: int, sink: int) -> Path:
        vertices = [sink]
        while vertices[-1] != source:
            vertices.append(int(predecessors[vertices[-1]]))
        arcs = [arc for arc in pairwise(reversed(vertices)) if arc in self._link_of]
        nodes = (source, *(head % len(self._entrance) for _, head in arcs))
        return Path(nodes, tuple(self._link_of[arc] for arc in arcs))


def _tie_break(link: int) -> float:
    """Return a fixed pseudo-random part of `COST_STEP`, so that equal paths differ in cost.

    Which routes are kept then does not depend on how scipy breaks ties. Saved certificates list
    their routes, so this must not change.
    """
    return COST_STEP * pow(link + 2, 7, 16_381) / 2**14
