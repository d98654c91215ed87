"""The stability boundary, along a direction d, of a static randomised policy: a schedule.

Such a policy ignores the queues. Each type is then a queue of its own, with a service rate s_i that
does not depend on the load, and the boundary is

    ρ = min_i s_i/d_i.

s is estimated by batch means with saturated queues. Each round doubles the batches' length. The
risk is split over all the rounds (Bonferroni), so the caller may stop after any of them.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from capacity.support.arrays import Floats
from simulate.engine.arrivals import Poisson
from simulate.engine.pacing import Pacer
from simulate.engine.randomness import branch
from simulate.engine.rate_bounds import NEGLIGIBLE, relative_loads
from simulate.engine.replication import Replication
from simulate.engine.sampling import Backlog, Proposal, Sampler
from simulate.engine.setup import Engine
from simulate.evidence.batch_means import BoundaryInterval, ratio_estimate, unseen_events

_ROUNDS, _STREAMS, _BATCHES = 32, 2, 16
_FIRST_BATCH_EVENTS = 200
_SATURATED_QUEUE = 1 << 60

# Given a number of further slots, or of sampled link states, it returns each type's total service.
_Stream = Callable[[int], NDArray[Any]]


class _ServiceStreams(NamedTuple):
    """Independent streams of a policy's service.

    Attributes:
        first_batch: The length of the first round's batches.
        most_a_swap: For each type, the most that one swap adds to its service.
    """

    streams: list[_Stream]
    first_batch: int
    most_a_swap: Floats


def intervals(
    engine: Engine, direction: Floats, confidence: float, seed: SeedSequence, pacer: Pacer
) -> Iterator[BoundaryInterval]:
    """Yield ever narrower intervals for ρ. All of them hold at once with the given confidence."""
    risk, loaded = (1 - confidence) / 2 / _ROUNDS, direction > 0
    seeds = [branch(seed, number) for number in range(_STREAMS)]
    open_streams = _simulated_slots if engine.stores else _sampled_states
    streams, batch, most_a_swap = open_streams(engine, direction, seeds, pacer)

    def run_batches(count: int) -> Floats:
        served = pacer.map(lambda stream: [stream(batch) for _ in range(count)], streams)
        return _with_total(np.array(served, float)[..., loaded])

    # The total is one more column: where many types are tight, it gives the best upper end.
    demand = _with_total(direction[loaded])
    most_a_swap = np.append(most_a_swap[loaded], most_a_swap[loaded].max())
    first_upper = engine.margin_upper_bound(direction)
    lower, upper = 0.0, first_upper
    served = run_batches(_BATCHES)
    for _ in range(_ROUNDS):
        lengths = np.full((_STREAMS, _BATCHES, 1), float(batch))
        unseen = unseen_events(risk) * most_a_swap / lengths.sum()
        # Only the type that is truly the least can make the lower end wrong; any can the upper.
        service = ratio_estimate(served, lengths, risk)
        simultaneous = ratio_estimate(served, lengths, risk / len(demand))
        lower = max(lower, float(((service.lower - unseen) / demand)[:-1].min()))
        upper = min(upper, float(((simultaneous.upper + unseen) / demand).min()))
        yield BoundaryInterval.around(float((service.mean / demand).min()), lower, upper)
        if upper < NEGLIGIBLE * first_upper:
            return
        batch *= 2
        merged_in_pairs = served[:, ::2] + served[:, 1::2]
        served = np.hstack([merged_in_pairs, run_batches(_BATCHES // 2)])


def _with_total(columns: Floats) -> Floats:
    """Append the sum over the last axis as one more column."""
    return np.concatenate([columns, columns.sum(axis=-1, keepdims=True)], axis=-1)


def _simulated_slots(
    engine: Engine, direction: Floats, seeds: list[SeedSequence], pacer: Pacer
) -> _ServiceStreams:
    """Measure service slot by slot, since stored pairs tie each slot to the last."""
    arrays, no_arrivals = engine.arrays, Poisson(np.zeros_like(direction))

    def stream(seed: SeedSequence) -> _Stream:
        replication = Replication(engine, no_arrivals, seed, (direction > 0) * _SATURATED_QUEUE)
        return lambda slots: replication.advance(slots, pacer).served

    # An event is that a link with storage makes a pair, or that all the links of a type do.
    events_a_slot = arrays.tails[arrays.keeps, 0].sum() + arrays.chances.sum()
    first_batch = max(math.ceil(_FIRST_BATCH_EVENTS / events_a_slot), engine.cycle)
    return _ServiceStreams(list(map(stream, seeds)), first_batch, np.ones_like(direction))


def _sampled_states(
    engine: Engine, direction: Floats, seeds: list[SeedSequence], pacer: Pacer
) -> _ServiceStreams:
    """Measure service by importance sampling, so that a rare type is seen as often as any other."""
    proposal = Proposal.favouring(engine, relative_loads(engine.arrays, engine.routes, direction))

    def stream(seed: SeedSequence) -> _Stream:
        sampler = Sampler(engine, proposal, Backlog.still(np.ones_like(direction)), seed)
        return lambda states: sampler.sample(states, pacer)[0]

    least_oversampling = np.where(proposal.boosts > 0, proposal.free + proposal.boosts, 1.0)
    most_a_swap = engine.routes.largest(engine.arrays.best_yields / least_oversampling)
    return _ServiceStreams(list(map(stream, seeds)), _FIRST_BATCH_EVENTS, most_a_swap)
