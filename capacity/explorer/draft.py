"""The switch as the page has changed it, and the history that Undo steps through."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

from capacity.model import Switch, values
from capacity.model.settings import apply, read_value

# Keys and the text of their values, in order.
Settings = Sequence[tuple[str, str]]

# Each step holds a whole switch, which can take some megabytes.
_STEPS_KEPT = 100


@dataclass(frozen=True)
class Draft:
    """A switch and a multiple of its rates, kept apart so that a load of 0 forgets nothing."""

    unscaled: Switch
    load: float = 1.0

    @classmethod
    def of(cls, switch: Switch) -> Self:
        """Start from a switch. Types that have no rate start at zero."""
        zero = "0 Hz" if switch.slot else 0.0
        requests = (replace(r, rate=zero) if r.rate is None else r for r in switch.requests)
        return cls(replace(switch, requests=tuple(requests)))

    @cached_property
    def switch(self) -> Switch:
        """The switch as it now stands."""
        return self.unscaled if self.load == 1 else self.unscaled.with_settings(load=self.load)

    def changed(self, settings: Settings) -> "Draft":
        """Set keys together as `--set` does, or raise `InputError`."""
        switch, load, others = self.unscaled, self.load, []
        if any(field_of(key) == "rate" for key, _ in settings):
            switch, load = self.switch, 1.0  # A rate means what it says, so the load starts again.
        for key, text in settings:
            if key.strip().casefold() == "load":
                load = values.non_negative(text, "load")
            else:
                others.append((key, read_value(key, text)))
        draft = Draft(apply(switch, others) if others else switch, load)
        _ = draft.switch  # Scaling can fail too.
        return draft


def field_of(key: str) -> str:
    """Return a key without its owner, as "p" for "alice.p"."""
    return key.rpartition(".")[2].strip().casefold()


class Step(NamedTuple):
    """A draft, and the change that led to it in words, such as "q = 1"."""

    draft: Draft
    change: str = ""


class History(NamedTuple):
    """The steps that were taken, of which the last is the present, and those that were undone.

    `drag` identifies the drag of a slider that made the last step, if one did.
    """

    done: tuple[Step, ...]
    undone: tuple[Step, ...] = ()
    drag: object = None

    @property
    def draft(self) -> Draft:
        """The present draft."""
        return self.done[-1].draft

    def after(self, step: Step, drag: object = None) -> "History":
        """Take a step, unless it changes nothing. All the moves of one `drag` count as one step."""
        if step.draft == self.draft:
            return self
        earlier = self.done[:-1] if drag is not None and drag is self.drag else self.done
        return History((*earlier[-_STEPS_KEPT:], step), (), drag)

    def undo(self) -> "History":
        """Go back a step. There must be one."""
        return History(self.done[:-1], (*self.undone, self.done[-1]))

    def redo(self) -> "History":
        """Take the last step that was undone again. There must be one."""
        return History((*self.done, self.undone[-1]), self.undone[:-1])
