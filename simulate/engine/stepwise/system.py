"""A stepwise network as a `System`, and its sample paths."""

import copy
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from capacity.model import Network
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import InputError, LimitError
from simulate.engine.arrivals import ArrivalEvents, Arrivals, IndependentArrivals
from simulate.engine.pacing import Pacer
from simulate.engine.pair_store import LONGEST_CHUNK
from simulate.engine.policies import UNUSED_PRIORITY
from simulate.engine.rate_bounds import ROUND_UP
from simulate.engine.replication import STEPS_A_CHUNK, Observer
from simulate.engine.stepwise import frames
from simulate.engine.stepwise.pricing import request_costs
from simulate.engine.stepwise.stores import network_arrays_of
from simulate.engine.system import System, Tally

# A frame brings at least this many requests, and more where pricing the swap trees takes long.
_ARRIVALS_A_FRAME, _CUBED_NODES_AN_ARRIVAL = 16, 500

# The most frames whose arrivals are drawn at once, and the most counts that they may have in all.
_FRAMES_A_CHUNK, _COUNTS_A_CHUNK = 256, 1 << 20

# Every frame tries N³/2 swaps.
MAX_NODES = 600

# A resource that is no part of the bottleneck has a small price, which loosens the bound. So those
# whose virtual queue is less than each of these shares of the longest are left out in turn.
_WORK_THRESHOLDS = (0.3, 0.03, 0.0)

# A link counts as weak only if its price is more than this share of the busiest resource's.
_WEAK_PRICE = 0.03


class StepwiseSystem(System):
    """A network whose nodes keep half-built pairs, under universal Max-Weight."""

    policy_name, is_optimal, settles_slowly = "max-weight", True, True

    def __init__(
        self, network: Network, policy: object, priority: object, spend: object, ties: object
    ) -> None:
        """Refuse the options of `run` that have no meaning here, and list the stores."""
        if policy != self.policy_name:
            raise InputError(
                'with swapping = "stepwise" the only policy is max-weight, since the others choose '
                'among whole routes in one slot. Leave policy out, or use swapping = "together".'
            )
        if priority is not None:
            raise InputError(UNUSED_PRIORITY)
        if spend != "oldest":
            raise InputError(
                'with swapping = "stepwise" memories are perfect, so it makes no difference which '
                "pair is spent. Leave spend out."
            )
        if ties != "fixed":
            raise InputError(
                'with swapping = "stepwise" there are no matchings to break ties between. '
                "Leave ties out."
            )
        if len(network.nodes) > MAX_NODES:
            raise LimitError(
                f"the network has {len(network.nodes):,} nodes, and the limit for simulating "
                f'swapping = "stepwise" is {MAX_NODES}.'
            )
        # The frames whose arrivals are drawn at once: a power of two.
        fitting = _COUNTS_A_CHUNK >> len(network.requests).bit_length()
        self.chunk_frames = min(_FRAMES_A_CHUNK, fitting)
        self.switch, self.arrays = network, network_arrays_of(network)
        self._is_limited = (self.arrays.capacities > 0) & np.isfinite(self.arrays.capacities)

    def rates_alone(self) -> Floats:
        """Bound each type's rate by the prices at which every resource is worth the same."""
        return int(self._is_limited.sum()) / request_costs(self.arrays, self._prices_of(1.0))

    def margin_upper_bound(self, direction: Floats) -> float:
        """Bound the margin by the prices at which every resource is worth the same."""
        return self.bound_at(self._prices_of(1.0), direction)[0]

    def likely_prices(self, work: Floats, slots: float) -> Iterator[Floats]:
        """Yield prices that may prove a bottleneck, from the virtual queues of a run.

        `work` is each virtual queue, in slots of work and summed over frames of `slots` in all. The
        first prices leave out the resources that are hardly in use, and the last are the very ones
        that the policy saw. A weak link may be idle only because its price is so high, and
        is never left out.
        """
        prices, seen = self._prices_of(work), self._prices_of(work + slots)
        for threshold in _WORK_THRESHOLDS if work.any() else ():
            busy = work > threshold * work.max()
            weak = seen > max(threshold, _WEAK_PRICE) * prices[work.argmax()]
            yield np.where(busy, prices, seen * weak)
        yield seen

    def bound_at(self, prices: Floats, direction: Floats) -> tuple[float, Bools]:
        """Return Σ price·capacity / Σ cost·direction, and the loaded types that have a cost.

        No policy is stable past that multiple of `direction`, as `pricing` explains.
        """
        costs = np.where(direction > 0, request_costs(self.arrays, prices), 0.0)
        # A tree costs at least the price of each resource in it, so this cut changes no cost.
        prices = prices.clip(max=costs.max())
        supply = prices[self._is_limited] @ self.arrays.capacities[self._is_limited]
        demand = costs @ direction
        return float(ROUND_UP * supply / demand) if demand else math.inf, costs > 0

    def _prices_of(self, worth: Floats | float) -> Floats:
        """Return the prices at which a slot's capacity of each resource has this `worth`."""
        prices = np.zeros(len(self._is_limited))
        np.divide(worth, self.arrays.capacities, out=prices, where=self._is_limited)
        return prices


