"""The evidence for both bounds, recomputed from whatever rates and prices a solver returns.

A policy is a rate for each step, at which every store balances and no resource is overdrawn. A cut
has the least cost of each request as its weight, and the worth of all the resources as its bound.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from capacity.lp.bounds import ROUNDING, Cut, Outcome, PolicyMixture
from capacity.lp.groups import Group
from capacity.lp.models.stepwise.kernels import NOTHING, Steps, cancel_cycles, supply
from capacity.lp.models.stepwise.stores import Costs, Stores
from capacity.support.arrays import Floats, Ints

# A solver's steps may be sped up by this factor to cover its error. A larger shortfall goes to the
# quickest trees, on which it costs no more than the LP's own tolerance.
_MOST_GROWTH = 1 + 1e-11


@dataclass(frozen=True, eq=False)
class Flow:
    """Some steps, and how often each is tried in a slot. A step may be listed twice."""

    stores: Stores
    numbers: Ints
    rates: Floats

    @classmethod
    def sum(cls, stores: Stores, flows: Iterable["Flow"]) -> "Flow":
        """Return the flow that runs all of these at once."""
        parts = [(np.empty(0, dtype=np.int64), np.empty(0))]
        parts += [(flow.numbers, flow.rates) for flow in flows]
        return cls(stores, *map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def cheapest(cls, costs: Costs, needs: Floats) -> "Flow":
        """Return the flow that makes what each store `needs` by its cheapest tree."""
        steps = costs.steps(np.flatnonzero(needs))
        rates = np.ones(len(steps.made))
        supply(steps, rates, needs.copy(), np.inf)
        return cls(costs.stores, steps.numbers, rates)

    @cached_property
    def steps(self) -> Steps:
        return self.stores.steps(self.numbers)

    @cached_property
    def loads(self) -> Floats:
        """The share of each resource that it takes."""
        taken, resources = self.steps.taken.ravel(), self.stores.resources
        is_resource = (taken >= 0) & (taken < resources)
        used = np.bincount(taken[is_resource], self.rates.repeat(3)[is_resource], resources)
        return used / self.stores.capacities

    def rates_of(self, numbers: Ints) -> Floats:
        """Return the rates of the steps that have these numbers, which must be in rising order."""
        places = np.searchsorted(numbers, self.numbers).clip(max=len(numbers) - 1)
        rates = self.rates * (numbers[places] == self.numbers)
        return np.bincount(places, rates, len(numbers)).astype(float)

    def times(self, factor: float) -> "Flow":
        return Flow(self.stores, self.numbers, self.rates * factor)

    def without_cycles(self) -> "Flow":
        """Return a flow that delivers as much, with each step once and before its inputs' steps."""
        stores, used = self.stores, self.rates > 0
        numbers, same = np.unique(self.numbers[used], return_inverse=True)
        rates = np.bincount(same, self.rates[used], len(numbers)).astype(float)
        steps = stores.steps(numbers)
        by_store = np.argsort(steps.made, kind="stable")
        steps, rates = steps.at(by_store), rates[by_store]
        order = cancel_cycles(steps, rates, stores.of_request, stores.count)
        return Flow(stores, steps.numbers[order], rates[order])

    def serving(self, rates: Floats) -> "Flow":
        """Return a flow near this that serves just these rates, and balances exactly.

        Surpluses are not made, and the quickest trees make up any shortfall.
        """
        stores, ordered = self.stores, self.without_cycles()
        needs = stores.needs(rates)
        needs *= 1 + np.finfo(float).eps * (np.bincount(stores.of_request, None, stores.count) + 2)
        step_rates = ordered.rates.copy()
        supply(ordered.steps, step_rates, needs, _MOST_GROWTH)
        used = step_rates > 0
        trimmed = Flow(stores, ordered.numbers[used], step_rates[used])
        needs[: stores.resources] = needs[NOTHING] = 0.0
        if not needs.any():
            return trimmed
        # A store that has no step here was never rounded up, and its sum has at most so many terms.
        needs *= 1 + np.finfo(float).eps * (len(step_rates) + 2)
        return Flow.sum(stores, [trimmed, Flow.cheapest(stores.quickest, needs)])


@dataclass(frozen=True, eq=False)
class FlowPolicy:
    """Try each step at its rate in `flow`, and take `service` from the requests' stores."""

    flow: Flow
    service: Floats

    def turn(self, group: Group) -> dict[str, Any]:
        """Return its entry in a certificate: the rates, by positions in the network."""
        served = [[group.requests[k], self.service[k]] for k in np.flatnonzero(self.service)]
        return {"served": [[k, float(rate)] for k, rate in served], **_written(self.flow)}


@dataclass(frozen=True, eq=False)
class AlonePolicy:
    """Serve one request by its quickest tree. Its arrays are made only when they are asked for."""

    single_class: "QuickestTrees"
    request: int

    @property
    def service(self) -> Floats:
        return self.single_class.group.unit_vector(self.request) * self.single_class.rates

    @property
    def flow(self) -> Flow:
        stores = self.single_class.stores
        return Flow.cheapest(stores.quickest, stores.needs(self.service))

    def turn(self, group: Group) -> dict[str, Any]:
        """Return its entry in a certificate."""
        return FlowPolicy(self.flow, self.service).turn(group)


