"""A policy's mean service, by importance sampling of link states in place of slot-by-slot runs.

A rare type is ready in too few slots to be measured. So states come from a defensive mixture
(Hesterberg 1995). With a probability π_i of our choosing, the links are drawn given that those of
type i are up, which has the known chance a_i. With probability π_0 they are drawn with no
condition. The likelihood ratio of a state, against a real slot, is then

    π_0 + Σ π_i / a_i, over the types that are ready in it,

and what is served in it is divided by that. The mean is the policy's service a slot, with no bias,
and every type is seen as often as we please.

The uniform numbers for the type, and for each link, are randomised quasi-Monte Carlo: a Kronecker
sequence x ← (x + α) mod 1, with a random shift (Cranley and Patterson 1976). That meets each state
within a few times of its share, where random draws would stray by the square root of their number.
Every batch has a fresh shift, so the batches stay independent and unbiased. In the same time,
`boundary` is half as wide for it on the paper's switch, and 25 times narrower with a very rare
type.

The links must keep nothing between slots, since the states are independent.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import STEPS_A_CALL, compiled_with, lean_kernel, subroutine
from simulate.engine.link_states import (
    UNCONDITIONED,
    LinkIndex,
    batch_size,
    draw_link_state,
    list_ready,
    next_quasi_random,
    search_steps,
    service_weight,
)
from simulate.engine.pacing import Pacer
from simulate.engine.policies.chooser import Choose
from simulate.engine.randomness import count_below
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import Slot, SwitchArrays, new_slot

# A policy reads weights as queues. The shortest is longer than any matching, so none runs empty.
_MIN_QUEUE, _MAX_QUEUE = 1 << 10, 2.0**56


class Proposal(NamedTuple):
    """The mixture from which link states are drawn.

    Attributes:
        free: π_0, the probability of drawing with no condition.
        cumulative: The running total of π_i, the probability of drawing given that type i's links
            are up.
        boosts: π_i / a_i, type i's term in the likelihood ratio, where a_i is the chance that its
            links are up in a real slot.
    """

    free: float
    cumulative: Floats
    boosts: Floats

    @classmethod
    def favouring(cls, engine: Engine, interest: Floats) -> "Proposal":
        """Return the mixture that conditions on each type in proportion to its `interest`.

        To condition on a type is to draw the links given that all of its own are up, which in a
        real slot has the chance `arrays.chances`. If a real slot has on average one or more types
        of interest with their links up, half the states are drawn with no condition.

        The mixture is over routes. Those of a type share its interest in proportion to their
        chances, so that all are oversampled alike.
        """
        arrays, owners = engine.arrays, engine.routes.owners
        together = engine.routes.total(arrays.chances)[owners]
        parts = np.divide(arrays.chances, together, out=np.ones_like(together), where=together > 0)
        interest = interest[owners] * parts
        wanted = interest > 0
        free = 0.5 if arrays.chances[wanted].sum() >= 1 else 0.0
        shares = (1 - free) * interest / interest.sum()
        running = np.cumsum(shares)
        boosts = np.divide(shares, arrays.chances, out=np.zeros_like(shares), where=wanted)
        cumulative = running / running[-1] * (1 - free)  # Ends at 1 − free, despite rounding.
        return cls(free, cumulative, boosts)

    @property
    def scales(self) -> Floats:
        """About how much more often than in real slots each type is ready.

        A type's boost is the chance of conditioning on its links being up, divided by the chance
        that they are up in a real slot. The 1 allows for their being up in the other draws.
        """
        return 1 + self.boosts


class Backlog(NamedTuple):
    """Fluid queues, from which Max-Weight takes its weights while states are sampled.

    Attributes:
        amounts, scales: A type's weight is their product. An amount is in requests times `scales`,
            so that a swap takes about 1 from it however rare the type is.
        inflow: The direction in which fluid is added, to keep the Euclidean norm of the amounts at
            `length`. If `length` is 0 the amounts never change.
    """

    amounts: Floats
    scales: Floats
    inflow: Floats
    length: float

    @classmethod
    def still(cls, weights: Floats) -> "Backlog":
        """Return fluid queues that stay at these weights, whatever is served.

        Their scales are 1, they have no inflow, and a `length` of 0 turns draining and refilling
        off.
        """
        return cls(weights, np.ones_like(weights), np.zeros_like(weights), length=0.0)


class _Totals(NamedTuple):
    """A batch's totals by route: importance-weighted service, and states in which it was ready."""

    served: Floats
    times_ready: Ints


