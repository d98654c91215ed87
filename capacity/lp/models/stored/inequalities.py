"""Valid inequalities on the swap rates of a few types, and the cuts that are sums of them.

A type's swap rate is λ/q. If Σ_k factor_k·coefficients_k ≥ weights·q for factors ≥ 0, then
weights·λ ≤ Σ_k factor_k·bound_k. A certificate calls each inequality a "limit".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capacity.lp.bounds import Cut
from capacity.lp.groups import Group
from capacity.lp.highs import solve_packing_lp
from capacity.lp.models.stored.link_arrays import LinkArrays
from capacity.lp.models.stored.mdp import Block
from capacity.support.arrays import Floats

# Covers the rounding of a link's mean, and of the few products and sums that are made of it.
ROUNDED_UP = 1 + 2e-14


@dataclass(frozen=True, eq=False)
class Inequality:
    """coefficients·swaps ≤ bound, for the long-run swaps in a slot of the types `requests`.

    Attributes:
        requests: Positions in the switch.
        reason: Names the argument that proves it, as a certificate does.
    """

    requests: tuple[int, ...]
    coefficients: Floats
    bound: float
    reason: dict[str, Any]

    def entry(self) -> dict[str, Any]:
        """Return its entry in a certificate. A verifier works out the rest from the switch."""
        return self.reason


@dataclass(frozen=True, eq=False)
class BellmanInequality(Inequality):
    """A bound on an MDP's gain, proved by the Bellman residual of a value function, `values`."""

    block: Block
    values: Floats

    @classmethod
    def of(cls, block: Block, rewards: Floats, bound: float, values: Floats) -> "BellmanInequality":
        """Return rewards·swaps ≤ `bound` for the types of `block`, an MDP on some of the links.

        `values` is the value function whose Bellman residual proves it.
        """
        return cls(block.requests, rewards, bound, {"by": "values"}, block, values)

    def entry(self) -> dict[str, Any]:
        """Write the MDP, its rewards (the format's "gains") and the values into a certificate."""
        return {
            **self.reason,
            **self.block.entry(),
            "max_swaps": self.block.spec.max_swaps,
            "gains": list(zip(self.requests, self.coefficients.tolist(), strict=True)),
            "values": self.values.tolist(),
        }


# An inequality, after the factor that it is multiplied by.
Term = tuple[float, Inequality]


@dataclass(frozen=True, eq=False)
class SumOfInequalities:
    """The witness of a cut: multiples of inequalities, whose coefficients cover its weights."""

    terms: tuple[Term, ...]

    def entry(self) -> dict[str, Any]:
        """Write each inequality into a certificate, with its factor."""
        limits = [{"factor": factor, **inequality.entry()} for factor, inequality in self.terms]
        return {"kind": "stored", "limits": limits}


def supply_inequalities(group: Group, links: Sequence[int]) -> list[Inequality]:
    """Say that none of `links` spends more pairs than it makes, and last that `max_swaps` holds."""
    requests, inequalities = np.array(group.requests), []
    for link in links:
        users = tuple(requests[group.needs[:, group.links.index(link)]].tolist())
        made = group.switch.supplies[link].mean * ROUNDED_UP
        reason = {"by": "link", "link": link}
        inequalities.append(Inequality(users, np.ones(len(users)), made, reason))
    if group.max_swaps is not None:
        ones = np.ones(len(requests))
        inequalities.append(Inequality(group.requests, ones, group.max_swaps, {"by": "max_swaps"}))
    return inequalities


def overlap_rate(links: LinkArrays) -> Floats:
    """Bound types' swaps by how often a pair is made while all their other links could hold one.

    That is so when the youngest pair of each swap is made, and no pair is in two swaps. By Little's
    law, a link holds a pair with chance at most (pairs made in a slot) × (slots that one lasts).
    `links` has a row for each type.
    """
    with np.errstate(divide="ignore", over="ignore"):
        until_lost = 1 / abs(np.expm1(links.log_survival))
        chances_held = np.minimum(1.0, links.mean * np.minimum(links.cutoff + 1, until_lost))
    # The sum over links of (pairs that it makes) × (the chance that all the others hold one).
    bound: Floats = chances_held.prod(axis=1) * (links.mean / chances_held).sum(axis=1)
    # Allow for rounding in each link's factor, and once more in the sum.
    bound *= ROUNDED_UP ** (links.mean.shape[1] + 1)
    return bound


def cut_from(
    group: Group, weights: Floats, terms: Sequence[Term], single_class: Sequence[Inequality]
) -> Cut:
    """Add up `terms`, each a (factor, inequality on swap rates), into a cut with these `weights`.

    Where the sum falls short of a type's weight, that type's inequality in `single_class`, which
    bounds its swaps alone, makes up the difference. So any `terms` give a valid cut.
    """
    covered = np.zeros(len(group.switch.requests))
    for factor, inequality in terms:
        covered[list(inequality.requests)] += factor * inequality.coefficients
    short = weights * group.q - group.take(covered) * ROUNDED_UP
    repairs = [(float(short[i]), single_class[i]) for i in np.flatnonzero(short > 0).tolist()]
    bound = math.fsum(factor * inequality.bound for factor, inequality in (*terms, *repairs))
    # Allow a rounding error for each term added into `covered`, and a few for the steps after.
    rounding = ROUNDED_UP * (1 + 2.0**-52 * (4 + len(terms)))
    return Cut(weights, bound * rounding, SumOfInequalities((*terms, *repairs)))


def tightest_cut(
    group: Group,
    weights: Floats,
    inequalities: Sequence[Inequality],
    single_class: Sequence[Inequality],
) -> Cut:
    """Return the tightest cut at `weights` that is a sum of `inequalities` and `single_class`.

    The factors are the dual prices of the LP that maximises weights·λ subject to them all. It
    measures each type's swaps in units of its own bound in `single_class`.
    """
    inequalities = [each for each in inequalities if each.bound > 0]
    ceilings = np.array([each.bound for each in single_class])
    column_of = {request: column for column, request in enumerate(group.requests)}
    rows = []
    for each in inequalities:
        columns = np.array([column_of[request] for request in each.requests])
        rows.append((columns, each.coefficients * ceilings[columns] / each.bound))
    _, prices = solve_packing_lp(weights * group.q * ceilings, rows, np.ones(len(rows)))
    priced = zip(prices.tolist(), inequalities, strict=True)
    terms = [(price / each.bound, each) for price, each in priced if price]
    return cut_from(group, weights, terms, single_class)
