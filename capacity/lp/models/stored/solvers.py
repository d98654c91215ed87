"""Solving blocks, with a store of the chains that have been built."""

from collections import OrderedDict
from dataclasses import dataclass

import numpy as np

from capacity.lp.models.stored.chain import Chain
from capacity.lp.models.stored.designs import Block, Design
from capacity.lp.models.stored.iteration import Iteration, Solution, Stationary
from capacity.lp.models.stored.limits import Limit, Values
from capacity.lp.models.stored.policies import GreedyBlockPolicy
from capacity.support.arrays import Floats

# The chains kept take about six bytes for each step of work: some 250 MB.
_WORK_KEPT = 4e7
_CHAINS_KEPT = 2_000


@dataclass
class _Solver:
    """A design's iteration, with its last question and answer."""

    iteration: Iteration
    gains: Floats | None = None
    tolerance: float = 0.0
    solution: Solution | None = None
    stationary: Stationary | None = None

    def solve(self, gains: Floats, tolerance: float) -> Solution:
        asked = self.gains is not None and np.array_equal(self.gains, gains)
        if self.solution is None or not asked or self.tolerance > tolerance:
            self.solution, self.stationary = self.iteration.solve(gains, tolerance), None
            self.gains, self.tolerance = gains, tolerance
        return self.solution


class Solvers:
    """Policy iteration for any block. Blocks of equal design share a chain and its last answer."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Design, _Solver] = OrderedDict()
        self._work = 0.0

    def chain(self, design: Design) -> Chain:
        """Return the design's states."""
        return self._of(design).iteration.chain

    def solve(self, design: Design, gains: Floats, tolerance: float = 0.0) -> Solution:
        """Solve a design, unless that is what was last done."""
        return self._of(design).solve(gains, tolerance)

    def block_policy(
        self, block: Block, gains: Floats, tolerance: float = 0.0
    ) -> GreedyBlockPolicy:
        """Return the best policy for a block whose design the switch can run."""
        solver = self._of(block.design)
        solution = solver.solve(gains, tolerance)
        solver.stationary = solver.stationary or solver.iteration.stationary(solution)
        return GreedyBlockPolicy(block, solver.stationary, solution.choices)

    def limit(self, block: Block, gains: Floats, tolerance: float = 0.0) -> Limit:
        """Return the limit for a block whose design can do all that the switch can."""
        solution = self.solve(block.design, gains, tolerance)
        return Limit(block.requests, gains, solution.bound, Values(block, solution.values))

    def _of(self, design: Design) -> _Solver:
        """Return the design's solver, forgetting those least used to make room for a new one."""
        solver = self._kept.pop(design, None)
        if solver is None:
            self._work += design.work
            while self._kept and (self._work > _WORK_KEPT or len(self._kept) > _CHAINS_KEPT):
                self._work -= self._kept.popitem(last=False)[0].work
            solver = _Solver(Iteration(design))
        self._kept[design] = solver
        return solver
