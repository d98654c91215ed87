"""The control for one key: a slider and a box, or a menu of words. A refusal shows beneath it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from bokeh.models import Column, Row
from bokeh.models.widgets import Select, Slider, TextInput

from capacity.explorer import knobs
from capacity.explorer.draft import Settings
from capacity.explorer.knobs import Knob
from capacity.explorer.views.markup import COMPACT, tag, text_box
from capacity.support.errors import InputError

# Takes settings, and the drag that they are part of or None. It raises `InputError` to refuse them.
Change = Callable[[Settings, object], None]

# A drag sends a value for each stop. Those that arrive within this many milliseconds count as one,
# so that none queue up behind a large switch, which takes a tenth of a second to rebuild.
GATHERING = 10

# The title is the whole key, for screen readers. The eye has the field's name beside the slider.
_UNSEEN_TITLE = "label { position: absolute; width: 1px; overflow: hidden; opacity: 0; }"


class Control:
    """One key. The slider moves over a list of stops, which is what makes a log scale."""

    def __init__(self, knob: Knob, change: Change | None) -> None:
        self._knob, self._change = knob, change
        self._stops: list[float] = []
        self._echo = self._gathering = False
        self._drag = object()
        self._slider = Slider(start=0, end=1, value=0, step=1, show_value=False, tooltips=False)
        self._slider.update(sizing_mode="stretch_width", align="center", margin=(0, 14, 0, 6))
        words: list[Any] = [*knobs.WORDS.get(knob.field, ())]
        self._box = Select(options=words) if words else TextInput()
        self._box.update(title=knob.key, width=100, margin=(2, 0))
        self._box.stylesheets = [COMPACT, _UNSEEN_TITLE]
        self._message = text_box()
        name = text_box(text=tag("span", knob.field, "key"))
        name.update(sizing_mode=None, width=84, align="center")
        row = Row(children=[name, self._slider, self._box], sizing_mode="stretch_width")
        self.root = Column(children=[row, self._message], sizing_mode="stretch_width")
        self.root.css_classes = [f"key-{knob.field}"]
        self._slider.disabled = self._box.disabled = change is None
        if change is not None:
            self._slider.on_change("value", self._slid)
            self._slider.on_change("value_throttled", self._released)
            self._box.on_change("value", self._typed)
        self.show(knob)

    def show(self, knob: Knob) -> None:
        """Show a value, without taking that for the user's change."""
        if not self._reaches(knob):
            self._stops = knobs.stops(knob)
        self._knob = knob
        with self._echoing():
            self._box.value, self._message.text = knob.text, ""
            self._box.css_classes = []
            if isinstance(self._box, TextInput):
                self._box.placeholder = f"varies ({knob.unit})" if knob.unit else "varies"
            self._slider.tags = [knob.key, knob.text or "varies"]  # page.js reads these out.
            self._slider.visible = knob.amount is not None
            self._box.sizing_mode = None if knob.amount else "stretch_width"
            if knob.amount is not None and not self._gathering:
                nearest = np.abs(np.subtract(self._stops, knob.amount[0])).argmin()
                self._slider.update(end=len(self._stops) - 1, value=int(nearest))

    @contextmanager
    def _echoing(self) -> Iterator[None]:
        self._echo = True
        try:
            yield
        finally:
            self._echo = False

    def _reaches(self, knob: Knob) -> bool:
        """Tell whether the stops in hand still suit the value."""
        if not self._stops or knob.amount is None or self._knob.amount is None:
            return False
        (number, unit), (last, last_unit) = knob.amount, self._knob.amount
        if unit != last_unit:
            return False
        # Stops around zero were a guess at the scale.
        return number in self._stops or (last > 0 and self._stops[0] < number < self._stops[-1])

    def _slid(self, attr: str, old: float, new: float) -> None:
        if not (self._echo or self._gathering) and self._slider.document:
            self._gathering = True
            self._slider.document.add_timeout_callback(self._take_the_slider, GATHERING)

    def _released(self, attr: str, old: float, new: float) -> None:
        self._take_the_slider()
        self._drag = object()

    def _take_the_slider(self) -> None:
        moved, self._gathering = self._gathering, False
        if moved and self._stops:
            stop = self._stops[min(round(self._slider.value), len(self._stops) - 1)]
            self._ask_for(knobs.written(stop, self._knob.unit), self._drag)

    def _typed(self, attr: str, old: str, new: str) -> None:
        if not self._echo and not self._ask_for(self._knob.with_unit(new), None):
            self._box.css_classes = ["refused"]

    def _ask_for(self, text: str, drag: object) -> bool:
        """Ask for a value, and tell whether it was taken."""
        try:
            if self._change is not None:
                self._change([(self._knob.key, text)], drag)
        except InputError as error:
            still = f"It is still {self._knob.text}." if self._knob.text else "Nothing was changed."
            self._message.text = tag("p", f"{error} {still}", "error")
            return False
        return True
