"""A policy that is a function of the queues and the pairs: plain Python, or compiled by numba."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numba
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from capacity.model import Switch
from capacity.support.arrays import Ints
from capacity.support.errors import InputError
from capacity.support.text import quote
from simulate.engine.policies.chooser import Chooser
from simulate.engine.policies.custom import checks
from simulate.engine.policies.custom.callback import C_FUNCTION, RAISED, Caller, choose
from simulate.engine.policies.custom.interface import name_of
from simulate.engine.switch_arrays import SwitchArrays

# Given the queues and each link's pairs, it returns a type, by position or name, for each swap.
Function = Callable[[Ints, Ints], Iterable[int | str]]


def calling(switch: Switch, arrays: SwitchArrays, function: Function) -> Chooser:
    """Return the policy that calls `function(queues, pairs)` for each slot's matching."""
    name = name_of(function)

    def call() -> object:
        return function(caller.callback.queues.copy(), caller.callback.pairs.copy())

    def answer() -> None:
        chosen = checks.listed(call())
        try:
            caller.reply(checks.positions(switch, chosen))
        except InputError as cause:
            raise caller.illegal(cause) from None

    def failure() -> BaseException:
        if caller.callback.mailbox[0] != RAISED:
            return caller.failure()
        try:  # Compiled code cannot pass an exception on, so have it raised again here.
            call()
        except Exception as error:
            return error
        return caller.illegal(InputError("it raised an exception, but not when called again."))

    caller = Caller(switch, arrays, name, answer)
    callback = caller.callback
    if is_jitted(function) and (compiled := _as_c_function(function)):
        steps = 100 + 10 * len(arrays.links)
        callback = callback._replace(ask=C_FUNCTION(compiled.address), steps=steps)
    # All replications share one mailbox, and a function may keep state of its own.
    return Chooser(name, choose, lambda: callback, failure, thread_safe=False)


@lru_cache(maxsize=64)
def _as_c_function(function: Any) -> Any:
    """Wrap a numba function in a compiled C function that answers from the mailbox.

    Returns None if it needs Python, or returns anything but integers: then it is called as any
    other function is. `callback.py` has the mailbox's layout.
    """
    if not function.targetoptions.get("nopython"):
        return None
    integers = numba.int64[::1]
    try:
        signature = numba.typeof(function).get_call_type(function.typingctx, (integers,) * 2, {})
    except (NumbaError, TypeError) as error:
        raise InputError(_why_not_compiled(function, error)) from error
    if signature is None:
        raise InputError(_why_not_compiled(function, "None of its signatures fits."))
    returned = signature.return_type
    is_flat = isinstance(returned, numba.types.IterableType) and getattr(returned, "ndim", 1) == 1
    if not is_flat or not isinstance(getattr(returned, "dtype", None), numba.types.Integer):
        return None

    def answer(address: Any, length: int, types: int, links: int) -> None:
        mailbox = numba.carray(address, length, numba.int64)
        pairs_start, chosen_start = 1 + types, 1 + types + links
        try:
            chosen = function(mailbox[1:pairs_start], mailbox[pairs_start:chosen_start])
        except Exception:
            mailbox[0] = RAISED
            return
        # Swaps past the mailbox's end are only counted: those within it are already too many.
        for place, request in enumerate(chosen):
            if chosen_start + place < length:
                mailbox[chosen_start + place] = request
        mailbox[0] = len(chosen)

    return numba.cfunc(numba.void(numba.types.voidptr, *[numba.int64] * 3))(answer)


def _why_not_compiled(function: Any, error: object) -> str:
    """Say that numba refused a function, in the first lines of numba's own message."""
    plain = re.sub(r"\x1b\[[\d;]*m", "", str(error))  # Without its colours.
    lines = [line for line in plain.splitlines() if line.strip() and "mode pipeline" not in line]
    return "\n".join(
        [
            f"numba cannot compile the policy {quote(function.__name__)} for two arrays of int64, "
            "the queues and the pairs. Correct it, or remove numba.njit to run it in Python.",
            *lines[:8],
        ]
    )
