"""The way from a compiled loop to a user's policy, and the check of the swaps that come back.

The loop calls a C function, behind which is Python or a user's compiled function. So the loop is
compiled once for all such policies. They exchange one array of integers, the *mailbox*:

    status, each type's queue, each link's pairs, room for a type for each swap and one more

The loop writes its question in the status. An answer replaces that by the number of swaps.
"""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.model import Switch
from capacity.support.arrays import Ints
from capacity.support.errors import InputError
from simulate.engine.compiling import lean_kernel, subroutine
from simulate.engine.link_states import use_memories, useful_swaps
from simulate.engine.policies import ordered
from simulate.engine.policies.chooser import FAILED
from simulate.engine.policies.custom import checks
from simulate.engine.switch_arrays import Slot, SwitchArrays

# The status: one of two questions, or that a compiled function raised an exception.
DECIDE, ALLOCATE, RAISED = -1, -2, -3

# Its arguments are the mailbox's address and length, and the numbers of types and of links.
C_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p, *[ctypes.c_int64] * 3)


class Callback(NamedTuple):
    """The kernel's workspace.

    Attributes:
        ask: The C function.
        mailbox: What it reads and writes. `queues`, `pairs` and `chosen` are views of its parts.
        steps: About the nanoseconds that a call takes.
        allocates: Whether the policy gives out memories itself, into `greedy.allocation`.
        greedy: Otherwise the greedy policy does, with this workspace.
        repeats: Working space, by type. It is all zeros between calls.
    """

    ask: Any
    mailbox: Ints
    queues: Ints
    pairs: Ints
    chosen: Ints
    steps: int
    allocates: bool
    greedy: ordered.RankingWork
    repeats: Ints


class Caller:
    """The Python side of a `Callback`. It holds any exception, since none can cross compiled code.

    Attributes:
        name: The policy's name in reports.
    """

    def __init__(
        self,
        switch: Switch,
        arrays: SwitchArrays,
        name: str,
        answer: Callable[[], None],
        *,
        allocates: bool = False,
    ) -> None:
        """Make a mailbox, and a C function that calls `answer`, which must `reply` or raise."""
        self.name, self._switch, self._answer = name, switch, answer
        self._error: BaseException | None = None
        types, links = len(arrays.q), len(arrays.tails)
        mailbox = np.zeros(1 + types + links + arrays.max_swaps + 1, np.int64)
        _, queues, pairs, chosen = np.split(mailbox, np.cumsum([1, types, links]))
        self.callback = Callback(
            C_FUNCTION(self._ask),
            mailbox,
            queues,
            pairs,
            chosen,
            steps=10_000 + 200 * types,
            allocates=allocates,
            greedy=ordered.greedy(arrays).new_workspace(),
            repeats=np.zeros(types, np.int64),
        )

    def reply(self, requests: list[int]) -> None:
        """Put a type for each swap in the mailbox. The kernel checks that they are a matching."""
        callback = self.callback
        if len(requests) > len(callback.chosen):  # So they cannot be one.
            checks.pairs_left(self._switch, requests, callback.pairs)
        callback.chosen[: len(requests)] = requests
        callback.mailbox[0] = len(requests)

    def illegal(self, cause: InputError) -> InputError:
        """Return the error for a decision on the queues and pairs that are in the mailbox."""
        return checks.illegal(self.name, self.callback.queues, self.callback.pairs, cause)

    def failure(self) -> BaseException:
        """Return why the kernel failed: an exception that was held, or an illegal matching."""
        callback, status = self.callback, self.callback.mailbox[0]
        if status < 0:  # With no exception held, Ctrl-C struck on the way into `_ask`.
            return self._error or KeyboardInterrupt()
        try:
            requests = checks.positions(self._switch, callback.chosen[:status].tolist())
            checks.pairs_left(self._switch, requests, callback.pairs)
        except InputError as cause:
            return self.illegal(cause)
        return AssertionError(f"the kernel refused the matching {requests}.")

    def _ask(self, *_: object) -> None:
        try:
            self._answer()
        except BaseException as error:
            self._error = error


@subroutine
def consult(
    callback: Callback, arrays: SwitchArrays, slot: Slot, ready: int, rng: Generator
) -> tuple[int, int]:
    """Let a user's policy choose the swaps. `Chooser.choose` is the contract.

    If memories are short they are allocated first, and the policy sees only the pairs that they
    make. It is not asked to decide if nothing can then be served.
    """
    if arrays.memories:
        if not callback.allocates:
            ordered.allocate_by_rank(callback.greedy, arrays, slot.queues)
        elif ask(callback, ALLOCATE, slot) < 0:
            return FAILED, 0
        if not use_memories(arrays, slot, callback.greedy.allocation, ready, rng):
            return 0, callback.steps
    return decide(callback, arrays, slot), callback.steps


# The same as a kernel of its own, for the loops that call a policy through a pointer.
choose = lean_kernel(consult)


@subroutine
def ask(callback: Callback, question: int, slot: Slot) -> int:
    """Put a question to the policy, and return the status. It is negative if there is no answer."""
    mailbox = callback.mailbox
    mailbox[0] = question
    _show(callback, slot)
    callback.ask(mailbox.ctypes.data, len(mailbox), len(slot.queues), len(slot.pairs))
    return int(mailbox[0])


@subroutine
def decide(callback: Callback, arrays: SwitchArrays, slot: Slot) -> int:
    """Ask the policy for its swaps, and write them to `slot.swaps`, with those of a type together.

    Swaps that could serve no request are left out. Returns the number of the rest, or FAILED.
    """
    listed = ask(callback, DECIDE, slot)
    if not 0 <= listed <= arrays.max_swaps or not _is_matching(callback, arrays, slot, listed):
        _show(callback, slot)  # The error quotes these, and they may have been overwritten.
        return FAILED
    for place in range(listed):
        callback.repeats[np.uint64(callback.chosen[place])] += 1
    swaps = 0
    for place in range(listed):
        request = callback.chosen[place]
        entry = np.uint64(request)
        if arrays.chances[entry]:  # It is 0 for a type that can never be served.
            useful = useful_swaps(arrays, request, slot.queues[entry])
            for _ in range(min(callback.repeats[entry], useful)):
                slot.swaps[np.uint64(swaps)] = request
                swaps += 1
        callback.repeats[entry] = 0
    return swaps


@subroutine
def _is_matching(callback: Callback, arrays: SwitchArrays, slot: Slot, listed: int) -> bool:
    """Tell whether `callback.chosen[:listed]` are types whose swaps the links have pairs for."""
    left = callback.pairs
    for link in range(len(left)):
        left[link] = slot.pairs[link]
    for place in range(listed):
        request = callback.chosen[place]
        if not 0 <= request < len(slot.queues):
            return False
        for entry in range(arrays.starts[request], arrays.starts[request + 1]):
            needed = np.uint64(arrays.links[np.uint64(entry)])
            left[needed] -= 1
            if left[needed] < 0:
                return False
    return True


@subroutine
def _show(callback: Callback, slot: Slot) -> None:
    """Copy the queues and pairs to the mailbox, by loops, since these kernels may not allocate."""
    for request in range(len(slot.queues)):
        callback.queues[request] = slot.queues[request]
    for link in range(len(slot.pairs)):
        callback.pairs[link] = slot.pairs[link]
