"""`formulate`: the LP that the method "enumerate" solves, for a user to read, change or save."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.margins.bracket import bracket, require_servable
from capacity.lp.enumerated_solving import solved
from capacity.lp.formulation import Named, RayLP, StatesAndMatchings
from capacity.lp.lp_files import CHECKING_SECONDS, lp_suffix, write_lp
from capacity.lp.methods import Methods, first_unservable, servable
from capacity.lp.models.registry import model_of
from capacity.lp.stopping import StoppingRule
from capacity.model import Rates, Switch
from capacity.model.vectors import direction_vector
from capacity.support.arrays import Floats, Ints, frozen
from capacity.support.deadlines import NEVER
from capacity.support.errors import InputError
from capacity.support.output import PathLike
from capacity.support.results import Result
from capacity.support.text import LONGEST_TABLE, columns, count, figure

# Solvers' tolerances are absolute. With rates or a margin below this, a saved file is checked.
_CHECKED_BELOW = 1e-2

# With cvxpy's defaults, a margin below the first loses digits. So does an MDP with a type rarer
# than the second, since its balance equations then hold terms of that size.
_SMALL_MARGIN, _RARE_TYPE = 1e-4, 1e-5


class Formulation:
    """The LP of a margin, in cvxpy. A solver's answer to it is not a proof."""

    def __init__(self, switch: Switch, ray: RayLP, direction: Floats) -> None:
        self._switch, self._ray, self._direction = switch, ray, direction
        self._rarest = min(float(region.rate_alone.min()) for region in ray.regions)
        self._decisions: list[Named] = [b for region in ray.regions for b in region.decisions]

    @cached_property
    def scale(self) -> Any:
        """The expression for ρ, the multiple of the direction that is served."""
        return self._ray.unit * self._ray.relative_scale

    @cached_property
    def service(self) -> Any:
        """The expression for each type's service, in requests a slot."""
        import cvxpy as cp
        from scipy import sparse

        regions = self._ray.regions
        by_group = [cp.multiply(region.rate_alone, region.served) for region in regions]
        positions = [request for region in regions for request in region.group.requests]
        in_order = sparse.eye_array(len(self._switch.requests), format="csc")[:, positions]
        return in_order @ cp.hstack(by_group)

    @cached_property
    def b(self) -> Any:
        """The expression for all the decisions, as one vector.

        In the paper's model they are the b[a,π]. With stored pairs, each is the share of the slots
        that find a state and take an action. In a `stepwise` network, each is a rate of swaps.
        """
        import cvxpy as cp

        return cp.hstack([cp.multiply(b.unit, b.item) for b in self._decisions])

    @cached_property
    def problem(self) -> Any:
        """The cvxpy problem: maximise `scale`, such that `scale`·direction ≤ `service`."""
        import cvxpy as cp

        self._warn_of_small_numbers()
        return cp.Problem(cp.Maximize(self.scale), [row.item for row in self._ray.constraints])

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """What each entry of `b` is, in words."""
        return tuple(label for b in self._decisions for label in b.entry_labels())

    @cached_property
    def states(self) -> Ints | None:
        """For each entry of `b`, the pairs on each link, or −1 for a link that it ignores.

        It is None for a `stepwise` network and for stored pairs in a pool, which have only
        `labels`.
        """
        return frozen(np.vstack([each.states for each in self._parts])) if self._parts else None

    @cached_property
    def matchings(self) -> Ints | None:
        """For each entry of `b`, the swaps of each type, or in a network of each route; or None."""
        return frozen(np.vstack([each.matchings for each in self._parts])) if self._parts else None

    def save(self, path: PathLike) -> None:
        """Write the LP to a file that ends in .mps or .lp. Its optimum is the margin."""
        lp_suffix(path)
        if min(self._rarest, self._ray.unit) >= _CHECKED_BELOW:
            return write_lp(self._ray, path)
        step, budget = self._direction, Budget(CHECKING_SECONDS)
        found = bracket(Methods(self._switch), 0 * step, step, StoppingRule(1e-8), budget)
        return write_lp(self._ray, path, (found.lower, found.upper))

    @cached_property
    def _parts(self) -> list[StatesAndMatchings]:
        """The states and matchings of each vector of decisions, or none if any lacks them."""
        parts = [part for region in self._ray.regions for part in region.states_and_matchings()]
        return parts if sum(len(part.states) for part in parts) == self.b.size else []

    def _warn_of_small_numbers(self) -> None:
        """Warn where a solver with its default tolerances may go far wrong."""
        if self._ray.unit < _SMALL_MARGIN:
            size = figure(self._ray.unit, 1, commas=False)
            warnings.warn(
                f"the margin is about {size} or less, which a solver may take for 0. Multiply the "
                f"direction by {size}.",
                stacklevel=4,
            )
        if self._rarest < _RARE_TYPE and any(b.sizes for b in self._decisions):
            warnings.warn(
                f"a type can be served only about {figure(self._rarest, 1)} times a slot, which is "
                "near a solver's tolerances. Tighten them, and compare with capacity.margin.",
                stacklevel=4,
            )

    def __repr__(self) -> str:
        variables, constraints = size_of(self)
        return f"<Formulation: {count(variables, 'variable')}, {count(constraints, 'constraint')}>"


