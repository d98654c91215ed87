"""Max-Weight's boundary along a direction d, with no linear program.

Admit requests in the proportions d, just fast enough to keep the queue vector at a fixed length.
The backlog slides towards the bottleneck, and the throughput rises towards the boundary.

The lower end is the least s_i/d_i over the service s that was measured. That service was achieved,
so this holds even while the backlog is still moving, when the total throughput overshoots.
The upper end is h(w)/(w·d), with the mean queues for w and h sampled on fresh states.

Each round runs twice as long as the last, with a longer backlog of the shape that the last reached.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from capacity.support.arrays import Floats
from simulate.engine.arrivals import Poisson
from simulate.engine.layout import solo_rates
from simulate.engine.pacing import Pacer
from simulate.engine.replication import Engine, Replication
from simulate.engine.seeds import branch
from simulate.evidence import saturation
from simulate.evidence.saturation import Saturated
from simulate.evidence.statistics import Batches, collect

# Every replication has to slide the whole way, so a few long ones do better than many short ones.
_ROUNDS, _REPLICATIONS, _BATCHES = 32, 2, 16

# The queue vector's length over the root of a replication's services. A longer one slides more
# slowly, and a shorter one gives coarser weights.
_LENGTH = 0.5

# The most time that the lower end may set aside for types that were served too little.
_MOST_SET_ASIDE = 0.005


class Bracket(NamedTuple):
    """What is known of the boundary so far."""

    lower: float
    scale: float
    upper: float


def rough_ceiling(engine: Engine, direction: Floats) -> float:
    """Return a scale that no policy can pass: each type, and each link, taken alone."""
    layout, loaded = engine.layout, np.flatnonzero(direction)
    demand = np.zeros(len(layout.tails))
    for request in loaded.tolist():
        demand[layout.links_of(request)] += direction[request] / layout.q[request]
    by_link = layout.tails.sum(axis=1)[demand > 0] / demand[demand > 0]
    return float(min(by_link.min(), (solo_rates(layout)[loaded] / direction[loaded]).min()))


def brackets(
    engine: Engine, direction: Floats, confidence: float, seed: SeedSequence, pacer: Pacer
) -> Iterator[Bracket]:
    """Yield ever narrower brackets. All of them hold at once with the given confidence."""
    risk = (1 - confidence) / 2 / _ROUNDS
    solo, queues = solo_rates(engine.layout), np.zeros_like(direction)
    pace = rough_ceiling(engine, direction) * direction.sum()
    services = max(2_000, 10 * int(np.count_nonzero(direction)))
    lower, upper = 0.0, math.inf
    for number in range(_ROUNDS):
        slots = max(_BATCHES, math.ceil(services / pace))
        length, stream = _LENGTH * math.sqrt(services), branch(seed, number, 0)
        batches, steps = _hold(engine, direction, queues, length, slots, stream, pacer)
        service, queues = batches.throughput(risk), batches.mean_queues.mean(axis=(0, 1))
        lower = max(lower, _scale_achieved(service.lower.clip(min=0), direction, solo))

        suspects = saturation.suggested(engine, queues, branch(seed, number, 1), pacer)
        tightest = _tightest(suspects, direction, steps / 16, risk)
        best = tightest.best_service(tightest.events_for(steps / 3), risk)
        demand = tightest.weights @ direction
        upper = min(upper, float(best.upper / demand))
        through_bottleneck = float(tightest.weights @ service.mean / demand)
        yield Bracket(lower, min(max(through_bottleneck, lower), upper), upper)
        services, pace = 2 * services, max(service.mean.sum(), pace / 8)


def _tightest(suspects: list[Saturated], direction: Floats, steps: float, risk: float) -> Saturated:
    """Return the weights that give the least upper end for the same work."""

    def end(suspect: Saturated) -> float:
        best = suspect.best_service(suspect.events_for(steps), risk)
        return float((best.mean + best.error / 2) / (suspect.weights @ direction))

    return min(suspects, key=end) if len(suspects) > 1 else suspects[0]


def _hold(
    engine: Engine,
    direction: Floats,
    shape: Floats,
    length: float,
    slots: int,
    seed: SeedSequence,
    pacer: Pacer,
) -> tuple[Batches, int]:
    """Run with a queue vector of this length, starting in this shape. Also return the steps."""
    backlog = np.round(shape * length / (np.linalg.norm(shape) or 1.0)).astype(np.int64)
    silence = Poisson(np.zeros_like(direction))
    replications = [
        Replication(engine, silence, branch(seed, number), backlog)
        for number in range(_REPLICATIONS)
    ]
    for replication in replications:
        replication.hold_backlog(direction, length)
    batches = collect(replications, [slots] * _REPLICATIONS, _BATCHES, pacer)
    return batches, sum(replication.steps for replication in replications)


def _scale_achieved(service: Floats, direction: Floats, solo: Floats) -> float:
    """Return the largest multiple of `direction` that is within reach, given that `service` is.

    A type so rare that it has hardly been admitted would hold the plain minimum at zero. So a
    little time may be set aside to serve such types alone, at their `solo` rates.
    """
    loaded = np.flatnonzero(direction)
    loaded = loaded[np.argsort(service[loaded] / direction[loaded])]
    service, direction, solo = service[loaded], direction[loaded], solo[loaded]
    scales = service / direction
    # The time that it takes to raise all the types before each one to that one's scale.
    set_aside = np.append(0, np.cumsum(np.diff(scales) * np.cumsum(direction / solo)[:-1]))
    return float((scales / (1 + set_aside))[set_aside <= _MOST_SET_ASIDE].max())