@dataclass(frozen=True, eq=False)
class Prices:
    """The price of each resource: the witness of a cut."""

    stores: Stores
    prices: Floats

    @property
    def worth(self) -> float:
        """What all the resources of a slot are worth."""
        return float(self.prices @ self.stores.capacities)

    def entry(self) -> dict[str, Any]:
        """Return the prices that are not zero, by positions in the network."""
        stores = self.stores
        of_links, of_nodes = np.split(self.prices, [len(stores.links)])
        return {
            "link_prices": _nonzero(stores.links, of_links),
            "node_prices": _nonzero(stores.nodes[stores.limited], of_nodes),
        }


class QuickestTrees:
    """Bounds on the single-class capacities, from one pricing for all the requests.

    A request's *time* is the least sum, over the resources, of the slots' worth that a tree takes.
    No resource is then overdrawn at the rate 1/time, and no rate above resources/time is possible.
    """

    def __init__(self, stores: Stores) -> None:
        self.stores, self.group = stores, stores.group
        self._times = stores.quickest.of_request
        self.rates = (1 - ROUNDING) / self._times
        self.group.require_not_too_rare(self.rates)
        self.ceilings = stores.resources / self._times

    def policy(self, request: int) -> AlonePolicy:
        """Return a policy that serves only the group's request number `request`."""
        return AlonePolicy(self, request)

    def cut(self, request: int) -> Cut:
        """Return the cut that holds this request to its ceiling."""
        witness = Prices(self.stores, self.stores.quickest.prices)
        return Cut(self.group.unit_vector(request), float(self.ceilings[request]), witness)


def cut_of(costs: Costs) -> Cut:
    """Return the cut that says that the requests cost no more than the resources are worth."""
    witness = Prices(costs.stores, costs.prices)
    return Cut(costs.of_request, witness.worth, witness)


def prices_of(cut: Cut) -> Prices:
    """Return a cut's prices in the cut's own units, which may have been rescaled since."""
    witness = cut.witness
    assert isinstance(witness, Prices)
    return Prices(witness.stores, witness.prices * (cut.bound / witness.worth))


def cut_at(cut: Cut, weights: Floats, bound: float = np.inf) -> Cut:
    """Return the cut at `weights` that this one implies, or else this one itself.

    The first is the least multiple of the cut that has no weight below them. It must not have a
    bound much above `bound`.
    """
    weighted = weights > 0
    if not (cut.weights[weighted] > 0).all():
        return cut
    implied = cut.bound * float((weights[weighted] / cut.weights[weighted]).max())
    return Cut(weights, implied, cut.witness) if implied <= bound * (1 + 10 * ROUNDING) else cut


def outcome_of(flow: Flow, amounts: Floats, base: Floats, added: Floats, cut: Cut) -> Outcome:
    """Repair a flow that roughly serves `base` and what the `amounts` have `added` to it.

    It is then slowed until it fits. With no base, the amounts are scaled to fit instead.
    """
    flow = flow.serving(base + added)
    fullest = overrun = float(flow.loads.max())
    if base.any() or not fullest:
        fullest = overrun = max(fullest, 1.0)
    else:
        amounts, overrun = amounts / fullest, 1.0
    policy = FlowPolicy(flow.times(1 / fullest), (base + added) / fullest)
    mixture = PolicyMixture(flow.stores.group, (policy,), np.ones(1))
    return Outcome(amounts, mixture, overrun * (1 + ROUNDING), cut)


def flow_of(mixture: PolicyMixture) -> Flow:
    """Return the mean rates of a mixture's steps."""
    flows, alone = [], np.zeros(len(mixture.group.requests))
    for policy, share in zip(mixture.policies, mixture.shares.tolist(), strict=True):
        if isinstance(policy, AlonePolicy):  # There may be thousands, so they are made together.
            stores = policy.single_class.stores
            alone[policy.request] += share * policy.single_class.rates[policy.request]
        else:
            assert isinstance(policy, FlowPolicy)
            stores = policy.flow.stores
            flows.append(policy.flow.times(share))
    if alone.any():
        flows.append(Flow.cheapest(stores.quickest, stores.needs(alone)))
    return Flow.sum(stores, flows)


def _nonzero(positions: Ints, values: Floats) -> list[list[float]]:
    pairs = zip(positions.tolist(), values.tolist(), strict=True)
    return [[position, value] for position, value in pairs if value]


def _written(flow: Flow) -> dict[str, list[Any]]:
    """Sort a flow's steps into the lists of a certificate, which docs/certificates.md describes."""
    stores, steps = flow.stores, flow.steps
    request_of = dict(zip(stores.of_request.tolist(), stores.group.requests, strict=True))
    lists: dict[str, list[Any]] = defaultdict(list)
    entry: list[Any]
    rows = zip(steps.made.tolist(), steps.taken.tolist(), steps.node, flow.rates, strict=True)
    for made, (left, right, _), node, rate in rows:
        if made < stores.first_path and node == NOTHING:
            kind, entry = "made", stores.links_of(left)
        elif made < stores.first_path:
            first, second = divmod(made - stores.resources, stores.paired)
            kind, entry = "swaps", stores.nodes[[first, node, second]].tolist()
        elif made < stores.first_gathered:
            kind, entry = "path_swaps", [stores.links_of(left), stores.links_of(right)]
        elif made not in request_of:  # A fusion's entry implies the gathering of its pairs.
            continue
        elif stores.network.request_routes[request_of[made]] is None:
            kind, entry = "fusions", [request_of[made], int(stores.nodes[node])]
        else:
            links = stores.links_of(left) + stores.links_of(right)
            kind, entry = "routes", [request_of[made], links]
        lists[kind].append([*entry, float(rate)])
    return {kind: lists[kind] for kind in ("made", "swaps", "fusions", "path_swaps", "routes")}
