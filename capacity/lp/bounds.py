"""Primal and dual evidence about the capacity region Λ, both computed outside any LP solver.

Λ is convex. Its support function is h(w) = max w·λ over λ in Λ, for weights w ≥ 0.

- A `PolicyMixture` shares the time among policies. The rates that it serves are in Λ, so it gives a
  lower bound on a margin.
- A `Cut` is a valid inequality w·λ ≤ bound, with bound ≥ h(w). It gives an upper bound.

Vectors have an entry for each request type of one group of links, in requests a slot.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from capacity.lp.groups import Group
from capacity.model import Switch
from capacity.support.arrays import Floats

# Each bound is widened by this relative amount. Every sum behind it has only positive terms and
# is a few thousand additions deep at most, so its rounding error is smaller.
ROUNDING = 1e-12

_POLICIES_A_BLOCK = 128
_MANY_REPAIRS = 2_000


class Policy(Protocol):
    """A way to run a group's links that ignores the queues: a column of the master LP."""

    @property
    def service(self) -> Floats:
        """The mean rate at which it provably serves each of the group's types."""

    def turn(self, group: Group) -> dict[str, Any] | None:
        """Return its entry in a certificate's schedule, or None to be listed state by state.

        A *turn* is the saved name for one policy of a mixture. The entry's values are plain JSON,
        or a `PolicyMixture` that the policy runs.
        """


class Witness(Protocol):
    """The reason why a cut is valid, which spares a verifier from computing h(w) in full."""

    def entry(self) -> dict[str, Any]:
        """Return its entry in a certificate. It must hold for any multiple of the cut."""


@dataclass(frozen=True, eq=False)
class Cut:
    """The valid inequality weights·λ ≤ bound, where `bound` is proved to be at least h(weights)."""

    weights: Floats
    bound: float
    witness: Witness | None = None

    def scaled(self, divisor: float) -> "Cut":
        """Return the same inequality with both sides divided by a positive number."""
        return replace(self, weights=self.weights / divisor, bound=self.bound / divisor)

    def step_length(self, base: Floats, direction: Floats) -> float:
        """Return the ρ at which base + ρ·direction meets the cut: an upper bound on the margin."""
        cost = float(self.weights @ direction)
        return self.slack(base) / cost if cost else math.inf

    def slack(self, base: Floats) -> float:
        """Return bound − weights·base, rounded up, or 0 if `base` violates the cut."""
        return max(0.0, self.bound * (1 + ROUNDING) - float(self.weights @ base))


@dataclass(frozen=True, eq=False)
class PolicyMixture:
    """A group's schedule: follow `policies[k]` for `shares[k]` of the time.

    `known_service` is its `service`, if that is known without asking every policy.
    """

    group: Group
    policies: tuple[Policy, ...]
    shares: Floats
    known_service: Floats | None = None

    @cached_property
    def service(self) -> Floats:
        """The mean rate at which each type is served: Σ_k shares[k]·policies[k].service."""
        if self.known_service is not None:
            return self.known_service
        return _mixed_service(self.policies, self.shares)

    def blended(self, other: Self, share: float) -> "PolicyMixture":
        """Return the mixture that follows `other` for `share` of the time, and this otherwise."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return PolicyMixture(self.group, self.policies + other.policies, shares)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of maximising objective·x over the x ≥ 0 with base + demands·x in Λ.

    In ray shooting, x is the one number ρ and `demands` is the direction.

    Attributes:
        amounts: The x that the LP solver found, which may be slightly infeasible.
        mixture: It provably serves (base + demands·amounts)/overrun.
        overrun: At least 1, and just above 1 when the solver was accurate.
        cut: The best proof found that the objective can be no larger.
    """

    amounts: Floats
    mixture: PolicyMixture
    overrun: float
    cut: Cut

    @property
    def lower(self) -> float:
        """For a ray from zero, the ρ that the mixture is proved to reach.

        The mixture serves the solver's ρ, `amounts[0]`, scaled down by the factor `overrun` ≥ 1.
        """
        return float(self.amounts[0]) / self.overrun


@dataclass(frozen=True, eq=False)
class Bracket:
    """Bounds on the largest ρ with base + ρ·direction in Λ, for a whole switch, with evidence.

    Attributes:
        mixtures: One for each group of links. Together they serve base + lower·direction.
        cut: Over all the switch's types. It proves `upper`.
        on_edge: The base is on the boundary, so the mixtures serve it only to within rounding.
    """

    base: Floats
    direction: Floats
    lower: float
    upper: float
    mixtures: tuple[PolicyMixture, ...]
    cut: Cut
    on_edge: bool

    def binding(self) -> tuple[PolicyMixture, Cut]:
        """Return the mixture of the group that `cut` belongs to, and the cut in its order."""
        weights = self.cut.weights
        mixture = next(each for each in self.mixtures if each.group.take(weights).any())
        return mixture, replace(self.cut, weights=mixture.group.take(weights))


