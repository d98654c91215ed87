"""What every plot shares: colours, literal labels, and saving. Matplotlib loads on first use."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from capacity.support.errors import InputError
from capacity.support.lettering import make_legible
from capacity.support.output import PathLike, replacing, require_writable
from capacity.support.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
