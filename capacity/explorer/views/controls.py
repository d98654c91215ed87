"""The controls: of the whole switch, of a link and of a request type, and a box for any key."""

from collections.abc import Sequence

from bokeh.models import Column
from bokeh.models.widgets import Select, TextInput

from capacity.explorer import knobs
from capacity.explorer.draft import Draft
from capacity.explorer.edits import read_settings
from capacity.explorer.focus import Focus
from capacity.explorer.views.control import Change, Control
from capacity.explorer.views.markup import COMPACT, menu, tag, text_box
from capacity.support.errors import InputError

_EVERY = -1
_SPACED = (12, 0, 4, 0)


class Controls:
    """The keys of one link and one type at a time, so that any switch fits.

    With no `change`, they only show their values.
    """

    def __init__(self, draft: Draft, focus: Focus, change: Change | None) -> None:
        switch = draft.switch
        self._draft, self._change = draft, change
        self._link = menu("Link", _choices("every link", switch.link_names), focus.link)
        types = _choices("every type", switch.request_names)
        self._type = menu("Request type", types, focus.request)
        for each in (self._link, self._type):
            each.update(margin=_SPACED, disabled=change is None)
        self._link_keys: list[str] = []
        self._request_keys: list[str] = []
        self._boxes = [Column(sizing_mode="stretch_width") for _ in range(3)]
        self._groups: list[dict[str, Control]] = [{}, {}, {}]
        self._other = TextInput(
            title="Set any keys, separated by commas", placeholder="such as q=1, lifetime=20 slots"
        )
        self._other.update(sizing_mode="stretch_width", margin=_SPACED, stylesheets=[COMPACT])
        self._message = text_box()
        whole, link, request = self._boxes
        parts = [whole, self._link, link, self._type, request]
        if change is not None:
            parts += [self._other, self._message]
            self._other.on_change("value", self._other_typed)
            for each in (self._link, self._type):
                each.on_change("value", lambda attr, old, new: self.show(self._draft))
        self.root = Column(name="controls", children=[*parts], sizing_mode="stretch_width")
        self.show(draft)

    def show(self, draft: Draft) -> None:
        """Bring every control up to date. One that stays is kept, since it may be in a drag."""
        self._draft, switch = draft, draft.switch
        self._message.text = ""
        self._link_keys = knobs.link_keys(switch.links, self._link_keys)
        self._request_keys = knobs.request_keys(switch.requests, self._request_keys)
        groups = (
            knobs.switch_knobs(draft),
            knobs.part_knobs(switch.links, _chosen(self._link), self._link_keys),
            knobs.part_knobs(switch.requests, _chosen(self._type), self._request_keys),
        )
        for wanted, controls, box in zip(groups, self._groups, self._boxes, strict=True):
            if list(controls) != [knob.key for knob in wanted]:
                controls.clear()
                controls.update({knob.key: Control(knob, self._change) for knob in wanted})
                box.children = [control.root for control in controls.values()]
            for knob in wanted:
                controls[knob.key].show(knob)

    def warn(self, text: str) -> None:
        """Say what the last change did besides setting its keys."""
        self._message.text = tag("p", text, "warning")

    @property
    def chosen(self) -> tuple[int, ...]:
        """The positions of the link and the type whose keys are shown, or -1 for every one."""
        return int(self._link.value), int(self._type.value)

    def choose_link(self, position: int) -> None:
        """Show the keys of this link."""
        self._link.value = str(position)

    def _other_typed(self, attr: str, old: str, new: str) -> None:
        if not new.strip() or self._change is None:
            return
        try:
            self._change(read_settings(new, self._draft.switch), None)
        except InputError as error:
            self._message.text = tag("p", f"{error} Nothing was changed.", "error")
        else:
            self._other.value = ""


def _choices(every: str, names: Sequence[str]) -> dict[int, str]:
    return {_EVERY: f"({every})"} | dict(enumerate(names))


def _chosen(choice: Select) -> int | None:
    return None if int(choice.value) == _EVERY else int(choice.value)
