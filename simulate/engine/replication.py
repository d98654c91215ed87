"""One history of a switch, advanced a stretch at a time so that memory stays flat."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from capacity.support.arrays import Floats, Ints
from simulate.engine import draws, lookup
from simulate.engine.arrivals import Arrivals, Independent, Poisson, Timetable
from simulate.engine.compiling import compiled_with
from simulate.engine.layout import new_slot
from simulate.engine.ledger import new_ledger, new_tree
from simulate.engine.pacing import Pacer
from simulate.engine.setup import Engine
from simulate.engine.slots import Stretch, advance

STEPS_A_STRETCH = 200_000

# Drawing a stretch visits every type, so it must bring enough arrivals to be worth that.
_ARRIVALS_A_STRETCH, _ARRIVALS_A_TYPE = 1 << 15, 32
_LONGEST_STRETCH = 1 << 62

# The table has no jumps, so it pays only if requests come at least this often.
_BUSY = 0.05

_NOTHING = np.zeros(0, np.int64)


class Tally(NamedTuple):
    """What happened to each type over some slots. `area` is its queue summed over those slots."""

    arrived: Ints
    served: Ints
    area: Floats


class Observer(Protocol):
    """Told of every request that comes and goes. Slots count from the start of the stretch."""

    def arrive(self, start: int, arrivals: Timetable) -> None: ...

    def depart(self, start: int, slots: Ints, types: Ints) -> None: ...


class Replication:
    """One history.

    Attributes:
        queues: The requests waiting now.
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
        self._slot = new_slot(engine.layout, backlog)
        self.queues, self.now, self.steps = self._slot.queues, 0, 0
        self._flooded, pace = engine.is_flooded(arrivals), engine.event_rate(arrivals)
        busy = min(pace, engine.candidate_chance) >= _BUSY and not self._flooded
        table = engine.table if busy else None
        ranking = engine.chooser.ranking
        self._lookup = lookup.Loop(table, ranking, self._arrivals, self._rng) if table else None
        # A jump ends at the next arrival, so where most slots have one it is not worth the upkeep.
        jumps = engine.candidate_chance < 1 if self._flooded else pace < 1
        self._stretch = Stretch(
            end=0,
            arrivals=Timetable(_NOTHING, _NOTHING, _NOTHING),
            waiting=new_tree(engine.layout.chances * (backlog > 0)) if jumps else np.zeros(0),
            jump_below=engine.jump_below,
            candidates=_NOTHING,
            candidate_chance=engine.candidate_chance,
        )
        self._finder = engine.finder.fresh()
        self._ledger = new_ledger(len(backlog), _ARRIVALS_A_STRETCH + engine.layout.max_swaps)
        if self._lookup is None:
            entries = max(_ARRIVALS_A_STRETCH, _ARRIVALS_A_TYPE * len(backlog))
            self._longest = math.ceil(min(_LONGEST_STRETCH, entries / (pace or 1e-99)))
            self._plan = engine.chooser.new_plan()
            examples = (
                self._plan,
                engine.layout,
                self._slot,
                self._finder,
                self._stretch,
                self._ledger,
                0,
            )
            self._loop = compiled_with(advance, engine.chooser.choose, *examples, self._rng)
        else:
            self._longest = self._lookup.longest

    def advance(self, slots: int, pacer: Pacer) -> Tally:
        """Run some more slots."""
        ledger, end = self._ledger, self.now + slots
        for counts in (ledger.arrived, ledger.served, ledger.area):
            counts.fill(0)
        while self.now < end:
            length = min(self._longest, end - self.now)
            if self._lookup is None:
                self._run_general(length, pacer)
            else:
                self._run_table(self._lookup, length, pacer)
            self.now += length
        return Tally(ledger.arrived.copy(), ledger.served.copy(), ledger.area.copy())

    def _run_general(self, slots: int, pacer: Pacer) -> None:
        engine, ledger = self._engine, self._ledger
        arrivals, candidates = self._draw(slots)
        stretch = self._stretch._replace(
            end=slots, arrivals=arrivals.in_order(), candidates=candidates
        )
        arguments = (
            engine.chooser.choose,
            self._plan,
            engine.layout,
            self._slot,
            self._finder,
            stretch,
            ledger,
        )
        now = 0
        while now < slots:
            reached, departures, steps, failed = self._loop(*arguments, now, self._rng)
            if failed:
                raise engine.chooser.failure()
            for observer in self._observers:
                log = ledger.departure_slots[:departures], ledger.departure_types[:departures]
                observer.depart(self.now, *log)
            pacer.tick(reached - now)
            now, self.steps = reached, self.steps + steps
        ledger.area[:] += self.queues * (slots - ledger.since).astype(float)
        ledger.since.fill(0)
        self.steps += STEPS_A_STRETCH + 50 * len(arrivals.slots)

    def _run_table(self, loop: lookup.Loop, slots: int, pacer: Pacer) -> None:
        self.steps += loop.advance(self.queues, slots, self._ledger)
        if self._observers:
            arrivals, *departures = loop.history(slots)
            for observer in self._observers:
                observer.arrive(self.now, arrivals)
                observer.depart(self.now, *departures)
        pacer.tick(slots)

    def _draw(self, slots: int) -> tuple[Timetable, Ints]:
        """Return the next arrivals, and the candidate slots if those have to come first."""
        process, candidates = self._arrivals, _NOTHING
        chance = self._engine.candidate_chance
        if not (self._flooded and isinstance(process, Independent)):
            arrivals = process.draw(self._rng, slots)
        elif chance == 1:
            arrivals = process.draw_in_bulk(self._rng, np.arange(slots + 1))
        else:
            (number,) = draws.binomial(self._rng, slots, chance)
            drawn = self._rng.choice(slots, number, replace=False)
            candidates = np.append(np.sort(drawn), slots)
            arrivals = process.draw_in_bulk(self._rng, np.append(0, candidates))
        for observer in self._observers:
            observer.arrive(self.now, arrivals)
        return arrivals, candidates


def compile_loop(engine: Engine) -> None:
    """Compile now, so that the wait does not count against a time limit."""
    nothing = np.zeros(len(engine.layout.q), np.int64)
    Replication(engine, Poisson(nothing.astype(float)), SeedSequence(0), nothing)
