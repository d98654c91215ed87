"""One open tab: each change of the user's starts the questions again."""

from functools import partial

from bokeh.document import Document
from bokeh.events import Event, Tap
from bokeh.models.widgets import Button

from capacity.explorer.answers import answers
from capacity.explorer.draft import Draft
from capacity.explorer.focus import Focus
from capacity.explorer.page import Page
from capacity.explorer.worker import Worker
from capacity.model import Switch
from capacity.support.errors import InputError


class Visit:
    """Joins a page's controls to the work in the background."""

    def __init__(self, switch: Switch, focus: Focus, document: Document) -> None:
        self._page = Page(switch, focus, self._set)
        self._worker = worker = Worker(document.add_next_tick_callback)
        section = self._page.section
        section.plot.on_event(Tap, self._clicked)
        for place, menu in enumerate(section.menus):
            menu.on_change("value", partial(self._axis_chosen, place))
        self._page.diagram.on_click(self._page.controls.choose_link)
        reset = Button(name="reset", label="Start again", margin=0, height=28)
        reset.on_click(lambda: self._study(self._page.first))
        document.add_root(reset)
        self._page.add_to(document)
        document.on_session_destroyed(lambda context: worker.stop())
        self._study(self._page.draft)

    def _set(self, key: str, text: str) -> None:
        self._study(self._page.draft.changed(key, text))

    def _clicked(self, tap: Event) -> None:
        if not isinstance(tap, Tap) or tap.x is None or tap.y is None:
            return
        draft = self._page.draft
        try:
            for key, text in self._page.section.rates_at(draft.switch, tap.x, tap.y).items():
                draft = draft.changed(key, text)
        except InputError as error:
            self._page.show_status(f"The load was not moved: {error}")
        else:
            self._study(draft)

    def _axis_chosen(self, place: int, attr: str, old: str, new: str) -> None:
        other = self._page.section.menus[1 - place]
        if other.value == new:
            other.value = old  # The axes swap, and that change comes here in its turn.
        else:
            self._study(self._page.draft)

    def _study(self, draft: Draft) -> None:
        """Show a changed switch, and start answering its questions in the background."""
        page, axes = self._page, self._page.section.axes
        page.show_draft(draft)
        first, known = page.first.switch, page.first_slices.get(axes)
        has_first = draft.switch is first or (known is not None and not known.timed_out)
        job = answers(draft.switch, axes, None if has_first else first)
        self._worker.start(job, page.show, page.finish)
