"""Max-Weight for requests of one or two users, by Edmonds' blossom algorithm.

Each pair on a link is a vertex, and each way to serve a request an edge. Long queues are nearly
sums of a price for each link, so a good first guess at the duals makes most of the matching tight
at once. An alternating tree is then grown from each vertex that is left over.

Under a limit on swaps, the duals all start equal instead, and trees grow from every unmatched
vertex together. After k augmentations the matching is then the heaviest with k edges, so the limit
only stops it early.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.support.arrays import Ints
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.policies.chooser import FAILED, Chooser
from simulate.engine.switch_arrays import Slot, SwitchArrays

MAX_VERTICES = 2_048

# A vertex's side of its tree is also the rate at which its dual falls.
_FREE, _OUTER, _INNER = 0, 1, -1

# What can happen next, from the least urgent: nothing; a tight edge from an outer vertex to
# another, to a matched vertex or to an unmatched one; an outer vertex whose dual is zero.
_STUCK, _MEETING, _MATCHED, _UNMATCHED, _SPENT = range(5)

_NONE, _ALL, _FAR = -1, -2, 1 << 61

# Weights become whole numbers up to this, so that tightness can be tested exactly.
_HEAVIEST = 1 << 52


class Plan(NamedTuple):
    """Working space. A *node* is a vertex, or a blossom, numbered from the number of vertices.

    Attributes:
        weights, serves: For each edge, its weight and the type that it serves.
        vertices: For each link, its first vertex.
        allowance: For each type, the swaps left before its queue is used up; -1 once it is capped.
        mate, top, side: For each vertex, its partner, the outermost node that holds it, and that
            node's side of its tree.
        nearest, slack: For each vertex, its tightest edge to an outer vertex of another node.
        dual, parent, base: For each node.
        source, entry: A node in a tree was reached by the edge from the vertex `source` to its own
            vertex `entry`.
        first: For each blossom, the child that holds its base; -1 if the number is unused.
        after, before, tail, head: The ring of a blossom's children. An edge runs from `tail[c]`, in
            child c, to `head[c]`, in `after[c]`.
        stack: Spare.
    """

    weights: Ints
    serves: Ints
    vertices: Ints
    allowance: Ints
    mate: Ints
    top: Ints
    side: Ints
    nearest: Ints
    slack: Ints
    dual: Ints
    parent: Ints
    base: Ints
    source: Ints
    entry: Ints
    first: Ints
    after: Ints
    before: Ints
    tail: Ints
    head: Ints
    stack: Ints


def max_weight(arrays: SwitchArrays) -> Chooser:
    """Return Max-Weight by this method."""
    most, size = arrays.most_pairs, _most_vertices(arrays)

    def new_plan() -> Plan:
        edges = (np.zeros((size, size), np.int64) for _ in range(2))
        lengths = [len(most), len(arrays.q), *[2 * size] * (len(Plan._fields) - 5), 4 * size]
        return Plan(*edges, *(np.zeros(length, np.int64) for length in lengths))

    return Chooser("max-weight", _choose, new_plan)


def cost(arrays: SwitchArrays) -> float:
    """Guess the steps a slot when every type waits; infinite if this method does not apply."""
    fresh = np.count_nonzero(arrays.tails)
    if (np.diff(arrays.starts)[arrays.order] > 2).any() or fresh > MAX_VERTICES:
        return math.inf
    vertices = math.ceil(arrays.tails.sum())
    return float(100 + 12 * vertices * vertices)


def _most_vertices(arrays: SwitchArrays) -> int:
    most = arrays.most_pairs
    groups = (arrays.links_of(request) for request in arrays.order)
    extra = sum(2 * most[links].min() - len(links) for links in groups)
    return int(min(most.sum() + extra, MAX_VERTICES)) + 1


@lean_kernel
def _choose(
    plan: Plan, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    # With several pairs on a link, a matching may serve a type more often than it is queued. Most
    # do not, so a type is capped, which enlarges the graph, only once that has happened.
    for request in slot.ready[:ready]:
        plan.allowance[request] = 0
    steps = 0
    while True:
        size, caps = _build_graph(plan, arrays, slot, ready)
        if size == FAILED:
            return FAILED, 0
        events = _match(plan, size, arrays.max_swaps + caps)
        steps += 100 + 10 * ready + size * (2 * size + 5 * events)
        swaps, overdrawn = 0, False
        for vertex in range(size):
            mate = plan.mate[vertex]
            request = plan.serves[vertex, mate] if mate > vertex else _NONE
            if request != _NONE:
                slot.swaps[swaps] = request
                swaps += 1
                if plan.allowance[request] >= 0:
                    plan.allowance[request] -= 1
                    overdrawn |= plan.allowance[request] < 0
        if not overdrawn:
            return swaps, steps


@subroutine
def _build_graph(plan: Plan, arrays: SwitchArrays, slot: Slot, ready: int) -> tuple[int, int]:
    """Write the edges. Return the number of vertices, and of edges that caps add to a matching."""
    starts, links, pairs, vertices = arrays.starts, arrays.links, slot.pairs, plan.vertices
    vertices[:] = _NONE
    size, extra, heaviest = 0, 0, 0.0
    for request in slot.ready[:ready]:
        one, other = links[starts[request]], links[starts[request + 1] - 1]
        for link in (one, other):
            if vertices[link] == _NONE:
                vertices[link], size = size, size + pairs[link]
        if one == other:
            extra += min(slot.queues[request], pairs[one])
        elif plan.allowance[request] < 0:
            extra += 2 * slot.queues[request]
        heaviest = max(heaviest, arrays.q[request] * slot.queues[request])
    if size + extra > len(plan.weights):
        return FAILED, 0
    for vertex in range(size + extra):
        for neighbour in range(size + extra):
            plan.weights[vertex, neighbour] = 0

    caps = 0
    for request in slot.ready[:ready]:
        one, other = links[starts[request]], links[starts[request + 1] - 1]
        queue, left, right = slot.queues[request], vertices[one], vertices[other]
        weight = max(1, int(arrays.q[request] * queue / heaviest * _HEAVIEST))
        if plan.allowance[request] >= 0:
            plan.allowance[request] = queue
        if one == other:  # Each request of one user is a vertex of its own.
            _connect(plan, left, pairs[one], size, min(queue, pairs[one]), weight, request)
            size += min(queue, pairs[one])
        elif plan.allowance[request] >= 0:
            _connect(plan, left, pairs[one], right, pairs[other], weight, request)
        else:
            # Each request is two vertices, matched to each other, or else both to links, which
            # takes one more edge and gains `weight`.
            for _ in range(queue):
                _connect(plan, left, pairs[one], size, 1, 2 * _HEAVIEST + weight, request)
                _connect(plan, size, 1, size + 1, 1, 4 * _HEAVIEST, _NONE)
                _connect(plan, size + 1, 1, right, pairs[other], 2 * _HEAVIEST, _NONE)
                size, caps = size + 2, caps + 1
    return size, caps


@subroutine
def _connect(
    plan: Plan, left: int, lefts: int, right: int, rights: int, weight: int, request: int
) -> None:
    """Join two runs of vertices in every way, except where a heavier edge is already there."""
    for one in range(left, left + lefts):
        for other in range(right, right + rights):
            if weight > plan.weights[one, other]:
                plan.weights[one, other] = plan.weights[other, one] = weight
                plan.serves[one, other] = plan.serves[other, one] = request


@subroutine
def _match(plan: Plan, size: int, most_edges: int) -> int:
    """Fill `mate` with the heaviest matching of at most `most_edges` edges. Return the events."""
    dual, limited = plan.dual, most_edges < size // 2
    level = 0
    for vertex in range(size):
        plan.mate[vertex], plan.parent[vertex], plan.first[size + vertex] = _NONE, _NONE, _NONE
        plan.top[vertex], plan.base[vertex] = vertex, vertex
        heaviest = 0
        for neighbour in range(size):
            heaviest = max(heaviest, plan.weights[np.uint64(vertex), np.uint64(neighbour)])
        dual[vertex], level = heaviest, max(level, heaviest)  # Duals are doubled, to stay whole.
    if limited:
        dual[:size] = level
    else:
        _match_tight_edges(plan, size)

    events = 0
    for turn in range(most_edges if limited else size):
        if limited or (plan.mate[turn] == _NONE and dual[turn] > 0):
            events += _search(plan, size, _ALL if limited else turn)
    return events


@subroutine
def _match_tight_edges(plan: Plan, size: int) -> None:
    """Lower each dual as far as it will go, and match along an edge that this makes tight."""
    dual, mate = plan.dual, plan.mate
    for vertex in range(size):
        if mate[vertex] != _NONE:
            continue
        # Of the edges that would be tight, one to an unmatched vertex wins by the lowest bit.
        best = 0
        for other in range(size):
            place = np.uint64(other)
            needed = 2 * plan.weights[np.uint64(vertex), place] - dual[place]
            best = max(best, 2 * needed + (mate[place] == _NONE))
        dual[vertex] = best >> 1
        if best > 1 and best & 1:
            other = 0
            while mate[other] != _NONE or 2 * plan.weights[vertex, other] - dual[other] < best >> 1:
                other += 1
            mate[vertex], mate[other] = other, vertex


@subroutine
def _search(plan: Plan, size: int, root: int) -> int:
    """Grow a tree until its root is matched, or may go unmatched. Return the events it took."""
    _plant(plan, size, root)
    events = 0
    while True:
        events += 1
        event, vertex = _next_event(plan, size)
        if event == _STUCK:
            _move_duals(plan, size)
            continue
        if event == _SPENT:  # A vertex whose dual is zero may go unmatched, in place of its root.
            _augment(plan, size, vertex, _NONE)
            return events
        outer, node = plan.nearest[vertex], plan.top[vertex]
        if event == _MEETING and plan.top[outer] == node:
            _look_outward(plan, size, node)
            continue
        if event != _MEETING and plan.mate[plan.base[node]] != _NONE:
            _grow(plan, size, outer, vertex)
            continue
        fork = _fork(plan, vertex, outer)
        if fork != _NONE:
            _shrink(plan, size, vertex, outer, fork)
            continue
        _augment(plan, size, vertex, outer)
        _augment(plan, size, outer, vertex)
        return events


@subroutine
def _next_event(plan: Plan, size: int) -> tuple[int, int]:
    """Return the most urgent thing to do at these duals, and its vertex. It has no branches."""
    best = 0
    for vertex in range(size):
        side, tight = plan.side[vertex], plan.slack[vertex] == 0
        reached = _UNMATCHED if plan.mate[vertex] == _NONE else _MATCHED
        event = (reached if side == _FREE else _MEETING) if tight & (side != _INNER) else _STUCK
        event = _SPENT if (side == _OUTER) & (plan.dual[vertex] == 0) else event
        best = max(best, event << 32 | vertex)
    return best >> 32, best & 0xFFFFFFFF


@subroutine
def _plant(plan: Plan, size: int, root: int) -> None:
    """Start a tree at `root`, or at every unmatched vertex."""
    for vertex in range(size):
        plan.side[vertex], plan.slack[vertex], plan.nearest[vertex] = _FREE, _FAR, vertex
    for node in range(2 * size):
        plan.source[node] = _NONE
    if root != _ALL:
        _attach(plan, size, _OUTER, _NONE, root)
        return
    for vertex in range(size):
        if plan.mate[vertex] == _NONE:
            _attach(plan, size, _OUTER, _NONE, vertex)


@subroutine
def _offer_edges(plan: Plan, size: int, outer: int) -> None:
    """Let every vertex compare its tightest edge with the one to a vertex that is newly outer."""
    own, node = plan.dual[outer], plan.top[outer]
    for vertex in range(size):
        slack = own + plan.dual[vertex] - 2 * plan.weights[np.uint64(outer), vertex]
        tighter = (slack < plan.slack[vertex]) & (plan.top[vertex] != node)
        plan.nearest[vertex] = outer if tighter else plan.nearest[vertex]
        plan.slack[vertex] = slack if tighter else plan.slack[vertex]


@subroutine
def _look_outward(plan: Plan, size: int, blossom: int) -> None:
    """Find the tightest edges of a blossom's vertices again, after it has swallowed some."""
    for vertex in range(size):
        plan.slack[vertex] = _FAR if plan.top[vertex] == blossom else plan.slack[vertex]
    for vertex in range(size):
        if plan.side[vertex] == _OUTER and plan.top[vertex] != blossom:
            _offer_edges(plan, size, vertex)


