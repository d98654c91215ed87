"""The boundary of a stepwise network along a direction d, from universal Max-Weight.

    find the largest ρ with ρ·d in the region, with no linear program

Requests arrive evenly in the proportions d, at the least upper bound on ρ that is known so far. The
network then works at its limit, and its prices move to the bottleneck.

- Lower end: the least s_i/d_i, for the measured service s. Every round starts with empty stores, so
  that service was achieved with the pairs that links made in it.
- Upper end: what the mean prices prove, as `stepwise/pricing.py` explains. It has no random error.

A frame is long enough to bring many requests of the rarest type. It costs the same at any length.
Each round runs twice as long as the last, and starts from the virtual queues that the last reached.
The risk is split over all the rounds (Bonferroni), so the caller may stop after any of them.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import product

import numpy as np
from numpy.random import SeedSequence

from capacity.support.arrays import Floats
from simulate.engine.pacing import Pacer
from simulate.engine.randomness import branch
from simulate.engine.stepwise.system import Frames, StepwiseSystem
from simulate.evidence.batch_means import BoundaryInterval, ratio_estimate

_ROUNDS, _STREAMS, _BATCHES = 32, 2, 16
_FIRST_BATCH_FRAMES, _RAREST_A_FRAME = 16, 10_000

# The longest virtual queue at the start of a round, in frames, over the root of the round's frames.
# Longer queues give finer prices, which move more slowly: 1 left the upper end three times as far
# off on a network of 54 nodes, and 8 began to slow the lower end on a 5 × 5 grid.
_QUEUE_FACTOR = 6.0

# The factors by which a price is lowered, for as long as that tightens the bound by this share.
_LOWERINGS, _LEAST_GAIN = (0.5, 0.9), 1e-5


def intervals(
    system: StepwiseSystem, direction: Floats, confidence: float, seed: SeedSequence, pacer: Pacer
) -> Iterator[BoundaryInterval]:
    """Yield ever narrower intervals for ρ. All of them hold at once with the given confidence."""
    risk, loaded = (1 - confidence) / _ROUNDS, direction > 0
    capacities = np.nan_to_num(system.arrays.capacities, posinf=0)
    lower, upper = 0.0, system.margin_upper_bound(direction)
    work = np.zeros_like(capacities)
    for number in range(_ROUNDS):
        batch = _FIRST_BATCH_FRAMES * 2**number
        slots = math.ceil(_RAREST_A_FRAME / (upper * direction[loaded].min()))
        streams = [Frames(system, branch(seed, number, each)) for each in range(_STREAMS)]
        if work.any():
            longest = _QUEUE_FACTOR * math.sqrt(_BATCHES * batch) * slots
            for stream in streams:
                stream.state.virtual[:] = capacities * work / work.max() * longest
        arrivals = np.ceil(upper * direction * slots)
        run_stream = partial(
            _served_by_batch, arrivals, float(slots), batch, system.chunk_frames, pacer
        )
        served = np.array(pacer.map(run_stream, streams))[..., loaded]

        lengths = np.full((_STREAMS, _BATCHES, 1), float(batch * slots))
        # The first batch fills the stores. That lowers the mean, but is not noise.
        achieved = ratio_estimate(served, lengths, risk).mean
        error = ratio_estimate(served[:, 1:], lengths[:, 1:], risk).error
        # Only the type that is truly the least can make the lower end wrong.
        lower = max(lower, float(((achieved - error) / direction[loaded]).min()))
        work = np.sum([stream.state.work for stream in streams], axis=0)
        candidates = system.likely_prices(work, lengths.sum())
        upper = min(upper, _least_bound(system, candidates, direction, batch * 2, pacer))
        late = ratio_estimate(served[:, _BATCHES // 2 :], lengths[:, _BATCHES // 2 :], risk).mean
        yield BoundaryInterval.around(float((late / direction[loaded]).min()), lower, upper)


def _least_bound(
    system: StepwiseSystem,
    candidates: Iterable[Floats],
    direction: Floats,
    tries: int,
    pacer: Pacer,
) -> float:
    """Return the best bound of some prices, after so many `tries` at lowering one of them.

    One frame's requests can keep a weak link busy for long, so its mean price is too high.
    """
    prices = min(candidates, key=lambda each: system.bound_at(each, direction)[0])
    least, _ = system.bound_at(prices, direction)
    worth = prices * np.nan_to_num(system.arrays.capacities, posinf=0)
    most_worth_first = np.argsort(-worth)[: np.count_nonzero(worth)]
    for factor, resource in product(_LOWERINGS, most_worth_first):
        while tries:
            pacer.tick()
            lowered, tries = prices.copy(), tries - 1
            lowered[resource] *= factor
            if not (bound := system.bound_at(lowered, direction)[0]) < least * (1 - _LEAST_GAIN):
                break
            prices, least = lowered, bound
    return least


def _served_by_batch(
    arrivals: Floats, slots: float, batch: int, chunk: int, pacer: Pacer, stream: Frames
) -> list[Floats]:
    """Run batches of so many frames, each of `slots` with these arrivals. Count those served.

    At most `chunk` frames are run at once. It and `batch` are powers of two.
    """
    frames = min(batch, chunk)
    lengths, arriving = np.full(frames, slots), np.tile(arrivals, (frames, 1))

    def run_batch() -> Floats:
        chunks = [stream.run(lengths, arriving, pacer).sum(axis=0) for _ in range(batch // frames)]
        return sum(chunks, np.zeros_like(arrivals))

    return [run_batch() for _ in range(_BATCHES)]
