"""`capacity import`: a switch file from a topology or a table of links."""

import csv
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from capacity.cli.shell import finish
from capacity.files.imports.importing import convert, warn_of_notes
from capacity.support.text import count, printable, sections


def _option(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning, show_default=False)


def import_(
    source: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="SeQUeNCe's JSON, GML, GraphML, or a table of links in CSV or xlsx.",
            show_default=False,
        ),
    ],
    hub: Annotated[
        str | None, _option("NAME", "The node that is the switch. Leave it out to list the likely.")
    ] = None,
    users: Annotated[
        str | None, _option("A,B,...", "The users.  [default: the hub's neighbours, or every row]")
    ] = None,
    traffic: Annotated[
        str | None, _option("MATRIX", "A square matrix of rates, or a list of pairs.")
    ] = None,
    out: Annotated[Path | None, _option("FILE", "Write the switch file here.")] = None,
) -> None:
    """Make a switch file from a topology or a table of links.

    Its comments say what was assumed and what was ignored.
    """
    imported = convert(source, hub, None if users is None else _names(users), traffic, out)
    if out is not None:
        switch = imported.switch
        sizes = (
            f"{count(len(switch.links), 'link')} and {count(len(switch.requests), 'request type')}"
        )
        finish(sections(printable(f"Wrote {out}: {sizes}."), imported.notes), as_json=False)
    if not sys.stdout.isatty():
        warn_of_notes(source, imported)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # TOML is UTF-8 whatever the locale.
    finish(imported.text.rstrip("\n"), as_json=False)


EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    import_: (
        "capacity import network.gml --hub Utrecht --out switch.toml",
        "capacity import links.xlsx --traffic matrix.csv --out switch.toml",
    )
}


def _names(text: str) -> list[str]:
    """Split at commas, except inside double quotes."""
    return next(csv.reader([" ".join(text.split())], skipinitialspace=True))