@subroutine
def _move_duals(plan: Plan, size: int) -> None:
    """Move the duals until an edge is tight or one is zero. Dissolve an inner blossom that is."""
    change, emptied = _FAR, _NONE
    for vertex in range(size):
        side, slack = plan.side[vertex], plan.slack[vertex]
        room = min(plan.dual[vertex], slack >> 1) if side == _OUTER else slack
        change = min(change, _FAR if side == _INNER else room)
    for vertex in range(size):
        node = plan.top[vertex]
        if node >= size and plan.side[vertex] == _INNER and plan.dual[node] < change:
            change, emptied = plan.dual[node], node
    for vertex in range(size):
        fall = change * plan.side[vertex]
        plan.dual[vertex] -= fall
        plan.slack[vertex] -= change + fall
    for vertex in range(size):
        node = plan.top[vertex]
        if node >= size and plan.base[node] == vertex:
            plan.dual[node] += change * plan.side[vertex]
    if emptied != _NONE:
        _expand(plan, size, emptied)


@subroutine
def _attach(plan: Plan, size: int, side: int, source: int, entry: int) -> None:
    """Add the node that holds the vertex `entry` to the tree of the vertex `source`."""
    node = plan.top[entry]
    plan.source[node], plan.entry[node] = source, entry
    for vertex in range(size) if node >= size else range(entry, entry + 1):
        if plan.top[vertex] == node:
            plan.side[vertex] = side
            if side == _OUTER:
                _offer_edges(plan, size, vertex)


