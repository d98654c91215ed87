"""The arrival processes of requests: Poisson, Bernoulli, bursty, or a user's own counts.

A process draws a chunk of many slots at a time, as a list of events. It first draws how many
requests the chunk holds and then places them, so that its cost follows the requests, not the slots.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from capacity.model import Rates, Switch, values
from capacity.model.vectors import rate_vector
from capacity.support.arrays import Floats, Ints
from capacity.support.errors import InputError, LimitError, choose, located
from capacity.support.text import count, listing, quote
from simulate.engine import randomness

NAMES = ("poisson", "bernoulli", "bursty")
MAX_RATE = 100_000


class ArrivalEvents(NamedTuple):
    """A list of arrivals: `counts[k]` requests of type `types[k]` arrive in slot `slots[k]`."""

    slots: Ints
    types: Ints
    counts: Ints

    @classmethod
    def of(cls, counts: NDArray[Any]) -> "ArrivalEvents":
        """List the nonzero counts of an array indexed by slot and type."""
        slots, types = np.nonzero(counts)
        return cls(slots, types, counts[slots, types].astype(np.int64))

    @classmethod
    def empty(cls) -> "ArrivalEvents":
        """Return a list in which nothing arrives: no slots, no types and no counts."""
        return cls(*np.zeros((3, 0), np.int64))

    def in_order(self) -> "ArrivalEvents":
        """Return the events in order of time."""
        order = np.argsort(self.slots)
        return ArrivalEvents(self.slots[order], self.types[order], self.counts[order])


class Arrivals(ABC):
    """An arrival process. Each replication draws from a shallow copy of its own.

    Attributes:
        rates: By type, the mean arrivals a slot.
        variances: By type, the limit of Var(arrivals in n slots) / n.
        memory: The correlation time, in slots; 0 if the slots are independent.
    """

    def __init__(self, rates: Floats, variances: Floats, memory: float = 0.0) -> None:
        """Keep each type's mean and long-run variance a slot, and the correlation time."""
        self.rates, self.variances, self.memory = rates, variances, memory

    @abstractmethod
    def draw(self, rng: Generator, slots: int) -> ArrivalEvents:
        """Return the arrivals of the next `slots` slots, in any order."""


class IndependentArrivals(Arrivals):
    """A process whose slots are i.i.d., so that the total over many slots takes one draw."""

    @abstractmethod
    def totals(self, rng: Generator, slots: Ints) -> Ints:
        """Return the arrivals of each type (columns) in spans of these lengths (rows)."""

    def draw_in_bulk(self, rng: Generator, edges: Ints) -> ArrivalEvents:
        """Aggregate each type's arrivals between the consecutive slots `edges` into one event.

        If service happens only at the edges, the queues there are exact in distribution. Giving
        each event a uniformly random slot of its span leaves the mean queue unbiased.
        """
        totals = self.totals(rng, np.diff(edges))
        spans, types = np.nonzero(totals)
        return ArrivalEvents(
            rng.integers(edges[spans], edges[spans + 1]), types, totals[spans, types]
        )


class Poisson(IndependentArrivals):
    """A Poisson number of each type in each slot."""

    def __init__(self, rates: Floats) -> None:
        """Set each type's mean arrivals a slot, which is also its variance."""
        super().__init__(rates, rates)

    def totals(self, rng: Generator, slots: Ints) -> Ints:
        """Draw the arrivals of each type (columns) in spans of these many slots (rows)."""
        return randomness.poisson(rng, np.outer(slots, self.rates))

    def draw(self, rng: Generator, slots: int) -> ArrivalEvents:
        """Draw each type's Poisson total over the slots, and give each request a uniform slot."""
        totals = rng.poisson(self.rates * slots)
        return _one_event_each(rng.integers(slots, size=totals.sum()), totals)


