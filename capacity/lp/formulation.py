"""The form in which every model writes out its LP, for `enumerate` to solve and for users to have.

A model describes its region by cvxpy variables and constraints, as a `RegionLP`. `RayLP` adds the
question that a margin asks:

    maximise ρ  such that  base + ρ·direction ≤ service

Rows are in units of the single-class capacities, and ρ is in a unit that puts it near 1. Unscaled,
HiGHS would drop the small coefficients of rare links.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.groups import Group
from capacity.model import Storage, Switch
from capacity.support.arrays import Floats, Ints


class Named(NamedTuple):
    """A vector of cvxpy variables or of constraints, with words for a person to know them by.

    Attributes:
        name: What they all are, as a word of ASCII letters and underscores.
        item: The cvxpy variable or constraint.
        labels: Lists a label for each entry, in any words. It is called only if they are needed.
            Without it, the entries are numbered.
        unit: For a variable that is scaled for the solver's sake, what 1 of each entry stands for.
        sizes: For a variable whose entries can be far below 1, gives the rough size of each.
    """

    name: str
    item: Any
    labels: Callable[[], Iterable[str]] | None = None
    unit: Floats | float = 1.0
    sizes: Callable[[], Floats] | None = None

    def entry_labels(self) -> list[str]:
        """Return a label for each entry."""
        if self.labels is not None:
            return list(self.labels())
        return [""] if self.item.size == 1 else list(map(str, range(1, self.item.size + 1)))


class StatesAndMatchings(NamedTuple):
    """For each decision variable, the state in which it applies and the matching that it attempts.

    Attributes:
        switch: Its links are the columns of `states`, and its types those of `matchings`.
        states: The pairs on each link, or −1 for a link that the decision does not depend on.
        matchings: The swaps of each type.
    """

    switch: Switch
    states: Ints
    matchings: Ints

    @classmethod
    def of(
        cls,
        switch: Switch,
        links: Sequence[int],
        states: Ints,
        requests: Sequence[int],
        matchings: Ints,
    ) -> "StatesAndMatchings":
        """Widen the `states` of some `links` and the `matchings` of some `requests` to a switch."""
        all_states = np.full((len(states), len(switch.links)), -1, dtype=np.int64)
        all_states[:, list(links)] = states
        all_matchings = np.zeros((len(states), len(switch.requests)), dtype=np.int64)
        all_matchings[:, list(requests)] = matchings
        return cls(switch, all_states, all_matchings)


@dataclass(frozen=True, eq=False)
class RegionLP:
    """Variables and constraints under which `served` ranges over one group's capacity region.

    Attributes:
        rate_alone: Each type's single-class capacity, or any rate of about that size.
        served: A cvxpy expression for each type's service, in units of `rate_alone`.
        decisions: The variables that say what a policy does, such as the paper's b[a,π].
        auxiliaries: All the other variables.
        states_and_matchings: Lists those of each of `decisions`, in a model that has them.
    """

    group: Group
    rate_alone: Floats
    served: Any
    decisions: Sequence[Named]
    constraints: Sequence[Named]
    auxiliaries: Sequence[Named] = ()
    states_and_matchings: Callable[[], list[StatesAndMatchings]] = list


class RayLP:
    """Maximises ρ such that base + ρ·direction is served, in some independent groups at once.

    Attributes:
        unit, relative_scale: ρ is their product, and the second is the variable.
        covered: For each group, the constraint that its rates are served.
        constraints: Those, and then the regions' own.
    """

    def __init__(
        self, regions: Sequence[RegionLP], bases: Sequence[Floats], directions: Sequence[Floats]
    ) -> None:
        """Take a base and a direction for each region, in its group's order. Not all may be 0."""
        import cvxpy as cp

        self.regions = regions
        steps = [step / each.rate_alone for step, each in zip(directions, regions, strict=True)]
        self.unit = 1 / max(float(step.max()) for step in steps)
        self.relative_scale = cp.Variable(nonneg=True, name="relative_scale")
        self.covered = [
            Named(
                "serve",
                base / region.rate_alone + self.relative_scale * (self.unit * step)
                <= region.served,
                type_labels(region.group),
            )
            for region, base, step in zip(regions, bases, steps, strict=True)
        ]
        self.constraints = self.covered + [row for each in regions for row in each.constraints]

    @property
    def variables(self) -> list[Named]:
        """All the variables, with `relative_scale` first."""
        own = [each for lp in self.regions for each in (*lp.decisions, *lp.auxiliaries)]
        return [Named("scale", self.relative_scale, unit=self.unit), *own]

    def problem(self, *more_constraints: Any) -> Any:
        """Return the cvxpy problem."""
        import cvxpy as cp

        constraints = [row.item for row in self.constraints]
        return cp.Problem(cp.Maximize(self.relative_scale), [*constraints, *more_constraints])

    def scale(self) -> float:
        """Return the solver's ρ, once the problem is solved. It is not a proof."""
        return max(0.0, float(self.relative_scale.value)) * self.unit

    def weights(self, region: int = 0) -> Floats:
        """Return the dual price of each of a region's rates, once the problem is solved."""
        duals = np.maximum(self.covered[region].item.dual_value, 0.0)
        weights: Floats = duals / self.regions[region].rate_alone
        return weights


def type_labels(group: Group) -> Callable[[], list[str]]:
    """Return the `labels` of a vector that has an entry for each of a group's types."""
    return lambda: [group.switch.request_names[request] for request in group.requests]


def chance_of_a_pair(storage: Storage) -> float:
    """Return roughly the greatest chance that a link holds a given pair, for `Named.sizes`.

    With a cutoff that is a pair of a given age, so it was made in a given slot.
    """
    made = float(storage.fresh(storage.width)[1:].sum())
    if storage.cutoff is not None:
        return made
    return made / max(made, storage.loss)


def state_label(switch: Switch, links: Sequence[int], pairs: Sequence[int]) -> str:
    """Describe a state by the links that hold `pairs`, as in "up alice, 2 bob"."""
    held = _counted([switch.link_names[link] for link in links], pairs)
    return f"up {held}" if held else "empty"


def matching_label(switch: Switch, requests: Sequence[int], swaps: Sequence[int]) -> str:
    """Describe a matching by the types that it `swaps`, as in "swap alice-bob"."""
    swapped = _counted([switch.request_names[request] for request in requests], swaps)
    return f"swap {swapped}" if swapped else "idle"


def _counted(names: Sequence[str], counts: Sequence[int]) -> str:
    """List the names whose count is not 0, each after its count unless that is 1."""
    pairs = zip(names, counts, strict=True)
    return ", ".join(name if n == 1 else f"{n} {name}" for name, n in pairs if n)
