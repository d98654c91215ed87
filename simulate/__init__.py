"""Simulation of a quantum entanglement switch, as evidence whose error is known."""

from simulate import plots
from simulate.boundaries import Boundary, boundary
from simulate.comparison import Comparison, compare
from simulate.engine.policies.custom.interface import Decision, Policy, State
from simulate.run_result import Run
from simulate.runs import run
from simulate.sweeps import sweep
from simulate.thresholds import WaitThreshold, threshold
from simulate.validation import Validation, validate

__all__ = [
    "Boundary",
    "Comparison",
    "Decision",
    "Policy",
    "Run",
    "State",
    "Validation",
    "WaitThreshold",
    "boundary",
    "compare",
    "plots",
    "run",
    "sweep",
    "threshold",
    "validate",
]
