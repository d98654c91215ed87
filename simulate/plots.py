"""Plots of a run, a validation, a comparison and a sweep. Matplotlib loads on first use."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from capacity.model.cautions import is_stepwise
from capacity.plots import curves
from capacity.support.errors import InputError
from capacity.support.figures import (
    BLUE,
    GREY,
    ORANGE,
    PALETTE,
    SKY,
    VERMILION,
    literal,
    make_legible,
    new_figure,
)
from capacity.support.text import quote
from capacity.sweeps import Sweep
from simulate.comparison import Comparison
from simulate.run_result import Run, Trace
from simulate.validation import Validation
from simulate.wording import agreement, between, is_too_wide, percent, share, time_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["comparison", "sweep", "trace", "validation"]

_PROBE_COLOURS = (BLUE, ORANGE, VERMILION)
_MARKERS = {"stable": (BLUE, "o"), "undecided": (GREY, "s"), "unstable": (VERMILION, "^")}
_FILLS = {"stable": SKY, "undecided": "#DDDDDD", "unstable": ORANGE}
_MOST_DOTS = 1000

# Policies often have the same waits, and one curve must not hide another.
_CURVE_STYLES = ("o-", "x--", "D-.", "+:")


def trace(result: Run, *, ax: Axes | None = None) -> Axes:
    """Draw the queues of a run made with `trace=True`. Of many, it names only the longest."""
    _require(result, Run)
    record = _trace_of(result)
    ax = ax or new_figure().add_subplot()
    slot, _, unit = time_unit(result.switch)
    times, longest_first = record.slots * slot, np.argsort(-record.queues.mean(axis=0))
    named, others = sorted(longest_first[: len(PALETTE) - 1]), longest_first[len(PALETTE) - 1 :]
    for request, colour in zip(named, PALETTE, strict=False):
        name = literal(result.requests[request])
        ax.plot(times, record.queues[:, request], color=colour, linewidth=1, label=name)
    if len(others):
        mean = record.queues[:, others].mean(axis=1)
        ax.plot(times, mean, color=GREY, linewidth=1, label=f"mean of the other {len(others):,}")
    ax.set(xlabel=f"Time ({unit})", ylabel="Requests waiting", xlim=(0, times[-1]))
    _shorten_ticks(ax)
    ax.set_ylim(0, max(1, 1.25 * record.queues.max()))
    ax.set_title(f"{result.verdict.capitalize()} under {literal(result.policy)}")
    ax.legend(loc="upper left", ncols=2, fontsize="small", frameon=False)
    make_legible(ax.figure)
    return ax


def validation(result: Validation) -> Figure:
    """Draw a whole validation: the boundary, each probe's backlog, and each queue's growth."""
    _require(result, Validation)
    figure = new_figure(10, 6.2)
    # No theory says which queues of a stepwise network will grow.
    predicts_growth = not is_stepwise(result.simulated.switch)
    axes = figure.subplot_mosaic("AA;BC" if predicts_growth else "AA;BB", height_ratios=(1, 2.6))
    _draw_boundary(axes["A"], result)
    if predicts_growth:
        _draw_backlogs(axes["B"], result)
        _draw_growth(axes["C"], result)
    else:
        _draw_whole_backlogs(axes["B"], result)
    figure.suptitle(agreement(result.agree), fontweight="bold")
    make_legible(figure)
    return figure


def comparison(result: Comparison) -> Figure:
    """Draw each policy's share of capacity beside its waits, and below them any `curves`."""
    _require(result, Comparison)
    heights = [1.9 + 0.45 * len(result.policies), *([4.2] if result.curves else [])]
    figure = new_figure(10, sum(heights))
    axes = figure.subplots(
        len(heights), 2, squeeze=False, height_ratios=[height - 1 for height in heights]
    )
    axes[0, 1].sharey(axes[0, 0])
    axes[0, 1].tick_params(labelleft=False)
    _draw_shares(axes[0, 0], result)
    _draw_waits(axes[0, 1], result)
    if result.curves:
        _draw_curves(axes[1, 0], result, "mean_wait", "Mean wait of all requests")
        tail = f"Wait of the slowest type, at percentile {result.curves[0].percentile:g}"
        _draw_curves(axes[1, 1], result, "tail_wait", tail)
        axes[1, 0].legend(loc="upper left", bbox_to_anchor=(0, 0.93), frameon=False)
    make_legible(figure)
    return figure


