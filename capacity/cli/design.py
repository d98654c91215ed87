"""`capacity region`, `sensitivity`, `failures`, `threshold` and `allocate`: thin calls."""

from collections.abc import Callable
from typing import Annotated, cast

import typer

import capacity
from capacity.analysis.design.allocate import GoalName
from capacity.cli.options import (
    DirectionOption,
    JsonOption,
    PlotOption,
    RatesOption,
    SetOption,
    SwitchArgument,
    TimeLimitOption,
    open_switch,
    parse_vector,
    vector_option,
)
from capacity.cli.shell import finish
from capacity.plots.regions import require_drawable
from capacity.support.errors import InputError
from capacity.support.figures import require_plot_path, save_figure


def region(
    source: SwitchArgument,
    axes: Annotated[
        str | None,
        typer.Option(
            metavar="A,B[,C]",
            help="Slice through these types (by name, or position from 0), holding the rest.",
            show_default=False,
        ),
    ] = None,
    rates: RatesOption = None,
    plot: PlotOption = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print the facets as LaTeX.")] = False,
    time_limit: TimeLimitOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the region's facets, vertices and volume."""
    if latex and as_json:
        raise InputError("choose either --latex or --json.")
    switch, names = open_switch(source, settings), None if axes is None else axes.split(",")
    if plot:
        require_plot_path(plot)
        require_drawable(len(names or switch.requests))
    result = capacity.region(switch, names, rates=parse_vector(rates), time_limit=time_limit)
    if plot:
        save_figure(capacity.plots.region(result).figure, plot)
    finish(result.latex() if latex and result.facets else result, as_json)


def sensitivity(
    source: SwitchArgument,
    direction: DirectionOption = None,
    time_limit: TimeLimitOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Rank the keys of a switch by what improving each would bring."""
    switch = open_switch(source, settings)
    finish(capacity.sensitivity(switch, parse_vector(direction), time_limit=time_limit), as_json)


def failures(
    source: Annotated[
        str,
        typer.Argument(
            metavar="NETWORK",
            help="A network's file, - for standard input, or example:NAME.",
            show_default=False,
        ),
    ],
    direction: DirectionOption = None,
    time_limit: TimeLimitOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find a network's margin with each link or node out of service."""
    network = open_switch(source, settings)
    finish(capacity.failures(network, parse_vector(direction), time_limit=time_limit), as_json)


def threshold(
    source: SwitchArgument,
    vary: Annotated[
        str,
        typer.Option(metavar="KEY", help="A key, such as p, alice.length, lifetime or buffer."),
    ],
    rates: RatesOption = None,
    time_limit: TimeLimitOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the value of a key at which the load just fits.

    The exit code is 3 if no value was proved to fit and not all were proved not to.
    """
    switch = open_switch(source, settings)
    result = capacity.threshold(switch, vary, parse_vector(rates), time_limit=time_limit)
    finish(result, as_json, None if result.fits == "undecided" else True)


def allocate(
    source: SwitchArgument,
    goal: Annotated[
        str, typer.Option(metavar="NAME", help="proportional, max-min or throughput.")
    ] = "proportional",
    weights: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="Each type's weight, in the file's order (2,1) or by name (ab=2).",
            show_default=False,
        ),
    ] = None,
    minimum: Annotated[str | None, vector_option("--minimum", "The least rates to allow")] = None,
    time_limit: TimeLimitOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Share the switch out: find the best rates for a goal."""
    switch, name = open_switch(source, settings), cast(GoalName, goal)
    result = capacity.allocate(
        switch,
        name,
        weights=parse_vector(weights),
        minimum=parse_vector(minimum),
        time_limit=time_limit,
    )
    finish(result, as_json)


EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    region: (
        "capacity region example:paper --latex",
        "capacity region example:metro --axes campus-bank,campus-lab --plot slice.png",
    ),
    sensitivity: ("capacity sensitivity example:metro",),
    failures: ("capacity failures example:regional",),
    threshold: ("capacity threshold example:metro --vary observatory.length",),
    allocate: ("capacity allocate example:paper --goal max-min --minimum alice-bob=0.3",),
}
