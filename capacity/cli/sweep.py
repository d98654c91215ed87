"""`capacity sweep`, and the options that `simulate sweep` shares with it."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from capacity import sweeps
from capacity.analysis.margins.check import EPSILON
from capacity.cli.options import (
    JsonOption,
    PlotOption,
    RatesOption,
    SetOption,
    SwitchArgument,
    TimeLimitOption,
    open_switch,
    parse_vector,
)
from capacity.cli.shell import finish
from capacity.model import Switch
from capacity.plots import curves
from capacity.support.errors import InputError
from capacity.support.figures import new_figure, require_plot_path, save_figure
from capacity.support.text import quote
from capacity.sweeps.grid import Options, grid_of


def _option(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning, show_default=False)


VaryOption = Annotated[
    list[str],
    _option(
        "KEY=VALUES",
        "A key as in --set, or load, and its values: FIRST:LAST:COUNT (p=0.5:1:11), the same in "
        "log steps (p=1e-4:1:5:log), or a list (channels=1,2,4). Repeat it for a grid.",
    ),
]
OutOption = Annotated[
    Path | None, _option("FILE", "A CSV file for the rows. Run again to do only what it lacks.")
]
WorkersOption = Annotated[int | None, _option("N", "Local processes.  [default: one a core]")]
SchedulerOption = Annotated[str | None, _option("ADDRESS", "Run on this Dask cluster instead.")]


def sweep(
    source: SwitchArgument,
    vary: VaryOption,
    out: OutOption = None,
    plot: PlotOption = None,
    rates: RatesOption = None,
    epsilon: Annotated[float, typer.Option(metavar="SLACK", help="As in check.")] = EPSILON,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="auto, enumerate, generate or window.")
    ] = "auto",
    time_limit: TimeLimitOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check the rates at every point of a grid of settings.

    The time limit is for each point. The exit code is 3 if any point fails, and otherwise 0.
    """
    switch = open_switch(source, settings)
    result = sweeps.sweep(
        switch,
        checked_grid(switch, vary, out, plot),
        rates=parse_vector(rates),
        out=out,
        epsilon=epsilon,
        method=method,  # type: ignore[arg-type]
        time_limit=time_limit,
        workers=workers,
        scheduler=scheduler,
    )
    conclude(result, curves.sweep, plot, as_json)


EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    sweep: (
        "capacity sweep example:paper --vary p=0.5:1:11 --out p.csv --plot p.png",
        "capacity sweep example:metro --vary lab.length=10km:90km:9 --vary load=0.5,1,2",
    )
}


def checked_grid(
    switch: Switch,
    options: list[str],
    out: Path | None,
    plot: Path | None,
    words: Options | None = None,
) -> dict[str, str]:
    """Split each `--vary`, and find out before the long work whether `plot` can be drawn."""
    vary: dict[str, str] = {}
    for text in options:
        key, equals, values = text.rpartition("=")
        if not equals:
            raise InputError(f"--vary: expected KEY=VALUES, such as p=0.5:1:11, not {quote(text)}.")
        if key in vary:
            raise InputError(f"{quote(key)} is varied twice.")
        vary[key] = values
    if plot:
        require_plot_path(plot)
        if out and out.resolve() == plot.resolve():
            raise InputError(f"{plot}: --out and --plot must be different files.")
        axes = grid_of(switch, vary, words).axes
        curves.require_plottable({axis.name: len(axis.values) for axis in axes})
    return vary


def conclude(
    result: sweeps.Sweep, draw: Callable[..., object], plot: Path | None, as_json: bool
) -> NoReturn:
    """Save the plot if one was asked for, print the result, and exit."""
    if plot:
        figure = new_figure()
        draw(result, ax=figure.add_subplot())
        save_figure(figure, plot)
    finish(result, as_json, None if result.failed else True)
