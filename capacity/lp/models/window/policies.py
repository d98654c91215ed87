"""The rules of a large group: a window's best moves, and packings of types that share no link."""

import base64
import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from capacity.lp.bounds import Cut
from capacity.lp.groups import Group
from capacity.lp.models.window.layout import Layout, at_least
from capacity.lp.models.window.passes import Window
from capacity.lp.models.window.pools import Pools
from capacity.lp.models.window.replay import all_states, replayed
from capacity.lp.tables import Decisions
from capacity.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class WindowPolicy:
    """Visit the bundles in `order`, making the moves with the largest mean total of `gains`."""

    window: Window
    order: Ints
    gains: Floats
    service: Floats

    @property
    def tried(self) -> Bools:
        """The links that it tries."""
        layout = self.window.layout
        links = [link for bundle in self.order for link in layout.bundles[bundle]]
        return _tried(layout.group, links)

    def rows(self, group: Group) -> int:
        """Count the ways in which the pairs can come."""
        layout, rows = self.window.layout, 1
        for bundle in self.order:
            how, parts = layout.parts[bundle]
            if how == "whole":
                rows *= math.prod(group.shape[link] for link in layout.bundles[bundle])
            else:
                rows *= math.prod(map(len, parts))
        return rows

    def decisions(self, group: Group) -> Decisions:
        """List the matching for every way in which the pairs can come."""
        route = self.window.route(self.order)
        _, moves = self.window.run(route, self.gains)
        return replayed(self.window, route, moves, self._served(), self.tried)

    def turn(self, group: Group) -> dict[str, Any]:
        """Give the visits and every move, so that a verifier need only follow them."""
        layout, route = self.window.layout, self.window.route(self.order)
        _, moves = self.window.run(route, self.gains)
        bundles = self.order[np.argsort(route.labels[self.order])].tolist()
        served = set(self._served().values())
        return {
            "kind": "window",
            "tried": sorted(link for bundle in bundles for link in layout.in_switch(bundle)),
            "width": self.window.width,
            "bundles": [layout.in_switch(bundle) for bundle in bundles],
            "parts": [_parts_entry(layout, bundle) for bundle in bundles],
            "visits": route.label[:-1].tolist(),
            "closing": int(route.most[-1]),
            "max_swaps": group.max_swaps,
            "skips": [request for i, request in enumerate(group.requests) if i not in served],
            "moves": base64.b64encode(zlib.compress(moves.astype("<u2").tobytes())).decode(),
        }

    def _served(self) -> dict[tuple[int, ...], int]:
        """Say which type is served on each set of bundles, as `kernels.menu_of` chooses."""
        needs = self.window.layout.needs
        return {needs[i]: i for i in np.argsort(-self.gains, kind="stable")[::-1].tolist()}


@dataclass(frozen=True, eq=False)
class PackingPolicy:
    """Serve each of some types that share no link as often as its links allow."""

    single_class: "WindowSingleClass"
    requests: tuple[int, ...]

    @property
    def service(self) -> Floats:
        """Their solo rates. It is not kept, since a group may have thousands of such rules."""
        service = np.zeros(len(self.single_class.rates))
        service[list(self.requests)] = self.single_class.rates[list(self.requests)]
        return service

    @property
    def tried(self) -> Bools:
        """The links that it tries."""
        return _tried(self.single_class.group, self._links)

    def rows(self, group: Group) -> int:
        """Count the states of the links tried."""
        return math.prod(group.shape[link] for link in np.flatnonzero(self.tried))

    def decisions(self, group: Group) -> Decisions:
        """List the matching of every state."""
        states = all_states((np.array(group.shape) - 1) * self.tried)
        matchings = np.zeros((len(states), len(group.requests)), dtype=np.int64)
        for i in self.requests:
            matchings[:, i] = states[:, self.single_class.layout.links_of[i]].min(axis=1)
        if group.max_swaps is not None:
            matchings = np.minimum(matchings, group.max_swaps)
        return Decisions(self.tried, states, matchings, np.ones(len(states)))

    def turn(self, group: Group) -> dict[str, Any]:
        """Name the types."""
        tried = sorted(group.links[link] for link in self._links)
        return {
            "kind": "packing",
            "tried": tried,
            "requests": [group.requests[i] for i in self.requests],
        }

    @property
    def _links(self) -> list[int]:
        return [link for i in self.requests for link in self.single_class.layout.links_of[i]]


class WindowSingleClass:
    """A type that is alone swaps as many pairs as the poorest of its links has."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.group = layout, layout.group
        depth = min(max(self.group.shape) - 1, self.group.max_swaps or max(self.group.shape))
        tails = np.zeros((depth, len(self.group.links)))
        for link, chances in enumerate(self.group.distributions):
            tails[: len(chances) - 1, link] = at_least(chances)[1 : depth + 1]
        links = np.concatenate(layout.links_of)
        starts = np.cumsum([0, *map(len, layout.links_of[:-1])])
        swaps = sum(np.multiply.reduceat(tail[links], starts) for tail in tails)
        self.rates = self.ceilings = self.group.q * swaps
        self.group.require_not_too_rare(self.rates)

    def policy(self, request: int) -> PackingPolicy:
        """Return the rule that serves only this type."""
        return PackingPolicy(self, (request,))

    def cut(self, request: int) -> Cut:
        """Return the cut that the type's own rule reaches."""
        pools = Pools(self.layout, tuple(((bundle,), 1) for bundle in self.layout.needs[request]))
        weights = np.eye(1, len(self.rates), request).ravel()
        return Cut(weights, float(self.ceilings[request]), pools)

    def packing(self, weights: Floats) -> PackingPolicy:
        """Take types greedily by their worth for each bundle, within the switch's limits."""
        layout, group = self.layout, self.group
        memories, swaps = group.memories or math.inf, group.max_swaps or math.inf
        taken: list[int] = []
        busy: set[int] = set()
        for i in np.argsort(-weights * self.rates / layout.sizes, kind="stable").tolist():
            links = layout.links_of[i]
            if busy.isdisjoint(links):
                most = min(group.shape[link] for link in links) - 1
                if not taken or (len(links) <= memories and most <= swaps):
                    taken.append(i)
                    busy.update(links)
                    memories, swaps = memories - len(links), swaps - most
        return PackingPolicy(self, tuple(taken))


def _tried(group: Group, links: list[int]) -> Bools:
    """Try everything unless memories are short, so that a plan's rules make one table."""
    tried = np.full(len(group.links), group.memories is None)
    tried[links] = True
    return tried


def _parts_entry(layout: Layout, bundle: int) -> str | list[list[float]]:
    how, parts = layout.parts[bundle]
    return [chances.tolist() for chances in parts] if how == "factors" else how
