"""The `simulate` command. Each subcommand is a thin call to the function of the same name."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import simulate
from capacity.cli import shell
from capacity.cli.options import (
    DirectionOption,
    JsonOption,
    PlotOption,
    RatesOption,
    SetOption,
    SwitchArgument,
    open_switch,
    parse_vector,
)
from capacity.cli.sweep import OutOption, SchedulerOption, VaryOption, checked_grid, conclude
from capacity.cli.sweep import WorkersOption as ProcessesOption
from capacity.support.errors import InputError
from capacity.support.figures import new_figure, require_plot_path, save_figure
from simulate import plots
from simulate.boundaries import PRECISION, TIME_LIMIT
from simulate.comparison import LOAD
from simulate.engine.policies import NAMES
from simulate.sweeps import OPTIONS


def option(metavar: str, meaning: str, default: str | None = None) -> Any:
    """Declare an option that arrives as text, for the library to read and to explain if wrong."""
    shown = "" if default is None else f"  [default: {default}]"
    return typer.Option(metavar=metavar, help=f"{meaning}.{shown}", show_default=False)


SeedOption = Annotated[str | None, option("N", "Repeat an earlier result", "a fresh seed")]
SlotsOption = Annotated[
    str | None, option("N", "The length of a run, such as 1e7", "chosen by expected events")
]
PolicyOption = Annotated[
    str, option("NAME", "max-weight, greedy, priority, random or schedule", "max-weight")
]
PriorityOption = Annotated[
    str | None, option("NAMES", "For the policy priority, who goes first", "the file's order")
]
TiesOption = Annotated[str, option("HOW", "How Max-Weight breaks ties: fixed or random", "fixed")]
SpendOption = Annotated[
    str, option("WHICH", "The stored pair that a swap takes: oldest or freshest", "oldest")
]
ArrivalsOption = Annotated[str, option("KIND", "poisson, bernoulli or bursty", "poisson")]
BurstOption = Annotated[str | None, option("SLOTS", "For bursty arrivals, the mean burst")]
PercentilesOption = Annotated[str | None, option("LIST", "Percentiles of the wait (50,99)")]
DeadlineOption = Annotated[
    str | None, option("TIME", "Measure the share served within this time (50ms, 20slots)")
]
PrecisionOption = Annotated[str, option("SHARE", "How wide an interval may be", "2%")]
ConfidenceOption = Annotated[str, option("SHARE", "The confidence of intervals", "99%")]
TimeLimitOption = Annotated[
    str, option("SECONDS", "End after this long, with what is known", "120")
]
WorkersOption = Annotated[str | None, option("N", "The most threads to use", "one a core")]


def parse_list(text: str | None) -> list[str] | None:
    """Split "a,b" into a list."""
    return None if text is None else [entry.strip() for entry in text.split(",")]


def run(
    source: SwitchArgument,
    rates: RatesOption = None,
    slots: SlotsOption = None,
    seed: SeedOption = None,
    policy: PolicyOption = "max-weight",
    priority: PriorityOption = None,
    spend: SpendOption = "oldest",
    ties: TiesOption = "fixed",
    arrivals: ArrivalsOption = "poisson",
    burst: BurstOption = None,
    backlog: Annotated[
        str | None, option("LIST", "Requests waiting at the start, in order or by name (ab=500)")
    ] = None,
    percentiles: PercentilesOption = None,
    deadline: DeadlineOption = None,
    confidence: ConfidenceOption = "0.99",
    replications: Annotated[
        str, option("N", "Independent histories to share the slots", "1")
    ] = "1",
    time_limit: Annotated[
        str | None, option("SECONDS", "Run fewer slots, to end in time", "60, or none with --slots")
    ] = None,
    workers: WorkersOption = None,
    plot: PlotOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate a load, and say whether the queues are stable.

    The exit code is 0 for a verdict either way, and 3 if the run is undecided.
    """
    switch, vector = open_switch(source, settings), parse_vector(rates)
    _check_plot_path(plot)
    result = simulate.run(
        switch,
        vector,
        policy=policy,
        priority=parse_list(priority),
        spend=spend,
        ties=ties,
        arrivals=arrivals,
        trace=plot is not None,
        **_given(slots=slots, seed=seed, burst=burst, confidence=confidence, workers=workers),
        **_given(replications=replications, backlog=parse_vector(backlog)),
        **_given(percentiles=parse_list(percentiles), deadline=deadline, time_limit=time_limit),
    )
    if plot:
        figure = new_figure()
        plots.trace(result, ax=figure.add_subplot())
        save_figure(figure, plot)
    shell.finish(result, as_json, None if result.verdict == "undecided" else True)


