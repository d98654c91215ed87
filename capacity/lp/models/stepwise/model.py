"""A network whose nodes keep half-built pairs, and swap in any order."""

from collections.abc import Iterable
from typing import NoReturn, cast

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture
from capacity.lp.column_generation import GroupSolver
from capacity.lp.flows import RouteFlow
from capacity.lp.formulation import RegionLP
from capacity.lp.groups import Group
from capacity.lp.models.base import Model
from capacity.lp.models.stepwise.enumerated import Enumeration
from capacity.lp.models.stepwise.evidence import flow_of, prices_of
from capacity.lp.models.stepwise.kernels import NOTHING
from capacity.lp.models.stepwise.solver import StepwiseOracle, StepwiseSolver
from capacity.lp.models.stepwise.stores import Costs
from capacity.lp.models.stepwise.trees import swap_trees
from capacity.lp.protocols import Oracle
from capacity.model import Network
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError

# Pricing takes N³ operations, and keeps several arrays of N² numbers.
MOST_NODES = 1_000

# The steps that are listed one by one, at about 100 bytes each, and those that `enumerate` takes.
MOST_LISTED_STEPS, MOST_ENUMERATED_STEPS = 10_000_000, 600_000


class StepwiseModel(Model):
    """Solves the flow LP, by generating swaps or with all of them written out."""

    def applies_to(self, group: Group) -> bool:
        """Take the groups of a network with swapping = "stepwise"."""
        return isinstance(group.switch, Network) and group.switch.swapping == "stepwise"

    def distinction(self, group: Group) -> str:
        """Finish the sentence "These links …" with what sets this model's groups apart."""
        return "keep half-built pairs at their nodes"

    def require_solvable(self, group: Group) -> None:
        """Raise LimitError if there are too many nodes, or too many steps to list."""
        nodes, listed = _size(group)
        if nodes > MOST_NODES:
            raise LimitError(
                f"{group} join {nodes:,} nodes; the limit for requests that may take any route is "
                f"{MOST_NODES:,}. Give the requests routes or max_hops."
            )
        if listed > MOST_LISTED_STEPS:
            raise LimitError(
                f"the routes and the requests for three or more users on {group} have up to "
                f"{listed:,} swaps; the limit is {MOST_LISTED_STEPS:,}. Lower max_routes or "
                "max_hops, or list fewer such requests."
            )

    def oracle(self, group: Group) -> Oracle:
        return StepwiseOracle(group)

    def solver(self, group: Group) -> GroupSolver:
        """Return a solver that answers every question on the flow LP itself."""
        return StepwiseSolver(group)

    def require_enumerable(self, group: Group) -> None:
        """Raise LimitError if the LP with every swap would be too large."""
        nodes, listed = _size(group)
        if (steps := listed + nodes * (nodes - 1) * (nodes - 2) // 2) > MOST_ENUMERATED_STEPS:
            raise LimitError(
                f"the enumerated LP of {group} has up to {steps:,} variables; the limit is "
                f'{MOST_ENUMERATED_STEPS:,}. Use the method "auto".'
            )

    def enumeration(self, group: Group) -> Enumeration:
        return Enumeration(group)

    def region_lp(self, group: Group) -> RegionLP:
        return Enumeration(group).region_lp()

    def export(self, mixture: PolicyMixture) -> NoReturn:
        """Refuse, since the schedule does not depend on the links' states."""
        raise InputError(
            'with swapping = "stepwise", a schedule is a rate for each swap tree, and has no table '
            "of states. A result's `routes` lists the trees."
        )

    def flows(self, mixture: PolicyMixture, rates: Floats) -> list[RouteFlow]:
        """Return swap trees for exactly `rates`, with no load above the mixture's highest."""
        return swap_trees(flow_of(mixture), rates)

    def links_behind(self, group: Group, cut: Cut) -> Iterable[int]:
        """Return the links that have a price in the cut, and those that make no pairs yet."""
        witness = prices_of(cut)
        links = witness.stores.links
        return set(group.links) - set(links[witness.prices[: len(links)] == 0].tolist())

    def q_slopes(self, mixture: PolicyMixture, cut: Cut, rates: Floats) -> Floats:
        """Return for each node the sum over its swaps of rate × the cost of what is made."""
        witness, flow = prices_of(cut), flow_of(mixture).serving(rates)
        stores, steps = flow.stores, flow.steps
        worths = flow.rates * Costs(stores, witness.prices).of_store[steps.made]
        at = steps.node != NOTHING
        nodes = stores.nodes[steps.node[at]]
        return np.bincount(nodes, worths[at], len(stores.network.nodes)).astype(float)


def _size(group: Group) -> tuple[int, int]:
    """Count the nodes that have stores for their pairs, and bound the steps that are listed."""
    network = cast(Network, group.switch)
    routes = [network.request_routes[request] for request in group.requests]
    nodes = len({end for link in group.links for end in network.link_ends[link]})
    listed = len(group.links)
    for request, own in zip(group.requests, routes, strict=True):
        if (users := len(network.request_nodes[request])) > 2:
            listed += (users - 1) * (nodes if own is None else len(own))
        elif own is not None:  # A path of n links has (n³ − n)/6 ways to split a sub-path.
            listed += sum((len(route.links) ** 3 - len(route.links)) // 6 + 1 for route in own)
    return nodes if None in routes else 0, listed
