"""What the slot loop needs from a policy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.random import Generator

from capacity.model import DecisionTable, StoredPlan
from capacity.support.arrays import Floats
from capacity.support.errors import LimitError
from simulate.engine.switch_arrays import Slot, SwitchArrays

# What a kernel returns in place of a number of swaps when it cannot decide.
FAILED = -1

Choose = Callable[[Any, SwitchArrays, Slot, int, Generator], tuple[int, int]]


class Ranking(NamedTuple):
    """An order of the types, in which the highest goes first.

    A type's rank is `fixed`, plus `per_request` times its queue; or, if `shuffled`, a fresh random
    number. None is negative.
    """

    fixed: Floats
    per_request: Floats
    shuffled: bool


def too_costly(why: str = "one slot offers too many ways to combine its requests") -> LimitError:
    """Return the refusal to run Max-Weight, which is never replaced by an approximation."""
    return LimitError(
        f"exact Max-Weight is too costly on this switch: {why}. "
        "The greedy policy (--policy greedy) works at any size."
    )


@dataclass(frozen=True)
class Chooser:
    """A policy, made ready for one switch.

    Attributes:
        name: The policy's name in reports.
        choose: A kernel, called as `choose(plan, layout, slot, ready, rng)` when `ready` types, at
            least one, could be served. It writes `slot.swaps`, never more of a type than a batch
            for each request queued, and may change `slot.pairs` and `slot.ready`. It returns the
            number of swaps and a rough count of the nanoseconds spent.
        new_plan: Returns the kernel's own tables and working space, for one replication.
        failure: Returns the error to raise when the kernel returns FAILED.
        thread_safe: Whether replications may run at the same time.
        ranking: The order, if all that the policy does is to follow one.
        plans: What it is written in, if the policy is a schedule. Where pairs are kept, the stored
            loop follows these, and `choose` is not used.
    """

    name: str
    choose: Choose
    new_plan: Callable[[], Any]
    failure: Callable[[], BaseException] = too_costly
    thread_safe: bool = True
    ranking: Ranking | None = None
    plans: tuple[DecisionTable | StoredPlan, ...] | None = None