def boundary(
    source: SwitchArgument,
    direction: DirectionOption = None,
    seed: SeedOption = None,
    policy: PolicyOption = "max-weight",
    priority: PriorityOption = None,
    precision: PrecisionOption = str(PRECISION),
    confidence: ConfidenceOption = "0.99",
    time_limit: TimeLimitOption = str(TIME_LIMIT),
    workers: WorkersOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure how far the rates can scale, by simulation alone.

    It needs no linear program, so it is an independent check on capacity margin.
    """
    switch, vector = open_switch(source, settings), parse_vector(direction)
    result = simulate.boundary(
        switch,
        vector,
        policy=policy,
        priority=parse_list(priority),
        **_given(seed=seed, precision=precision, confidence=confidence),
        **_given(time_limit=time_limit, workers=workers),
    )
    shell.finish(result, as_json, None if math.isnan(result.scale) else True)


def threshold(
    source: SwitchArgument,
    vary: Annotated[str, option("KEY", "A key, such as efficiency, alice.length, buffer or load")],
    deadline: Annotated[str, option("TIME", "The longest wait that is on time (50ms, 20slots)")],
    share: Annotated[
        str, typer.Option("--share", metavar="SHARE", help="The share that must be on time.")
    ] = "95%",
    rates: RatesOption = None,
    seed: SeedOption = None,
    policy: PolicyOption = "max-weight",
    priority: PriorityOption = None,
    spend: SpendOption = "oldest",
    ties: TiesOption = "fixed",
    arrivals: ArrivalsOption = "poisson",
    burst: BurstOption = None,
    precision: Annotated[str, option("SHARE", "How wide the interval may be", "5%")] = "5%",
    confidence: ConfidenceOption = "0.99",
    time_limit: TimeLimitOption = str(TIME_LIMIT),
    workers: WorkersOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the value of a key at which every type is served within a deadline.

    The exit code is 0 for an answer, "always" and "never" among them, and 3 if it is undecided.
    """
    result = simulate.threshold(
        open_switch(source, settings),
        vary,
        parse_vector(rates),
        deadline=deadline,
        policy=policy,
        priority=parse_list(priority),
        spend=spend,
        ties=ties,
        arrivals=arrivals,
        **_given(share=share, seed=seed, burst=burst, precision=precision, confidence=confidence),
        **_given(time_limit=time_limit, workers=workers),
    )
    shell.finish(result, as_json, None if result.fits == "undecided" else True)


def validate(
    source: SwitchArgument,
    direction: DirectionOption = None,
    seed: SeedOption = None,
    precision: PrecisionOption = str(PRECISION),
    time_limit: TimeLimitOption = str(TIME_LIMIT),
    workers: WorkersOption = None,
    plot: PlotOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Test the linear program's margin against simulation.

    The exit code is 0 if they agree, 1 if they disagree, and 3 if the evidence falls short.
    """
    switch = open_switch(source, settings)
    _check_plot_path(plot)
    options = _given(seed=seed, precision=precision, time_limit=time_limit, workers=workers)
    result = simulate.validate(switch, parse_vector(direction), **options)
    if plot:
        save_figure(plots.validation(result), plot)
    shell.finish(result, as_json, result.agree)


def compare(
    source: SwitchArgument,
    direction: DirectionOption = None,
    policies: Annotated[
        str,
        option("NAMES", "Any of max-weight, greedy, priority, random, schedule", "the first four"),
    ] = ",".join(NAMES),
    priority: PriorityOption = None,
    ties: TiesOption = "fixed",
    load: Annotated[str, option("SHARE", "Measure waits at this share of capacity", "80%")] = str(
        LOAD
    ),
    loads: Annotated[
        str | None, option("LIST", "Also measure mean and tail waits at these (50%,80%,95%)")
    ] = None,
    percentile: Annotated[
        str | None, option("N", "With --loads, the tail's percentile", "95")
    ] = None,
    out: Annotated[Path | None, option("FILE", "A CSV file for the waits at --loads")] = None,
    seed: SeedOption = None,
    precision: PrecisionOption = str(PRECISION),
    time_limit: TimeLimitOption = str(TIME_LIMIT),
    workers: WorkersOption = None,
    plot: PlotOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compare policies: the share of capacity each reaches, and its waits."""
    switch = open_switch(source, settings)
    _check_plot_path(plot)
    if out and plot and out.resolve() == plot.resolve():
        raise InputError(f"{plot}: --out and --plot must be different files.")
    result = simulate.compare(
        switch,
        parse_vector(direction),
        priority=parse_list(priority),
        ties=ties,
        **_given(policies=parse_list(policies), load=load, seed=seed, precision=precision),
        **_given(loads=parse_list(loads), percentile=percentile, out=out),
        **_given(time_limit=time_limit, workers=workers),
    )
    if plot:
        save_figure(plots.comparison(result), plot)
    shell.finish(result, as_json)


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
    ties: TiesOption = "fixed",
    arrivals: ArrivalsOption = "poisson",
    burst: BurstOption = None,
    percentiles: PercentilesOption = None,
    deadline: DeadlineOption = None,
    no_theory: Annotated[
        bool, typer.Option("--no-theory", help="Skip the linear program, which may be slow.")
    ] = False,
    workers: ProcessesOption = None,
    scheduler: SchedulerOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate every point of a grid of settings, beside the linear program's answer.

    --vary also takes policies, as policy=max-weight,greedy.

    The exit code is 3 if any point fails, and otherwise 0. An undecided point has not failed.
    """
    switch = open_switch(source, settings)
    result = simulate.sweep(
        switch,
        checked_grid(switch, vary, out, plot, OPTIONS),
        rates=parse_vector(rates),
        out=out,
        policy=policy,
        priority=parse_list(priority),
        arrivals=arrivals,
        ties=ties,
        deadline=deadline,
        theory=not no_theory,
        workers=workers,
        scheduler=scheduler,
        **_given(slots=slots, seed=seed, burst=burst, percentiles=parse_list(percentiles)),
    )
    conclude(result, plots.sweep, plot, as_json)


_EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    run: (
        "simulate run example:three-users --percentiles 50,99",
        "simulate run example:paper --slots 1e7 --seed 1 --plot queues.png",
    ),
    boundary: ("simulate boundary example:paper --precision 1%",),
    threshold: (
        "simulate threshold example:three-users --vary load --deadline 50slots",
        "simulate threshold example:three-users --vary channels --deadline 10slots --share 99%",
    ),
    validate: ("simulate validate example:three-users --plot validate.png",),
    compare: (
        "simulate compare example:three-users --policies max-weight,greedy,random",
        "simulate compare example:three-users --loads 50%,80%,95% --out waits.csv --plot waits.png",
    ),
    sweep: (
        "simulate sweep example:paper --vary p=0.7:1:16 --slots 1e7 --out p.csv --plot p.png",
        "simulate sweep example:paper --vary p=0.5:1:11 --vary load=0.2:1.4:13 --plot map.png",
    ),
}

app = shell.new_app(
    "simulate",
    "Simulate a quantum switch: is a load stable, where is the boundary, and does theory agree?",
    "simulate validate example:three-users",
)
for command, examples in _EXAMPLES.items():
    app.command(epilog=shell.examples(*examples))(command)


def main() -> None:
    """Run the command."""
    shell.run(app)


def _check_plot_path(plot: Path | None) -> None:
    """Refuse a plot that could not be saved, before any long work starts."""
    if plot:
        require_plot_path(plot)


def _given(**options: object) -> dict[str, Any]:
    """Pass on the options that were given, as text: the library reads "1e7" and "2%" itself."""
    return {key: value for key, value in options.items() if value is not None}
