"""The oracle whose rules keep a few pairs waiting, and whose cuts count pairs."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from capacity.lp.bounds import Cut, Policy, PolicyMixture, single_class_cut
from capacity.lp.groups import Group
from capacity.lp.models.one_slot.matcher import Matcher
from capacity.lp.models.one_slot.oracle import OneSlotOracle
from capacity.lp.models.window import ordering
from capacity.lp.models.window.ceilings import (
    MOST_ENTRIES,
    Apart,
    Overflow,
    Trials,
    ceilings_for,
)
from capacity.lp.models.window.corners import Corner, corner_of
from capacity.lp.models.window.hubs import Hubs, hubs_cut
from capacity.lp.models.window.layout import Layout
from capacity.lp.models.window.passes import Visits, Window
from capacity.lp.models.window.policies import WindowPolicy, WindowSingleClass
from capacity.lp.models.window.pools import Pools, counting_cut, pools_of
from capacity.lp.models.window.separation import Separator
from capacity.lp.models.window.states import WIDEST
from capacity.lp.protocols import Oracle, Priced
from capacity.model import hardware_of
from capacity.support.arrays import Floats, Ints
from capacity.support.deadlines import NEVER, Deadline
from capacity.support.errors import LimitError
from capacity.support.text import count

# Links × the most pairs that they hold in all × max_swaps: the narrowest window's table of moves.
MAX_CELLS = 2**27

# In moves weighed by one pass, each of which takes about two nanoseconds. A window starts as wide
# as its types need, or as is almost free. A width of 2 can hold a pair back, which saves so many
# rules that it is worth some work for each type.
_FREE_WORK, _WORK_A_TYPE, _MOST_WORK = 1e5, 600, 2e8

# How much more work than a rule a cut may take. Cuts are asked for far less often.
_CUT_WORK = 30

_NEWTON_STEPS = 8

# Weights on few enough links to have this many states are answered by the exact oracle.
_CORNER_STATES, _MOST_CORNER_STATES = 2**14, 2**20


Witnesses = Apart | Hubs | Overflow | Pools | Trials


def require_reachable(group: Group) -> None:
    """Refuse a group that is too large for the narrowest window, before anything is allocated."""
    pairs, links = sum(group.shape) - len(group.shape), group.memories or len(group.links)
    cells = links * (group.memories or pairs) * (group.max_swaps or 1)
    if cells > MAX_CELLS:
        swaps = " times max_swaps" if group.max_swaps else ""
        raise LimitError(
            f"{group} hold up to {count(pairs, 'pair')}. Links times pairs{swaps} is {cells:,}, "
            f"and the limit is {MAX_CELLS:,}. `simulate boundary` estimates the margin of a larger "
            "switch, with a confidence interval."
        )


class WindowOracle(Oracle):
    """Bounds in polynomial time for a group whose pairs last one slot."""

    exact = False

    def __init__(self, group: Group, width: int | None = None) -> None:
        require_reachable(group)
        self.group, self.layout = group, Layout(group)
        self.single_class: WindowSingleClass = WindowSingleClass(self.layout)
        self._visits = Visits([parts.chances for parts in self.layout.parts])
        # The seed is fixed, so that the same question always gets the same answer.
        self._random = np.random.default_rng(0)
        self._cut_work = _CUT_WORK * _FREE_WORK
        self._use(Window(self.layout, self._visits, width or 1))
        while width is None and (wider := self._wider(self._fair_work())):
            self._use(wider)
        self.size = 500 * len(group.requests)  # What the rules kept between questions take.

    @property
    def width(self) -> int:
        """How many pairs a rule keeps waiting."""
        return self._window.width

    @property
    def rounding(self) -> float:
        """The most that is taken off a rule's service for rounding, as a share."""
        return self._window.rounding

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Answer with a window's best rule. With any leeway, the cut is only a rough one."""
        return self._price(weights, self._lots(1)[0], tolerance)

    def policies(self, queries: Sequence[Floats], guide: Floats | None) -> list[Policy]:
        """Return a rule for each query. The weights `guide`, of any sign, may choose the order."""
        return list(
            map(
                partial(self._policy, thorough=False, guide=guide),
                queries,
                self._lots(len(queries)),
            )
        )

    def cut(self, weights: Floats) -> Cut:
        """Return the lowest bound on h(weights) that any witness gives."""
        if corner := corner_of(self.layout, np.flatnonzero(weights), _CORNER_STATES):
            return Cut(weights, Matcher(corner.group).support(weights[corner.types]))
        return Cut(weights, *self._lowest_bound(weights))

    def cut_along(self, base: Floats, direction: Floats) -> Cut:
        """Return the counting cut that is met first along a direction, as far as a search finds."""
        best = single_class_cut(self.single_class, base, direction)
        for _ in range(_NEWTON_STEPS if base.any() else 1):
            load = base + best.step_length(base, direction) * direction
            found = [counting_cut(self.layout, each) for each in self._separator.candidates(load)]
            if self.group.memories is not None:
                found.append(hubs_cut(self.layout, load))
            tightest = min([best, *found], key=lambda cut: cut.step_length(base, direction))
            if tightest is best:
                break
            best = tightest
        return best

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Widen the window, and let the cuts work harder."""
        if wider := self._wider():
            self._use(wider)
            return True
        harder = self._cut_work < _MOST_WORK
        self._cut_work = _MOST_WORK
        return harder

    def gain_from_widening(self, weights: Floats) -> float:
        """Return the share by which one rule for these weights gains in the next wider window."""
        wider = self._wider()
        if wider is None or not weights.any():
            return 0.0
        gains = _gains(weights, self.group)
        order = self._order(gains, self._lots(1)[0], thorough=False)
        now, then = (
            (weights * window.service(window.route(order), gains)).sum()
            for window in (self._window, wider)
        )
        return float(1 - now / then) if then else 0.0

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Differentiate the bound that `cut` gives, which is h wherever the bounds meet."""
        if corner := corner_of(self.layout, np.flatnonzero(weights), _MOST_CORNER_STATES):
            return self._slopes_in(corner, weights[corner.types])
        return self._slopes_by(self._lowest_bound(weights)[1], weights)

    def slopes_of(self, cut: Cut, mixture: PolicyMixture) -> Floats:
        """Differentiate the very bound that the cut's witness gives."""
        if isinstance(cut.witness, Witnesses):
            return self._slopes_by(cut.witness, cut.weights)
        return self.slopes(cut.weights, mixture)

    def _slopes_by(self, witness: Witnesses, weights: Floats) -> Floats:
        layout, group = self.layout, self.group
        bound = witness.bound(weights, layout.distributions)
        weighted = {link for i in np.flatnonzero(weights) for link in layout.links_of[i]}
        slopes = np.zeros(len(group.links))
        for link in weighted:
            # Between the points where a witness changes its choices, a bound is linear in this.
            step = 1e-6 * group.switch.links[group.links[link]].try_probability
            moved = list(group.distributions)
            moved[link] = moved[link] - step * hardware_of(group.switch).slope(group.links[link])
            slopes[link] = (bound - witness.bound(weights, layout.merged(moved))) / step
        return slopes

    @cached_property
    def _separator(self) -> Separator:
        return Separator(self.layout)

    def _wider(self, work: float = _MOST_WORK) -> Window | None:
        """Return the next window, unless this one holds everything or that one is too dear."""
        if self.width + 1 >= (self.group.memories or self._visits.steps):
            return None
        wider = Window(self.layout, self._visits, self.width + 1)
        fits = wider.width <= WIDEST and wider.entries <= MOST_ENTRIES and wider.work <= work
        return wider if fits else None

    def _fair_work(self) -> float:
        """How much work the next window may take, to be used from the start."""
        if self.width + 1 < self.layout.distinct_sizes[-1]:
            return _MOST_WORK / 10
        return _FREE_WORK + (_WORK_A_TYPE * len(self.group.requests) if self.width == 1 else 0)

    def _lots(self, queries: int) -> Floats:
        return self._random.random((queries, len(self.layout.bundles) + 1))

    def _use(self, window: Window) -> None:
        self._window = window
        self._cut_work = min(max(self._cut_work, _CUT_WORK * window.work), _MOST_WORK)
        self.microseconds = 100 + window.work / 500 + len(self.layout.incidence.bundle) / 30

    def _slopes_in(self, corner: Corner, weights: Floats) -> Floats:
        exact = OneSlotOracle(corner.group)
        mixture = PolicyMixture(corner.group, (exact.price(weights).policy,), np.ones(1))
        slopes = np.zeros(len(self.group.links))
        slopes[np.isin(self.group.links, corner.group.links)] = exact.slopes(weights, mixture)
        return slopes

    def _lowest_bound(self, weights: Floats) -> tuple[float, Witnesses]:
        distributions = self.layout.distributions
        bounds = [(each.bound(weights, distributions), each) for each in self._witnesses(weights)]
        return min(bounds, key=lambda pair: pair[0])

    def _witnesses(self, weights: Floats) -> list[Witnesses]:
        if not weights.any():
            return [Apart(self.layout)]
        tabled = ceilings_for(self.layout, weights, self._cut_work)
        return [pools_of(self.layout, weights > 0), Apart(self.layout), *tabled]

    def _policy(
        self, weights: Floats, lots: Floats, thorough: bool, guide: Floats | None = None
    ) -> Policy:
        gains, window = _gains(weights, self.group), self._window
        order = self._order(gains, lots, thorough, guide)
        policy: Policy = WindowPolicy(
            window, order, gains, window.service(window.route(order), gains)
        )
        if window.sizes != self.layout.distinct_sizes:
            policy = max(
                policy, self.single_class.packing(weights), key=lambda each: weights @ each.service
            )
        return policy

    def _price(self, weights: Floats, lots: Floats, tolerance: float) -> Priced:
        policy = self._policy(weights, lots, thorough=not tolerance)
        if not tolerance:
            return Priced(policy, self.cut(weights))
        return Priced(
            policy,
            Cut(weights, float((weights * self.single_class.rates).sum()), Apart(self.layout)),
        )

    def _order(
        self, gains: Floats, lots: Floats, thorough: bool, guide: Floats | None = None
    ) -> Ints:
        layout, memories = self.layout, self.group.memories
        tried = np.ones(len(layout.bundles), dtype=bool)
        if memories is not None:
            worths = gains * self.single_class.rates / self.group.q
            first = int(np.searchsorted(np.cumsum(worths**4), lots[-1] * (worths**4).sum()))
            tried = ordering.trial(
                layout.incidence, worths, layout.live, layout.memories_used, memories, first
            )
            for witness in self._witnesses(gains) if thorough else ():
                if isinstance(witness, Trials):
                    _, best = witness.best(gains, layout.distributions)
                    if best.size:
                        tried = np.isin(np.arange(len(tried)), best)
        largest = max((2, *self._window.sizes))
        merits = gains if guide is None else _gains(guide, self.group)
        return ordering.path(layout.incidence, merits, layout.live, tried, lots, largest)


def _gains(weights: Floats, group: Group) -> Floats:
    gains = weights * group.q
    return gains / (float(np.abs(gains).max()) or 1.0)
