"""What every plot shares: colours, literal labels, and saving. Matplotlib loads on first use."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from capacity.support.errors import InputError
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
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def literal(name: str, *, most: int = 40) -> str:
    """Return a user's name as a label that matplotlib shows as written."""
    short = name if len(name) <= most else f"{name[: most - 1]}…"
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
    require_plot_path(path)
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=160)
