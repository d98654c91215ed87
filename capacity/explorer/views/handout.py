"""What to take away: the switch file, and the commands that reproduce the page from it."""

import base64
import shlex

from capacity.explorer.answers import Axes
from capacity.explorer.views.markup import tag
from capacity.model import Switch

_FILE = "switch.toml"
_LINES_SHOWN = 200


def switch_file(text: str) -> str:
    """Show the file. The link holds all of it, so a download needs no server."""
    address = f"data:application/toml;base64,{base64.b64encode(text.encode()).decode()}"
    lines = text.splitlines()
    if len(lines) > _LINES_SHOWN:
        lines[_LINES_SHOWN:] = [f"... and {len(lines) - _LINES_SHOWN:,} more lines."]
    link = f'<a download="{_FILE}" href="{address}">Download {_FILE}</a>'
    return link + tag("pre", "\n".join(lines), "file")


def commands(switch: Switch, axes: Axes) -> str:
    """List the commands behind each part of the page, then those that validate it and save it."""
    names = [switch.request_names[axis] for axis in axes]
    if any("," in name for name in names):
        names = list(map(str, axes))
    through = f" --axes={shlex.quote(','.join(names))}" if len(axes) > 1 else ""
    lines = [
        f"capacity check {_FILE}",
        f"capacity margin {_FILE}",
        f"capacity region {_FILE}{through}",
        f"capacity sensitivity {_FILE}",
        f"simulate validate {_FILE} --seed 1",
        f"capacity explore {_FILE} --out page.html",
    ]
    return "".join(tag("code", line) for line in lines)
