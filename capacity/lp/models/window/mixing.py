"""Closing the bounds on one margin with window rules, and no master LP.

The search first aims at the best cut, which on most switches is the true boundary. Each rule is
asked for at the cut's weights, tilted toward the types that are short, so that it stays on the cut.
If that stalls, it aims lower, to get what it can.
"""

import math
from collections.abc import Sequence

import numpy as np

from capacity.lp.bounds import Cut, Outcome, Policy, PolicyMixture
from capacity.lp.models.window.mixture import Iterate
from capacity.lp.models.window.oracle import WindowOracle
from capacity.lp.models.window.pools import Pools
from capacity.lp.step_length import Reach
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Floats

# The rules asked for between two settlings of the shares, and the numbers that a settling may read.
_BATCH, _SETTLING_WORK = 16, 3e7
_FEWEST_STEPS, _MOST_STEPS = 20, 120

# The tilt is this many times the relative shortfall. Each batch tries a third and three times the
# present factor. Rules that point no better than this cosine toward what is short are no good.
_LEAST_COSINE = 0.02
_LEAST_TILT, _MOST_TILT, _FREE_TILT, _TILT_STEP = 0.01, 1e5, 30.0, 3.0

# A weight that only breaks ties, so that spare pairs are not wasted.
_TRACE = 1e-9

# A pursuit has stalled when its error falls too little in this many batches, or in its last third.
_STALL_BATCHES = 5

# A step that would close less than this share of the gap is not worth taking.
_LEAST_STEP = 0.02

# Bounds this near, beyond what a pass takes off for rounding, are as near as they can come.
_CLOSEST = 2e-11


