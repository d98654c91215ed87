"""Plots of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from capacity.plots.curves import sweep
from capacity.plots.maps import network
from capacity.plots.regions import region

__all__ = ["network", "region", "sweep"]
