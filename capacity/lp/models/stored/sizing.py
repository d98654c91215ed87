"""Choosing a design for some types: the switch itself, or the nearest to it that fits."""

import bisect
import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from capacity.lp.models.stored.designs import Block, Design, View, most_in_a_slot
from capacity.model import Storage, Switch, hardware_of

# With no better knowledge, ages are followed for this many waits for the slowest link.
_WAITS = 3.0

# A smaller buffer is preferred to fewer classes than this.
_FEWEST_CLASSES = 6

# More classes than this would gain less than a part in a thousand.
_MOST_CLASSES = 1_000


class Cluster:
    """Some types and those of their links that are not pooled, with the designs that they allow.

    Attributes:
        longest: The most slots for which one of its pairs can be held before it expires.
        deepest: The most pairs that one of its links holds, but for a negligible chance.
    """

    def __init__(self, switch: Switch, requests: Sequence[int], max_swaps: int | None) -> None:
        self.switch, self.requests, self.max_swaps = switch, tuple(requests), max_swaps
        needs = [own_links(switch, request) for request in requests]
        self.links = tuple(sorted(set().union(*needs)))
        place = {link: k for k, link in enumerate(self.links)}
        self.needs = tuple(tuple(place[link] for link in links) for links in needs)
        self.storages = tuple(hardware_of(switch).storages[link] for link in self.links)
        self.longest = 1 + max((storage.cutoff or 0 for storage in self.storages), default=0)
        self.deepest = max(map(_ample, self.storages), default=1)

    def block(self, design: Design, offset: int = 0) -> Block:
        """Place a design in the switch."""
        return Block(self.links, self.requests, design, offset)

    def itself(self) -> Design:
        """Return the switch's own model, less any memories that are almost never filled."""
        return self._restricted(self.deepest, self.longest, 1)

    def at_least_itself(self) -> Design:
        """Return `itself`, made generous where memories were left out."""
        return self._relaxed([_unbounded(view) for view in self.itself().views], 1)

    def restricted(self, work: float, depth: int, horizon: float, step: int = 1) -> Design | None:
        """Return the finest way to run the switch that takes no more than `work`.

        It holds up to `depth` pairs on a link for about `horizon` slots. Its stride is a multiple
        of `step`.
        """

        def design(classes: int) -> Design:
            stride = int(horizon // classes) if self.longest > 1 else 1
            return self._restricted(depth, classes, max(1, stride // step) * step)

        return _largest(design, min(self.longest, _MOST_CLASSES), work)

    def first_guess(self, work: float, step: int = 1) -> tuple[int, float] | None:
        """Return a depth and a horizon for `restricted`, or None if nothing fits."""
        slowest = min((self.switch.supplies[link].mean for link in self.links), default=1.0)
        horizon = min(self.longest, _WAITS / slowest)
        stride = max(1, int(horizon // _FEWEST_CLASSES))
        roomy = _most(
            lambda depth: self._restricted(depth, _FEWEST_CLASSES, stride), self.deepest, work
        )
        design = self.restricted(work, max(1, roomy), horizon, step)
        if design is None:
            return None
        # Few classes are better spent on a short time than on a long one.
        return max(1, roomy), min(horizon, math.sqrt(design.classes / 8) / slowest)

    def ageless(self, work: float) -> Design | None:
        """Return the switch with no expiry, generous if its buffers are too deep for `work`."""

        def design(depth: int) -> Design:
            views = [
                View(each, min(depth, _ample(each)), 0 if each.cutoff == 0 else None)
                for each in self.storages
            ]
            return self._relaxed([_shallow_if_full(_unbounded(view)) for view in views], 1)

        return _largest(design, self.deepest, work)

    def coarse(self, work: float, depth: int) -> Design | None:
        """Return a generous model that keeps the cutoffs, each rounded up to whole classes."""

        def design(classes: int) -> Design:
            stride = -(-(self.longest - 1) // classes)
            views = [
                View(each, min(depth, each.buffer or depth) + 1, each.cutoff, stride, generous=True)
                for each in self.storages
            ]
            return self._relaxed(views, stride)

        return _largest(design, min(self.longest - 1, _MOST_CLASSES), work)

    def nearest(self, depth: int, classes: int, stride: int) -> Design:
        """Return a model for estimates, with each cutoff at the nearest end of a class."""
        return self._restricted(depth, classes, stride, tolerance=stride // 2)

    def _restricted(self, depth: int, classes: int, stride: int, tolerance: int = 0) -> Design:
        views = []
        for storage in self.storages:
            cutoff = storage.cutoff
            if cutoff is not None:
                cutoff = max(0, min(classes, (cutoff + 1 + tolerance) // stride) * stride - 1)
            views.append(View(storage, min(depth, _ample(storage)), cutoff, stride))
        return Design(tuple(views), self.needs, stride, self._limit(views))

    def _relaxed(self, views: Sequence[View], stride: int) -> Design:
        limit = None if self.max_swaps is None else self._limit(views, self.max_swaps * stride)
        return Design(tuple(views), self.needs, stride, limit)

    def _limit(self, views: Sequence[View], limit: int | None = None) -> int | None:
        """Return the limit on swaps at a look, unless these views could never reach it."""
        limit, fewest = limit or self.max_swaps, min(map(len, self.needs))
        if limit is not None and fewest and limit >= sum(view.most for view in views) // fewest:
            return None
        return limit


def own_links(switch: Switch, request: int) -> tuple[int, ...]:
    """Return those of a type's links that are not pooled."""
    return tuple(
        j for j in switch.request_links[request] if not hardware_of(switch).storages[j].unlimited
    )


def _largest(design: Callable[[int], Design], most: int, work: float) -> Design | None:
    size = _most(design, most, work)
    return design(size) if size else None


def _most(design: Callable[[int], Design], most: int, work: float) -> int:
    """Return the largest size from 1 to `most` whose design fits in `work`, or 0."""
    if most < 1 or design(most).work <= work:
        return most
    return bisect.bisect(range(1, most), False, key=lambda size: design(size).work > work)


def _unbounded(view: View) -> View:
    """Make a view generous if it has room for fewer pairs than its link can hold."""
    storage = view.storage
    most = math.inf if storage.buffer is None else storage.buffer
    if view.cutoff is not None:
        most = min(most, (view.cutoff + 1) * most_in_a_slot(storage))
    return view._replace(generous=view.buffer < most)


def _shallow_if_full(view: View) -> View:
    """Depth does not tighten a generous view that can be left to fill, and sell all it makes."""
    fresh = view.storage.fresh(view.storage.width)
    fills = fresh @ np.arange(len(fresh)) > view.buffer * view.storage.loss
    return view._replace(buffer=1) if view.generous and view.cutoff is None and fills else view


@lru_cache(maxsize=4096)
def _ample(storage: Storage) -> int:
    """Return a number of pairs that the link cannot pass, or passes with a negligible chance."""
    fresh = storage.fresh(storage.width)
    most: float = math.inf if storage.buffer is None else storage.buffer
    slots = math.inf if storage.loss == 0 else 1 / storage.loss
    if storage.cutoff is not None:
        most = min(most, (storage.cutoff + 1) * (len(fresh) - 1))
        slots = min(slots, storage.cutoff + 1)
    # Even if none is spent, the pairs held have about a Poisson tail with this mean.
    mean = float(fresh @ np.arange(len(fresh))) * slots
    spread = 8 * math.sqrt(mean) + (12 if mean > 0.01 else 6)
    return math.ceil(min(most, mean + spread + len(fresh), 1e18))
