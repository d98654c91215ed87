"""Confidence intervals for the share of requests that wait longer than t, and for percentiles.

The share is a ratio of batch totals, so batch means give the variance v of the number y that are
late. But late requests come in clusters, one for each long busy period. A run that saw few clusters
underestimates both y and v, and one that saw none would claim certainty. So each end of the
interval allows for one more cluster of w requests, as Fay and Feuer's (1997) gamma interval does:
the upper limit on y is a quantile of the gamma distribution with mean y + w and variance v + w².

The size w need not be seen. In reflected Brownian motion, the heavy-traffic limit of a queue, v/y
rises with t to n·Var(mean wait)/(mean wait)² for n requests. That is measured in every run.

A percentile's interval is the set of t whose interval holds the percentile's share.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.waits import WaitRecorder, shortest_in
from simulate.evidence.batch_means import Batches, critical_value, ratio_estimate


class Bounded(NamedTuple):
    """An estimate for each type, and the ends of its confidence interval."""

    value: Floats
    lower: Floats
    upper: Floats

    def valid_if(self, valid: Bools | bool) -> "Bounded":
        """Return the same, with ends of NaN where the interval is not valid."""
        return Bounded(self.value, *(np.where(valid, end, math.nan) for end in self[1:]))

    def worst(self, extreme: Callable[[Floats], float]) -> tuple[float, float, float]:
        """Return the `extreme` of the value and of each end, over the types that have a value."""
        known = ~np.isnan(self.value)
        value, lower, upper = (extreme(row[known]) if known.any() else math.nan for row in self)
        return float(value), float(lower), float(upper)


class WaitTails:
    """The waits of all the replications of one run. Each end of an interval errs with `risk`."""

    def __init__(self, recorders: Sequence[WaitRecorder], batches: Batches, settled: bool) -> None:
        """Close the recorders. `batches` are theirs, and `settled` is whether the run is stable."""
        self._assumed_late = np.sum([each.finish(settled) for each in recorders], axis=0)
        self._recorders, self._bits = recorders, recorders[0].bits
        self._counted = np.concatenate([each.counted for each in recorders]).astype(float)
        self._counted_squared = np.square(self._counted).sum(axis=0)
        self._late = np.concatenate([each.late for each in recorders]).astype(float)
        self._longest = np.max([each.longest for each in recorders], axis=0)
        # With no request of a type, all its figures are NaN.
        self._total = np.where(self._counted.any(axis=0), self._counted.sum(axis=0), math.nan)
        queue = ratio_estimate(batches.area, batches.arrived, risk=0.1)
        with np.errstate(divide="ignore", invalid="ignore"):
            relative_error = queue.error / critical_value(batches.slots.size, 0.1) / queue.mean
        self._cluster = np.fmax(self._total * relative_error**2, 1.0)

    def within_deadline(self, risk: float) -> Bounded:
        """Estimate the share of each type that is served within the deadline."""
        late = self._late.sum(axis=0)
        residuals = np.square(self._late - late / self._total * self._counted).sum(axis=0)
        on_time = self._total - late
        return Bounded(
            on_time / self._total,
            1 - self._largest_share(late, residuals, risk),
            self._largest_share(on_time + self._assumed_late, residuals, risk),
        )

    def percentile(self, percent: float, risk: float) -> Bounded:
        """Estimate the least wait that so many percent do not exceed, rounded up to its bin's end.

        The upper end is infinite if the run is too short to bound it.
        """

        def is_reached(bins: Ints) -> Bools:
            on_time = self._total - self._tail(bins)[0]
            reached: Bools = (on_time > 0) & (100 * on_time >= percent * self._total)
            return reached

        def may_be_reached(bins: Ints) -> Bools:
            late, residuals = self._tail(bins)
            return 100 * self._largest_share(self._total - late, residuals, risk) >= percent

        def is_surely_reached(bins: Ints) -> Bools:
            return 100 * (1 - self._largest_share(*self._tail(bins), risk)) >= percent

        first = np.ones_like(self._longest)
        last = np.full_like(first, self._recorders[0].tails.late.shape[1] - 1)
        middle = _first_bin(is_reached, first, last)
        low = _first_bin(may_be_reached, first, middle)
        high = _first_bin(is_surely_reached, middle, last)
        value = np.minimum(shortest_in(middle + 1, self._bits) - 1, self._longest)
        upper = np.where(is_surely_reached(high), shortest_in(high + 1, self._bits) - 1, math.inf)
        rows = value, shortest_in(low, self._bits), upper
        return Bounded(*(np.where(np.isnan(self._total), math.nan, row) for row in rows))

    def _tail(self, bins: Ints) -> tuple[Floats, Floats]:
        """Return each type's requests past its bin, and Σ (Y − r·X)² over the batches for them."""
        cells = np.arange(len(bins)), bins
        late, squares, products = np.sum(
            [[sums[cells] for sums in each.tails] for each in self._recorders], axis=0
        )
        share = late / self._total
        residuals = squares - 2 * share * products + share**2 * self._counted_squared
        return late, residuals.clip(min=0)

    def _largest_share(self, count: Floats, residuals: Floats, risk: float) -> Floats:
        """Return the upper confidence limit on a share, from its count and Σ (Y − r·X)²."""
        from scipy.special import gammainccinv, ndtri

        batches = len(self._counted)
        # The variance is itself an estimate, so widen it as Student's t widens the normal.
        widening = (critical_value(batches, risk) / ndtri(risk)) ** 2
        variance = widening * residuals * batches / max(batches - 1, 1) + self._cluster**2
        mean = count + self._cluster
        limit: Floats = gammainccinv(mean**2 / variance, risk) * variance / mean / self._total
        return limit.clip(max=1)


def _first_bin(holds: Callable[[Ints], Bools], low: Ints, high: Ints) -> Ints:
    """Bisect for each type's first bin from `low` at which `holds`; `high` if there is none."""
    while (low < high).any():
        middle = (low + high) // 2
        found = holds(middle) | (low == high)
        low, high = np.where(found, low, middle + 1), np.where(found, middle, high)
    return high
