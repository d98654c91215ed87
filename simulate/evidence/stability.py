"""Testing one run for stability. Each answer needs evidence, and the default is "undecided".

Stable: a variance-ratio test. On or past the boundary, some weighted sum w·Q of the queues has no
negative drift, so it varies at least as much as a random walk driven by the arrivals A. A run is
stable if, for every w,

    Var(batch means of w·Q) / Var(w·A over the run)

is small. A user's own arrivals may have less variance than they are credited with, so neither may
any queue, or their total, have an upward trend.

Unstable: a stable queue can rise for a long time, so a rise is only a suspicion. It is confirmed by
a positive drift with saturated queues, which are so long that they never run empty, or because one
type or one link is asked for more than it has.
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
from simulate.engine.replication import Replication
from simulate.engine.setup import Engine
from simulate.engine.system import SamplePath, System
from simulate.evidence.batch_means import Batches, ratio_estimate, run_in_batches
from simulate.evidence.saturation import candidate_bottlenecks

Stability = Literal["stable", "unstable", "undecided"]

# A driftless walk that is reflected at zero has a ratio of about 0.1, and almost never under this.
_STABLE_VARIANCE_RATIO = 0.002

# The probability of a false alarm in each test for growth.
RISK = 1e-6

# The looser risk used only to choose which types a verdict names.
_NAMING_RISK = 0.01

# As in any count of rare events, a handful proves nothing.
_FEWEST_ARRIVALS = 50

# Neighbouring batches of this many bursts have a correlation of about 0.05.
_BURSTS_A_BATCH = 5

# The sequential test for overload samples these shares of the run's events in turn. Against the
# last alone, that makes 1e7 slots of the paper's switch at 120% load 6 times faster.
_SAMPLE_SHARES = (1 / 256, 1 / 16, 1)

# Max-Weight's weight q·Q of a saturated queue.
_SATURATED_WEIGHT = 2.0**40

# The wait at the head of a saturated queue, in lengths of the run; but at least _SATURATED_WEIGHT.
_SATURATED_WAIT = 1000.0


class Verdict(NamedTuple):
    """The answer, why, the further steps that it took, and whether it is from sampled states."""

    stability: Stability
    reason: str
    steps: int = 0
    sampled: bool = False


@dataclass
class StabilityTest:
    """Decides whether one run is stable.

    Attributes:
        batches: The run after its warm-up.
        path: One of its replications, as it ended.
        seed: For any further simulation.
    """

    engine: System
    arrivals: Arrivals
    batches: Batches
    path: SamplePath
    seed: SeedSequence
    pacer: Pacer
    _steps: int = 0

    def verdict(self) -> Verdict:
        """Test for stationary queues and, failing that, for queues that grow without limit."""
        if why := why_unservable(self.engine.switch, self.arrivals.rates):
            return Verdict("unstable", f"{why}.")
        if self.batches.slots.shape[1] == 1:
            return Verdict("undecided", "the run is too short to judge.")

        independent = are_independent(self.batches, self.engine, self.arrivals)
        if independent and self._queues_are_stationary() and self._stored_pairs_hide_nothing():
            arrived = self.batches.arrived.sum(axis=(0, 1))
            scarce = (self.arrivals.rates > 0) & (arrived < _FEWEST_ARRIVALS)
            if scarce.any():
                return Verdict("undecided", f"too few requests for {self._names(scarce)} arrived.")
            return Verdict("stable", "every queue has settled.")

        unstable = self._unstable_types(independent)
        if unstable.any():
            reason = f"requests for {self._names(unstable)} pile up without limit."
            return Verdict("unstable", reason, self._steps)
        if independent:
            reason = "the queues have neither settled nor shown lasting growth."
        elif self.arrivals.memory:
            reason = "the run holds too few bursts."
        else:
            reason = "the run holds too few cycles of the schedule."
        return Verdict("undecided", reason, self._steps)

    def _queues_are_stationary(self) -> bool:
        """Tell whether the queues and their total have no upward trend, and vary little."""
        queues = self.batches.mean_queues.mean(axis=0)
        if _trends_upward(np.column_stack([queues, queues.sum(axis=1)])).any():
            return False
        return _largest_variance_ratio(self.batches, self.arrivals) < _STABLE_VARIANCE_RATIO

    def _stored_pairs_hide_nothing(self) -> bool:
        """Tell whether no stock of pairs is what keeps the queues short. Here none is kept."""
        return True

    def _unstable_types(self, independent: bool) -> Bools:
        """Return some types that a closed-form bound shows to grow without limit, if any do."""
        # Which of an overloaded link's types must grow depends on the policy. Name those that did.
        overloaded = self.path.overloaded_types()
        grew: Bools = overloaded & (self.batches.growth(_NAMING_RISK).lower > 0)
        return grew if grew.any() else overloaded

    def _names(self, chosen: Bools) -> str:
        """List the names of the chosen types, for a sentence."""
        return listing([self.engine.switch.request_names[i] for i in np.flatnonzero(chosen)])


@dataclass
class SaturationTest(StabilityTest):
    """The test for an `Engine`, which can also be simulated with saturated queues."""

    engine: Engine

    def _stored_pairs_hide_nothing(self) -> bool:
        """Tell whether each link's stock of pairs is stationary, or else clearly rising.

        A large stock that moves as a random walk can keep the queues empty for a whole run on the
        boundary. A schedule spends its pairs whatever the queues hold, so its stock hides nothing.
        A stock that rises in a shared pool will fill it in the end, and the run has not seen that.
        """
        if not self.engine.stores or self.engine.schedule:
            return True
        stocked, slots = self.batches.stocked, self.batches.slots
        pairs_made = self.engine.arrays.tails.sum(axis=1) * slots[0].sum()
        variance = np.cumsum(stocked, axis=1).var(axis=1).mean(axis=0)
        stationary = variance < _STABLE_VARIANCE_RATIO * pairs_made + 1
        rising = ratio_estimate(stocked, slots, RISK).lower > 0
        return bool((stationary | (rising & (not self.engine.shares_pool))).all())

    def _unstable_types(self, independent: bool) -> Bools:
        """Return some types that are shown to grow without limit, if there are any.

        Unless the batches are `independent`, what the queues did is an accident of the bursts.
        """
        unstable = np.zeros(len(self.arrivals.rates), np.bool_)
        if self.engine.is_optimal:
            unstable = self._bottleneck_types()
        elif independent:
            unstable = self._rising_when_saturated()
        return unstable if unstable.any() else super()._unstable_types(independent)

    def _bottleneck_types(self) -> Bools:
        """Return the types of a bottleneck that no policy could keep up with, if there is one.

        The last queues suggest weights w. A sequential test, on ever more sampled states, then
        seeks to show that the demand w·λ exceeds the support function h(w) of the capacity region.
        """
        engine, rates, batches = self.engine, self.arrivals.rates, self.batches
        growth = batches.growth(_NAMING_RISK)
        events = batches.slots.sum() * min(rates.sum(), engine.candidate_chance)
        last_queues = batches.mean_queues[:, -4:].mean(axis=(0, 1)) * (rates > 0)
        candidates = candidate_bottlenecks(engine, last_queues, self.seed, self.pacer)
        promising = [each for each in candidates if each.weights @ growth.mean > 0]
        for share in _SAMPLE_SHARES:
            tested, promising = promising, []
            for candidate in tested:
                support = candidate.estimate_support(max(500, share * events), RISK)
                self._steps = sum(each.steps for each in candidates)
                demand = candidate.weights @ rates
                if support.upper < demand:
                    # Weights may fall on short queues too. Name those that clearly grew, if any.
                    weighted = candidate.weights > 0
                    grew: Bools = weighted & (growth.lower > 0)
                    return grew if grew.any() else weighted & (growth.mean > 0)
                # A longer sample is worth its time only if it might end below the demand.
                if support.mean - support.error / 2 < demand:
                    promising.append(candidate)
        return np.zeros(len(rates), np.bool_)

    def _rising_when_saturated(self) -> Bools:
        """Return some types whose queues all rise even when they start saturated, if there are any.

        The run is repeated with the rising queues made huge. All gain the same weight q·Q, and the
        same wait at their head, so a policy that compares either sees no difference. The requests
        behind the head are spaced at their arrival rate, so waits go on changing as they would.
        Any queue that then falls is dropped from the set.
        """
        queues, rates = self.batches.mean_queues.mean(axis=0), self.arrivals.rates
        q = self.engine.routes.largest(self.engine.arrays.q)
        rising = _trends_upward(queues) & (rates > 0)
        slots = [int(length) for length in self.batches.slots.sum(axis=(1, 2))]
        for attempt in range(3):
            if not rising.any():
                break
            backlog = (queues[-1] + rising * _SATURATED_WEIGHT / q.clip(min=1e-6)).astype(np.int64)
            waited = np.divide(queues[-1], rates, out=np.zeros(len(rates)), where=rates > 0)
            waited += rising * max(_SATURATED_WEIGHT, _SATURATED_WAIT * max(slots))
            seeds = [branch(self.seed, attempt, number) for number in range(len(slots))]
            replications = [
                Replication(self.engine, self.arrivals, seed, backlog, waited=waited)
                for seed in seeds
            ]
            saturated = run_in_batches(replications, slots, len(queues), self.pacer)
            self._steps += sum(replication.steps for replication in replications)
            still_rising = (saturated.arrived - saturated.served).sum(axis=(0, 1)) > 0
            if still_rising[rising].all():
                # Compare the service with the known rates: the sampled arrivals only add noise.
                served = saturated.served[..., rising].sum(axis=2, keepdims=True)
                service, demand = ratio_estimate(served, saturated.slots, RISK), rates[rising].sum()
                shortfall = (demand - service.mean[0]) * sum(slots)
                return rising & bool(shortfall >= _FEWEST_ARRIVALS and service.upper[0] < demand)
            rising &= still_rising
        return np.zeros_like(rising)


def shortest_batch(engine: System, arrivals: Arrivals) -> float:
    """Return the slots that a batch needs, to span several bursts and a schedule's whole cycle."""
    return max(_BURSTS_A_BATCH * arrivals.memory, engine.cycle)


