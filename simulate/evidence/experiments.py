"""A simulation experiment: independent replications at fixed rates, and how long to run them.

`Experiment.run` simulates a given number of slots, deletes the warm-up and tests for stability.
`RunLengthControl` calls it with growing lengths, to fit a time limit or to meet a stopping rule
(a sequential procedure, as in Law and Carson 1979).
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import SeedSequence

from capacity.support.arrays import Floats, Ints
from capacity.support.errors import LimitError
from simulate.engine.arrivals import Arrivals
from simulate.engine.pacing import OutOfTimeError, Pacer
from simulate.engine.queues import TraceRecorder
from simulate.engine.randomness import branch
from simulate.engine.replication import Observer
from simulate.engine.system import System
from simulate.engine.waits import WaitQuestion, WaitRecorder
from simulate.evidence.batch_means import Batches, run_in_batches
from simulate.evidence.models import sample_path, verdict_on
from simulate.evidence.stability import Verdict, shortest_batch
from simulate.evidence.wait_tails import WaitTails
from simulate.wording import short_count, slot_count

BATCHES, WARM_UP_BATCHES = 40, 8
MAX_SLOTS = 10**24

# Requests and waits are counted in 64-bit integers.
_MOST_COUNTED = 4 * 10**18

# The events expected in the shortest run, in a pilot run that measures the cost of a slot, and in a
# run of the usual length. That is lengthened until it expects so many arrivals of each type.
_FEWEST_EVENTS, _PILOT_EVENTS, _USUAL_EVENTS = 100, 5_000, 5_000_000
_ARRIVALS_OF_EACH_TYPE = 200

# The most steps for the first run of a sequence, and for all its runs together.
_FIRST_RUN_STEPS, _TOTAL_STEPS = 1.5e9, 4e10

# Each run of a sequence is this many times longer than the last.
_LENGTHENING = 4

# Under a time limit, shorter runs go first, each this many times shorter than the next. They show
# what length will fit, and leave something to report if the next does not.
_SHORTENING = 16


@dataclass(frozen=True)
class Observations:
    """The raw output of one run of an experiment, and the verdict on it.

    Attributes:
        whole, after_warm_up: The batches with, and without, the warm-up.
        backlog: The requests left waiting, over all replications.
        steps: The work done, the stability test's included.
        least_fidelity: By type, unless all that a type receives is alike.
        timed_out: Whether a time limit made the run shorter than was wanted.
    """

    slots: int
    whole: Batches
    after_warm_up: Batches
    backlog: Ints
    verdict: Verdict
    steps: int
    trace: TraceRecorder | None
    waits: WaitTails | None
    least_fidelity: Floats | None
    timed_out: bool = False

    def is_decided(self) -> bool:
        """Tell whether the verdict is stable or unstable."""
        return self.verdict.stability != "undecided"


@dataclass(frozen=True)
class Experiment:
    """Everything about a simulation but its length.

    Attributes:
        backlog: The queues with which every replication starts; None if they are empty.
        records_trace: Whether to keep the queues of the first replication over time.
        waits: What to record of the waits, beyond their mean.
    """

    engine: System
    arrivals: Arrivals
    seed: SeedSequence
    pacer: Pacer
    backlog: Ints | None = field(default=None, kw_only=True)
    replications: int = field(default=1, kw_only=True)
    records_trace: bool = field(default=False, kw_only=True)
    waits: WaitQuestion | None = field(default=None, kw_only=True)

    def run(self, slots: int) -> Observations:
        """Share `slots` among the replications, simulate them, and test for stability."""
        self.require_countable(slots)
        lengths = [(slots + number) // self.replications for number in range(self.replications)]
        batches, warm_up = (BATCHES, WARM_UP_BATCHES) if lengths[0] >= BATCHES else (1, 0)
        start = self.initial_queues
        trace = TraceRecorder(lengths[0], start) if self.records_trace else None
        waits, replications = [], []
        for number, length in enumerate(lengths):
            observers: list[Observer] = []
            if self.waits:
                # Waits are correlated for longer than arrivals are, so batches are taken in pairs.
                edges = [length * batch // batches for batch in range(warm_up, batches, 2)]
                waits.append(WaitRecorder(self.waits, [*edges, length], start, self.replications))
                observers.append(waits[-1])
            if trace and number == 0:
                observers.append(trace)
            seed = branch(self.seed, 0, number)
            replications.append(sample_path(self.engine, self.arrivals, seed, start, observers))

        self.pacer.announce(f"Simulating {slot_count(slots)}", slots)
        whole = run_in_batches(replications, lengths, batches, self.pacer)
        after_warm_up = whole.after(warm_up)

        self.pacer.announce("Judging the queues")
        seed = branch(self.seed, 1)
        verdict = verdict_on(
            self.engine, self.arrivals, after_warm_up, replications[0], seed, self.pacer
        )

        settled = verdict.stability == "stable"
        leasts = [least for each in replications if (least := each.least_fidelity()) is not None]
        return Observations(
            slots=slots,
            whole=whole,
            after_warm_up=after_warm_up,
            backlog=np.sum([each.queues for each in replications], axis=0),
            verdict=verdict,
            steps=verdict.steps + sum(each.steps for each in replications),
            trace=trace,
            waits=WaitTails(waits, after_warm_up.in_pairs(), settled) if waits else None,
            least_fidelity=np.min(leasts, axis=0) if leasts else None,
        )

    @property
    def most_slots(self) -> int:
        """The longest run whose requests, and waits if they are recorded, fit in 64 bits."""
        most = _MOST_COUNTED if self.waits else MAX_SLOTS
        return int(min(most, _MOST_COUNTED / (self.arrivals.rates.sum() or 1e-99)))

    def require_countable(self, slots: int) -> None:
        """Refuse a run that is longer than `most_slots`."""
        if slots > self.most_slots:
            raise LimitError(
                f"slots is {short_count(slots)}, and the limit for this run is "
                f"{short_count(self.most_slots)}: "
                "requests and waits are counted in 64 bits."
            )

    @property
    def initial_queues(self) -> Ints:
        """The requests waiting at the start."""
        empty = np.zeros(len(self.arrivals.rates), np.int64)
        return empty if self.backlog is None else self.backlog


class RunLengthControl:
    """Runs one experiment at growing lengths, in about `seconds` at most, compiling aside.

    Each run starts afresh from the seed, so the last is the very run that asking for its length
    would give.
    """

    def __init__(self, experiment: Experiment, seconds: float = math.inf) -> None:
        self._experiment, self._seconds = experiment, seconds
        self._latest: Observations | None = None
        self._seconds_a_slot = 0.0

    def run(self, slots: int) -> Observations:
        """Run so many slots, or else as many as there is time for."""
        self._experiment.require_countable(slots)
        if self._seconds == math.inf:
            return self._experiment.run(slots)
        latest = self._start_clock(slots)
        with suppress(OutOfTimeError):
            while latest.slots != slots:
                length = self._next_length(latest.slots, slots)
                started = time.monotonic()
                self._latest = latest = self._experiment.run(length)
                self._seconds_a_slot = (time.monotonic() - started) / length
        return replace(latest, timed_out=latest.slots != slots)

    def run_until(self, stop: Callable[[Observations], bool], effort: float = 1.0) -> Observations:
        """Start at `effort` times the usual length, and lengthen the run until `stop` holds.

        It ends sooner if the time or the steps run out, or a longer run could not be counted.
        """
        if self._seconds < math.inf:
            self._start_clock(self._experiment.most_slots)
        try:
            slots = self._first_length(effort)
        except OutOfTimeError:
            if self._latest is None:
                raise
            return replace(self._latest, timed_out=True)
        steps = 0
        while True:
            observed = self.run(slots)
            steps += observed.steps
            affordable = steps + _LENGTHENING * observed.steps <= _TOTAL_STEPS
            countable = _LENGTHENING * slots <= self._experiment.most_slots
            if observed.timed_out or stop(observed) or not (affordable and countable):
                return observed
            slots *= _LENGTHENING

    def _start_clock(self, most_slots: int) -> Observations:
        """Return the latest run. If there is none, make a very short one and then set the deadline.

        That run has no time limit: it compiles the kernels, and leaves something to report.
        """
        experiment = self._experiment
        if self._latest is None:
            slots = BATCHES * experiment.replications
            if self._events_a_slot and experiment.backlog is None:
                slots = max(slots, int(_FEWEST_EVENTS / self._events_a_slot))
            self._latest = experiment.run(min(most_slots, slots))
            self._experiment = replace(experiment, pacer=experiment.pacer.within(self._seconds))
        return self._latest

    def _next_length(self, done: int, wanted: int) -> int:
        """Return the slots of the next run on the way from a run of `done` to one of `wanted`.

        Raises `OutOfTimeError` if there is no time for a run much longer than the last.
        """
        length = wanted
        while length > 2 * _SHORTENING * done:
            length //= _SHORTENING
        time_left = 0.8 * self._experiment.pacer.deadline.seconds_left
        if time_left and length * self._seconds_a_slot <= time_left:
            return length
        if time_left <= 1.5 * done * self._seconds_a_slot:
            raise OutOfTimeError
        return _rounded(time_left / self._seconds_a_slot, digits=2)

    @property
    def _events_a_slot(self) -> float:
        """The arrivals and the stored pairs that the engine has to handle in a slot, on average.

        Where pairs are stored, a user's `Policy` may also have to be called in every slot.
        """
        engine = self._experiment.engine
        calls = engine.stores and engine.own_policy is not None
        return engine.event_rate(self._experiment.arrivals) + engine.pair_rate + calls

    def _first_length(self, effort: float) -> int:
        """Choose a round number of slots by the events expected, and by what a pilot run costs."""
        experiment = self._experiment
        engine, arrivals = experiment.engine, experiment.arrivals
        rates, event_rate = arrivals.rates, engine.event_rate(arrivals)
        if not event_rate:
            return 10**6

        pilot = sample_path(engine, arrivals, branch(experiment.seed, 2), experiment.initial_queues)
        pilot_slots = min(max(_PILOT_EVENTS / self._events_a_slot, 10), experiment.most_slots / 1e3)
        pilot.advance(int(pilot_slots), experiment.pacer)
        affordable = effort * _FIRST_RUN_STEPS * pilot.now / pilot.steps

        fewest = 2 * BATCHES * experiment.replications
        wanted = max(
            effort * _USUAL_EVENTS / event_rate,
            _ARRIVALS_OF_EACH_TYPE / rates[rates > 0].min(),
            fewest * shortest_batch(engine, arrivals),
        )
        slots = min(wanted, affordable, experiment.most_slots / 2)
        return _rounded(max(slots, fewest), digits=1)


def _rounded(slots: float, digits: int) -> int:
    """Round to so many significant digits."""
    unit: int = 10 ** max(0, math.floor(math.log10(slots)) + 1 - digits)
    return round(slots / unit) * unit
