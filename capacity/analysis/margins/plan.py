"""How the schedule behind a check or a margin uses the hardware. `plan_of` picks the kind.

Nothing here is worked out until it is read.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import ClassVar

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.margins.binding import best_link, priced_shares
from capacity.analysis.margins.bottlenecks import weighty_links
from capacity.analysis.margins.bracket import bracket
from capacity.analysis.margins.evidence import Inequality
from capacity.analysis.margins.route_tables import fullest_tables, route_lines, unrouted_notes
from capacity.analysis.wording import have_met
from capacity.lp.bounds import Bracket
from capacity.lp.flows import RouteFlow, without_needless_loops
from capacity.lp.methods import Methods
from capacity.lp.models.registry import model_of
from capacity.lp.stopping import StoppingRule
from capacity.model import Network, Switch
from capacity.model.network.variants import with_perfect_memories
from capacity.model.swappers import has_all_routes
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, SolverError
from capacity.support.results import Result
from capacity.support.text import figure, paragraph, rounded_up, sections

# The time for what only stands beside an answer. A ceiling is an upper bound whenever it stops.
_SECONDS_ASIDE = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class RouteRate(Result):
    """One route of a request, and what it carries.

    Attributes:
        nodes: From one user to the other. For three or more users, the node that fuses their pairs
            comes first.
        order: The nodes that swap, each after those whose pairs it takes. With "together", they all
            swap at once.
        rate: Requests a slot.
    """

    request: str
    nodes: tuple[str, ...]
    links: tuple[str, ...]
    order: tuple[str, ...]
    rate: float


class Plan:
    """A switch's plan, which has no routes to choose."""

    @property
    def where(self) -> str:
        """The words that say at which rates the plan is."""
        return "at these rates"

    @property
    def utilisation(self) -> Mapping[str, float] | None:
        """For each link, the share of its usable pairs that is taken."""
        return None

    @property
    def routes(self) -> tuple[RouteRate, ...]:
        """The routes that carry anything."""
        return ()

    @property
    def ceiling(self) -> float | None:
        """An upper bound on the margin that perfect memories would give."""
        return None

    def details(self, bottleneck: Inequality, load: Floats, request_table: str) -> str:
        """Write the tables that end a report. A type weighs its `load` times its weight."""
        return sections(request_table, weighty_links(bottleneck, load))


