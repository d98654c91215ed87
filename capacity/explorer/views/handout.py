"""What to take away: the switch file, and the commands that reproduce the page from it."""

from capacity.explorer.answers import Axes
from capacity.explorer.views.markup import tag
from capacity.model import Network, Switch

_FILE = "switch.toml"
_LINES_SHOWN = 200

# Double quotes are the only ones that sh, cmd.exe and PowerShell share. Inside them, one shell or
# another still acts on each of these characters.
_UNQUOTABLE = frozenset('"“”„$`\\%!')


def switch_file(text: str) -> str:
    """Show the start of the file."""
    lines = text.splitlines()
    if len(lines) > _LINES_SHOWN:
        lines[_LINES_SHOWN:] = [f"... and {len(lines) - _LINES_SHOWN:,} more lines."]
    return tag("pre", "\n".join(lines), "file")


def commands(switch: Switch, axes: Axes) -> str:
    """List the commands behind each part of the page, then those that validate it and save it."""
    through = f" --axes={_quoted_axes(switch, axes)}" if len(axes) > 1 else ""
    lines = [
        f"capacity check {_FILE}",
        f"capacity margin {_FILE}",
        f"capacity region {_FILE}{through}",
        f"capacity sensitivity {_FILE}",
        *([f"capacity failures {_FILE}"] if isinstance(switch, Network) else []),
        f"simulate validate {_FILE} --seed 1",
        f"capacity explore {_FILE} --out page.html",
    ]
    return "".join(tag("code", line) for line in lines)


def _quoted_axes(switch: Switch, axes: Axes) -> str:
    """Name the axes so that any shell passes them on unchanged, or else give their numbers."""
    names = [switch.request_names[axis] for axis in axes]
    letters = "".join(names)
    if "," in letters or not letters.isprintable() or not _UNQUOTABLE.isdisjoint(letters):
        names = [_position(switch, axis) for axis in axes]
    return f'"{",".join(names)}"'


def _position(switch: Switch, axis: int) -> str:
    """Write a position so that it is not also the name of a type, which would prevail."""
    text = str(axis)
    while text in switch.request_names:
        text = f"0{text}"
    return text
