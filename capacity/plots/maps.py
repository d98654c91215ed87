"""A map of a network, with its links coloured by utilisation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from capacity.analysis.margins.check import Check
from capacity.analysis.margins.margin import Margin
from capacity.model import Network, Switch
from capacity.model.network.layout import link_curves, node_positions
from capacity.model.vectors import require_network
from capacity.support.arrays import Floats
from capacity.support.figures import GREY, literal, make_legible, new_figure

# Where a label may go, as seen from its node, in order of preference.
_SIDES = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
_SPACE_BETWEEN_NAMES = (-4, 0, 4, 0)
# A dot's radius and edge, and the white outline of a name, in points.
_DOT_REACH = 5.0
_ACROSS, _UP = {1: "left", 0: "center", -1: "right"}, {1: "bottom", 0: "center", -1: "top"}


def network(result: Check | Margin | Switch, *, ax: Any = None) -> Any:
    """Draw the network of a check or a margin, with its links by utilisation; or a bare network.

    Nodes are at their coordinates, and any that have none are placed near their neighbours. A name
    that would cover another is left out, and those at the fullest links are placed first.
    """
    answer = result if isinstance(result, Check | Margin) else None
    drawn = require_network(answer.switch if answer is not None else result, "a map")
    points = node_positions(drawn)
    if ax is None:
        ax = _new_axes(points)
    ax.set_aspect("equal")
    ax.set_axis_off()
    (left, bottom), (right, top) = points.min(axis=0) - 0.09, points.max(axis=0) + 0.09
    ax.set(xlim=(left, right), ylim=(bottom, top))
    shares = np.zeros(len(drawn.links))
    if answer is not None:
        shares = np.array(list((answer.utilisation or {}).values()))
    _draw_links(ax, drawn, points, shares, None if answer is None else answer._plan.where)
    _draw_nodes(ax, drawn, points)
    if drawn.name:
        ax.set_title(literal(drawn.name, most=70))
    _label_nodes(ax, drawn, points, shares)
    return ax


def _new_axes(points: Floats) -> Any:
    """Return axes of the network's shape, with more room for more nodes."""
    inches = min(max(1.3 * math.sqrt(len(points)), 5.5), 20.0)
    width, height = inches * np.maximum(np.ptp(points, axis=0) + 0.18, 0.45) / 1.18
    return new_figure(max(width, 4.0) + 1.2, height + 0.9).add_subplot()


def _draw_links(ax: Any, drawn: Network, points: Floats, shares: Floats, where: str | None) -> None:
    """Draw fuller links darker and thicker. `where` names the rates, and is None for no load."""
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.colors import ListedColormap, Normalize

    curves = link_curves(drawn, points)
    idle = [curve for curve, share in zip(curves, shares, strict=True) if not share]
    plain = ax.add_collection(LineCollection(idle, colors=GREY, linewidths=1.0))
    if where and idle:
        plain.set(linestyle=":", label="unused link")
    if not shares.any():
        return
    # Where pairs seldom meet, every link is nearly idle, and a scale up to 100% would show nothing.
    top = 1.0 if shares.max() > 0.25 else float(shares.max())
    used = [j for j in np.argsort(shares, kind="stable") if shares[j]]
    lines = LineCollection(
        [curves[j] for j in used],
        array=100 * shares[used],
        cmap=ListedColormap(colormaps["magma_r"](np.linspace(0.1, 0.8, 256))),
        norm=Normalize(0, 100 * top),
        linewidths=1.2 + 2.6 * shares[used] / top,
        capstyle="round",
    )
    ax.add_collection(lines)
    inches = ax.figure.get_figheight()
    label = f"pairs used {where} (%)"
    ax.figure.colorbar(lines, ax=ax, label=label, shrink=min(0.9, 3.5 / inches), pad=0.01)


def _draw_nodes(ax: Any, drawn: Network, points: Floats) -> None:
    is_user = np.zeros(len(points), dtype=bool)
    is_user[list({node for users in drawn.request_nodes for node in users})] = True
    size = 36 if len(points) <= 100 else 16
    for chosen, fill, label in ((is_user, "black", "user"), (~is_user, "white", "other node")):
        if chosen.any():
            ax.scatter(*points[chosen].T, size, fill, edgecolors="black", zorder=3, label=label)
    if len(ax.get_legend_handles_labels()[1]) > 1:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)


def _label_nodes(ax: Any, drawn: Network, points: Floats, shares: Floats) -> None:
    """Put each name on the side of its node that covers least, unless every side is taken."""
    from matplotlib.patheffects import withStroke

    style = {
        "textcoords": "offset points",
        "fontsize": 9 if len(points) <= 30 else 8 if len(points) <= 100 else 7,
        "path_effects": [withStroke(linewidth=2.5, foreground="white")],
        "in_layout": False,
        "zorder": 4,
    }
    names = (literal(name, most=24) for name in drawn.node_names)
    labels = [
        ax.annotate(name, point, (0, 0), **style) for name, point in zip(names, points, strict=True)
    ]
    make_legible(ax.figure)
    ax.figure.draw_without_rendering()  # This settles the layout, and so every size.

    # From here on, lengths are in the typographer's points.
    scale = 72 / ax.figure.dpi
    centres = scale * ax.transData.transform(points)
    on_links = np.tile(
        scale * ax.transData.transform(np.concatenate(link_curves(drawn, points))), 2
    )
    taken, near = (np.hstack([centres - reach, centres + reach]) for reach in (_DOT_REACH, 9.0))
    left, _, right, _ = scale * ax.get_window_extent().extents
    for node in _by_importance(drawn, shares):
        size = scale * labels[node].get_window_extent().size
        boxes = {side: _box(centres[node], side, size) for side in _SIDES}
        others = np.delete(taken, node, axis=0)
        free = [side for side, box in boxes.items() if not _overlaps(box, others).any()]
        if not free:
            labels[node].remove()
            continue
        # A name beside another node could be taken for that one's, which is worse than on a link.
        faults = {
            side: _overlaps(boxes[side], on_links).sum() + 5 * _overlaps(boxes[side], near).sum()
            for side in free
        }
        # Past the edge of the axes, a name may be cut off.
        inside = [side for side in free if left <= boxes[side][0] and boxes[side][2] <= right]
        side = min(inside or free, key=faults.__getitem__)
        labels[node].set(position=_offset(side), ha=_ACROSS[side[0]], va=_UP[side[1]])
        taken = np.vstack([taken, boxes[side] + _SPACE_BETWEEN_NAMES])


def _by_importance(drawn: Network, shares: Floats) -> Sequence[int]:
    """Order the nodes by their fullest link, and then by their number of links."""
    fullest, degree = np.zeros(len(drawn.nodes)), np.zeros(len(drawn.nodes))
    for ends in np.array(drawn.link_ends).T:
        np.maximum.at(fullest, ends, shares.round(3))
        np.add.at(degree, ends, 1)
    return [int(node) for node in np.lexsort([-degree, -fullest])]


def _offset(side: tuple[int, int]) -> Floats:
    return np.array([step * (3.0 if all(side) else 5.0) for step in side])


def _box(centre: Floats, side: tuple[int, int], size: Floats) -> Floats:
    """Return a label's left, bottom, right and top, if it is on that side of `centre`."""
    corner = centre + _offset(side) + size * (np.array(side) - 1) / 2
    return np.append(corner, corner + size)


def _overlaps(box: Floats, others: Floats) -> Any:
    return ((box[:2] < others[:, 2:]) & (others[:, :2] < box[2:])).all(axis=1)
