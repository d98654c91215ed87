"""The switch as a star, with the links of the bottleneck marked."""

import math
from collections.abc import Callable, Set

import numpy as np
from bokeh.models import ColumnDataSource, HoverTool, Range1d, TapTool
from bokeh.plotting import figure

from capacity.analysis.margins.check import Check
from capacity.analysis.margins.evidence import Inequality
from capacity.explorer.knobs import Kind
from capacity.explorer.views.markup import FADING, label
from capacity.model import Switch
from capacity.support.figures import BLUE, VERMILION

_PIXELS = 280

# Up to this many names fit horizontally, and this many along the spokes.
_LEVEL_NAMES, _RAY_NAMES = 8, 36


class Diagram:
    """A hub, and a spoke for each link."""

    def __init__(self, switch: Switch) -> None:
        size = len(switch.links)
        self._level = size <= _LEVEL_NAMES
        self._angles = math.pi - 2 * math.pi * np.arange(size) / size
        self._links, self._names = ColumnDataSource(name="links"), ColumnDataSource()
        self.show(switch, None, None)
        half_width = 1.55 if self._level else 1.95
        self.root = plot = figure(
            name="diagram",
            width=_PIXELS,
            height=_PIXELS,
            x_range=Range1d(start=-half_width, end=half_width),
            y_range=Range1d(start=-half_width, end=half_width),
            tools="",
            toolbar_location=None,
            outline_line_color=None,
            min_border=0,
            stylesheets=[FADING],
        )
        plot.axis.visible = plot.grid.visible = False
        links = self._links
        spokes = plot.segment(0, 0, "x", "y", color="colour", line_width="width", source=links)
        dot = min(16, max(400 / size, 3))
        self._users = users = plot.scatter("x", "y", size=dot, color="colour", source=links)
        users.nonselection_glyph = spokes.nonselection_glyph = None
        plot.scatter([0], [0], size=42, color="#3d4650")
        plot.text([0], [0], ["switch"], color="white", text_font_size="11px", anchor="center")
        plot.text(
            "x",
            "y",
            "name",
            angle="angle",
            text_align="align",
            text_baseline="middle",
            text_font_size="11px" if self._level else "10px",
            source=self._names,
        )
        tips = [("link", "@name"), ("p a slot", "@p"), ("in the bottleneck", "@marked")]
        plot.add_tools(HoverTool(renderers=[users], tooltips=tips))

    def on_click(self, choose: Callable[[Kind, int], None]) -> None:
        """Pass the position of each link that is clicked to `choose`."""

        def selected(attr: str, old: list[int], new: list[int]) -> None:
            if new:
                choose("link", new[0])
                self._links.selected.indices = []

        self.root.add_tools(TapTool(renderers=[self._users]))
        self._links.selected.on_change("indices", selected)

    def show(self, switch: Switch, check: Check | None, bottleneck: Inequality | None) -> None:
        """Draw the links as they now are. Only a network's map has a use for `check`."""
        marked = _contested(bottleneck) if bottleneck else set()
        hot = [link in marked for link in range(len(switch.links))]
        thin = 2 if self._level else 0.7
        self._links.data = {
            "x": np.cos(self._angles).tolist(),
            "y": np.sin(self._angles).tolist(),
            "name": [label(name, 60) for name in switch.link_names],
            "p": [f"{p:.4g}" for p in switch.p],
            "marked": ["yes" if each else "no" for each in hot],
            "colour": [VERMILION if each else BLUE for each in hot],
            "width": [3 * thin if each else thin for each in hot],
        }
        rows = [self._name(switch, link) for link in _named(len(hot), marked)]
        columns = map(list, zip(*rows, strict=True))
        self._names.data = dict(zip(("name", "x", "y", "angle", "align"), columns, strict=True))

    def _name(self, switch: Switch, link: int) -> tuple[str, float, float, float, str]:
        name, angle = switch.link_names[link], float(self._angles[link])
        x, y = math.cos(angle), math.sin(angle)
        if self._level:
            text = f"{label(name, 13)}\np = {switch.p[link]:.3g}"
            return text, x, y + (0.3 if y > -0.01 else -0.3), 0.0, "center"
        if x < 0:
            return label(name, 11), 1.12 * x, 1.12 * y, angle + math.pi, "right"
        return label(name, 11), 1.12 * x, 1.12 * y, angle, "left"


def _contested(bottleneck: Inequality) -> set[int]:
    """Return the links that a report names: those that all its types need, or else all theirs."""
    needs = [set(bottleneck.switch.request_links[i]) for i in np.flatnonzero(bottleneck.weights)]
    return set.intersection(*needs) or set.union(*needs)


def _named(size: int, marked: Set[int]) -> list[int]:
    """Choose links whose names have room, those of the bottleneck first."""
    room = math.ceil(size / _RAY_NAMES)
    named, crowded = [], set[int]()
    for link in [*sorted(marked), *range(size)]:
        if link not in crowded:
            named.append(link)
            crowded.update((link + step) % size for step in range(1 - room, room))
    return named
