"""Arguments and options that several commands share, and their parsers."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from capacity.files.switch_file import load
from capacity.model import Rates, Switch
from capacity.model.settings import apply, read_value, replacements
from capacity.support.errors import InputError, located
from capacity.support.text import quote

_VECTOR = "in the file's order (0.2,0.1) or by name (ab=0.2,bc=120Hz)"


def vector_option(flag: str, meaning: str) -> object:
    """Declare an option that takes one number for each request type."""
    return typer.Option(flag, metavar="LIST", help=f"{meaning}, {_VECTOR}.", show_default=False)


SwitchArgument = Annotated[
    str,
    typer.Argument(
        metavar="SWITCH",
        help="A TOML or JSON switch file, - for standard input, or example:NAME.",
        show_default=False,
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key everywhere (q=1) or in one place (alice.p=0.9). Repeatable.",
        show_default=False,
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
RatesOption = Annotated[str | None, vector_option("--rates", "Rates in place of the file's")]
DirectionOption = Annotated[
    str | None, vector_option("--direction", "The direction, if not the file's rates")
]
PlotOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Draw a .png, .svg or .pdf.", show_default=False),
]
TimeLimitOption = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS", help="Stop after this long with the bounds reached.", show_default=False
    ),
]


def open_switch(source: str, settings: list[str] | None) -> Switch:
    """Load the SWITCH argument and apply each `--set`."""
    switch = load(source)
    if not settings:
        return switch
    with located("--set"):
        changed = apply(switch, [_setting(text) for text in settings])
    for replacement in replacements(switch, changed):
        warnings.warn(f"--set {replacement}.", stacklevel=1)
    return changed


def parse_vector(text: str | None) -> Rates | None:
    """Split "0.2,0.1" into a list, or "ab=0.2,bc=0.1" into a mapping, of unread text."""
    if text is None:
        return None
    entries = text.strip().removeprefix("[").removesuffix("]").split(",")
    if "=" not in text:
        return entries
    named: dict[str, float | str] = {}
    for entry in text.split(","):
        name, equals, value = entry.rpartition("=")
        if not equals:
            raise InputError(f"{quote(text)} names some values and not others. Name all, or none.")
        if name in named:
            raise InputError(f"{quote(text)} gives {quote(name)} twice.")
        named[name] = value
    return named


def _setting(text: str) -> tuple[str, object]:
    key, equals, value = text.rpartition("=")
    if not equals:
        raise InputError(f"expected KEY=VALUE, such as q=1 or alice.p=0.9, not {quote(text)}.")
    return key, read_value(key, value)
