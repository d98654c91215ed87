"""The two kinds of evidence about the region, both computed outside any solver.

A `Plan` shows that some rates can be served. A `Cut` shows that others cannot.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from capacity.lp.groups import Group
from capacity.lp.rules import Rule
from capacity.model import Switch
from capacity.support import progress
from capacity.support.arrays import Floats

# Each bound is widened by this relative amount. Every sum behind it has only positive terms and
# is a few thousand additions deep at most, so its rounding error is smaller.
ROUNDING = 1e-12

_BLOCK = 128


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


def relative_gap(lower: float, upper: float) -> float:
    """Return the share of `lower` by which `upper` exceeds it."""
    if upper <= lower:
        return 0.0
    return float(upper / lower - 1) if lower > 0 else math.inf


class Witness(Protocol):
    """What lets a verifier recheck a cut without finding h for itself."""

    def entry(self) -> dict[str, Any]:
        """Write itself into a certificate. It must hold for any multiple of the cut."""


@dataclass(frozen=True, eq=False)
class Cut:
    """The inequality weights·λ ≤ bound, where `bound` is proved to be at least h(weights)."""

    weights: Floats
    bound: float
    witness: Witness | None = None

    def scaled(self, divisor: float) -> "Cut":
        """Return the same inequality with both sides divided by a positive number."""
        return replace(self, weights=self.weights / divisor, bound=self.bound / divisor)

    def reach(self, base: Floats, direction: Floats) -> float:
        """Bound the ρ that keeps base + ρ·direction in the region."""
        cost = float(self.weights @ direction)
        return self.room(base) / cost if cost else math.inf

    def room(self, base: Floats) -> float:
        """Return the weight that can still be served beside `base`, erring on the high side."""
        return max(0.0, self.bound * (1 + ROUNDING) - float(self.weights @ base))


@dataclass(frozen=True, eq=False)
class Plan:
    """A group's schedule: in each slot, follow `rules[k]` with chance `shares[k]`."""

    group: Group
    rules: tuple[Rule, ...]
    shares: Floats

    @cached_property
    def service(self) -> Floats:
        """The mean rate at which each type is served."""
        return _mixed(self.rules, self.shares)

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


@dataclass(frozen=True, eq=False)
class Bracket:
    """Bounds on the largest ρ with base + ρ·direction in the region, and the evidence for them.

    Attributes:
        plans: Together they serve base + lower·direction.
        cut: Over all the switch's types. It proves `upper`.
        on_edge: The base is on the boundary, so the plans serve it only to within rounding.
    """

    base: Floats
    direction: Floats
    lower: float
    upper: float
    plans: tuple[Plan, ...]
    cut: Cut
    on_edge: bool


class Solos(Protocol):
    """What each of a group's types can have when it has the switch to itself."""

    @property
    def group(self) -> Group:
        """The group."""

    @property
    def rates(self) -> Floats:
        """The rate at which each type's `rule` serves it: the unit that keeps the LPs scaled."""

    @property
    def ceilings(self) -> Floats:
        """The bound of each type's `cut`."""

    def rule(self, request: int) -> Rule:
        """Return a rule that serves only the group's type number `request`."""

    def cut(self, request: int) -> Cut:
        """Return the cut that has a weight of 1 on that type, and no other."""


class Method(Protocol):
    """A way to solve one group's LP."""

    @property
    def solos(self) -> Solos:
        """What each type can have alone."""

    @property
    def size(self) -> int:
        """How many states it keeps arrays for."""

    @property
    def exact(self) -> bool:
        """Whether its bounds meet, given time."""

    def estimate(self, lower: float, base: Floats, direction: Floats, goal: Goal) -> float | None:
        """Guess the ρ that `stretch` bounded by `lower`, or return None to offer no guess."""

    def cut(self, weights: Floats) -> Cut:
        """Return a cut at these weights, or as near them as the method can."""

    def stretch(self, base: Floats, direction: Floats, goal: Goal) -> Outcome:
        """Look for the largest ρ with base + ρ·direction in the region. `base` must be in it."""


def covering_plan(
    solos: Solos, rules: Sequence[Rule], shares: Floats, wanted: Floats
) -> tuple[Plan, float]:
    """Turn a solver's inexact `shares` into a plan that provably serves `wanted` / overrun.

    Whatever a type is short of is made up by serving it alone for a little longer. That costs as
    much time as the solver's error in units of its solo rate, however small that rate is.
    """
    merged: dict[Rule, float] = defaultdict(float)
    for k in np.flatnonzero(shares > 0).tolist():
        merged[rules[k]] += shares[k]
    rules, times = list(merged), np.array(list(merged.values()))
    served = _mixed(rules, times) if rules else 0.0
    extra = (wanted - served) / solos.rates
    short = np.flatnonzero(extra > 0)
    times = np.append(times, extra[short])
    if not times.size:  # Nothing is wanted, and any rule will do.
        return Plan(solos.group, (solos.rule(0),), np.ones(1)), 1 + ROUNDING
    all_rules = (*rules, *map(solos.rule, short.tolist()))
    total = float(times.sum())
    return Plan(solos.group, all_rules, times / total), max(total, 1.0) * (1 + ROUNDING)


def _mixed(rules: Sequence[Rule], shares: Floats) -> Floats:
    """Add up services a block at a time, since a plan may have as many rules as it has types."""
    blocks = (slice(start, start + _BLOCK) for start in range(0, len(rules), _BLOCK))
    sums = [
        np.einsum("r,rt->t", shares[block], np.array([rule.service for rule in rules[block]]))
        for block in blocks
    ]
    total: Floats = np.sum(sums, axis=0)
    return total


def service_of(switch: Switch, plans: Sequence[Plan]) -> Floats:
    """Return the rate at which the plans of separate groups serve each of the switch's types."""
    rates = np.zeros(len(switch.requests))
    for plan in plans:
        rates[list(plan.group.requests)] = plan.service
    return rates


def solo_cut(solos: Solos, base: Floats, demand: Floats) -> Cut:
    """Return the tightest cut, along `demand`, that says no type beats its rate when alone."""
    room = np.full(len(base), np.inf)
    np.divide(solos.ceilings - base, demand, out=room, where=demand > 0)
    return solos.cut(int(room.argmin()))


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
