"""The class that a hardware model extends. Its folder has one, which `registry.py` lists."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import compress

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture
from capacity.lp.column_generation import GroupSolver
from capacity.lp.flows import RouteFlow
from capacity.lp.formulation import RegionLP
from capacity.lp.groups import Group
from capacity.lp.protocols import Method, Oracle
from capacity.lp.tables import decision_table
from capacity.model import DecisionTable, StoredPlan
from capacity.support.arrays import Floats


class Model(ABC):
    """All that the shared code needs in order to solve the groups of one kind."""

    @abstractmethod
    def applies_to(self, group: Group) -> bool:
        """Tell whether the model describes a group that no earlier model in the registry took."""

    @abstractmethod
    def distinction(self, group: Group) -> str:
        """Finish the sentence "These links …" with what makes the group this model's.

        It is for error messages: for instance, "hold each pair for one slot".
        """

    @abstractmethod
    def require_solvable(self, group: Group) -> None:
        """Raise LimitError if the group is too large for `oracle`, before allocating anything."""

    @abstractmethod
    def oracle(self, group: Group) -> Oracle:
        """Return a new pricing oracle."""

    @abstractmethod
    def require_enumerable(self, group: Group) -> None:
        """Raise LimitError if the group is too large for `enumeration`, without building it."""

    @abstractmethod
    def enumeration(self, group: Group) -> Method:
        """Return the model's definition written out as one LP, which checks the oracle."""

    @abstractmethod
    def region_lp(self, group: Group) -> RegionLP:
        """Return the LP that `enumeration` solves, as cvxpy variables and constraints."""

    def solver(self, group: Group) -> GroupSolver:
        """Return the search that drives the oracle. By default it is plain column generation."""
        return GroupSolver(self.oracle(group))

    def by_route(self, mixture: PolicyMixture) -> list[PolicyMixture]:
        """Rewrite a mixture as those of a switch whose types are routes, as a switch's own are."""
        return [mixture]

    def export(self, mixture: PolicyMixture) -> DecisionTable | StoredPlan:
        """Write a mixture of the model's policies out state by state, for the simulator."""
        return decision_table(mixture)

    def links_behind(self, group: Group, cut: Cut) -> Iterable[int]:
        """Return the positions in the switch of the links whose hardware enters a cut's bound."""
        weighted = compress(group.requests, cut.weights > 0)
        return set().union(*{group.switch.request_links[request] for request in weighted})

    def q_slopes(self, mixture: PolicyMixture, cut: Cut, rates: Floats) -> Floats:
        """Return the derivative of a cut's bound in the q of each type, or of each node.

        `mixture` reaches the bound by serving `rates`. The vectors are in its group's order. By
        the envelope theorem, its policies can be held fixed.
        """
        group = mixture.group
        return group.spread(cut.weights * rates * self.q_elasticities(mixture) / group.q)

    def flows(self, mixture: PolicyMixture, rates: Floats) -> list[RouteFlow]:
        """Return the routes on which a mixture serves exactly `rates`. A switch has none.

        The rates follow the group's order, and are at most the mixture's service.
        """
        return []

    def q_elasticities(self, mixture: PolicyMixture) -> Floats:
        """Return d log(service)/d log(q) for each type. By default service is proportional to q."""
        return np.ones(len(mixture.group.requests))
