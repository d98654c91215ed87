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
from functools import cached_property, lru_cache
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
    """

    def __init__(self, switch: Switch, requests: Sequence[int], max_swaps: int | None) -> None:
        """Gather the links of `requests`, which are positions in the switch's list of types.

        `max_swaps` is the most swaps that they may make in a slot, or None for no limit.
        """
        self.switch, self.requests, self.max_swaps = switch, tuple(requests), max_swaps
        needs = [finite_links(switch, request) for request in requests]
        self.links = tuple(sorted(set().union(*needs)))
        place = {link: k for k, link in enumerate(self.links)}
        self.needs = tuple(tuple(place[link] for link in links) for links in needs)
        self.storages = tuple(hardware_of(switch).storages[link] for link in self.links)
        self.longest_life = 1 + max((each.cutoff or 0 for each in self.storages), default=0)

    @cached_property
    def largest_buffer(self) -> int:
        """The most pairs that one of its links holds, but for a negligible chance."""
        return max(map(_ample_buffer, self.storages), default=1)

    def block(self, spec: MDPSpec, offset: int = 0) -> Block:
        """Attach one of the cluster's MDPs to the switch's numbers for its links and types.

        Its decision epochs are the slots t with t % epoch_slots == `offset`.
        """
        return Block(self.links, self.requests, spec, offset)

    def exact_restriction(self) -> MDPSpec:
        """Return the switch's own MDP, less any memories that are almost never filled."""
        return self.aggregated(self.largest_buffer, self.longest_life, epoch_slots=1)

    def exact_relaxation(self) -> MDPSpec:
        """Return the switch's own MDP, in a form whose optimal gain is a valid upper bound.

        A link that had rarely filled memories left out is relaxed: it is paid for pairs that
        overflow.
        """
        links = self.exact_restriction().links
        return self._relaxation([_relaxed_if_truncated(link) for link in links], epoch_slots=1)

    def aggregated(self, buffer: int, classes: int, epoch_slots: int, grace: int = 0) -> MDPSpec:
        """Return the MDP that decides once in `epoch_slots`, with up to `buffer` pairs on a link.

        Ages are counted in up to `classes` classes of `epoch_slots` slots. Each cutoff is
        lengthened by `grace` slots, then rounded down to the end of a class. With no grace, the
        switch can run all the MDP's policies. With some, the MDP serves only for estimates.
        """
        links = []
        for storage in self.storages:
            cutoff = storage.cutoff
            if cutoff is not None:
                whole_classes = min(classes, (cutoff + 1 + grace) // epoch_slots)
                cutoff = max(0, whole_classes * epoch_slots - 1)
            links.append(
                LinkModel(storage, min(buffer, _ample_buffer(storage)), cutoff, epoch_slots)
            )
        return MDPSpec(
            tuple(links), self.needs, epoch_slots, self._if_binding(self.max_swaps, links)
        )

    def restriction(self, work: float, truncation: Truncation, step: int = 1) -> MDPSpec | None:
        """Return the finest MDP of size up to `work` whose policies the switch can run, or None.

        `truncation` limits the pairs on a link, and the slots for which they are held (its
        horizon). That time is cut into as many age classes as fit. The epoch length, which is the
        length of a class and the time between decisions, is a multiple of `step`.
        """

        def with_classes(classes: int) -> MDPSpec:
            epoch_slots = int(truncation.horizon // classes) if self.longest_life > 1 else 1
            return self.aggregated(truncation.buffer, classes, max(1, epoch_slots // step) * step)

        return _largest_spec(with_classes, min(self.longest_life, _MOST_CLASSES), work)

    def initial_truncation(self, work: float, step: int = 1) -> Truncation | None:
        """Guess how many pairs a link should hold (buffer), and for how many slots (horizon).

        The buffer is the largest for which an MDP with a few age classes has a size within `work`.
        The slots between decisions are a multiple of `step`. Returns None if no MDP fits.
        """
        slowest = min((self.switch.supplies[link].mean for link in self.links), default=1.0)
        horizon = min(self.longest_life, _WAITS / slowest)
        horizon = self._sparing_short_cutoffs(horizon, _FEWEST_CLASSES)
        epoch_slots = max(1, int(horizon // _FEWEST_CLASSES))

        def with_buffer(buffer: int) -> MDPSpec:
            return self.aggregated(buffer, _FEWEST_CLASSES, epoch_slots)

        buffer = max(1, _largest_size(with_buffer, self.largest_buffer, work))
        spec = self.restriction(work, Truncation(buffer, horizon), step)
        if spec is None:
            return None
        # Few classes are better spent on a short time than on a long one.
        # The rule of thumb is √(classes/8) mean waits for a pair on the slowest link.
        return Truncation(buffer, min(horizon, math.sqrt(spec.classes / 8) / slowest))

    def _sparing_short_cutoffs(self, horizon: float, classes: int) -> float:
        """Shorten a horizon of so many age classes, if one type's pairs would not last a class.

        Of such a link, an MDP uses only the last slot of each epoch length. Shortening the epoch
        length by some factor, to that link's life, instead costs each other link at most that
        factor.
        """
        epoch_slots = horizon / classes
        life = 1 + min((each.cutoff for each in self.storages if each.cutoff), default=math.inf)
        if len(self.requests) > 1 or life >= epoch_slots:
            return horizon
        costs_less = (len(self.links) - 1) * math.log(epoch_slots / life) < math.log(epoch_slots)
        return classes * life if costs_less else horizon

    def quick_restriction(self, work: float, step: int = 1) -> MDPSpec | None:
        """Return, with no search, an MDP whose policies the switch can run; None if none fits.

        Its size (`MDPSpec.work`) is within `work`, or failing that within one of two fallback
        limits. The slots between its decisions are a multiple of `step`.
        """
        if step == 1 and self.exact_restriction().work <= work:
            return self.exact_restriction()
        for allowed in (work, 30 * work, 1e7):
            if truncation := self.initial_truncation(allowed, step):
                return self.restriction(allowed, truncation, step)
        return None

    def ageless_relaxation(self, work: float) -> MDPSpec | None:
        """Return an MDP that bounds the gain above by ignoring ages, or None if none fits.

        Pairs never expire, except on links that keep nothing (a cutoff of 0). The buffers are the
        largest that keep its size within `work`, and pairs that overflow a shrunk one are paid for.
        """

        def with_buffer(buffer: int) -> MDPSpec:
            links = []
            for storage in self.storages:
                cutoff = 0 if storage.cutoff == 0 else None
                link = LinkModel(storage, min(buffer, _ample_buffer(storage)), cutoff)
                links.append(_shrunk_if_saturated(_relaxed_if_truncated(link)))
            return self._relaxation(links, epoch_slots=1)

        return _largest_spec(with_buffer, self.largest_buffer, work)

    def aggregated_relaxation(self, work: float, buffer: int) -> MDPSpec | None:
        """Return an MDP that bounds the gain above by rounding cutoffs up, or None if none fits.

        Ages are counted in as many classes of equal length as keep its size within `work`. Each
        link has room for one pair more than `buffer`, or than its own buffer if that is less.
        """

        def with_classes(classes: int) -> MDPSpec:
            epoch_slots = -(-(self.longest_life - 1) // classes)  # Rounded up.
            links = []
            for storage in self.storages:
                most = min(buffer, storage.buffer or buffer) + 1
                links.append(LinkModel(storage, most, storage.cutoff, epoch_slots, relaxed=True))
            return self._relaxation(links, epoch_slots)

        return _largest_spec(with_classes, min(self.longest_life - 1, _MOST_CLASSES), work)

    def _relaxation(self, links: Sequence[LinkModel], epoch_slots: int) -> MDPSpec:
        """Return the MDP of `links` that may make a whole epoch's swaps at once."""
        max_swaps = None if self.max_swaps is None else self.max_swaps * epoch_slots
        return MDPSpec(tuple(links), self.needs, epoch_slots, self._if_binding(max_swaps, links))

    def _if_binding(self, max_swaps: int | None, links: Sequence[LinkModel]) -> int | None:
        """Return `max_swaps`, the limit at an epoch, or None if `links` hold too few to pass it."""
        fewest_links = min(map(len, self.needs))
        if max_swaps is None or not fewest_links:
            # There is no limit, or some type needs none of these links, so they do not bound it.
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
    """Return the largest n from 1 to `most` such that spec_of(n) fits in `work`, or 0.

    The MDPs spec_of(n) must grow with n. One fits if its cost, `MDPSpec.work`, is at most `work`.
    """
    if most < 1 or spec_of(most).work <= work:
        return most
    return bisect.bisect(range(1, most), False, key=lambda size: spec_of(size).work > work)


def _relaxed_if_truncated(link: LinkModel) -> LinkModel:
    """Relax a link's model if it has room for fewer pairs than the real link can hold.

    A relaxed link is rewarded for the pairs that overflow, so its MDP still gives an upper bound.
    """
    storage = link.storage
    most = math.inf if storage.buffer is None else storage.buffer
    if link.cutoff is not None:
        most = min(most, (link.cutoff + 1) * most_in_a_slot(storage))
    return link._replace(relaxed=link.buffer < most)


def _shrunk_if_saturated(link: LinkModel) -> LinkModel:
    """Give a relaxed link a buffer of 1 if it makes pairs faster than a full buffer loses them.

    A relaxed link is rewarded for each pair that overflows. Such a one can be left to fill, so a
    larger buffer would cost states and not tighten the upper bound.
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
    # Eight standard deviations, and some pairs more because a small mean has a skewed tail.
    spread = 8 * math.sqrt(mean) + (12 if mean > 0.01 else 6)
    return math.ceil(min(most, mean + spread + len(fresh), 1e18))
