"""One replication: a sample path of the switch, from its own random stream.

The path is simulated a *chunk* of slots at a time, so that memory stays flat. A chunk's arrivals
are drawn with numpy, and then a compiled loop from `loops/` runs through its slots.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from capacity.support.arrays import Floats, Ints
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
from simulate.engine.queues import new_counters
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import new_slot

# The fixed cost of drawing and starting a chunk, in steps of about a nanosecond.
STEPS_A_CHUNK = 200_000

# Drawing a chunk visits every type, so it must bring enough arrivals to be worth that.
_ARRIVALS_A_CHUNK, _ARRIVALS_A_TYPE = 1 << 15, 32

# A link that nothing reads catches up with a whole chunk at once, deaf to Ctrl-C.
_PAIRS_A_CHUNK = 1 << 20

# The table has no jumps, so it pays only if requests come at least this often.
_BUSY = 0.05


class Tally(NamedTuple):
    """What happened over some slots. The last four are empty unless pairs are stored.

    Attributes:
        arrived, served, area: By type. `area` is its queue summed over those slots.
        fidelity, bit_errors: By type, the sums over the requests served of the fidelity, and of the
            error rate in the Z basis.
        expired, stocked: By link, the pairs lost, and the rise in those held.
    """

    arrived: Ints
    served: Ints
    area: Floats
    fidelity: Floats
    bit_errors: Floats
    expired: Ints
    stocked: Ints


class Observer(Protocol):
    """A recorder that is told of every request that arrives or leaves."""

    def arrive(self, start: int, arrivals: ArrivalEvents) -> None:
        """Take note of arrivals, whose slots count from slot `start` and rise within each type."""

    def depart(self, start: int, slots: Ints, types: Ints) -> None:
        """Take note of one departure of each of `types`, in `slots` counted from `start`."""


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
    """One sample path of a switch under a policy, from the initial queues `backlog`.

    Attributes:
        queues: The requests waiting now.
        store: The pairs held now, if links keep any.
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
        self._slot = new_slot(engine.arrays, backlog)
        # The log of departures has room for a chunk's arrivals, and for one more slot's swaps.
        self._counters = new_counters(len(backlog), _ARRIVALS_A_CHUNK + engine.arrays.max_swaps)
        self.queues, self.now, self.steps = self._slot.queues, 0, 0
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
        return Tally(
            arrived=counters.arrived.copy(),
            served=counters.served.copy(),
            area=counters.area.copy(),
            fidelity=self.store.fidelity.copy() if self.store else np.zeros(0),
            bit_errors=self.store.bit_errors.copy() if self.store else np.zeros(0),
            expired=expired,
            stocked=stocked,
        )

    def _choose_loop(self, event_rate: float) -> SlotLoop | lookup.Loop:
        """Return the loop that suits the switch, the policy, and the arrival events a slot."""
        engine, working_space = self._engine, (self._slot, self._counters, self._rng)
        if engine.own_policy is not None:
            waits = HeadOfLine(
                self.queues, self._counters.served, self._waited, self._arrivals.rates
            )
            rng = Generator(SFC64(randomness.branch(self._seed, 0)))
            agent = Agent(engine.own_policy, engine.switch, engine.arrays, self._slot, waits, rng)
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
        if self._observers:
            arrivals, *departures = loop.history(slots)
            for observer in self._observers:
                observer.arrive(self.now, arrivals)
                observer.depart(self.now, *departures)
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
