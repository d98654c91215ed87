"""The edge of the capacity region along a direction d, with no linear program.

Admit requests in the proportions d, just fast enough to keep the queue vector at a fixed length.
Under Max-Weight the backlog slides towards the bottleneck, and the throughput rises towards the
boundary. The states are sampled so that a rare type is seen as often as a common one.

The lower end is the least s_i/d_i over the service s that was measured. That service was achieved,
so this holds even while the backlog is still moving, when the total throughput overshoots.
The upper end is h(w)/(w·d), with the mean queues for w and h sampled on fresh states, or else the
ceiling of one type or one link.

Each round runs twice as long as the last, with a longer backlog of the shape that the last reached.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from capacity.support.arrays import Floats, Ints
from simulate.engine.pacing import Pacer
from simulate.engine.randomness import branch
from simulate.engine.rate_bounds import guaranteed_rates, margin_upper_bound, relative_loads
from simulate.engine.sampling import Backlog, Proposal, Sampler
from simulate.engine.setup import Engine
from simulate.evidence import saturation
from simulate.evidence.saturation import Saturated
from simulate.evidence.statistics import Bracket, Estimate, ratio

# Every stream has to slide the whole way, so a few long ones do better than many short ones.
_ROUNDS, _STREAMS, _BATCHES = 32, 2, 16

# The queue vector's length over the root of a stream's services. A longer one slides more slowly,
# and a shorter one gives coarser weights: 0.2 doubled the work on 20 equal links.
_LENGTH = 0.4

# Rounds shorter than this take no time that anyone would notice, so the search never ends on one.
_LEAST_STEPS = 3e7

# The most time that the lower end may set aside for types that were served too little.
_MOST_SET_ASIDE = 0.005


class _Round(NamedTuple):
    """What one round measured: service a slot, the mean amounts waiting, and the work done."""

    service: Estimate
    amounts: Floats
    steps: int


def brackets(
    engine: Engine, direction: Floats, confidence: float, seed: SeedSequence, pacer: Pacer
) -> Iterator[Bracket]:
    """Yield ever narrower brackets. All of them hold at once with the given confidence."""
    risk = (1 - confidence) / 2 / _ROUNDS
    solo = guaranteed_rates(engine.arrays)
    proposal = Proposal.favouring(engine.arrays, relative_loads(engine.arrays, direction))
    scales = proposal.scales
    inflow = direction * scales
    lower, upper = 0.0, margin_upper_bound(engine.arrays, direction)
    amounts, pace = inflow / inflow.max(), upper * inflow.sum()
    services = max(2_000, 10 * int(np.count_nonzero(direction)))
    for number in range(_ROUNDS):
        length = _LENGTH * math.sqrt(services)
        start = amounts * length / np.linalg.norm(amounts)
        backlog = Backlog(start, scales, inflow / inflow.max(), length)
        samplers = [
            Sampler(engine, proposal, backlog, branch(seed, number, 0, stream))
            for stream in range(_STREAMS)
        ]
        service, amounts, steps = _hold(samplers, services / pace, risk, pacer)
        lower = max(lower, _scale_achieved(service.lower.clip(min=0), direction, solo))

        stream = branch(seed, number, 1)
        suspects = saturation.suggested(engine, amounts, stream, pacer, scales)
        tightest = _tightest(suspects, direction, steps / 16, risk)
        best = tightest.best_service(tightest.states_for(steps / 3), risk)
        demand = tightest.weights @ direction
        upper = min(upper, float(best.upper / demand))
        through_bottleneck = float(tightest.weights @ service.mean / demand)
        if steps > _LEAST_STEPS:
            yield Bracket.around(through_bottleneck, lower, upper)
        services, pace = 2 * services, max(min(through_bottleneck, upper) * inflow.sum(), pace / 8)


def _hold(samplers: list[Sampler], states: float, risk: float, pacer: Pacer) -> _Round:
    """Run each stream for about so many states."""
    each = math.ceil(states / _BATCHES)

    def batches(sampler: Sampler) -> list[tuple[Floats, Ints, Floats]]:
        return [
            (*sampler.sample(each, pacer), sampler.backlog.amounts.copy()) for _ in range(_BATCHES)
        ]

    served, sightings, amounts = np.moveaxis(np.array(pacer.map(batches, samplers)), 2, 0)
    mean, error = ratio(served, np.full((_STREAMS, _BATCHES, 1), each), risk)
    # Batches cannot show the spread of a loss too rare to have happened in them.
    unseen = mean * -math.log(risk) / sightings.sum(axis=(0, 1)).clip(min=1)
    steps = sum(sampler.steps for sampler in samplers)
    return _Round(Estimate(mean, error + unseen), amounts.mean(axis=(0, 1)), steps)


def _tightest(suspects: list[Saturated], direction: Floats, steps: float, risk: float) -> Saturated:
    """Return the weights that give the least upper end for the same work."""

    def end(suspect: Saturated) -> float:
        best = suspect.best_service(suspect.states_for(steps), risk)
        return float((best.mean + best.error / 2) / (suspect.weights @ direction))

    return min(suspects, key=end) if len(suspects) > 1 else suspects[0]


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
