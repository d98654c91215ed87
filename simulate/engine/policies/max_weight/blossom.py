"""Maximum-weight matching in a general graph, by the primal-dual blossom algorithm.

It is due to Edmonds (1965), and the terms are those of Galil (1986). The dual of the matching LP
has y_v ≥ 0 for each vertex and z_B ≥ 0 for each odd set of vertices, with

    slack(u, v) = y_u + y_v + Σ z_B over the B that hold both − w(u, v) ≥ 0.

A matching is optimal if its edges are *tight* (of slack 0), each unmatched vertex has y_v = 0, and
each B with z_B > 0 holds as many matched edges as it can. Only the second condition is ever broken.
To mend it, a search grows an *alternating tree* of tight edges from an unmatched root. The root and
every second level are *outer*, and the levels between are *inner*. An odd cycle is shrunk to a
*blossom*, which then acts as one vertex. A *node* is a vertex or a blossom.

Under a limit on edges, the duals all start equal, and trees grow from every unmatched vertex
together. After k augmentations the matching is then the heaviest with k edges, so the limit only
stops it early. This file knows nothing of switches: `matching_graph.py` writes the graph.
"""

from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Ints
from simulate.engine.compiling import subroutine
from simulate.engine.switch_arrays import NONE

# A vertex's label is also the rate at which its dual falls. A free vertex is in no tree.
_FREE, _OUTER, _INNER = 0, 1, -1

# What a search can do next, from the least urgent: nothing; use a tight edge from an outer vertex
# to another, to a free matched vertex, or to a free unmatched one; stop at an outer dual of zero.
_NO_EVENT, _TO_OUTER, _TO_MATCHED, _TO_UNMATCHED, _ZERO_DUAL = range(5)

_EVERY_ROOT = -2
_INFINITE = 1 << 61


class Matcher(NamedTuple):
    """A graph, its matching, and the state of the algorithm.

    In a graph of `size` vertices, the nodes from `size` up are blossoms.

    Attributes:
        weights: A symmetric matrix of whole numbers; 0 where there is no edge.
        mate: For each vertex, its partner in the matching, or NONE.
        top, label: For each vertex, the outermost node that holds it, and that node's label.
        nearest, slack: For each vertex, the outer vertex of another node to which its edge has the
            least slack, and twice that slack.
        dual: 2·y_v for a vertex, doubled so that it stays whole; z_B for a blossom.
        parent: For each node, the blossom that it is a child of, or NONE.
        base: For each node, its one vertex that is not matched inside it.
        source, entry: A node joined its tree by the edge from the vertex `source` to its own vertex
            `entry`. The source of a root is NONE.
        base_child: For each blossom, the child that holds its base; NONE if the number is unused.
        after, before, tail, head: The odd cycle of a blossom's children. An edge runs from the
            vertex `tail[c]`, in child c, to the vertex `head[c]`, in the child `after[c]`.
        stack: Scratch space, since kernels cannot recurse or allocate.
    """

    weights: Ints
    mate: Ints
    top: Ints
    label: Ints
    nearest: Ints
    slack: Ints
    dual: Ints
    parent: Ints
    base: Ints
    source: Ints
    entry: Ints
    base_child: Ints
    after: Ints
    before: Ints
    tail: Ints
    head: Ints
    stack: Ints


def new_matcher(vertices: int) -> Matcher:
    """Return the arrays for graphs of up to so many vertices, and as many blossoms.

    All but the first and last fields, `weights` and `stack`, have an entry for each of both.
    """
    weights, stack = np.zeros((vertices, vertices), np.int64), np.zeros(4 * vertices, np.int64)
    by_node = {name: np.zeros(2 * vertices, np.int64) for name in Matcher._fields[1:-1]}
    return Matcher(weights=weights, stack=stack, **by_node)