class Sampler:
    """One independent stream of link states from a proposal, and a policy's service in them.

    Attributes:
        backlog: Its own copy of the fluid queues.
        steps: The work done so far, in steps of about a nanosecond.
    """

    def __init__(
        self, engine: Engine, proposal: Proposal, backlog: Backlog, seed: SeedSequence
    ) -> None:
        """Compile the sampling kernel. Only types that `proposal` favours get a queue.

        `proposal` is the importance-sampling distribution of link states. `backlog` holds the fluid
        queues that the policy sees as its weights.
        """
        self._chooser, self._rng, self.steps = engine.chooser, Generator(SFC64(seed)), 0
        self.backlog = backlog._replace(amounts=backlog.amounts.copy())
        self._routes, owners = engine.routes, engine.routes.owners
        self._totals = _Totals(np.zeros(len(owners)), np.zeros_like(owners))
        # A policy that allocates memories does so before it sees the links. A quasi-random
        # sequence would tie the next state to its past, so such a policy gets random draws.
        # The sequence has a coordinate for each link, and one to pick the type to condition on.
        increments = _kronecker_increments(
            0 if engine.arrays.short_of_memories else len(engine.arrays.tails) + 1
        )
        self._index = engine.link_index.for_replication()._replace(
            points=np.zeros_like(increments), increments=increments
        )
        self._arguments = (
            engine.chooser.choose,
            engine.chooser.new_workspace(),
            engine.arrays,
            new_slot(engine.arrays, (proposal.boosts > 0) * _MIN_QUEUE),
            self._index,
            proposal,
            self.backlog,
            owners,
            self._totals,
        )
        self._loop = compiled_with(_sample, *self._arguments, 0, self._rng)

    def sample(self, states: int, pacer: Pacer) -> tuple[Floats, Ints]:
        """Draw a batch of `states` link states, with a fresh shift of the quasi-random points.

        Returns each type's importance-weighted service, summed over the batch, and how often its
        commonest route was ready.
        """
        served, times_ready = self._totals
        self._index.points[:] = self._rng.random(len(self._index.points))
        served.fill(0)
        times_ready.fill(0)
        while states:
            states, steps, failed = self._loop(*self._arguments, states, self._rng)
            if failed:
                raise self._chooser.failure()
            self.steps += steps
            pacer.tick()
        return self._routes.total(served), self._routes.largest(times_ready)


@cache
def _kronecker_increments(count: int) -> Floats:
    """Return the α of a Kronecker sequence x ← (x + α) mod 1 in `count` dimensions.

    They are the fractional parts of the square roots of the first primes (Richtmyer's choice),
    which are linearly independent over the rationals.
    """
    primes: list[int] = []
    number = 2
    while len(primes) < count:
        if all(number % divisor for divisor in range(2, math.isqrt(number) + 1)):
            primes.append(number)
        number += 1
    # Reversed, so that the last coordinate, which picks the type to condition on, has √2.
    increments: Floats = np.sqrt(np.array(primes[::-1], float)) % 1
    return increments


