"""A user's own policy: a Python function, called from the same loop and checked in every slot."""

import ctypes
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.model import Switch
from capacity.support.arrays import Ints, frozen
from capacity.support.errors import InputError, located
from capacity.support.text import count, quote
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.policies.chooser import FAILED, Chooser
from simulate.engine.switch_arrays import Slot, SwitchArrays, new_slot

# Given the queues and each link's pairs, it returns a type, by position or name, for each swap.
Function = Callable[[Ints, Ints], Iterable[int | str]]


class Plan(NamedTuple):
    """A way back into Python. `ask()` reads `shared`, and writes its swaps and `answer[0]`."""

    ask: Any
    shared: Slot
    answer: Ints


def calling(switch: Switch, arrays: SwitchArrays, function: Function) -> Chooser:
    """Return the policy that asks `function`."""
    if arrays.short_of_memories:
        raise InputError(
            "a function cannot be the policy of a switch that is short of memories, since it would "
            "see the links' outcomes before choosing which to try."
        )
    name = str(getattr(function, "__name__", type(function).__name__))
    shared, answer = new_slot(arrays, np.zeros(len(arrays.q), np.int64)), np.zeros(1, np.int64)
    # No exception can cross compiled code, so one is kept here until the loop has returned. If none
    # was caught, then Ctrl-C struck on the way into `ask`.
    errors: list[BaseException] = [KeyboardInterrupt()]

    def ask() -> None:
        try:
            chosen = function(frozen(shared.queues.copy()), frozen(shared.pairs.copy()))
            try:
                swaps = _checked(switch, chosen, shared, arrays.batches)
            except InputError:
                queues, pairs = quote(shared.queues.tolist()), quote(shared.pairs.tolist())
                with located(f"policy {quote(name)}, given queues {queues} and pairs {pairs}"):
                    raise
            shared.swaps[: len(swaps)] = swaps
            answer[0] = len(swaps)
        except BaseException as error:
            errors.append(error)

    plan = Plan(ctypes.CFUNCTYPE(None)(ask), shared, answer)
    return Chooser(name, _choose, lambda: plan, lambda: errors[-1], thread_safe=False)


def _checked(switch: Switch, chosen: object, slot: Slot, batches: Ints) -> list[int]:
    """Return the swaps for which a request is waiting, if they form a matching."""
    if isinstance(chosen, str) or not isinstance(chosen, Iterable):
        raise InputError(f"it must return a list of request types, not {quote(chosen)}.")
    requests = [_position(switch, entry) for entry in chosen]
    if switch.max_swaps is not None and len(requests) > switch.max_swaps:
        raise InputError(f"it chose {len(requests)} swaps, and max_swaps = {switch.max_swaps}.")
    spent = Counter(link for request in requests for link in switch.request_links[request])
    for link, pairs in spent.items():
        if pairs > slot.pairs[link]:
            raise InputError(
                f"its choice {quote(requests)} is not a matching: it needs {count(pairs, 'pair')} "
                f"on link {quote(switch.link_names[link])}, which holds {slot.pairs[link]}."
            )
    wanted = {request: int(slot.queues[request]) * int(batches[request]) for request in requests}
    return list((Counter(requests) & Counter(wanted)).elements())


def _position(switch: Switch, entry: object) -> int:
    if isinstance(entry, str):
        return switch.request_index(entry)
    last = len(switch.requests) - 1
    if isinstance(entry, int | np.integer) and not isinstance(entry, bool) and 0 <= entry <= last:
        return int(entry)
    raise InputError(f"a type is a name or a position from 0 to {last}, not {quote(entry)}.")


@lean_kernel
def _choose(
    plan: Plan, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    _copy(slot.queues, plan.shared.queues)
    _copy(slot.pairs, plan.shared.pairs)
    plan.answer[0] = FAILED
    plan.ask()
    _copy(plan.shared.swaps, slot.swaps)
    return plan.answer[0], 10_000 + 200 * len(slot.queues)


@subroutine
def _copy(source: Ints, target: Ints) -> None:
    for place in range(len(source)):
        target[place] = source[place]