@subroutine
def _grow(plan: Plan, size: int, outer: int, free: int) -> None:
    base = plan.base[plan.top[free]]
    _attach(plan, size, _INNER, outer, free)
    _attach(plan, size, _OUTER, base, plan.mate[base])


@subroutine
def _fork(plan: Plan, one: int, other: int) -> int:
    """Return the node where the paths from two vertices to their roots meet, if they do."""
    length = 0
    while one != _NONE:
        plan.stack[length] = plan.top[one]
        one, length = plan.source[plan.top[one]], length + 1
    while other != _NONE:
        for node in plan.stack[:length]:
            if node == plan.top[other]:
                return int(node)
        other = plan.source[plan.top[other]]
    return _NONE


@subroutine
def _shrink(plan: Plan, size: int, one: int, other: int, fork: int) -> None:
    """Make a blossom of the odd cycle through the edge from `one` to `other`."""
    top, source, entry = plan.top, plan.source, plan.entry
    blossom = size
    while plan.first[blossom] != _NONE:
        blossom += 1
    _add_to_ring(plan, blossom, one, other)
    while top[one] != fork:
        _add_to_ring(plan, blossom, source[top[one]], entry[top[one]])
        one = source[top[one]]
    while top[other] != fork:
        _add_to_ring(plan, blossom, entry[top[other]], source[top[other]])
        other = source[top[other]]
    plan.first[blossom], plan.base[blossom], plan.parent[blossom] = fork, plan.base[fork], _NONE
    source[blossom], entry[blossom] = source[fork], entry[fork]
    plan.dual[blossom] = 0
    for vertex in range(size):
        node = top[vertex]
        top[vertex] = blossom if plan.parent[np.uint64(node)] == blossom else node
    for vertex in range(size):
        if (top[vertex] == blossom) & (plan.side[vertex] == _INNER):
            plan.side[vertex] = _OUTER
            _offer_edges(plan, size, vertex)


