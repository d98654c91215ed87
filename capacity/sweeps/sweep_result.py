"""The result of a sweep and its report, from rows just computed or read from a file."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capacity.analysis.wording import have_met, margin_figure
from capacity.model.cautions import PERFECT_MEMORIES_NOTE
from capacity.support.errors import InputError, choose, located
from capacity.support.output import PathLike
from capacity.support.results import Result
from capacity.support.text import columns, count, listing, paragraph, sections
from capacity.sweeps import records
from capacity.sweeps.grid import place_in_order
from capacity.sweeps.records import Identity, Row

_FEASIBLE = {True: "feasible", False: "not feasible", None: "not settled"}


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """A row for each point of a grid.

    Attributes:
        kind: "capacity" or "simulate".
        varied: The keys of the grid.
        units: For each key that has one, the unit of its values.
        settings: The options that shaped the rows, a simulation's seed among them.
        rows: Each maps the keys, the results and "error" to values; None where there is none.
        computed: How many rows this call worked out. The others were in the file.
        failed: How many rows have an "error" in place of results.
        out: The results file, if there is one.
    """

    kind: str
    varied: tuple[str, ...]
    units: Mapping[str, str]
    settings: Mapping[str, Any]
    rows: tuple[Mapping[str, Any], ...]
    computed: int
    failed: int
    out: str | None

    def column(self, name: str) -> NDArray[Any]:
        """Return one entry for each row. In a column of numbers, a missing one is NaN."""
        name = choose(name, self.rows[0], "column")
        cells = [row[name] for row in self.rows]
        if name == "error" or any(isinstance(cell, str) for cell in cells):
            return np.array(cells, dtype=object)
        return np.array(cells, dtype=float if None in cells else None)

    def label(self, key: str) -> str:
        """Return a key with its unit, as "alice.length (km)"."""
        return f"{key} ({self.units[key]})" if key in self.units else key

    def _report(self) -> str:
        shown = [
            name for name in self._headings() if any(row.get(name) is not None for row in self.rows)
        ]
        cells = ([_cell(row, name) for name in (*self.varied, *shown)] for row in self.rows)
        table = columns([*map(self.label, self.varied), *shown], cells)
        return sections(self._summary(), table, self._legend(shown))

    def _headings(self) -> list[str]:
        """Choose the results to show: tails if they were asked for, and fidelity if it is lost."""
        tails = [f"wait_{percent:.12g}" for percent in self.settings.get("percentiles", ())]
        tails += ["within_deadline"] if "deadline" in self.settings else []
        is_noisy = any((row.get("mean_fidelity") or 1) < 1 for row in self.rows)
        leaves_out_routes = any(row.get("all_routes") is False for row in self.rows)
        return [
            *("scale", "feasible", "verdict"),
            *(("all_routes",) if leaves_out_routes else ()),
            *(("mean_wait", *tails) if tails else ("mean_queue", "growth", "mean_wait")),
            *(("mean_fidelity", "key_rate") if is_noisy else ()),
        ]

    def _summary(self) -> str:
        answered = [row for row in self.rows if not row["error"]]
        lines = [f"Swept {listing(self.varied)} over {count(len(self.rows), 'point')}."]
        if any(row["scale"] is not None for row in answered):
            lines.append(f"Theory: {_tally([_FEASIBLE[row['feasible']] for row in answered])}.")
        if answered and self.kind == "simulate":
            verdicts = _tally([row["verdict"] for row in answered])
            lines.append(f"Simulation, with seed {self.settings['seed']}: {verdicts}.")
        if self.failed:
            lines.append(self._first_failure())
        if self.out is not None:
            lines.append(self._whereabouts())
        return "\n".join(map(paragraph, lines))

    def _first_failure(self) -> str:
        row = next(row for row in self.rows if row["error"])
        place = ", ".join(f"{self.label(key)} = {row[key]}" for key in self.varied)
        first = "the first at" if self.failed > 1 else "at"
        return f"{count(self.failed, 'point')} failed, {first} {place}: {row['error']}"

    def _whereabouts(self) -> str:
        reused = len(self.rows) - self.computed
        if not self.computed:
            return f"The rows were read from {self.out}."
        if reused:
            return f"The rows are in {self.out}, which already had {reused:,} of them."
        return f"The rows are in {self.out}."

    def _legend(self, shown: Sequence[str]) -> str:
        notes = []
        if "scale" in shown:
            notes.append("scale is the largest multiple of the rates that can be served.")
        if "scale" in shown and self.kind == "simulate":
            notes.append("Where `capacity margin` gives a range, scale is its lower end.")
        if any(map(_is_only_bounded, self.rows)):
            notes.append("Where it is a range, both ends are proved.")
        if "all_routes" in shown:
            notes.append(
                "Where all_routes is no, the row holds for the listed routes only, and others "
                "might serve more."
            )
        if any(row.get("perfect_memories") for row in self.rows):
            notes.append(PERFECT_MEMORIES_NOTE)
        if "mean_queue" in shown:
            notes.append(
                "mean_queue and growth (requests a slot) are totals over all request types."
            )
        elif "growth" in shown:
            notes.append("growth (requests a slot) is the total over all request types.")
        if "mean_wait" in shown:
            notes.append("Waits are in slots. Only in a stable run are they long-run figures.")
        if "percentiles" in self.settings or "deadline" in self.settings:
            notes.append("mean_wait is of all requests, and the other waits are the worst type's.")
        if "key_rate" in shown:
            notes.append("key_rate is secret bits a slot, over all pairs of users.")
        if any(row.get("feasible") and row.get("verdict") == "unstable" for row in self.rows):
            notes.append(
                "A feasible load can be unstable under a policy that is not throughput-optimal, "
                "as Max-Weight is not with stored pairs. Compare it with `--policy schedule`."
            )
        return "\n".join(map(paragraph, notes))


def _tally(words: Sequence[str]) -> str:
    tallies = sorted(Counter(words).items())
    return listing([f"{times:,} {word}" for word, times in tallies])


def _is_only_bounded(row: Mapping[str, Any]) -> bool:
    lower, upper = row.get("scale"), row.get("upper")
    return lower is not None and upper is not None and not have_met(lower, upper)


def _cell(row: Mapping[str, Any], name: str) -> object:
    cell = row[name]
    if name == "scale" and _is_only_bounded(row):
        return margin_figure(cell, row["upper"])
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    return cell


def read_sweep(path: PathLike) -> Sweep:
    """Open the results file of either kind of sweep, finished or not, without changing it."""
    with located(str(path)):
        identity, rows = records.parse(records.read_bytes(path))
        if identity is None:
            raise InputError("it has no finished rows yet.")
    points = sorted(rows, key=place_in_order)
    return gather(identity, [rows[point] for point in points], 0, path)


def gather(identity: Identity, rows: Sequence[Row], computed: int, out: PathLike | None) -> Sweep:
    """Return the rows as a read-only `Sweep`. `computed` counts those not read from `out`."""
    settings = dict(identity.settings)
    units = zip(identity.keys, settings.pop("units", ()), strict=False)
    return Sweep(
        kind=identity.kind,
        varied=identity.keys,
        units=MappingProxyType({key: unit for key, unit in units if unit}),
        settings=MappingProxyType(settings),
        rows=tuple(map(MappingProxyType, rows)),
        computed=computed,
        failed=sum(bool(row["error"]) for row in rows),
        out=None if out is None else str(out),
    )