@subroutine
def match(matcher: Matcher, size: int, most_edges: int) -> int:
    """Fill `mate` with the heaviest matching of at most `most_edges` edges on `size` vertices.

    This is Edmonds' primal-dual algorithm, and `dual` holds twice each vertex's dual y_v. If the
    limit can bind, the duals start equal and each search grows trees from all unmatched vertices,
    which gives the heaviest matching with one more edge. Otherwise there is a search from each
    unmatched vertex of positive dual. Returns the searches' iterations, as a measure of work.
    """
    dual = matcher.dual
    heaviest_of_all = 0
    for vertex in range(size):
        # Nothing is matched, and there are no blossoms, whose numbers would start at `size`.
        matcher.mate[vertex] = matcher.parent[vertex] = matcher.base_child[size + vertex] = NONE
        matcher.top[vertex] = matcher.base[vertex] = vertex
        heaviest = 0
        for neighbour in range(size):
            heaviest = max(heaviest, matcher.weights[np.uint64(vertex), np.uint64(neighbour)])
        dual[vertex] = heaviest  # y_v is half its heaviest edge, so no slack is negative.
        heaviest_of_all = max(heaviest_of_all, heaviest)

    limited = most_edges < size // 2
    if limited:
        dual[:size] = heaviest_of_all
    else:
        # One tree at a time is 2.2 times as fast as a forest on 20 links, and 4 times on 64. The
        # warm start is 1.2 of that, without which the 20-link benchmark barely meets its target.
        _warm_start(matcher, size)

    events = 0
    for turn in range(most_edges if limited else size):  # One loop, so `_search` is inlined once.
        if limited or (matcher.mate[turn] == NONE and dual[turn] > 0):
            events += _search(matcher, size, _EVERY_ROOT if limited else turn)
    return events


@subroutine
def _warm_start(matcher: Matcher, size: int) -> None:
    """Match greedily before any search, keeping the duals feasible and the matched edges tight.

    Each unmatched vertex lowers its dual until an edge is tight (of slack 0), and takes that edge
    if its other end is unmatched too. The duals are stored doubled, hence 2·weight. With long
    queues, a weight is nearly a sum of prices of its two ends, so this does most of the matching.
    """
    weights, dual, mate = matcher.weights, matcher.dual, matcher.mate
    for vertex in range(size):
        if mate[vertex] != NONE:
            continue
        # The largest (dual that an edge needs, whether its end is unmatched), as one number.
        best = 0
        for neighbour in range(size):
            other = np.uint64(neighbour)
            needed = 2 * weights[np.uint64(vertex), other] - dual[other]
            best = max(best, 2 * needed + (mate[other] == NONE))
        lowest_dual, end_is_unmatched = best // 2, best % 2
        dual[vertex] = lowest_dual
        if lowest_dual > 0 and end_is_unmatched:
            end = 0
            while mate[end] != NONE or 2 * weights[vertex, end] - dual[end] < lowest_dual:
                end += 1
            mate[vertex], mate[end] = end, vertex


@subroutine
def _search(matcher: Matcher, size: int, root: int) -> int:
    """Grow an alternating tree until its root is matched or has a dual of zero.

    `root` is an unmatched vertex, or _EVERY_ROOT for a forest from all of them. Trees use tight
    edges (of slack 0), and outer vertices are those at even depth. Each event grows a tree, shrinks
    an odd cycle to a blossom, changes the duals or augments. Returns the number of events.
    """
    _start_trees(matcher, size, root)
    events = 0
    while True:
        events += 1
        event, vertex = _next_event(matcher, size)
        if event == _NO_EVENT:
            _update_duals(matcher, size)
            continue
        if event == _ZERO_DUAL:  # This vertex may go unmatched, in place of its root.
            _augment(matcher, size, vertex, NONE)
            return events

        # The edge from `outer` to `vertex` is tight. `node` is `vertex`, or its outermost blossom.
        outer, node = matcher.nearest[vertex], matcher.top[vertex]
        if event == _TO_OUTER and matcher.top[outer] == node:  # It is inside a blossom by now.
            _recompute_slacks(matcher, size, node)
            continue
        # If `node` is in no tree and is matched, it joins this one with its partner.
        if event != _TO_OUTER and matcher.mate[matcher.base[node]] != NONE:
            _grow(matcher, size, outer, vertex)
            continue
        ancestor = _common_ancestor(matcher, vertex, outer)
        if ancestor != NONE:
            _shrink(matcher, size, vertex, outer, ancestor)
            continue
        # The edge completes an augmenting path between two unmatched vertices.
        _augment(matcher, size, vertex, outer)
        _augment(matcher, size, outer, vertex)
        return events


