"""The region in two or three dimensions, with a load and its way to the boundary."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from capacity.analysis.geometry.region import Region
from capacity.support.arrays import Floats
from capacity.support.errors import InputError
from capacity.support.figures import GREY, PALETTE, VERMILION, literal, make_legible, new_figure
from capacity.support.text import listing, quote

# Each region differs in its line as well as its colour, for print in grey.
_LINES = ("-", "--", "-.", ":")
_ON_FACE = 1e-8


def region(regions: Region | Mapping[str, Region], *, ax: Any = None) -> Any:
    """Draw a region of two or three axes, or several by their labels.

    The first region's operating point is marked. A region alone, if it is known in full, also gets
    the ray from the origin through that point, and the facet that the ray meets. For three axes,
    `ax` must be 3-D.
    """
    labelled = _labelled(regions)
    first = next(iter(labelled.values()))
    solid = len(first.axes) == 3
    if ax is None:
        ax = _new_solid_axes() if solid else new_figure(6.0, 4.6).add_subplot()
    elif solid != (ax.name == "3d"):
        needed = 'projection="3d"' if solid else "no projection"
        raise InputError(f"a region of {len(first.axes)} axes needs an ax made with {needed}.")

    point = first.rates[[first.switch.request_index(name) for name in first.axes]]
    frame = _Frame.around(list(labelled.values()), point)
    if solid:
        ax.computed_zorder = False
        ax.view_init(elev=22, azim=66)  # From the diagonal, the ray would be seen end on.
    for (label, each), colour, line in zip(labelled.items(), cycle(PALETTE), cycle(_LINES)):
        faces = [frame.shown(face, each) for face in _faces(each)]
        _fill(ax, faces, colour, line, literal(label) + _remark(each))
    if not np.isnan(point).any():
        if len(labelled) == 1 and first.converged and point.any() and first.volume > 0:
            _draw_ray(ax, first, point, frame)
        load = frame.shown(point[None], first).T
        ax.plot(*load, "o", color="black", label="load", zorder=6, clip_on=False)
    frame.label(ax, first.axes)
    # Above the axes, the legend can cover nothing.
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 0.9 if solid else 1.0), ncols=2, frameon=False
    )
    make_legible(ax.figure)
    return ax


def require_drawable(axes: int) -> None:
    """Refuse a region that has too few or too many axes to draw."""
    if axes not in (2, 3):
        remedy = " Choose two or three with --axes." if axes > 3 else ""
        raise InputError(f"a plot needs two or three request types, and there are {axes}.{remedy}")


def _remark(each: Region) -> str:
    if not len(each.vertices):
        return " (empty)"
    if not each.converged:
        return " (the part proved)"
    return "" if each.note is None else " (flat)"


def _new_solid_axes() -> Any:
    figure = new_figure(5.6, 5.0)
    figure.set_layout_engine("none")  # It misjudges 3-D labels, and shrinks the axes to make room.
    return figure.add_axes((0.14, 0.06, 0.84, 0.89), projection="3d")


def _labelled(regions: Region | Mapping[str, Region]) -> dict[str, Region]:
    given = dict(regions) if isinstance(regions, Mapping) else {"servable rates": regions}
    if not given or not all(isinstance(each, Region) for each in given.values()):
        raise InputError(f"expected a Region, or regions by their labels, not {quote(regions)}.")
    first, *rest = given.values()
    require_drawable(len(first.axes))
    for other in rest:
        if other.axes != first.axes:
            names = f"{listing(first.axes)}, and another has {listing(other.axes)}"
            raise InputError(f"the regions must have the same axes. One has {names}.")
    return {str(label): each for label, each in given.items()}


@dataclass(frozen=True, eq=False)
class _Frame:
    """The units of the axes: hertz if every switch has a slot, and a power of ten for each."""

    hertz: bool
    powers: Sequence[int]
    extent: Floats

    @classmethod
    def around(cls, regions: list[Region], point: Floats) -> _Frame:
        hertz = all(each.switch.slot_seconds for each in regions)
        unscaled = cls(hertz, [0] * len(point), point)
        points = [unscaled.shown(each.vertices, each) for each in regions]
        points.append(unscaled.shown(np.nan_to_num(point), regions[0]))
        extent = np.vstack(points).max(axis=0)
        extent = np.where(extent > 0, extent, extent.max() or 1.0)
        powers = [0 if 0.05 <= most < 1e4 else math.floor(math.log10(most)) for most in extent]
        return cls(hertz, powers, extent / 10.0 ** np.array(powers))

    def shown(self, rates: Floats, of: Region) -> Floats:
        if self.hertz and of.switch.slot_seconds:
            rates = rates / of.switch.slot_seconds
        scaled: Floats = rates / 10.0 ** np.array(self.powers)
        return scaled

    def label(self, ax: Any, names: Sequence[str]) -> None:
        unit = "Hz" if self.hertz else "per slot"
        gap = "\n" if len(names) == 3 else " "
        for axis, name, power, most in zip("xyz", names, self.powers, self.extent, strict=False):
            factor = f"$10^{{{power}}}$ " if power else ""
            text = gap.join([literal(name, most=28), f"({factor}{unit})"])
            ax.set(**{f"{axis}label": text, f"{axis}lim": (0, 1.06 * most)})
        if len(names) == 3:
            ax.set_box_aspect(None, zoom=0.92)
            ax.locator_params(nbins=4)
            ax.grid(False)
            ax.xaxis.labelpad = ax.yaxis.labelpad = ax.zaxis.labelpad = 12
        else:
            ax.spines[["top", "right"]].set_visible(False)


def _faces(each: Region) -> list[Floats]:
    """Return the polygons to fill: the region itself in 2-D, and its faces in 3-D."""
    vertices = each.vertices
    if not len(vertices):
        return []
    if len(each.axes) == 2:
        return [_in_order(vertices)]
    sides = [vertices[vertices[:, axis] == 0] for axis in range(3)]
    return [*map(_in_order, sides), *(_face(each, k) for k in range(len(each.facets)))]


def _face(each: Region, position: int) -> Floats:
    facet = each.facets[position]
    on_face = each.vertices @ facet.weights >= facet.bound * (1 - _ON_FACE)
    return _in_order(each.vertices[on_face])


def _in_order(vertices: Floats) -> Floats:
    """Sort the vertices of a flat convex polygon by their angle about its centre."""
    if len(vertices) < 3:
        return vertices
    centred = (vertices - vertices.mean(axis=0)) / np.maximum(vertices.max(axis=0), 1e-300)
    plane = np.linalg.svd(centred).Vh[:2]
    across, up = plane @ centred.T
    return vertices[np.argsort(np.arctan2(up, across))]


def _fill(ax: Any, faces: list[Floats], colour: str, line: str, label: str) -> None:
    from matplotlib.collections import PolyCollection
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    style: dict[str, Any] = {"edgecolor": colour, "linestyle": line, "label": label}
    if ax.name == "3d":
        ax.add_collection(Poly3DCollection(faces, facecolor=(colour, 0.1), linewidth=1, **style))
    else:
        style |= {"facecolor": (colour, 0.15), "linewidth": 1.6, "clip_on": False}
        ax.add_collection(PolyCollection(faces, **style))


def _what_is_scaled(each: Region) -> str:
    """In a slice the ray scales only the axes' rates, so its multiple is not the load's margin."""
    rates = zip(each.switch.request_names, each.rates, strict=True)
    if not any(rate > 0 for name, rate in rates if name not in each.axes):
        return "load"
    return f"these {'two' if len(each.axes) == 2 else 'three'} rates,\nwith the others held"


def _draw_ray(ax: Any, each: Region, point: Floats, frame: _Frame) -> None:
    loads = [float(facet.weights @ point) / facet.bound for facet in each.facets]
    binding = int(np.argmax(loads))
    face = frame.shown(_face(each, binding), each)
    edge = point / loads[binding]
    if len(point) == 3:
        _fill(ax, [face, face], VERMILION, "-", "binding facet")
    else:
        ax.plot(*face.T, color=VERMILION, linewidth=3, solid_capstyle="butt", label="binding facet")
    ray = frame.shown(np.array([0 * point, np.maximum(point, edge)]), each)
    ax.plot(*ray.T, ":", color=GREY, zorder=4)
    label = f"boundary, at {1 / loads[binding]:.3g} × {_what_is_scaled(each)}"
    style = {"color": "black", "markerfacecolor": "white", "zorder": 5}
    ax.plot(*frame.shown(edge[None], each).T, "D", label=label, **style)