def _draw_shares(ax: Axes, result: Comparison) -> None:
    """Draw what each policy loses, as a bar from 100%, so that the axis need not start at 0."""
    full, whole = result.capacity, "capacity"
    if result._only_bounded:
        full, whole = result.capacity_at_most, "the upper bound on capacity"
        ax.axvspan(100 * result.capacity / full, 100, color=GREY, alpha=0.2, linewidth=0)
    least = 95.0
    for row, (each, colour) in enumerate(zip(result.policies, cycle(PALETTE))):
        lower, reached, upper = 100 * np.array([each.lower, each.scale, each.upper]) / full
        if lower <= 100:  # No policy passes capacity, unless its whole interval says so.
            reached, upper = min(reached, 100), min(upper, 100)
        reached = np.nan if is_too_wide(each.lower, each.upper) else reached
        ax.barh(row, reached - 100, left=100, height=0.6, color=colour, alpha=0.5)
        ax.plot([lower, upper], [row, row], "|-", color="black")
        ax.plot(reached, row, "o", color=colour, markeredgecolor="black")
        ax.text(
            0.99,
            row,
            share(reached / 100),
            ha="right",
            va="center",
            transform=ax.get_yaxis_transform(),
        )
        least = min(least, lower)
    ax.axvline(100, color=GREY, linewidth=1, linestyle="--")
    ax.set_yticks(range(len(result.policies)), [literal(p.policy) for p in result.policies])
    ax.set(
        title="Largest stable load",
        xlabel=f"Share of {whole} (%)\nLines are 99% intervals, and bars are the loss",
    )
    span = 100 - least
    ax.set(xlim=(least - span / 20, 100 + span / 4), ylim=(len(result.policies) - 0.5, -0.5))
    ax.set_xticks([tick for tick in ax.get_xticks() if ax.get_xlim()[0] <= tick <= 100])


def _draw_waits(ax: Axes, result: Comparison) -> None:
    """Draw each policy's mean waits at the common load."""
    slot, _, unit = time_unit(result.policies[0].run.switch)
    for row, (each, colour) in enumerate(zip(result.policies, cycle(PALETTE))):
        if each.verdict == "stable":
            by_type = each.mean_wait * slot
            ax.plot(by_type, np.full_like(by_type, row), "|", color=colour, markersize=14, mew=2)
            ax.plot(each.overall_wait * slot, row, "o", color=colour)
        else:
            ax.text(0.02, row, each.verdict, va="center", transform=ax.get_yaxis_transform())
    ax.set_title(f"Waits at {percent(result.load)} of {_base_of_loads(result)}")
    ax.set_xlabel(f"Mean wait ({unit}): dots for all requests, ticks for each type")
    ax.set_xlim(left=0)
    _shorten_ticks(ax)


def _draw_curves(ax: Axes, result: Comparison, key: str, title: str) -> None:
    """Draw one kind of wait against load. A mark at the top is a load that did not settle."""
    slot, _, unit = time_unit(result.policies[0].run.switch)
    unsettled = set()
    for number, (curve, colour) in enumerate(zip(result.curves, cycle(PALETTE))):
        loads, (waits, lower, upper) = 100 * curve.loads, curve._with_ends(key).T * slot
        style = _CURVE_STYLES[number % len(_CURVE_STYLES)]
        ax.plot(loads, waits, style, color=colour, fillstyle="none", label=literal(curve.policy))
        ax.fill_between(loads, lower, upper, color=colour, alpha=0.25, linewidth=0)
        ax.vlines(loads, lower, upper, color=colour, linewidth=1)
        for load, verdict in zip(loads, curve.verdicts, strict=True):
            if verdict != "stable":
                height, marker = 0.97 - 0.035 * number, _MARKERS[verdict][1]
                ax.plot(load, height, marker, color=colour, transform=ax.get_xaxis_transform())
                unsettled.add(verdict)
    for verdict in sorted(unsettled):
        ax.plot([], [], _MARKERS[verdict][1], color=GREY, label=verdict)
    if any("stable" in curve.verdicts for curve in result.curves):
        ax.set_yscale("log")
        _plain_log_ticks(ax)
        ax.set_ymargin(0.25 if unsettled else 0.05)
    ax.set(title=title, xlabel=f"Load (% of {_base_of_loads(result)})")
    ax.set_ylabel(f"Wait ({unit}), with a 99% band")


