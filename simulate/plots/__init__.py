"""Plots of the simulator's results. Matplotlib loads on first use."""

from simulate.plots.queues import comparison, trace, validation
from simulate.plots.sweeps import sweep

__all__ = ["comparison", "sweep", "trace", "validation"]
