"""What a user needs to write a scheduling policy. docs/policies.md is the manual."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from numpy.random import Generator

from capacity.model import Switch
from capacity.support.arrays import Floats, Ints

# A whole number for each link: in the switch's order, or by name with 0 for a link left out.
ByLink = Sequence[int] | Ints | Mapping[str, int]


@dataclass(eq=False, slots=True)
class State:
    """What a policy knows when it is called. Changing it changes nothing in the switch.

    Attributes:
        slot: The slot, counted from 0. Slots are skipped, so tell time by this and not by calls.
        queues: By type, the requests waiting.
        waits: By type, the slots since its oldest waiting request arrived; 0 if none waits.
        pairs: By link, the pairs held. In `allocate`, this slot's have not been made yet.
        ages: By link, the ages of those pairs in slots, oldest first. A fresh pair's is 0. They
            are looked up on demand, so to keep them past the call, take `list(state.ages)`.
        rng: The policy's own random numbers, which follow from the run's seed.
        switch: The switch that is being simulated. In a sweep it differs from point to point.
    """

    slot: int
    queues: Ints
    waits: Floats
    pairs: Ints
    ages: Sequence[Ints] = field(repr=False)
    rng: Generator = field(repr=False)
    switch: Switch = field(repr=False)


@dataclass(frozen=True, eq=False)
class Decision:
    """What a policy does in one slot.

    Attributes:
        swaps: A request type, by name or position, for each swap to attempt.
        discard: By link, how many of the pairs that the swaps leave to drop, oldest first.
        sleep: How many of the next slots may pass without a call, so long as the queues and pairs
            do not change and no swap is possible. It may be `math.inf`. It only saves time.
    """

    swaps: Iterable[int | str] = ()
    discard: ByLink | None = None
    sleep: float = 0


class Policy(ABC):
    """A scheduling policy of one's own. Subclass it, write `decide`, and pass an instance.

    Each replication runs its own deep copy of the instance, so a policy may keep state in `self`.

    Attributes:
        period: If the policy follows a timetable, the slots after which that repeats. A run gives
            intervals, and judges the policy's stability, only if each batch spans a whole period.

    >>> class OldestFirst(Policy):
    ...     def decide(self, state):
    ...         links = state.switch.request_links
    ...         up = [i for i in range(len(links)) if all(state.pairs[j] for j in links[i])]
    ...         return sorted(up, key=lambda i: state.waits[i])[-1:]
    """

    period: int = 0

    @abstractmethod
    def decide(self, state: State) -> Iterable[int | str] | Decision:
        """Return a request type, by name or position, for each swap to attempt; or a `Decision`.

        It is called in every slot in which a request could be served or a pair is stored.
        """

    def allocate(self, state: State) -> ByLink:
        """Return each link's memories for this slot, counting those that hold its stored pairs.

        It is called only if the switch's `memories` can run short. Unless a subclass defines it,
        they are given out as under the greedy policy.
        """
        raise NotImplementedError


def name_of(policy: object) -> str:
    """Return a user's policy's name in reports: that of the function, or of the class."""
    return str(getattr(policy, "__name__", type(policy).__name__))
