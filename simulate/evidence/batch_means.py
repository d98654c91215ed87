"""Confidence intervals by the method of batch means (Schmeiser 1982).

Neighbouring slots are correlated, so a run is cut into n long batches, whose totals are nearly
independent and normal. Each quantity is a ratio r = ΣY_k / ΣX_k of such totals, such as requests
served over slots. By the delta method its standard error is

    sqrt(n/(n − 1) · Σ (Y_k − r·X_k)²) / ΣX_k,

and the interval takes Student's t with n − 1 degrees of freedom.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capacity.model import values
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import InputError
from capacity.support.text import quote
from simulate.engine.pacing import Pacer
from simulate.engine.system import SamplePath

CONFIDENCE = 0.99


class Estimate(NamedTuple):
    """A mean for each column, and the half-width of its confidence interval."""

    mean: Floats
    error: Floats

    @property
    def lower(self) -> Floats:
        return self.mean - self.error

    @property
    def upper(self) -> Floats:
        return self.mean + self.error


class BoundaryInterval(NamedTuple):
    """A confidence interval for the largest stable multiple of a direction, and its estimate."""

    lower: float
    scale: float
    upper: float

    @classmethod
    def around(cls, estimate: float, lower: float, upper: float) -> "BoundaryInterval":
        """Return the interval, with the estimate clipped to lie within it."""
        return cls(lower, min(max(estimate, lower), upper), upper)

    def is_within(self, precision: float) -> bool:
        """Tell whether the width is at most this share of the lower end."""
        return self.upper - self.lower <= precision * self.lower


@dataclass(frozen=True)
class Batches:
    """The totals of each batch, indexed by replication, then batch, then type or link.

    Attributes:
        slots: The batch's length, in one column.
        arrived, served: The requests of each type.
        area: Each queue's length, summed over the slots.
        fidelity, bit_errors, expired, stocked: As in a `Tally`, which is one batch's totals.
    """

    slots: Floats
    arrived: Ints
    served: Ints
    area: Floats
    fidelity: Floats
    bit_errors: Floats
    expired: Ints
    stocked: Ints

    @property
    def mean_queues(self) -> Floats:
        """Each queue's mean length in each batch."""
        return self.area / self.slots

    def after(self, batches: int) -> "Batches":
        """Return all but the first batches of each replication."""
        return Batches(*(counts[:, batches:] for counts in vars(self).values()))

    def in_pairs(self) -> "Batches":
        """Return half as many batches, each twice as long."""
        starts = np.arange(0, self.slots.shape[1], 2)
        return Batches(*(np.add.reduceat(each, starts, axis=1) for each in vars(self).values()))

    def throughput(self, risk: float) -> Estimate:
        """Estimate the requests served a slot."""
        return ratio_estimate(self.served, self.slots, risk)

    def growth(self, risk: float) -> Estimate:
        """Estimate each queue's drift: its mean rise a slot."""
        return ratio_estimate(self.arrived - self.served, self.slots, risk)


def run_in_batches(
    replications: Sequence[SamplePath], slots: Sequence[int], batches: int, pacer: Pacer
) -> Batches:
    """Advance replication k by `slots[k]` slots, in so many batches of nearly equal length."""

    def run_one(number: int) -> list[NDArray[Any]]:
        """Return one replication's part of each field of `Batches`."""
        edges = [slots[number] * batch // batches for batch in range(batches + 1)]
        lengths = [end - start for start, end in pairwise(edges)]
        totals_by_batch = [replications[number].advance(length, pacer) for length in lengths]
        totals_by_field = map(np.array, zip(*totals_by_batch, strict=True))
        return [np.array(lengths, float)[:, None], *totals_by_field]

    by_replication = pacer.map(run_one, range(len(replications)))
    return Batches(*map(np.array, zip(*by_replication, strict=True)))


def ratio_estimate(numerators: NDArray[Any], denominators: NDArray[Any], risk: float) -> Estimate:
    """Estimate Σ numerators / Σ denominators, summed over the first two axes: all the batches.

    Each end of the interval is wrong with probability `risk`. A zero denominator gives NaN.
    """
    batches = numerators.shape[0] * numerators.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        total = denominators.sum(axis=(0, 1), dtype=float)
        mean = np.where(total > 0, numerators.sum(axis=(0, 1), dtype=float) / total, math.nan)
        squared_residuals = np.square(numerators - mean * denominators).sum(axis=(0, 1))
        standard_error = np.sqrt(squared_residuals * batches / (batches - 1)) / total
    return Estimate(mean, critical_value(batches, risk) * standard_error)


def critical_value(batches: int, risk: float) -> float:
    """Return the value that Student's t exceeds with probability `risk`; NaN for a single batch."""
    from scipy.special import stdtrit

    return -float(stdtrit(batches - 1, risk)) if batches > 1 else math.nan


def unseen_events(risk: float) -> float:
    """Bound the expected count of an event that was never seen: the "rule of three" at any risk.

    Batches cannot show the variance due to such an event, so intervals are widened to allow for it.
    """
    return -math.log(risk)


def checked_confidence(confidence: object) -> float:
    """Read a confidence level."""
    level = values.probability(confidence, "confidence")
    if not 0.5 <= level <= 0.9999:
        raise InputError(f"confidence must be from 0.5 to 0.9999, not {quote(confidence)}.")
    return level
