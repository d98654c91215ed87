"""Sharing a pool of memories among links that keep pairs, by a heuristic that reads the queues.

Link j is given a *quota* m_j, with Σ m_j ≤ `memories`. Its stored pairs occupy that many at most,
and its channels try with the rest. The waiting types are ranked in the policy's own order, which
for Max-Weight is greedy's, by q_i·Q_i. A type *claims* what one swap needs on all its links, or
nothing if that does not fit.

1. The *lead* claims first. It is the highest-ranked type, and once it has a stored pair it stays
   the lead until some swap is made.
2. The other types that have a stored pair claim in order of rank, and then the rest do.
3. What is left is shared by progressive filling (max-min fairness): among the claimed links that
   hold no pair, then among all the claimed links, and then among all links that keep pairs.

Pairs beyond a quota are discarded. The lead's claim always fits, so its links keep their pairs and
keep trying until a swap is made: there is no deadlock. The rule need not be throughput-optimal.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from capacity.model import Switch, hardware_of
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import LimitError
from simulate.engine.compiling import subroutine
from simulate.engine.policies.chooser import Ranking
from simulate.engine.switch_arrays import NONE, SwitchArrays, portions_of

# To order equal ranks at random, each is raised by up to this share of itself.
_TIE_BREAKING = 2.0**-40


class Pool(NamedTuple):
    """A pool of memories, and how one replication has shared it. Arrays are by link unless stated.

    Attributes:
        memories: Its size.
        ranking: The order in which the types claim.
        random_ties: Whether equal ranks, and links with equal demands, are ordered at random.
        portions: `portions[j, m, k]` is P(link j makes more than k pairs with m free memories).
        fewest, widths: The fewest free memories that can make a pair, and the most of any use.
        buffers: The most memories that a link may have; 0 if no request can use it.
        quotas: The memories that it has now.
        stale: One flag: whether the queues or the pairs have changed since those were set.
        lead: One number: the type that claims first, or NONE if that is to be chosen.
        ranks, candidates: Working space, by type: its rank, and a list of those yet to claim.
        claimed, demands, wanted: Working space: whether a type has claimed the link, the requests
            that wait for it, and the largest quota that it could use.
    """

    memories: int
    ranking: Ranking
    random_ties: bool
    portions: Floats
    fewest: Ints
    widths: Ints
    buffers: Ints
    quotas: Ints
    stale: Bools
    lead: Ints
    ranks: Floats
    candidates: Ints
    claimed: Bools
    demands: Floats
    wanted: Ints


def contended_memories(switch: Switch) -> int:
    """Return the size of the pool if links keep pairs and could overfill it, and otherwise 0."""
    hardware = hardware_of(switch)
    if switch.memories is None or not hardware.keeps_pairs:
        return 0
    most_occupied = sum(map(hardware.most_occupied, range(len(switch.links))))
    return switch.memories if switch.memories < most_occupied else 0


def require_shareable(switch: Switch) -> None:
    """Refuse any type that can be served but whose claim would never fit."""
    for request, name in enumerate(switch.request_names):
        at_once = hardware_of(switch).memories_at_once(request)
        if at_once > (switch.memories or at_once) and not switch.why_unservable(request):
            raise LimitError(
                f"with memories = {switch.memories}, the links of {name} could purify only by "
                f"taking turns, which no policy here does. It needs memories = {at_once} or more."
            )


def empty_pool(
    switch: Switch, arrays: SwitchArrays, ranking: Ranking | None, random_ties: bool
) -> Pool:
    """Return a switch's pool with nothing given out. With no `ranking`, types rank by q_i·Q_i."""
    hardware, memories = hardware_of(switch), contended_memories(switch)
    types, links, portions = len(arrays.q), len(arrays.tails), portions_of(switch)
    buffers = np.zeros(links, np.int64)
    for link in {link for request in arrays.order for link in switch.request_links[request]}:
        buffers[link] = min(hardware.most_occupied(link), memories)
    return Pool(
        memories=memories,
        ranking=ranking or Ranking(np.zeros(types), per_request=arrays.q, shuffled=False),
        random_ties=random_ties,
        portions=portions,
        fewest=(portions[:, :, 0] > 0).argmax(axis=1),
        widths=np.array(hardware.widths, np.int64),
        buffers=buffers,
        quotas=np.zeros(links, np.int64),
        stale=np.array([True]),
        lead=np.array([NONE]),
        ranks=np.zeros(types),
        candidates=np.zeros(types, np.int64),
        claimed=np.zeros(links, np.bool_),
        demands=np.zeros(links),
        wanted=np.zeros(links, np.int64),
    )


@subroutine
def set_quotas(
    pool: Pool, arrays: SwitchArrays, queues: Ints, held: Ints, may_discard: bool, rng: Generator
) -> int:
    """Share out the pool: write each link's memories, for pairs and tries, in `pool.quotas`.

    Waiting types claim what one swap needs: the lead, then those that have a stored pair, and then
    the rest. What is left is spread evenly. Unless it `may_discard`, every link starts with a
    memory for each pair `held`. Returns the estimated nanoseconds spent.
    """
    spare = pool.memories
    for link in range(len(held)):
        pool.quotas[link] = 0 if may_discard else held[link]
        pool.claimed[link] = False
        spare -= pool.quotas[link]

    first = _rank_types(pool, arrays, queues, rng)
    if pool.lead[0] == NONE or not _has_a_pair(arrays, held, pool.lead[0]):
        pool.lead[0] = first
    steps = 20 * len(arrays.links) + 50 * len(held)
    for turn in range(3):
        candidates = _list_claimants(pool, arrays, queues, held, turn)
        spare, claiming_steps = _claim_in_order(pool, arrays, held, candidates, spare)
        steps += claiming_steps

    # Turn 0 is for claimed links with no pair, turn 1 for all claimed links, and turn 2 for the
    # rest too, if they can keep what they make.
    for turn in range(3):
        for link in range(len(held)):
            if pool.claimed[link]:
                takes_part = turn > 0 or held[link] == 0
            else:
                takes_part = turn == 2 and arrays.keeps[link]
            pool.wanted[link] = takes_part * min(held[link] + pool.widths[link], pool.buffers[link])
        spare = _fill_evenly(pool, held, spare)
    return steps


