"""The boundary of a schedule that never looks at the queues.

Each type is then a queue of its own, with a service s_i that owes nothing to the load. So the
boundary is the least s_i/d_i, and s is measured directly, with every queue too long to run empty.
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
from simulate.engine.rate_bounds import NEGLIGIBLE, margin_upper_bound, relative_loads
from simulate.engine.replication import Replication
from simulate.engine.sampling import Backlog, Proposal, Sampler
from simulate.engine.setup import Engine
from simulate.evidence.statistics import Bracket, ratio

_ROUNDS, _STREAMS, _BATCHES = 32, 2, 16
_FIRST_EVENTS = 200
_ENDLESS = 1 << 60

_Stream = Callable[[int], NDArray[Any]]


class _Source(NamedTuple):
    """Streams that return the service of so many more slots, or sampled states.

    Attributes:
        length: Of the first batches.
        grain: For each type, the most that one swap adds to its service.
    """

    streams: list[_Stream]
    length: int
    grain: Floats


def brackets(
    engine: Engine, direction: Floats, confidence: float, seed: SeedSequence, pacer: Pacer
) -> Iterator[Bracket]:
    """Yield ever narrower brackets. All of them hold at once with the given confidence."""
    risk, loaded = (1 - confidence) / 2 / _ROUNDS, direction > 0
    seeds = [branch(seed, number) for number in range(_STREAMS)]
    streams, length, grain = (_slots if engine.stores else _states)(engine, direction, seeds, pacer)

    def record(batches: int) -> Floats:
        served = pacer.map(lambda stream: [stream(length) for _ in range(batches)], streams)
        return _with_total(np.array(served, float)[..., loaded])

    # The total is one more column: where many types are tight, it gives the sharpest upper end.
    demand, grain = _with_total(direction[loaded]), np.append(grain[loaded], grain[loaded].max())
    highest = margin_upper_bound(engine.arrays, direction)
    lower, upper, served = 0.0, highest, record(_BATCHES)
    for _ in range(_ROUNDS):
        lengths = np.full((_STREAMS, _BATCHES, 1), float(length))
        # Batches cannot show the spread of something too rare to have happened in them.
        unseen = -math.log(risk) * grain / lengths.sum()
        # Only the type that is truly the least can make the lower end wrong; any can the upper.
        least, most = ratio(served, lengths, risk), ratio(served, lengths, risk / len(demand))
        lower = max(lower, float(((least.lower - unseen) / demand)[:-1].min()))
        upper = min(upper, float(((most.upper + unseen) / demand).min()))
        yield Bracket.around(float((least.mean / demand).min()), lower, upper)
        if upper < NEGLIGIBLE * highest:
            return
        length *= 2
        served = np.hstack([served[:, ::2] + served[:, 1::2], record(_BATCHES // 2)])


def _with_total(columns: Floats) -> Floats:
    return np.concatenate([columns, columns.sum(axis=-1, keepdims=True)], axis=-1)


def _slots(engine: Engine, direction: Floats, seeds: list[SeedSequence], pacer: Pacer) -> _Source:
    """Run slot by slot, since stored pairs tie each slot to the last."""
    arrays, silence = engine.arrays, Poisson(np.zeros_like(direction))

    def stream(seed: SeedSequence) -> _Stream:
        replication = Replication(engine, silence, seed, (direction > 0) * _ENDLESS)
        return lambda slots: replication.advance(slots, pacer).served

    pace = arrays.tails[arrays.keeps, 0].sum() + arrays.chances.sum()
    length = max(math.ceil(_FIRST_EVENTS / pace), engine.cycle)
    return _Source(list(map(stream, seeds)), length, np.ones_like(direction))


def _states(engine: Engine, direction: Floats, seeds: list[SeedSequence], pacer: Pacer) -> _Source:
    """Sample states, so that a rare type is seen as often as a common one."""
    proposal = Proposal.favouring(engine.arrays, relative_loads(engine.arrays, direction))

    def stream(seed: SeedSequence) -> _Stream:
        sampler = Sampler(engine, proposal, Backlog.still(np.ones_like(direction)), seed)
        return lambda states: sampler.sample(states, pacer)[0]

    frequencies = np.where(direction > 0, proposal.free + proposal.boosts, 1.0)
    return _Source(list(map(stream, seeds)), _FIRST_EVENTS, engine.arrays.best_yields / frequencies)
