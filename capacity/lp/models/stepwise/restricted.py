"""The flow LP on some of the steps, scaled for a solver.

    maximise objective·x  such that  in each store, what is taken − what is made ≤ what is given

Only resources are given anything. Requests take base + demands·x.

Each store is measured in its *time* (see `Stores.quickest`), and each variable in the time of what
it takes. Every entry is then at most 1 and every resource is given 1. An error of δ in any row
costs at most δ of the time to repair, whether p is 1 or 1e-7, and over 30 hops as over one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capacity.lp.bounds import Cut
from capacity.lp.enumerated_solving import interruptibly
from capacity.lp.highs import LinearProgram, Options
from capacity.lp.models.stepwise.evidence import Flow
from capacity.lp.models.stepwise.kernels import NOTHING, Steps
from capacity.lp.models.stepwise.stores import Stores
from capacity.support.arrays import Floats, Ints
from capacity.support.deadlines import Deadline

# HiGHS's tolerance on reduced costs is absolute, so a larger objective tightens it.
_ZOOM = 2.0**10

# A solve takes a few pivots for each row. One that takes this many is cycling.
_MOST_PIVOTS_A_ROW = 50

# The simplex method takes up to about a second with this many steps.
MODERATE_STEPS = 6_000

# Sets of HiGHS's options, which are tried in turn until one solves the LP. Its own scaling would
# change the meaning of its tolerances, but a large LP needs its presolve.
_UNSCALED: Options = {"presolve": "off", "simplex_scale_strategy": 0}
_WAYS: tuple[Options, ...] = (
    {**_UNSCALED, "simplex_strategy": 4},
    {**_UNSCALED, "simplex_strategy": 1},
    {},
)


@dataclass(frozen=True, eq=False)
class Question:
    """Maximise objective·x over the x ≥ 0 for which base + demands·x can be served.

    `demands` is a scipy sparse array, with a row for each request. `ceiling` gives the bound on
    the objective that a cut proves.
    """

    base: Floats
    demands: Any
    objective: Floats
    ceiling: Callable[[Cut], float]

    @classmethod
    def of_rates(cls, weights: Floats, ceiling: Callable[[Cut], float]) -> "Question":
        """Return the question whose x are the rates of the requests that have a weight."""
        from scipy import sparse

        demands = sparse.eye_array(len(weights), format="csc")[:, np.flatnonzero(weights)]
        return cls(np.zeros(len(weights)), demands, weights[weights > 0], ceiling)

    def rates(self, amounts: Floats) -> Floats:
        """Return the rates that these x ask for."""
        rates: Floats = self.base + self.demands @ amounts
        return rates


class Solution(NamedTuple):
    """What a solver found, in natural units. None of it is proved.

    Attributes:
        amounts: The x.
        prices: Of each resource, in units of the objective.
    """

    flow: Flow
    amounts: Floats
    prices: Floats


class StoreRows:
    """What some steps take from and add to each store, scaled.

    Attributes:
        rows: The stores concerned, in rising order, so with all the resources first.
        times: The unit of each row is 1/time.
        step_times: Likewise for each step's rate.
        matrix: Taken less made, by row and step, as a scipy array that is compressed by column.
    """

    def __init__(self, stores: Stores, steps: Steps, served: Ints) -> None:
        """`served` lists further stores that need a row, whether or not a step touches them."""
        from scipy import sparse

        times = stores.quickest.of_store
        touched = np.column_stack([steps.made, steps.taken])
        entries = times[touched]
        self.step_times: Floats = entries[:, 1:].sum(axis=1)
        entries[:, 0] *= -steps.chance
        entries /= self.step_times[:, None]

        has_row = np.arange(stores.count) < stores.resources
        has_row[touched] = has_row[served] = True
        has_row[NOTHING] = False
        self.rows, self.row_of = np.flatnonzero(has_row), np.cumsum(has_row) - 1
        self.times: Floats = times[self.rows]
        real = touched != NOTHING
        starts = np.append(0, np.cumsum(real.sum(axis=1)))
        shape = len(self.rows), len(steps.made)
        self.matrix = sparse.csc_array((entries[real], self.row_of[touched[real]], starts), shape)


class RestrictedLP:
    """Maximise worths·z for matrix·z ≤ limits and z ≥ 0. z is the steps' rates and then x, scaled.

    Attributes:
        units: What 1 of each z stands for.
        worth_unit: What 1 of worths·z stands for.
    """

    def __init__(self, stores: Stores, steps: Steps, question: Question) -> None:
        from scipy import sparse

        self.stores, self.steps = stores, steps
        demands, held = question.demands.tocoo(), np.flatnonzero(question.base)
        drawn, held_in = stores.of_request[demands.row], stores.of_request[held]
        self.rows = rows = StoreRows(stores, steps, np.append(drawn, held_in))
        times = stores.quickest.of_request

        amount_times = times @ question.demands
        entries = demands.data * times[demands.row] / amount_times[demands.col]
        shape = len(rows.rows), len(amount_times)
        amounts = sparse.csc_array((entries, (rows.row_of[drawn], demands.col)), shape)
        self.matrix = sparse.hstack([rows.matrix, amounts], format="csc")
        self.units = 1 / np.append(rows.step_times, amount_times)
        held_times = np.bincount(rows.row_of[held_in], (question.base * times)[held], shape[0])
        self.limits: Floats = (rows.rows < stores.resources) - held_times.astype(float)
        worths = question.objective / amount_times
        self.worth_unit = float(worths.max())
        self.worths = np.append(np.zeros(len(steps.made)), worths / self.worth_unit)

    def solution(self, z: Floats, duals: Floats) -> Solution:
        """Turn a solver's variables and the duals of its rows into natural units."""
        stores = self.stores
        rates, amounts = np.split(z * self.units, [len(self.steps.made)])
        prices = np.maximum(duals[: stores.resources], 0.0) * self.worth_unit / stores.capacities
        return Solution(Flow(stores, self.steps.numbers, rates), amounts, prices)

    def by_simplex(self, deadline: Deadline) -> Solution | None:
        """Solve with HiGHS, or return None if it cannot."""
        pivots = _MOST_PIVOTS_A_ROW * len(self.limits)
        is_large = len(self.worths) > MODERATE_STEPS
        for options in _WAYS[::-1] if is_large else _WAYS:
            program = LinearProgram(
                {**options, "time_limit": deadline.seconds_left, "simplex_iteration_limit": pivots}
            )
            program.load(self.matrix, self.limits)
            program.set_objective(_ZOOM * self.worths)
            solved = interruptibly(program.solve, "the flow LP") if is_large else program.solve()
            z, duals, optimal = solved
            if optimal:
                return self.solution(z, duals / _ZOOM)
            if deadline.expired:
                break
        return None
