"""The boundary of the capacity region along a direction d, from Max-Weight with a constant backlog.

    find the largest ρ with ρ·d in the region, with no linear program

Requests are admitted in the proportions d, just fast enough to hold the Euclidean norm of the queue
vector constant, as in a closed queueing network. Under Max-Weight the backlog moves to the
bottleneck, and the throughput rises to the boundary. Link states come by importance sampling, so
that a rare type is seen as often as a common one.

- Lower end: the least s_i/d_i, for the measured service s. That service was achieved, so this holds
  even while the backlog is still moving, when the total throughput overshoots.
- Upper end: h(w)/(w·d), with the mean queues for w and the support function h estimated on fresh
  states; or else the bound from one type or one link alone.

Each round runs twice as long as the last, with a larger backlog of the shape that the last reached.
The risk is split over all the rounds (Bonferroni), so the caller may stop after any of them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from capacity.support.arrays import Floats, Ints
from simulate.engine.pacing import Pacer
from simulate.engine.randomness import branch
from simulate.engine.rate_bounds import guaranteed_rates, relative_loads
from simulate.engine.sampling import Backlog, Proposal, Sampler
from simulate.engine.setup import Engine
from simulate.evidence.batch_means import BoundaryInterval, Estimate, ratio_estimate, unseen_events
from simulate.evidence.saturation import SaturatedSwitch, candidate_bottlenecks

# Every stream has the same transient to get through, so a few long ones beat many short ones.
_ROUNDS, _STREAMS, _BATCHES = 32, 2, 16

# The backlog's norm over the root of a stream's services. A larger backlog moves more slowly, and a
# smaller one gives coarser weights: 0.2 doubled the work on 20 equal links.
_NORM_FACTOR = 0.4

# Rounds shorter than this take no time that anyone would notice, so the search never ends on one.
_LEAST_STEPS = 3e7

# The most time, as a share, that the lower end may spend on serving types alone.
_MOST_TIME_ALONE = 0.005


class _Round(NamedTuple):
    """What one round measured: the service a slot, the mean backlog, and the work done."""

    service: Estimate
    mean_backlog: Floats
    steps: int


def intervals(
    engine: Engine, direction: Floats, confidence: float, seed: SeedSequence, pacer: Pacer
) -> Iterator[BoundaryInterval]:
    """Yield ever narrower intervals for ρ. All of them hold at once with the given confidence."""
    risk = (1 - confidence) / 2 / _ROUNDS
    rates_alone = engine.routes.largest(guaranteed_rates(engine.arrays))
    proposal = Proposal.favouring(engine, relative_loads(engine.arrays, engine.routes, direction))
    # The backlog is in units of sampled swaps: requests times how much each type is oversampled.
    oversampling = engine.routes.largest(proposal.scales).clip(min=1)
    swaps_a_request = _swaps_a_request(engine)
    scales = oversampling * swaps_a_request
    inflow = direction * scales
    unit_inflow = inflow / inflow.max()

    lower, upper = 0.0, engine.margin_upper_bound(direction)
    shape = unit_inflow
    services = max(2_000, 10 * int(np.count_nonzero(direction)))  # Wanted of each stream.
    services_a_state = upper * inflow.sum()
    for number in range(_ROUNDS):
        norm = _NORM_FACTOR * math.sqrt(services)
        backlog = Backlog(shape * norm / np.linalg.norm(shape), scales, unit_inflow, norm)
        samplers = [
            Sampler(engine, proposal, backlog, branch(seed, number, 0, stream))
            for stream in range(_STREAMS)
        ]
        service, shape, steps = _run_round(samplers, services / services_a_state, risk, pacer)
        achieved = _achievable_scale(service.lower.clip(min=0), direction, rates_alone)
        lower = max(lower, achieved)

        stream = branch(seed, number, 1)
        candidates = candidate_bottlenecks(
            engine, shape * swaps_a_request, stream, pacer, oversampling
        )
        bottleneck = _tightest(candidates, direction, steps / 16, risk)
        support = bottleneck.estimate_support(bottleneck.states_for(steps / 3), risk)
        demand = bottleneck.weights @ direction
        upper = min(upper, float(support.upper / demand))

        estimate = float(bottleneck.weights @ service.mean / demand)
        if steps > _LEAST_STEPS:
            yield BoundaryInterval.around(estimate, lower, upper)
        services *= 2
        services_a_state = max(min(estimate, upper) * inflow.sum(), services_a_state / 8)


def _swaps_a_request(engine: Engine) -> Floats:
    """Return about how many swaps a request of each type takes, if that can be very many; else 1.

    On a long route of a network it can be thousands, and the backlog would hardly move.
    """
    arrays, routes = engine.arrays, engine.routes
    served = routes.total(arrays.chances * arrays.best_yields)
    is_counted = (served > 0) & (engine.route_switch is not engine.switch)
    swaps: Floats = np.ones_like(served)
    np.divide(routes.total(arrays.chances), served, out=swaps, where=is_counted)
    return swaps


def _run_round(samplers: list[Sampler], states: float, risk: float, pacer: Pacer) -> _Round:
    """Run each stream for about so many link states, and estimate the service by batch means."""
    batch = math.ceil(states / _BATCHES)

    def run_stream(sampler: Sampler) -> list[tuple[Floats, Ints, Floats]]:
        """For each batch: by type, the service, the times that it was ready, and the backlog."""
        return [
            (*sampler.sample(batch, pacer), sampler.backlog.amounts.copy()) for _ in range(_BATCHES)
        ]

    served, times_ready, backlogs = np.moveaxis(np.array(pacer.map(run_stream, samplers)), 2, 0)
    mean, error = ratio_estimate(served, np.full((_STREAMS, _BATCHES, 1), batch), risk)
    unseen_loss = mean * unseen_events(risk) / times_ready.sum(axis=(0, 1)).clip(min=1)
    steps = sum(sampler.steps for sampler in samplers)
    return _Round(Estimate(mean, error + unseen_loss), backlogs.mean(axis=(0, 1)), steps)


def _tightest(
    candidates: list[SaturatedSwitch], direction: Floats, steps: float, risk: float
) -> SaturatedSwitch:
    """Return the candidate whose weights w give the least h(w)/(w·d), on `steps` of work each."""

    def likely_upper_end(candidate: SaturatedSwitch) -> float:
        support = candidate.estimate_support(candidate.states_for(steps), risk)
        return float((support.mean + support.error / 2) / (candidate.weights @ direction))

    return min(candidates, key=likely_upper_end) if len(candidates) > 1 else candidates[0]


def _achievable_scale(service: Floats, direction: Floats, rates_alone: Floats) -> float:
    """Return a ρ with ρ·direction in the capacity region, given that `service` is in it.

    The least service/direction would do, but a type so rare that it has hardly been admitted holds
    that at zero. So a little of the time may go to serving such types alone.
    """
    loaded = np.flatnonzero(direction)
    worst_first = loaded[np.argsort(service[loaded] / direction[loaded])]
    scales = service[worst_first] / direction[worst_first]
    # The time that it takes to raise the scale of the first k types by 1, serving each alone.
    time_a_unit = np.cumsum(direction[worst_first] / rates_alone[worst_first])
    # The time that it takes to raise all the types before each one to that one's scale.
    time_alone = np.append(0, np.cumsum(np.diff(scales) * time_a_unit[:-1]))
    return float((scales / (1 + time_alone))[time_alone <= _MOST_TIME_ALONE].max())
