"""What every plot shares: colours, legible labels, and saving. Matplotlib loads on first use."""

from __future__ import annotations

import os
import re
import shutil
import sys
import unicodedata
import warnings
from contextlib import suppress
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from capacity.support.errors import InputError
from capacity.support.output import PathLike, replacing, require_writable
from capacity.support.text import listing, printable, quote

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.text import Text

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#666666"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY)

_FORMATS = (".png", ".svg", ".pdf")


def new_figure(width: float = 6.4, height: float = 4.4) -> Figure:
    """Return a figure that needs no display and that pyplot does not keep alive."""
    _import_matplotlib()
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def literal(name: str, *, most: int = 40) -> str:
    """Return a user's name as a label that matplotlib shows as written."""
    # Names of request types often differ only in their last user, so the middle is what goes.
    half = (most - 1) // 2
    short = name if len(name) <= most else f"{name[:half]}…{name[-half:]}"
    label = printable(short).replace("$", r"\$")
    # A legend leaves out labels that start with an underscore.
    return f"\u200b{label}" if label.startswith("_") else label


def require_plot_path(path: PathLike) -> None:
    """Raise now if a figure could not be saved at `path` later."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf.")
    require_writable(path)


def save_figure(figure: Figure, path: PathLike) -> None:
    """Save as PNG, SVG or PDF, by the ending of `path`."""
    from matplotlib import rc_context

    require_plot_path(path)
    with replacing(path) as draft, rc_context({"text.usetex": False}):
        make_legible(figure, allow_tex=False)
        ending = Path(path).suffix[1:].lower()
        figure.savefig(draft, format=ending, dpi=160)


def _import_matplotlib() -> None:
    """Matplotlib will not load if MPLBACKEND names a backend that it lacks, and we need none."""
    if "matplotlib" in sys.modules or not os.environ.get("MPLBACKEND"):
        return
    backend = os.environ.pop("MPLBACKEND")
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = backend


_MATH = re.compile(r"(?<!\\)\$.*?\$")
_UNSAFE_IN_TEX = re.compile(r"[^ -~\n]|[_^%&#~<>|{}]|\\(?!\$)")

# A figure may be drawn on in several calls, and a name must keep its number through them.
_stand_ins: WeakKeyDictionary[Any, dict[str, str]] = WeakKeyDictionary()


def make_legible(figure: Any, *, allow_tex: bool = True) -> None:
    """Give each text a font that has its characters, and use LaTeX only where it will work.

    Characters that no installed font has are replaced by a number, which one warning explains.
    """
    from matplotlib.text import Text

    has_tex = allow_tex and shutil.which("latex") is not None
    stand_ins = _stand_ins.setdefault(figure, {})
    known = len(stand_ins)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_minor_ticks(1)  # Ticks that are made later copy the first one's style.
    for text in figure.findobj(Text):
        if not has_tex or _UNSAFE_IN_TEX.search(_MATH.sub("", text.get_text())):
            text.set_usetex(False)
        if not text.get_text().isascii():
            _find_glyphs(text, stand_ins)
    if len(stand_ins) > known:
        key = [f"{number} for {quote(name)}" for name, number in stand_ins.items()]
        warnings.warn(
            f"no installed font has the characters of some names, so the plot shows "
            f"{listing(key, most=20)}. Install a font that has them, such as Noto Sans CJK, and "
            "delete the list of fonts in matplotlib's cache folder.",
            stacklevel=1,
        )


def _find_glyphs(text: Text, stand_ins: dict[str, str]) -> None:
    from matplotlib import font_manager

    # One font for the whole text, since a label with a formula in it cannot mix fonts.
    needed = {letter for letter in text.get_text() if unicodedata.category(letter)[0] != "C"}
    missing = _lacking(font_manager.findfont(text.get_fontproperties()), frozenset(needed))
    if not missing:
        return
    family = _family_with(frozenset(needed), tuple(text.get_fontfamily()))
    if family is not None:
        text.set_fontfamily(family)
        return
    pieces = []
    for is_missing, letters in groupby(text.get_text(), missing.__contains__):
        run = "".join(letters)
        pieces.append(stand_ins.setdefault(run, f"[{len(stand_ins) + 1}]") if is_missing else run)
    text.set_text("".join(pieces))


def _family_with(needed: frozenset[str], preferred: tuple[str, ...]) -> str | None:
    from matplotlib.font_manager import fontManager

    # Matplotlib's "Last Resort" claims every character, and draws each as a box.
    upright = [font for font in fontManager.ttflist if font.style == "normal"]
    fonts = [font for font in upright if "lastresort" not in font.name.lower().replace(" ", "")]
    fonts.sort(key=lambda font: (font.name not in preferred, "Sans" not in font.name, font.name))
    return next((font.name for font in fonts if not _lacking(font.fname, needed)), None)


@lru_cache(maxsize=4096)
def _lacking(path: str, letters: frozenset[str]) -> frozenset[str]:
    """Return the letters that the font in a file cannot draw."""
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(str(path))
    except (OSError, RuntimeError):  # It was removed or damaged after matplotlib listed it.
        return letters
    return frozenset(letter for letter in letters if not font.get_char_index(ord(letter)))
