"""The switch as the page has changed it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from capacity.model import Switch, values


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

    def changed(self, key: str, text: str) -> "Draft":
        """Set a key as `--set` does, or raise `InputError`."""
        field = key.rpartition(".")[2].strip().casefold()
        if key.strip().casefold() == "load":
            draft = Draft(self.unscaled, values.non_negative(text, "load"))
        elif field == "rate":  # A rate means what it says, so the load starts again from 1.
            draft = Draft(self.switch.with_settings({key: text}))
        else:
            draft = Draft(self.unscaled.with_settings({key: _value(field, text)}), self.load)
        _ = draft.switch  # Scaling can fail too.
        return draft


def _value(field: str, text: str) -> object:
    if field == "pairs":
        return text.strip(" []").split(",")
    return None if text.strip().casefold() == "none" else text
