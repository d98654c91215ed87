"""A window's moves, played on every way in which the pairs can come, to make a table."""

import numpy as np

from capacity.lp.models.window.kernels import Route
from capacity.lp.models.window.layout import Layout
from capacity.lp.models.window.passes import Window
from capacity.lp.models.window.states import Codes
from capacity.lp.tables import Decisions
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import LimitError


def replayed(
    window: Window, route: Route, moves: Codes, served: dict[tuple[int, ...], int], tried: Bools
) -> Decisions:
    """Write out a rule. `served` says which type each set of bundles makes."""
    layout, width, tables = window.layout, window.width, window.states
    states, shown, shares = _arrivals(layout, route, tried)
    max_swaps = layout.group.max_swaps
    bundle_of = np.append(-1, np.argsort(route.labels)[-route.top[-1] :])
    held = np.zeros((len(states), width), dtype=np.int64)
    layer = np.full(len(states), (max_swaps or 1) - 1)
    matchings = np.zeros((len(states), len(layout.needs)), dtype=np.int64)
    start = 0
    for label, top, most, pairs in zip(route.label, route.top, route.most, shown, strict=True):
        count = tables.counts[top]
        for step in range(most, 0, -1):
            rows = np.flatnonzero((pairs >= step) & (layer >= 0))
            ranks = tables.terms[np.arange(width), held[rows]].sum(axis=1)
            codes = moves[start + layer[rows] * count + ranks].astype(np.int64)
            start += count * (max_swaps or 1)
            codes[codes == 0] = 1 << width
            places = np.column_stack([held[rows], np.full(len(rows), label)])
            out = codes[:, None] >> np.arange(width + 1) & 1
            held[rows] = np.sort(places * (1 - out), axis=1)[:, 1:]

            serving = codes >> width + 1 == 1
            sets, which = np.unique((places * out)[serving], axis=0, return_inverse=True)
            types = [served[tuple(sorted(bundle_of[each[each > 0]].tolist()))] for each in sets]
            matchings[rows[serving], np.array(types, dtype=np.int64)[which.ravel()]] += 1
            if max_swaps is not None:
                layer[rows[serving]] -= 1
    return Decisions(tried, states, matchings, shares)


def all_states(most: Ints) -> Ints:
    """List every vector of counts up to `most`."""
    return np.indices((most + 1).tolist()).reshape(len(most), -1).T


def _arrivals(layout: Layout, route: Route, tried: Bools) -> tuple[Ints, list[Ints], Floats]:
    """List the ways: the state, the pairs at each visit, and their chance given the state."""
    group, visited = layout.group, route.bundle[:-1].tolist()
    if any(layout.parts[bundle].how == "factors" for bundle in visited):
        raise LimitError(
            f"the schedule of {group} draws on their pairs at random, and cannot be written out "
            "state by state. A certificate holds it in a compact form."
        )
    split = [visit for visit, bundle in enumerate(visited) if layout.parts[bundle].how != "whole"]
    most = (np.array(group.shape) - 1) * tried
    most[[layout.bundles[visited[visit]][0] for visit in split]] = 0
    ways = all_states(np.append(most, route.most[split]))
    states, shares = ways[:, : len(most)].copy(), np.ones(len(ways))
    shown = [states[:, layout.bundles[bundle]].min(axis=1) for bundle in visited]
    for visit, pairs in zip(split, ways[:, len(most) :].T, strict=True):
        shown[visit] = pairs
        states[:, layout.bundles[visited[visit]][0]] += pairs
        shares *= route.chances[route.first_chance[visit] + pairs]
    shown.append(np.full(len(ways), route.most[-1]))

    possible = (shares > 0) & (states < group.shape).all(axis=1)
    states, shares = states[possible], shares[possible]
    same = np.ravel_multi_index(tuple(states.T), group.shape)
    return states, [pairs[possible] for pairs in shown], shares / np.bincount(same, shares)[same]
