"""Good guesses for max-min fairness, which spare its searches nearly all their work.

When links are seldom up, types seldom meet, and the region is a box with its corners barely cut.
The fair rule then gives strict priority to the types that can have least. What takes time is to
prove each level, and the weights that do so are found by an auction. Both are only guesses: the
search holds them to its bounds, and goes on from them where they fall short.
"""

import numpy as np

from capacity.analysis.design.goals.terms import Terms
from capacity.lp.bounds import PolicyMixture
from capacity.lp.protocols import Priced
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Bools, Floats

# Gains that span this many bits still add up with room to tell the smallest apart.
_BITS = 40

# With every pair of 16 users requested, a level takes about 23 rounds on average.
_MOST_ROUNDS = 120

# A stopped type may lose this share of its swaps, or of the next type's if those are fewer.
_SHORT = 1e-11


def first_mixture(terms: Terms) -> PolicyMixture:
    """Return the rule that puts the poorest types first, or a plan for the floor if that fails."""
    solver, weights = terms.solver, terms.weights
    rank = np.argsort(np.argsort(weights / solver.single_class.rates))
    gains = (weights > 0) * 2.0 ** (rank * min(1.0, _BITS / len(rank)))
    priced = solver.oracle.price(gains / solver.group.q)
    solver.warm.keep(priced)
    if terms.anchor is None or (priced.policy.service >= terms.floor).all():
        return PolicyMixture(solver.group, (priced.policy,), np.ones(1))
    return terms.anchor.mixture


def bid_up(terms: Terms, rates: Floats, stopped: Bools, following: int) -> Priced | None:
    """Look for weights at which the best rule leaves the `stopped` types their `rates`.

    The type `following` has a gain of 1. Each stopped type that is served too little raises its
    own gain, the poorer by more, until none is. Returns None if that does not come about.
    """
    solver, stopping = terms.solver, StoppingRule(0.0, terms.deadline)
    bidders = np.flatnonzero(stopped & (rates > 0))
    raises = np.zeros(len(rates))
    raises[bidders[np.argsort(rates[bidders])]] = np.linspace(2, 1, len(bidders), endpoint=False)
    gains = raises.copy()
    gains[following] = 1.0
    swaps = rates / solver.group.q
    enough = swaps - _SHORT * np.minimum(swaps, swaps[following])
    for _ in range(min(_MOST_ROUNDS, 2 * len(bidders))):
        priced = solver.oracle.price_without_idling(gains / solver.group.q)
        short = stopped & (priced.policy.service / solver.group.q < enough)
        if not short.any():
            return priced
        if stopping.expired:
            break
        gains += raises * short
    return None
