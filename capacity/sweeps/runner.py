"""The runner that both sweeps share. It knows nothing of what is measured at a point."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from capacity.model import Network, Rates, Switch
from capacity.model.cautions import is_stepwise
from capacity.model.corrections import correction_for
from capacity.model.settings import apply
from capacity.model.swappers import has_all_routes
from capacity.model.vectors import rate_vector, require_switch
from capacity.support import progress
from capacity.support.errors import InputError, LimitError, SolverError
from capacity.support.output import PathLike
from capacity.support.text import count, printable
from capacity.sweeps.grid import MAX_POINTS, Grid, Options, Point, Value, Vary, grid_of
from capacity.sweeps.journal import open_journal
from capacity.sweeps.records import Identity, Row, digest, fingerprint
from capacity.sweeps.sweep_result import Sweep, gather
from capacity.sweeps.workers import Workers

_LONGEST_REASON = 300
# A network's rows also say what their answers rest on, which can differ from point to point.
_NETWORK_COLUMNS: dict[str, Callable[[Switch], bool]] = {
    "all_routes": has_all_routes,
    "perfect_memories": is_stepwise,
}
_DIED = "the worker process died each time it tried this point. It may have run out of memory."


@dataclass(frozen=True)
class Question:
    """What a sweep asks at each point.

    Attributes:
        kind: The package that asks it.
        columns: What `measure` returns, starting with "scale".
        settings: All that the answers depend on besides the switch, as JSON values. None stands
            for a default. A "seed" among them gives each point a seed of its own.
        measure: Takes a point's switch and seed. It must survive pickling.
        accept: Raises, quickly, if `measure` would refuse a switch or its own options.
        unchosen: The settings that the user left open, for a results file to decide.
        options: Those that may vary like keys. `measure` and `accept` get them by keyword, and a
            point's seed does not depend on them.
    """

    kind: str
    columns: tuple[str, ...]
    settings: Mapping[str, Any]
    measure: Callable[..., Mapping[str, Any]]
    accept: Callable[..., object]
    unchosen: tuple[str, ...] = ()
    options: Options | None = None


class _Job(NamedTuple):
    point: Point
    changes: list[tuple[str, Value]]
    options: dict[str, Value]
    seed: int | None


def run(
    question: Question, switch: Switch, vary: Vary, out: PathLike | None, workers: Workers
) -> Sweep:
    """Answer `question` at each point of the grid for which `out` has no answer yet."""
    grid = grid_of(switch, vary, question.options)
    grid.require_usable(switch, question.accept)
    with open_journal(out, _identity(question, switch, grid), question.unchosen) as journal:
        identity, rows = journal.identity, journal.rows
        if len({*rows, *grid}) > MAX_POINTS:
            raise LimitError(f"{out} would pass the limit of {MAX_POINTS:,} points. Start another.")
        if journal.found_format == 1:
            _withdraw_corrected(rows, identity, switch, grid)
        missing = [point for point in grid if point not in rows or rows[point]["error"]]
        done = len(grid) - len(missing)

        def keep(job: _Job, found: Row | None) -> None:
            nonlocal done
            journal.add(_row(identity, job.point, found or {"error": _DIED}))
            done += 1
            _report(done, len(grid))

        if missing:
            _report(done, len(grid))
            jobs = (_job(grid, point, identity.settings.get("seed")) for point in missing)
            workers.each(partial(_attempt, question.measure, switch), jobs, keep)
        journal.rewrite()
    return gather(identity, [rows[point] for point in grid], len(missing), out)


def with_rates(switch: Switch, rates: Rates | None) -> Switch:
    """Make `rates` the switch's own, so that `load` scales them and its fingerprint covers them."""
    require_switch(switch)
    if rates is None:
        return switch
    pairs = zip(switch.requests, rate_vector(switch, rates).tolist(), strict=True)
    return replace(switch, requests=tuple(replace(request, rate=rate) for request, rate in pairs))


def _identity(question: Question, switch: Switch, grid: Grid) -> Identity:
    units = [axis.unit for axis in grid.axes]
    settings = {**question.settings, "units": units if any(units) else None}
    return Identity(
        question.kind,
        fingerprint(switch),
        {key: value for key, value in sorted(settings.items()) if value is not None},
        (*(axis.name for axis in grid.axes), *question.columns, *_scope_columns(switch), "error"),
    )


def _scope_columns(switch: Switch) -> Mapping[str, Callable[[Switch], bool]]:
    return _NETWORK_COLUMNS if isinstance(switch, Network) else {}


def _row(identity: Identity, point: Point, results: Row) -> Row:
    cells = dict(zip(identity.keys, point, strict=True)) | results
    return {column: cells.get(column) for column in identity.columns}


def _withdraw_corrected(
    rows: dict[Point, Row], identity: Identity, switch: Switch, grid: Grid
) -> None:
    """Mark as failed each row that an earlier release may have got wrong, so that it is redone."""
    reasons = {}
    for point, row in rows.items():
        if not row["error"] and (reason := correction_for(apply(switch, grid.settings(point)))):
            reasons[point] = printable(reason)
    for point, reason in reasons.items():
        rows[point] = _row(identity, point, {"error": f"withdrawn, since {reason}."})
    if reasons:
        warnings.warn(
            f"an earlier release may have been wrong in {count(len(reasons), 'row')} of the "
            f"results file: {next(iter(reasons.values()))}. Those in this grid are done again, and "
            "any others are marked as failed.",
            stacklevel=1,
        )


def _job(grid: Grid, point: Point, sweep_seed: int | None) -> _Job:
    """Seed a point by what it is and not by its turn. 48 bits are exact even as a float."""
    changes, options = grid.settings(point), grid.options(point)
    if sweep_seed is None:
        return _Job(point, changes, options, None)
    hex_digits = digest([sweep_seed, changes])[-12:]
    return _Job(point, changes, options, int(hex_digits, 16))


def _attempt(measure: Callable[..., Mapping[str, Any]], switch: Switch, job: _Job) -> Row:
    """Return a point's results, or why there are none. This is what a worker runs."""
    try:
        with progress.watch(None):
            changed = apply(switch, job.changes)
            found = dict(measure(changed, job.seed, **job.options))
            found |= {column: holds(changed) for column, holds in _scope_columns(switch).items()}
    except SystemError:  # How Ctrl-C comes out of compiled code.
        raise
    except Exception as error:
        reason = str(error) if isinstance(error, InputError | SolverError) else repr(error)
        one_line = printable(" ".join(reason.split()))
        return {"error": one_line[:_LONGEST_REASON].strip()}
    return {
        key: None if isinstance(value, float) and math.isnan(value) else value
        for key, value in found.items()
    }


def _report(done: int, total: int) -> None:
    progress.report(f"{done:,} of {total:,} points", done / total)
