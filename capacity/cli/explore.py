"""`capacity explore`: a page in the browser. Bokeh loads only when it is asked for."""

import sys
import threading
import webbrowser
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from capacity.cli.options import SetOption, SwitchArgument, open_switch
from capacity.cli.shell import finish
from capacity.support.errors import InputError
from capacity.support.text import printable, quote


def explore(
    source: SwitchArgument,
    port: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, max=65535, help="The port.  [default: a free one]"),
    ] = None,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Print the address, and do not open it.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.html", help="Save the page as one file instead.", show_default=False
        ),
    ] = None,
    settings: SetOption = None,
) -> None:
    """Move sliders in a browser, and watch the region change.

    The page is served to this machine only, until Ctrl-C.
    """
    if out is not None and port is not None:
        raise InputError("--out saves the page and serves nothing, so it takes no --port.")
    if out is not None and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must name an .html file, not {quote(str(out))}.")
    if find_spec("bokeh") is None:
        raise InputError(
            "the page needs Bokeh, which comes with the explore extra. In the project's folder, "
            "run: pip install '.[explore]'"
        )
    switch = open_switch(source, settings)
    from capacity.explorer import saving, server

    if out is not None:
        saving.save(switch, out)
        finish(printable(f"Wrote {out}."), as_json=False)

    def announce(address: str) -> None:
        print(address, flush=True)
        print("Serving the page to this machine only. Ctrl-C stops it.", file=sys.stderr)
        if not no_browser:  # Opening some browsers waits until they close.
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    server.serve(switch, port or 0, announce)


EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    explore: ("capacity explore example:metro", "capacity explore switch.toml --out page.html"),
}