@subroutine
def _add_to_ring(plan: Plan, blossom: int, tail: int, head: int) -> None:
    child, following = plan.top[tail], plan.top[head]
    plan.after[child], plan.before[following] = following, child
    plan.tail[child], plan.head[child], plan.parent[child] = tail, head, blossom


@subroutine
def _expand(plan: Plan, size: int, blossom: int) -> None:
    """Dissolve an inner blossom. The even way round its ring stays in the tree."""
    for vertex in range(size):
        if plan.top[vertex] == blossom:
            plan.top[vertex], plan.side[vertex] = _child_holding(plan, blossom, vertex), _FREE
    first, start = plan.first[blossom], plan.top[plan.entry[blossom]]
    child, forward = first, False
    while plan.parent[child] == blossom:
        plan.parent[child], plan.source[child] = _NONE, _NONE
        child = plan.after[child]
    while child != start:
        child, forward = plan.after[child], not forward
    side, source, entry = _INNER, plan.source[blossom], plan.entry[blossom]
    while True:
        _attach(plan, size, side, source, entry)
        child = plan.top[entry]
        if child == first:
            break
        side, previous = -side, plan.before[child]
        source = plan.tail[child] if forward else plan.head[previous]
        entry = plan.head[child] if forward else plan.tail[previous]
    plan.first[blossom] = _NONE


@subroutine
def _augment(plan: Plan, size: int, vertex: int, mate: int) -> None:
    """Match `vertex` to `mate`, and flip the path from it to its root."""
    while True:
        above = plan.source[plan.top[vertex]]
        _rebase(plan, size, vertex, mate)
        if above == _NONE:
            return
        vertex, mate = plan.source[plan.top[above]], plan.entry[plan.top[above]]
        _rebase(plan, size, mate, vertex)


@subroutine
def _rebase(plan: Plan, size: int, vertex: int, mate: int) -> None:
    """Give a vertex a mate outside its node, and match the rest of that node among itself."""
    stack, depth = plan.stack, 2
    plan.mate[vertex], stack[0], stack[1] = mate, plan.top[vertex], vertex
    while depth:
        depth -= 2
        node, base = stack[depth], stack[depth + 1]
        while node >= size:
            first = _child_holding(plan, node, base)
            plan.first[node], plan.base[node] = first, base
            child = plan.after[first]
            while child != first:
                tail, head, following = plan.tail[child], plan.head[child], plan.after[child]
                plan.mate[tail], plan.mate[head] = head, tail
                stack[depth], stack[depth + 1] = child, tail
                stack[depth + 2], stack[depth + 3] = following, head
                child, depth = plan.after[following], depth + 4
            node = first


@subroutine
def _child_holding(plan: Plan, blossom: int, node: int) -> int:
    while plan.parent[node] != blossom:
        node = plan.parent[node]
    return node
