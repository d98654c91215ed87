"""What `evidence/` needs of a thing to be simulated: a `System`, and its `SamplePath`s.

There are two. `setup.Engine` makes each request's swaps in one slot, as on a switch, and
`stepwise.system.StepwiseSystem` makes them one at a time. `evidence/models.py` chooses.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from capacity.model import Switch
from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.arrivals import Arrivals
from simulate.engine.pacing import Pacer
from simulate.engine.policies.custom.interface import Policy


class System(ABC):
    """A switch or a network under a policy: what all its sample paths share.

    Attributes:
        policy_name: The policy's name in reports.
        is_optimal: Whether the policy is known to be throughput-optimal.
        follows_schedule: Whether the policy is a static schedule, which ignores the queues.
        own_policy: The policy, if it is a user's `Policy`.
        stores: Whether pairs are kept, and followed one by one, from slot to slot.
        settles_slowly: Whether, near the boundary, it is much quicker to measure the service than
            to see the queues settle, and that is enough to decide stability.
        cycle: The slots in which a schedule for stored pairs, or a `Policy`, repeats; else 0.
    """

    switch: Switch
    policy_name: str
    is_optimal: bool
    follows_schedule: bool = False
    own_policy: Policy | None = None
    stores: bool = False
    settles_slowly: bool = False
    cycle: int = 0

    @property
    def pair_rate(self) -> float:
        """The stored pairs that must be simulated one by one in a slot, on average."""
        return 0.0

    def event_rate(self, arrivals: Arrivals) -> float:
        """Return the mean number of arrival events a slot, by which a run's length is chosen."""
        return float(arrivals.rates.sum())

    def pacer(self, workers: int | None) -> Pacer:
        """Return a runner of `workers` threads (None: one a core), or one if that is unsafe."""
        return Pacer(workers)

    @abstractmethod
    def rates_alone(self) -> Floats:
        """Bound from above the rate at which each type could be served if it were the only one."""

    @abstractmethod
    def margin_upper_bound(self, direction: Floats) -> float:
        """Return a ρ, found with no simulation, such that no policy is stable past ρ·direction."""


class Tally(NamedTuple):
    """What happened over some slots.

    Attributes:
        arrived, served, area: By type. `area` is its queue summed over those slots.
        fidelity, bit_errors: By type, the sums over the requests served of the fidelity, and of the
            error rate in the Z basis. They are empty if all that a type receives is alike.
        expired, stocked: By link, the pairs lost, and the rise in those held. They are empty unless
            pairs are stored one by one.
    """

    arrived: Ints
    served: Ints
    area: Floats
    fidelity: Floats
    bit_errors: Floats
    expired: Ints
    stocked: Ints


class SamplePath(Protocol):
    """One history of a system, from its own random stream.

    Attributes:
        queues: By type, the requests waiting now.
        now: The slots run so far.
        steps: The work done so far. A step is about a nanosecond, but is counted and not timed, so
            that whatever is decided by it can be repeated.
    """

    queues: Ints
    now: int
    steps: int

    def advance(self, slots: int, pacer: Pacer) -> Tally:
        """Simulate so many more slots, and return the totals over them."""

    def least_fidelity(self) -> Floats | None:
        """Return the least that each type has received; None if all that it receives is alike."""

    def overloaded_types(self) -> Bools:
        """Tell which types are in a bottleneck that a closed-form bound proves to be overloaded."""
