"""The plot of a sweep: a curve for one key, and a map for two."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from capacity.support.arrays import Floats, Ints
from capacity.support.errors import InputError
from capacity.support.figures import BLUE, literal, make_legible, new_figure
from capacity.support.text import listing, quote
from capacity.sweeps.grid import place_in_order
from capacity.sweeps.sweep_result import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

BOUNDARY = "boundary of the capacity region"

_SCALE = "Largest multiple of the rates (scale)"
_MOST_TICKS = 12


@dataclass(frozen=True, eq=False)
class Ruler:
    """How one key lies along an axis.

    Attributes:
        values: Its distinct values, rising.
        places: Where each is drawn: at the value itself, unless any is a word.
        index: For each row, which of them it has.
    """

    label: str
    values: list[Any]
    places: Floats
    index: Ints

    @property
    def logarithmic(self) -> bool:
        """Whether the values span a factor of ten or more, in steps more even by ratio."""
        if len(self.places) < 3 or not 0 < 10 * self.places[0] <= self.places[-1]:
            return False
        steps, ratios = np.diff(self.places), np.diff(np.log(self.places))
        return bool(ratios.max() * steps.min() < steps.max() * ratios.min())

    @property
    def edges(self) -> Floats:
        """The edges of a cell around each place."""
        even = np.log(self.places) if self.logarithmic else self.places
        padded = np.pad(even, 1, mode="reflect", reflect_type="odd")
        edges: Floats = (padded[1:] + padded[:-1]) / 2
        return np.exp(edges) if self.logarithmic else edges

    def mark(self, axis: Axis) -> None:
        """Label the x or the y axis of a plot, and set its scale."""
        if self.logarithmic:
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
        elif len(self.values) <= _MOST_TICKS and not any(type(x) is float for x in self.values):
            axis.set_ticks(self.places, [str(value) for value in self.values])
        axis.set_label_text(literal(self.label))


def sweep(result: Sweep, *, ax: Axes | None = None) -> Axes:
    """Draw a sweep's `scale`: a curve for one key, or for two a map with the boundary on it."""
    rulers = rulers_of(result)
    scale = laid_out(rulers, result.column("scale"))
    ax = marked_axes(ax, rulers)
    if len(rulers) == 1:
        marker = "o" if len(scale) <= 50 else ""
        ax.plot(rulers[0].places, scale, color=BLUE, marker=marker, markersize=4)
        ax.axhline(1, color="black", linewidth=1, linestyle="--", label="feasible above this line")
        ax.set_ylabel(_SCALE)
        positive = scale[np.isfinite(scale) & (scale > 0)]
        if len(positive) and positive.max() > 100 * positive.min():
            ax.set_yscale("log")
        ax.legend(frameon=False)
    else:
        _draw_map(ax, rulers, scale)
        draw_boundary(ax, rulers, scale)
        legend_above(ax)
    make_legible(ax.figure)
    return ax


def require_plottable(sizes: dict[str, int]) -> list[str]:
    """Return the one or two keys to draw, given how many values each key has."""
    moving = [key for key, size in sizes.items() if size > 1]
    if len(moving) > 2:
        raise InputError(f"a plot shows one or two keys, and this sweep varies {listing(moving)}.")
    return moving or list(sizes)[:1]


def rulers_of(result: Sweep) -> list[Ruler]:
    """Return the x axis and, if a second key has several values, the y axis."""
    if not isinstance(result, Sweep):
        raise InputError(f"this plot needs a Sweep, not {quote(type(result).__name__)}.")
    rulers = {key: _ruler(result, key) for key in result.varied}
    drawn = require_plottable({key: len(ruler.values) for key, ruler in rulers.items()})
    return [rulers[key] for key in drawn]


def laid_out(rulers: list[Ruler], column: Any) -> Floats:
    """Arrange a number for each row by [x] or by [y, x], with NaN where there is no row."""
    table = np.full([len(ruler.values) for ruler in reversed(rulers)], np.nan)
    table[tuple(ruler.index for ruler in reversed(rulers))] = column
    return table


def marked_axes(ax: Axes | None, rulers: list[Ruler]) -> Axes:
    """Return `ax`, or new axes, with the keys along them."""
    ax = ax or new_figure().add_subplot()
    for ruler, axis in zip(rulers, (ax.xaxis, ax.yaxis), strict=False):
        ruler.mark(axis)
    return ax


def draw_boundary(ax: Axes, rulers: list[Ruler], scale: Floats) -> None:
    """Draw where `scale` passes 1, if it does: upright lines for one key, a contour for two."""
    # A scale goes as a power of most keys, so its logarithm is the better one to interpolate.
    level = np.log(scale.clip(1e-9, 1e9))
    if not (level < 0).any() or not (level >= 0).any():
        return
    if len(rulers) == 2:
        x, y = (ruler.places for ruler in rulers)
        ax.contour(x, y, np.ma.masked_invalid(level), levels=[0], colors="black", linewidths=1.5)
    else:
        for place in _crossings(rulers[0], level):
            ax.axvline(place, color="black", linewidth=1.5)
    ax.plot([], [], color="black", linewidth=1.5, label=BOUNDARY)


def legend_above(ax: Axes) -> None:
    """Put the legend where it hides nothing."""
    if ax.get_legend_handles_labels()[1]:
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=4,
            fontsize="small",
            frameon=False,
            columnspacing=1,
            handlelength=1.2,
        )


def _ruler(result: Sweep, key: str) -> Ruler:
    column = [row[key] for row in result.rows]
    values = sorted(set(column), key=lambda value: place_in_order((value,)))
    has_words = any(isinstance(value, str) for value in values)
    places = np.array(range(len(values)) if has_words else values, dtype=float)
    positions = {value: position for position, value in enumerate(values)}
    return Ruler(result.label(key), values, places, np.array([positions[x] for x in column]))


def _crossings(ruler: Ruler, level: Floats) -> Floats:
    even = np.log(ruler.places) if ruler.logarithmic else ruler.places
    known = ~np.isnan(level)
    even, level = even[known], level[known]
    before = np.flatnonzero(np.diff(level >= 0))
    slopes = np.diff(level)[before] / np.diff(even)[before]
    found: Floats = even[before] - level[before] / slopes
    return np.exp(found) if ruler.logarithmic else found


def _draw_map(ax: Axes, rulers: list[Ruler], scale: Floats) -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import LogLocator

    # White is the boundary, and half the capacity is as red as twice the capacity is blue.
    positive = scale[np.isfinite(scale) & (scale > 0)]
    spread = np.exp(np.abs(np.log(positive)).max(initial=np.log(2)))
    x, y = (ruler.edges for ruler in rulers)
    colours = {"cmap": "RdBu", "norm": LogNorm(1 / spread, spread), "rasterized": True}
    mesh = ax.pcolormesh(x, y, scale.clip(1 / spread, spread), **colours)  # type: ignore[arg-type]
    ticks = LogLocator(subs=(1, 2, 5) if spread < 100 else (1,))
    ax.figure.colorbar(mesh, ax=ax, label=_SCALE, ticks=ticks, format="%g").minorticks_off()
