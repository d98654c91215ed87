"""A network's map: links by utilisation, the bottleneck, and the routes of one request."""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
from bokeh.models import (
    ColumnDataSource,
    DataRange1d,
    HoverTool,
    LinearColorMapper,
    PrintfTickFormatter,
    TapTool,
)
from bokeh.models.annotations import ColorBar
from bokeh.palettes import interp_palette
from bokeh.plotting import figure
from bokeh.transform import transform

from capacity.analysis.margins.binding import binding_parts, priced_shares
from capacity.analysis.margins.check import Check
from capacity.analysis.margins.evidence import Inequality
from capacity.analysis.margins.plan import RouteRate
from capacity.explorer.focus import Focus
from capacity.explorer.knobs import Kind
from capacity.explorer.views.markup import FADING, label
from capacity.model import Network
from capacity.model.network.layout import link_curves, node_positions
from capacity.support.arrays import Floats
from capacity.support.figures import GREEN, VERMILION

# A map with more nodes than this is taller, and its marks are smaller.
_FEW_NODES = 30
_INK = "#1c1e21"
_BLUES = interp_palette(("#c3d3e0", "#3d8fc4", "#062f5e"), 64)

# In pixels: the width of a letter and the height of a line of a node's name, and its gap from it.
_LETTER, _LINE, _GAP = 5.8, 13, 7
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0))


