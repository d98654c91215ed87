"""Choosing an MDP for some request types: the exact one if it fits, or else two that bracket it.

- A *restriction* has smaller buffers, shorter cutoffs, or decision epochs several slots apart (time
  aggregation). The switch can run any of its policies, so it gives lower bounds.
- A *relaxation* has no expiry, or ages rounded in its favour, and is paid for the pairs that it has
  no room for. It can do all that the switch can, so it gives upper bounds.

Sizes are measured by `MDPSpec.work`, the steps in one pass over the states.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from capacity.lp.models.stored.link_chain import LinkModel, most_in_a_slot
from capacity.lp.models.stored.mdp import Block, MDPSpec
from capacity.model import Storage, Switch, hardware_of

# With no better knowledge, a pair is held for this many mean waits for the slowest link.
_WAITS = 3.0

# A smaller buffer is preferred to fewer age classes than this.
_FEWEST_CLASSES = 6

# More age classes than this would gain less than a part in a thousand.
_MOST_CLASSES = 1_000


class Truncation(NamedTuple):
    """What a restriction allows: up to `buffer` pairs on a link, each for about `horizon` slots."""

    buffer: int
    horizon: float


class Cluster:
    """Some request types and their links of finite storage, and the MDPs that can model them.

    Attributes:
        needs: For each type, the places in `links` of those that it needs.
        longest_life: The most slots for which a pair is held on a link with a cutoff, or else 1.
        largest_buffer: The most pairs that one of its links holds, but for a negligible chance.
    """

    def __init__(self, switch: Switch, requests: Sequence[int], max_swaps: int | None) -> None:
        self.switch, self.requests, self.max_swaps = switch, tuple(requests), max_swaps
        needs = [finite_links(switch, request) for request in requests]
        self.links = tuple(sorted(set().union(*needs)))
        place = {link: k for k, link in enumerate(self.links)}
        self.needs = tuple(tuple(place[link] for link in links) for links in needs)
        self.storages = tuple(hardware_of(switch).storages[link] for link in self.links)
        self.longest_life = 1 + max((each.cutoff or 0 for each in self.storages), default=0)
        self.largest_buffer = max(map(_ample_buffer, self.storages), default=1)

    def block(self, spec: MDPSpec, offset: int = 0) -> Block:
        """Attach one of the cluster's MDPs to the switch's numbers for its links and types."""
        return Block(self.links, self.requests, spec, offset)

    def exact_restriction(self) -> MDPSpec:
        """Return the switch's own MDP, less any memories that are almost never filled."""
        return self.aggregated(self.largest_buffer, self.longest_life, period=1)

    def exact_relaxation(self) -> MDPSpec:
        """Return `exact_restriction`, with each link relaxed that had memories left out."""
        links = self.exact_restriction().links
        return self._relaxation([_relaxed_if_truncated(link) for link in links], period=1)

    def aggregated(self, buffer: int, classes: int, period: int, grace: int = 0) -> MDPSpec:
        """Return the MDP with up to `buffer` pairs a link, in `classes` classes of `period` slots.

        Each cutoff is lengthened by `grace` slots, then rounded down to the end of an age class.
        With no grace this is a restriction. With some, it serves only for estimates.
        """
        links = []
        for storage in self.storages:
            cutoff = storage.cutoff
            if cutoff is not None:
                whole_classes = min(classes, (cutoff + 1 + grace) // period)
                cutoff = max(0, whole_classes * period - 1)
            links.append(LinkModel(storage, min(buffer, _ample_buffer(storage)), cutoff, period))
        return MDPSpec(tuple(links), self.needs, period, self._if_binding(self.max_swaps, links))

    def restriction(self, work: float, truncation: Truncation, step: int = 1) -> MDPSpec | None:
        """Return the restriction with the most age classes that fits in `work`, if any does.

        Its period is a multiple of `step`.
        """

        def with_classes(classes: int) -> MDPSpec:
            period = int(truncation.horizon // classes) if self.longest_life > 1 else 1
            return self.aggregated(truncation.buffer, classes, max(1, period // step) * step)

        return _largest_spec(with_classes, min(self.longest_life, _MOST_CLASSES), work)

    def initial_truncation(self, work: float, step: int = 1) -> Truncation | None:
        """Choose a buffer and a horizon for `restriction` by a heuristic, or None if nothing fits.

        The buffer is the largest that leaves `work` for a few age classes.
        """
        slowest = min((self.switch.supplies[link].mean for link in self.links), default=1.0)
        horizon = min(self.longest_life, _WAITS / slowest)
        period = max(1, int(horizon // _FEWEST_CLASSES))

        def with_buffer(buffer: int) -> MDPSpec:
            return self.aggregated(buffer, _FEWEST_CLASSES, period)

        buffer = max(1, _largest_size(with_buffer, self.largest_buffer, work))
        spec = self.restriction(work, Truncation(buffer, horizon), step)
        if spec is None:
            return None
        # Few classes are better spent on a short time than on a long one.
        return Truncation(buffer, min(horizon, math.sqrt(spec.classes / 8) / slowest))

    def quick_restriction(self, work: float, step: int = 1) -> MDPSpec | None:
        """Return a restriction that fits in `work`, or failing that in some more, with no search.

        Its period is a multiple of `step`.
        """
        if step == 1 and self.exact_restriction().work <= work:
            return self.exact_restriction()
        for allowed in (work, 30 * work, 1e7):
            if truncation := self.initial_truncation(allowed, step):
                return self.restriction(allowed, truncation, step)
        return None

    def ageless_relaxation(self, work: float) -> MDPSpec | None:
        """Return the relaxation with no positive cutoff and the largest buffers that fit `work`."""

        def with_buffer(buffer: int) -> MDPSpec:
            links = []
            for storage in self.storages:
                cutoff = 0 if storage.cutoff == 0 else None
                link = LinkModel(storage, min(buffer, _ample_buffer(storage)), cutoff)
                links.append(_shrunk_if_saturated(_relaxed_if_truncated(link)))
            return self._relaxation(links, period=1)

        return _largest_spec(with_buffer, self.largest_buffer, work)

    def aggregated_relaxation(self, work: float, buffer: int) -> MDPSpec | None:
        """Return the relaxation that rounds each cutoff up to whole age classes, as many as fit.

        Each link has room for one pair more than `buffer`, or than its own buffer if that is less.
        """

        def with_classes(classes: int) -> MDPSpec:
            period = -(-(self.longest_life - 1) // classes)  # Rounded up.
            links = []
            for storage in self.storages:
                most = min(buffer, storage.buffer or buffer) + 1
                links.append(LinkModel(storage, most, storage.cutoff, period, relaxed=True))
            return self._relaxation(links, period)

        return _largest_spec(with_classes, min(self.longest_life - 1, _MOST_CLASSES), work)

    def _relaxation(self, links: Sequence[LinkModel], period: int) -> MDPSpec:
        """Return the MDP of `links` that may make a whole period's swaps at one epoch."""
        max_swaps = None if self.max_swaps is None else self.max_swaps * period
        return MDPSpec(tuple(links), self.needs, period, self._if_binding(max_swaps, links))

    def _if_binding(self, max_swaps: int | None, links: Sequence[LinkModel]) -> int | None:
        """Return a limit on the swaps at an epoch, or None if `links` hold too few to pass it."""
        fewest_links = min(map(len, self.needs))
        if max_swaps is None or not fewest_links:
            return max_swaps
        most_possible = sum(link.most_held for link in links) // fewest_links
        return max_swaps if max_swaps < most_possible else None


def finite_links(switch: Switch, request: int) -> tuple[int, ...]:
    """Return those of a type's links whose storage is not unlimited, and so have a state."""
    storages = hardware_of(switch).storages
    return tuple(link for link in switch.request_links[request] if not storages[link].unlimited)


def _largest_spec(spec_of: Callable[[int], MDPSpec], most: int, work: float) -> MDPSpec | None:
    """Return the last of spec_of(1) … spec_of(most), which grow, that fits in `work`, or None."""
    size = _largest_size(spec_of, most, work)
    return spec_of(size) if size else None


def _largest_size(spec_of: Callable[[int], MDPSpec], most: int, work: float) -> int:
    """Return the largest n from 1 to `most` such that spec_of(n) fits in `work`, or 0."""
    if most < 1 or spec_of(most).work <= work:
        return most
    return bisect.bisect(range(1, most), False, key=lambda size: spec_of(size).work > work)


def _relaxed_if_truncated(link: LinkModel) -> LinkModel:
    """Relax a link's model if it has room for fewer pairs than the real link can hold."""
    storage = link.storage
    most = math.inf if storage.buffer is None else storage.buffer
    if link.cutoff is not None:
        most = min(most, (link.cutoff + 1) * most_in_a_slot(storage))
    return link._replace(relaxed=link.buffer < most)


def _shrunk_if_saturated(link: LinkModel) -> LinkModel:
    """Give a relaxed link a buffer of 1 if it makes pairs faster than a full buffer loses them.

    It can then be left to fill, and be paid for all that overflows. So a larger buffer would cost
    states and not tighten the bound.
    """
    fresh = link.storage.fresh(link.storage.width)
    fills = fresh @ np.arange(len(fresh)) > link.buffer * link.storage.loss
    return link._replace(buffer=1) if link.relaxed and link.cutoff is None and fills else link


@lru_cache(maxsize=4096)
def _ample_buffer(storage: Storage) -> int:
    """Return a number of pairs that the link cannot pass, or passes with a negligible chance."""
    fresh = storage.fresh(storage.width)
    most: float = math.inf if storage.buffer is None else storage.buffer
    life = math.inf if storage.loss == 0 else 1 / storage.loss
    if storage.cutoff is not None:
        most = min(most, (storage.cutoff + 1) * (len(fresh) - 1))
        life = min(life, storage.cutoff + 1)
    # Even if none is spent, the pairs held have about a Poisson tail with this mean.
    mean = float(fresh @ np.arange(len(fresh))) * life
    spread = 8 * math.sqrt(mean) + (12 if mean > 0.01 else 6)
    return math.ceil(min(most, mean + spread + len(fresh), 1e18))
