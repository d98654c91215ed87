"""The page: where each answer goes. The same one is served and saved."""

from importlib import resources
from itertools import zip_longest

from bokeh.core.templates import get_env
from bokeh.document import Document

from capacity.analysis.design.sensitivity import Sensitivity
from capacity.analysis.geometry.region import Region
from capacity.analysis.margins.check import Check
from capacity.analysis.margins.margin import Margin
from capacity.explorer.answers import Answer, Axes, Topic
from capacity.explorer.draft import Draft
from capacity.explorer.focus import Focus
from capacity.explorer.views import handout, words
from capacity.explorer.views.control import Change
from capacity.explorer.views.controls import Controls
from capacity.explorer.views.diagram import Diagram
from capacity.explorer.views.markup import tag, text_box
from capacity.explorer.views.section import Section
from capacity.model import Switch
from capacity.support.text import count, printable

TEMPLATE = get_env().from_string(
    resources.files("capacity.explorer").joinpath("page.html").read_text("utf-8")
)

# The boxes of text that each topic fills.
_BOXES: dict[Topic, tuple[str, ...]] = {
    "check": ("verdict",),
    "margin": ("margin", "bottleneck"),
    "slice": ("caption",),
    "file": ("file",),
    "improve": ("improve",),
}
_ANSWER_BOXES = [name for names in _BOXES.values() for name in names]


class Page:
    """Every part of the page. With no `change`, it only shows.

    Attributes:
        first: The switch as it was opened.
        first_slices: Its slices, as far as they are known.
    """

    def __init__(self, switch: Switch, focus: Focus, change: Change | None) -> None:
        self.draft = self.first = Draft.of(switch)
        self.first_slices: dict[Axes, Region] = {}
        self.section = Section(self.first.switch, focus.axes)
        self.diagram = Diagram(self.first.switch)
        self.controls = Controls(self.draft, focus, change)
        self._text = {name: text_box(name) for name in (*_ANSWER_BOXES, "status", "commands")}
        self._pending: set[Topic] = set()
        self._frame: tuple[Axes, bool] | None = None
        self._variables = {"summary": _summary(switch), "live": change is not None}

    def add_to(self, document: Document) -> None:
        """Fill a document. Bokeh ignores any handler of clicks that is added after this."""
        document.title = printable(self.first.switch.name or "Switch")
        document.template = TEMPLATE
        document.template_variables.update(self._variables)
        views = (self.section.root, self.diagram.root, self.controls.root)
        for root in (*self._text.values(), *views):
            document.add_root(root)

    def show_draft(self, draft: Draft) -> None:
        """Show a switch, and fade the answers until its own come."""
        self.draft, switch, axes = draft, draft.switch, self.section.axes
        self._pending = set(_BOXES)
        self.show_status("Working…")
        for name in _ANSWER_BOXES:
            self._text[name].css_classes = ["stale"]
        self.controls.show(draft)
        self.section.show_load(switch)
        self.section.fade()
        frame = axes, switch.slot is None
        if frame != self._frame:  # What is drawn is of other types, or in other units.
            self._frame = frame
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
            self.section.show_verdict(getattr(result, "feasible", None))
        elif topic == "margin":
            self.diagram.show(self.draft.switch, getattr(result, "bottleneck", None))
        elif topic == "slice":
            self.section.show(result if isinstance(result, Region) else None)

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
    return [tag("p", f"No answer: {result}", "error")]


def _summary(switch: Switch) -> str:
    sizes = f"{count(len(switch.links), 'link')}, {count(len(switch.requests), 'request type')}."
    if any(request.rate is None for request in switch.requests):
        return f"{sizes} Types that had no rate start at 0."
    return sizes
