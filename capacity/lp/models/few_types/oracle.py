"""Exact pricing over the sets of types that are up, as `subsets.py` explains."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture
from capacity.lp.groups import Group
from capacity.lp.models.few_types.subsets import Subsets
from capacity.lp.models.window.bundles import BundledGroup
from capacity.lp.models.window.policies import WindowSingleClass
from capacity.lp.protocols import Oracle, Priced
from capacity.lp.tables import Decisions
from capacity.model import hardware_of
from capacity.support.arrays import Floats


class FewTypesOracle(Oracle):
    """Prices by the heaviest matching of every set of types, so its policies and cuts reach h."""

    exact = True

    def __init__(self, group: Group) -> None:
        self.group, self._subsets = group, Subsets(group)
        self.single_class = WindowSingleClass(BundledGroup(group))
        self.size = len(self._subsets.chances)
        self.microseconds = 300 + self.size / 20

    def price(self, weights: Floats, tolerance: float = 0.0) -> Priced:
        """Return the policy that maximises weights·λ, and its cut. `tolerance` is not used.

        The weights are scaled so that the largest *gain*, weight·q, is 1.
        """
        gains = weights * self.group.q
        gains /= gains.max() or 1.0
        service, scaled_weights = self._subsets.service(gains), gains / self.group.q
        cut = Cut(scaled_weights, float(scaled_weights @ service), SubsetsWitness())
        return Priced(SubsetsPolicy(gains, service), cut)

    def slopes(self, weights: Floats, mixture: PolicyMixture) -> Floats:
        """Return dh/dp for each link. h is linear in a link's chance of holding a pair."""
        group, hardware = self.group, hardware_of(self.group.switch)
        by_chance = self._subsets.worth_of_links(weights) / np.array(group.distributions)[:, 1]
        slopes: Floats = by_chance * [hardware.slope(link)[1] for link in group.links]
        return slopes


@dataclass(frozen=True, eq=False)
class SubsetsPolicy:
    """Attempt the matching with the largest total of `gains`. Ties go against the later type."""

    gains: Floats
    service: Floats

    def rows(self, group: Group) -> int:
        """Count the rows of `decisions`: the group's T-states."""
        return group.state_count

    def decisions(self, group: Group) -> Decisions:
        """List every T-state, with the matching that is attempted there."""
        states = np.indices(group.shape).reshape(len(group.shape), -1).T
        matchings = Subsets(group).matchings(self.gains, states)
        tried = np.ones(len(group.links), dtype=bool)
        return Decisions(tried, states, matchings, np.ones(len(states)))

    def turn(self, group: Group) -> dict[str, Any]:
        """Return its entry in a certificate."""
        return {"kind": "subsets", "gains": self.gains.tolist()}


class SubsetsWitness:
    """Tells a verifier to compute h over the sets of weighted types, and not over T-states."""

    def entry(self) -> dict[str, Any]:
        """Return its entry in a certificate."""
        return {"kind": "subsets"}
