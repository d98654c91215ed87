"""A switch under a policy, made ready to simulate."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from capacity.model import StoredPlan, Switch, hardware_of, values
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, choose
from simulate.engine import lookup
from simulate.engine.arrivals import Arrivals, IndependentArrivals
from simulate.engine.following.plans import CompiledSchedule, compile_schedule
from simulate.engine.link_states import link_index_of
from simulate.engine.noise import fresh_deliveries
from simulate.engine.pacing import Pacer
from simulate.engine.pair_store import StorageArrays, storage_arrays_of
from simulate.engine.policies import TIES, PolicyLike, chooser_for
from simulate.engine.policies.chooser import Chooser
from simulate.engine.policies.custom import agent, interface
from simulate.engine.policies.pool import contended_memories, require_shareable
from simulate.engine.policies.schedule import Schedule
from simulate.engine.rate_bounds import margin_upper_bound, single_class_rates
from simulate.engine.routes import priority_of_routes, require_one_route_each, routes_of
from simulate.engine.switch_arrays import switch_arrays_of
from simulate.engine.system import System

# Above this chance that a slot is of any use, a jump costs more than it saves. Jumping
# is 990 times faster on the paper's switch at p = 1e-3, and 160 times if one link there stores.
JUMP_BELOW = 0.25

# Arrivals are aggregated once each aggregate would hold this many requests, on average. One
# aggregate costs more to draw than one request. It is 600 times faster with the paper's rates
# on its switch at p = 1e-3.
_BULK_SIZE = 20


class Engine(System):
    """A switch under a policy: what all its replications share.

    Attributes:
        route_switch, routes: The switch with a type for each route, and the types that they serve.
        arrays, link_index: The route switch, in the form that kernels read.
        chooser: The policy, in that form.
        shares_pool: Whether links that keep pairs are given memories from a pool, by the queues.
        spends_freshest: Whether a swap takes each link's freshest pair, and not its oldest.
        random_ties: Whether Max-Weight breaks ties at random.
        schedule: The schedule, if the policy is one and `stores` is true.
    """

    def __init__(
        self,
        switch: Switch,
        policy: PolicyLike = "max-weight",
        priority: Sequence[str] | None = None,
        spend: str = "oldest",
        ties: str = "fixed",
    ) -> None:
        """Turn the switch and the policy into arrays and kernels, and see if pairs are stored.

        `priority` is the order of the types, for the policy that follows one. `spend` says which
        of a link's stored pairs a swap takes, and `ties` how Max-Weight breaks ties. It is known to
        be throughput-optimal only where no pairs are stored.
        """
        self.switch = switch
        self.route_switch, self.routes = routes_of(switch)
        priority = priority_of_routes(switch, self.routes, priority)
        if not isinstance(policy, str | Schedule):
            require_one_route_each(switch, self.routes)
        switch = self.route_switch
        self.arrays = switch_arrays_of(switch)
        self.shares_pool = contended_memories(switch) > 0 and not isinstance(policy, Schedule)
        if self.shares_pool:
            require_shareable(switch)
            # The loop gives out the memories, so the policy only has to match the pairs.
            self.arrays = self.arrays._replace(memories=0, portions=np.zeros((0, 0, 0)))
        self.link_index = link_index_of(self.arrays)
        self.random_ties = choose(ties, TIES, "way of breaking ties") == "random"
        self.chooser = chooser_for(switch, self.arrays, policy, priority, self.random_ties)
        self.is_max_weight = isinstance(policy, str) and self.chooser.name == "max-weight"
        self.own_policy = policy if isinstance(policy, interface.Policy) else None
        self.policy_name = self.chooser.name
        self.jump_below = JUMP_BELOW  # Slots are skipped if an event is less likely than this.
        # This is None unless the policy is a static schedule, which may itself store pairs.
        plans = self.chooser.schedule_tables
        self.follows_schedule = plans is not None
        self.stores = hardware_of(switch).keeps_pairs or any(
            isinstance(p, StoredPlan) for p in plans or ()
        )
        self.is_optimal = self.is_max_weight and not self.stores
        self.schedule: CompiledSchedule | None = None
        self.spends_freshest = choose(spend, ("oldest", "freshest"), "spend") == "freshest"
        if self.stores and plans is not None:
            if self.spends_freshest:
                raise InputError(
                    "a schedule cannot spend the freshest pair, since its rates are proved for "
                    "spending the oldest. Leave spend out, or use a policy such as max-weight."
                )
            self.schedule = compile_schedule(switch, self.arrays, plans)
        self.settles_slowly = self.schedule is not None
        # The slots after which a schedule that changes with time repeats itself.
        self.cycle = self.schedule.cycle if self.schedule else 0
        if self.own_policy is not None:
            self.cycle = values.whole(self.own_policy.period, "a Policy's period", least=0)

    def with_chooser(self, chooser: Chooser) -> "Engine":
        """Return a copy in which one replication's own `chooser` stands for the policy."""
        engine = copy.copy(self)
        engine.chooser = chooser
        return engine

    @cached_property
    def storage(self) -> StorageArrays:
        """The links' memories as arrays, with room to record when each stored pair was made.

        A schedule's decision tables each say how many pairs to hold, so make room for the most. A
        `Policy` may read the age of any pair.
        """
        if self.own_policy is not None:
            return storage_arrays_of(self.route_switch, agent.MAX_AGES)
        of_each_table = self.schedule.settings if self.schedule else []
        largest_buffer = max((each.buffers.max(initial=0) for each in of_each_table), default=0)
        return storage_arrays_of(self.route_switch, largest_buffer)

    @cached_property
    def fresh_deliveries(self) -> tuple[Floats, Floats]:
        """Each route's fidelity, and its error rate in the Z basis, if no pair has been stored."""
        return fresh_deliveries(self.route_switch)

    @cached_property
    def pair_rate(self) -> float:
        """About the most stored pairs that links make in a slot, on average, if none is spent.

        A link with a full buffer makes pairs only as fast as old ones expire.
        """
        if not self.stores:
            return 0.0
        total = 0.0
        for storage, supply in zip(
            hardware_of(self.route_switch).storages, self.route_switch.supplies, strict=True
        ):
            life = min(storage.lifetime, math.inf if storage.cutoff is None else storage.cutoff)
            room = min(storage.buffer or math.inf, self.route_switch.memories or math.inf)
            if storage.keeps:
                total += min(supply.mean, room / life if room < math.inf else math.inf)
        return total

    @cached_property
    def table(self) -> lookup.MatchingTable | None:
        """The matchings of every link state, for the fast loop of a small switch; else None.

        That loop runs only Max-Weight or a priority order (a `ranking`), with no pairs stored,
        and one route for each type.
        """
        tabled = self.is_max_weight or self.chooser.ranking is not None
        plain = not self.stores and self.routes.one_each
        return lookup.table_for(self.arrays) if tabled and plain else None

    @cached_property
    def candidate_chance(self) -> float:
        """The share of slots that the loop must visit when every type is waiting.

        It is the sum over types of the chance that their links are up: a union bound on the chance
        that anything can be served. It is 1, so that no slot is skipped, if pairs are stored or the
        sum is too large for skipping to pay. It is 1 for a `Policy` too, which is shown waits: its
        slots are skipped only between arrivals, so that those are never aggregated over time.
        """
        if self.own_policy is not None:
            return 1.0
        chance = float(self.arrays.chances.sum())
        return chance if chance < self.jump_below and not self.stores else 1.0

    def pacer(self, workers: int | None) -> Pacer:
        """Return a runner of `workers` threads (None: one a core), or one if that is unsafe."""
        pacer = Pacer(workers)
        return pacer if self.chooser.thread_safe else Pacer(1)

    def rates_alone(self) -> Floats:
        """Return the sum of the single-class capacities of each type's routes."""
        return self.routes.total(single_class_rates(self.arrays))

    def margin_upper_bound(self, direction: Floats) -> float:
        """Bound the margin by what each type, and each link, could do alone."""
        return margin_upper_bound(self.arrays, self.routes, direction)

    def arrives_in_bulk(self, arrivals: Arrivals) -> bool:
        """Tell whether to aggregate the arrivals between the slots that could serve them.

        That pays where requests far outnumber such slots, and is exact only if slots are i.i.d.
        """
        # `candidate_chance` is the share of such slots, and each needs one aggregate a type.
        many = arrivals.rates.sum() > _BULK_SIZE * len(arrivals.rates) * self.candidate_chance
        return bool(many) and isinstance(arrivals, IndependentArrivals)

    def event_rate(self, arrivals: Arrivals) -> float:
        """Return the mean number of arrival events a slot, counting an aggregate as one.

        Where requests are aggregated, each type has one event for each slot that could serve it,
        and `candidate_chance` is the share of such slots.
        """
        if self.arrives_in_bulk(arrivals):
            return len(arrivals.rates) * self.candidate_chance
        return float(arrivals.rates.sum())