@subroutine
def _rank_types(pool: Pool, arrays: SwitchArrays, queues: Ints, rng: Generator) -> int:
    """Rank the waiting types, and return the highest, or NONE if no request waits.

    Also add up in `pool.demands` the requests that wait for each link.
    """
    ranking, first = pool.ranking, NONE
    for link in range(len(pool.demands)):  # A fraction of a request only decides ties.
        pool.demands[link] = rng.random() if pool.random_ties else 0.0
    for request in arrays.order:  # The types that can ever be served.
        if queues[request]:
            rank = ranking.fixed[request] + ranking.per_request[request] * queues[request]
            if pool.random_ties:
                rank *= 1 + _TIE_BREAKING * rng.random()
            pool.ranks[request] = rng.random() if ranking.shuffled else rank
            if first == NONE or pool.ranks[request] > pool.ranks[first]:
                first = request
            for entry in range(arrays.starts[request], arrays.starts[request + 1]):
                pool.demands[arrays.links[entry]] += queues[request]
    return first


@subroutine
def _has_a_pair(arrays: SwitchArrays, held: Ints, request: int) -> bool:
    """Tell whether any link of a type holds a stored pair."""
    pairs = 0
    for entry in range(arrays.starts[request], arrays.starts[request + 1]):
        pairs += held[arrays.links[entry]]
    return pairs > 0


@subroutine
def _list_claimants(pool: Pool, arrays: SwitchArrays, queues: Ints, held: Ints, turn: int) -> int:
    """List in `pool.candidates` the waiting types whose turn it is to claim. Return their number.

    Turn 0 is the lead's, turn 1 is for the types that have a stored pair, and turn 2 for the rest.
    """
    if turn == 0:
        pool.candidates[0] = pool.lead[0]
        return int(pool.lead[0] != NONE)
    listed = 0
    for request in arrays.order:
        if queues[request] and _has_a_pair(arrays, held, request) == (turn == 1):
            pool.candidates[listed] = request
            listed += 1
    return listed


@subroutine
def _claim_in_order(
    pool: Pool, arrays: SwitchArrays, held: Ints, candidates: int, spare: int
) -> tuple[int, int]:
    """Raise the quotas of each type's links to what one swap needs, highest-ranked type first.

    The types are `pool.candidates[:candidates]`, and one that needs more than the `spare` memories
    gets none. Returns the memories still spare, and the estimated nanoseconds spent.
    """
    steps = 0
    while candidates:
        steps += 10 * candidates
        fitting, best = 0, NONE
        for request in pool.candidates[:candidates]:
            needed, is_new = 0, False
            for entry in range(arrays.starts[request], arrays.starts[request + 1]):
                needed += _shortfall(pool, held, arrays.links[entry])
                is_new |= not pool.claimed[arrays.links[entry]]
            if is_new and needed <= spare:  # Drop the types that are provided for, or cannot be.
                pool.candidates[fitting] = request
                fitting += 1
                if best == NONE or pool.ranks[request] > pool.ranks[best]:
                    best = request
        candidates = fitting
        if candidates:
            for entry in range(arrays.starts[best], arrays.starts[best + 1]):
                link = arrays.links[entry]
                more = _shortfall(pool, held, link)
                pool.quotas[link] += more
                pool.claimed[link] = True
                spare -= more
    return spare, steps


@subroutine
def _shortfall(pool: Pool, held: Ints, link: int) -> int:
    """Return how many more memories a link needs, to keep one stored pair or else to make one."""
    needed = 1 if held[link] else pool.fewest[link]
    return int(max(0, needed - pool.quotas[link]))


@subroutine
def _fill_evenly(pool: Pool, held: Ints, spare: int) -> int:
    """Raise the smallest quotas together, none past `pool.wanted`. Return the memories left over.

    This is progressive filling. Bisection finds the highest common level that the `spare` memories
    can pay for. Any remainder goes first where it saves a stored pair, and then to the links for
    which most requests wait.
    """
    quotas, wanted = pool.quotas, pool.wanted
    level, too_high = 0, pool.memories + 1
    while spare and too_high - level > 1:
        middle, cost = (level + too_high) // 2, 0
        for link in range(len(quotas)):
            cost += max(0, min(wanted[link], middle) - quotas[link])
        level, too_high = (middle, too_high) if cost <= spare else (level, middle)
    for link in range(len(quotas)):
        more = max(0, min(wanted[link], level) - quotas[link])
        quotas[link] += more
        spare -= more

    while spare:
        best, best_case = NONE, (False, -1.0)
        for link in range(len(quotas)):
            case = (held[link] > level, pool.demands[link])
            if quotas[link] == level < wanted[link] and case > best_case:
                best, best_case = link, case
        if best == NONE:
            break
        quotas[best] += 1
        spare -= 1
    return spare
