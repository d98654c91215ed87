"""Heuristic pricing for a large group: a window policy from below, and a witnessed cut from above.

    weights·(the window policy's service)  ≤  h(weights)  ≤  the cut's bound

A wider window narrows the gap from both sides, and costs more. Weights on only a few links are
bounded exactly, on the *sub-switch* that their types induce: a cut on some types when they are
alone is valid in the whole group too.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capacity.lp.bounds import Cut, Policy, PolicyMixture, single_class_cut
from capacity.lp.groups import Group, group_of
from capacity.lp.models.one_slot.matcher import Matcher
from capacity.lp.models.one_slot.oracle import OneSlotOracle
from capacity.lp.models.window.bundles import BundledGroup
from capacity.lp.models.window.counting_cuts import (
    CountingWitness,
    Separator,
    counting_cut,
    counting_witness,
)
from capacity.lp.models.window.hubs import HubWitness, hub_cut
from capacity.lp.models.window.ordering import assign_memories, greedy_order
from capacity.lp.models.window.policies import Window, WindowPolicy, WindowSingleClass
from capacity.lp.models.window.priority import greedy_priority
from capacity.lp.models.window.relaxations import (
    MemoryAssignmentWitness,
    OverflowWitness,
    SingleClassWitness,
    tabulated_witnesses,
)
from capacity.lp.models.window.states import MOST_ENTRIES, WIDEST, VisitScheduler
from capacity.lp.protocols import Oracle, Priced
from capacity.model import hardware_of
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.deadlines import NEVER, Deadline
from capacity.support.errors import LimitError
from capacity.support.text import count

# Links × the most pairs that they hold in all × max_swaps: the narrowest window's table of moves.
MAX_CELLS = 2**27

# Work is counted in moves compared, each of which takes about two nanoseconds. A window starts as
# wide as its types need, or as is almost free. A width of 2 can hold a pair back, which saves so
# many policies that it is worth some work for each type.
_FREE_WORK, _WORK_A_TYPE, _MOST_WORK = 1e5, 600, 2e8

# How many times the work of a policy a cut may take. Cuts are asked for far less often.
_CUT_WORK_RATIO = 30

_MOST_NEWTON_STEPS = 8

# Weights whose sub-switch has at most so many states get an exact cut, or exact derivatives.
_SUBSWITCH_STATES, _MOST_SUBSWITCH_STATES = 2**14, 2**20

# With these, a sub-switch is solved in about half a second. The work is its states times its types.
_MOST_SUBSWITCH_TYPES, _MOST_SUBSWITCH_WORK = 120, 2**22

WindowWitness = (
    CountingWitness | HubWitness | MemoryAssignmentWitness | OverflowWitness | SingleClassWitness
)


def require_window_fits(group: Group) -> None:
    """Refuse a group that is too large for the narrowest window, before anything is allocated.

    A window policy sees the pairs one by one, and keeps a few waiting. Keeping just one, it has a
    move for each link that the waiting pair may be on, each pair that comes, and each count of
    swaps left. Limited memories cap both the links and the pairs.
    """
    # A link's `shape` is one more than the most pairs that it holds.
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
    """Bounds h below by policies that keep a few pairs waiting (a window), and above by cuts."""

    exact = False

    def __init__(self, group: Group, width: int | None = None) -> None:
        """Start with a window of `width`, or by default with the widest that is still cheap."""
        require_window_fits(group)
        self.group, self.bundled = group, BundledGroup(group)
        self.single_class: WindowSingleClass = WindowSingleClass(self.bundled)
        self._scheduler = VisitScheduler([parts.chances for parts in self.bundled.parts])
        # The seed is fixed, so that the same question always gets the same answer.
        self._random = np.random.default_rng(0)
        self._cut_work = _CUT_WORK_RATIO * _FREE_WORK
        self._use(Window(self.bundled, self._scheduler, width or 1))
        while width is None and (wider := self._wider(self._starting_work())):
            self._use(wider)
        self.size = 500 * len(group.requests)  # What the policies of a warm start take.

    @property
    def width(self) -> int:
        """How many pairs a policy keeps waiting."""
        return self._window.width

    @property
    def rounding(self) -> float:
        """The most that is taken off a policy's service for rounding, as a share."""
        return self._window.rounding

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Return the window's best policy for a heuristic order of the links, and a cut.

        Any nonzero `tolerance` asks for speed: the cut then only adds up single-class capacities.
        """
        policy = self._policy(weights, self._random_keys(), thorough=not tolerance)
        if not tolerance:
            return Priced(policy, self.cut(weights))
        bound = float((weights * self.single_class.rates).sum())
        return Priced(policy, Cut(weights, bound, SingleClassWitness(self.bundled)))

    def policy(self, weights: Floats, order_by: Floats | None) -> Policy:
        """Return a window's best policy for `weights`, without the cost of a cut.

        The policy visits the links in an order that suits the weights `order_by`, of any sign, or
        `weights` if that is None.
        """
        return self._policy(weights, self._random_keys(), thorough=False, order_by=order_by)

    def cut(self, weights: Floats) -> Cut:
        """Bound h(weights): exactly if they fall on few links, and else by the best witness.

        A witness is a dual certificate: the proof of a cut. The exact value comes from the weighted
        types and their links, as a switch apart.
        """
        weighted = np.flatnonzero(weights)
        if subswitch := _induced_subswitch(self.bundled, weighted, _SUBSWITCH_STATES):
            return Cut(weights, Matcher(subswitch.group).support(weights[subswitch.types]))
        return Cut(weights, *self._lowest_bound(weights))

    def cut_along(self, base: Floats, direction: Floats) -> Cut:
        """Look for the counting or hub cut that the ray base + ρ·direction meets first.

        This is Newton's method for a least ratio (Dinkelbach 1967): separate at the point where the
        ray meets the best cut so far, and repeat. From a base of 0, all such points look alike. A
        counting cut bounds some types' swaps by the pairs on their links. A hub cut says that the
        times for which links need a memory must fit in the memories.
        """
        best = single_class_cut(self.single_class, base, direction)
        for _ in range(_MOST_NEWTON_STEPS if base.any() else 1):
            load = base + best.step_length(base, direction) * direction
            found = [counting_cut(self.bundled, each) for each in self._separator.candidates(load)]
            if self.group.memories is not None:
                found.append(hub_cut(self.bundled, load))
            tightest = min([best, *found], key=lambda cut: cut.step_length(base, direction))
            if tightest is best:
                break
            best = tightest
        return best

    def refine(self, deadline: Deadline = NEVER) -> bool:
        """Widen the window, or failing that allow cuts the most work. False if neither is left.

        A wider window keeps one more pair waiting. `_cut_work` is the budget for proving one cut.
        Nothing is searched for, so `deadline` is there only for the `Oracle` contract.
        """
        if wider := self._wider():
            self._use(wider)
            return True
        was_limited = self._cut_work < _MOST_WORK
        self._cut_work = _MOST_WORK
        return was_limited

    def gain_from_widening(self, weights: Floats) -> float:
        """Estimate the share by which weights·service would rise with a window one place wider.

        It solves both windows for one random order of the links. It is 0 if none wider fits.
        """
        wider = self._wider()
        if wider is None or not weights.any():
            return 0.0
        gains = _normalised_gains(weights, self.group)
        keys = self._random_keys()
        order = self._order(gains, self._bundles_to_try(gains, keys[-1], thorough=False), keys)
        now, widened = (
            (weights * window.service(window.visits(order), gains)).sum()
            for window in (self._window, wider)
        )
        return float(1 - now / widened) if widened else 0.0

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Differentiate the bound on h(weights) in each link's chance that one try succeeds.

        The bound is that of `cut`, which is h wherever the bounds on a margin meet. A witness is a
        dual certificate: the proof of a cut. `mixture` is there only for the `Oracle` contract.
        """
        weighted = np.flatnonzero(weights)
        if subswitch := _induced_subswitch(self.bundled, weighted, _MOST_SUBSWITCH_STATES):
            return self._exact_slopes(subswitch.group, weights[subswitch.types])
        _, witness = self._lowest_bound(weights)
        return self._witness_slopes(witness, weights)

    def slopes_of(self, cut: Cut, mixture: PolicyMixture) -> Floats:
        """Differentiate a cut's own bound in each link's chance that one try succeeds.

        That needs its witness, the proof of the bound. A cut without one is bounded afresh.
        """
        if isinstance(cut.witness, WindowWitness):
            return self._witness_slopes(cut.witness, cut.weights)
        return self.slopes(cut.weights, mixture)

    def _exact_slopes(self, subgroup: Group, weights: Floats) -> Floats:
        """Differentiate h in each link's chance, by the exact oracle on a sub-switch.

        `weights` are on the types of `subgroup`. Links outside it have a derivative of 0.
        """
        exact = OneSlotOracle(subgroup)
        mixture = PolicyMixture(subgroup, (exact.price(weights).policy,), np.ones(1))
        slopes = np.zeros(len(self.group.links))
        slopes[np.isin(self.group.links, subgroup.links)] = exact.slopes(weights, mixture)
        return slopes

    def _witness_slopes(self, witness: WindowWitness, weights: Floats) -> Floats:
        """Differentiate a witness's bound in each link's chance, by a backward difference.

        A witness is a cut's proof, which can recompute its bound from any distributions of pairs.
        It takes one for each bundle (links that the same types use), which `merged` gives.
        """
        bundled, group = self.bundled, self.group
        bound = witness.bound(weights, bundled.distributions)
        weighted_links = {link for i in np.flatnonzero(weights) for link in bundled.links_of[i]}
        slopes = np.zeros(len(group.links))
        for link in weighted_links:
            # Between the points where a witness changes its choices, a bound is linear in this.
            step = 1e-6 * group.switch.links[group.links[link]].try_probability
            moved = list(group.distributions)
            moved[link] = moved[link] - step * hardware_of(group.switch).slope(group.links[link])
            slopes[link] = (bound - witness.bound(weights, bundled.merged(moved))) / step
        return slopes

    @cached_property
    def _separator(self) -> Separator:
        """The heuristic that finds sets of types whose total swaps are nearest to their limit."""
        return Separator(self.bundled)

    def _wider(self, work: float = _MOST_WORK) -> Window | None:
        """Return the window one place wider, unless this one is exact or that one passes `work`.

        Otherwise it returns None, as it does if the tables would be too large. `work` counts the
        moves compared in one backward induction.
        """
        # A window is exact if, with the new pair, it holds all the pairs that a slot can have.
        if self.width + 1 >= (self.group.memories or self._scheduler.steps):
            return None
        wider = Window(self.bundled, self._scheduler, self.width + 1)
        fits = wider.width <= WIDEST and wider.entries <= MOST_ENTRIES and wider.work <= work
        return wider if fits else None

    def _starting_work(self) -> float:
        """Return how much work the next wider window may take, if it is to be used from the start.

        Work is the moves compared in one backward induction. Much more is allowed while some type
        needs more pairs than the present window and a new pair make. Some more is allowed for going
        from a width of 1 to 2, which saves many policies.
        """
        if self.width + 1 < self.bundled.distinct_sizes[-1]:
            return _MOST_WORK / 10
        return _FREE_WORK + (_WORK_A_TYPE * len(self.group.requests) if self.width == 1 else 0)

    def _use(self, window: Window) -> None:
        """Price with this window from here on, and let the work of a cut keep pace with it."""
        self._window = window
        self._cut_work = min(max(self._cut_work, _CUT_WORK_RATIO * window.work), _MOST_WORK)
        # One pricing: an overhead, 2 ns for each move compared, and the ordering of the links.
        self.microseconds = 100 + window.work / 500 + len(self.bundled.incidence.bundle) / 30

    def _lowest_bound(self, weights: Floats) -> tuple[float, WindowWitness]:
        """Return the lowest bound on h(weights) that an affordable witness gives, with it.

        A witness is a dual certificate: the proof of a cut.
        """
        distributions = self.bundled.distributions
        bounds = [(each.bound(weights, distributions), each) for each in self._witnesses(weights)]
        return min(bounds, key=lambda pair: pair[0])

    def _witnesses(self, weights: Floats) -> Sequence[WindowWitness]:
        """List the witnesses that can bound h(weights) within the work allowed for a cut.

        A witness is the proof of a cut. Two cheap ones are offered, by counting pairs and by adding
        single-class capacities, and then those that fill a table by dynamic programming.
        """
        single_class = SingleClassWitness(self.bundled)
        if not weights.any():
            return [single_class]
        tabulated = tabulated_witnesses(self.bundled, weights, self._cut_work)
        return [counting_witness(self.bundled, weights > 0), single_class, *tabulated]

    def _random_keys(self) -> Floats:
        """Draw a policy's random numbers: one for each bundle's order, and one for the memories.

        All are uniform on [0, 1). A bundle is a set of links that the same types use.
        """
        return self._random.random(len(self.bundled.bundles) + 1)

    def _policy(
        self, weights: Floats, keys: Floats, thorough: bool, order_by: Floats | None = None
    ) -> Policy:
        """Choose bundles and their order by heuristics, then solve the window's MDP for `weights`.

        `keys` are the heuristics' random numbers, and `thorough` asks for the best set of bundles
        if that is affordable. The order suits the weights `order_by`, if they are given. A bundle
        is a set of links that the same types use. Only the bundles `tried` get a memory.
        """
        gains, window = _normalised_gains(weights, self.group), self._window
        tried = self._bundles_to_try(gains, keys[-1], thorough)
        order_gains = gains if order_by is None else _normalised_gains(order_by, self.group)
        order = self._order(order_gains, tried, keys)
        policy = WindowPolicy(window, order, gains, window.service(window.visits(order), gains))
        if window.sizes == self.bundled.distinct_sizes:
            return policy
        # Some types are too large for the window, so a policy that lists types may do better.
        policies: list[Policy] = [policy, self.single_class.greedy_packing(weights)]
        if self.group.memories is None and self.group.max_swaps is None:
            policies.append(greedy_priority(self.bundled, self.single_class.rates, weights))
        return max(policies, key=lambda each: float(weights @ each.service))

    def _bundles_to_try(self, gains: Floats, uniform: float, thorough: bool) -> Bools:
        """Choose the bundles that get a memory: all of them, unless memories are limited.

        If `thorough`, every choice is compared, where that is affordable. Otherwise a local search
        starts from a type that the random number `uniform` picks, favouring those of most worth. A
        bundle is a set of links that the same types use. A type's worth is its mean gain if it is
        served alone.
        """
        bundled, memories = self.bundled, self.group.memories
        if memories is None:
            return np.ones(len(bundled.bundles), dtype=bool)
        for witness in self._witnesses(gains) if thorough else ():
            if isinstance(witness, MemoryAssignmentWitness):
                _, best = witness.best(gains, bundled.distributions)
                if best.size:
                    return np.isin(np.arange(len(bundled.bundles)), best)
        worths = gains * self.single_class.rates / self.group.q
        odds = worths**4  # A high power, so that the draw is nearly always one of the best.
        first = int(np.searchsorted(np.cumsum(odds), uniform * odds.sum()))
        costs = bundled.memories_used
        return assign_memories(bundled.incidence, worths, bundled.live, costs, memories, first)

    def _order(self, gains: Floats, tried: Bools, keys: Floats) -> Ints:
        """Order the bundles `tried` so that those of types with high gains come close together.

        A bundle is a set of links that the same types use. `keys` are random numbers, which pick
        the first and break ties. Types too large for the window are ignored.
        """
        largest = max((2, *self._window.sizes))
        return greedy_order(self.bundled.incidence, gains, self.bundled.live, tried, keys, largest)


