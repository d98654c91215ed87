"""The two kinds of evidence about the region, both computed outside any solver.

A `Plan` shows that some rates can be served. A `Cut` shows that others cannot.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from capacity.lp.groups import Group
from capacity.lp.oracles.one_slot.rules import GainRule, Rule
from capacity.support import progress
from capacity.support.arrays import Floats

# Each bound is widened by this relative amount. Every sum behind it has only positive terms and
# is a few thousand additions deep at most, so its rounding error is smaller.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Goal:
    """When a search may stop.

    Attributes:
        gap: Stop when the bounds are this near, relative to the lower.
        deadline: Stop when `time.monotonic` passes this.
        settled: Stop when this accepts the lower and the upper bound.
    """

    gap: float
    deadline: float = math.inf
    settled: Callable[[float, float], bool] = lambda lower, upper: False

    def met_by(self, lower: float, upper: float) -> bool:
        """Tell whether the bounds are all that was asked for."""
        return upper - lower <= self.gap * lower or self.settled(lower, upper)

    def stops_at(self, lower: float, upper: float) -> bool:
        """Report the bounds, and tell whether to stop at them."""
        gap = max((upper - lower) / upper, 1e-16) if 0 < upper < math.inf else 1.0
        digits = math.log(gap) / math.log(max(self.gap, ROUNDING))
        progress.report(f"Between {lower:.9g} and {upper:.9g} (gap {gap:.0e})", min(digits, 1.0))
        return self.met_by(lower, upper) or self.expired

    @property
    def expired(self) -> bool:
        """Whether time has run out."""
        return time.monotonic() >= self.deadline


@dataclass(frozen=True, eq=False)
class Cut:
    """The inequality weights·λ ≤ bound, where `bound` is h(weights)."""

    weights: Floats
    bound: float

    def ceiling(self, base: Floats, demands: Floats, objective: Floats) -> float:
        """Bound objective·x over the x ≥ 0 that keep base + demands·x in the region."""
        room = max(0.0, self.bound * (1 + ROUNDING) - float(self.weights @ base))
        terms = zip(objective.tolist(), (self.weights @ demands).tolist(), strict=True)
        return max(room * worth / cost if cost else math.inf for worth, cost in terms if worth > 0)

    def reach(self, base: Floats, direction: Floats) -> float:
        """Bound the ρ that keeps base + ρ·direction in the region."""
        return self.ceiling(base, direction[:, None], np.ones(1))


@dataclass(frozen=True, eq=False)
class Plan:
    """A group's schedule: in each slot, follow `rules[k]` with chance `shares[k]`."""

    group: Group
    rules: tuple[Rule, ...]
    shares: Floats

    @cached_property
    def service(self) -> Floats:
        """The mean rate at which each type is served."""
        service: Floats = self.shares @ np.array([rule.service for rule in self.rules])
        return service

    def blended(self, other: Self, share: float) -> "Plan":
        """Return the plan that follows `other` for `share` of the time, and this one otherwise."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return Plan(self.group, self.rules + other.rules, shares)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where the search for the best x, with base + demands·x in the region, ended.

    Attributes:
        amounts: The solver's x.
        plan: Serves base + demands·amounts in `overrun` slots for each slot there is.
        overrun: Just above 1 when the solver was accurate.
        cut: The best proof found that x can be no better.
    """

    amounts: Floats
    plan: Plan
    overrun: float
    cut: Cut


def covering_plan(
    group: Group, rules: Sequence[Rule], shares: Floats, wanted: Floats
) -> tuple[Plan, float]:
    """Turn a solver's inexact `shares` into a plan that provably serves `wanted` / overrun.

    Whatever a type is short of is made up by serving it alone for a little longer. That costs as
    much time as the solver's error in units of `solo`, however small the type's rate is.
    """
    used = np.flatnonzero(shares > 0)
    rules, times = [rules[k] for k in used.tolist()], shares[used]
    served = times @ np.array([rule.service for rule in rules]) if rules else 0.0
    extra = (wanted - served) / group.solo
    short = np.flatnonzero(extra > 0)
    times = np.append(times, extra[short])
    if not times.size:  # Nothing is wanted, and any rule will do.
        return Plan(group, (solo_rule(group, 0),), np.ones(1)), 1 + ROUNDING
    all_rules = (*rules, *(solo_rule(group, int(i)) for i in short))
    total = float(times.sum())
    return Plan(group, all_rules, times / total), max(total, 1.0) * (1 + ROUNDING)


def solo_rule(group: Group, request: int) -> GainRule:
    """Return the rule that serves only the group's type number `request`."""
    gains = np.zeros(len(group.requests))
    gains[request] = 1.0
    everything = np.ones(len(group.links), dtype=bool)
    tried = everything if group.memories is None else group.needs[request]
    return GainRule(tried, gains, gains * group.solo)


def solo_cut(group: Group, base: Floats, demand: Floats) -> Cut:
    """Return the tightest cut, along `demand`, that says no type beats its rate when alone."""
    room = np.divide(group.solo - base, demand, out=np.full(len(base), np.inf), where=demand > 0)
    alone = solo_rule(group, int(room.argmin()))
    return Cut(alone.gains, float(alone.service.max()))


def simple_weights(weights: Floats, q: Floats, extent: Floats) -> Floats | None:
    """Return nearby weights that are small whole multiples of one number per swap, if there are.

    The facets of the region have such weights, so this strips a solver's noise from them. `extent`
    is the largest rate that each type can have.
    """
    felt = weights * extent
    gains = np.where(felt > 1e-10 * felt.max(), weights * q, 0.0)
    multiples = np.arange(1, 61)[:, None] * gains / gains.max()
    fits = np.flatnonzero(np.abs(multiples - multiples.round()).max(axis=1) < 2e-3)
    if not fits.size:
        return None
    whole = multiples[fits[0]].round()
    simple: Floats = whole / whole.max() / q
    return simple