def are_independent(batches: Batches, engine: System, arrivals: Arrivals) -> bool:
    """Tell whether the batches are long enough to be taken as independent."""
    return bool(batches.slots.min() >= shortest_batch(engine, arrivals))


def stationary_types(batches: Batches, arrivals: Arrivals) -> Bools:
    """Tell which queues pass the tests of variance ratio and of trend, each taken by itself."""
    queues = batches.mean_queues
    variance_ratios = queues.var(axis=(0, 1)) / _random_walk_variances(batches, arrivals)
    seen = batches.arrived.sum(axis=(0, 1)) >= _FEWEST_ARRIVALS
    rising = _trends_upward(queues.mean(axis=0))
    stationary: Bools = seen & (variance_ratios < _STABLE_VARIANCE_RATIO) & ~rising
    return stationary


def why_unservable(switch: Switch, rates: Floats) -> str | None:
    """Say why no multiple of these rates can be served, or return None if one can."""
    for request in map(int, np.flatnonzero(rates)):
        if why := switch.why_unservable(request):
            return f"{switch.request_names[request]} can never be served, since {why}"
    return None


def _trends_upward(queues: Floats) -> Bools:
    """Tell which columns rise from the first half of the batches (rows) to the second.

    The rise must be three times the standard deviation of the change from one batch to the next.
    """
    early, late = np.split(queues, 2)
    rising: Bools = (late - early).mean(axis=0) > 3 * np.diff(queues, axis=0).std(axis=0)
    return rising


def _largest_variance_ratio(batches: Batches, arrivals: Arrivals) -> float:
    """Return the most, over w, of Var(batch means of w·Q) / Var(w·arrivals in one replication).

    That is the largest eigenvalue of the covariance of the queues, each scaled by its arrivals.
    """
    queues = batches.mean_queues.reshape(-1, len(arrivals.rates))
    scaled = (queues - queues.mean(axis=0)) / np.sqrt(_random_walk_variances(batches, arrivals))
    return float(np.linalg.norm(scaled, ord=2) ** 2 / len(queues))


def _random_walk_variances(batches: Batches, arrivals: Arrivals) -> Floats:
    """Return the variance of each type's arrivals in one replication, plus 1 lest it be zero."""
    variances: Floats = arrivals.variances * batches.slots[0].sum() + 1
    return variances