@lean_kernel
def _sample(
    choose: Choose,
    workspace: Any,
    arrays: SwitchArrays,
    slot: Slot,
    index: LinkIndex,
    proposal: Proposal,
    backlog: Backlog,
    owners: Ints,
    totals: _Totals,
    states: int,
    rng: Generator,
) -> tuple[int, int, bool]:
    """Draw up to `states` link states from `proposal`, and add the policy's service to `totals`.

    In each state the policy `choose` (with its own data, `workspace`) sees the fluid `backlog` as
    its queues. The mean service of its swaps is divided by the state's likelihood ratio, and is
    drained from the backlog unless that is fixed. Each route has the backlog of its type in
    `owners`. It pauses when Ctrl-C is due a hearing.

    Returns the states still to draw, the estimated nanoseconds of work, and whether the policy
    failed.
    """
    allocates_memories = arrays.memories > 0
    steps, refilled = 0, -STEPS_A_CALL  # As if the last refill were long ago.
    while states and steps < STEPS_A_CALL:
        # Refilling visits every type, so it waits until as much other work has been done.
        if backlog.length and steps - refilled >= 10 * len(backlog.amounts):
            _refill(backlog)
            refilled = steps
        states -= 1
        if len(index.increments):
            point = next_quasi_random(index.points, index.increments, len(slot.pairs))
        else:
            point = rng.random()
        # Pick the type whose links are given to be up, or none if the point is past them all.
        # 1 − point is never 0, so a type of probability 0 is never picked.
        given = count_below(proposal.cumulative, 1 - point)
        if given >= len(arrays.q):
            given = UNCONDITIONED
        draw_link_state(arrays, index, slot, given, rng)
        ready = list_ready(arrays, index, slot)
        steps += 60 + 4 * ready + search_steps(arrays, index)
        if not ready:
            continue

        # The ratio is P(no condition), plus P(condition on i) / P(i's links are up) for each type i
        # that is ready: it has a queue, and pairs on all its links.
        likelihood_ratio = proposal.free
        for request in slot.ready[:ready]:
            likelihood_ratio += proposal.boosts[np.uint64(request)]
            totals.times_ready[np.uint64(request)] += 1
        # A policy that allocates memories does so before it sees the links, so it weighs all types.
        _write_weights(
            backlog, owners, slot.queues, arrays.order if allocates_memories else slot.ready[:ready]
        )
        swaps, policy_steps = choose(workspace, arrays, slot, ready, rng)
        if swaps < 0:
            return states, steps, True
        steps += policy_steps
        place = 0
        while place < swaps:
            request, batch = slot.swaps[place], batch_size(arrays, slot, place, swaps)
            # `batch` swaps are purified together. With a queue of 1, their weight is their service.
            service = service_weight(arrays, request, batch, 1) / likelihood_ratio
            place += batch
            totals.served[request] += service
            if backlog.length:
                owner = np.uint64(owners[request])
                left = backlog.amounts[owner] - service * backlog.scales[owner]
                backlog.amounts[owner] = max(0.0, left)
    return states, steps, False


@subroutine
def _refill(backlog: Backlog) -> None:
    """Add t·inflow to the fluid amounts, with the t ≥ 0 that restores their Euclidean norm.

    t is the positive root of ‖amounts + t·inflow‖² = length², in the form that does not cancel.
    """
    amounts, inflow = backlog.amounts, backlog.inflow
    missing, along, squares = backlog.length**2, 0.0, 0.0
    for request in range(len(amounts)):
        missing -= amounts[request] ** 2
        along += amounts[request] * inflow[request]
        squares += inflow[request] ** 2
    if missing > 0:
        multiple = missing / (along + math.sqrt(along**2 + squares * missing))
        for request in range(len(amounts)):
            amounts[request] += multiple * inflow[request]


@subroutine
def _write_weights(backlog: Backlog, owners: Ints, queues: Ints, routes: Ints) -> None:
    """Give each of `routes` its owner's fluid weight in `queues`, as an integer for a policy.

    A weight is an amount times its scale. The heaviest is scaled to _MAX_QUEUE, and _MIN_QUEUE is
    added so that no matching can empty a queue. A type whose queue is 0 is not being sampled, and
    stays so.
    """
    heaviest = 0.0
    for route in routes:
        place = np.uint64(owners[np.uint64(route)])
        heaviest = max(heaviest, backlog.amounts[place] * backlog.scales[place])
    unit = _MAX_QUEUE / heaviest if heaviest else 0.0
    for route in routes:
        place = np.uint64(owners[np.uint64(route)])
        if queues[np.uint64(route)]:
            weight = backlog.amounts[place] * backlog.scales[place]
            queues[np.uint64(route)] = _MIN_QUEUE + int(weight * unit)