@subroutine
def _start_trees(matcher: Matcher, size: int, root: int) -> None:
    """Clear the alternating trees, and start one at `root`.

    For _EVERY_ROOT, start one at every unmatched vertex. A root is outer (at even depth) and has no
    `source` (parent). A free vertex is in no tree. There are `size` vertices and as many blossoms.
    """
    for vertex in range(size):
        matcher.label[vertex] = _FREE
        matcher.nearest[vertex], matcher.slack[vertex] = vertex, _INFINITE
    for node in range(2 * size):
        matcher.source[node] = NONE
    if root != _EVERY_ROOT:
        _add_to_tree(matcher, size, _OUTER, NONE, root)
        return
    for vertex in range(size):
        if matcher.mate[vertex] == NONE:
            _add_to_tree(matcher, size, _OUTER, NONE, vertex)


@subroutine
def _next_event(matcher: Matcher, size: int) -> tuple[int, int]:
    """Return the most urgent step that a search can take at these duals, and its vertex.

    A vertex offers one if it is outer (at even depth in an alternating tree) with a dual of zero,
    or if it is outer or free (in no tree) and has an edge of slack 0 from an outer vertex. More
    urgent events have larger codes. The loop has no branches, so that it compiles to vector
    instructions.
    """
    best = 0  # The largest (event, vertex), as one number.
    for vertex in range(size):
        label = matcher.label[vertex]
        to_free = _TO_UNMATCHED if matcher.mate[vertex] == NONE else _TO_MATCHED
        by_edge = to_free if label == _FREE else _TO_OUTER
        has_tight_edge = (matcher.slack[vertex] == 0) & (label != _INNER)
        has_zero_dual = (label == _OUTER) & (matcher.dual[vertex] == 0)
        event = by_edge if has_tight_edge else _NO_EVENT
        event = _ZERO_DUAL if has_zero_dual else event
        best = max(best, event * 2**32 + vertex)
    return best // 2**32, best % 2**32


@subroutine
def _add_to_tree(matcher: Matcher, size: int, label: int, source: int, entry: int) -> None:
    """Hang the vertex `entry`, with any blossom around it, from the tree vertex `source`.

    `source` is NONE for a root. The vertices added get `label`: outer at even depth of the
    alternating tree, and inner at odd. Outer ones then update their neighbours' least slacks.
    """
    node = matcher.top[entry]
    matcher.source[node], matcher.entry[node] = source, entry
    is_blossom = node >= size
    for vertex in range(size) if is_blossom else range(entry, entry + 1):
        if matcher.top[vertex] == node:
            matcher.label[vertex] = label
            if label == _OUTER:
                _scan_edges(matcher, size, vertex)


@subroutine
def _grow(matcher: Matcher, size: int, outer: int, free: int) -> None:
    """Extend an alternating tree by the edge from its vertex `outer` to the matched vertex `free`.

    `free`, with any blossom around it, becomes inner (at odd depth). Its partner becomes outer (at
    even depth). A blossom's partner is that of its base, the one vertex not matched inside it.
    """
    base = matcher.base[matcher.top[free]]
    _add_to_tree(matcher, size, _INNER, outer, free)
    _add_to_tree(matcher, size, _OUTER, base, matcher.mate[base])


@subroutine
def _scan_edges(matcher: Matcher, size: int, outer: int) -> None:
    """Update each vertex's least-slack edge to an outer vertex, now that `outer` is one.

    Outer vertices are those at even depth in an alternating tree. Edges within one outermost
    blossom (`top`) do not count, so the slack is just y_u + y_v − w. Duals and slacks are stored
    doubled.
    """
    own_dual, own_node = matcher.dual[outer], matcher.top[outer]
    for vertex in range(size):
        slack = own_dual + matcher.dual[vertex] - 2 * matcher.weights[np.uint64(outer), vertex]
        tighter = (slack < matcher.slack[vertex]) & (matcher.top[vertex] != own_node)
        matcher.nearest[vertex] = outer if tighter else matcher.nearest[vertex]
        matcher.slack[vertex] = slack if tighter else matcher.slack[vertex]


@subroutine
def _recompute_slacks(matcher: Matcher, size: int, blossom: int) -> None:
    """Find again the least-slack edges from a blossom's vertices to outer vertices outside it.

    Those on record may have come to lie inside the blossom when it was shrunk. Outer vertices are
    those at even depth in an alternating tree, and `top` is a vertex's outermost blossom.
    """
    for vertex in range(size):
        inside = matcher.top[vertex] == blossom
        matcher.slack[vertex] = _INFINITE if inside else matcher.slack[vertex]
    for vertex in range(size):
        if matcher.label[vertex] == _OUTER and matcher.top[vertex] != blossom:
            _scan_edges(matcher, size, vertex)


