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


class Callback(NamedTuple):
    """The way from compiled code back into Python.

    Attributes:
        ask: A C function of no arguments, which calls the user's function.
        shared: `ask` reads the queues and pairs here, and writes the swaps here.
        answer: One number, where `ask` writes how many swaps there are.
    """

    ask: Any
    shared: Slot
    answer: Ints


def calling(switch: Switch, arrays: SwitchArrays, function: Function) -> Chooser:
    """Return the policy that calls `function(queues, pairs)` in each slot for its matching.

    The compiled loop reaches it through a C callback. They exchange the queues, pairs and swaps in
    `shared`, and the number of swaps in `answer[0]`.
    """
    if arrays.short_of_memories:
        raise InputError(
            "a function cannot be the policy of a switch that is short of memories, since it would "
            "see the links' outcomes before choosing which to try."
        )
    name = str(getattr(function, "__name__", type(function).__name__))
    shared = new_slot(arrays, np.zeros(len(arrays.q), np.int64))
    answer = np.zeros(1, np.int64)
    # No exception can cross compiled code, so one waits here until the loop has returned. If none
    # was caught, then Ctrl-C struck on the way into `ask`.
    errors: list[BaseException] = [KeyboardInterrupt()]

    def ask() -> None:
        """Call the user's function on the queues and pairs in `shared`, and check its swaps.

        They go in `shared.swaps`, and their number in `answer[0]`. An exception goes in `errors`.
        """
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

    callback = Callback(ctypes.CFUNCTYPE(None)(ask), shared, answer)
    return Chooser(
        name, _choose, new_workspace=lambda: callback, failure=lambda: errors[-1], thread_safe=False
    )


def _checked(switch: Switch, chosen: object, slot: Slot, batches: Ints) -> list[int]:
    """Check that what a user's function returned is a matching, and return a type for each swap.

    Swaps for which no request waits are dropped. One request of type i can use `batches[i]` swaps.
    """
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
    useful = Counter({i: int(slot.queues[i]) * int(batches[i]) for i in requests})
    attempted = Counter(requests) & useful  # The smaller count of each type.
    return list(attempted.elements())


def _position(switch: Switch, entry: object) -> int:
    """Return the position of the request type that a user gave by name or by position."""
    if isinstance(entry, str):
        return switch.request_index(entry)
    last = len(switch.requests) - 1
    if isinstance(entry, int | np.integer) and not isinstance(entry, bool) and 0 <= entry <= last:
        return int(entry)
    raise InputError(f"a type is a name or a position from 0 to {last}, not {quote(entry)}.")


@lean_kernel
def _choose(
    callback: Callback, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    """Hand the queues and pairs to the user's function, and copy its swaps to `slot.swaps`.

    Returns the number of swaps, or FAILED, and the estimated nanoseconds spent. The unused
    arguments only meet the contract of `Chooser.choose`.
    """
    _copy(slot.queues, callback.shared.queues)
    _copy(slot.pairs, callback.shared.pairs)
    callback.answer[0] = FAILED  # It stays so if the function raises.
    callback.ask()
    _copy(callback.shared.swaps, slot.swaps)
    return callback.answer[0], 10_000 + 200 * len(slot.queues)


@subroutine
def _copy(source: Ints, target: Ints) -> None:
    """Do `target[:] = source` by a loop, since these kernels may not allocate."""
    for place in range(len(source)):
        target[place] = source[place]
