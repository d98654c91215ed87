"""A user's `Policy` in one replication: it is shown a `State`, and its answers are checked."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from capacity.model import Switch
from capacity.support.arrays import Ints
from capacity.support.errors import InputError, LimitError
from capacity.support.text import quote
from simulate.engine.arrivals import ArrivalEvents
from simulate.engine.pair_store import LONGEST_CHUNK, PairStore
from simulate.engine.policies.chooser import Chooser
from simulate.engine.policies.custom import checks
from simulate.engine.policies.custom.callback import ALLOCATE, Caller, choose
from simulate.engine.policies.custom.interface import Decision, Policy, State, name_of
from simulate.engine.policies.custom.waits import HeadOfLine
from simulate.engine.switch_arrays import Slot, SwitchArrays

# The most pairs on one link whose ages a policy can be shown.
MAX_AGES = 1_000_000


def template(switch: Switch, policy: Policy) -> Chooser:
    """Check a `Policy`, and return a chooser that only names it. An `Agent` makes one that runs."""
    _copied(policy, switch)
    return Chooser(name_of(policy), choose, new_workspace=tuple, thread_safe=False)


def _copied(policy: Policy, switch: Switch) -> Policy:
    """Return a deep copy of a policy, which shares only the switch, since that never changes."""
    try:
        return copy.deepcopy(policy, {id(switch): switch})
    except (TypeError, copy.Error) as error:
        raise InputError(
            f"each replication needs its own copy of the policy {quote(name_of(policy))}, "
            f"and copy.deepcopy failed: {error}. Keep such things outside the instance."
        ) from None


class Agent:
    """One replication's copy of a `Policy`, and all that is needed to call it.

    Attributes:
        chooser: The policy, for the loop.
        store: The stored pairs. A loop that keeps any sets this.
        discard: For that loop, the pairs that the latest decision discards, by link.
        sleep: Likewise one number: the slots for which that decision sleeps.
    """

    def __init__(
        self,
        policy: Policy,
        switch: Switch,
        arrays: SwitchArrays,
        slot: Slot,
        head_of_line: HeadOfLine,
        rng: Generator,
    ) -> None:
        """Copy the policy. `slot` is the loop's own, and `rng` is for the policy alone."""
        self._policy, self._switch, self._slot = _copied(policy, switch), switch, slot
        self._head_of_line, self._rng = head_of_line, rng
        self._start = 0
        self._attempted: list[int] = []
        self.store: PairStore | None = None
        self.discard, self.sleep = np.zeros_like(slot.pairs), np.zeros(1, np.int64)
        allocates = getattr(policy.allocate, "__func__", None) is not Policy.allocate
        name = name_of(policy)
        self._caller = caller = Caller(switch, arrays, name, self._answer, allocates=allocates)
        self.chooser = Chooser(name, choose, lambda: caller.callback, caller.failure)

    def start_chunk(self, start: int, arrivals: ArrivalEvents) -> None:
        """Begin a run of slots from slot `start`, with its arrivals in order of time."""
        self._start = start
        self._head_of_line.start_chunk(start, arrivals, self._slot.queues)

    def _answer(self) -> None:
        """Show the policy the present state, and answer the loop's question from what it says."""
        allocating = self._caller.callback.mailbox[0] == ALLOCATE
        # Before memories are allocated, this slot's pairs are hidden.
        pairs = np.zeros_like(self._slot.pairs) if allocating else self._slot.pairs.copy()
        if self.store is not None:
            np.maximum(pairs, self.store.held, out=pairs)
        self._head_of_line.update(self._attempted)
        self._attempted = []
        now = int(self._slot.now[0])
        ages, slot = _Ages(self.store, pairs, now), self._start + now
        waits, queues = self._head_of_line.waits(slot), self._slot.queues.copy()
        state = State(slot, queues, waits, pairs.copy(), ages, self._rng, self._switch)

        if allocating:
            answer: Any = self._policy.allocate(state)
        else:
            answer = self._policy.decide(state)
            swaps = checks.listed(answer.swaps if isinstance(answer, Decision) else answer)
        ages.is_current = False
        try:
            if allocating:
                memories = checks.allocation(self._switch, answer, pairs)
                self._caller.callback.greedy.allocation[:] = memories
                self._caller.reply([])
            else:
                self._pass_on(swaps, answer, pairs)
        except InputError as cause:
            raise checks.illegal(self._caller.name, self._slot.queues, pairs, cause) from None

    def _pass_on(self, swaps: object, answer: object, pairs: Ints) -> None:
        """Check what `decide` answered, whose list of types is `swaps`, and give it to the loop."""
        self._attempted = requests = checks.positions(self._switch, swaps)
        self.sleep[0] = 0
        if isinstance(answer, Decision):
            self.sleep[0] = min(checks.sleep(answer.sleep), LONGEST_CHUNK)
            if answer.discard is not None:
                self.discard[:] = checks.discards(self._switch, answer.discard, requests, pairs)
        self._caller.reply(requests)


class _Ages(Sequence[Ints]):
    """Each link's ages, read from the store on demand: a link may hold very many pairs."""

    def __init__(self, store: PairStore | None, pairs: Ints, now: int) -> None:
        self._store, self._pairs, self._now = store, pairs, now
        self.is_current = True

    def __len__(self) -> int:
        return len(self._pairs)

    def __repr__(self) -> str:
        return repr(list(self)) if self.is_current else "<the ages of an earlier slot>"

    def __getitem__(self, link: Any) -> Any:
        if isinstance(link, slice):
            return list(self)[link]
        if not self.is_current:
            raise InputError("state.ages is valid only during its call. Keep list(state.ages).")
        store, link = self._store, range(len(self))[link]
        if store is None or not store.held[link]:  # Any pair is fresh.
            return np.zeros(self._pairs[link], np.int64)
        held, head = store.held[link], store.heads[link]
        if store.dated[link] < held:
            raise LimitError("a link holds too many pairs to keep their ages. Give it a buffer.")
        # The slots of birth are in a ring buffer, with the oldest at `head`.
        ring = store.births[store.storage.ring_starts[link] : store.storage.ring_starts[link + 1]]
        return self._now - ring.take(np.arange(head, head + held), mode="wrap")
