"""The page: where each answer goes. The same one is served and saved."""

from importlib import resources
from itertools import zip_longest
from typing import Any

from bokeh.core.properties import Bool, Int, String
from bokeh.core.templates import get_env
from bokeh.document import Document
from bokeh.events import ConnectionLost, DocumentReady
from bokeh.model import DataModel
from bokeh.models import CustomJS
from bokeh.models.widgets import Button

from capacity.analysis.design.sensitivity import Sensitivity
from capacity.analysis.geometry.region import Region
from capacity.analysis.margins.check import Check
from capacity.analysis.margins.evidence import Inequality
from capacity.analysis.margins.margin import Margin
from capacity.explorer.answers import Answer, Axes, Topic
from capacity.explorer.draft import Draft
from capacity.explorer.focus import Focus
from capacity.explorer.knobs import parts_by_kind
from capacity.explorer.views import handout, words
from capacity.explorer.views.control import Change
from capacity.explorer.views.controls import Controls
from capacity.explorer.views.diagram import Diagram
from capacity.explorer.views.markup import fade, tag, text_box
from capacity.explorer.views.network_map import NetworkMap
from capacity.explorer.views.section import Section
from capacity.model import Network, Switch
from capacity.support.text import count, printable

_FOLDER = resources.files("capacity.explorer")
TEMPLATE = get_env().from_string(_FOLDER.joinpath("page.html").read_text("utf-8"))
_SCRIPT = _FOLDER.joinpath("page.js").read_text("utf-8")

_BUTTONS = {"undo": "Undo", "redo": "Redo", "reset": "Start again"}

# The boxes of text that each topic fills.
_BOXES: dict[Topic, tuple[str, ...]] = {
    "check": ("verdict", "routes"),
    "margin": ("margin", "bottleneck"),
    "ceiling": ("ceiling",),
    "slice": ("caption",),
    "file": ("file",),
    "improve": ("improve",),
}
_ANSWER_BOXES = [name for names in _BOXES.values() for name in names]


class Shared(DataModel):
    """What page.js and the server tell each other.

    Attributes:
        sent, received: The user's actions that the browser has sent, and that the server has taken.
        refusals: The changes that were refused.
        file: The text of the switch file. The browser holds it, so a download needs no server.
        file_is_current: False from a change until its file is written.
    """

    sent = Int(default=0)
    received = Int(default=0)
    refusals = Int(default=0)
    file = String(default="")
    file_is_current = Bool(default=False)