class NetworkMap:
    """The nodes at their places, and a line for each link."""

    def __init__(self, network: Network, focus: Focus) -> None:
        self._network, self._focus = network, focus
        self._check: Check | None = None
        self._halos = _halos(network, None)
        self._points = node_positions(network)
        self._few = len(network.nodes) <= _FEW_NODES
        tallest = 430 if self._few else 600
        self._pixels_a_unit = 0.7 * tallest
        self._links, self._targets, self._nodes, self._names, self._routes = (
            ColumnDataSource(name=name) for name in ("links", "targets", "nodes", "names", "taken")
        )
        self._colours = LinearColorMapper(palette=_BLUES, low=0, high=100)
        self._draw()
        # A long, thin network would leave the plot mostly empty.
        height = int(tallest * np.clip(1.3 * np.ptp(self._points[:, 1]), 0.6, 1))
        self.root = plot = figure(
            name="diagram",
            height=height,
            sizing_mode="stretch_width",
            x_range=DataRange1d(range_padding=0.22),
            y_range=DataRange1d(range_padding=0.16),
            match_aspect=True,
            tools="pan,wheel_zoom,reset",
            toolbar_location="right",
            outline_line_color=None,
            min_border=0,
            stylesheets=[FADING],
        )
        plot.toolbar.logo = None
        plot.axis.visible = plot.grid.visible = False
        self._add_glyphs()
        bar = ColorBar(color_mapper=self._colours, title="pairs used", height=8, padding=4)
        bar.update(formatter=PrintfTickFormatter(format="%.3g%%"), title_text_font_style="normal")
        plot.add_layout(bar, "below")
        self._bar = bar

    def _add_glyphs(self) -> None:
        plot, links, nodes = self.root, self._links, self._nodes
        lines = partial(plot.multi_line, "xs", "ys", line_cap="round")
        lines(color=VERMILION, alpha="halo", line_width=17, source=links)
        lines(color=transform("used", self._colours), line_width="width", source=links)
        for colour, width in (("white", 9), (GREEN, 6)):  # Dots leave the link's colour to be seen.
            lines(color=colour, line_width=width, line_dash=[0, 14], source=self._routes)
        # A link is too thin to point at, so a wide and unseen line lies along its middle.
        targets = lines(line_width=14, alpha=0, source=self._targets)
        plot.scatter("x", "y", size=26, color=VERMILION, alpha="halo", source=nodes)
        dots = plot.scatter("x", "y", size="size", fill_color="fill", color=_INK, source=nodes)
        targets.nonselection_glyph = dots.nonselection_glyph = None
        names = plot.text(
            "x",
            "y",
            "name",
            x_offset="across",
            y_offset="down",
            anchor="center",
            text_font_size="11px",
            text_font_style="style",
            text_color=_INK,
            source=self._names,
        )
        names.glyph.update(background_fill_color="white", background_fill_alpha=0.7)
        self._pointed_at: list[Any] = [targets, dots]
        tips = [("link", "@name"), ("between", "@between"), ("pairs used", "@used")]
        plot.add_tools(HoverTool(renderers=[targets], tooltips=tips, visible=False))
        tips = [("node", "@name"), ("q", "@q")]
        plot.add_tools(HoverTool(renderers=[dots], tooltips=tips, visible=False))

    def on_click(self, choose: Callable[[Kind, int], None]) -> None:
        """Pass each link or node that is clicked to `choose`. Zooming then names more nodes."""

        def selected(kind: Kind, source: Any, attr: str, old: list[int], new: list[int]) -> None:
            if new:
                choose(kind, new[0])
                source.selected.indices = []

        self.root.add_tools(TapTool(renderers=[*self._pointed_at], visible=False))
        self._targets.selected.on_change("indices", partial(selected, "link", self._targets))
        self._nodes.selected.on_change("indices", partial(selected, "node", self._nodes))
        self.root.y_range.on_change("end", self._zoomed)

    def show(self, network: Any, check: Check | None, bottleneck: Inequality | None) -> None:
        """Draw the network with the utilisation of `check`."""
        if _coordinates(network) != _coordinates(self._network):
            self._points = node_positions(network)
        self._network, self._check = network, check
        self._halos = _halos(network, bottleneck)
        self._bar.title = f"pairs used {check._plan.where}" if check is not None else "pairs used"
        self._draw()

    def show_focus(self, focus: Focus) -> None:
        """Mark the link and the node that are chosen, and the routes of the type that is."""
        self._focus = focus
        self._draw()

    def _draw(self) -> None:
        network, check, (link_halos, node_halos) = self._network, self._check, self._halos
        curves = link_curves(network, self._points)
        utilisation = {} if check is None else check.utilisation or {}
        used = 100 * np.array([utilisation.get(name, 0.0) for name in network.link_names])
        # Where pairs seldom meet every link is nearly idle, and a scale to 100% would show nothing.
        self._colours.high = top = float(used.max()) if 0 < used.max() < 25 else 100.0
        self._links.data = _lines(curves) | {
            "used": used.tolist(),
            "width": (1.5 + 5 * used / top).tolist(),
            "halo": link_halos.tolist(),
        }
        self._targets.data = _lines([curve[3:-3] for curve in curves]) | {
            "name": [label(name, 60) for name in network.link_names],
            "between": [label(" and ".join(link.between or ()), 80) for link in network.links],
            "used": [f"{share:.3g}%" if utilisation else "not known" for share in used],
        }
        taken = {network.link_index(name) for route in self._chosen_routes for name in route.links}
        self._routes.data = _lines([curves[link] for link in sorted(taken)])
        users = {node for nodes in network.request_nodes for node in nodes}
        nodes, size = range(len(network.nodes)), 11 if self._few else 8
        self._nodes.data = {
            "x": self._points[:, 0].tolist(),
            "y": self._points[:, 1].tolist(),
            "name": [label(name, 60) for name in network.node_names],
            "q": [f"{q:.4g}" for q in network.node_q],
            "fill": [self._fill(node, users) for node in nodes],
            "size": [size + 4 * (node in self._chosen_users) for node in nodes],
            "halo": node_halos.tolist(),
        }
        self._name_the_nodes()

    @property
    def _chosen_routes(self) -> list[RouteRate]:
        if self._check is None or self._focus.request < 0:
            return []
        name = self._network.request_names[self._focus.request]
        return [route for route in self._check.routes if route.request == name]

    @property
    def _chosen_users(self) -> tuple[int, ...]:
        return () if self._focus.request < 0 else self._network.request_nodes[self._focus.request]

    def _fill(self, node: int, users: Collection[int]) -> str:
        return GREEN if node in self._chosen_users else _INK if node in users else "white"

    def _zoomed(self, attr: str, old: float, new: float) -> None:
        shown: Any = self.root.y_range
        pixels_a_unit = ((self.root.height or 0) - 55) / (shown.end - shown.start or math.nan)
        if abs(pixels_a_unit / self._pixels_a_unit - 1) > 0.05:  # NaN is not.
            self._pixels_a_unit = pixels_a_unit
            self._name_the_nodes()

    def _name_the_nodes(self) -> None:
        """Put each name where it covers no other name or node. The most telling go first."""
        network, focus = self._network, self._focus
        chosen = {focus.node, *(network.link_ends[focus.link] if focus.link >= 0 else ())}
        binding = {k for j in np.flatnonzero(self._halos[0] > 0.1) for k in network.link_ends[j]}
        degree = np.bincount(np.ravel(network.link_ends), minlength=len(network.nodes))
        order = sorted(
            range(len(network.nodes)),
            key=lambda k: (
                k not in self._chosen_users,
                k not in chosen,
                k not in binding,
                -degree[k],
            ),
        )
        centres = self._points * self._pixels_a_unit
        on_links = np.concatenate(link_curves(network, centres))
        boxes = np.hstack([centres, np.full_like(centres, 4)])  # A centre, then half of the size.
        across, rows = self._points[:, 0] / (self._points[:, 0].max() or 1), []
        for node in order[:200]:  # No more can fit.
            name = label(network.node_names[node], 18)
            half = np.array([_LETTER * len(name), _LINE]) / 2
            # Beside an outermost node, a name could run off a narrow plot.
            outward = -1 if across[node] < 0.2 else 1 if across[node] > 0.8 else None
            offsets = [np.array(side) * (half + _GAP) for side in _SIDES if side[0] != outward]
            free = [
                offset
                for offset in offsets
                if not _covered(centres[node] + offset, half + boxes[:, 2:], boxes[:, :2])
            ]
            if free:
                offset = min(free, key=lambda each: _covered(centres[node] + each, half, on_links))
                boxes = np.vstack([boxes, [*(centres[node] + offset), *half]])
                style = "bold" if node in chosen else "normal"
                rows.append((name, *self._points[node], offset[0], -offset[1], style))
        keys = ("name", "x", "y", "across", "down", "style")
        self._names.data = {key: [row[k] for row in rows] for k, key in enumerate(keys)}


