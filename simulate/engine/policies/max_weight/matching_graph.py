"""Max-Weight for requests of one or two users, as a maximum-weight matching in a graph.

Each pair on a link is a vertex. A type of two users joins every pair on one of its links to every
pair on the other, by edges of weight Q_i·q_i. Each request of one user is a vertex of its own,
joined to the pairs on its link. `blossom.py` finds the heaviest matching.

With several pairs on a link, that may serve a type more often than it has requests. The type is
then *capped*: its edges give way to a path for each request, and the slot is solved again.

    a pair on one link ──2H + w── x ──4H── y ──2H── a pair on the other

Here w is the type's weight, and H is the largest weight of any type. A heaviest matching has either
the middle edge, or both outer edges, which gains w and serves the request.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Bools, Ints
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.policies.chooser import FAILED, Chooser
from simulate.engine.policies.max_weight.blossom import Matcher, match, new_matcher
from simulate.engine.switch_arrays import NONE, Slot, SwitchArrays

# A slot with more vertices is refused. The two matrices of edges then take 64 MB.
MAX_VERTICES = 2_048

# H: weights are scaled to whole numbers up to this, so that tightness can be tested exactly.
_HEAVIEST = 1 << 52


class SlotGraph(NamedTuple):
    """One slot's graph, and what it stands for.

    Attributes:
        matcher: It holds the edges' weights and the matching.
        serves: For each edge, the type that it serves, or NONE.
        first_vertex: For each link, the vertex of its first pair, or NONE. Its other pairs follow.
        capped: For each type, whether it has a path for each request in place of direct edges.
        unserved: For each type, its queue less its swaps in the matching.
    """

    matcher: Matcher
    serves: Ints
    first_vertex: Ints
    capped: Bools
    unserved: Ints


def chooser(arrays: SwitchArrays) -> Chooser:
    """Return Max-Weight by the blossom algorithm, with arrays sized for this switch."""
    size = _most_vertices(arrays)

    def new_workspace() -> SlotGraph:
        return SlotGraph(
            new_matcher(size),
            serves=np.zeros((size, size), np.int64),
            first_vertex=np.zeros(len(arrays.most_pairs), np.int64),
            capped=np.zeros(len(arrays.q), np.bool_),
            unserved=np.zeros(len(arrays.q), np.int64),
        )

    return Chooser("max-weight", choose, new_workspace)


def estimated_steps(arrays: SwitchArrays) -> float:
    """Estimate the blossom algorithm's nanoseconds a slot, when every type has a queue.

    The cost is taken as quadratic in the vertices, which are the pairs made in a slot. It is
    infinite if there could be too many, or if a type has over two users and so is not an edge.
    `arrays.tails[j, k]` is P(link j makes more than k pairs), so its sum is the mean pairs made.
    """
    users = np.diff(arrays.starts)[arrays.order]
    most_pairs_made = np.count_nonzero(arrays.tails)
    if (users > 2).any() or most_pairs_made > MAX_VERTICES:
        return math.inf
    mean_pairs_made = math.ceil(arrays.tails.sum())
    return float(100 + 12 * mean_pairs_made**2)


def _most_vertices(arrays: SwitchArrays) -> int:
    """Bound the vertices of any slot's graph: one for each pair, and those for single requests.

    Let the smallest of a type's links hold at most n pairs. With one user, the type adds a vertex
    for each request that can be served: at most n ≤ 2n − 1. With two users, it adds two for each
    request, but only when fewer than n wait: at most 2n − 2.
    """
    vertices = arrays.most_pairs.sum()
    for request in arrays.order:
        links = arrays.links_of(request)
        vertices += 2 * arrays.most_pairs[links].min() - len(links)
    return int(min(vertices, MAX_VERTICES)) + 1  # With one to spare, no array is empty.


@lean_kernel
def choose(
    graph: SlotGraph, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    """Find Max-Weight's swaps as a heaviest matching in a graph whose vertices are the pairs.

    A type that gets more swaps than it has requests is *capped*: its edges give way to a three-edge
    path for each request, and the graph is matched again. Capping every short queue at the start
    can be quicker, but passes MAX_VERTICES on large switches, such as 64 links of 6 channels. The
    types `slot.ready[:ready]` have a request and the pairs to serve it. Returns the number of swaps
    in `slot.swaps`, or FAILED if the graph is too large, and the estimated nanoseconds spent. `rng`
    only meets the contract of `Chooser.choose`.
    """
    for request in slot.ready[:ready]:
        graph.capped[request] = False
    steps = 0
    while True:
        pair_vertices, size, heaviest = _number_vertices(graph, arrays, slot, ready)
        if size > len(graph.serves):
            return FAILED, 0
        for vertex in range(size):
            for neighbour in range(size):
                graph.matcher.weights[vertex, neighbour] = 0
        paths = _write_edges(graph, arrays, slot, ready, pair_vertices, heaviest)
        # A capped request's path has one matched edge even when it is not served.
        events = match(graph.matcher, size, arrays.max_swaps + paths)
        steps += 100 + 10 * ready + size * (2 * size + 5 * events)
        swaps, newly_capped = _read_swaps(graph, slot, size)
        if not newly_capped:
            return swaps, steps


@subroutine
def _number_vertices(
    graph: SlotGraph, arrays: SwitchArrays, slot: Slot, ready: int
) -> tuple[int, int, float]:
    """Give a vertex to each pair on the ready types' links, by filling `graph.first_vertex`.

    The ready types, `slot.ready[:ready]`, are those that can be served. Returns the number of pair
    vertices; the size of the whole graph; and the largest Q_i·q_i. The whole graph also has a
    vertex for each servable request of one user, and two for each request of a capped type (one
    whose queue limits its swaps).
    """
    graph.first_vertex[:] = NONE
    pair_vertices, request_vertices, heaviest = 0, 0, 0.0
    for request in slot.ready[:ready]:
        one, other = _end_links(arrays, request)
        for link in (one, other):
            if graph.first_vertex[link] == NONE:
                graph.first_vertex[link] = pair_vertices
                pair_vertices += slot.pairs[link]
        queue = slot.queues[request]
        if one == other:
            request_vertices += min(queue, slot.pairs[one])
        elif graph.capped[request]:
            request_vertices += 2 * queue
        heaviest = max(heaviest, arrays.q[request] * queue)
    return pair_vertices, pair_vertices + request_vertices, heaviest


@subroutine
def _write_edges(
    graph: SlotGraph, arrays: SwitchArrays, slot: Slot, ready: int, unused: int, heaviest: float
) -> int:
    """Add each ready type's edges, with weights Q_i·q_i scaled so that `heaviest` is _HEAVIEST.

    A link's pairs are consecutive vertices: `lefts` of them from `left` on, and likewise `right`. A
    type of two users joins the pairs of its links. A one-user type joins its link's pairs to a new
    vertex for each request. A capped type (one whose queue limits its swaps) gets a path
    pair–x–y–pair for each request. New vertices are numbered from `unused` on. Returns the number
    of such paths.
    """
    paths = 0
    for request in slot.ready[:ready]:
        one, other = _end_links(arrays, request)
        left, lefts = graph.first_vertex[one], slot.pairs[one]
        right, rights = graph.first_vertex[other], slot.pairs[other]
        queue = graph.unserved[request] = slot.queues[request]
        weight = max(1, int(arrays.q[request] * queue / heaviest * _HEAVIEST))
        if one == other:
            servable = min(queue, lefts)
            _connect(graph, left, lefts, unused, servable, weight, request)
            unused += servable
        elif not graph.capped[request]:
            _connect(graph, left, lefts, right, rights, weight, request)
        else:
            # x and y are matched to each other, or else both to pairs, which gains `weight`.
            for _ in range(queue):
                x, y = unused, unused + 1
                _connect(graph, left, lefts, x, 1, 2 * _HEAVIEST + weight, request)
                _connect(graph, x, 1, y, 1, 4 * _HEAVIEST, NONE)
                _connect(graph, y, 1, right, rights, 2 * _HEAVIEST, NONE)
                unused += 2
            paths += queue
    return paths


@subroutine
def _end_links(arrays: SwitchArrays, request: int) -> tuple[int, int]:
    """Return the two links that a type needs; the same link twice if it has one user."""
    return arrays.links[arrays.starts[request]], arrays.links[arrays.starts[request + 1] - 1]


@subroutine
def _connect(
    graph: SlotGraph, left: int, lefts: int, right: int, rights: int, weight: int, request: int
) -> None:
    """Join each of the `lefts` vertices from `left` on to each of the `rights` from `right` on.

    The edges have this weight and serve the type `request`. A heavier edge already there stays.
    """
    weights = graph.matcher.weights
    for one in range(left, left + lefts):
        for other in range(right, right + rights):
            if weight > weights[one, other]:
                weights[one, other] = weights[other, one] = weight
                graph.serves[one, other] = graph.serves[other, one] = request


@subroutine
def _read_swaps(graph: SlotGraph, slot: Slot, size: int) -> tuple[int, bool]:
    """Write a swap for each matched edge that serves a type, and cap the types served too often.

    `graph.unserved` starts as the queues. To cap a type is to flag it, so that the next graph
    limits its swaps to its queue. Returns the number of swaps, and whether any type was capped.
    """
    swaps, newly_capped = 0, False
    for vertex in range(size):
        mate = graph.matcher.mate[vertex]
        request = graph.serves[vertex, mate] if mate > vertex else NONE  # Each edge once.
        if request != NONE:
            slot.swaps[swaps] = request
            swaps += 1
            graph.unserved[request] -= 1
            if graph.unserved[request] < 0:
                graph.capped[request] = newly_capped = True
    return swaps, newly_capped