class Frames:
    """The network's state, and a random stream with which to take it through frames of slots.

    Attributes:
        steps: The work done so far, in steps of about a nanosecond.
    """

    def __init__(self, system: StepwiseSystem, seed: SeedSequence) -> None:
        """Start with an empty network, and compile the kernel."""
        self._arrays, self.rng, self.steps = system.arrays, Generator(SFC64(seed)), 0
        self.state = frames.new_state(system.arrays)
        nothing = np.zeros((0, 0))
        frames.advance(self._arrays, self.state, np.zeros(0), nothing, nothing, 0, self.rng)

    def run(self, lengths: Floats, arriving: Floats, pacer: Pacer) -> Floats:
        """Run frames of these lengths and arrivals. Return those served, by frame and type."""
        served, frame = np.zeros_like(arriving), 0
        while frame < len(lengths):
            self.state = self.state.with_room()
            frame, steps = frames.advance(
                self._arrays, self.state, lengths, arriving, served, frame, self.rng
            )
            self.steps += steps
            pacer.tick()
        self.steps += STEPS_A_CHUNK
        return served


class StepwiseReplication:
    """One sample path of a stepwise network. It is a `system.SamplePath`."""

    def __init__(
        self,
        system: StepwiseSystem,
        arrivals: Arrivals,
        seed: SeedSequence,
        backlog: Ints,
        observers: Sequence[Observer] = (),
    ) -> None:
        """Start at slot 0. `observers` are told only of each queue's net change in each frame."""
        if backlog.any():
            raise InputError(
                "a stepwise network cannot start with a backlog: work is ordered as requests "
                "arrive, so all of them would take the same route. Leave backlog out."
            )
        self._system, self._arrivals, self._observers = system, copy.copy(arrivals), observers
        self._frames = Frames(system, seed)
        self.queues, self.now, self.steps = backlog.copy(), 0, 0

    def advance(self, slots: int, pacer: Pacer) -> Tally:
        """Simulate so many more slots. A queue counts as it stands when each frame begins."""
        end, area = self.now + slots, np.zeros(len(self.queues))
        arrived, served = np.zeros((2, len(self.queues)), np.int64)
        while self.now < end:
            frame = self._frame_slots()
            length = min(self._system.chunk_frames * frame, end - self.now)
            edges = np.append(np.arange(math.ceil(length / frame)) * frame, length)
            lengths, arriving = np.diff(edges).astype(float), self._draw_arrivals(edges)
            leaving = self._frames.run(lengths, arriving.astype(float), pacer).astype(np.int64)
            changes = arriving - leaving
            area += lengths @ (self.queues + np.cumsum(changes, axis=0) - changes)
            for observer in self._observers:
                events = ArrivalEvents.of(changes)
                observer.arrive(self.now, events._replace(slots=edges[events.slots + 1] - 1))
            arrived += arriving.sum(axis=0)
            served += leaving.sum(axis=0)
            self.queues += changes.sum(axis=0)
            self.now, self.steps = self.now + length, self._frames.steps
            pacer.tick(length)
        unknown, no_links = self.least_fidelity(), np.zeros(0, np.int64)
        return Tally(arrived, served, area, unknown, unknown, no_links, no_links)

    def least_fidelity(self) -> Floats:
        """Return NaN for each type: a pair in a store may have come by any route."""
        return np.full(len(self.queues), math.nan)

    def overloaded_types(self) -> Bools:
        """Tell which types are in a bottleneck that the prices so far prove to be overloaded."""
        candidates = self._system.likely_prices(self._frames.state.work, self.now)
        bounds = (self._system.bound_at(prices, self._arrivals.rates) for prices in candidates)
        return next(
            (types for bound, types in bounds if bound < 1), np.zeros_like(self.queues, bool)
        )

    def _frame_slots(self) -> int:
        """Return the length of the next frames. They start short, for the sake of short runs."""
        rate, longest = self._arrivals.rates.sum(), LONGEST_CHUNK // _FRAMES_A_CHUNK
        nodes = len(self._system.arrays.q)
        most = max(_ARRIVALS_A_FRAME, nodes**3 / _CUBED_NODES_AN_ARRIVAL)
        arrivals = min(max(1, rate * self.now / _FRAMES_A_CHUNK), most)
        return math.ceil(arrivals / rate) if arrivals < rate * longest else longest

    def _draw_arrivals(self, edges: Ints) -> Ints:
        """Draw the arrivals by frame and type, for the frames between these slots."""
        process, rng = self._arrivals, self._frames.rng
        if isinstance(process, IndependentArrivals):
            return process.totals(rng, np.diff(edges))
        events = process.draw(rng, int(edges[-1]))
        counts = np.zeros((len(edges) - 1, len(self.queues)), np.int64)
        np.add.at(counts, (events.slots // edges[1], events.types), events.counts)
        return counts
