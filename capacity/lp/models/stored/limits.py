"""Proved limits on a few types' swaps, and the best cut that can be added up from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.bounds import Cut
from capacity.lp.groups import Group
from capacity.lp.highs import solve_packing_lp
from capacity.lp.models.stored.designs import Block
from capacity.lp.models.stored.entries import block_entry
from capacity.model import Switch, hardware_of
from capacity.support.arrays import Floats

# Covers the rounding of a link's mean, and of the few products and sums that are made of it.
ROUNDED_UP = 1 + 2e-14


class Values(NamedTuple):
    """The values of a block's states, which prove a limit for its design."""

    block: Block
    values: Floats


@dataclass(frozen=True, eq=False)
class Limit:
    """gains·swaps ≤ bound in the long run, for the swaps in a slot of the types `requests`.

    Attributes:
        requests: Positions in the switch.
        reason: Values, or a certificate's entry for a limit that follows from the switch alone.
    """

    requests: tuple[int, ...]
    gains: Floats
    bound: float
    reason: Values | dict[str, Any]

    def entry(self) -> dict[str, Any]:
        """Write the limit and its proof into a certificate."""
        if isinstance(self.reason, dict):
            return self.reason
        block, values = self.reason
        gains = list(zip(self.requests, self.gains.tolist(), strict=True))
        return {
            "by": "values",
            **block_entry(block),
            "max_swaps": block.design.max_swaps,
            "gains": gains,
            "values": values.tolist(),
        }


@dataclass(frozen=True, eq=False)
class Sum:
    """The witness of a cut: a sum of limits, each times a factor, that covers its weights."""

    terms: tuple[tuple[float, Limit], ...]

    def entry(self) -> dict[str, Any]:
        """Write each term into a certificate."""
        return {
            "kind": "stored",
            "limits": [{"factor": factor, **limit.entry()} for factor, limit in self.terms],
        }


def shared_limits(group: Group, links: Sequence[int]) -> list[Limit]:
    """Say that none of `links` gives more pairs than it makes, and that `max_swaps` holds."""
    switch, requests, limits = group.switch, np.array(group.requests), []
    for link in links:
        users = tuple(requests[group.needs[:, group.links.index(link)]].tolist())
        made = switch.supplies[link].mean * ROUNDED_UP
        limits.append(Limit(users, np.ones(len(users)), made, {"by": "link", "link": link}))
    if group.max_swaps is not None:
        everyone = np.ones(len(requests))
        limits.append(Limit(group.requests, everyone, group.max_swaps, {"by": "max_swaps"}))
    return limits


def overlap_limit(switch: Switch, request: int) -> Limit:
    """Limit a type by how often a pair is made while all its other links could be holding one.

    That is so when the youngest pair of each swap is made, and no pair is in two swaps.
    """
    links, holding = switch.request_links[request], []
    made = [switch.supplies[link].mean for link in links]
    for link, pairs in zip(links, made, strict=True):
        storage = hardware_of(switch).storages[link]
        slots = math.inf if storage.cutoff is None else storage.cutoff + 1
        holding.append(min(1.0, pairs * min(slots, 1 / storage.loss if storage.loss else math.inf)))
    bound = math.prod(holding) * math.fsum(np.divide(made, holding))
    return Limit(
        (request,),
        np.ones(1),
        bound * ROUNDED_UP ** (len(links) + 1),
        {"by": "overlap", "request": request},
    )


def cut_from(
    group: Group, weights: Floats, terms: Sequence[tuple[float, Limit]], alone: Sequence[Limit]
) -> Cut:
    """Add up limits into a cut, making up what they leave of any gain from that type's own."""
    gains, covered = weights * group.q, np.zeros(len(group.switch.requests))
    for factor, limit in terms:
        covered[list(limit.requests)] += factor * limit.gains
    short = gains - group.take(covered) * ROUNDED_UP
    mended = [(float(short[i]), alone[i]) for i in np.flatnonzero(short > 0).tolist()]
    bound = math.fsum(factor * limit.bound for factor, limit in (*terms, *mended))
    rounding = ROUNDED_UP * (1 + 2.0**-52 * (4 + len(terms)))
    return Cut(weights, bound * rounding, Sum((*terms, *mended)))


def best_cut(group: Group, weights: Floats, limits: Sequence[Limit], alone: Sequence[Limit]) -> Cut:
    """Return the tightest cut at `weights` that is a sum of `limits` and the types' own."""
    limits = [limit for limit in limits if limit.bound > 0]
    ceilings = np.array([limit.bound for limit in alone])
    place = dict(zip(group.requests, range(len(ceilings)), strict=True))
    rows = []
    for limit in limits:
        columns = np.array([place[request] for request in limit.requests])
        rows.append((columns, limit.gains * ceilings[columns] / limit.bound))
    _, prices = solve_packing_lp(weights * group.q * ceilings, rows, np.ones(len(rows)))
    terms = [
        (price / limit.bound, limit)
        for price, limit in zip(prices.tolist(), limits, strict=True)
        if price
    ]
    return cut_from(group, weights, terms, alone)
