"""`capacity check`, `margin`, `export` and `verify`: each a thin call to its function."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import capacity
from capacity.analysis.margins.check import EPSILON
from capacity.analysis.margins.formulate import size_of
from capacity.analysis.margins.margin import GAP
from capacity.cli.options import (
    DirectionOption,
    JsonOption,
    RatesOption,
    SetOption,
    SwitchArgument,
    TimeLimitOption,
    open_switch,
    parse_vector,
    vector_option,
)
from capacity.cli.shell import finish
from capacity.lp.lp_files import lp_suffix
from capacity.model.vectors import require_network
from capacity.support.errors import InputError
from capacity.support.figures import require_plot_path, save_figure
from capacity.support.output import require_writable
from capacity.support.results import Result
from capacity.support.text import count

MethodOption = Annotated[
    str, typer.Option(metavar="NAME", help="auto, enumerate, generate or window.")
]
CertificateOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Save a proof for capacity verify.", show_default=False),
]
MapOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Draw a network's map: .png, .svg or .pdf.", show_default=False
    ),
]


def check(
    source: SwitchArgument,
    rates: RatesOption = None,
    table: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Check each row of a CSV file.", show_default=False),
    ] = None,
    epsilon: Annotated[
        float, typer.Option(metavar="SLACK", help="The share of time that must be spare.")
    ] = EPSILON,
    method: MethodOption = "auto",
    quick: Annotated[
        bool, typer.Option("--quick", help="Stop as soon as the answer is yes or no.")
    ] = False,
    time_limit: TimeLimitOption = None,
    certificate: CertificateOption = None,
    plot: MapOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say whether some scheduler can keep up with a load.

    The exit code is 0 if it is feasible, 1 if it is not, and 3 if time ran out first. For a table,
    0 means that every row is.
    """
    options: dict[str, Any] = {"method": method, "quick": quick, "time_limit": time_limit}
    if table is not None and (rates is not None or certificate or plot):
        raise InputError(
            "--table checks many loads, so it takes no --rates, --certificate or --plot."
        )
    if table == source == "-":
        raise InputError("the switch and the table cannot both come from standard input.")
    switch = open_switch(source, settings)
    if table is not None:
        results = capacity.check_table(switch, table, epsilon=epsilon, **options)
        finish(results, as_json, results.feasible)
    _prepare(switch, certificate, plot)
    result = capacity.check(switch, parse_vector(rates), epsilon=epsilon, **options)
    _save(result, certificate, plot)
    finish(result, as_json, result.feasible)


def margin(
    source: SwitchArgument,
    direction: DirectionOption = None,
    start: Annotated[str | None, vector_option("--from", "Where to start, if not at zero")] = None,
    method: MethodOption = "auto",
    gap: Annotated[
        float, typer.Option(metavar="SHARE", help="How far apart the bounds may be.")
    ] = GAP,
    time_limit: TimeLimitOption = None,
    certificate: CertificateOption = None,
    plot: MapOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find how far the rates can scale, with proved bounds."""
    switch = open_switch(source, settings)
    _prepare(switch, certificate, plot)
    options: dict[str, Any] = {"method": method, "gap": gap, "time_limit": time_limit}
    result = capacity.margin(switch, parse_vector(direction), start=parse_vector(start), **options)
    _save(result, certificate, plot)
    finish(result, as_json)


def export(
    source: SwitchArgument,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="An .mps or .lp file.", show_default=False)
    ],
    direction: DirectionOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Save the LP whose optimum is the margin, for any solver."""
    lp_suffix(out)
    require_writable(out)
    lp = capacity.formulate(open_switch(source, settings), parse_vector(direction))
    lp.save(out)
    finish(_Exported(str(out), *size_of(lp)), as_json)


@dataclass(frozen=True, eq=False, repr=False)
class _Exported(Result):
    file: str
    variables: int
    constraints: int

    def _report(self) -> str:
        size = f"{count(self.variables, 'variable')} and {count(self.constraints, 'constraint')}"
        return f"Wrote {self.file}: {size}. Its optimum is the margin."


def verify(
    certificate: Annotated[
        str, typer.Argument(metavar="CERTIFICATE", help="A file, or - for standard input.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Recheck a certificate, with no LP solver.

    The exit code is 0 if it is valid and 1 if it is not.
    """
    result = capacity.verify(certificate)
    finish(result, as_json, result.valid)


EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    check: (
        "capacity check example:three-users --rates 0.3,0.1,0.1",
        "capacity check example:paper --set q=1",
    ),
    margin: ("capacity margin example:paper --direction 1,1,1 --certificate proof.json",),
    export: ("capacity export example:paper --out paper.lp",),
    verify: ("capacity verify proof.json",),
}


def _prepare(switch: capacity.Switch, certificate: Path | None, plot: Path | None) -> None:
    if certificate:
        require_writable(certificate)
    if plot:
        require_network(switch, "--plot draws a map, so it")
        require_plot_path(plot)


def _save(
    result: capacity.Check | capacity.Margin, certificate: Path | None, plot: Path | None
) -> None:
    if certificate:
        capacity.save_certificate(result, certificate)
    if plot:
        save_figure(capacity.plots.network(result).figure, plot)
