"""`simulate run`, `boundary`, `validate` and `compare`: each a thin call to its function."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import simulate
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
from capacity.cli.shell import finish
from capacity.support.figures import new_figure, require_plot_path, save_figure
from simulate import plots
from simulate.boundaries import PRECISION, TIME_LIMIT
from simulate.cli.options import (
    ConfidenceOption,
    PolicyOption,
    PrecisionOption,
    PriorityOption,
    SeedOption,
    SlotsOption,
    TimeLimitOption,
    WorkersOption,
    option,
    parse_list,
)
from simulate.comparison import LOAD
from simulate.engine.policies import NAMES


def run(
    source: SwitchArgument,
    rates: RatesOption = None,
    slots: SlotsOption = None,
    seed: SeedOption = None,
    policy: PolicyOption = "max-weight",
    priority: PriorityOption = None,
    arrivals: Annotated[str, option("KIND", "poisson, bernoulli or bursty", "poisson")] = "poisson",
    burst: Annotated[str | None, option("SLOTS", "For bursty arrivals, the mean burst")] = None,
    backlog: Annotated[
        str | None, option("LIST", "Requests waiting at the start, in order or by name (ab=500)")
    ] = None,
    percentiles: Annotated[str | None, option("LIST", "Percentiles of the wait (50,99)")] = None,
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
    _check(plot)
    result = simulate.run(
        switch,
        vector,
        policy=policy,
        priority=parse_list(priority),
        arrivals=arrivals,
        trace=plot is not None,
        **_unread(slots=slots, seed=seed, burst=burst, confidence=confidence, workers=workers),
        **_unread(replications=replications, backlog=parse_vector(backlog)),
        **_unread(percentiles=parse_list(percentiles), time_limit=time_limit),
    )
    if plot:
        figure = new_figure()
        plots.trace(result, ax=figure.add_subplot())
        save_figure(figure, plot)
    finish(result, as_json, None if result.verdict == "undecided" else True)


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
        **_unread(seed=seed, precision=precision, confidence=confidence),
        **_unread(time_limit=time_limit, workers=workers),
    )
    finish(result, as_json, None if math.isnan(result.scale) else True)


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
    _check(plot)
    options = _unread(seed=seed, precision=precision, time_limit=time_limit, workers=workers)
    result = simulate.validate(switch, parse_vector(direction), **options)
    if plot:
        save_figure(plots.validation(result), plot)
    finish(result, as_json, result.agree)


def compare(
    source: SwitchArgument,
    direction: DirectionOption = None,
    policies: Annotated[
        str,
        option("NAMES", "Any of max-weight, greedy, priority, random, schedule", "the first four"),
    ] = ",".join(NAMES),
    priority: PriorityOption = None,
    load: Annotated[str, option("SHARE", "Measure waits at this share of capacity", "80%")] = str(
        LOAD
    ),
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
    _check(plot)
    result = simulate.compare(
        switch,
        parse_vector(direction),
        priority=parse_list(priority),
        **_unread(policies=parse_list(policies), load=load, seed=seed, precision=precision),
        **_unread(time_limit=time_limit, workers=workers),
    )
    if plot:
        save_figure(plots.comparison(result), plot)
    finish(result, as_json)


EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    run: (
        "simulate run example:three-users --percentiles 50,99",
        "simulate run example:paper --slots 1e7 --seed 1 --plot queues.png",
    ),
    boundary: ("simulate boundary example:paper --precision 1%",),
    validate: ("simulate validate example:three-users --plot validate.png",),
    compare: ("simulate compare example:three-users --policies max-weight,greedy,random",),
}


def _check(plot: Path | None) -> None:
    if plot:
        require_plot_path(plot)


def _unread(**options: object) -> dict[str, Any]:
    """Pass on the options that were given, as text: the library reads "1e7" and "2%" itself."""
    return {key: value for key, value in options.items() if value is not None}
