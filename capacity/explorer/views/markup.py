"""Text on the page. Whatever a user wrote passes through `tag` or `label`."""

import html
from importlib import resources
from typing import Any

from bokeh.models.ui import UIElement
from bokeh.models.widgets import Div, Select

from capacity.support.text import printable

_FOLDER = resources.files("capacity.explorer.views")
_STYLE = _FOLDER.joinpath("text.css").read_text("utf-8")
COMPACT = _FOLDER.joinpath("inputs.css").read_text("utf-8")

# The delay keeps a quick answer from flickering.
FADING = ":host(.stale) { opacity: 0.3; transition: opacity 0s 0.15s; }"


def tag(name: str, text: str, kind: str = "") -> str:
    """Return an element of the class `kind` that shows `text` as written, or nothing if empty."""
    return f'<{name} class="{kind}">{html.escape(printable(text))}</{name}>' if text else ""


def label(name: str, most: int) -> str:
    """Shorten a name for a plot. Names often differ only at their ends, so the middle goes."""
    text, half = printable(name), (most - 1) // 2
    return text if len(text) <= most else f"{text[:half]}…{text[-half:]}"


def text_box(name: str | None = None, text: str = "") -> Div:
    """Return a place for markup, in which dollar signs are not mathematics."""
    return Div(
        name=name,
        text=text,
        disable_math=True,
        sizing_mode="stretch_width",
        margin=0,
        stylesheets=[_STYLE, FADING],
    )


def fade(part: UIElement, stale: bool) -> None:
    """Mark a box or a plot as showing an earlier switch, or else as up to date."""
    part.css_classes = ["stale"] if stale else []


def menu(title: str, options: dict[int, str], chosen: int) -> Select:
    """Return a menu whose values are positions, written as text."""
    labelled: list[Any] = [(str(place), label(name, 60)) for place, name in options.items()]
    return Select(
        title=title,
        options=labelled,
        value=str(chosen),
        sizing_mode="stretch_width",
        margin=(4, 2),
        stylesheets=[COMPACT],
    )
