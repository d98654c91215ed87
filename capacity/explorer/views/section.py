"""A slice of the region, with the load on it and the first slice behind."""

from dataclasses import replace
from typing import Any

import numpy as np
from bokeh.core.properties import value
from bokeh.models import (
    BasicTicker,
    Column,
    ColumnDataSource,
    CustomJS,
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
from capacity.explorer.draft import Settings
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
            ColumnDataSource({"x": [], "y": [], "tip": []}, name=name)
            for name in ("first", "now", "load")
        )
        self._facets = ColumnDataSource(self._facet_columns(None), name="facets")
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
        # An edge is too thin to point at, so a wide and unseen line lies along each.
        facets = plot.segment("x0", "y0", "x1", "y1", line_width=12, alpha=0, source=self._facets)
        for renderers, name, side in (
            ([vertices, load], "rates", "above"),
            ([facets], "facet", "below"),
        ):
            hover = HoverTool(renderers=[*renderers], tooltips=[(name, "@tip")], visible=False)
            hover.update(line_policy="interp", attachment=side)
            plot.add_tools(hover)
        plot.js_on_change("tags", CustomJS(code="cb_obj.reset.emit()"))
        self._edge, self._corners, self._dot = now.glyph, vertices.glyph, load.glyph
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

    @property
    def _unit(self) -> str:
        return "Hz" if self._seconds else "a slot"

    def reset_view(self) -> None:
        """Undo any zoom. Only the browser can, and it does whenever the plot's tags change."""
        self.plot.tags = [*self.axes, self._unit]

    def show_load(self, switch: Switch) -> None:
        """Mark the load, and name the axes."""
        self._seconds = switch.slot_seconds
        point = switch.rates[list(self.axes)] / (self._seconds or 1)
        place = np.append(point, 0.5)[None, :2]
        self._load.data = self._columns(place, switch)
        unit = self._unit
        for axis, request in zip((self.plot.xaxis, self.plot.yaxis), self.axes, strict=False):
            text = f"{label(switch.request_names[request], 26)} ({unit})"
            if getattr(axis.axis_label, "text", None) != text:  # A new label lays all out again.
                axis.axis_label = PlainText(text=text)  # Bokeh looks for TeX in a bare string.

    def show_verdict(self, feasible: bool | None) -> None:
        """Colour the load."""
        self._dot.fill_color = {True: GREEN, False: VERMILION, None: GREY}[feasible]

    def fade(self) -> None:
        """Mark the slice as that of an earlier switch."""
        self._edge.update(line_alpha=0.2, fill_alpha=0.05)
        self._corners.update(line_alpha=0.2, fill_alpha=0.2)
        self._facets.data = self._facet_columns(None)
        self.show_verdict(None)

    def show(self, region: Region | None) -> None:
        """Draw the slice as it now is. If it is only a part, its edge is dashed."""
        whole = region is None or region.converged
        self._now.data = self._outline(region)
        self._edge.update(line_dash="solid" if whole else "dashed", line_alpha=1, fill_alpha=0.18)
        self._corners.update(line_alpha=1, fill_alpha=1)
        self._facets.data = self._facet_columns(region)
        self._now_item.label = value("servable" if whole else "proved servable")

    def show_first(self, region: Region | None) -> None:
        """Draw the slice of the switch as it was opened."""
        whole = region is None or region.converged
        self._first.data = self._outline(region)
        self._first_item.label = value("at first" if whole else "proved at first")

    def rates_at(self, switch: Switch, x: float, y: float) -> Settings:
        """Return the settings that move the load to a point, or none if it is outside the axes."""
        ranges: tuple[Any, Any] = self.plot.x_range, self.plot.y_range
        if not all(each.start <= at <= each.end for each, at in zip(ranges, (x, y), strict=True)):
            return []
        unit = "Hz" if switch.slot else ""
        return [
            (f"{switch.request_names[request]}.rate", written(rounded(max(rate, 0)), unit))
            for request, rate in zip(self.axes, (x, y), strict=False)
        ]

    def _outline(self, region: Region | None) -> dict[str, Any]:
        if region is None or not len(region.vertices):
            return {"x": [], "y": [], "tip": []}
        # The first switch may differ from the present one in whether a slot has a length.
        seconds = (region.switch.slot_seconds or self._seconds) if self._seconds else 1
        vertices = region.vertices / seconds
        if self._flat:
            bar = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * [vertices.max(), 1]
            return self._columns(bar, region.switch)
        across, up = (vertices - vertices.mean(axis=0)).T
        return self._columns(vertices[np.argsort(np.arctan2(up, across))], region.switch)

    def _columns(self, points: Floats, switch: Switch) -> dict[str, Any]:
        names = [label(switch.request_names[axis], 26) for axis in self.axes]
        tips = [
            ", ".join(f"{name} {x:.4g} {self._unit}" for name, x in zip(names, at, strict=False))
            for at in points
        ]
        return {"x": points[:, 0].tolist(), "y": points[:, 1].tolist(), "tip": tips}

    def _facet_columns(self, region: Region | None) -> dict[str, list[Any]]:
        """Give each facet's two ends, which are the vertices with least slack, and its formula."""
        columns: dict[str, list[Any]] = {key: [] for key in ("x0", "y0", "x1", "y1", "tip")}
        if region is None or len(region.vertices) < 2:
            return columns
        seconds = self._seconds or 1.0
        caveat = "" if region.converged else ", of the part that is proved servable"
        for facet in region.facets:
            ends = region.vertices[np.argsort(-region.vertices @ facet.weights)[:2]] / seconds
            place = [ends[0, 0], 0, ends[0, 0], 1] if self._flat else ends.ravel()
            tip = f"{replace(facet, bound=facet.bound / seconds)} {self._unit}{caveat}"
            for column, entry in zip(columns.values(), [*map(float, place), tip], strict=True):
                column.append(entry)
        return columns


def _item(text: str, renderer: Any) -> LegendItem:
    return LegendItem(label=value(text), renderers=[renderer])


def _from_zero() -> DataRange1d:
    return DataRange1d(start=0, range_padding=0.3)
