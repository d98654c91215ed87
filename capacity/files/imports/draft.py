"""What an import gathers, and how it is written as a switch file with its notes as comments."""

import json
import re
import textwrap
from dataclasses import dataclass, field
from typing import NamedTuple

from capacity.support.text import printable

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


PLACEHOLDER_RATE = 0.001

_WIDTH = 98


def switch_text(draft: Draft) -> str:
    """Return the TOML."""
    heading = [*_wrapped(f"Imported from {draft.origin}."), "", *note_lines(draft.notes)]
    top = [f"# {line}".rstrip() for line in heading]
    if draft.hub is not None:
        top.append(f"name = {_value(draft.hub)}")
    if draft.slot is not None:
        top.append(f"slot = {_value(draft.slot)}  # A placeholder")
    blocks = ["\n".join(top), "\n".join(["[links]", *map(_link, draft.links)])]
    if draft.demands is None:
        every_pair = '[[requests]]\nusers = "all"\neach = 2'
        blocks.append(f"{every_pair}\nrate = {PLACEHOLDER_RATE}  # A placeholder")
    else:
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


def _link(link: DraftLink) -> str:
    name = link.name if re.fullmatch("[A-Za-z][A-Za-z0-9_-]*", link.name) else _value(link.name)
    keys = ", ".join(f"{key} = {_value(value)}" for key, value in link.keys.items())
    remark = f"  # {_one_line(link.remark)}" if link.remark else ""
    return f"{name} = {{ {keys} }}{remark}"


def _request(demand: Demand) -> str:
    return f"[[requests]]\nusers = {_value(demand.users)}\nrate = {_value(demand.rate)}"


def _value(value: object) -> str:
    """JSON's numbers, strings and lists are TOML's too, once all control codes are spelt out."""
    text = json.dumps(value, ensure_ascii=False)
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08x}" for letter in text)