def _plain_log_ticks(ax: Axes) -> None:
    """Label a logarithmic y axis of a few decades at 1, 2 and 5 times each power of ten."""
    from matplotlib.ticker import LogLocator, NullFormatter

    if 4 < ax.dataLim.y1 / ax.dataLim.y0 < 1000:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())


def _base_of_loads(result: Comparison) -> str:
    return "the lower bound" if result._only_bounded else "capacity"


def sweep(result: Sweep, *, ax: Axes | None = None) -> Axes:
    """Draw a simulated sweep: its mean queue for one key, or a map of its verdicts for two.

    If one of the two is the policy, each policy gets a curve. A stepwise network has no mean queue,
    so its growth is drawn instead.
    """
    rulers = curves.rulers_of(result)
    if result.kind != "simulate":
        raise InputError("this sweep simulated nothing. capacity.plots.sweep draws it.")
    policies = None
    if len(rulers) == 2 and "policy" in (ruler.label for ruler in rulers):
        *rulers, policies = sorted(rulers, key=lambda ruler: ruler.label == "policy")
    ax = curves.marked_axes(ax, rulers)
    if len(rulers) == 1:
        _draw_queues(ax, rulers[0], policies, result)
    else:
        _draw_verdicts(ax, rulers, result)
    curves.draw_boundary(ax, rulers, curves.laid_out(rulers, result.column("scale")))
    curves.legend_above(ax)
    make_legible(ax.figure)
    return ax


