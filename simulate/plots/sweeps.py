"""The plot of a simulated sweep: the verdicts, under the linear program's boundary."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from capacity.plots import curves
from capacity.support.errors import InputError
from capacity.support.figures import BLUE, GREY, ORANGE, SKY, VERMILION, make_legible
from capacity.sweeps import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = {"stable": (BLUE, "o"), "undecided": (GREY, "s"), "unstable": (VERMILION, "^")}
_FILLS = {"stable": SKY, "undecided": "#DDDDDD", "unstable": ORANGE}
_MOST_DOTS = 1000


def sweep(result: Sweep, *, ax: Axes | None = None) -> Axes:
    """Draw a simulated sweep: its mean queue for one key, or a map of its verdicts for two."""
    rulers = curves.rulers_of(result)
    if result.kind != "simulate":
        raise InputError("this sweep simulated nothing. capacity.plots.sweep draws it.")
    ax = curves.marked_axes(ax, rulers)
    (_draw_queues if len(rulers) == 1 else _draw_verdicts)(ax, rulers, result)
    curves.draw_boundary(ax, rulers, curves.laid_out(rulers, result.column("scale")))
    curves.legend_above(ax)
    make_legible(ax.figure)
    return ax


def _draw_queues(ax: Axes, rulers: list[curves.Ruler], result: Sweep) -> None:
    places, verdicts = rulers[0].places[rulers[0].index], result.column("verdict")
    queues, errors = result.column("mean_queue"), result.column("mean_queue_ci")
    ax.plot(rulers[0].places, curves.laid_out(rulers, queues), color=GREY, linewidth=0.8)
    for verdict, (colour, marker) in _MARKERS.items():
        if (chosen := verdicts == verdict).any():
            ax.plot(places[chosen], queues[chosen], marker, color=colour, ms=5, label=verdict)
    ax.vlines(places, (queues - errors).clip(min=0), queues + errors, color=BLUE)
    if (queues > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set_ylabel("Mean requests waiting, of all types")


def _draw_verdicts(ax: Axes, rulers: list[curves.Ruler], result: Sweep) -> None:
    from matplotlib.colors import ListedColormap

    verdicts = result.column("verdict")
    codes = np.full(len(verdicts), np.nan)
    for code, (verdict, colour) in enumerate(_FILLS.items()):
        if (chosen := verdicts == verdict).any():
            codes[chosen] = code
            ax.plot([], [], "s", color=colour, markersize=9, label=verdict)
    x, y = (ruler.edges for ruler in rulers)
    colours = ListedColormap(list(_FILLS.values()))
    cells = curves.laid_out(rulers, codes)
    ax.pcolormesh(x, y, cells, cmap=colours, vmin=0, vmax=len(_FILLS) - 1, rasterized=True)
    if cells.size <= _MOST_DOTS:  # A verdict is for the middle of its cell, not for all of it.
        middles = (ruler.places[ruler.index] for ruler in rulers)
        ax.plot(*middles, ".", color="white", markersize=3)
