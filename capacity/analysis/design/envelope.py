"""Derivatives of the margin, read off the evidence for it.

At the optimum, scale = h(w)/(w·d). By the envelope theorem the weights w and the links tried can
be held still, so a derivative in p is that of h alone, and one in q needs no oracle at all.
"""

from dataclasses import replace

import numpy as np

from capacity.analysis.margins.bracket import Bracket
from capacity.lp.oracles.one_slot.oracle import Oracle
from capacity.model import Switch
from capacity.model.supply import supply_slope
from capacity.support.arrays import Floats


def q_slopes(switch: Switch, found: Bracket) -> Floats:
    """Return the derivative of the margin in each type's q."""
    felt = found.cut.weights * found.direction
    slopes: Floats = found.lower * felt / felt.sum() / np.where(felt > 0, switch.q, 1.0)
    return slopes


def p_slopes(switch: Switch, found: Bracket) -> Floats:
    """Return the derivative of the margin in each link's chance that one try succeeds."""
    weights, slopes = found.cut.weights, np.zeros(len(switch.links))
    plan = next(plan for plan in found.plans if plan.group.take(weights).any())
    group = replace(plan.group, switch=switch)
    oracle, trials = Oracle(group), np.array([rule.tried for rule in plan.rules])
    rises = [_rise(switch, link) for link in group.links]
    for tried in np.unique(trials, axis=0):
        share = plan.shares[(trials == tried).all(axis=1)].sum()
        worths = oracle.worth_of_pairs(group.take(weights), tried)
        for link, worth, rise in zip(group.links, worths, rises, strict=True):
            slopes[link] += share * (worth - worth[0]) @ rise
    slopes[[link.pairs is not None for link in switch.links]] = np.nan
    return slopes / float(weights @ found.direction)


def _rise(switch: Switch, link: int) -> Floats:
    """Return the derivative of a link's distribution, with its tail merged as the supply's is."""
    slope, most = supply_slope(switch.links[link], switch.purification), switch.supplies[link].most
    return np.append(slope[:most], slope[most:].sum())
