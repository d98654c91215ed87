"""Derivatives of the margin, read off the evidence for it.

At the optimum, scale = h(w)/(w·d). By the envelope theorem the weights w and the links tried can
be held still, so a derivative in p is that of h alone, and one in q is that of the plan's service.
"""

from dataclasses import replace

import numpy as np

from capacity.lp.bounds import Bracket, Plan
from capacity.lp.oracles.choice import oracle_for, q_elasticities
from capacity.model import Switch
from capacity.support.arrays import Floats


def q_slopes(switch: Switch, found: Bracket) -> Floats:
    """Return the derivative of the margin in each type's q."""
    felt = found.cut.weights * found.direction
    slopes: Floats = found.lower * felt / felt.sum() / np.where(felt > 0, switch.q, 1.0)
    plan = _binding_plan(found)
    slopes[list(plan.group.requests)] *= q_elasticities(plan)
    return slopes


def p_slopes(switch: Switch, found: Bracket) -> Floats:
    """Return the derivative of the margin in each link's chance that one try succeeds."""
    weights, slopes = found.cut.weights, np.zeros(len(switch.links))
    plan = _binding_plan(found)
    group = replace(plan.group, switch=switch)
    slopes[list(group.links)] = oracle_for(group).slopes(group.take(weights), plan)
    slopes[[link.pairs is not None for link in switch.links]] = np.nan
    return slopes / float(weights @ found.direction)


def _binding_plan(found: Bracket) -> Plan:
    return next(plan for plan in found.plans if plan.group.take(found.cut.weights).any())
