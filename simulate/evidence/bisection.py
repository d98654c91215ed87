"""Any policy's own boundary along a direction, between loads found stable and unstable.

Holding the backlog fixed is sound only where Max-Weight is the best policy. What any other achieves
can depend on which queues run empty. So this runs the policy under Poisson arrivals, as it would
really be used, and assumes only that a load below a stable one is stable.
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
from simulate.engine.rate_bounds import NEGLIGIBLE, margin_upper_bound
from simulate.engine.setup import Engine
from simulate.evidence.statistics import Bracket
from simulate.evidence.trials import BATCHES, Trial
from simulate.evidence.verdicts import Word

_FIRST_EVENTS = 20_000


def brackets(
    engine: Engine, direction: Floats, precision: float, seed: SeedSequence, pacer: Pacer
) -> Iterator[Bracket]:
    """Yield ever narrower brackets. A verdict errs far more rarely than any confidence allowed."""
    lower, upper = 0.0, margin_upper_bound(engine.arrays, direction)
    events, floor = float(_FIRST_EVENTS), NEGLIGIBLE * upper
    for number in count():
        # The boundary cannot be close to both of two loads, so one at least is easy to judge.
        middle = (lower + upper) / 2
        step = max((upper - lower) / 6, 0.49 * precision * lower)
        low, high = middle - step, middle + step
        probes = [
            (scale * direction, events, branch(seed, number, side))
            for side, scale in enumerate((low, high))
        ]
        at_low, at_high = pacer.map(partial(_verdict, engine, pacer), probes)
        if (at_low, at_high) == ("unstable", "stable"):
            raise SolverError(
                f"the policy is unstable at a scale of {low:.4g} and stable at {high:.4g}, so it "
                "has no single boundary along this direction."
            )
        for scale, word in ((low, at_low), (high, at_high)):
            if word == "stable":
                lower = max(lower, scale)
            elif word == "unstable":
                upper = min(upper, scale)
        yield Bracket(lower, (lower + upper) / 2, upper)
        if upper < floor:
            return
        events *= {0: 1, 1: 1.5, 2: 3}[[at_low, at_high].count("undecided")]


def _verdict(engine: Engine, pacer: Pacer, probe: tuple[Floats, float, SeedSequence]) -> Word:
    rates, arrivals, seed = probe
    trial = Trial(engine, Poisson(rates), seed, pacer)
    slots = max(BATCHES, math.ceil(arrivals / rates.sum()))
    return trial.run(min(slots, trial.most_slots)).verdict.word
