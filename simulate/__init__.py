"""Simulation of a quantum entanglement switch, as evidence whose error is known."""

from simulate import plots
from simulate.boundaries import boundary
from simulate.comparison import compare
from simulate.results.boundary_result import Boundary
from simulate.results.comparison_result import Comparison
from simulate.results.run_result import Run
from simulate.results.validation_result import Validation
from simulate.runs import run
from simulate.sweeps import sweep
from simulate.validation import validate

__all__ = [
    "Boundary",
    "Comparison",
    "Run",
    "Validation",
    "boundary",
    "compare",
    "plots",
    "run",
    "sweep",
    "validate",
]
