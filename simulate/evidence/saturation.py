"""An upper bound on what any policy can serve, measured by holding Max-Weight's queues still.

With queues of w times a huge number, Max-Weight serves the most w·(service) that any policy can.
Call that h(w). Rates λ with w·λ > h(w) therefore overload the switch, whatever w is, and the queues
of a congested run suggest a w that shows it.
"""

import math
from itertools import count

import numpy as np
from numpy.random import SeedSequence

from capacity.support.arrays import Floats
from simulate.engine.arrivals import Poisson
from simulate.engine.pacing import Pacer
from simulate.engine.replication import STEPS_A_STRETCH, Engine, Replication
from simulate.engine.seeds import branch
from simulate.evidence.statistics import Estimate, collect, critical_value, ratio

_HUGE = 2.0**50
_REPLICATIONS, _BATCHES = 4, 8
_PILOT_EVENTS = 200

# A queue that is no part of the bottleneck is short but not empty, and blurs the bound. So the
# queues that weigh less than each of these shares of the heaviest are left out in turn.
_CUTOFFS = (0.3, 0.03, 0.0)


class Saturated:
    """The switch with queues that are huge multiples of `weights`.

    Attributes:
        steps: The work done so far.
    """

    def __init__(self, engine: Engine, weights: Floats, seed: SeedSequence, pacer: Pacer) -> None:
        self.weights, self.steps = weights, 0
        self._backlog = np.round(weights * _HUGE).astype(np.int64)
        self._engine, self._seed, self._pacer = engine.serving(self._backlog > 0), seed, pacer
        self._useful = min(1.0, engine.layout.chances[self._backlog > 0].sum())
        self._streams = count()

    def best_service(self, events: float, risk: float) -> Estimate:
        """Estimate h(weights) from about `events` fresh states of use."""
        slots = max(_BATCHES, math.ceil(events / self._useful / _REPLICATIONS))
        replications = [self._fresh() for _ in range(_REPLICATIONS)]
        batches = collect(replications, [slots] * _REPLICATIONS, _BATCHES, self._pacer)
        self.steps += sum(each.steps for each in replications)
        mean, error = ratio(batches.served @ self.weights[:, None], batches.slots, risk)
        # Batches cannot show the spread of something too rare to have happened in them.
        unseen = critical_value(_REPLICATIONS * _BATCHES, risk) ** 2 / batches.slots.sum()
        return Estimate(mean[0], error[0] + unseen)

    def events_for(self, steps: float) -> float:
        """Return how many states of use can be sampled in this many steps."""
        pilot = self._fresh()
        pilot.advance(math.ceil(_PILOT_EVENTS / self._useful), self._pacer)
        return max(_PILOT_EVENTS, _PILOT_EVENTS * steps / max(1, pilot.steps - STEPS_A_STRETCH))

    def _fresh(self) -> Replication:
        silence = Poisson(np.zeros_like(self.weights))
        seed = branch(self._seed, next(self._streams))
        return Replication(self._engine, silence, seed, self._backlog)


def suggested(engine: Engine, queues: Floats, seed: SeedSequence, pacer: Pacer) -> list[Saturated]:
    """Saturate the switch with each of the weights, largest 1, that some queues suggest."""
    weights = engine.layout.q * queues
    kept = [queues * (weights > cutoff * weights.max()) for cutoff in _CUTOFFS]
    distinct = {int(np.count_nonzero(each)): each for each in kept}
    return [
        Saturated(engine, each / each.max(), branch(seed, size), pacer)
        for size, each in distinct.items()
        if size
    ]
