"""The start of a slot where links that keep pairs share a pool of memories.

`policies/pool.py` gives each link a quota of memories. Between two changes to the queues or the
pairs the quotas stand still, so each link acts as if its quota were its buffer, and the loop of
`stored` skips empty slots as it does with no pool.

The model lets a policy discard at the end of a slot, before it knows which pairs will be lost, and
give out the free memories after it knows. So a slot starts in three steps:

1. If anything changed in the last slot, share the pool again, and discard what is over a quota.
2. Stored pairs are lost, or pass their cutoff.
3. If any did, share the pool again, with no discards.
"""

from numpy.random import Generator

from capacity.support.arrays import Ints
from simulate.engine.compiling import subroutine
from simulate.engine.pair_store import NEVER, PairStore, drop_oldest, schedule_events, shed_pairs
from simulate.engine.policies.pool import Pool, set_quotas
from simulate.engine.switch_arrays import SwitchArrays


@subroutine
def share_pool(
    pool: Pool, arrays: SwitchArrays, queues: Ints, store: PairStore, now: int, rng: Generator
) -> int:
    """Take slot `now` up to the making of pairs: discard, lose pairs, and give out the memories.

    The pool is shared before the losses if it is `stale`, and after them if there are any. It is
    left stale if this slot loses or makes a pair. Returns the estimated nanoseconds spent, which
    are 0 if the pool was not shared again.
    """
    steps, changed = 0, pool.stale[0]
    for after_losses in (False, True):
        if after_losses:
            changed = shed_due_pairs(store, now, rng)
        if changed:
            steps += set_quotas(pool, arrays, queues, store.held, not after_losses, rng)
            impose_quotas(pool, arrays, store, now, after_losses, rng)
    for link in range(len(store.held)):
        changed |= store.make_at[link] == now
    pool.stale[0] = changed
    return steps


@subroutine
def shed_due_pairs(store: PairStore, now: int, rng: Generator) -> bool:
    """Remove the stored pairs that are lost, or too old, in slot `now`. Tell whether any were."""
    any_shed = False
    for link in range(len(store.held)):
        if store.event_at[link] == now:
            any_shed |= shed_pairs(store, link, now, rng)
    return any_shed


@subroutine
def impose_quotas(
    pool: Pool, arrays: SwitchArrays, store: PairStore, now: int, after_losses: bool, rng: Generator
) -> None:
    """Hold each link to its quota of the pool's memories, from slot `now` on.

    A link that keeps pairs takes the quota as its buffer, discards its oldest pairs to fit, and has
    its next events drawn again. Any other link makes what that many memories make, so its row of
    `arrays.tails`, the chances of more than 0, 1, … pairs, is rewritten.
    """
    for link in range(len(store.held)):
        quota = pool.quotas[link]
        if arrays.keeps[link]:
            store.buffers[link] = quota
            drop_oldest(store, link, max(0, store.held[link] - quota))
            schedule_events(store, link, now, rng)
            if after_losses:  # This slot's losses are over. Its event will draw the later ones.
                store.lose_at[link], store.event_at[link] = NEVER, now
        else:
            for pairs in range(arrays.tails.shape[1]):
                arrays.tails[link, pairs] = pool.portions[link, quota, pairs]