class Bernoulli(IndependentArrivals):
    """At most one of each type in each slot."""

    def __init__(self, rates: Floats) -> None:
        """Set each type's chance λ of an arrival in a slot, and its variance λ(1 − λ)."""
        super().__init__(rates, rates * (1 - rates))

    def totals(self, rng: Generator, slots: Ints) -> Ints:
        """Draw the arrivals of each type (columns) in spans of these many slots (rows)."""
        return randomness.binomial(rng, slots[:, None], self.rates)

    def draw(self, rng: Generator, slots: int) -> ArrivalEvents:
        """Draw each type's binomial total over the slots, and choose that many distinct slots."""
        totals = randomness.binomial(rng, slots, self.rates)
        chosen = [rng.choice(slots, total, replace=False, shuffle=False) for total in totals]
        return _one_event_each(np.concatenate(chosen), totals)


class Bursty(Arrivals):
    """An interrupted Poisson process for each type: rate 2λ while it is on, and 0 while it is off.

    The on and off periods are geometric, with a mean of `burst` slots.
    """

    def __init__(self, rates: Floats, burst: float) -> None:
        """Set the long-run variance, λ + λ²(burst − 1): Poisson noise plus that of the chain.

        `burst` is the mean length of an on or off period, in slots. The on/off chain's first state
        is drawn with the first arrivals.
        """
        super().__init__(rates, rates + rates**2 * (burst - 1), memory=burst)
        self._on: NDArray[np.bool_] | None = None

    def draw(self, rng: Generator, slots: int) -> ArrivalEvents:
        """Draw the next `slots` slots by thinning (Lewis and Shedler 1979).

        Offer Poisson arrivals at rate 2λ throughout, and accept those that find the on/off chain
        on. The chain is sampled only at the offers, so the cost follows the arrivals, however many
        periods pass between them.
        """
        # The first call starts each chain in its stationary distribution. Later ones carry on.
        on = rng.random(len(self.rates)) < 0.5 if self._on is None else self._on
        accepted, ends_on = [], []
        for total, was_on in zip(rng.poisson(2 * self.rates * slots), on, strict=True):
            offered = np.sort(rng.integers(slots, size=total))
            gaps = np.diff(offered, prepend=0, append=slots)
            flipped = rng.random(total + 1) < self._flip_chance(gaps)
            # Whether the chain is on at each offer, and then after the last slot.
            states = np.logical_xor.accumulate(flipped) ^ was_on
            accepted.append(offered[states[:-1]])
            ends_on.append(states[-1])
        self._on = np.array(ends_on)
        return _one_event_each(np.concatenate(accepted), np.array([len(each) for each in accepted]))

    def _flip_chance(self, gaps: Ints) -> Floats:
        """Return the chance that the on/off chain is in its other state `gaps` slots later.

        It flips with chance 1/burst a slot, where burst is `self.memory`, so this is
        (1 − (1 − 2/burst)^gaps) / 2. The second form keeps its digits when bursts are long, but its
        logarithm needs burst > 2.
        """
        if self.memory <= 2:
            return (1 - (1 - 2 / self.memory) ** gaps) / 2
        chances: Floats = -np.expm1(gaps * np.log1p(-2 / self.memory)) / 2
        return chances


class Recorded(Arrivals):
    """A replay of a user's own counts, a row for each slot. Its variance is taken as Poisson's."""

    def __init__(self, counts: Ints) -> None:
        """Start at the first row of `counts`, and take its column means as the rates."""
        rates = counts.mean(axis=0)
        super().__init__(rates, rates)
        self.counts, self._next_slot = counts, 0

    def draw(self, rng: Generator, slots: int) -> ArrivalEvents:
        """Return the next `slots` rows of the counts, as events. A replay has no use for `rng`."""
        counts = self.counts[self._next_slot : self._next_slot + slots]
        self._next_slot += slots
        return ArrivalEvents.of(counts)