def size_of(lp: Formulation) -> tuple[int, int]:
    """Count an LP's variables and its constraints."""
    variables, constraints = lp._ray.variables, lp._ray.constraints
    return sum(each.item.size for each in variables), sum(each.item.size for each in constraints)


def formulate(switch: Switch, direction: Rates | None = None) -> Formulation:
    """Write out the LP whose optimum is the margin along `direction`, within `enumerate`'s limits.

    `direction` defaults to the switch's rates. To add a constraint, build a new problem:

    >>> import cvxpy as cp
    >>> lp = formulate(Switch.from_arrays(p=[1, 1, 1], requests=[(0, 1), (1, 2)]), [1, 0])
    >>> reserved = [lp.service[1] >= 0.25]
    >>> problem = cp.Problem(lp.problem.objective, lp.problem.constraints + reserved)
    >>> round(float(problem.solve(solver="HIGHS")), 9)
    0.75
    """
    step = direction_vector(switch, direction)
    if (blocked := first_unservable(switch, step)) is not None:
        raise InputError(
            f"the margin is 0, with no LP to write, since {switch.request_names[blocked]} can "
            f"never be served: {switch.why_unservable(blocked)}. Give it a rate of 0."
        )
    return Formulation(switch, _ray_lp(switch, servable(switch), 0 * step, step), step)


def _ray_lp(switch: Switch, requests: list[int], base: Floats, direction: Floats) -> RayLP:
    """Write out the LP of the types `requests`, which share one ρ across their groups."""
    groups = Methods(switch, "enumerate").groups(requests)
    return RayLP(
        regions=[model_of(group, "enumerate").region_lp(group) for group in groups],
        bases=[group.take(base) for group in groups],
        directions=[group.take(direction) for group in groups],
    )


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """The entries of a `Formulation`'s b that are not 0 at its optimum, as a solver found them.

    Attributes:
        labels, states, matchings: Those of the formulation, for these entries.
    """

    labels: tuple[str, ...]
    states: Ints | None
    matchings: Ints | None
    b: Floats
    _service: Floats = field(repr=False)

    def service(self) -> Floats:
        """Return the rate at which each type is served."""
        return self._service

    def _report(self) -> str:
        largest = np.sort(np.argsort(-self.b)[:LONGEST_TABLE]).tolist()
        table = columns(["decision", "b"], ([self.labels[k], float(self.b[k])] for k in largest))
        rest = len(self.b) - len(largest)
        return f"{table}\nand {rest:,} smaller" if rest else table


def solution_of(switch: Switch, base: Floats, direction: Floats) -> Solution:
    """Solve the written-out LP for the largest ρ with base + ρ·direction in the region."""
    require_servable(Methods(switch), base + direction)
    ray = _ray_lp(switch, np.flatnonzero(base + direction).tolist(), base, direction)
    solved(ray.problem(), NEVER)
    lp = Formulation(switch, ray, direction)
    used = np.flatnonzero(lp.b.value > 0)
    return Solution(
        labels=tuple(lp.labels[k] for k in used),
        states=None if lp.states is None else lp.states[used],
        matchings=None if lp.matchings is None else lp.matchings[used],
        b=lp.b.value[used],
        _service=lp.service.value,
    )
