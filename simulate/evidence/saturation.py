"""An upper bound on what any policy can serve, measured by holding Max-Weight's queues still.

With queues of w times a huge number, Max-Weight serves the most w·(service) that any policy can.
Call that h(w). Rates λ with w·λ > h(w) therefore overload the switch, whatever w is, and the queues
of a congested run suggest a w that shows it. None of this holds where pairs are stored.
"""

import math

import numpy as np
from numpy.random import SeedSequence

from capacity.support.arrays import Floats
from simulate.engine.pacing import Pacer
from simulate.engine.randomness import branch
from simulate.engine.rate_bounds import single_class_rates
from simulate.engine.sampling import Backlog, Proposal, Sampler
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import SwitchArrays
from simulate.evidence.statistics import Estimate, ratio

_STREAMS, _BATCHES = 2, 16
_PILOT_STATES = 200

# A queue that is no part of the bottleneck is short but not empty, and blurs the bound. So the
# queues that weigh less than each of these shares of the heaviest are left out in turn.
_CUTOFFS = (0.3, 0.03, 0.0)


class Saturated:
    """The switch with queues that are huge multiples of `weights`."""

    def __init__(self, engine: Engine, weights: Floats, seed: SeedSequence, pacer: Pacer) -> None:
        self.weights, self._pacer = weights, pacer
        proposal = Proposal.favouring(engine.arrays, weights * single_class_rates(engine.arrays))
        still = Backlog.still(weights)
        self._samplers = [
            Sampler(engine, proposal, still, branch(seed, number)) for number in range(_STREAMS)
        ]
        self._most = _most_in_a_state(engine.arrays, proposal, weights)

    @property
    def steps(self) -> int:
        """The work done so far."""
        return sum(sampler.steps for sampler in self._samplers)

    def best_service(self, states: float, risk: float) -> Estimate:
        """Estimate h(weights) from about so many fresh states."""
        each = math.ceil(states / _STREAMS / _BATCHES)

        def batches(sampler: Sampler) -> list[Floats]:
            return [sampler.sample(each, self._pacer)[0] @ self.weights for _ in range(_BATCHES)]

        sums = np.array(self._pacer.map(batches, self._samplers))[..., None]
        mean, error = ratio(sums, np.full_like(sums, each), risk)
        # Batches cannot show the spread of something too rare to have happened in them.
        unseen = -math.log(risk) * max(0.0, self._most - mean[0]) / (each * sums.size)
        return Estimate(mean[0], error[0] + unseen + 1e-9 * mean[0])

    def states_for(self, steps: float) -> float:
        """Return how many states can be sampled in this many steps."""
        before = self.steps
        self._samplers[0].sample(_PILOT_STATES, self._pacer)
        return _PILOT_STATES * max(1, steps / (self.steps - before))


def suggested(
    engine: Engine, queues: Floats, seed: SeedSequence, pacer: Pacer, scales: Floats | float = 1.0
) -> list[Saturated]:
    """Saturate the switch with each of the weights, largest 1, that some queues suggest.

    A queue's weight is its length times its entry in `scales`.
    """
    sizes = engine.arrays.best_yields * queues
    kept = [queues * scales * (sizes > cutoff * sizes.max()) for cutoff in _CUTOFFS]
    distinct = {int(np.count_nonzero(each)): each for each in kept}
    return [
        Saturated(engine, each / each.max(), branch(seed, size), pacer)
        for size, each in distinct.items()
        if size
    ]


def _most_in_a_state(arrays: SwitchArrays, proposal: Proposal, weights: Floats) -> float:
    """Return the most that one sampled state can count for."""
    gains, sampled = weights * arrays.best_yields, proposal.boosts > 0
    repeats = np.minimum.reduceat(arrays.most_pairs[arrays.links], arrays.starts[:-1])
    most = float(((gains * repeats)[sampled] / proposal.boosts[sampled]).max())
    if proposal.free:
        fewest_links = np.diff(arrays.starts)[sampled].min()
        swaps = min(arrays.max_swaps, arrays.most_pairs.sum() // fewest_links)
        most = min(most, gains.max() * swaps / proposal.free)
    return most
