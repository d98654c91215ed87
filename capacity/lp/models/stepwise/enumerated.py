"""The flow LP with every step, written out in cvxpy. `restricted.py` explains its scaling."""

import numpy as np

from capacity.lp.bounds import Cut, Outcome, single_class_cut
from capacity.lp.enumerated_solving import one_type_at_a_time, solved
from capacity.lp.formulation import Named, RayLP, RegionLP, type_labels
from capacity.lp.groups import Group
from capacity.lp.models.stepwise.evidence import Flow, QuickestTrees, cut_at, cut_of, outcome_of
from capacity.lp.models.stepwise.kernels import NOTHING
from capacity.lp.models.stepwise.restricted import StoreRows
from capacity.lp.models.stepwise.stores import Costs, Stores
from capacity.lp.stopping import StoppingRule
from capacity.support.arrays import Floats

# A resource that the solver's tolerance hides has no price, which would make what it feeds free.
# So the prices are also tried with these shares of their sum added to each.
_FLOORS = (0.0, 1e-14, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9)


class Enumeration:
    """One group's LP, with a variable for the rate of each step and of each request."""

    exact = True

    def __init__(self, group: Group) -> None:
        self._stores = stores = Stores(group)
        self.single_class = QuickestTrees(stores)
        self._steps = stores.all_steps()
        self._rows = StoreRows(stores, self._steps, stores.of_request)
        self.size = len(self._steps.numbers)
        self._cut = cut_of(stores.quickest)

    def cut(self, weights: Floats) -> Cut:
        """Return the last cut, at these weights if its prices prove that with little loss."""
        return cut_at(self._cut, weights)

    def estimate(
        self, lower: float, base: Floats, direction: Floats, stopping: StoppingRule
    ) -> None:
        """Return None, for no estimate: this LP's bounds meet unless time runs out."""

    def region_lp(self) -> RegionLP:
        """Write out that no resource is overdrawn, and that every other store balances."""
        import cvxpy as cp
        from scipy import sparse

        stores, rows, resources = self._stores, self._rows, self._stores.resources
        times, group = stores.quickest.of_request, stores.group
        rates = cp.Variable(self.size, nonneg=True, name="step")
        served = cp.Variable(len(times), nonneg=True, name="served")
        places = rows.row_of[stores.of_request], np.arange(len(times))
        drawn = sparse.csr_array((np.ones(len(times)), places), (len(rows.rows), len(times)))
        taken = rows.matrix.tocsr()
        supply = taken[:resources] @ rates <= 1
        balance = taken[resources:] @ rates + drawn[resources:] @ served <= 0
        return RegionLP(
            group=group,
            rate_alone=1 / times,
            served=served,
            decisions=[Named("step", rates, self._step_labels, 1 / rows.step_times)],
            constraints=[
                Named("supply", supply, lambda: map(self._label, range(resources))),
                Named("balance", balance, lambda: map(self._label, rows.rows[resources:].tolist())),
            ],
            auxiliaries=[Named("served", served, type_labels(group), 1 / times)],
        )

    def shoot_ray(self, base: Floats, direction: Floats, stopping: StoppingRule) -> Outcome:
        """Solve the LP for the largest ρ, and recompute both bounds from its rates and duals."""
        stores, region = self._stores, self.region_lp()
        ray = RayLP([region], [base], [direction])
        cuts = [single_class_cut(self.single_class, base, direction)]
        if not solved(ray.problem(), stopping.deadline):
            return one_type_at_a_time(self.single_class, base, direction, cuts[0])
        duals = np.maximum(region.constraints[0].item.dual_value, 0.0)
        for floor in _FLOORS:
            cuts.append(cut_of(Costs(stores, (duals + floor * duals.sum()) / stores.capacities)))
        steps = np.array([cut.step_length(base, direction) for cut in cuts])
        # Of cuts that differ only by rounding, take the one with the lowest floor.
        self._cut = cuts[int(np.argmax(steps <= steps.min() * (1 + 1e-13)))]
        rates = np.maximum(region.decisions[0].item.value, 0.0) / self._rows.step_times
        flow, amounts = Flow(stores, self._steps.numbers, rates), np.array([ray.scale()])
        return outcome_of(flow, amounts, base, amounts[0] * direction, self._cut)

    def _label(self, store: int) -> str:
        """Say what a store holds, in the user's names."""
        stores, network = self._stores, self._stores.network
        if store < len(stores.links):
            return f"link {network.link_names[stores.links[store]]}"
        if store < stores.resources:
            node = stores.nodes[stores.limited[store - len(stores.links)]]
            return f"swaps at {network.node_names[node]}"
        if store < stores.first_path:
            ends = stores.nodes[list(divmod(store - stores.resources, stores.paired))]
            return f"pair {' to '.join(network.node_names[end] for end in ends)}"
        if store < stores.first_gathered:
            return f"path {', '.join(network.link_names[j] for j in stores.links_of(store))}"
        # The stores in which a request's pairs are gathered come just before its own.
        own = int(np.argmax(stores.of_request >= store))
        name = network.request_names[stores.group.requests[own]]
        return (
            f"request {name}" if store == stores.of_request[own] else f"pairs gathered for {name}"
        )

    def _step_labels(self) -> list[str]:
        """Say what each step makes, and at which node, or else from which stores."""
        steps, stores = self._steps, self._stores
        names = [stores.network.node_names[node] for node in stores.nodes]
        labels = []
        rows = zip(steps.made.tolist(), steps.taken[:, :2].tolist(), steps.node, strict=True)
        for made, taken, node in rows:
            if node != NOTHING:
                labels.append(f"{self._label(made)}; swap at {names[node]}")
            else:
                sources = [self._label(store) for store in taken if store != NOTHING]
                labels.append(f"{self._label(made)}; from {' and '.join(sources)}")
        return labels
