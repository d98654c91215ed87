"""One replication: a sample path of the switch, from its own random stream.

The path is simulated a *chunk* of slots at a time, so that memory stays flat. A chunk's arrivals
are drawn with numpy, and then a compiled loop from `loops/` runs through its slots.
"""

import copy
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine import lookup, randomness
from simulate.engine.arrivals import ArrivalEvents, Arrivals, IndependentArrivals
from simulate.engine.loops.consulting import OneSlotPolicyLoop, StoredPolicyLoop
from simulate.engine.loops.scheduled import ScheduledLoop
from simulate.engine.loops.slots import OneSlotLoop
from simulate.engine.loops.stored import StoredLoop
from simulate.engine.pacing import Pacer
from simulate.engine.pair_store import LONGEST_CHUNK, PairStore
from simulate.engine.policies.custom.agent import Agent
from simulate.engine.policies.custom.checks import in_slot
from simulate.engine.policies.custom.waits import HeadOfLine
from simulate.engine.queues import SlotBlock, new_counters
from simulate.engine.rate_bounds import bounds_by_type
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import new_slot
from simulate.engine.system import Tally

# The fixed cost of drawing and starting a chunk, in steps of about a nanosecond.
STEPS_A_CHUNK = 200_000

# Drawing a chunk visits every type, so it must bring enough arrivals to be worth that.
_ARRIVALS_A_CHUNK, _ARRIVALS_A_TYPE = 1 << 15, 32

# A link that nothing reads catches up with a whole chunk at once, deaf to Ctrl-C.
_PAIRS_A_CHUNK = 1 << 20

# The table has no jumps, so it pays only if requests come at least this often.
_BUSY = 0.05


class Observer(Protocol):
    """A recorder that is told of every request that arrives or leaves."""

    def arrive(self, start: int, arrivals: ArrivalEvents) -> None:
        """Take note of arrivals, whose slots count from slot `start` and rise within each type."""

    def depart(self, start: int, slots: Ints, types: Ints) -> None:
        """Take note of one departure of each of `types`, in `slots` counted from `start`."""

    def record_block(self, start: int, block: SlotBlock) -> None:
        """Take note of the arrivals and departures of a block of slots that begins at `start`."""


class SlotLoop(Protocol):
    """A loop over slots. A chunk is started, and then resumed until it ends."""

    @property
    def store(self) -> PairStore | None:
        """The stored pairs, if links keep any."""

    def max_chunk(self, start: int) -> float:
        """Return the most slots that may be simulated in one go, from slot `start` of the run."""

    def start_chunk(
        self, start: int, slots: int, arrivals: ArrivalEvents, candidates: Ints
    ) -> None:
        """Begin a chunk: the `slots` slots from slot `start` of the run, with these arrivals.

        Slots count from the chunk's start. `candidates`, unless empty, lists the only slots that
        may serve, and then the chunk's end.
        """

    def resume(self, now: int) -> tuple[int, int, int, bool]:
        """Run for a while from slot `now` of the chunk.

        Returns the slot reached, the departures logged, the estimated nanoseconds of work, and
        whether the policy failed.
        """

    def failure(self) -> BaseException:
        """Return the error to raise when the policy has failed."""


