"""The contract between a scheduling policy and the loop over slots."""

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
    """A priority order of the request types, in which the highest rank goes first.

    Type i's rank is `fixed[i] + per_request[i]·Q_i`, where Q_i is its queue; or, if `shuffled`, a
    fresh random number in each slot. No rank is negative.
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
    """A scheduling policy, prepared for one switch.

    Attributes:
        name: The policy's name in reports.
        choose: A kernel, called as `choose(workspace, arrays, slot, ready, rng)` in each slot where
            some type is *ready*: it has a request waiting, and enough pairs on all its links. Those
            types are `slot.ready[:ready]`. The kernel writes a type in `slot.swaps` for each swap
            to attempt, never more than the type's queue can use, and may change `slot.pairs` and
            `slot.ready`. It returns the number of swaps, or FAILED, and its *steps*: an estimate of
            the nanoseconds spent, which is counted and not timed so that seeded runs repeat.
        new_workspace: Returns the kernel's own tables and work arrays, for one replication.
        failure: Returns the error to raise when the kernel returns FAILED.
        thread_safe: Whether replications may run at the same time.
        ranking: The priority order, if all that the policy does is to follow one.
        schedule_tables: The schedule, if the policy is one. Where pairs are stored, the loop
            follows these itself, and `choose` is not used.
    """

    name: str
    choose: Choose
    new_workspace: Callable[[], Any]
    failure: Callable[[], BaseException] = too_costly
    thread_safe: bool = True
    ranking: Ranking | None = None
    schedule_tables: tuple[DecisionTable | StoredPlan, ...] | None = None
