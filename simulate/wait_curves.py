"""Waits against load, for `compare`: each policy's curve, and their table and CSV file."""

import csv
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.output import PathLike, replacing
from capacity.support.results import Result
from capacity.support.text import columns, paragraph
from capacity.sweeps.records import escaped
from simulate.evidence.batch_means import CONFIDENCE
from simulate.evidence.stability import Stability
from simulate.run_result import Interval, Run
from simulate.wording import percent, wait_unit, wait_with_ends

_KEYS = ("mean_wait", "tail_wait")


@dataclass(frozen=True, eq=False, repr=False)
class Curve(Result):
    """One policy's waits in slots, at each of the `loads`. They are NaN unless it is stable there.

    Attributes:
        loads: Shares of capacity, rising.
        mean_wait: Over all requests.
        tail_wait: The `percentile` of the wait, for the type in which that is longest.
        intervals: For both, by load.
    """

    policy: str
    loads: Floats
    verdicts: tuple[Stability, ...]
    mean_wait: Floats
    percentile: float
    tail_wait: Floats
    intervals: Mapping[str, Interval]

    def _with_ends(self, key: str) -> Floats:
        """Return a row for each load: the wait named `key`, and the ends of its interval."""
        interval = self.intervals[key]
        return np.column_stack([getattr(self, key), interval.lower, interval.upper])


def curve_of(policy: str, loads: Sequence[float], runs: Sequence[Run]) -> Curve:
    """Gather a policy's runs, one at each load, which all measured one percentile."""
    (percentile,) = runs[0].wait_percentiles

    def by_load(key: str) -> Floats:
        unknown = (math.nan,) * 3
        return np.array([r._overall[key] if r.verdict == "stable" else unknown for r in runs]).T

    mean, tail = by_load("mean_wait"), by_load(f"wait_{percentile}")
    intervals = {"mean_wait": Interval(*mean[1:]), "tail_wait": Interval(*tail[1:])}
    return Curve(
        policy=policy,
        loads=np.array(loads),
        verdicts=tuple(each.verdict for each in runs),
        mean_wait=mean[0],
        percentile=float(percentile),
        tail_wait=tail[0],
        intervals=MappingProxyType(intervals),
    )


def curves_table(curves: Sequence[Curve], switch: Switch) -> str:
    """List the policies side by side at each load, or nothing if there are no curves."""
    if not curves:
        return ""
    length, unit = wait_unit(switch, np.concatenate([each.mean_wait for each in curves]))
    rows = []
    for place, load in enumerate(curves[0].loads):
        for each in curves:
            waits = [wait_with_ends(*each._with_ends(key)[place] * length) for key in _KEYS]
            stable = each.verdicts[place] == "stable"
            shown = waits if stable else [each.verdicts[place], None]
            rows.append((each.policy, percent(load), *shown))
    tail = f"Wait {curves[0].percentile:g}%"
    header = ["Policy", "Load", f"Mean wait ({unit})", f"{tail} ({unit})"]
    legend = (
        f"The mean is of all requests, and {tail} is that percentile of the slowest type. "
        f"Brackets hold a {percent(CONFIDENCE)} interval."
    )
    return f"{columns(header, rows, most=len(rows))}\n{paragraph(legend)}"


def save_curves(curves: Sequence[Curve], path: PathLike) -> None:
    """Write a CSV file with a line for each policy and load. An empty cell has no value."""
    ends = [f"{key}{end}" for key in _KEYS for end in ("", "_lower", "_upper")]
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["policy", "load", "verdict", *ends, "percentile"])
        for each in curves:
            waits = np.hstack([each._with_ends(key) for key in _KEYS]).tolist()
            for load, verdict, row in zip(each.loads.tolist(), each.verdicts, waits, strict=True):
                cells = [None if math.isnan(wait) else wait for wait in row]
                writer.writerow([escaped(each.policy), load, verdict, *cells, each.percentile])
