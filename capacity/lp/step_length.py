"""The lower bound on a margin that a policy mixture gives, for searches that have no master LP.

A mixture runs for a time t and serves s. To serve base + a·direction in full, each type i that
falls short is then served alone, at its single-class rate r_i. That takes the total time

    T(a) = t + Σ_i max(0, base_i + a·direction_i − s_i)/r_i,

which is convex and piecewise linear in a. If the *overrun* T is above 1, the schedule is scaled
down by it, and so no longer serves the base. An *interior mixture*, which serves m·base for some
m > 1, is blended in to make that up. The step length is then

    ρ = a/(T + (T − 1)/(m − 1)),

which is a/T for a base of zero. The best a is at a breakpoint of T, or where T = 1.
"""

import math
from collections.abc import Sequence

import numpy as np

from capacity.lp.bounds import (
    ROUNDING,
    Cut,
    Outcome,
    Policy,
    PolicyMixture,
    SingleClass,
    covering_mixture,
)
from capacity.support.arrays import Floats

# The least m. A base nearer to the boundary than this is served only to within this factor.
_LEAST_BASE_MULTIPLE = 1 + 1e-10


class Incumbent:
    """Of the mixtures offered so far, the one with the largest step length ρ along a ray.

    Attributes:
        lower: That ρ, but for rounding. Only `outcome` proves anything.
    """

    def __init__(
        self,
        single_class: SingleClass,
        base: Floats,
        direction: Floats,
        interior: PolicyMixture | None,
    ) -> None:
        """Start on the ray base + ρ·direction, from the schedule that serves one type at a time.

        `interior` is a mixture that serves the base, ideally with a surplus. It may be None if the
        base is 0. `_base_multiple` is the m for which it serves m·base.
        """
        self._single_class, self._interior = single_class, interior
        self._base, self._direction = base, direction
        self._base_multiple = math.inf
        if interior is not None:
            self._base_multiple = max(multiple_served(interior, base), _LEAST_BASE_MULTIPLE)
        self.lower = self._amount = 0.0
        self._policies: Sequence[Policy] = ()
        self._times = np.empty(0)
        self.offer((), np.empty(0), np.zeros(len(base)))  # Serve every type alone, in turn.

    def offer(self, policies: Sequence[Policy], shares: Floats, service: Floats) -> None:
        """Make the mixture with these shares and this service the incumbent, if its ρ is larger.

        Where it nearly serves the base, running it for a time over 1 may be cheaper than serving
        the shortfalls one type at a time. So up to three running times are tried.
        """
        # Running for `longest` would cover the base of every type that has over half of it already.
        nearly_served = (self._base > 0) & (service > self._base / 2)
        longest = float((self._base[nearly_served] / service[nearly_served]).max(initial=1.0))
        for time in {1.0, longest, 1 + (longest - 1) / 4}:
            lower, amount = self._best_step(time * service, time if policies else 0.0)
            if lower > self.lower:
                self.lower, self._amount = lower, amount
                self._policies, self._times = tuple(policies), time * shares

    def outcome(self, cut: Cut) -> Outcome:
        """Repair the incumbent's shortfalls, and return it with its proved ρ and with `cut`.

        A type that falls short is served alone, so the total time, the *overrun*, may pass 1.
        Scaling it back to 1 underserves the base, so the interior mixture (which serves
        `_base_multiple` times the base) is blended in.
        """
        amount = self._amount
        wanted = self._base + amount * self._direction
        mixture, overrun = covering_mixture(self._single_class, self._policies, self._times, wanted)
        if self._interior is None:
            return Outcome(np.array([amount]), mixture, overrun, cut)

        # The interior mixture's surplus makes up for what the overrun takes from the base.
        # Its share solves (1 − share)/overrun + share·_base_multiple = 1.
        share = (overrun - 1) / (self._base_multiple * overrun - 1) if amount else 1.0
        mixture = mixture.blended(self._interior, share)
        amount = amount * (1 - share) / overrun
        served = multiple_served(mixture, self._base + amount * self._direction)
        return Outcome(np.array([amount]), mixture, max(1 / served, 1.0) * (1 + ROUNDING), cut)

    def _best_step(self, service: Floats, time: float) -> tuple[float, float]:
        """Return the best ρ, and its a, for a mixture that takes `time` to give `service`.

        Shortfalls from base + a·direction are served alone, which brings the total time to T(a).
        Then ρ = a/(T + (T − 1)/(m − 1)), where the interior mixture serves m·base.
        """
        rate_alone, moving = self._single_class.rates, self._direction > 0
        # Both are in time spent serving a type alone: its lead on the base, and a unit of a.
        surplus = (service - self._base) / rate_alone
        cost = self._direction[moving] / rate_alone[moving]

        # T is linear between the breakpoints: the amounts a at which one more type falls short.
        breakpoints = surplus[moving] / cost
        order = np.argsort(breakpoints)
        amounts = np.maximum(breakpoints[order], 0.0)
        slopes = np.cumsum(cost[order])
        time_for_base = time - surplus[surplus < 0].sum()
        overruns = time_for_base + np.append(0.0, np.cumsum(slopes[:-1] * np.diff(amounts)))
        if overruns[-1] < 1:  # Time is left at the last breakpoint, so go on to T = 1.
            amounts = amounts[-1:] + (1 - overruns[-1]) / slopes[-1]
            overruns = np.ones(1)

        overruns = np.maximum(overruns, 1.0)
        steps = amounts / (overruns + (overruns - 1) / (self._base_multiple - 1))
        return float(steps.max()), float(amounts[steps.argmax()])


def multiple_served(mixture: PolicyMixture, rates: Floats) -> float:
    """Return the largest m such that the mixture serves m·rates."""
    wanted = rates > 0
    return float((mixture.service[wanted] / rates[wanted]).min(initial=math.inf))
