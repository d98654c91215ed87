"""How far along a direction a mixture of rules provably reaches, if solo rules mend its gaps."""

import math
from collections.abc import Sequence

import numpy as np

from capacity.lp.bounds import ROUNDING, Cut, Outcome, Plan, Solos, covering_plan
from capacity.lp.rules import Rule
from capacity.support.arrays import Floats

# A base with less room than this is taken to have this much, and is then served only that nearly.
_LEAST_ROOM = 1 + 1e-10


class Reach:
    """The best of the mixtures offered so far.

    Attributes:
        lower: The ρ that it reaches, but for rounding. Only `outcome` proves anything.
    """

    def __init__(self, solos: Solos, base: Floats, direction: Floats, safe: Plan | None) -> None:
        """`safe` serves the base, and is needed unless that is zero."""
        self._solos, self._base, self._direction, self._safe = solos, base, direction, safe
        self._room = math.inf if safe is None else max(room_of(safe, base), _LEAST_ROOM)
        self.lower = self._amount = 0.0
        self._rules: Sequence[Rule] = ()
        self._times = np.empty(0)
        self.offer((), np.empty(0), np.zeros(len(base)))

    def offer(self, rules: Sequence[Rule], shares: Floats, service: Floats) -> None:
        """Keep this mixture if it reaches further. To cover a base, it may be run for longer."""
        served = (self._base > 0) & (service > self._base / 2)
        most = float((self._base[served] / service[served]).max(initial=1.0))
        for time in {1.0, most, 1 + (most - 1) / 4}:
            lower, amount = self._best_amount(time * service, time * len(rules[:1]))
            if lower > self.lower:
                self.lower, self._amount = lower, amount
                self._rules, self._times = tuple(rules), time * shares

    def outcome(self, cut: Cut) -> Outcome:
        """Return the plan, with what it is proved to serve."""
        amount, wanted = self._amount, self._base + self._amount * self._direction
        plan, overrun = covering_plan(self._solos, self._rules, self._times, wanted)
        if self._safe is None:
            return Outcome(np.array([amount]), plan, overrun, cut)
        # The safe plan's surplus makes up for what the overrun takes from the base.
        share = (overrun - 1) / (self._room * overrun - 1) if amount else 1.0
        plan, amount = plan.blended(self._safe, share), amount * (1 - share) / overrun
        room = room_of(plan, self._base + amount * self._direction)
        return Outcome(np.array([amount]), plan, max(1 / room, 1.0) * (1 + ROUNDING), cut)

    def _best_amount(self, service: Floats, time: float) -> tuple[float, float]:
        """Return the best ρ once the overrun is paid for, and the ρ to mend the service up to."""
        solo, moving = self._solos.rates, self._direction > 0
        spare, cost = (service - self._base) / solo, self._direction[moving] / solo[moving]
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


def room_of(plan: Plan, rates: Floats) -> float:
    """Return the largest multiple of `rates` that a plan serves."""
    wanted = rates > 0
    return float((plan.service[wanted] / rates[wanted]).min(initial=math.inf))