def arrivals_for(switch: Switch, rates: Rates | None, given: object, burst: object) -> Arrivals:
    """Check a user's options and return the arrival process that they describe.

    `given` is the option `arrivals`: the name of a process, or a table of counts.
    """
    name = choose(given, NAMES, "kind of arrivals") if isinstance(given, str) else None
    if (name == "bursty") != (burst is not None):
        raise InputError(
            "bursty arrivals and burst, the mean length of a burst in slots, go together. "
            "Give both, or neither."
        )
    if name is None:
        if rates is not None:
            raise InputError("an array of arrivals has its own rates. Give one or the other.")
        return Recorded(_checked_counts(switch, given))
    vector = rate_vector(switch, rates)
    if vector.sum() > MAX_RATE:
        raise LimitError(
            f"the rates add up to {vector.sum():.4g} requests a slot; the limit is {MAX_RATE:,}."
        )
    if name == "bursty":
        length = values.number(burst, "burst")
        if not 1 <= length <= 1e15:
            raise InputError(f"burst must be from 1 to 1e15 slots, not {quote(burst)}.")
        return Bursty(vector, length)
    if name == "bernoulli" and vector.max() > 1:
        raise InputError(
            "Bernoulli arrivals bring at most one request a slot, and the rate of "
            f"{quote(switch.request_names[vector.argmax()])} is {vector.max():g}."
        )
    return Poisson(vector) if name == "poisson" else Bernoulli(vector)


def _one_event_each(slots: Ints, totals: Ints) -> ArrivalEvents:
    """Return an event for each single request.

    `slots` holds the arrival slots of the `totals[0]` requests of type 0, then those of type 1, ….
    """
    return ArrivalEvents(slots, np.repeat(np.arange(len(totals)), totals), np.ones_like(slots))


def _checked_counts(switch: Switch, given: Any) -> Ints:
    """Check a user's table of arrivals, and return it as integers indexed by slot and type."""
    types = len(switch.requests)
    wanted = f"a row for each slot and {count(types, 'column')}, one for each request type"
    try:
        counts = np.asarray(_columns_by_type(switch, given) if hasattr(given, "items") else given)
    except InputError:
        raise
    except ValueError:  # Rows of different lengths.
        counts = np.asarray(None)  # Not numeric, so it is refused below.
    if counts.dtype.kind not in "biuf":  # Boolean, signed, unsigned or float.
        raise InputError(
            f"arrivals must be poisson, bernoulli, bursty, or an array of counts with {wanted}, "
            f"not {quote(given)}."
        )
    if counts.ndim != 2 or counts.shape[1] != types or not len(counts):
        raise InputError(f"arrivals needs {wanted}, and its shape is {counts.shape}.")
    counts = counts.astype(np.int64) if counts.dtype.kind == "b" else counts
    wrong = ~((counts >= 0) & (counts <= 10**9) & (np.floor(counts) == counts))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"arrivals[{row}, {column}] must be a whole number from 0 to 1e9, "
            f"not {counts[row, column]}."
        )
    return counts.astype(np.int64, copy=False)


def _columns_by_type(switch: Switch, table: Any) -> Any:
    """Put the labelled columns of a DataFrame, or of a mapping, in the order of the types."""
    if getattr(table, "ndim", 2) != 2:  # A Series, say. The caller refuses its shape.
        return table
    names, labelled = switch.request_names, list(table.items())
    labels = [label for label, _ in labelled]
    # A DataFrame that was given no labels has the positions for them.
    positions = set(range(len(names)))
    unlabelled = set(labels) == positions and set(map(str, labels)) != set(names)
    columns: dict[int, Any] = {}
    with located("arrivals"):
        for label, column in labelled:
            position = int(label) if unlabelled else switch.request_index(label)
            if position in columns:
                raise InputError(f"{quote(names[position])} is given twice.")
            columns[position] = column
        missing = [names[position] for position in sorted(positions - set(columns))]
        if missing:
            raise InputError(
                f"there is no column for {listing(missing)}. "
                "Name every type, with zeros for one that has no traffic."
            )
    return np.column_stack([columns[position] for position in range(len(names))])
