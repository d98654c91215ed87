"""A slice of the region, with the load on it and the first slice behind."""

from typing import Any

import numpy as np
from bokeh.core.properties import value
from bokeh.models import (
    BasicTicker,
    Column,
    ColumnDataSource,
    DataRange1d,
    HoverTool,
    PlainText,
    PrintfTickFormatter,
    Range1d,
    Row,
)
from bokeh.models.annotations import Legend, LegendItem
from bokeh.plotting import figure

from capacity.analysis.geometry.region import Region
from capacity.explorer.answers import Axes
from capacity.explorer.knobs import rounded, written
from capacity.explorer.views.markup import label, menu
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.figures import BLUE, GREEN, GREY, VERMILION


class Section:
    """Two types' rates against each other. The region of a switch with one type is a bar."""

    def __init__(self, switch: Switch, axes: Axes) -> None:
        self._flat, self._seconds = len(axes) == 1, switch.slot_seconds
        self._first, self._now, self._load = (
            ColumnDataSource(_columns(np.empty((0, 2))), name=name)
            for name in ("first", "now", "load")
        )
        self.plot = plot = figure(
            name="plot",
            height=410,
            sizing_mode="stretch_width",
            x_range=_from_zero(),
            y_range=Range1d(start=-0.7, end=1.7) if self._flat else _from_zero(),
            tools="xpan,xwheel_zoom,reset" if self._flat else "pan,wheel_zoom,box_zoom,reset",
            toolbar_location="above",
            min_border_right=20,
        )
        plot.toolbar.logo = None
        plot.xaxis.ticker = BasicTicker(desired_num_ticks=4)
        plot.axis.formatter = PrintfTickFormatter(format="%.6g")
        plot.axis.axis_label_text_font_style = "normal"
        plot.yaxis.visible = plot.ygrid.visible = not self._flat
        first = plot.patch(
            "x", "y", color=GREY, fill_alpha=0.07, line_alpha=0.4, source=self._first
        )
        now = plot.patch("x", "y", color=BLUE, fill_alpha=0.18, line_width=2, source=self._now)
        vertices = plot.scatter("x", "y", size=5, color=BLUE, source=self._now)
        plot.scatter([0], [0], alpha=0)  # With no slice, the axes still have a scale.
        load = plot.scatter("x", "y", size=13, color=GREY, line_color="white", source=self._load)
        tips = [("rates", "@rates")]
        plot.add_tools(HoverTool(renderers=[vertices, load], tooltips=tips, visible=False))
        self._edge, self._dot = now.glyph, load.glyph
        self._now_item = _item("servable", now)
        self._first_item = _item("at first", first)
        items = [self._now_item, self._first_item, _item("load", load)]
        legend = Legend(items=items, orientation="horizontal", location="left", margin=2)
        legend.update(border_line_color=None, label_text_font_size="11px", spacing=8, padding=2)
        plot.add_layout(legend, "below")
        names = dict(enumerate(switch.request_names))
        titles = () if self._flat else ("Across", "Up")
        self.menus = [menu(title, names, axis) for title, axis in zip(titles, axes, strict=False)]
        choice = [] if self._flat else [Row(children=[*self.menus], sizing_mode="stretch_width")]
        self.root = Column(name="section", children=[*choice, plot], sizing_mode="stretch_width")

    @property
    def axes(self) -> Axes:
        """The positions of the types that are drawn."""
        return tuple(int(each.value) for each in self.menus) or (0,)

    def show_load(self, switch: Switch) -> None:
        """Mark the load, and name the axes."""
        self._seconds = switch.slot_seconds
        point = switch.rates[list(self.axes)] / (self._seconds or 1)
        place = np.append(point, 0.5)[None, :2]
        self._load.data = _columns(place, len(point))
        unit = "Hz" if switch.slot else "a slot"
        for axis, request in zip((self.plot.xaxis, self.plot.yaxis), self.axes, strict=False):
            text = f"{label(switch.request_names[request], 26)} ({unit})"
            if getattr(axis.axis_label, "text", None) != text:  # A new label lays all out again.
                axis.axis_label = PlainText(text=text)  # Bokeh looks for TeX in a bare string.

    def show_verdict(self, feasible: bool | None) -> None:
        """Colour the load."""
        self._dot.fill_color = {True: GREEN, False: VERMILION, None: GREY}[feasible]

    def fade(self) -> None:
        """Mark the slice as that of an earlier switch."""
        self._edge.line_alpha = 0.2
        self.show_verdict(None)

    def show(self, region: Region | None) -> None:
        """Draw the slice as it now is. If it is only a part, its edge is dashed."""
        whole = region is None or region.converged
        self._now.data = self._outline(region)
        self._edge.update(line_dash="solid" if whole else "dashed", line_alpha=1.0)
        self._now_item.label = value("servable" if whole else "proved servable")

    def show_first(self, region: Region | None) -> None:
        """Draw the slice of the switch as it was opened."""
        whole = region is None or region.converged
        self._first.data = self._outline(region)
        self._first_item.label = value("at first" if whole else "proved at first")

    def rates_at(self, switch: Switch, x: float, y: float) -> dict[str, str]:
        """Return the settings that move the load to a point of the plot."""
        unit = "Hz" if switch.slot else ""
        return {
            f"{switch.request_names[request]}.rate": written(rounded(max(rate, 0)), unit)
            for request, rate in zip(self.axes, (x, y), strict=False)
        }

    def _outline(self, region: Region | None) -> dict[str, Any]:
        if region is None or not len(region.vertices):
            return _columns(np.empty((0, 2)))
        # The first switch may differ from the present one in whether a slot has a length.
        seconds = (region.switch.slot_seconds or self._seconds) if self._seconds else 1
        vertices = region.vertices / seconds
        if self._flat:
            return _columns(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * [vertices.max(), 1], 1)
        across, up = (vertices - vertices.mean(axis=0)).T
        return _columns(vertices[np.argsort(np.arctan2(up, across))])


def _item(text: str, renderer: Any) -> LegendItem:
    return LegendItem(label=value(text), renderers=[renderer])


def _from_zero() -> DataRange1d:
    return DataRange1d(start=0, range_padding=0.3)


def _columns(points: Floats, axes: int = 2) -> dict[str, Any]:
    rates = [", ".join(f"{rate:.4g}" for rate in point[:axes]) for point in points]
    return {"x": points[:, 0].tolist(), "y": points[:, 1].tolist(), "rates": rates}
