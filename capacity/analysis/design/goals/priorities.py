"""Good guesses for max-min fairness, which spare its searches nearly all their work.

When links are seldom up, types seldom meet, and the region is a box with its corners barely cut.
The fair rule then gives strict priority to the types that can have least. What takes time is to
prove each level, and the weights that do so are found by an auction. Both are only guesses: the
search holds them to its bounds, and goes on from them where they fall short.
"""

import numpy as np

from capacity.analysis.design.goals.terms import Terms
from capacity.lp.bounds import Goal, Plan
from capacity.lp.oracles.protocol import Reply
from capacity.support.arrays import Bools, Floats

# Gains that span this many bits still add up with room to tell the smallest apart.
_BITS = 40

# With every pair of 12 and 16 users requested, no auction that closed took half as many rounds.
_MOST_ROUNDS = 120

# A type that is served within this share of its rate is not short of it.
_ROUNDING = 1e-13


def first_plan(terms: Terms) -> Plan:
    """Return the rule that puts the poorest types first, or a plan for the floor if that fails."""
    generator, weights = terms.generator, terms.weights
    rank = np.argsort(np.argsort(weights / generator.solos.rates))
    gains = (weights > 0) * 2.0 ** (rank * min(1.0, _BITS / len(rank)))
    reply = generator.oracle.reply(gains / generator.group.q)
    generator.keep(reply)
    if terms.anchor is None or (reply.rule.service >= terms.floor).all():
        return Plan(generator.group, (reply.rule,), np.ones(1))
    return terms.anchor.plan


def bid_up(
    terms: Terms, plan: Plan, rates: Floats, direction: Floats, stopped: Bools, goal: Goal
) -> Reply:
    """Look for weights at which the best rule leaves the `stopped` types their `rates`.

    The next type to stop has a gain of 1. Each stopped type that is served too little raises its
    own gain, the poorer by more, until none is short or the cut shows `plan` to be the best.
    """
    generator, rising = terms.generator, np.flatnonzero(direction)
    steps = (plan.service - rates)[rising] / direction[rising]
    richest_first = np.flatnonzero(stopped)[np.argsort(-rates[stopped])]
    raises = np.zeros(len(rates))
    raises[richest_first] = np.linspace(2, 1, len(richest_first), endpoint=False)[::-1]
    raises *= rates > 0
    gains = raises.copy()
    gains[rising[steps.argmin()]] = 1.0
    for _ in range(min(_MOST_ROUNDS, 2 * len(richest_first))):
        (reply,) = generator.generous_replies([gains / generator.group.q])
        short = stopped & (reply.rule.service < rates * (1 - _ROUNDING))
        if not short.any() or goal.stops_at(float(steps.min()), reply.cut.reach(rates, direction)):
            break
        gains += raises * short
    return reply