class Replication:
    """One sample path of a switch under a policy, from the queues `backlog`: a `system.SamplePath`.

    Attributes:
        store: The pairs held now, if links keep any.
    """

    def __init__(
        self,
        engine: Engine,
        arrivals: Arrivals,
        seed: SeedSequence,
        backlog: Ints,
        observers: Sequence[Observer] = (),
        waited: Floats | None = None,
    ) -> None:
        """Start at slot 0, and choose the loop and the length of a chunk.

        A chunk is the slots whose arrivals are drawn at once. `observers` are told of every arrival
        and departure. `waited` is how long each type's backlog has already waited, for a policy
        that reads that; by default it has just arrived.
        """
        self._seed, self._waited = seed, np.zeros(len(backlog)) if waited is None else waited
        self._engine, self._arrivals, self._observers = engine, copy.copy(arrivals), observers
        self._rng = Generator(SFC64(seed))
        self._slot = new_slot(engine.arrays, backlog[engine.routes.owners])
        # The log of departures has room for a chunk's arrivals, and for one more slot's swaps.
        room = _ARRIVALS_A_CHUNK + engine.arrays.max_swaps
        self._counters = new_counters(engine.routes, backlog, room)
        self._has_served = np.zeros(len(engine.routes.owners), np.bool_)
        self.queues, self.now, self.steps = self._counters.queues, 0, 0
        self._in_bulk, event_rate = engine.arrives_in_bulk(arrivals), engine.event_rate(arrivals)
        self._loop = self._choose_loop(event_rate)
        if isinstance(self._loop, lookup.Loop):
            self._chunk_slots, self.store = self._loop.longest, None
        else:
            # A chunk ends when it has enough arrivals, or enough pairs, or too many slots.
            events = max(_ARRIVALS_A_CHUNK, _ARRIVALS_A_TYPE * len(backlog))
            chunks_a_slot = max(
                event_rate / events, engine.pair_rate / _PAIRS_A_CHUNK, 1 / LONGEST_CHUNK
            )
            self._chunk_slots, self.store = math.ceil(1 / chunks_a_slot), self._loop.store

    def advance(self, slots: int, pacer: Pacer) -> Tally:
        """Simulate so many more slots, chunk by chunk, and return the totals over them.

        A chunk is the slots whose arrivals are drawn at once. `pacer` reports progress, and may
        stop the run at its deadline.
        """
        counters, end = self._counters, self.now + slots
        pairs_before = self._pair_counts()
        for counts in (counters.arrived, counters.served, counters.area):
            counts.fill(0)
        if self.store:
            self.store.fidelity.fill(0)
            self.store.bit_errors.fill(0)
        while self.now < end:
            length = min(self._chunk_slots, end - self.now)
            if isinstance(self._loop, lookup.Loop):
                self._run_table(self._loop, length, pacer)
            else:
                length = int(min(length, self._loop.max_chunk(self.now)))
                self._run_chunk(self._loop, length, pacer)
            self.now += length
        expired, stocked = self._pair_counts() - pairs_before
        self._has_served |= counters.served > 0
        fidelity, bit_errors = self._delivered()
        return Tally(
            arrived=counters.arrived.copy(),
            served=self._engine.routes.total(counters.served),
            area=counters.area.copy(),
            fidelity=fidelity,
            bit_errors=bit_errors,
            expired=expired,
            stocked=stocked,
        )

    def least_fidelity(self) -> Floats | None:
        """Return the least that each type has received; None if all that it receives is alike."""
        engine = self._engine
        if self.store:
            least = self.store.least
        elif engine.route_switch is engine.switch:
            return None
        else:
            least = np.where(self._has_served, engine.fresh_deliveries[0], math.inf)
        return engine.routes.combined(np.minimum, least, math.inf)

    def overloaded_types(self) -> Bools:
        """Tell which types exceed their single-class capacity, or need an overloaded link."""
        return bounds_by_type(self._engine.arrays, self._engine.routes, self._arrivals.rates) < 1

    def _delivered(self) -> list[Floats]:
        """Return the fidelities and the bit errors of a `Tally`, for the latest slots."""
        engine = self._engine
        if self.store:
            by_route = [self.store.fidelity, self.store.bit_errors]
        elif engine.route_switch is engine.switch:
            return [np.zeros(0), np.zeros(0)]
        else:
            by_route = [self._counters.served * each for each in engine.fresh_deliveries]
        return list(map(engine.routes.total, by_route))

    def _choose_loop(self, event_rate: float) -> SlotLoop | lookup.Loop:
        """Return the loop that suits the switch, the policy, and the arrival events a slot."""
        engine, working_space = self._engine, (self._slot, self._counters, self._rng)
        if engine.own_policy is not None:
            waits = HeadOfLine(
                self.queues, self._counters.served, self._waited, self._arrivals.rates
            )
            rng = Generator(SFC64(randomness.branch(self._seed, 0)))
            agent = Agent(
                engine.own_policy, engine.route_switch, engine.arrays, self._slot, waits, rng
            )
            loop = StoredPolicyLoop if engine.stores else OneSlotPolicyLoop
            return loop(engine, agent, *working_space)
        if engine.schedule:
            return ScheduledLoop(engine, engine.schedule, *working_space)
        if engine.stores:
            return StoredLoop(engine, *working_space)
        # A small switch has its matchings in a table. That loop visits every slot, so it pays only
        # if both arrivals and slots that could serve are common.
        if min(event_rate, engine.candidate_chance) >= _BUSY and not self._in_bulk and engine.table:
            ranking = engine.chooser.ranking
            return lookup.Loop(engine.table, ranking, self._arrivals, self._rng, engine.random_ties)
        # A jump over idle slots ends at the next arrival, so it does not pay if most slots have
        # one. Arrivals aggregated in bulk do not end it: then it pays if any slot can be skipped.
        jumps = engine.candidate_chance < 1 if self._in_bulk else event_rate < 1
        return OneSlotLoop(engine, *working_space, jumps=jumps)

    def _pair_counts(self) -> Ints:
        """Return two rows by link: the pairs that have expired so far, and those now held."""
        if self.store is None:
            return np.zeros((2, 0), np.int64)
        return np.array([self.store.expired, self.store.held])

    def _run_chunk(self, loop: SlotLoop, slots: int, pacer: Pacer) -> None:
        """Simulate one chunk of so many slots: draw its arrivals, and resume `loop` until it ends.

        In each of the loop's pauses, pass its departures to the observers and report progress.
        """
        counters = self._counters
        arrivals, candidates = self._draw_arrivals(slots)
        loop.start_chunk(self.now, slots, arrivals, candidates)
        now = 0
        while now < slots:
            reached, departures, steps, failed = loop.resume(now)
            if failed:
                raise in_slot(loop.failure(), self.now + int(reached))
            for observer in self._observers:
                log = counters.departure_slots[:departures], counters.departure_types[:departures]
                observer.depart(self.now, *log)
            pacer.tick(int(reached - now))
            now, self.steps = reached, self.steps + int(steps)
        if self.store:
            self.store.end_chunk(slots, self._rng)
        # Bring the area under each queue up to the end of the chunk.
        counters.area[:] += self.queues * (slots - counters.since).astype(float)
        counters.since.fill(0)
        # Estimate the nanoseconds spent on starting the chunk and drawing its arrivals.
        self.steps += STEPS_A_CHUNK + 50 * len(arrivals.slots)

    def _run_table(self, loop: lookup.Loop, slots: int, pacer: Pacer) -> None:
        """Simulate one chunk by a small switch's lookup table, whose loop draws the arrivals."""
        self.steps += loop.advance(self.queues, slots, self._counters)
        for observer in self._observers:
            observer.record_block(self.now, loop.history(slots))
        pacer.tick(slots)

    def _draw_arrivals(self, slots: int) -> tuple[ArrivalEvents, Ints]:
        """Draw a chunk's arrivals and tell the observers. Return them, and any candidate slots.

        Usually there are no candidates. But where arrivals far outnumber the slots that could serve
        them, those candidate slots are drawn first, and the arrivals between them are aggregated.
        """
        process, candidates = self._arrivals, np.zeros(0, np.int64)
        chance = self._engine.candidate_chance
        if not (self._in_bulk and isinstance(process, IndependentArrivals)):
            arrivals = process.draw(self._rng, slots)
        elif chance == 1:  # Every slot could serve, so aggregate within each.
            arrivals = process.draw_in_bulk(self._rng, np.arange(slots + 1))
        else:
            # Make each slot a candidate with this chance, and close the list with the chunk's end.
            (number,) = randomness.binomial(self._rng, slots, chance)
            drawn = self._rng.choice(slots, number, replace=False)
            candidates = np.append(np.sort(drawn), slots)
            arrivals = process.draw_in_bulk(self._rng, np.append(0, candidates))
        arrivals = arrivals.in_order()
        for observer in self._observers:
            observer.arrive(self.now, arrivals)
        return arrivals, candidates
