"""How long to run a trial: as asked, or until it tells enough, and within a time limit.

Each attempt starts afresh, so the last is the very run that asking for its length gives.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from simulate.engine.pacing import OutOfTimeError
from simulate.engine.randomness import branch
from simulate.engine.replication import Replication
from simulate.evidence.trials import BATCHES, Outcome, Trial
from simulate.evidence.verdicts import shortest_batch

_FEW_EVENTS, _PILOT_EVENTS, _USUAL_EVENTS, _EVENTS_OF_EACH_TYPE = 100, 5_000, 5_000_000, 200

# The most steps for a first attempt, and for all attempts together.
_FIRST_BUDGET, _WHOLE_BUDGET = 1.5e9, 4e10

# Under a time limit, shorter runs go first, each this many times shorter than the next. They show
# what length will fit, and leave something to report if the next does not.
_RUNG = 16


class Attempts:
    """Runs of one trial that take at most about `seconds` in all, compiling aside."""

    def __init__(self, trial: Trial, seconds: float = math.inf) -> None:
        self._trial, self._seconds = trial, seconds
        self._latest: Outcome | None = None
        self._seconds_a_slot = 0.0

    def run(self, slots: int) -> Outcome:
        """Run so many slots, or else as many as there is time for."""
        self._trial.require_countable(slots)
        if self._seconds == math.inf:
            return self._trial.run(slots)
        latest = self._begin(slots)
        with suppress(OutOfTimeError):
            while latest.slots != slots:
                length = self._next_length(latest.slots, slots)
                started = time.monotonic()
                self._latest = latest = self._trial.run(length)
                self._seconds_a_slot = (time.monotonic() - started) / length
        return replace(latest, timed_out=latest.slots != slots)

    def run_until(self, enough: Callable[[Outcome], bool], effort: float = 1.0) -> Outcome:
        """Start at `effort` times the usual length, and lengthen it until the outcome is enough."""
        if self._seconds < math.inf:
            self._begin(self._trial.most_slots)
        try:
            slots, spent = self._first_length(effort), 0
        except OutOfTimeError:
            if self._latest is None:
                raise
            return replace(self._latest, timed_out=True)
        while True:
            outcome = self.run(slots)
            spent += outcome.steps
            affordable = spent + 4 * outcome.steps <= _WHOLE_BUDGET
            countable = 4 * slots <= self._trial.most_slots
            if outcome.timed_out or enough(outcome) or not (affordable and countable):
                return outcome
            slots *= 4

    def _begin(self, most: int) -> Outcome:
        """Make a very short run whatever the time, and then start the clock."""
        trial = self._trial
        if self._latest is None:
            few = _FEW_EVENTS / self._pace if self._pace and trial.backlog is None else 0
            self._latest = trial.run(min(most, max(int(few), BATCHES * trial.replications)))
            self._trial = replace(trial, pacer=trial.pacer.within(self._seconds))
        return self._latest

    def _next_length(self, done: int, wanted: int) -> int:
        length = wanted
        while length > 2 * _RUNG * done:
            length //= _RUNG
        time_left = 0.8 * self._trial.pacer.seconds_left
        if length * self._seconds_a_slot <= time_left:
            return length
        if time_left <= 1.5 * done * self._seconds_a_slot:
            raise OutOfTimeError
        return _rounded(time_left / self._seconds_a_slot, digits=2)

    @property
    def _pace(self) -> float:
        """The events a slot that cost time."""
        return self._trial.engine.event_rate(self._trial.arrivals) + self._trial.engine.pair_rate

    def _first_length(self, effort: float) -> int:
        """Choose a round number of slots by the events expected, and by what a pilot run costs."""
        trial = self._trial
        engine, arrivals, most = trial.engine, trial.arrivals, trial.most_slots
        rates, entries = arrivals.rates, engine.event_rate(arrivals)
        if not entries:
            return 10**6
        pilot = Replication(engine, arrivals, branch(trial.seed, 2), trial.start)
        pilot.advance(int(min(max(_PILOT_EVENTS / self._pace, 10), most / 1e3)), trial.pacer)
        wanted = max(
            effort * _USUAL_EVENTS / entries,
            _EVENTS_OF_EACH_TYPE / rates[rates > 0].min(),
            2 * BATCHES * trial.replications * shortest_batch(engine, arrivals),
        )
        slots = min(wanted, effort * _FIRST_BUDGET * pilot.now / pilot.steps, most / 2)
        return _rounded(max(slots, 2 * BATCHES * trial.replications), digits=1)


def _rounded(slots: float, digits: int) -> int:
    unit: int = 10 ** max(0, math.floor(math.log10(slots)) + 1 - digits)
    return round(slots / unit) * unit
