"""`failures`: a network's margin with each link, and each node that is no user, out of service.

Each failure is bounded before it is solved. From below: the intact network's schedule still serves
the routes that avoid it. From above: the intact margin, unless the failure brings new routes onto
the lists, or changes the rounds or cutoffs chosen for them. Where those meet, nothing is solved.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.bracket import bracket
from capacity.analysis.margins.evidence import Inequality, bottleneck_of
from capacity.analysis.margins.plan import NetworkPlan
from capacity.analysis.wording import have_met, margin_figure, why_not_converged
from capacity.lp.bounds import Bracket
from capacity.lp.methods import Methods
from capacity.lp.stopping import StoppingRule
from capacity.model import Network, Rates, Switch, hardware_of
from capacity.model.cautions import notes_on, routes_note
from capacity.model.network.graph import Graph
from capacity.model.network.variants import without_links
from capacity.model.vectors import direction_vector, require_network
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.errors import InputError
from capacity.support.results import Result
from capacity.support.text import columns, count, figure, listing, paragraph, sections

_STOPPING = StoppingRule(1e-7)
_ROWS_SHOWN = 20
# Splitting a schedule into swap trees may move a rate or a load by a few 1e-9 of itself.
_FLOW_ERROR = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Failure(Result):
    """The margin with one link or one node out of service.

    Attributes:
        scale, upper: The margin is proved to lie between them.
        cut_off: The requests that have a rate, and are left with no route. It is empty if there was
            no time to look.
        all_routes: False if some route was then left out, so that `upper` holds for the rest only.
    """

    name: str
    kind: Literal["link", "node"]
    scale: float
    upper: float
    cut_off: tuple[str, ...]
    all_routes: bool


@dataclass(frozen=True, eq=False, repr=False)
class Failures(Result):
    """What each single failure does to a network's margin.

    Attributes:
        failures: The worst first: by the bounds on the margin, and then by the requests cut off.
        scale, upper, bottleneck: Those of the network with nothing out of service.
        all_routes: False if some route was left out, with or without a failure.
        converged: Whether every margin's bounds have met.
        timed_out: Whether the time limit is why they have not.
    """

    failures: tuple[Failure, ...]
    scale: float
    upper: float
    bottleneck: Inequality
    all_routes: bool
    converged: bool
    timed_out: bool
    direction: Floats
    switch: Network = field(repr=False)

    def _report(self) -> str:
        if self.upper == 0:
            answer = "The margin is 0 even with nothing out of service."
            return sections(f"{answer}\n{explain(self.bottleneck, None)}", notes_on(self.switch))
        notes = notes_on(self.switch, self.direction)
        if self.switch.all_routes and not self.all_routes:
            notes = sections(routes_note(self.switch), notes)
        return sections(paragraph(self._headline()), notes, self._table())

    def _headline(self) -> str:
        worst, intact = self.failures[0], margin_figure(self.scale, self.upper)
        title = "Worst failure" if self.converged else "Worst failure found"
        if worst.cut_off:
            effect = f"leaves no route for {listing(worst.cut_off, most=4)}"
        else:
            effect = f"leaves a margin of {margin_figure(worst.scale, worst.upper)}"
        sentences = [f"{title}: {worst.kind} {worst.name}, which {effect}."]
        if self.converged and self._is_harmless(worst):
            sentences = ["No single failure lowers the margin."]
        elif not self.converged and worst.upper >= self.upper:
            sentences = ["The worst failure was not found."]
        sentences.append(f"With nothing out of service, the margin is {intact}.")
        if (fatal := sum(each.upper < 1 for each in self.failures)) and self.upper >= 1:
            total = count(len(self.failures), "failure")
            least = (
                "at least " if any(each.scale < 1 <= each.upper for each in self.failures) else ""
            )
            sentences.append(f"The rates no longer fit after {least}{fatal:,} of the {total}.")
        elif all(each.scale >= 1 for each in self.failures):
            sentences.append("The rates fit after any one failure.")
        if unmet := sum(not have_met(each.scale, each.upper) for each in self.failures):
            cause = why_not_converged(self.timed_out)
            sentences.append(f"For {count(unmet, 'failure')} there are only bounds, as {cause}.")
        return " ".join(sentences)

    def _table(self) -> str:
        """Tabulate the failures that change the margin, or may, and name the others."""
        bounded = [each for each in self.failures if math.isfinite(each.upper)]
        shown = [each for each in bounded if not self._is_harmless(each)]
        table: dict[str, list[object]] = {
            "out of service": [f"{each.kind} {each.name}" for each in shown],
            "margin": [margin_figure(each.scale, each.upper) for each in shown],
            "change": [self._change(each) for each in shown],
        }
        if any(each.cut_off for each in shown):
            table["requests cut off"] = [len(each.cut_off) or None for each in shown]
        rows = zip(*table.values(), strict=True)
        lines = [columns(list(table), rows, most=_ROWS_SHOWN)] if shown else []
        if harmless := [each.name for each in self.failures if self._is_harmless(each)]:
            lines.append(paragraph(f"Each of these alone changes nothing: {listing(harmless)}."))
        if unsolved := [each.name for each in self.failures if math.isinf(each.upper)]:
            lines.append(paragraph(f"Not solved: {listing(unsolved)}."))
        if any(not have_met(self.upper, each.scale) for each in self.failures):
            lines.append("A failure can raise the margin, since the routes are then found afresh.")
        return "\n".join(lines)

    def _is_harmless(self, failure: Failure) -> bool:
        return have_met(failure.scale, self.upper) and have_met(self.scale, failure.upper)

    def _change(self, failure: Failure) -> str | None:
        if not (have_met(failure.scale, failure.upper) and have_met(self.scale, self.upper)):
            return None
        return f"{figure(100 * (failure.scale / self.scale - 1), 3)}%"


class _Outage(NamedTuple):
    """A link or a node, the links that stop with it, and the margin that its loss surely leaves.

    That `lower` bound holds only if the failure changes nothing else about the routes in use.
    `splits` says whether the network falls apart without it.
    """

    name: str
    kind: Literal["link", "node"]
    links: frozenset[int]
    lower: float
    splits: bool


def failures(
    network: Switch, direction: Rates | None = None, *, time_limit: float | None = None
) -> Failures:
    """Find the margin along `direction` with each link, and each node that is no user, failed.

    The direction is the network's rates unless given, and a user is a node of a request that has a
    rate in it. After a failure, routes are found afresh, and stated routes through it are lost.
    After `time_limit` seconds, the failures that are left have only bounds.
    """
    network = require_network(network, "failures")
    ray, budget = direction_vector(network, direction), Budget(time_limit)
    intact = bracket(Methods(network), 0 * ray, ray, _STOPPING, budget.part(0.25))
    plan = NetworkPlan(network, intact, intact.lower)
    # The likely worst go first, in case time runs out.
    outages = sorted(_outages(plan, intact), key=lambda outage: (outage.lower, not outage.splits))
    found = []
    for done, outage in enumerate(outages):
        progress.report(f"Without {outage.kind} {outage.name}", done / len(outages))
        share = None if budget.spent else budget.part(1 / (len(outages) - done))
        with progress.watch(None):
            found.append(_failure(network, intact, outage, share))
    found.sort(key=_worst_first)
    converged = all(have_met(each.scale, each.upper) for each in found)
    converged &= have_met(intact.lower, intact.upper)
    return Failures(
        failures=tuple(found),
        scale=intact.lower,
        upper=intact.upper,
        bottleneck=bottleneck_of(intact.cut, network),
        all_routes=network.all_routes and all(each.all_routes for each in found),
        converged=converged,
        timed_out=not converged and budget.ran_out,
        direction=ray,
        switch=network,
    )


def _worst_first(failure: Failure) -> tuple[float, float, int]:
    """Order by what is proved. Rounding keeps failures that tie in the order they were tried."""
    return float(f"{failure.upper:.6g}"), float(f"{failure.scale:.6g}"), -len(failure.cut_off)


def _outages(plan: NetworkPlan, intact: Bracket) -> list[_Outage]:
    network, asked = plan.network, np.flatnonzero(intact.direction)
    links_at: list[set[int]] = [set() for _ in network.nodes]
    for link, ends in enumerate(network.link_ends):
        for end in ends:
            links_at[end].add(link)
    flows_on: list[list[int]] = [[] for _ in network.links]
    for number, flow in enumerate(plan.flows):
        for link in flow.links:
            flows_on[link].append(number)
    owners = np.array([flow.request for flow in plan.flows], dtype=np.int64)
    rates = np.array([flow.rate for flow in plan.flows])

    def outage(name: str, kind: Literal["link", "node"], links: set[int], splits: bool) -> _Outage:
        surviving = rates.copy()
        surviving[[number for link in links for number in flows_on[link]]] = 0
        served = np.bincount(owners, surviving, minlength=len(network.requests))
        lower = min(intact.lower, float((served[asked] / intact.direction[asked]).min()))
        return _Outage(name, kind, frozenset(links), lower * (1 - _FLOW_ERROR), splits)

    users = {node for i in asked for node in network.request_nodes[i]}
    graph = Graph(dict(enumerate(network.link_ends)), [True] * len(network.nodes))
    links = enumerate(network.link_names)
    return [outage(name, "link", {j}, graph.is_bridge(j)) for j, name in links] + [
        outage(name, "node", links_at[k], k in graph.cut_nodes)
        for k, name in enumerate(network.node_names)
        if k not in users
    ]


def _failure(network: Network, intact: Bracket, outage: _Outage, budget: Budget | None) -> Failure:
    """Bound the margin after an outage. Given a `budget`, solve for it if need be."""
    ray = intact.direction
    lower, upper, all_routes = 0.0, math.inf, network.all_routes
    # With every route listed and no rounds or cutoff to choose, a failure only takes routes away.
    if all_routes and network.purification is None and network.min_fidelity is None:
        lower, upper = outage.lower, intact.upper
    cut_off: tuple[str, ...] = ()
    if budget is not None and not (lower and have_met(lower, upper)):
        after = without_links(network, outage.links)
        try:
            asked, all_routes = np.flatnonzero(ray).tolist(), after.all_routes
            cut_off = tuple(network.request_names[i] for i in asked if after.why_unservable(i))
            if _only_loses_routes(network, after, outage.links):
                lower, upper = outage.lower, intact.upper
            if not have_met(lower, upper):
                solved = bracket(Methods(after), 0 * ray, ray, _STOPPING, budget)
                lower, upper = max(lower, solved.lower), min(upper, solved.upper)
        except InputError:
            # The routes left are too many to solve, or their cutoffs break `min_fidelity`.
            pass
    return Failure(outage.name, outage.kind, min(lower, upper), upper, cut_off, all_routes)


def _only_loses_routes(before: Network, after: Network, failed: frozenset[int]) -> bool:
    """Tell whether a failure changes no other link, and leaves just the routes that avoid it."""
    pairs = enumerate(zip(hardware_of(before).links, hardware_of(after).links, strict=True))
    if any(old != new for j, (old, new) in pairs if j not in failed):
        return False
    if [each is None for each in before.request_routes] != [
        each is None for each in after.request_routes
    ]:
        return False
    return set(after.routes) == {each for each in before.routes if failed.isdisjoint(each.links)}
