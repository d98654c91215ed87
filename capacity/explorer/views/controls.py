"""The controls: of the whole switch, of a link, a node and a type, and a box for any keys."""

from collections.abc import Callable, Sequence

from bokeh.models import Column
from bokeh.models.ui import UIElement
from bokeh.models.widgets import TextInput

from capacity.explorer import knobs
from capacity.explorer.draft import Draft
from capacity.explorer.edits import read_settings
from capacity.explorer.focus import Focus
from capacity.explorer.knobs import Kind, Knob
from capacity.explorer.views.control import Change, Control
from capacity.explorer.views.markup import COMPACT, menu, tag, text_box
from capacity.support.errors import InputError

_EVERY = -1
_SPACED = (12, 0, 4, 0)
_TITLES: dict[Kind, str] = {"link": "Link", "node": "Node", "type": "Request type"}


class Controls:
    """The keys of one part of each kind at a time, so that any switch fits.

    With no `change`, they only show their values.
    """

    def __init__(self, draft: Draft, focus: Focus, change: Change | None) -> None:
        self._draft, self._change = draft, change
        self._whole = _Group(change)
        self._menus, self._groups, self._keys = {}, {}, dict[Kind, list[str]]()
        chosen: dict[Kind, int] = {"link": focus.link, "node": focus.node, "type": focus.request}
        children: list[UIElement] = [self._whole.root]
        for kind, parts in knobs.parts_by_kind(draft.switch).items():
            names = {_EVERY: f"(every {kind})"} | {k: str(parts[k].name) for k in range(len(parts))}
            self._menus[kind] = choice = menu(_TITLES[kind], names, chosen[kind])
            choice.update(margin=_SPACED, disabled=change is None)
            self._groups[kind], self._keys[kind] = _Group(change), []
            children += [choice, self._groups[kind].root]
        self._other = TextInput(
            title="Set any keys, separated by commas", placeholder="such as q=1, lifetime=20 slots"
        )
        self._other.update(sizing_mode="stretch_width", margin=_SPACED, stylesheets=[COMPACT])
        self._message = text_box()
        if change is not None:
            children += [self._other, self._message]
            self._other.on_change("value", self._other_typed)
            for kind in self._menus:
                self.on_choice(kind, lambda: self.show(self._draft))
        self.root = Column(name="controls", children=children, sizing_mode="stretch_width")
        self.show(draft)

    def show(self, draft: Draft) -> None:
        """Bring every control up to date."""
        self._draft = draft
        self._message.text = ""
        self._whole.show(knobs.switch_knobs(draft))
        for kind, parts in knobs.parts_by_kind(draft.switch).items():
            self._keys[kind] = keys = knobs.keys_in_use(draft.switch, kind, self._keys[kind])
            chosen = None if self.chosen(kind) == _EVERY else self.chosen(kind)
            self._groups[kind].show(knobs.part_knobs(parts, chosen, keys))

    def warn(self, text: str) -> None:
        """Say what the last change did besides setting its keys."""
        self._message.text = tag("p", text, "warning")

    def chosen(self, kind: Kind) -> int:
        """Return the position of the part whose keys are shown, or -1 for every one."""
        return int(self._menus[kind].value) if kind in self._menus else _EVERY

    def choose(self, kind: Kind, position: int) -> None:
        """Show the keys of this part."""
        self._menus[kind].value = str(position)

    def on_choice(self, kind: Kind, react: Callable[[], None]) -> None:
        """Call `react` whenever another part of this kind is chosen."""
        self._menus[kind].on_change("value", lambda attr, old, new: react())

    def _other_typed(self, attr: str, old: str, new: str) -> None:
        if not new.strip() or self._change is None:
            return
        try:
            self._change(read_settings(new, self._draft.switch), None)
        except InputError as error:
            self._message.text = tag("p", f"{error} Nothing was changed.", "error")
        else:
            self._other.value = ""


class _Group:
    """The controls of one part."""

    def __init__(self, change: Change | None) -> None:
        self._change = change
        self._controls: dict[str, Control] = {}
        self.root = Column(sizing_mode="stretch_width")

    def show(self, wanted: Sequence[Knob]) -> None:
        """Show these knobs. A control that stays is kept, since it may be in a drag."""
        if list(self._controls) != [knob.key for knob in wanted]:
            self._controls = {
                knob.key: self._controls.get(knob.key) or Control(knob, self._change)
                for knob in wanted
            }
            self.root.children = [control.root for control in self._controls.values()]
        for knob in wanted:
            self._controls[knob.key].show(knob)
