"""One history of a switch, advanced a stretch at a time so that memory stays flat."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from capacity.model import Switch
from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine import draws, lookup
from simulate.engine.arrivals import Arrivals, Independent, Poisson, Timetable
from simulate.engine.compiling import compiled_with
from simulate.engine.layout import layout_of, new_slot
from simulate.engine.pacing import Pacer
from simulate.engine.policies import Policy, chooser_for
from simulate.engine.slots import JUMP_BELOW, Ledger, Stretch, advance

STEPS_A_STRETCH = 200_000

_ARRIVALS_A_STRETCH = 1 << 15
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


class Engine:
    """A switch under a policy: what all its replications share."""

    def __init__(
        self, switch: Switch, policy: Policy = "max-weight", priority: Sequence[str] | None = None
    ) -> None:
        self.switch = switch
        self.layout = layout_of(switch)
        self.chooser = chooser_for(switch, self.layout, policy, priority)
        self.is_max_weight = self.chooser.name == "max-weight"
        self.jump_below = JUMP_BELOW

    @cached_property
    def table(self) -> lookup.Table | None:
        """The table for the faster loop, if this switch and policy can have one."""
        return lookup.table_for(self.layout) if self.is_max_weight else None

    @cached_property
    def candidate_chance(self) -> float:
        """The share of slots that must be looked at when every type is waiting."""
        chance = float(self.layout.chances[self.layout.order].sum())
        return chance if chance < self.jump_below else 1.0

    def serving(self, wanted: Bools) -> "Engine":
        """Return a copy that saves the time of looking at other types, which must never wait."""
        narrowed, order = copy.copy(self), self.layout.order
        narrowed.layout = self.layout._replace(order=order[wanted[order]])
        return narrowed

    def pacer(self, workers: int | None) -> Pacer:
        """Return a pacer with as many of these workers as the policy can safely use."""
        pacer = Pacer(workers)
        return pacer if self.chooser.thread_safe else Pacer(1)

    def is_flooded(self, arrivals: Arrivals) -> bool:
        """Tell whether requests so outnumber chances to serve them that they come in bulk."""
        many = arrivals.rates.sum() > 20 * len(arrivals.rates) * self.candidate_chance
        return bool(many) and isinstance(arrivals, Independent)

    def event_rate(self, arrivals: Arrivals) -> float:
        """Return the entries of a timetable a slot, on average: the pace of the simulation."""
        if self.is_flooded(arrivals):
            return len(arrivals.rates) * self.candidate_chance
        return float(arrivals.rates.sum())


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
        self._lookup = lookup.Loop(table, self._arrivals, self._rng) if table else None
        self._stretch = Stretch(
            0,
            Timetable(_NOTHING, _NOTHING, _NOTHING),
            engine.jump_below,
            _NOTHING,
            engine.candidate_chance,
            ceiling=0.0,
            shares=np.ones(0),
            phase=self._rng.random(1),
        )
        self._ledger = _new_ledger(len(backlog), _ARRIVALS_A_STRETCH + engine.layout.max_swaps)
        if self._lookup is None:
            self._longest = math.ceil(min(_LONGEST_STRETCH, _ARRIVALS_A_STRETCH / (pace or 1e-99)))
            self._plan = engine.chooser.new_plan()
            examples = self._plan, engine.layout, self._slot, self._stretch, self._ledger, 0
            self._loop = compiled_with(advance, engine.chooser.choose, *examples, self._rng)
        else:
            self._longest = self._lookup.longest

    def hold_backlog(self, direction: Floats, length: float) -> None:
        """From now on admit requests, in these proportions, to keep the queue vector this long."""
        totals = np.cumsum(direction)
        self._stretch = self._stretch._replace(ceiling=length**2, shares=totals / totals[-1])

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
        arguments = engine.chooser.choose, self._plan, engine.layout, self._slot, stretch, ledger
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


def _new_ledger(types: int, departures: int) -> Ledger:
    arrived, served, since = np.zeros((3, types), np.int64)
    return Ledger(arrived, served, np.zeros(types), since, *np.zeros((2, departures), np.int64))


def compile_loop(engine: Engine) -> None:
    """Compile now, so that the wait does not count against a time limit."""
    nothing = np.zeros(len(engine.layout.q), np.int64)
    Replication(engine, Poisson(nothing.astype(float)), SeedSequence(0), nothing)
