"""One history of a switch, advanced a stretch at a time so that memory stays flat."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from capacity.support.arrays import Floats, Ints
from simulate.engine import lookup, randomness
from simulate.engine.arrivals import ArrivalEvents, Arrivals, Independent
from simulate.engine.loops import scheduled, slots, stored
from simulate.engine.pacing import Pacer
from simulate.engine.pair_store import LONGEST_STRETCH, Store
from simulate.engine.queues import new_counters
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import new_slot

STEPS_A_CHUNK = 200_000

# Drawing a stretch visits every type, so it must bring enough arrivals to be worth that.
_ARRIVALS_A_STRETCH, _ARRIVALS_A_TYPE = 1 << 15, 32

# A link that nothing looks at catches up with a whole stretch at once, deaf to Ctrl-C.
_PAIRS_A_STRETCH = 1 << 20

# The table has no jumps, so it pays only if requests come at least this often.
_BUSY = 0.05


class Tally(NamedTuple):
    """What happened over some slots. The last three are empty unless pairs are stored.

    Attributes:
        arrived, served, area: By type. `area` is its queue summed over those slots.
        fidelity: By type, the sum over the requests served.
        expired, stocked: By link, the pairs lost, and the rise in those held.
    """

    arrived: Ints
    served: Ints
    area: Floats
    fidelity: Floats
    expired: Ints
    stocked: Ints


class Observer(Protocol):
    """Told of every request that comes and goes. Slots count from the start of the stretch."""

    def arrive(self, start: int, arrivals: ArrivalEvents) -> None: ...

    def depart(self, start: int, slots: Ints, types: Ints) -> None: ...


class _Loop(Protocol):
    """A loop over slots. A stretch from slot `start` is opened, and resumed until it ends."""

    @property
    def store(self) -> Store | None: ...

    def longest(self, start: int) -> float: ...

    def open(self, start: int, slots: int, arrivals: ArrivalEvents, candidates: Ints) -> None: ...

    def resume(self, now: int) -> tuple[int, int, int, bool]: ...

    def failure(self) -> BaseException: ...


class Replication:
    """One history.

    Attributes:
        queues: The requests waiting now.
        store: The pairs held now, if any are kept.
        now: The slots run so far.
        steps: The work done so far. A step is about a nanosecond, but is counted and not timed, so
            that whatever is decided by it can be repeated.
    """

    def __init__(
        self,
        engine: Engine,
        arrivals: Arrivals,
        seed: SeedSequence,
        backlog: Ints,
        observers: Sequence[Observer] = (),
    ) -> None:
        self._engine, self._arrivals, self._observers = engine, copy.copy(arrivals), observers
        self._rng = Generator(SFC64(seed))
        self._slot = new_slot(engine.arrays, backlog)
        self._ledger = new_counters(len(backlog), _ARRIVALS_A_STRETCH + engine.arrays.max_swaps)
        self.queues, self.now, self.steps = self._slot.queues, 0, 0
        self._flooded, pace = engine.is_flooded(arrivals), engine.event_rate(arrivals)
        self._loop = self._choose_loop(pace)
        if isinstance(self._loop, lookup.Loop):
            self._longest, self.store = self._loop.longest, None
        else:
            entries = max(_ARRIVALS_A_STRETCH, _ARRIVALS_A_TYPE * len(backlog))
            fullness = max(pace / entries, engine.pair_rate / _PAIRS_A_STRETCH, 1 / LONGEST_STRETCH)
            self._longest, self.store = math.ceil(1 / fullness), self._loop.store

    def advance(self, slots: int, pacer: Pacer) -> Tally:
        """Run some more slots."""
        counters, end, before = self._ledger, self.now + slots, self._stock()
        for counts in (counters.arrived, counters.served, counters.area):
            counts.fill(0)
        if self.store:
            self.store.fidelity.fill(0)
        while self.now < end:
            length = min(self._longest, end - self.now)
            if isinstance(self._loop, lookup.Loop):
                self._run_table(self._loop, length, pacer)
            else:
                length = int(min(length, self._loop.longest(self.now)))
                self._run_general(self._loop, length, pacer)
            self.now += length
        fidelity = self.store.fidelity.copy() if self.store else np.zeros(0)
        expired, stocked = self._stock() - before
        counted = counters.arrived.copy(), counters.served.copy(), counters.area.copy()
        return Tally(*counted, fidelity, expired, stocked)

    def _choose_loop(self, pace: float) -> _Loop | lookup.Loop:
        engine, working_space = self._engine, (self._slot, self._ledger, self._rng)
        if engine.schedule:
            return scheduled.Loop(engine, engine.schedule, *working_space)
        if engine.stores:
            return stored.Loop(engine, *working_space)
        if min(pace, engine.candidate_chance) >= _BUSY and not self._flooded and engine.table:
            return lookup.Loop(engine.table, engine.chooser.ranking, self._arrivals, self._rng)
        # A jump ends at the next arrival, so where most slots have one it is not worth the upkeep.
        jumps = engine.candidate_chance < 1 if self._flooded else pace < 1
        return slots.Loop(engine, *working_space, jumps=jumps)

    def _stock(self) -> Ints:
        """Return two rows by link: the pairs that have expired, and those that are held."""
        if self.store is None:
            return np.zeros((2, 0), np.int64)
        return np.array([self.store.expired, self.store.held])

    def _run_general(self, loop: _Loop, slots: int, pacer: Pacer) -> None:
        counters = self._ledger
        arrivals, candidates = self._draw(slots)
        loop.open(self.now, slots, arrivals.in_order(), candidates)
        now = 0
        while now < slots:
            reached, departures, steps, failed = loop.resume(now)
            if failed:
                raise loop.failure()
            for observer in self._observers:
                log = counters.departure_slots[:departures], counters.departure_types[:departures]
                observer.depart(self.now, *log)
            pacer.tick(int(reached - now))
            now, self.steps = reached, self.steps + int(steps)
        if self.store:
            self.store.close_stretch(slots, self._rng)
        counters.area[:] += self.queues * (slots - counters.since).astype(float)
        counters.since.fill(0)
        self.steps += STEPS_A_CHUNK + 50 * len(arrivals.slots)

    def _run_table(self, loop: lookup.Loop, slots: int, pacer: Pacer) -> None:
        self.steps += loop.advance(self.queues, slots, self._ledger)
        if self._observers:
            arrivals, *departures = loop.history(slots)
            for observer in self._observers:
                observer.arrive(self.now, arrivals)
                observer.depart(self.now, *departures)
        pacer.tick(slots)

    def _draw(self, slots: int) -> tuple[ArrivalEvents, Ints]:
        """Return the next arrivals, and the candidate slots if those have to come first."""
        process, candidates = self._arrivals, np.zeros(0, np.int64)
        chance = self._engine.candidate_chance
        if not (self._flooded and isinstance(process, Independent)):
            arrivals = process.draw(self._rng, slots)
        elif chance == 1:
            arrivals = process.draw_in_bulk(self._rng, np.arange(slots + 1))
        else:
            (number,) = randomness.binomial(self._rng, slots, chance)
            drawn = self._rng.choice(slots, number, replace=False)
            candidates = np.append(np.sort(drawn), slots)
            arrivals = process.draw_in_bulk(self._rng, np.append(0, candidates))
        for observer in self._observers:
            observer.arrive(self.now, arrivals)
        return arrivals, candidates