class SingleClass(Protocol):
    """Single-class capacities: what each type can be served when it has the switch to itself.

    Every LP measures a type's rate in units of this. Real rates run from 1 down to 1e-30, and in
    those units every coefficient lies between 0 and 1.
    """

    @property
    def group(self) -> Group:
        """The links and types that these are capacities of."""

    @property
    def rates(self) -> Floats:
        """For each type, a lower bound on its capacity: what its `policy` serves."""

    @property
    def ceilings(self) -> Floats:
        """For each type, an upper bound on its capacity: the bound of its `cut`."""

    def policy(self, request: int) -> Policy:
        """Return a policy that serves only the group's type number `request`."""

    def cut(self, request: int) -> Cut:
        """Return the cut that has a weight of 1 on that type, and 0 on the others."""


def covering_mixture(
    single_class: SingleClass, policies: Sequence[Policy], shares: Floats, wanted: Floats
) -> tuple[PolicyMixture, float]:
    """Repair an LP solver's inexact `shares`, so that they provably serve `wanted`/overrun.

    A type that falls short is served alone for long enough to make up the difference. The total
    time, which may then pass 1, is the overrun. Returns the rescaled mixture and the overrun.

    `shares[k]` is the time given to `policies[k]`, and `wanted` has a rate for each type.
    """
    time_of: dict[Policy, float] = defaultdict(float)
    for k in np.flatnonzero(shares > 0).tolist():
        time_of[policies[k]] += shares[k]
    used, times = list(time_of), np.array(list(time_of.values()))
    served = _mixed_service(used, times) if used else 0.0

    time_alone = (wanted - served) / single_class.rates
    short = np.flatnonzero(time_alone > 0)
    used += map(single_class.policy, short.tolist())
    times = np.append(times, time_alone[short])
    if not used:  # Nothing is wanted, and any policy will do.
        used, times = [single_class.policy(0)], np.ones(1)

    total = float(times.sum())
    overrun = max(total, 1.0) * (1 + ROUNDING)
    # Each shortfall is made up exactly. To ask so many policies would take types² steps.
    service = np.maximum(served, wanted) / total if len(short) > _MANY_REPAIRS else None
    return PolicyMixture(single_class.group, tuple(used), times / total, service), overrun


def _mixed_service(policies: Sequence[Policy], shares: Floats) -> Floats:
    """Return Σ_k shares[k]·policies[k].service.

    It goes a block at a time, since thousands of policies by thousands of types fill the memory.
    """
    sums = []
    for start in range(0, len(policies), _POLICIES_A_BLOCK):
        block = slice(start, start + _POLICIES_A_BLOCK)
        services = np.array([policy.service for policy in policies[block]])
        sums.append(np.einsum("r,rt->t", shares[block], services))
    total: Floats = np.sum(sums, axis=0)
    return total


def service_of(switch: Switch, mixtures: Sequence[PolicyMixture]) -> Floats:
    """Return the rate at which the mixtures of separate groups serve each of the switch's types."""
    rates = np.zeros(len(switch.requests))
    for mixture in mixtures:
        rates[list(mixture.group.requests)] = mixture.service
    return rates


def single_class_cut(single_class: SingleClass, base: Floats, direction: Floats) -> Cut:
    """Of the cuts λ_i ≤ (type i's capacity alone), return the first that a ray meets."""
    steps = np.full(len(base), np.inf)
    np.divide(single_class.ceilings - base, direction, out=steps, where=direction > 0)
    return single_class.cut(int(steps.argmin()))


def relative_gap(lower: float, upper: float) -> float:
    """Return (upper − lower)/lower, which is 0 if the bounds have met."""
    if upper <= lower:
        return 0.0
    return float(upper / lower - 1) if lower > 0 else math.inf


def simple_weights(weights: Floats, q: Floats, extent: Floats) -> Floats | None:
    """Round a cut's weights so that weights·q are in the ratio of small whole numbers.

    The facets of Λ have such weights, so this strips a solver's noise from them. `extent` is the
    largest rate that each type can have. Returns None if no multiple up to 60 is nearly whole.

    Otherwise the largest of the new weights·q is 1.
    """
    contributions = weights * extent
    # A type that can add almost nothing to weights·λ has a weight that is only noise.
    gains = np.where(contributions > 1e-10 * contributions.max(), weights * q, 0.0)
    multiples = np.arange(1, 61)[:, None] * gains / gains.max()
    fits = np.flatnonzero(np.abs(multiples - multiples.round()).max(axis=1) < 2e-3)
    if not fits.size:
        return None
    whole = multiples[fits[0]].round()
    simple: Floats = whole / whole.max() / q
    return simple
