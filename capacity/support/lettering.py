"""Making a figure's text drawable here, whatever its script and matplotlib's settings."""

from __future__ import annotations

import re
import shutil
import unicodedata
import warnings
from functools import lru_cache
from itertools import groupby
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from capacity.support.text import listing, quote

if TYPE_CHECKING:
    from matplotlib.text import Text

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
