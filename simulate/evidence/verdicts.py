"""Stable or unstable, from simulation alone. Each answer needs evidence; the default is neither.

Stable. On or past the boundary some weighted sum of the queues has no pull towards zero, so it
wanders at least as far as a random walk driven by the arrivals. A run is stable if no weighted sum
wanders more than a small fraction of that. A user's own arrivals may have less noise than they are
credited with, so neither may any queue, or their total, climb steadily.

Unstable. A stable queue can rise for a long time, so a rise is only a suspicion. It is confirmed by
showing that the queues would go on rising if they were already enormous, or that one type
or one link is asked for more than it has.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.random import SeedSequence

from capacity.model import Switch
from capacity.support.arrays import Bools, Floats
from capacity.support.text import listing
from simulate.engine.arrivals import Arrivals
from simulate.engine.pacing import Pacer
from simulate.engine.randomness import branch
from simulate.engine.rate_bounds import overloaded_types
from simulate.engine.replication import Replication
from simulate.engine.setup import Engine
from simulate.evidence import saturation
from simulate.evidence.statistics import Batches, collect, ratio

Word = Literal["stable", "unstable", "undecided"]

# A walk with no drift that is reflected at zero scores about 0.1, and almost never under this.
_SETTLED = 0.002

# The chance of a false alarm in each test for growth.
RISK = 1e-6

_FEWEST_ARRIVALS = 50

# Neighbouring batches of this many bursts have a correlation of about 0.05.
_BURSTS_A_BATCH = 5

_ENORMOUS = 2.0**40


class Verdict(NamedTuple):
    """The answer, why, the further steps that it took, and whether it is from sampled states."""

    word: Word
    reason: str
    steps: int = 0
    sampled: bool = False


@dataclass
class Judge:
    """Decides one run.

    Attributes:
        batches: The run after its warm-up.
        seed: For any further simulation.
    """

    engine: Engine
    arrivals: Arrivals
    batches: Batches
    seed: SeedSequence
    pacer: Pacer
    _steps: int = 0

    def verdict(self) -> Verdict:
        """Weigh the evidence."""
        if why := unservable(self.engine.switch, self.arrivals.rates):
            return Verdict("unstable", f"{why}.")
        if self.batches.slots.shape[1] == 1:
            return Verdict("undecided", "the run is too short to judge.")

        representative = spans_bursts(self.batches, self.engine, self.arrivals)
        if not (representative and self._settled()):
            growing = self._growing(representative)
            if growing.any():
                reason = f"requests for {self._names(growing)} pile up without limit."
                return Verdict("unstable", reason, self._steps)
            if representative:
                reason = "the queues have neither settled nor shown lasting growth."
            elif self.arrivals.memory:
                reason = "the run holds too few bursts."
            else:
                reason = "the run holds too few cycles of the schedule."
            return Verdict("undecided", reason, self._steps)
        loaded = self.arrivals.rates > 0
        scarce = loaded & (self.batches.arrived.sum(axis=(0, 1)) < _FEWEST_ARRIVALS)
        if scarce.any():
            return Verdict("undecided", f"too few requests for {self._names(scarce)} arrived.")
        return Verdict("stable", "every queue has settled.")

    def _settled(self) -> bool:
        queues = self.batches.mean_queues.mean(axis=0)
        if _climbing(np.column_stack([queues, queues.sum(axis=1)])).any():
            return False
        return _wander(self.batches, self.arrivals.variances) < _SETTLED and self._stores_settled()

    def _stores_settled(self) -> bool:
        """Tell whether each link's stock of pairs is steady, or else clearly rising.

        A large stock that wanders can keep the queues empty for a whole run on the boundary. A
        schedule spends its pairs whatever the queues hold, so its stock hides nothing.
        """
        if not self.engine.stores or self.engine.schedule:
            return True
        stocked, slots = self.batches.stocked, self.batches.slots
        made = self.engine.arrays.tails.sum(axis=1) * slots[0].sum()
        steady = np.cumsum(stocked, axis=1).var(axis=1).mean(axis=0) < _SETTLED * made + 1
        return bool((steady | (ratio(stocked, slots, RISK).lower > 0)).all())

    def _growing(self, representative: bool) -> Bools:
        """Return some types that are shown to grow without limit, if there are any."""
        growing = np.zeros(len(self.arrivals.rates), np.bool_)
        if self.engine.is_optimal:
            growing = self._overloaded()
        elif representative:  # Otherwise what the queues do is an accident of the bursts.
            growing = self._rising_when_lifted()
        if growing.any():
            return growing
        # Which of a link's types must grow depends on the policy. Name those that did, if any.
        hopeless = overloaded_types(self.engine.arrays, self.arrivals.rates)
        grew: Bools = hopeless & (self.batches.growth(0.01).lower > 0)
        return grew if grew.any() else hopeless

    def _overloaded(self) -> Bools:
        """Return the types of a bottleneck that no policy could keep up with, if there is one."""
        engine, rates, batches = self.engine, self.arrivals.rates, self.batches
        growth = batches.growth(0.01)
        events = batches.slots.sum() * min(rates.sum(), engine.candidate_chance)
        latest = batches.mean_queues[:, -4:].mean(axis=(0, 1)) * (rates > 0)
        suspects = saturation.suggested(engine, latest, self.seed, self.pacer)
        hopeful = [each for each in suspects if each.weights @ growth.mean > 0]
        for share in (1 / 256, 1 / 16, 1):
            tried, hopeful = hopeful, []
            for suspect in tried:
                service = suspect.best_service(max(500, share * events), RISK)
                self._steps = sum(each.steps for each in suspects)
                demand = suspect.weights @ rates
                if service.upper < demand:
                    # Weights may fall on short queues too. Name those that clearly grew, if any.
                    clear: Bools = (suspect.weights > 0) & (growth.lower > 0)
                    return clear if clear.any() else (suspect.weights > 0) & (growth.mean > 0)
                # A longer sample is worth its time only if it might end below the demand.
                if service.mean - service.error / 2 < demand:
                    hopeful.append(suspect)
        return np.zeros(len(rates), np.bool_)

    def _rising_when_lifted(self) -> Bools:
        """Return some types whose queues all rise even when they start enormous, if there are any.

        All are lifted by the same weight, so a policy that compares them sees no difference.
        """
        queues, q = self.batches.mean_queues.mean(axis=0), self.engine.arrays.q
        rates = self.arrivals.rates
        rising = _climbing(queues) & (rates > 0)
        slots = [int(length) for length in self.batches.slots.sum(axis=(1, 2))]
        for attempt in range(3):
            if not rising.any():
                break
            backlog = (queues[-1] + rising * _ENORMOUS / q.clip(min=1e-6)).astype(np.int64)
            replications = [
                Replication(self.engine, self.arrivals, branch(self.seed, attempt, number), backlog)
                for number in range(len(slots))
            ]
            lifted = collect(replications, slots, len(queues), self.pacer)
            self._steps += sum(replication.steps for replication in replications)
            still_rising = (lifted.arrived - lifted.served).sum(axis=(0, 1)) > 0
            if still_rising[rising].all():
                # The rates are known, and the arrivals that these slots chanced to have add noise.
                served = lifted.served[..., rising].sum(axis=2, keepdims=True)
                service, demand = ratio(served, lifted.slots, RISK), rates[rising].sum()
                # As in any count of rare events, a handful proves nothing.
                enough = (demand - service.mean[0]) * sum(slots) >= _FEWEST_ARRIVALS
                return rising & bool(enough and service.upper[0] < demand)
            rising &= still_rising
        return np.zeros_like(rising)

    def _names(self, chosen: Bools) -> str:
        return listing([self.engine.switch.request_names[i] for i in np.flatnonzero(chosen)])


def shortest_batch(engine: Engine, arrivals: Arrivals) -> float:
    """Return the slots that a batch needs, to be a fair sample of the bursts and of any phases."""
    return max(_BURSTS_A_BATCH * arrivals.memory, engine.cycle)


def spans_bursts(batches: Batches, engine: Engine, arrivals: Arrivals) -> bool:
    """Tell whether the batches are that long, and so can count as independent."""
    return bool(batches.slots.min() >= shortest_batch(engine, arrivals))


def settled_alone(batches: Batches, arrivals: Arrivals) -> Bools:
    """Tell which queues have settled, each taken by itself."""
    queues = batches.mean_queues
    wander = queues.var(axis=(0, 1)) / (arrivals.variances * batches.slots[0].sum() + 1)
    seen = batches.arrived.sum(axis=(0, 1)) >= _FEWEST_ARRIVALS
    settled: Bools = seen & (wander < _SETTLED) & ~_climbing(queues.mean(axis=0))
    return settled


def unservable(switch: Switch, rates: Floats) -> str | None:
    """Say why no multiple of these rates can be served, or return None if one can."""
    for request in map(int, np.flatnonzero(rates)):
        if why := switch.why_unservable(request):
            return f"{switch.request_names[request]} can never be served, since {why}"
    return None


def _climbing(queues: Floats) -> Bools:
    """Tell which columns rise from the first half of the rows to the second, far beyond noise."""
    early, late = np.split(queues, 2)
    climbing: Bools = (late - early).mean(axis=0) > 3 * np.diff(queues, axis=0).std(axis=0)
    return climbing


def _wander(batches: Batches, variances: Floats) -> float:
    """Return the largest variance of a weighted sum of the queues' batch means.

    It is given as a share of the variance of the same sum of the arrivals in one replication.
    """
    queues = batches.mean_queues.reshape(-1, len(variances))
    # One request is added to the yardstick, for types whose arrivals have no noise at all.
    spread = (queues - queues.mean(axis=0)) / np.sqrt(variances * batches.slots[0].sum() + 1)
    return float(np.linalg.norm(spread, ord=2) ** 2 / len(queues))
