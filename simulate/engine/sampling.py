"""Max-Weight's service, measured on states that are drawn for the purpose and not slot by slot.

A rare type is ready in too few slots to be measured. So a type i is picked with a share π_i of our
choosing, and the links are drawn given that its own are up, which has the known chance a_i. With
share π_0 they are drawn freely. A state is then met

    π_0 + Σ π_i / a_i, over the types that are ready in it,

times as often as in a real slot, and what is served in it counts for that much less. The mean is
the policy's service a slot, with no bias, and every type is seen as often as we please.

The uniform numbers for the type, and for each link, come from points that turn round a circle by
irrational steps. That meets each state within a few times of its share, where random draws would
stray by the square root of their number. Every batch starts at fresh random points, so the batches
stay independent and unbiased.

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
    ANY,
    Finder,
    batch_at,
    bring_up_links,
    list_ready,
    rotate,
    search_steps,
    service_weight,
)
from simulate.engine.pacing import Pacer
from simulate.engine.policies.chooser import Choose
from simulate.engine.queues import count_below
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import Slot, SwitchArrays, new_slot

# A policy reads weights as queues. The shortest is longer than any matching, so none runs empty.
_SHORTEST, _LONGEST = 1 << 10, 2.0**56


class Proposal(NamedTuple):
    """How states are drawn.

    Attributes:
        free: π_0.
        totals: The running total of π_i.
        boosts: π_i / a_i.
    """

    free: float
    totals: Floats
    boosts: Floats

    @classmethod
    def favouring(cls, arrays: SwitchArrays, interest: Floats) -> "Proposal":
        """Pick the types in proportion to `interest`, and draw freely too if that often serves."""
        wanted = interest > 0
        free = 0.5 if arrays.chances[wanted].sum() >= 1 else 0.0
        shares = (1 - free) * interest / interest.sum()
        totals = np.cumsum(shares)
        boosts = np.divide(shares, arrays.chances, out=np.zeros_like(shares), where=wanted)
        return cls(free, totals / totals[-1] * (1 - free), boosts)

    @property
    def scales(self) -> Floats:
        """About how much more often than in real slots each type is ready."""
        return 1 + self.boosts


class Backlog(NamedTuple):
    """Requests as a fluid, whose amounts set Max-Weight's weights.

    Attributes:
        amounts, scales: A type's weight is their product. An amount is in requests times `scales`,
            so that a swap takes about 1 from it however rare the type is.
        inflow: What is added to the amounts, as often as it takes to keep their vector `length`
            long. If `length` is 0 the amounts never change.
    """

    amounts: Floats
    scales: Floats
    inflow: Floats
    length: float

    @classmethod
    def still(cls, weights: Floats) -> "Backlog":
        """Return a backlog that keeps these weights."""
        return cls(weights, np.ones_like(weights), np.zeros_like(weights), length=0.0)


class _Record(NamedTuple):
    """Service and sightings, by type."""

    served: Floats
    sightings: Ints


class Sampler:
    """One stream of states.

    Attributes:
        steps: The work done so far, as in `Replication`.
    """

    def __init__(
        self, engine: Engine, proposal: Proposal, backlog: Backlog, seed: SeedSequence
    ) -> None:
        self._chooser, self._rng, self.steps = engine.chooser, Generator(SFC64(seed)), 0
        self.backlog = backlog._replace(amounts=backlog.amounts.copy())
        types = len(backlog.amounts)
        self._record = _Record(np.zeros(types), np.zeros(types, np.int64))
        # What comes next must be no clue to a policy that chooses its links unseen.
        turns = _turns(0 if engine.arrays.short_of_memories else len(engine.arrays.tails) + 1)
        self._finder = engine.finder.fresh()._replace(phases=np.zeros_like(turns), turns=turns)
        self._arguments = (
            engine.chooser.choose,
            engine.chooser.new_workspace(),
            engine.arrays,
            new_slot(engine.arrays, (proposal.boosts > 0) * _SHORTEST),
            self._finder,
            proposal,
            self.backlog,
            self._record,
        )
        self._loop = compiled_with(_sample, *self._arguments, 0, self._rng)

    def sample(self, states: int, pacer: Pacer) -> tuple[Floats, Ints]:
        """Return each type's service, summed over more states, and how often it was ready."""
        served, sightings = self._record
        self._finder.phases[:] = self._rng.random(len(self._finder.phases))
        served.fill(0)
        sightings.fill(0)
        while states:
            states, steps, failed = self._loop(*self._arguments, states, self._rng)
            if failed:
                raise self._chooser.failure()
            self.steps += steps
            pacer.tick()
        return served.copy(), sightings.copy()


@cache
def _turns(count: int) -> Floats:
    """Return the fractional parts of the roots of the first primes, which are all unrelated."""
    primes: list[int] = []
    number = 2
    while len(primes) < count:
        if all(number % divisor for divisor in range(2, math.isqrt(number) + 1)):
            primes.append(number)
        number += 1
    turns: Floats = np.sqrt(np.array(primes[::-1], float)) % 1
    return turns


@lean_kernel
def _sample(
    choose: Choose,
    plan: Any,
    arrays: SwitchArrays,
    slot: Slot,
    finder: Finder,
    proposal: Proposal,
    backlog: Backlog,
    record: _Record,
    states: int,
    rng: Generator,
) -> tuple[int, int, bool]:
    """Sample for a while. Return the states left, the steps, and whether the policy failed."""
    blind = arrays.memories > 0
    steps, refilled = 0, -STEPS_A_CALL
    while states and steps < STEPS_A_CALL:
        # Refilling visits every type, so it waits until as much other work has been done.
        if backlog.length and steps - refilled >= 10 * len(backlog.amounts):
            _refill(backlog)
            refilled = steps
        states -= 1
        point = rng.random() if blind else rotate(finder.phases, finder.turns, len(slot.pairs))
        given = count_below(proposal.totals, 1 - point)
        bring_up_links(arrays, finder, slot, given if given < len(arrays.q) else ANY, rng)
        ready = list_ready(arrays, finder, slot)
        steps += 60 + 4 * ready + search_steps(arrays, finder)
        if not ready:
            continue

        frequency = proposal.free
        for request in slot.ready[:ready]:
            frequency += proposal.boosts[np.uint64(request)]
            record.sightings[np.uint64(request)] += 1
        _write_weights(backlog, slot.queues, arrays.order if blind else slot.ready[:ready])
        swaps, effort = choose(plan, arrays, slot, ready, rng)
        if swaps < 0:
            return states, steps, True
        steps += effort
        place = 0
        while place < swaps:
            request, together = slot.swaps[place], batch_at(arrays, slot, place, swaps)
            service = service_weight(arrays, request, together, 1) / frequency
            place += together
            record.served[request] += service
            if backlog.length:
                left = backlog.amounts[request] - service * backlog.scales[request]
                backlog.amounts[request] = max(0.0, left)
    return states, steps, False


@subroutine
def _refill(backlog: Backlog) -> None:
    """Add the multiple of the inflow that brings the amounts back to their length."""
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
def _write_weights(backlog: Backlog, queues: Ints, requests: Ints) -> None:
    """Give those of these types that are sampled a queue in proportion to their weight."""
    heaviest = 0.0
    for request in requests:
        place = np.uint64(request)
        heaviest = max(heaviest, backlog.amounts[place] * backlog.scales[place])
    unit = _LONGEST / heaviest if heaviest else 0.0
    for request in requests:
        place = np.uint64(request)
        if queues[place]:
            queues[place] = _SHORTEST + int(backlog.amounts[place] * backlog.scales[place] * unit)
