"""Closed-form bounds on the capacity region, from one request type or one link taken alone.

No policy serves a type faster than its single-class capacity, the rate that it would have with the
switch to itself. Nor can a link spend more pairs than it makes. So a stable λ satisfies

    λ_i ≤ single-class capacity of i,    Σ_{i needs link j} λ_i / y_i ≤ mean pairs a slot of j,

where y_i is the most requests that a swap of type i serves on average: q_i, unless it is purified.
A type with several routes has at most the sum of their capacities, and needs the links on them all.
"""

from itertools import pairwise

import numpy as np

from capacity.support.arrays import Floats, Ints
from simulate.engine.link_states import deal_memories, fewest_memories
from simulate.engine.routes import Routes
from simulate.engine.switch_arrays import SwitchArrays

# The bounds are often the boundary itself, so they must clear any rounding.
ROUND_UP = 1 + 1e-9

# A policy that cannot carry this share of the upper bound is taken to carry nothing.
NEGLIGIBLE = 1e-6


def single_class_rates(arrays: SwitchArrays) -> Floats:
    """Return the rate at which each type would be served if it had the switch to itself.

    This is only an upper bound where channels share memories, and for a type with a link that keeps
    pairs, which is given its slowest link's rate.
    """
    # `tails[j, k]` is P(link j makes more than k pairs), so a row sums to the mean. Each `reduceat`
    # runs over the links of each type.
    mean_pairs = arrays.tails.sum(axis=1)
    slowest = np.minimum.reduceat(mean_pairs[arrays.links], arrays.starts[:-1])
    uses_storage = np.logical_or.reduceat(arrays.keeps[arrays.links], arrays.starts[:-1])
    # `chances` is 0 for a type that can never be served.
    with_storage = arrays.q * slowest.clip(max=arrays.max_swaps) * (arrays.chances > 0)
    return np.where(uses_storage, with_storage, _service_alone(arrays, arrays.tails[arrays.links]))


def guaranteed_rates(arrays: SwitchArrays) -> Floats:
    """Return a lower bound on each type's rate with the switch to itself, if links keep no pairs.

    It is exact unless memories are short. Then it is the rate under one fixed allocation: the
    fewest memories that the type needs on each of its links, and the rest dealt evenly among them.
    """
    if not arrays.short_of_memories:
        return single_class_rates(arrays)
    # Both have an entry for each type and link of it. `widths` is the most that the link can use.
    given, widths = fewest_memories(arrays), arrays.widths[arrays.links]
    for begin, end in pairwise(arrays.starts):
        spare = arrays.memories - given[begin:end].sum()
        given[begin:end] *= spare >= 0  # A type that needs more than there are gets none.
        deal_memories(given[begin:end], widths[begin:end], spare)
    # `portions[j, m, k]` is P(link j makes more than k pairs with m memories).
    return _service_alone(arrays, arrays.portions[arrays.links, given])


def _service_alone(arrays: SwitchArrays, tails: Floats) -> Floats:
    """Return each type's mean service a slot, if it swaps as often as its links' pairs allow.

    `tails` has a row of P(more than k pairs) for each type and link of it, as in `arrays.links`. A
    type can make swap number k + 1 if each of its links has more than k pairs, which has the
    product of their chances.
    """
    swap_chances = np.multiply.reduceat(tails[:, :-1], arrays.starts[:-1])
    # The mean requests that each further swap adds: q, unless some type is purified.
    marginal_yields = np.diff(arrays.yields) if len(arrays.yields) else arrays.q[:, None]
    rates = (swap_chances * marginal_yields)[:, : arrays.max_swaps].sum(axis=1)
    return np.where(arrays.chances > 0, rates, 0.0)


def relative_loads(arrays: SwitchArrays, routes: Routes, direction: Floats) -> Floats:
    """Return each type's rate in `direction` as a share of its routes' single-class capacities."""
    alone = routes.total(single_class_rates(arrays))
    loads: Floats = np.divide(direction, alone, out=np.zeros(len(alone)), where=direction > 0)
    return loads


def margin_upper_bound(arrays: SwitchArrays, routes: Routes, direction: Floats) -> float:
    """Return a ρ such that no policy is stable at rates beyond ρ·direction."""
    return float(bounds_by_type(arrays, routes, direction).min())


def bounds_by_type(arrays: SwitchArrays, routes: Routes, direction: Floats) -> Floats:
    """For each type, bound the ρ at which the rates ρ·direction can be served.

    The bound is the least of what the type's single-class capacity allows, and what each link that
    it needs allows by making as many pairs as all types spend. It is infinite for a type with no
    load.
    """
    loaded, (types, links) = direction > 0, _needed_links(arrays, routes)
    with np.errstate(divide="ignore", invalid="ignore"):
        # `best_yields` is the most requests that a swap serves on average.
        swap_rates = np.where(loaded, direction / routes.largest(arrays.best_yields), 0.0)
        pairs_spent = np.bincount(links, swap_rates[types], len(arrays.tails))
        # A row of `tails` sums to the mean pairs that the link makes in a slot.
        by_link = arrays.tails.sum(axis=1) / pairs_spent
        bounds = routes.total(single_class_rates(arrays)) / direction
        np.minimum.at(bounds, types, by_link[links])
        return np.where(loaded, ROUND_UP * bounds, np.inf)


def _needed_links(arrays: SwitchArrays, routes: Routes) -> tuple[Ints, Ints]:
    """List each type and link such that the link is on all the type's routes."""
    owners = np.repeat(routes.owners, np.diff(arrays.starts))
    keys, routes_using = np.unique(owners * len(arrays.tails) + arrays.links, return_counts=True)
    types, links = np.divmod(keys, len(arrays.tails))
    needed = routes_using == np.diff(routes.starts)[types]
    return types[needed], links[needed]
