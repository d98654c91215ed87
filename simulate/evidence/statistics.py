"""Batch means. Neighbouring slots are correlated, so every interval comes from long batches."""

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
from simulate.engine.replication import Replication

CONFIDENCE = 0.99


class Estimate(NamedTuple):
    """A mean for each column, and how far the truth may lie to either side of it."""

    mean: Floats
    error: Floats

    @property
    def lower(self) -> Floats:
        return self.mean - self.error

    @property
    def upper(self) -> Floats:
        return self.mean + self.error


class Bracket(NamedTuple):
    """What is known of a boundary so far."""

    lower: float
    scale: float
    upper: float

    @classmethod
    def around(cls, estimate: float, lower: float, upper: float) -> "Bracket":
        """Move an estimate to within what is known."""
        return cls(lower, min(max(estimate, lower), upper), upper)


@dataclass(frozen=True)
class Batches:
    """The counts of a `Tally`, indexed by replication and batch first. `slots` has one column."""

    slots: Floats
    arrived: Ints
    served: Ints
    area: Floats
    fidelity: Floats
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
        return ratio(self.served, self.slots, risk)

    def growth(self, risk: float) -> Estimate:
        """Estimate the rise of each queue a slot."""
        return ratio(self.arrived - self.served, self.slots, risk)


def collect(
    replications: Sequence[Replication], slots: Sequence[int], batches: int, pacer: Pacer
) -> Batches:
    """Run each replication for its number of slots, cut into batches."""

    def record(number: int) -> list[NDArray[Any]]:
        edges = [slots[number] * batch // batches for batch in range(batches + 1)]
        lengths = [end - start for start, end in pairwise(edges)]
        tallies = [replications[number].advance(length, pacer) for length in lengths]
        return [np.array(lengths, float)[:, None], *map(np.array, zip(*tallies, strict=True))]

    records = pacer.map(record, range(len(replications)))
    return Batches(*map(np.array, zip(*records, strict=True)))


def ratio(amounts: NDArray[Any], bases: NDArray[Any], risk: float) -> Estimate:
    """Estimate Σ amounts / Σ bases over all batches. Each end is wrong with chance `risk`."""
    batches = amounts.shape[0] * amounts.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        base = bases.sum(axis=(0, 1), dtype=float)
        mean = np.where(base > 0, amounts.sum(axis=(0, 1), dtype=float) / base, math.nan)
        squares = np.square(amounts - mean * bases).sum(axis=(0, 1))
        spread = np.sqrt(squares * batches / (batches - 1)) / base
    return Estimate(mean, critical_value(batches, risk) * spread)


def critical_value(batches: int, risk: float) -> float:
    """Return the value that Student's t exceeds with chance `risk`; NaN for a single batch."""
    from scipy.special import stdtrit

    return -float(stdtrit(batches - 1, risk)) if batches > 1 else math.nan


def checked_confidence(confidence: object) -> float:
    """Read a confidence level."""
    level = values.probability(confidence, "confidence")
    if not 0.5 <= level <= 0.9999:
        raise InputError(f"confidence must be from 0.5 to 0.9999, not {quote(confidence)}.")
    return level
