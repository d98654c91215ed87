"""Any policy's stability boundary along a direction d, by bisection on the stability test.

    find the largest ρ at which the policy is stable under Poisson arrivals at the rates ρ·d

Holding the backlog constant is sound only where Max-Weight is throughput-optimal. What any other
policy achieves can depend on which queues run empty. So this runs the policy as it would really be
used, and assumes only that a load below a stable one is stable.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import count

from numpy.random import SeedSequence

from capacity.support.arrays import Floats
from capacity.support.errors import SolverError
from simulate.engine.arrivals import Poisson
from simulate.engine.pacing import Pacer
from simulate.engine.randomness import branch
from simulate.engine.rate_bounds import NEGLIGIBLE
from simulate.engine.system import System
from simulate.evidence.batch_means import BoundaryInterval
from simulate.evidence.experiments import BATCHES, Experiment
from simulate.evidence.stability import Stability

_FIRST_ARRIVALS = 20_000

# How much longer the next two runs are, if none, one or both of the last two were undecided.
_LENGTHENING = (1, 1.5, 3)


def intervals(
    engine: System, direction: Floats, precision: float, seed: SeedSequence, pacer: Pacer
) -> Iterator[BoundaryInterval]:
    """Yield ever narrower intervals. A verdict errs far more rarely than any confidence allowed."""
    lower, upper = 0.0, engine.margin_upper_bound(direction)
    negligible, arrivals = NEGLIGIBLE * upper, float(_FIRST_ARRIVALS)
    for number in count():
        # A load near the boundary is undecided, so two are tried: it cannot be near them both.
        middle = (lower + upper) / 2
        offset = max((upper - lower) / 6, 0.49 * precision * lower)
        low, high = middle - offset, middle + offset
        experiments = [
            Experiment(engine, Poisson(scale * direction), branch(seed, number, side), pacer)
            for side, scale in enumerate((low, high))
        ]
        at_low, at_high = pacer.map(partial(_verdict, arrivals), experiments)
        if (at_low, at_high) == ("unstable", "stable"):
            raise SolverError(
                f"the policy is unstable at a scale of {low:.4g} and stable at {high:.4g}, so it "
                "has no single boundary along this direction."
            )
        for scale, verdict in ((low, at_low), (high, at_high)):
            if verdict == "stable":
                lower = max(lower, scale)
            elif verdict == "unstable":
                upper = min(upper, scale)
        yield BoundaryInterval(lower, (lower + upper) / 2, upper)
        if upper < negligible:
            return
        arrivals *= _LENGTHENING[[at_low, at_high].count("undecided")]


def _verdict(arrivals: float, experiment: Experiment) -> Stability:
    """Run an experiment for as long as brings about so many arrivals, and return its verdict."""
    slots = max(BATCHES, math.ceil(arrivals / experiment.arrivals.rates.sum()))
    return experiment.run(min(slots, experiment.most_slots)).verdict.stability
