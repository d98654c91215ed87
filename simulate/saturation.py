"""An upper bound on what any policy can serve, measured by holding Max-Weight's queues still.

With queues of w times a huge number, Max-Weight serves the most w·(service) that any policy can.
Call that h(w). Rates λ with w·λ > h(w) therefore overload the switch, whatever w is, and the queues
of a congested run suggest a w that shows it.
"""

import math

import numpy as np
from numpy.random import SeedSequence

from capacity.support.arrays import Floats
from simulate.engine.arrivals import Poisson
from simulate.engine.pacing import Pacer
from simulate.engine.replication import Engine, Replication
from simulate.engine.seeds import branch
from simulate.statistics import Estimate, collect, critical_value, ratio

_HUGE = 2.0**50
_REPLICATIONS, _BATCHES = 4, 8

# A queue that is no part of the bottleneck is short but not empty, and blurs the bound. So the
# queues that weigh less than each of these shares of the heaviest are left out in turn.
CUTOFFS = (0.3, 0.03, 0.0)


def weightings(engine: Engine, queues: Floats) -> list[Floats]:
    """Return the different weights, each with a largest entry of 1, that some queues suggest."""
    weights = engine.layout.q * queues
    kept = [queues * (weights > cutoff * weights.max()) for cutoff in CUTOFFS]
    distinct = {int(np.count_nonzero(each)): each for each in kept}
    return [each / each.max() for size, each in distinct.items() if size]


def best_service(
    engine: Engine, weights: Floats, events: float, risk: float, seed: SeedSequence, pacer: Pacer
) -> tuple[Estimate, int]:
    """Estimate h(weights) from about `events` fresh states of use. Also return the steps taken."""
    backlog = np.round(weights * _HUGE).astype(np.int64)
    useful = min(1.0, engine.layout.chances[backlog > 0].sum())
    slots = max(_BATCHES, math.ceil(events / useful / _REPLICATIONS))
    silence = Poisson(np.zeros_like(weights))
    replications = [
        Replication(engine, silence, branch(seed, number), backlog)
        for number in range(_REPLICATIONS)
    ]
    batches = collect(replications, [slots] * _REPLICATIONS, _BATCHES, pacer)
    mean, error = ratio(batches.served @ weights[:, None], batches.slots, risk)
    # Batches cannot show the spread of something too rare to have happened in them.
    unseen = critical_value(_REPLICATIONS * _BATCHES, risk) ** 2 / batches.slots.sum()
    return Estimate(mean[0], error[0] + unseen), sum(each.steps for each in replications)