def _draw_queues(
    ax: Axes, ruler: curves.Ruler, policies: curves.Ruler | None, result: Sweep
) -> None:
    """Draw the mean backlog against one key, marked by verdict, with a line for each policy.

    If some point has a growth but no mean backlog, draw the growth.
    """
    places, verdicts = ruler.places[ruler.index], result.column("verdict")
    lacking = np.isnan(result.column("mean_queue")) & ~np.isnan(result.column("growth"))
    key = "growth" if lacking.any() else "mean_queue"
    totals, errors = result.column(key), result.column(f"{key}_ci")
    if policies:
        lines = curves.laid_out([ruler, policies], totals)
        for name, line, colour in zip(policies.values, lines, PALETTE, strict=False):
            ax.plot(ruler.places, line, color=colour, label=name)
    else:
        ax.plot(ruler.places, curves.laid_out([ruler], totals), color=GREY, linewidth=0.8)
    for verdict, (colour, marker) in _MARKERS.items():
        if (chosen := verdicts == verdict).any():
            colour = "black" if policies else colour
            ax.plot(places[chosen], totals[chosen], marker, color=colour, ms=5, label=verdict)
    lower = totals - errors if key == "growth" else (totals - errors).clip(min=0)
    ax.vlines(places, lower, totals + errors, color="black" if policies else BLUE)
    if key == "growth":
        ax.set_ylabel("Growth of all the queues (requests a slot)")
        return
    if (totals > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set_ylabel("Mean requests waiting, of all types")


def _draw_verdicts(ax: Axes, rulers: list[curves.Ruler], result: Sweep) -> None:
    """Colour the grid of two keys by verdict."""
    from matplotlib.colors import ListedColormap

    verdicts = result.column("verdict")
    codes = np.full(len(verdicts), np.nan)
    for code, (verdict, colour) in enumerate(_FILLS.items()):
        if (chosen := verdicts == verdict).any():
            codes[chosen] = code
            ax.plot([], [], "s", color=colour, markersize=9, label=verdict)
    x, y = (ruler.edges for ruler in rulers)
    colours = ListedColormap(list(_FILLS.values()))
    cells = curves.laid_out(rulers, codes)
    ax.pcolormesh(x, y, cells, cmap=colours, vmin=0, vmax=len(_FILLS) - 1, rasterized=True)
    if cells.size <= _MOST_DOTS:  # A verdict is for the middle of its cell, not for all of it.
        middles = (ruler.places[ruler.index] for ruler in rulers)
        ax.plot(*middles, ".", color="white", markersize=3)


def _draw_boundary(ax: Axes, result: Validation) -> None:
    """Draw the margin by theory and by simulation, and each probe's load and verdict."""
    found, theory = result.simulated, result.theory.scale
    if not is_too_wide(found.lower, found.upper):
        label = f"simulation alone, {percent(found.confidence)} interval"
        ax.axvspan(found.lower, found.upper, color=GREY, alpha=0.3, linewidth=0, label=label)
    if result.theory.is_sharp():
        ax.axvline(theory, color="black", label=f"theory, {theory:.4g}")
    else:
        ax.axvline(theory, color="black", label=f"theory, {between(theory, result.theory.upper)}")
        ax.axvline(result.theory.upper, color="black")
    for probe, colour in zip(result.probes, _PROBE_COLOURS, strict=True):
        ax.plot(probe.load * theory, 0.3, "o", color=colour, markersize=9)
        text = f"{percent(probe.load)} load:\n{probe.verdict}"
        ax.text(probe.load * theory, 0.45, text, ha="center", color=colour)
    ax.set(title="The boundary", xlabel="Multiple of the rates", ylim=(0, 1), yticks=[])
    ax.margins(x=0.1)
    _shorten_ticks(ax)
    ax.legend(loc="center", bbox_to_anchor=(0.63, 0.5), frameon=False)


def _draw_backlogs(ax: Axes, result: Validation) -> None:
    """Draw each probe's total backlog over time, beside the predicted growth."""
    slot, _, unit = time_unit(result.simulated.switch)
    for probe, colour in zip(result.probes, _PROBE_COLOURS, strict=True):
        record = _trace_of(probe.run)
        times, totals = record.slots * slot, record.queues.sum(axis=1)
        ax.plot(times, totals, color=colour, linewidth=1.5, label=f"{percent(probe.load)} load")
        if (predicted := probe.predicted_growth.sum()) > 0:
            ax.plot(times, predicted * record.slots, color="black", linewidth=1, linestyle=":")
    ax.plot([], [], color="black", linewidth=1, linestyle=":", label="theory")
    # The runs differ in length, and the shortest would be lost beside the longest.
    ax.set_xlim(0, min(probe.slots for probe in result.probes) * slot)
    _shorten_ticks(ax)
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(0, 8 * ax.get_ylim()[1])  # Leaves room for the legend.
    ax.set(title="The backlog", xlabel=f"Time ({unit})", ylabel="Requests waiting")
    ax.legend(loc="upper left", ncols=4, fontsize="small", columnspacing=1, frameon=False)


def _draw_whole_backlogs(ax: Axes, result: Validation) -> None:
    """Draw each probe's total backlog over its whole run, on logarithmic axes."""
    slot, _, unit = time_unit(result.simulated.switch)
    for probe, colour in zip(result.probes, _PROBE_COLOURS, strict=True):
        record = _trace_of(probe.run)
        times, totals = record.slots[1:] * slot, record.queues[1:].sum(axis=1)
        ax.loglog(times, totals, color=colour, linewidth=1.5, label=f"{percent(probe.load)} load")
    ax.set(title="The backlog", xlabel=f"Time ({unit})", ylabel="Requests waiting")
    ax.legend(loc="upper left", fontsize="small", frameon=False)


def _draw_growth(ax: Axes, result: Validation) -> None:
    """Draw each queue's measured growth against its predicted growth."""
    slot, per, _ = time_unit(result.simulated.switch)
    ax.axline((0, 0), slope=1, color="black", linewidth=1, linestyle=":", label="equal")
    for probe, colour in zip(result.probes, _PROBE_COLOURS, strict=True):
        tested = np.isfinite(probe.tolerance)
        both = np.array([probe.predicted_growth, probe.growth, probe.tolerance])
        predicted, measured, errors = both[:, tested] / slot
        label = f"{percent(probe.load)} load"
        ax.errorbar(predicted, measured, errors, fmt="o", color=colour, markersize=4, label=label)
    ax.set(title="The growth of each queue", ylabel=f"Measured (requests {per})")
    _shorten_ticks(ax)
    ax.set_xlabel(f"Predicted (requests {per})")
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    if all(probe.growth_agrees is None for probe in result.probes):
        ax.clear()
        ax.set_axis_off()
        ax.text(0.5, 0.5, "Each type is too rare\nfor its growth to be tested", ha="center")


def _shorten_ticks(ax: Axes) -> None:
    """Take a power of ten out of long numbers on the x axis, which would run into each other."""
    ax.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    ax.locator_params(axis="x", nbins=6)


def _trace_of(result: Run) -> Trace:
    if result.trace is None:
        raise InputError("this run kept no trace. Make it with trace=True.")
    return result.trace


def _require(result: object, kind: type) -> None:
    if not isinstance(result, kind):
        raise InputError(f"this plot needs a {kind.__name__}, not {quote(type(result).__name__)}.")