class Page:
    """Every part of the page. With no `change`, it only shows.

    Attributes:
        first: The switch as it was opened.
        first_slices: Its slices, as far as they are known.
    """

    def __init__(self, first: Draft, focus: Focus, change: Change | None) -> None:
        self.draft = self.first = first
        self.first_slices: dict[Axes, Region] = {}
        self.section = Section(self.first.switch, focus.axes)
        switch = first.switch
        self.diagram = NetworkMap(switch, focus) if isinstance(switch, Network) else Diagram(switch)
        self.controls = Controls(self.draft, focus, change)
        self.buttons = {
            name: Button(name=name, html_id=name, label=label, margin=0, height=28)
            for name, label in _BUTTONS.items()
            if change is not None
        }
        self.shared: Any = Shared(name="shared")  # Its properties read as plain values.
        boxes = (*_ANSWER_BOXES, "status", "notice", "commands")
        self._text = {name: text_box(name) for name in boxes}
        self._text["status"].tags = [self.shared]  # That puts it in the document.
        if change is not None:
            self.diagram.on_click(self.controls.choose)
            for kind in parts_by_kind(switch):
                self.controls.on_choice(kind, self._show_focus)
        self._check: Check | None = None
        self._bottleneck: Inequality | None = None
        self._pending: set[Topic] = set()
        self._frame: tuple[Axes, bool] | None = None
        self._variables = {
            "summary": _summary(switch),
            "live": change is not None,
            "noun": "network" if isinstance(switch, Network) else "switch",
        }

    @property
    def focus(self) -> Focus:
        """What the user has chosen to look at."""
        chosen = self.controls.chosen
        return Focus(self.section.axes, chosen("link"), chosen("type"), chosen("node"))

    def add_to(self, document: Document) -> None:
        """Fill a document. Bokeh ignores any handler of clicks that is added after this."""
        document.title = printable(self.first.switch.name or type(self.first.switch).__name__)
        document.template = TEMPLATE
        document.template_variables.update(self._variables, script=_SCRIPT)
        views = (self.section.root, self.diagram.root, self.controls.root)
        for root in (*self._text.values(), *views, *self.buttons.values()):
            document.add_root(root)
        document.config.update(reconnect_session=False, notify_connection_status=False)
        start = 'explorer.start(Bokeh.documents[0].get_model_by_name("shared"))'
        document.js_on_event(DocumentReady, CustomJS(code=start))
        document.js_on_event(ConnectionLost, CustomJS(code="explorer.disconnect()"))

    def show_draft(self, draft: Draft) -> None:
        """Show a switch, and fade the answers until its own come."""
        self.draft, switch, axes = draft, draft.switch, self.section.axes
        self._pending = set(_BOXES)
        self.show_status("Working…")
        self.shared.file_is_current = False
        for part in (*(self._text[name] for name in _ANSWER_BOXES), self.diagram.root):
            fade(part, True)
        self.controls.show(draft)
        self.section.show_load(switch)
        self.section.fade()
        frame = axes, switch.slot is None
        if frame != self._frame:  # What is drawn is of other types, or in other units.
            self._frame = frame
            self.section.reset_view()
            self.section.show(None)
            self.section.show_first(self.first_slices.get(axes))
        self._text["commands"].text = handout.commands(switch, axes)

    def show(self, answer: Answer) -> None:
        """Put an answer in its place."""
        topic, result = answer
        self._pending.discard(topic)
        if isinstance(result, Region) and result.switch is self.first.switch:
            self.first_slices[self.section.axes] = result
            self.section.show_first(result)
        if topic in _BOXES:
            for name, markup in zip_longest(_BOXES[topic], _worded(result), fillvalue=""):
                self._text[name].update(text=markup, css_classes=[])
        if topic == "check":
            self._check = result if isinstance(result, Check) else None
            self.section.show_verdict(getattr(result, "feasible", None))
            self._show_routes()
        elif topic == "margin":
            self._bottleneck = getattr(result, "bottleneck", None)
        elif topic == "file":
            self.shared.update(file=result if isinstance(result, str) else "", file_is_current=True)
        elif topic == "slice":
            self.section.show(result if isinstance(result, Region) else None)
        if topic in ("check", "margin") and self._pending.isdisjoint(("check", "margin")):
            self.diagram.show(self.draft.switch, self._check, self._bottleneck)
            fade(self.diagram.root, False)

    def _show_focus(self) -> None:
        if isinstance(self.diagram, NetworkMap):
            self.diagram.show_focus(self.focus)
        self._show_routes()

    def _show_routes(self) -> None:
        if self._check is not None and isinstance(self.draft.switch, Network):
            self._text["routes"].text = words.routes(self._check, self.focus.request)

    def finish(self, failure: Exception | None) -> None:
        """End the work. After a failure, no answer for an earlier switch is left standing."""
        if failure is None:
            self.show_status("Up to date.")
            return
        for topic in list(self._pending):
            self.show(Answer(topic, RuntimeError(f"internal failure: {failure!r}.")))
        self.show_status(f"Stopped by {failure!r}.")

    def show_status(self, text: str) -> None:
        """Say whether more is to come."""
        self._text["status"].text = tag("p", text, "status note")

    def show_notice(self, text: str) -> None:
        """Say what a button or a click did, where the controls may not show it."""
        self._text["notice"].text = tag("p", text, "status note")


def _worded(result: object) -> list[str]:
    """Return the markup for the boxes of a result's topic."""
    match result:
        case Check():
            return [words.verdict(result)]
        case Margin():
            return [words.margin(result), words.bottleneck(result)]
        case Region():
            return [words.caption(result)]
        case Sensitivity():
            return [words.improvements(result)]
        case str():
            return [handout.switch_file(result)]
        case float() | None:
            return [words.ceiling(result)]
    return [tag("p", f"No answer: {result}", "error")]


def _summary(switch: Switch) -> str:
    sizes = f"{count(len(switch.links), 'link')}, {count(len(switch.requests), 'request type')}."
    if isinstance(switch, Network):
        sizes = f"{count(len(switch.nodes), 'node')}, {sizes}"
    if not switch.rates.all():
        return f"{sizes} Types that had no rate start at 0."
    return sizes
