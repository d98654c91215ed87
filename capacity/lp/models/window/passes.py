"""Driving the kernels: the best moves of one window along one order, and what they serve."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capacity.lp.models.window import couples, kernels
from capacity.lp.models.window.kernels import Route
from capacity.lp.models.window.layout import Layout
from capacity.lp.models.window.states import Codes, States, move_count, states_of, window_count
from capacity.support.arrays import Floats, Ints

# One step of a pass is wrong by less than this, relatively: eight roundings.
STEP_ERROR = 2.0**-50


class Visits:
    """Every part of every bundle, ready to be put in order."""

    def __init__(self, parts: Sequence[Sequence[Floats]]) -> None:
        flat = [chances for each in parts for chances in each]
        self._counts = np.array([len(each) for each in parts])
        self._first_part = np.cumsum(self._counts) - self._counts
        lengths = np.array([len(chances) for chances in flat])
        self._most, self._first_chance = lengths - 1, np.cumsum(lengths) - lengths
        self._chances = np.concatenate(flat)
        self.steps = int(self._most.sum())
        self.split = len(flat) > len(parts)

    def route(self, order: Ints, closing: int) -> Route:
        """Spread each bundle's parts evenly along the order, and end with `closing` empty steps."""
        bundle, part, first_seen = order, self._first_part[order], order
        if self.split:
            counts = self._counts[order]
            position = np.repeat(np.arange(len(order)), counts)
            turn = np.arange(len(position)) - (np.cumsum(counts) - counts)[position]
            by_time = np.argsort((turn + position / len(order)) / counts[position], kind="stable")
            bundle, part = order[position[by_time]], (part[position] + turn)[by_time]
            first_seen = bundle[turn[by_time] == 0]
        labels = np.zeros(len(self._counts), dtype=np.int64)
        labels[first_seen] = np.arange(1, len(order) + 1)
        label = np.append(labels[bundle], 0)
        return Route(
            labels=labels,
            bundle=np.append(bundle, -1),
            label=label,
            top=np.maximum.accumulate(label),
            first_chance=np.append(self._first_chance[part], len(self._chances)),
            most=np.append(self._most[part], closing),
            chances=np.concatenate([self._chances, np.zeros(closing), np.ones(1)]),
        )


@dataclass(frozen=True, eq=False)
class Window:
    """A window of one width on one group. It keeps no work arrays, so threads can share it."""

    layout: Layout
    visits: Visits
    width: int

    @cached_property
    def labels(self) -> int:
        """The most bundles that a pass visits."""
        return min(len(self.layout.bundles), self.layout.group.memories or len(self.layout.bundles))

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The sizes of the types that it can serve."""
        return tuple(size for size in self.layout.distinct_sizes if size <= self.width + 1)

    @cached_property
    def by_couples(self) -> bool:
        """Whether the vector kernels can make its passes."""
        return self.width == 2 and self.sizes == (2,) and self.layout.group.max_swaps is None

    @cached_property
    def rounding(self) -> float:
        """The most that `service` takes off for rounding, as a share."""
        steps, links = self.visits.steps + self._closing, len(self.layout.group.links)
        unordered = couples.rounding(steps, self.labels) if self.by_couples else 0.0
        return unordered + STEP_ERROR * (steps + links)

    @property
    def states(self) -> States:
        """Its tables."""
        return states_of(self.labels, self.width, self.sizes)

    @property
    def entries(self) -> int:
        """The size of its tables."""
        return window_count(self.labels, self.width) * move_count(self.width, self.sizes)

    @property
    def work(self) -> int:
        """About how many moves a pass weighs."""
        steps = self.labels if self.layout.group.memories else self.visits.steps
        if steps == self.labels:  # Most steps then meet only some of the labels.
            steps = (steps + self.width + 1) // (self.width + 1)
        return self.entries * (steps + self._closing) * (self.layout.group.max_swaps or 1)

    def route(self, order: Ints) -> Route:
        """Return the visits of a pass over the bundles in this order."""
        return self.visits.route(order, self._closing)

    def service(self, route: Route, gains: Floats) -> Floats:
        """Return no more than the best moves serve of each type, in the quickest way."""
        if not self.by_couples:
            return self.run(route, gains)[0]
        states, group = self.states, self.layout.group
        menu = kernels.menu_of(states, self.layout.incidence, route.labels, gains)
        by_rank, swaps = couples.swaps(route, menu.gain), np.zeros(len(gains))
        served = np.flatnonzero(by_rank)
        swaps[menu.request[served]] = by_rank[served]
        return group.q * swaps * (1 - self.rounding)

    def run(self, route: Route, gains: Floats) -> tuple[Floats, Codes]:
        """Return no more than the best moves serve of each type, and those moves."""
        states, incidence, group = self.states, self.layout.incidence, self.layout.group
        layers = 1 + (group.max_swaps or 0)
        cells = int(states.counts[route.top] @ route.most) * (group.max_swaps or 1)
        moves = np.empty(cells, dtype=np.uint16)
        menu = kernels.menu_of(states, incidence, route.labels, gains)
        kernels.backward(states, incidence, route, menu, gains, layers, moves)
        swaps = kernels.forward(states, incidence, route, menu, gains, layers, moves)
        # The steps of merged links round as those of separate links would.
        steps = int(route.most.sum()) + len(group.links)
        return group.q * swaps * (1 - STEP_ERROR * steps), moves

    @property
    def _closing(self) -> int:
        return self.width // self.layout.distinct_sizes[0]
