"""The support function of the capacity region, estimated from Max-Weight with saturated queues.

    h(w) = max w·λ over the region = E[the largest w·(service) of any matching in the link state]

With its queues fixed at a huge multiple of w, Max-Weight (Tassiulas and Ephremides 1992) picks that
matching in every state. Rates λ with w·λ > h(w) overload the switch under any policy, whatever w
is, and the queues of a congested run suggest a w that shows it. None of this holds where pairs are
stored.
"""

import math

import numpy as np
from numpy.random import SeedSequence

from capacity.support.arrays import Floats
from simulate.engine.pacing import Pacer
from simulate.engine.randomness import branch
from simulate.engine.sampling import Backlog, Proposal, Sampler
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import SwitchArrays
from simulate.evidence.batch_means import Estimate, ratio_estimate, unseen_events

_STREAMS, _BATCHES = 2, 16
_PILOT_STATES = 200

# A queue that is no part of the bottleneck is short but not empty, and loosens the bound. So the
# queues that weigh less than each of these shares of the heaviest are left out in turn.
_WEIGHT_THRESHOLDS = (0.3, 0.03, 0.0)


class SaturatedSwitch:
    """The switch under Max-Weight, with queues that are fixed at a huge multiple of `weights`."""

    def __init__(self, engine: Engine, weights: Floats, seed: SeedSequence, pacer: Pacer) -> None:
        self.weights, self._pacer = weights, pacer
        proposal = Proposal.favouring(engine, weights * engine.rates_alone())
        backlog = Backlog.still(weights)
        self._samplers = [
            Sampler(engine, proposal, backlog, branch(seed, number)) for number in range(_STREAMS)
        ]
        self._largest_sample = _largest_sample(
            engine.arrays, proposal, weights[engine.routes.owners]
        )

    @property
    def steps(self) -> int:
        """The work done so far."""
        return sum(sampler.steps for sampler in self._samplers)

    def estimate_support(self, states: float, risk: float) -> Estimate:
        """Estimate h(weights) by importance sampling, from about so many fresh link states."""
        batch = math.ceil(states / _STREAMS / _BATCHES)

        def weighted_service(sampler: Sampler) -> list[Floats]:
            return [sampler.sample(batch, self._pacer)[0] @ self.weights for _ in range(_BATCHES)]

        totals = np.array(self._pacer.map(weighted_service, self._samplers))[..., None]
        (mean,), (error,) = ratio_estimate(totals, np.full_like(totals, batch), risk)
        largest_excess = max(0.0, self._largest_sample - mean)
        unseen = unseen_events(risk) * largest_excess / (batch * totals.size)
        rounding = 1e-9 * mean
        return Estimate(mean, error + unseen + rounding)

    def states_for(self, steps: float) -> float:
        """Return how many states can be sampled in this many steps, by a pilot sample's cost."""
        before = self.steps
        self._samplers[0].sample(_PILOT_STATES, self._pacer)
        return _PILOT_STATES * max(1, steps / (self.steps - before))


def candidate_bottlenecks(
    engine: Engine, queues: Floats, seed: SeedSequence, pacer: Pacer, scales: Floats | float = 1.0
) -> list[SaturatedSwitch]:
    """Saturate the switch with each of the weight vectors that some queues suggest.

    A queue's weight is its length times its entry in `scales`. Each vector drops the queues under
    one threshold, and is scaled so that its largest weight is 1.
    """
    sizes = engine.routes.largest(engine.arrays.best_yields) * queues
    by_support_size = {}  # The supports are nested, so those of one size are the same.
    for threshold in _WEIGHT_THRESHOLDS:
        weights = queues * scales * (sizes > threshold * sizes.max())
        by_support_size[int(np.count_nonzero(weights))] = weights
    return [
        SaturatedSwitch(engine, weights / weights.max(), branch(seed, size), pacer)
        for size, weights in by_support_size.items()
        if weights @ engine.rates_alone() > 0  # A chance can be too small for a double.
    ]


def _largest_sample(arrays: SwitchArrays, proposal: Proposal, weights: Floats) -> float:
    """Bound one sampled state's weighted service, times its likelihood ratio.

    The ratio is 1/(`proposal.free` + the `boosts` of the ready types). Each term gives a bound.
    """
    gains, sampled = weights * arrays.best_yields, proposal.boosts > 0
    most_swaps_by_type = np.minimum.reduceat(arrays.most_pairs[arrays.links], arrays.starts[:-1])
    largest = float(((gains * most_swaps_by_type)[sampled] / proposal.boosts[sampled]).max())
    if proposal.free:
        fewest_links = np.diff(arrays.starts)[sampled].min()
        most_swaps = min(arrays.max_swaps, arrays.most_pairs.sum() // fewest_links)
        largest = min(largest, gains.max() * most_swaps / proposal.free)
    return largest
