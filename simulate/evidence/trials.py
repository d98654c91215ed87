"""A trial: replications at fixed rates, cut into batches and judged."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import SeedSequence

from capacity.support.arrays import Floats, Ints
from capacity.support.errors import LimitError
from simulate.engine.arrivals import Arrivals
from simulate.engine.pacing import Pacer
from simulate.engine.queues import TraceRecorder, WaitRecorder
from simulate.engine.randomness import branch
from simulate.engine.replication import Observer, Replication
from simulate.engine.setup import Engine
from simulate.evidence.statistics import Batches, collect
from simulate.evidence.verdicts import Judge, Verdict
from simulate.wording import short_count, slot_count

BATCHES, WARM_UP_BATCHES = 40, 8
MAX_SLOTS = 10**24

# Requests and waits are counted in 64-bit integers.
_MOST_COUNTED = 4 * 10**18


@dataclass(frozen=True)
class Outcome:
    """What a trial found.

    Attributes:
        whole, settled: The batches with, and without, the warm-up.
        backlog: The requests left waiting, over all replications.
        steps: The work done, judging included.
        least_fidelity: By type, if pairs are stored.
        timed_out: Whether a time limit made the run shorter than was wanted.
    """

    slots: int
    whole: Batches
    settled: Batches
    backlog: Ints
    verdict: Verdict
    steps: int
    trace: TraceRecorder | None
    waits: Sequence[WaitRecorder]
    least_fidelity: Floats | None
    timed_out: bool = False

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
        self.require_countable(slots)
        lengths = [(slots + number) // self.replications for number in range(self.replications)]
        batches, warm_up = (BATCHES, WARM_UP_BATCHES) if lengths[0] >= BATCHES else (1, 0)
        start = self.start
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
        stores = [each.store for each in replications if each.store]
        least = np.min([store.least for store in stores], axis=0) if stores else None
        return Outcome(slots, whole, settled, backlog, verdict, steps, trace, waits, least)

    @property
    def most_slots(self) -> int:
        """The longest run whose requests, and waits if they are timed, can be counted."""
        most = _MOST_COUNTED if self.timed else MAX_SLOTS
        return int(min(most, _MOST_COUNTED / (self.arrivals.rates.sum() or 1e-99)))

    def require_countable(self, slots: int) -> None:
        """Refuse a run that is too long."""
        if slots > self.most_slots:
            raise LimitError(
                f"slots is {short_count(slots)}, and the limit for this run is "
                f"{short_count(self.most_slots)}: "
                "requests and waits are counted in 64 bits."
            )

    @property
    def start(self) -> Ints:
        """The requests waiting at the start."""
        empty = np.zeros(len(self.arrivals.rates), np.int64)
        return empty if self.backlog is None else self.backlog