def _normalised_gains(weights: Floats, group: Group) -> Floats:
    """Return what a swap of each type earns, weight·q, scaled so that the largest in size is 1."""
    gains = weights * group.q
    return gains / (float(np.abs(gains).max()) or 1.0)


class SubSwitch(NamedTuple):
    """Some types and their links as a group apart, and each type's position in the whole group."""

    group: Group
    types: Ints


def busiest_subswitch(
    bundled: BundledGroup, weighted_demand: Floats, most_states: int
) -> SubSwitch | None:
    """Return the sub-switch induced by the links of the types with the largest price × demand.

    Links are added while they have at most `most_states` states, and fewer if the sub-switch would
    be slow to solve. It has the types that need no other links, or is None if there are none.
    """
    links: set[int] = set()
    largest_first = np.argsort(-weighted_demand, kind="stable").tolist()
    for i in largest_first[: min(_MOST_SUBSWITCH_TYPES, np.count_nonzero(weighted_demand))]:
        if _state_count(bundled.group, links.union(bundled.links_of[i])) <= most_states:
            links.update(bundled.links_of[i])
    inside = [i for i in largest_first if links.issuperset(bundled.links_of[i])]
    inside = inside[:_MOST_SUBSWITCH_TYPES]
    if _state_count(bundled.group, links) * len(inside) > _MOST_SUBSWITCH_WORK:
        return busiest_subswitch(bundled, weighted_demand, most_states // 2)
    return _induced_subswitch(bundled, np.sort(inside), most_states)


def _induced_subswitch(bundled: BundledGroup, types: Ints, most_states: int) -> SubSwitch | None:
    """Return these types and their links as a group apart, or None if it is empty or too large.

    It is too large with too many types, or if exact pricing needs more than `most_states` states.
    """
    group = bundled.group
    links = {link for i in types.tolist() for link in bundled.links_of[i]}
    if not 0 < len(types) <= _MOST_SUBSWITCH_TYPES or _state_count(group, links) > most_states:
        return None
    return SubSwitch(group_of(group.switch, [group.requests[i] for i in types]), types)


def _state_count(group: Group, links: set[int]) -> int:
    """Count the exact oracle's states on these links: their T-states × the counts of swaps left."""
    # shape[link] is how many counts of pairs a link can hold. `max_swaps` is None for no limit.
    return math.prod(group.shape[link] for link in links) * (1 + (group.max_swaps or 0))
