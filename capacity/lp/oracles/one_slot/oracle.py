"""The oracle whose rule picks the heaviest matching in every state, and so reaches h exactly."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from capacity.lp.bounds import Cut, Plan
from capacity.lp.groups import Group
from capacity.lp.oracles.one_slot.matcher import Matcher, Precision
from capacity.lp.oracles.one_slot.rules import GainRule, OneSlotSolos
from capacity.lp.oracles.protocol import Oracle, Reply
from capacity.model import Switch, hardware_of
from capacity.support.arrays import Floats
from capacity.support.interrupts import uninterrupted

# Single precision doubles the speed of choosing. From this many states on, that repays compiling.
_SINGLE_FROM = 2**16

# From this many states on, a reply outweighs starting a thread, and two run at once.
_TWO_LANES_FROM = 2**16

_DEAR_FROM = 1.2e9


class OneSlotOracle(Oracle):
    """The exact oracle of a group whose pairs last one slot."""

    exact = True

    def __init__(self, group: Group) -> None:
        self.group = group
        self._matcher = Matcher(group)
        self.solos = OneSlotSolos(group)
        self.size = self._matcher.size
        self.microseconds = 50 + self.size / 120
        self.lanes = 2 if self.size >= _TWO_LANES_FROM else 1

    @property
    def is_dear(self) -> bool:
        """Whether cheaper rules are worth trying first.

        A margin takes some replies for each type. Below this size they take a fraction of a second
        in all, and their few rules still make a table small enough to write out.
        """
        types = len(self.group.requests)
        return self.size * (len(self.group.links) + types) * types > _DEAR_FROM

    def reply(self, weights: Floats, leeway: float = 0.0) -> Reply:
        """Answer exactly, for these weights or for ones within `leeway` that are quicker."""
        return self._reply(self._matcher, weights, leeway)

    def replies(self, queries: Sequence[Floats], leeway: float = 0.0) -> list[Reply]:
        """Answer a pair of queries on two threads, if the group is large."""
        if self.lanes == 1 or len(queries) != 2:
            return super().replies(queries, leeway)
        with uninterrupted(), ThreadPoolExecutor(1) as thread:
            second = thread.submit(self._reply, self._second_matcher, queries[1], leeway)
            return [self.reply(queries[0], leeway), second.result()]

    def slopes(self, weights: Floats, plan: Plan) -> Floats:
        """Differentiate the mean weight of the best matching, on the links that `plan` tries."""
        links = self.group.links
        everything = np.ones(len(links), dtype=bool)
        trials = np.array([getattr(rule, "tried", everything) for rule in plan.rules])
        rises = [rise_of(self.group.switch, link) for link in links]
        slopes = np.zeros(len(links))
        for tried in np.unique(trials, axis=0):
            share = plan.shares[(trials == tried).all(axis=1)].sum()
            worths = self._matcher.worth_of_pairs(weights, tried)
            for link, (worth, rise) in enumerate(zip(worths, rises, strict=True)):
                slopes[link] += share * (worth - worth[0]) @ rise
        return slopes

    @cached_property
    def _second_matcher(self) -> Matcher:
        return Matcher(self.group)

    def _reply(self, matcher: Matcher, weights: Floats, leeway: float) -> Reply:
        gains = weights * self.group.q
        unit = gains.max() or 1.0
        gains, precision = self._quickest(gains / unit, leeway / unit)
        tried, service = matcher.best(gains, precision)
        answered = gains / self.group.q
        return Reply(GainRule(tried, gains, service), Cut(answered, float(answered @ service)))

    def _quickest(self, gains: Floats, leeway: float) -> tuple[Floats, Precision]:
        """Round gains of at most 1 for single precision, if no rates' worth moves by `leeway`."""
        if not leeway or self.size < _SINGLE_FROM:
            return gains, np.float64
        # A slot's worth of whole multiples of this add up exactly in the 24 bits of a single.
        grain = 2.0 ** (self.group.most_swaps.bit_length() - 24)
        rounded = np.ceil(gains / grain) * grain
        moved = (rounded - gains) / self.group.q @ self.solos.rates
        return (rounded, np.float32) if moved <= leeway else (gains, np.float64)


def rise_of(switch: Switch, link: int) -> Floats:
    """Return the derivative of a link's distribution, its tail merged as the supply's is."""
    return hardware_of(switch).slope(link)