@subroutine
def _update_duals(matcher: Matcher, size: int) -> None:
    """Take the largest dual step δ that keeps every dual and every slack at least zero.

    The stored duals of outer vertices (at even depth in a tree, label +1) fall by δ, and those of
    inner ones (at odd depth, label −1) rise. Those of their blossoms, numbered from `size`, move
    the other way, so tree edges keep a slack of 0. `slack` is for each vertex's tightest edge to an
    outer one. If an inner blossom's dual is what limits δ, the blossom is expanded.
    """
    delta = _INFINITE
    for vertex in range(size):
        label, slack = matcher.label[vertex], matcher.slack[vertex]
        # An edge between two outer vertices tightens from both ends.
        limit = min(matcher.dual[vertex], slack // 2) if label == _OUTER else slack
        delta = min(delta, _INFINITE if label == _INNER else limit)
    to_expand = NONE
    for vertex in range(size):
        node = matcher.top[vertex]
        if node >= size and matcher.label[vertex] == _INNER and matcher.dual[node] < delta:
            delta, to_expand = matcher.dual[node], node

    for vertex in range(size):
        fall = delta * matcher.label[vertex]
        matcher.dual[vertex] -= fall
        matcher.slack[vertex] -= delta + fall  # Its edge's outer end falls by δ too.
    for vertex in range(size):
        node = matcher.top[vertex]
        if node >= size and matcher.base[node] == vertex:  # Once for each outermost blossom.
            matcher.dual[node] += delta * matcher.label[vertex]
    if to_expand != NONE:
        _expand(matcher, size, to_expand)


@subroutine
def _common_ancestor(matcher: Matcher, one: int, other: int) -> int:
    """Return the node where two vertices' paths to their roots meet; NONE if not in one tree.

    A node of an alternating tree is a vertex or an outermost blossom. `top` gives a vertex's node,
    and `source` the vertex in the parent node from which a node hangs; NONE for a root.
    """
    top, source, path = matcher.top, matcher.source, matcher.stack
    length = 0
    while one != NONE:
        path[length] = top[one]
        length += 1
        one = source[top[one]]
    while other != NONE:
        for node in path[:length]:
            if node == top[other]:
                return int(node)
        other = source[top[other]]
    return NONE


@subroutine
def _shrink(matcher: Matcher, size: int, one: int, other: int, ancestor: int) -> None:
    """Shrink an odd cycle to a new outer blossom, which takes the place of the node `ancestor`.

    The cycle is the edge between the vertices `one` and `other`, with their paths in the
    alternating tree up to `ancestor`. A node is a vertex or outermost blossom, `top[v]` is the one
    that holds v, and it hangs from its parent by the edge (`source`, `entry`). The cycle's inner
    vertices (at odd depth) become outer (as at even depth), so the tree can grow from them.
    """
    top, source, entry = matcher.top, matcher.source, matcher.entry
    blossom = size
    while matcher.base_child[blossom] != NONE:  # Find an unused number.
        blossom += 1

    # The cycle runs down from the ancestor to `one`, across to `other`, and up again.
    _add_cycle_edge(matcher, blossom, one, other)
    while top[one] != ancestor:
        _add_cycle_edge(matcher, blossom, source[top[one]], entry[top[one]])
        one = source[top[one]]
    while top[other] != ancestor:
        _add_cycle_edge(matcher, blossom, entry[top[other]], source[top[other]])
        other = source[top[other]]

    matcher.base_child[blossom], matcher.base[blossom] = ancestor, matcher.base[ancestor]
    source[blossom], entry[blossom] = source[ancestor], entry[ancestor]
    matcher.parent[blossom], matcher.dual[blossom] = NONE, 0
    for vertex in range(size):
        node = top[vertex]
        top[vertex] = blossom if matcher.parent[np.uint64(node)] == blossom else node
    for vertex in range(size):
        if (top[vertex] == blossom) & (matcher.label[vertex] == _INNER):
            matcher.label[vertex] = _OUTER
            _scan_edges(matcher, size, vertex)


@subroutine
def _add_cycle_edge(matcher: Matcher, blossom: int, tail: int, head: int) -> None:
    """Record the edge from the vertex `tail` to `head` as a step round a new blossom's cycle.

    The node (vertex or outermost blossom) that holds `tail` becomes a child of the new blossom. The
    next child round the cycle is the node that holds `head`.
    """
    child, following = matcher.top[tail], matcher.top[head]
    matcher.parent[child] = blossom
    matcher.after[child], matcher.before[following] = following, child
    matcher.tail[child], matcher.head[child] = tail, head


@subroutine
def _expand(matcher: Matcher, size: int, blossom: int) -> None:
    """Replace an inner blossom (at odd depth in its tree), whose dual is zero, by its children.

    The tree enters its odd cycle at one child, and leaves from the child that holds the base (the
    vertex matched outside). Of the two ways round between them, the one of even length stays in the
    tree, with alternating labels. The other children leave it. The cycle's edge from child c to
    `after[c]` joins the vertices `tail[c]` and `head[c]`.
    """
    for vertex in range(size):
        if matcher.top[vertex] == blossom:
            matcher.top[vertex] = _child_holding(matcher, blossom, vertex)
            matcher.label[vertex] = _FREE
    base_child, entry_child = matcher.base_child[blossom], matcher.top[matcher.entry[blossom]]
    child = base_child
    while matcher.parent[child] == blossom:  # Once round the cycle.
        matcher.parent[child] = matcher.source[child] = NONE
        child = matcher.after[child]

    # If the entry is an odd number of steps after the base, the even way back is forward.
    forward = False
    while child != entry_child:
        child, forward = matcher.after[child], not forward

    label, source, entry = _INNER, matcher.source[blossom], matcher.entry[blossom]
    while True:
        _add_to_tree(matcher, size, label, source, entry)
        child = matcher.top[entry]
        if child == base_child:
            break
        label = _OUTER if label == _INNER else _INNER
        previous = matcher.before[child]
        source = matcher.tail[child] if forward else matcher.head[previous]
        entry = matcher.head[child] if forward else matcher.tail[previous]
    matcher.base_child[blossom] = NONE  # Its number may be used again.


@subroutine
def _augment(matcher: Matcher, size: int, vertex: int, mate: int) -> None:
    """Give `vertex` a new `mate`, or NONE, and flip the alternating path to its tree's root.

    Matched and unmatched edges on that path change places, so the root ends up matched. `vertex` is
    at even depth, and each turn climbs two levels. `top` gives a vertex's node (itself or its
    outermost blossom), which hangs from its parent by the edge (`source`, `entry`).
    """
    while True:
        old_mate = matcher.source[matcher.top[vertex]]  # It is in the parent node.
        _make_base(matcher, size, vertex, mate)
        if old_mate == NONE:
            return
        inner = matcher.top[old_mate]
        vertex, mate = matcher.source[inner], matcher.entry[inner]
        _make_base(matcher, size, mate, vertex)


@subroutine
def _make_base(matcher: Matcher, size: int, vertex: int, mate: int) -> None:
    """Match `vertex` to `mate`, and rematch the rest of any blossom around it within itself.

    So `vertex` becomes the base: the blossom's one vertex that is not matched inside it. The
    children that do not hold it are paired off round the odd cycle, by the edges (`tail`, `head`).
    A child may be a blossom too, so the stack holds the (child, new base) that are still to do.
    """
    matcher.mate[vertex] = mate
    stack, depth = matcher.stack, 2
    stack[0], stack[1] = matcher.top[vertex], vertex
    while depth:
        depth -= 2
        node, base = stack[depth], stack[depth + 1]
        while node >= size:  # It is a blossom.
            base_child = _child_holding(matcher, node, base)
            matcher.base_child[node], matcher.base[node] = base_child, base
            child = matcher.after[base_child]
            while child != base_child:
                following = matcher.after[child]
                tail, head = matcher.tail[child], matcher.head[child]
                matcher.mate[tail], matcher.mate[head] = head, tail
                stack[depth], stack[depth + 1] = child, tail
                stack[depth + 2], stack[depth + 3] = following, head
                depth += 4
                child = matcher.after[following]
            node = base_child


@subroutine
def _child_holding(matcher: Matcher, blossom: int, node: int) -> int:
    """Return the child of `blossom` that is, or contains, a node nested somewhere inside it."""
    while matcher.parent[node] != blossom:
        node = matcher.parent[node]
    return node
