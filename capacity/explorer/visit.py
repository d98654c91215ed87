"""One open tab: each change of the user's starts the questions again."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bokeh.document import Document
from bokeh.events import Event, Tap

from capacity.explorer.answers import answers
from capacity.explorer.draft import Draft, History, Settings, Step
from capacity.explorer.edits import warning_of
from capacity.explorer.focus import Focus
from capacity.explorer.page import Page
from capacity.explorer.views.control import GATHERING
from capacity.explorer.worker import Worker
from capacity.support.errors import InputError


class TabState(NamedTuple):
    """All that a tab needs to carry on after it is reloaded."""

    first: Draft
    history: History
    focus: Focus


class Visit:
    """Joins a page's controls to the work in the background. Each new state goes to `keep`."""

    def __init__(
        self, state: TabState, document: Document, keep: Callable[[TabState], None]
    ) -> None:
        self._history, self._document, self._keep = state.history, document, keep
        self._page = page = Page(state.first, state.focus, self._set)
        self._worker = worker = Worker(document.add_next_tick_callback)
        page.section.plot.on_event(Tap, self._clicked)
        for place, menu in enumerate(page.section.menus):
            menu.on_change("value", partial(self._axis_chosen, place))
        page.buttons["undo"].on_click(self._undo)
        page.buttons["redo"].on_click(self._redo)
        page.buttons["reset"].on_click(self._start_again)
        page.shared.on_change("sent", self._acknowledge)
        page.add_to(document)
        document.on_session_destroyed(lambda context: worker.stop())
        self._study(self._history)

    def _set(self, settings: Settings, drag: object = None) -> None:
        before = self._history.draft
        try:
            draft = before.changed(settings)
        except InputError:
            self._page.shared.refusals += 1
            raise
        change = ", ".join(f"{key} = {text}" for key, text in settings)
        self._study(self._history.after(Step(draft, change), drag))
        self._page.controls.warn(warning_of(settings, before.switch, draft.switch))

    def _undo(self) -> None:
        if len(self._history.done) > 1:  # A second click can arrive before the button is disabled.
            self._study(self._history.undo(), f"Undid {self._history.done[-1].change}.")

    def _redo(self) -> None:
        if self._history.undone:
            self._study(self._history.redo(), f"Redid {self._history.undone[-1].change}.")

    def _start_again(self) -> None:
        self._study(self._history.after(Step(self._page.first, "Start again")))

    def _clicked(self, tap: Event) -> None:
        if not isinstance(tap, Tap) or tap.x is None or tap.y is None:
            return
        try:
            if settings := self._page.section.rates_at(self._history.draft.switch, tap.x, tap.y):
                self._set(settings)
        except InputError as error:
            self._page.show_notice(f"The load was not moved: {error}")

    def _axis_chosen(self, place: int, attr: str, old: str, new: str) -> None:
        other = self._page.section.menus[1 - place]
        if other.value == new:
            other.value = old  # The axes swap, and that change comes here in its turn.
        else:
            self._study(self._history)

    def _acknowledge(self, attr: str, old: int, new: int) -> None:
        """Tell the browser that its actions have been taken, after any slider that is gathering."""
        self._remember()
        self._document.add_timeout_callback(
            lambda: self._page.shared.update(received=new), 2 * GATHERING
        )

    def _remember(self) -> None:
        self._keep(TabState(self._page.first, self._history, self._page.focus))

    def _study(self, history: History, notice: str = "") -> None:
        """Show the present switch, and start answering its questions in the background."""
        self._history, draft = history, history.draft
        self._remember()
        page, axes = self._page, self._page.section.axes
        page.show_draft(draft)
        page.show_notice(notice)
        page.buttons["undo"].disabled = len(history.done) == 1
        page.buttons["redo"].disabled = not history.undone
        first, known = page.first.switch, page.first_slices.get(axes)
        has_first = draft.switch is first or (known is not None and not known.timed_out)
        job = answers(draft.switch, axes, None if has_first else first)
        self._worker.start(job, page.show, page.finish)