@dataclass(frozen=True, eq=False)
class NetworkPlan(Plan):
    """How the mixtures of `found` serve base + `step`·direction, where `step` ≤ `found.lower`."""

    network: Network
    found: Bracket | None
    step: float

    @cached_property
    def flows(self) -> list[RouteFlow]:
        """The routes that carry anything, by request and then with the busiest first."""
        if self.found is None:
            return []
        rates, flows = self.found.base + self.step * self.found.direction, []
        for mixture in self.found.mixtures:
            served = np.minimum(mixture.group.take(rates), mixture.service)
            flows += model_of(mixture.group).flows(mixture, served)
        flows = without_needless_loops(flows, self.network)
        return sorted(flows, key=lambda flow: (flow.request, -flow.rate))

    @cached_property
    def pairs_taken(self) -> Floats:
        """For each link, the pairs that the routes take of it in a slot."""
        links = [link for flow in self.flows for link in flow.links]
        pairs = [each for flow in self.flows for each in flow.pairs]
        return _totals(links, pairs, len(self.network.links))

    @cached_property
    def swaps_made(self) -> Floats:
        """For each node, the swaps that it attempts in a slot."""
        nodes = [node for flow in self.flows for node in flow.order]
        swaps = [each for flow in self.flows for each in flow.swaps]
        return _totals(nodes, swaps, len(self.network.nodes))

    @property
    def utilisation(self) -> Mapping[str, float]:
        links = zip(self.network.link_names, self.pairs_taken, self.network.supplies, strict=True)
        return MappingProxyType(
            {name: min(1.0, float(taken / (made.mean or 1))) for name, taken, made in links}
        )

    @cached_property
    def routes(self) -> tuple[RouteRate, ...]:
        network = self.network
        return tuple(
            RouteRate(
                network.request_names[flow.request],
                tuple(network.node_names[node] for node in flow.nodes),
                tuple(network.link_names[link] for link in flow.links),
                tuple(network.node_names[node] for node in flow.order),
                float(flow.rate),
            )
            for flow in self.flows
        )

    @cached_property
    def ceiling(self) -> float | None:
        if self.found is None or self.network.swapping == "stepwise":
            return None
        ray = self.found.base, self.found.direction
        try:
            with progress.watch(None):
                methods = Methods(with_perfect_memories(self.network))
                upper = bracket(methods, *ray, StoppingRule(1e-8), Budget(_SECONDS_ASIDE)).upper
        except (InputError, SolverError):  # It is too large, which must not cost the answer itself.
            return None
        return upper if math.isfinite(upper) else None

    @property
    def where(self) -> str:
        if self.found is None or self.step < self.found.lower:
            return super().where
        met = have_met(self.found.lower, self.found.upper)
        return "at capacity" if met else "at the rates proved servable"

    def details(self, bottleneck: Inequality, load: Floats, request_table: str) -> str:
        shares = np.array(list(self.utilisation.values()))
        # Many links may be full, so those that account for most of the bottleneck come first.
        priced = priced_shares(self.network, bottleneck._witness)
        rank = shares if priced is None else shares + priced[0]
        return sections(
            unrouted_notes(self.network, load),
            ceiling_note(self.ceiling),
            fullest_tables(self.network, shares, rank, self.swaps_made, self.where),
            route_lines(self.network, self.flows, bottleneck.weights * load, self.where),
            self._best_link(),
            request_table,
        )

    def _best_link(self) -> str:
        found = self.found
        if found is None or not found.lower or not have_met(found.lower, found.upper):
            return ""
        with Budget(_SECONDS_ASIDE).enforced():
            return best_link(self.network, found)


def ceiling_note(ceiling: float | None) -> str:
    """Put a ceiling into words, if there is one."""
    if not ceiling:
        return ""
    most = figure(rounded_up(float(f"{ceiling:.7g}")))  # Less the allowance for rounding.
    return paragraph(
        'With perfect, unlimited memories and any route (swapping = "stepwise"), the margin '
        f"would be at most {most}."
    )


def _totals(positions: list[int], amounts: list[float], size: int) -> Floats:
    totals = np.zeros(size)
    np.add.at(totals, np.array(positions, dtype=np.int64), amounts)
    return totals


def plan_of(switch: Switch, found: Bracket | None, step: float) -> Plan:
    """Return the plan by which `found` serves base + `step`·direction."""
    return NetworkPlan(switch, found, step) if isinstance(switch, Network) else Plan()


class Planned:
    """The attributes of a check or a margin that are about networks. Each is a JSON key too."""

    _LAZY_KEYS: ClassVar[tuple[str, ...]] = ("utilisation", "routes", "all_routes", "ceiling")
    switch: Switch
    _plan: Plan

    @property
    def utilisation(self) -> Mapping[str, float] | None:
        """By link, the share of its usable pairs that `routes` take. None for a switch.

        Other schedules may serve the same rates, and load the links that do not bind differently.
        """
        return self._plan.utilisation

    @property
    def routes(self) -> tuple[RouteRate, ...]:
        """How a network serves the rates; or if they do not fit, the largest multiple that does.

        For a margin, they serve its `boundary`.
        """
        return self._plan.routes

    @property
    def all_routes(self) -> bool:
        """False if some route was left out, so that the answer holds for those listed only."""
        return has_all_routes(self.switch)

    @property
    def ceiling(self) -> float | None:
        """For "together", an upper bound on the margin with "stepwise" swapping and any route."""
        return self._plan.ceiling
