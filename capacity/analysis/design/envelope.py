"""Derivatives of the margin, read off the evidence for it.

At the optimum, scale = h(w)/(w·d). By the envelope theorem the weights w and the links tried can
be held still, so a derivative in p is that of h alone, and one in q is that of the plan's service.
"""

from dataclasses import replace

import numpy as np

from capacity.lp.bounds import Bracket, PolicyMixture
from capacity.lp.models.registry import model_of
from capacity.model import Switch
from capacity.support.arrays import Floats


def q_slopes(switch: Switch, found: Bracket) -> Floats:
    """Return the derivative of the margin in each type's q."""
    felt = found.cut.weights * found.direction
    slopes: Floats = found.lower * felt / felt.sum() / np.where(felt > 0, switch.q, 1.0)
    mixture = _binding_mixture(found)
    slopes[list(mixture.group.requests)] *= model_of(mixture.group).q_elasticities(mixture)
    return slopes


def p_slopes(switch: Switch, found: Bracket) -> Floats:
    """Return the derivative of the margin in each link's chance that one try succeeds."""
    weights, slopes = found.cut.weights, np.zeros(len(switch.links))
    mixture = _binding_mixture(found)
    group = replace(mixture.group, switch=switch)
    slopes[list(group.links)] = model_of(group).oracle(group).slopes(group.take(weights), mixture)
    slopes[[link.pairs is not None for link in switch.links]] = np.nan
    return slopes / float(weights @ found.direction)


def _binding_mixture(found: Bracket) -> PolicyMixture:
    return next(
        mixture for mixture in found.mixtures if mixture.group.take(found.cut.weights).any()
    )
