"""What an import gathers, and how it is written as a switch file with its notes as comments."""

import json
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import starmap
from typing import NamedTuple

from capacity.support.text import printable

# A link's keys, with values as a switch file writes them.
Keys = dict[str, str | float | list[float] | list[str]]
# A latitude and a longitude, in degrees.
Place = tuple[float, float]


class DraftLink(NamedTuple):
    """A link, and a remark for the end of its line."""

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
    bare_lengths: bool = False  # Whether any length came with no unit.


class DraftNetwork(NamedTuple):
    """What a network's file has and a switch's has not. A node's place may be unknown."""

    swapping: str
    nodes: dict[str, Place | None]


class Draft(NamedTuple):
    """A switch or a network as it was imported.

    Attributes:
        demands: The traffic. If there is none, there are `groups`.
        groups: Lists of users, or "all". Within each, every pair gets a placeholder rate.
    """

    origin: str
    name: str | None
    links: list[DraftLink]
    network: DraftNetwork | None
    demands: list[Demand]
    groups: Sequence[list[str] | str]
    slot: str | None
    notes: Notes


def short(number: float) -> str:
    """Write a number without the noise that sums and changes of unit leave in its last digits."""
    return f"{number:.12g}"


PLACEHOLDER_RATE = 0.001

_WIDTH = 98


def switch_text(draft: Draft) -> str:
    """Return the TOML."""
    heading = [*_wrapped(f"Imported from {draft.origin}."), "", *note_lines(draft.notes)]
    top = [f"# {line}".rstrip() for line in heading]
    if draft.name is not None:
        top.append(f"name = {_value(draft.name)}")
    if draft.network is not None:
        top += [f"swapping = {_value(draft.network.swapping)}", "q = 1  # A placeholder"]
    if draft.slot is not None:
        top.append(f"slot = {_value(draft.slot)}  # A placeholder")
    blocks = ["\n".join(top)]
    if draft.network is not None:
        blocks.append("\n".join(["[nodes]", *starmap(_node, draft.network.nodes.items())]))
    blocks.append("\n".join(["[links]", *starmap(_entry, draft.links)]))
    blocks += map(_every_pair, draft.groups)
    blocks += map(_request, draft.demands)
    return "\n\n".join(blocks) + "\n"


def note_lines(notes: Notes) -> list[str]:
    """Return the notes as two lists, each under its heading."""
    lines = []
    for heading, sentences in (("Assumed:", notes.assumed), ("Ignored:", notes.ignored)):
        if sentences:
            lines.append(heading)
        for sentence in dict.fromkeys(sentences):
            lines += _wrapped(sentence, initial_indent="- ", subsequent_indent="  ")
    return lines


def _wrapped(text: str, initial_indent: str = "", subsequent_indent: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(
        _WIDTH, initial_indent, subsequent_indent, break_on_hyphens=False, break_long_words=False
    )
    return wrapper.wrap(_one_line(text))


def _one_line(text: str) -> str:
    """Keep a file's own words inside the comment that quotes them."""
    return printable(" ".join(text.split()))


def _entry(name: str, keys: Keys, remark: str = "") -> str:
    """Return the line of a link or a node."""
    key = name if re.fullmatch("[A-Za-z][A-Za-z0-9_-]*", name) else _value(name)
    table = ", ".join(f"{key} = {_value(value)}" for key, value in keys.items())
    comment = f"  # {_one_line(remark)}" if remark else ""
    return f"{key} = {{ {table} }}{comment}" if keys else f"{key} = {{}}"


def _node(name: str, place: Place | None) -> str:
    return _entry(name, {"latitude": place[0], "longitude": place[1]} if place else {})


def _every_pair(users: list[str] | str) -> str:
    rate = f"rate = {PLACEHOLDER_RATE}  # A placeholder"
    return f"[[requests]]\nusers = {_value(users)}\neach = 2\n{rate}"


def _request(demand: Demand) -> str:
    return f"[[requests]]\nusers = {_value(demand.users)}\nrate = {_value(demand.rate)}"


def _value(value: object) -> str:
    """JSON's numbers, strings and lists are TOML's too, once all control codes are spelt out."""
    text = json.dumps(value, ensure_ascii=False)
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08x}" for letter in text)
