"""Climbing from cheap rules and cuts to dear ones, only as far as a question needs.

First come counting cuts and a narrow window. If a gap is left, a group within the exact oracle's
reach goes on to that. Any other tries exact cuts on its tightest links, and wider windows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from capacity.lp.bounds import Cut, Outcome, PolicyMixture
from capacity.lp.column_generation import ColumnGeneration, GroupSolver
from capacity.lp.groups import Group
from capacity.lp.models.one_slot.oracle import OneSlotOracle
from capacity.lp.models.window.corners import Corner, tightest_corner
from capacity.lp.models.window.mixing import Mixer
from capacity.lp.models.window.oracle import WindowOracle
from capacity.lp.models.window.rays import maximise_by_rays
from capacity.lp.step_length import room_of
from capacity.lp.stopping import StoppingRule
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline

# Up to this many types, a solve of the master LP takes well under a second. With few memories, a
# rule serves only a few types, and the master can take more.
_MASTER_TYPES, _SPARSE_MASTER_TYPES, _FEW_MEMORIES = 300, 1_000, 6

# The share by which a mixture's error must keep falling: where the master can take over, and where
# nothing can.
_BRISK, _STEADY = 0.5, 0.15

# The master has stalled when this many rounds close less than a tenth of the gap.
_STALL_ROUNDS = 25

# Each corner that is solved exactly has eight times the states of the last. It is tried only if it
# holds this share of what the prices are felt on.
_FIRST_CORNER_STATES, _MOST_CORNER_STATES, _LEAST_FELT = 2**8, 2**20, 0.2

# A window is widened as soon as that would close this share of the gap.
_WIDENING_PAYS = 0.15

_FEW_COLUMNS = 3

# A plan serves a base if it comes this near, as an anchor's does on the boundary.
_NEARLY = 1 - 1e-11


class Ladder(GroupSolver):
    """A generator that starts every margin with window rules. Its oracle is the last resort."""

    _corner_states = _FIRST_CORNER_STATES

    @cached_property
    def _window(self) -> WindowOracle:
        return self.oracle if isinstance(self.oracle, WindowOracle) else WindowOracle(self.group)

    def cut(self, weights: Floats) -> Cut:
        """Return a cut at these weights, without asking again for one that is known."""
        for cut in self.warm.cuts:
            scaled = cut.scaled(cut.weights.max() / weights.max())
            if np.allclose(scaled.weights, weights, rtol=1e-14, atol=0):
                return scaled
        return super().cut(weights) if self.exact else self._window.cut(weights)

    def maximise(
        self, search: ColumnGeneration, objective: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Mix window rules along one direction, or along a few in turn."""
        base, demands = search.base, search.demands
        if len(objective) == 1:
            worth = float(objective[0])
            along = replace(
                stopping, settled=lambda low, high: stopping.settled(worth * low, worth * high)
            )
            outcome = self._climb(base, demands[:, 0], along)
            self.warm.keep_outcome(outcome)
            return outcome
        if self.exact or (_suits_master(self.group) and len(objective) > _FEW_COLUMNS):
            return search.run(objective, stopping)
        return maximise_by_rays(self, self._window.cut_along, search, objective, stopping)

    def _climb(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Outcome:
        mixer = Mixer(self._window, base, direction, stopping, self._mixture_for(base, stopping))
        mixer.consider(self.warm.cuts)
        if self.warm.last_mixture is not None:
            mixer.start_from(self.warm.last_mixture)
        cuts_near = partial(
            self._cuts_near, base=base, direction=direction, deadline=stopping.deadline
        )
        has_master = self.exact or _suits_master(self.group)
        pace = _BRISK if has_master else _STEADY
        mixer.aim_at_cut(pace)
        while not mixer.done and mixer.consider(cuts_near(mixer.prices, upper=mixer.upper)):
            mixer.aim_at_cut(pace)
        if has_master and not mixer.done:
            return self._by_master(mixer.outcome(), base, direction, stopping)
        while not mixer.done:
            gain = self._window.gain_from_widening(mixer.prices)
            mixer.aim_lower(pace, until_gap=gain / _WIDENING_PAYS)
            if mixer.done:
                break
            if not mixer.consider(cuts_near(mixer.prices, upper=mixer.upper)):
                if not self._window.refine():
                    break
                mixer.aim_at_cut(pace)
        return mixer.outcome()

    def _mixture_for(self, base: Floats, stopping: StoppingRule) -> PolicyMixture | None:
        """Return a plan that serves the base, unless that is zero."""
        if not base.any():
            return None
        if self.warm.last_mixture is None or room_of(self.warm.last_mixture, base) < _NEARLY:
            roomy = StoppingRule(
                1e-10, stopping.deadline, lambda low, high: low - 1 > (high - 1) / 2 > 0
            )
            with progress.watch(None):
                self.shoot_ray(0 * base, base, roomy)
        return self.warm.last_mixture

    def _cuts_near(
        self, prices: Floats, base: Floats, direction: Floats, upper: float, deadline: Deadline
    ) -> list[Cut]:
        """Bound h at the prices, and solve the links that they weigh most as a switch apart."""
        if not prices.any():
            return []
        cuts, felt = [self._window.cut(prices)], prices * (base + upper * direction)
        worthwhile = StoppingRule(1e-10, deadline, lambda low, high: low >= upper * (1 - 1e-10))
        self._corner_states = min(8 * self._corner_states, _MOST_CORNER_STATES)
        corner = tightest_corner(self._window.layout, felt, self._corner_states)
        promising = corner is not None and felt[corner.types].sum() >= _LEAST_FELT * felt.sum()
        if corner and promising and direction[corner.types].any() and not worthwhile.expired:
            cuts.append(_cut_of(corner, base, direction, worthwhile))
        return cuts

    def _by_master(
        self, outcome: Outcome, base: Floats, direction: Floats, stopping: StoppingRule
    ) -> Outcome:
        """Go on by column generation. A window is widened whenever that stalls."""
        self.warm.keep_outcome(outcome)
        search = self.search(base, direction[:, None])
        while True:
            settled = stopping.settled if self.exact else _or_stalled(stopping.settled)
            found = search.run(np.ones(1), replace(stopping, settled=settled))
            outcome = replace(max(outcome, found, key=lambda each: each.lower), cut=found.cut)
            upper = found.cut.step_length(base, direction)
            if self.exact or stopping.stops_at(outcome.lower, upper):
                return outcome
            self.warm.cuts.extend(
                self._cuts_near(search.prices, base, direction, upper, stopping.deadline)
            )
            cut = min(found.cut, *self.warm.cuts, key=lambda cut: cut.step_length(base, direction))
            outcome = replace(outcome, cut=cut)
            if (
                stopping.met_by(outcome.lower, cut.step_length(base, direction))
                or not self.oracle.refine()
            ):
                return outcome


def _suits_master(group: Group) -> bool:
    sparse = group.memories is not None and group.memories <= _FEW_MEMORIES
    return len(group.requests) <= (_SPARSE_MASTER_TYPES if sparse else _MASTER_TYPES)


def _cut_of(corner: Corner, base: Floats, direction: Floats, stopping: StoppingRule) -> Cut:
    solver, types = GroupSolver(OneSlotOracle(corner.group)), corner.types
    with progress.watch(None):
        cut = solver.shoot_ray(base[types], direction[types], stopping).cut
    weights = np.zeros(len(base))
    weights[types] = cut.weights
    return Cut(weights, cut.bound)


def _or_stalled(settled: Callable[[float, float], bool]) -> Callable[[float, float], bool]:
    gaps: list[float] = []

    def stops(lower: float, upper: float) -> bool:
        gaps.append(upper - lower)
        stalled = len(gaps) > _STALL_ROUNDS and gaps[-1] > 0.9 * gaps[-1 - _STALL_ROUNDS]
        return stalled or settled(lower, upper)

    return stops
