"""A trial: replications at fixed rates, cut into batches and judged. It can choose its length."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import SeedSequence

from capacity.support.arrays import Ints
from capacity.support.errors import LimitError
from simulate.engine.arrivals import Arrivals
from simulate.engine.observers import TraceRecorder, WaitRecorder
from simulate.engine.pacing import Pacer
from simulate.engine.replication import Observer, Replication
from simulate.engine.seeds import branch
from simulate.engine.setup import Engine
from simulate.evidence.statistics import Batches, collect
from simulate.evidence.verdicts import BURSTS_A_BATCH, Judge, Verdict
from simulate.wording import slot_count

BATCHES, WARM_UP_BATCHES = 40, 8
MAX_SLOTS = 10**24

# Requests and waits are counted in 64-bit integers.
_MOST_COUNTED = 4 * 10**18

_PILOT_EVENTS, _USUAL_EVENTS, _EVENTS_OF_EACH_TYPE = 5_000, 5_000_000, 200

# The most steps for a first attempt, and for all attempts together.
_FIRST_BUDGET, _WHOLE_BUDGET = 1.5e9, 4e10


@dataclass(frozen=True)
class Outcome:
    """What a trial found.

    Attributes:
        whole, settled: The batches with, and without, the warm-up.
        backlog: The requests left waiting, over all replications.
        steps: The work done, judging included.
    """

    slots: int
    whole: Batches
    settled: Batches
    backlog: Ints
    verdict: Verdict
    steps: int
    trace: TraceRecorder | None
    waits: Sequence[WaitRecorder]

    def is_decided(self) -> bool:
        """Tell whether the verdict is stable or unstable."""
        return self.verdict.word != "undecided"


@dataclass(frozen=True)
class Trial:
    """What to simulate. Every replication starts from `backlog`; only the first is traced."""

    engine: Engine
    arrivals: Arrivals
    seed: SeedSequence
    pacer: Pacer
    backlog: Ints | None = field(default=None, kw_only=True)
    replications: int = field(default=1, kw_only=True)
    traced: bool = field(default=False, kw_only=True)
    timed: bool = field(default=False, kw_only=True)

    def run(self, slots: int) -> Outcome:
        """Share `slots` among the replications, and judge the result."""
        if slots > self.most_slots:
            raise LimitError(
                f"slots is {slots:.3g}, and the limit for this run is {self.most_slots:.3g}: "
                "requests and waits are counted in 64 bits."
            )
        lengths = [(slots + number) // self.replications for number in range(self.replications)]
        batches, warm_up = (BATCHES, WARM_UP_BATCHES) if lengths[0] >= BATCHES else (1, 0)
        start = self._start()
        trace = TraceRecorder(lengths[0], start) if self.traced else None
        waits = [WaitRecorder(each * warm_up // batches, start) for each in lengths if self.timed]
        replications = []
        for number in range(self.replications):
            observers: list[Observer] = [*waits[number : number + 1]]
            observers += [trace] if trace and number == 0 else []
            seed = branch(self.seed, 0, number)
            replications.append(Replication(self.engine, self.arrivals, seed, start, observers))

        self.pacer.announce(f"Simulating {slot_count(slots)}", slots)
        whole = collect(replications, lengths, batches, self.pacer)
        self.pacer.announce("Judging the queues")
        settled = whole.after(warm_up)
        judge = Judge(self.engine, self.arrivals, settled, branch(self.seed, 1), self.pacer)
        verdict = judge.verdict()
        backlog = np.sum([replication.queues for replication in replications], axis=0)
        steps = verdict.steps + sum(replication.steps for replication in replications)
        return Outcome(slots, whole, settled, backlog, verdict, steps, trace, waits)

    @property
    def most_slots(self) -> int:
        """The longest run whose requests, and waits if they are timed, can be counted."""
        most = _MOST_COUNTED if self.timed else MAX_SLOTS
        return int(min(most, _MOST_COUNTED / (self.arrivals.rates.sum() or 1e-99)))

    def run_until(self, enough: Callable[[Outcome], bool], effort: float = 1.0) -> Outcome:
        """Start at `effort` times the usual length, and lengthen it until the outcome is enough.

        Each attempt starts afresh, so the last is the very run that asking for its length gives.
        """
        slots, spent = self._first_length(effort), 0
        while True:
            outcome = self.run(slots)
            spent += outcome.steps
            affordable = spent + 4 * outcome.steps <= _WHOLE_BUDGET and 4 * slots <= self.most_slots
            if enough(outcome) or not affordable:
                return outcome
            slots *= 4

    def _first_length(self, effort: float) -> int:
        """Choose a round number of slots by the events expected, and by what a pilot run costs."""
        rates, pace = self.arrivals.rates, self.engine.event_rate(self.arrivals)
        if not pace:
            return 10**6
        pilot = Replication(self.engine, self.arrivals, branch(self.seed, 2), self._start())
        pilot.advance(int(min(max(_PILOT_EVENTS / pace, 10), self.most_slots / 1e3)), self.pacer)
        wanted = max(effort * _USUAL_EVENTS / pace, _EVENTS_OF_EACH_TYPE / rates[rates > 0].min())
        bursts = 2 * BURSTS_A_BATCH * BATCHES * self.replications
        wanted = max(wanted, bursts * self.arrivals.memory)
        slots = min(wanted, effort * _FIRST_BUDGET * pilot.now / pilot.steps, self.most_slots / 2)
        digit, exponent = f"{max(slots, 2 * BATCHES * self.replications):.0e}".split("e")
        return int(digit) * int(10 ** int(exponent))

    def _start(self) -> Ints:
        empty = np.zeros(len(self.arrivals.rates), np.int64)
        return empty if self.backlog is None else self.backlog
