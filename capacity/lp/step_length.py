"""How far along a direction a mixture of rules provably reaches, if solo rules mend its gaps."""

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

# A base with less room than this is taken to have this much, and is then served only that nearly.
_LEAST_ROOM = 1 + 1e-10


class Reach:
    """The best of the mixtures offered so far.

    Attributes:
        lower: The ρ that it reaches, but for rounding. Only `outcome` proves anything.
    """

    def __init__(
        self, single_class: SingleClass, base: Floats, direction: Floats, safe: PolicyMixture | None
    ) -> None:
        """`safe` serves the base, and is needed unless that is zero."""
        self._single_class, self._base, self._direction, self._safe = (
            single_class,
            base,
            direction,
            safe,
        )
        self._room = math.inf if safe is None else max(room_of(safe, base), _LEAST_ROOM)
        self.lower = self._amount = 0.0
        self._policies: Sequence[Policy] = ()
        self._times = np.empty(0)
        self.offer((), np.empty(0), np.zeros(len(base)))

    def offer(self, policies: Sequence[Policy], shares: Floats, service: Floats) -> None:
        """Keep this mixture if it reaches further. To cover a base, it may be run for longer."""
        served = (self._base > 0) & (service > self._base / 2)
        most = float((self._base[served] / service[served]).max(initial=1.0))
        for time in {1.0, most, 1 + (most - 1) / 4}:
            lower, amount = self._best_amount(time * service, time * len(policies[:1]))
            if lower > self.lower:
                self.lower, self._amount = lower, amount
                self._policies, self._times = tuple(policies), time * shares

    def outcome(self, cut: Cut) -> Outcome:
        """Return the plan, with what it is proved to serve."""
        amount, wanted = self._amount, self._base + self._amount * self._direction
        mixture, overrun = covering_mixture(self._single_class, self._policies, self._times, wanted)
        if self._safe is None:
            return Outcome(np.array([amount]), mixture, overrun, cut)
        # The safe plan's surplus makes up for what the overrun takes from the base.
        share = (overrun - 1) / (self._room * overrun - 1) if amount else 1.0
        mixture, amount = mixture.blended(self._safe, share), amount * (1 - share) / overrun
        room = room_of(mixture, self._base + amount * self._direction)
        return Outcome(np.array([amount]), mixture, max(1 / room, 1.0) * (1 + ROUNDING), cut)

    def _best_amount(self, service: Floats, time: float) -> tuple[float, float]:
        """Return the best ρ once the overrun is paid for, and the ρ to mend the service up to."""
        rate_alone, moving = self._single_class.rates, self._direction > 0
        spare, cost = (
            (service - self._base) / rate_alone,
            self._direction[moving] / rate_alone[moving],
        )
        amounts = spare[moving] / cost
        order = np.argsort(amounts)
        amounts, cost = np.maximum(amounts[order], 0.0), cost[order]
        # The overrun is linear in ρ between the amounts at which one more type falls short.
        time -= spare[spare < 0].sum()
        slopes = np.cumsum(cost)
        overruns = time + np.append(0.0, np.cumsum(slopes[:-1] * np.diff(amounts)))
        if overruns[-1] < 1:
            amounts, overruns = amounts[-1:] + (1 - overruns[-1]) / slopes[-1], np.ones(1)
        overruns = np.maximum(overruns, 1.0)
        lowers = amounts / (overruns + (overruns - 1) / (self._room - 1))
        return float(lowers.max()), float(amounts[lowers.argmax()])


def room_of(mixture: PolicyMixture, rates: Floats) -> float:
    """Return the largest multiple of `rates` that a plan serves."""
    wanted = rates > 0
    return float((mixture.service[wanted] / rates[wanted]).min(initial=math.inf))
