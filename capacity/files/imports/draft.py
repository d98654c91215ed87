"""What an import gathers on its way to a switch file."""

from dataclasses import dataclass, field
from typing import NamedTuple

# A link's keys, with values as a switch file writes them.
Keys = dict[str, str | float | list[float]]


class DraftLink(NamedTuple):
    """A user's link, and a remark for the end of its line."""

    name: str
    keys: Keys
    remark: str = ""


class Demand(NamedTuple):
    """The rate of one pair of users: a number a slot, or text such as "120 Hz"."""

    users: tuple[str, str]
    rate: float | str


@dataclass
class Notes:
    """Sentences about what was assumed and what was ignored, in the order they arose."""

    assumed: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    encoding: str | None = None  # What was assumed of the file being read, if anything.


class Draft(NamedTuple):
    """A switch as it was imported. Without `demands`, every pair gets a placeholder."""

    origin: str
    hub: str | None
    links: list[DraftLink]
    demands: list[Demand] | None
    slot: str | None
    notes: Notes


def short(number: float) -> str:
    """Write a number without the noise that sums and changes of unit leave in its last digits."""
    return f"{number:.12g}"