def _halos(network: Network, bottleneck: Inequality | None) -> tuple[Floats, Floats]:
    """Return how strongly to mark each link and each node: by its share of the bottleneck."""
    links, nodes = np.zeros(len(network.links)), np.zeros(len(network.nodes))
    if bottleneck is None or not bottleneck.bound:
        return links, nodes
    if (shares := priced_shares(network, bottleneck._witness)) is not None:
        links, nodes = shares
    else:
        requests = np.flatnonzero(bottleneck.weights).tolist()
        named_links, named_nodes = binding_parts(network, requests, None)
        links[named_links], nodes[named_nodes] = 1, 1
    largest = max(links.max(), nodes.max()) or 1.0
    return 0.55 * np.sqrt(links / largest), 0.55 * np.sqrt(nodes / largest)


def _covered(centre: Floats, half: Floats, points: Floats) -> int:
    """Count the points within `half` of a centre, both across and up."""
    return int((np.abs(points - centre) < half).all(axis=1).sum())


def _lines(curves: list[Floats]) -> dict[str, Any]:
    return {key: [curve[:, k].tolist() for curve in curves] for k, key in enumerate(("xs", "ys"))}


def _coordinates(network: Network) -> list[tuple[float | None, float | None]]:
    return [(node.latitude, node.longitude) for node in network.nodes]
