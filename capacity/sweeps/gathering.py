"""Gathering rows into a `Sweep`, whether they have just been computed or are read from a file."""

from collections.abc import Sequence
from types import MappingProxyType

from capacity.support.errors import InputError, located
from capacity.support.output import PathLike
from capacity.sweeps import records
from capacity.sweeps.grid import place_in_order
from capacity.sweeps.records import Identity, Row
from capacity.sweeps.sweep_result import Sweep


def read_sweep(path: PathLike) -> Sweep:
    """Open the results file of either kind of sweep, finished or not, without changing it."""
    with located(str(path)):
        identity, rows = records.parse(records.read_bytes(path))
        if identity is None:
            raise InputError("it has no finished rows yet.")
    points = sorted(rows, key=place_in_order)
    return gather(identity, [rows[point] for point in points], 0, path)


def gather(identity: Identity, rows: Sequence[Row], computed: int, out: PathLike | None) -> Sweep:
    """Freeze rows into a result."""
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
