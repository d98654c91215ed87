"""An upper bound for short storage: a link's pair is of use only if it meets a partner's pair.

Take a link, and a set of other links, its *partners*. Count the swaps of the types that need the
link and at least one partner, whatever else they need. Let

    m   be the link's mean pairs in a slot, s a pair's chance of lasting a slot, and c its cutoff;
    b   be m if the link has one memory, and otherwise 0;
    β   be the chance that some partner makes a pair in a slot;
    α   be at least the chance that some partner's pair is alive in a slot;
    H = s·(1 + z + … + z^(c−1)), with z = s·(1 − β).

Then under every policy,   swaps a slot ≤ m·α + (1 − b)·β·W,   W = H·m·(1 − α)/(1 + H·b·(1 − β)).

Proof. Let the partners try with every channel in every slot, and never spend or discard a pair.
Their real pairs are among those that they then have, whatever their buffers, and α and β refer to
that process, which no policy affects. A pair of the link *meets* in the first slot in which a
partner's pair is alive, and *waits* until then. No pair is swapped before it meets, and each swap
takes its own pair. So swaps ≤ x₁ + β·W, where

1. x₁ is the pairs a slot that meet when they are made, and x₀ is the others;
2. W is the mean number that are waiting at the start of a slot. No partner had a pair in the slot
   before, so they meet with the chance β.

A pair waits through H further slots at most, on average, so W ≤ H·x₀. The link's tries are
independent of the partners', so x₁ ≤ m·α and x₀ ≤ m·(1 − α). With one memory, it makes nothing
while a pair waits, so x₁ ≤ m·(α − β·W) and x₀ ≤ m·(1 − α − (1 − β)·W). Eliminate x₀ and x₁. The
result rises with α, so any upper bound on α will do. ∎

The bound is attained by a link of one memory whose partners keep nothing.
"""

import numpy as np

from capacity.lp.groups import Group
from capacity.lp.models.stored.inequalities import Inequality
from capacity.lp.models.stored.link_arrays import (
    LinkArrays,
    geometric_sum,
    log_complement,
    rounding_allowance,
)
from capacity.support.arrays import Floats, Ints

# An inequality is worth keeping only if it is under this share of the pairs that its link makes.
_WORTH_KEEPING = 1 - 1e-6


def meeting_rate(link: LinkArrays, partners: LinkArrays) -> Floats:
    """Bound the pairs a slot that each `link` can swap with its `partners`, by the formula above.

    `partners` has one more axis than `link`, the last, which lists each link's partners.
    """
    log_none_alive = _log_none_alive(partners).sum(axis=-1)  # log(1 − α)
    log_none_made = log_complement(partners.up).sum(axis=-1)  # log(1 − β)
    blocked = np.where(link.one_memory, link.mean, 0.0)  # b
    wait = np.exp(link.log_survival) * geometric_sum(link.log_survival + log_none_made, link.cutoff)
    waiting = wait * link.mean * np.exp(log_none_alive)
    waiting /= 1 + wait * blocked * np.exp(log_none_made)
    at_once = link.mean * -np.expm1(log_none_alive)
    later = (1 - blocked) * -np.expm1(log_none_made) * waiting
    bound: Floats = (at_once + later) * rounding_allowance(partners.up.shape[-1])
    return bound


def scarcest_partners(links: LinkArrays, needs: Ints) -> Ints:
    """For each link of each type, pick the type's other link that least often has a pair alive.

    `needs` has a row of two or more of `links` for each type, and the result has its shape.
    """
    order = np.argsort(-_log_none_alive(links)[needs], axis=1, kind="stable")
    first, second = np.take_along_axis(needs, order[:, :2], axis=1).T[:, :, None]
    partners: Ints = np.where(needs == first, second, first)
    return partners


def partner_inequalities(
    group: Group, links: LinkArrays, by_size: list[tuple[Ints, Ints]]
) -> list[Inequality]:
    """Bound each link's swaps by how often its pairs meet a partner's, where that says anything.

    `by_size` has the group's types and their rows of `links`, for each size of type. Each type
    adds one partner. It is left out if it has no other link, or only ones that may always have a
    pair.
    """
    triples = [np.zeros((0, 3), np.int64)]  # A link, a type that needs it, and the partner added.
    for types, needs in by_size:
        if needs.shape[1] > 1:
            columns = np.broadcast_arrays(needs, types[:, None], scarcest_partners(links, needs))
            triples.append(np.stack(columns, axis=-1).reshape(-1, 3))
    rows = np.concatenate(triples)
    rows = rows[np.isfinite(_log_none_alive(links))[rows[:, 2]]]
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    places, starts = np.unique(rows[:, 0], return_index=True)

    requests, inequalities = np.array(group.requests), []
    for place, own in zip(places.tolist(), np.split(rows, starts)[1:], strict=True):
        partners = links.at(np.unique(own[:, 2]))
        bound = float(meeting_rate(links.at(place), partners))
        if 0 < bound < _WORTH_KEEPING * links.mean[place]:
            users = tuple(requests[own[:, 1]].tolist())
            reason = partners_reason(group.links[place], partners.position.tolist())
            inequalities.append(Inequality(users, np.ones(len(users)), bound, reason))
    return inequalities


def partners_reason(link: int, partners: list[int]) -> dict[str, object]:
    """Name the bound in a certificate. The links are positions in the switch."""
    return {"by": "partners", "link": link, "partners": partners}


def _log_none_alive(links: LinkArrays) -> Floats:
    """Bound from below the log of each link's chance of having no pair alive, if none is spent.

    The slots' pairs are independent. If none is ever lost, each of the last cutoff + 1 slots must
    have made none. Otherwise, let a pair of some age be alive with the chance u. That slot has left
    none with a chance of at least 1 − mean·u ≥ (1 − mean)^u, and the u add up to the mean life.
    """
    lossless = (links.log_survival == 0) | (links.cutoff == 0)
    return links.life * log_complement(np.where(lossless, links.up, links.mean))