class Mixer:
    """The search for the largest ρ with base + ρ·direction in the region."""

    def __init__(
        self,
        oracle: WindowOracle,
        base: Floats,
        direction: Floats,
        stopping: StoppingRule,
        safe: PolicyMixture | None,
    ) -> None:
        self._oracle, self._base, self._direction, self._stopping = (
            oracle,
            base,
            direction,
            stopping,
        )
        self._reach = Reach(oracle.single_class, base, direction, safe)
        self.cut = oracle.cut_along(base, direction)
        self.upper = self.cut.step_length(base, direction)
        self._tilt = _LEAST_TILT
        self._iterate = self._aimed(self.upper)

    @property
    def done(self) -> bool:
        """Whether the goal is met, or time is up. It reports the bounds."""
        lower = self._reach.lower * (1 - _CLOSEST / 4)
        closest = _CLOSEST + 2 * self._oracle.rounding
        return self._stopping.stops_at(lower, self.upper) or self.upper <= lower * (1 + closest)

    @property
    def prices(self) -> Floats:
        """Weights at which the present rules fall furthest short of the aim."""
        return np.maximum(self._iterate.prices, 0.0)

    def outcome(self) -> Outcome:
        """Return the best bounds found, with their evidence."""
        return self._reach.outcome(self.cut)

    def start_from(self, mixture: PolicyMixture) -> None:
        """Begin with the rules of an earlier answer."""
        self._iterate.start_from(list(mixture.policies), mixture.shares)
        self._reach.offer(mixture.policies, mixture.shares, mixture.service)

    def consider(self, cuts: Sequence[Cut]) -> bool:
        """Keep the best cut, and tell whether it closes a good part of the gap."""
        before = self.upper
        for cut in cuts:
            if (upper := cut.step_length(self._base, self._direction)) < self.upper:
                self.cut, self.upper = cut, upper
        return before - self.upper > 0.1 * (before - self._reach.lower)

    def aim_at_cut(self, progress: float) -> None:
        """Try to reach the upper bound, while the error keeps falling by the share `progress`."""
        self._tilt = _LEAST_TILT
        self._pursue(self.upper, progress)

    def aim_lower(self, progress: float, until_gap: float) -> None:
        """Raise the lower bound in steps, which shrink when they fail, until they matter little."""
        self._tilt = _FREE_TILT
        step = (self.upper - self._reach.lower) / 4
        while not self.done and until_gap < self._gap < step / self.upper / _LEAST_STEP:
            start = self._reach.lower
            aim = min(start + step, self.upper)
            enough = start + 0.8 * step if aim < self.upper else math.inf
            self._pursue(aim, progress, enough)
            gained = self._reach.lower - start
            step = 1.5 * step if self._reach.lower >= enough else max(gained, (aim - start) / 3)

    @property
    def _gap(self) -> float:
        return 1 - self._reach.lower / self.upper

    def _aimed(self, aim: float, earlier: Iterate | None = None) -> Iterate:
        oracle, target = self._oracle, self._base + aim * self._direction
        centre = self.cut.weights / (self.cut.weights * oracle.group.q).max()
        iterate = Iterate(
            oracle.layout, oracle.single_class.rates, target, centre, aim == self.upper
        )
        if earlier is not None and earlier.policies:
            iterate.start_from(earlier.policies, earlier.shares)
        self._target, self._centre = target, centre
        return iterate

    def _pursue(self, aim: float, progress: float, enough: float = math.inf) -> None:
        self._iterate = iterate = self._aimed(aim, self._iterate)
        errors: list[float] = []
        while not self.done and self._reach.lower < enough:
            self._add_batch()
            steps = _SETTLING_WORK / (len(iterate.policies) * len(self._base))
            iterate.settle(int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS)))
            self._reach.offer(iterate.policies, iterate.shares, iterate.service)
            errors.append(iterate.error)
            span = max(_STALL_BATCHES, len(errors) // 3)
            if len(errors) > span and errors[-1] >= (1 - progress) * errors[-1 - span]:
                return

    def _add_batch(self) -> None:
        iterate = self._iterate
        in_use = int(np.count_nonzero(iterate.shares))
        batch = max(_BATCH, in_use // _BATCH) if in_use else 2
        iterate.keep(min(iterate.room - batch - 1, in_use + in_use // 3 + 2 * _BATCH))
        tilts = self._tilt / _TILT_STEP, self._tilt * _TILT_STEP
        cosines = np.zeros(2)
        for _ in range(0, batch, 2):
            cosines += [iterate.add(policy) for policy in self._policies_at(tilts)]
            if self._stopping.expired or not iterate.error:
                break
        self._retilt(*(2 * cosines / batch))

    def _retilt(self, by_less: float, by_more: float) -> None:
        """Follow the tilt whose rules pointed better. If neither is any good, tilt much more."""
        alike = abs(by_more - by_less) <= 0.1 * abs(by_less)
        if max(by_less, by_more) < _LEAST_COSINE and (alike or by_more > by_less):
            factor = _TILT_STEP**3
        else:
            factor = _TILT_STEP if by_more > by_less and not alike else 1 / _TILT_STEP
        self._tilt = float(np.clip(self._tilt * factor, _LEAST_TILT, _MOST_TILT))

    def _policies_at(self, tilts: Sequence[float]) -> list[Policy]:
        prices = self._iterate.prices
        # A cut that counts swaps is as well met in any order, so what is short should choose it.
        counts = isinstance(self.cut.witness, Pools) and self._oracle.group.memories is None
        return self._oracle.policies(self._queries(prices, tilts), prices if counts else None)

    def _queries(self, prices: Floats, tilts: Sequence[float]) -> list[Floats]:
        rate_alone = self._oracle.single_class.rates
        if not prices.any():
            return [self._centre] * len(tilts)
        prices = prices / np.abs(prices * self._oracle.group.q).max()
        short = np.abs(prices * (self._target - self._iterate.service)).sum()
        short /= (np.abs(prices) * self._target).sum() or 1.0
        prices += _TRACE * rate_alone.min() / rate_alone
        return [np.maximum(self._centre + tilt * short * prices, 0.0) for tilt in tilts]
