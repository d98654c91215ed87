"""Sweeps: one question asked over a grid of settings, in parallel, into a file that resumes.

`simulate.sweep` brings its own question to the same runner.
"""

from capacity.sweeps.sweep_result import Sweep, read_sweep
from capacity.sweeps.theory import sweep

__all__ = ["Sweep", "read_sweep", "sweep"]
