"""The small LPs inside a reply. Their answers are repaired outside, so no status is an error."""

from collections.abc import Sequence

import highspy
import numpy as np

from capacity.lp.master import TOLERANCES
from capacity.support.arrays import Floats, Ints

Row = tuple[Ints, Floats]

_OPTIONS: dict[str, bool | float | str] = {"output_flag": False, "presolve": "off", **TOLERANCES}


def pack(
    worth: Floats, rows: Sequence[Row], room: Floats, most: float = 1.0
) -> tuple[Floats, Floats]:
    """Maximise worth·x over 0 ≤ x ≤ `most` with rows·x ≤ room. Return x and the rows' prices.

    >>> x, prices = pack(np.array([3.0, 2.0]), [(np.arange(2), np.ones(2))], np.array([1.5]))
    >>> x.tolist(), prices.tolist()
    ([1.0, 0.5], [2.0])
    """
    highs, size, unit = highspy.Highs(), len(worth), float(worth.max()) or 1.0
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    highs.addVars(size, np.zeros(size), np.full(size, most))
    highs.changeColsCost(size, np.arange(size, dtype=np.int32), worth / unit)
    if rows:
        columns, entries = (np.concatenate(part) for part in zip(*rows, strict=True))
        starts = np.cumsum([0, *(len(each) for each, _ in rows[:-1])], dtype=np.int32)
        no_floor = np.full(len(rows), -highspy.kHighsInf)
        highs.addRows(
            len(rows), no_floor, room, len(entries), starts, columns.astype(np.int32), entries
        )
    highs.run()
    found = highs.getSolution()
    return _usable(found.col_value, size), _usable(found.row_dual, len(rows)) * unit


def _usable(values: Sequence[float], size: int) -> Floats:
    array = np.maximum(values, 0.0)
    return array if len(array) == size and np.isfinite(array).all() else np.zeros(size)
