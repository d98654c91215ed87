"""`capacity import`: a switch file from a topology or a table of links."""

import csv
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from capacity.cli.shell import finish
from capacity.files.imports.importing import Options, convert, warn_of_notes
from capacity.model import Network
from capacity.support.text import count, listing, printable, sections


def _option(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning, show_default=False)


def import_(
    source: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="GML, GraphML, node-link or SeQUeNCe JSON, or a table of links in CSV or xlsx.",
            show_default=False,
        ),
    ],
    hub: Annotated[
        str | None, _option("NAME", "The node that is the switch. Leave it out to list the likely.")
    ] = None,
    network: Annotated[
        bool, typer.Option("--network", help="Take the whole topology, in place of one hub.")
    ] = False,
    users: Annotated[
        str | None,
        _option("A,B,...", "Who makes requests.  [default: the hub's neighbours, or all]"),
    ] = None,
    traffic: Annotated[
        str | None, _option("MATRIX", "A square matrix of rates, or a list of pairs.")
    ] = None,
    length_unit: Annotated[
        str | None, _option("km|m", "The unit of lengths that state none.")
    ] = None,
    out: Annotated[Path | None, _option("FILE", "Write the switch file here.")] = None,
) -> None:
    """Make a switch or a network from a topology or a table of links.

    Its comments say what was assumed and what was ignored.
    """
    names = None if users is None else _names(users)
    imported = convert(source, Options(hub, names, traffic, network, length_unit), out)
    if out is not None:
        switch = imported.switch
        sizes = [count(len(switch.links), "link"), count(len(switch.requests), "request type")]
        if isinstance(switch, Network):
            sizes.insert(0, count(len(switch.nodes), "node"))
        finish(
            sections(printable(f"Wrote {out}: {listing(sizes)}."), imported.notes), as_json=False
        )
    if not sys.stdout.isatty():
        warn_of_notes(source, imported)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # TOML is UTF-8 whatever the locale.
    finish(imported.text.rstrip("\n"), as_json=False)


EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    import_: (
        "capacity import network.gml --hub Utrecht --out switch.toml",
        "capacity import network.gml --network --out network.toml",
        "capacity import links.xlsx --traffic matrix.csv --out switch.toml",
    )
}


def _names(text: str) -> list[str]:
    """Split at commas, except inside double quotes."""
    return next(csv.reader([" ".join(text.split())], skipinitialspace=True))
