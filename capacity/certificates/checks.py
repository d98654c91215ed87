"""What every check shares: how it rejects a proof, what it returns, and exact probabilities."""

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np

from capacity.support.arrays import Floats

# No sum in floating point loses more than this to underflow, if its largest weight is 1.
_UNDERFLOW = Fraction(1, 10**280)

# A table's shares are rounded when written, so its service is this near what was recorded.
_RECORDED_TO = Fraction(1, 10**9)


class FlawError(Exception):
    """The certificate is well formed, but does not prove its claim."""


class Service(NamedTuple):
    """What one policy is proved to serve while it runs.

    Attributes:
        rates: Requests a slot, by the type's position in the switch.
        most_swaps: The most swaps that it can attempt in a slot.
        exact: Whether it was checked with no floating-point arithmetic.
    """

    rates: Mapping[int, Fraction | float]
    most_swaps: int
    exact: bool = True


class SupportBound(NamedTuple):
    """A proved upper bound on h(weights), the most weight that any policy can serve in a slot.

    `exact` tells whether it was found with no floating-point arithmetic.
    """

    bound: Fraction
    exact: bool = True


class ScheduleService(NamedTuple):
    """What a whole schedule is proved to serve, by the type's position. The rest get nothing."""

    rates: Mapping[int, Fraction]
    exact: bool = True


class Evidence(Protocol):
    """A certificate's schedule and witness, as one model of a switch or a network reads them."""

    def service(self) -> ScheduleService:
        """Check that the schedule can be run, and return what it serves."""

    def support_bound(self, weights: Mapping[int, float]) -> SupportBound:
        """Bound h(weights), given only the positive weights of types that can be served."""


def in_doubles(weights: Mapping[int, float], h: Callable[[Floats], float]) -> SupportBound:
    """Evaluate the support function `h` in floating point, with the weights scaled to under 1."""
    vector = np.array(list(weights.values()))
    # Scaling by a power of two is exact, and keeps any weights clear of overflow and underflow.
    _, exponent = math.frexp(vector.max())
    scaled_support = h(np.ldexp(vector, -exponent))
    return SupportBound(Fraction(scaled_support) * Fraction(2) ** exponent, exact=False)


def with_underflow(found: SupportBound, weights: Mapping[int, float]) -> Fraction:
    """Return a bound on h(weights), plus the most that floating point can have lost of it."""
    return (
        found.bound if found.exact else found.bound + _UNDERFLOW * Fraction(max(weights.values()))
    )


def is_as_recorded(rate: Fraction, recorded: float) -> bool:
    """Tell whether a rate that was worked out matches the one that the file records."""
    return abs(rate - Fraction(recorded)) <= _RECORDED_TO * rate


def require(holds: bool, flaw: str) -> None:
    """Reject the certificate, giving `flaw` as the reason, unless `holds`."""
    if not holds:
        raise FlawError(flaw)


def require_shares(shares: Sequence[Fraction], whose: str) -> None:
    """Check that shares of the time are at least 0 and add up to at most 1. The rest is idle."""
    require(
        min(shares, default=0) >= 0 and sum(shares) <= 1,
        f"the shares of {whose} are not chances that add up to at most 1",
    )


def exact_chances(distribution: Sequence[float]) -> list[Fraction]:
    """Return a distribution as fractions, its largest entry adjusted so that the sum is 1."""
    chances = [Fraction(chance) for chance in distribution]
    chances[chances.index(max(chances))] += 1 - sum(chances)
    return chances
