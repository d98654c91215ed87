"""`simulate sweep`."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

import simulate
from capacity.cli.options import (
    JsonOption,
    PlotOption,
    RatesOption,
    SetOption,
    SwitchArgument,
    open_switch,
    parse_vector,
)
from capacity.cli.sweep import (
    OutOption,
    SchedulerOption,
    VaryOption,
    WorkersOption,
    checked_grid,
    conclude,
)
from simulate import plots
from simulate.cli.options import PolicyOption, PriorityOption, SlotsOption, option, parse_list


def sweep(
    source: SwitchArgument,
    vary: VaryOption,
    out: OutOption = None,
    plot: PlotOption = None,
    rates: RatesOption = None,
    slots: SlotsOption = None,
    seed: Annotated[
        str | None, option("N", "Repeat an earlier sweep", "the seed in --out, or a fresh one")
    ] = None,
    policy: PolicyOption = "max-weight",
    priority: PriorityOption = None,
    arrivals: Annotated[str, option("KIND", "poisson, bernoulli or bursty", "poisson")] = "poisson",
    burst: Annotated[str | None, option("SLOTS", "For bursty arrivals, the mean burst")] = None,
    no_theory: Annotated[
        bool, typer.Option("--no-theory", help="Skip the linear program, which may be slow.")
    ] = False,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate every point of a grid of settings, beside the linear program's answer.

    The exit code is 3 if any point fails, and otherwise 0. An undecided point has not failed.
    """
    switch = open_switch(source, settings)
    unread: dict[str, Any] = {"slots": slots, "seed": seed, "burst": burst}
    result = simulate.sweep(
        switch,
        checked_grid(switch, vary, out, plot),
        rates=parse_vector(rates),
        out=out,
        policy=policy,
        priority=parse_list(priority),
        arrivals=arrivals,
        theory=not no_theory,
        workers=workers,
        scheduler=scheduler,
        **unread,
    )
    conclude(result, plots.sweep, plot, as_json)


EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    sweep: (
        "simulate sweep example:paper --vary p=0.7:1:16 --slots 1e7 --out p.csv --plot p.png",
        "simulate sweep example:paper --vary p=0.5:1:11 --vary load=0.2:1.4:13 --plot map.png",
    )
}
