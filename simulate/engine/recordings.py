"""Reading a user's own arrivals: a table of counts, a row for each slot."""

from typing import Any

import numpy as np

from capacity.model import Switch
from capacity.support.arrays import Ints
from capacity.support.errors import InputError, located
from capacity.support.text import count, listing, quote


def checked_counts(switch: Switch, given: Any) -> Ints:
    """Return the counts with a column for each request type, in the switch's order."""
    types = len(switch.requests)
    wanted = f"a row for each slot and {count(types, 'column')}, one for each request type"
    try:
        counts = np.asarray(_in_order(switch, given) if hasattr(given, "items") else given)
    except InputError:
        raise
    except ValueError:  # Rows of different lengths.
        counts = np.asarray(None)
    if counts.dtype.kind not in "biuf":
        raise InputError(
            f"arrivals must be poisson, bernoulli, bursty, or an array of counts with {wanted}, "
            f"not {quote(given)}."
        )
    if counts.ndim != 2 or counts.shape[1] != types or not len(counts):
        raise InputError(f"arrivals needs {wanted}, and its shape is {counts.shape}.")
    counts = counts.astype(np.int64) if counts.dtype.kind == "b" else counts
    wrong = ~((counts >= 0) & (counts <= 10**9) & (np.floor(counts) == counts))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"arrivals[{row}, {column}] must be a whole number from 0 to 1e9, "
            f"not {counts[row, column]}."
        )
    return counts.astype(np.int64, copy=False)


def _in_order(switch: Switch, table: Any) -> Any:
    """Arrange the columns of a DataFrame, or of a mapping, by their labels."""
    if getattr(table, "ndim", 2) != 2:
        return table
    names, labelled = switch.request_names, list(table.items())
    labels = [label for label, _ in labelled]
    # A DataFrame that was given no labels has the positions for them.
    positions = set(range(len(names)))
    unlabelled = set(labels) == positions and set(map(str, labels)) != set(names)
    columns: dict[int, Any] = {}
    with located("arrivals"):
        for label, column in labelled:
            position = int(label) if unlabelled else switch.request_index(label)
            if position in columns:
                raise InputError(f"{quote(names[position])} is given twice.")
            columns[position] = column
        missing = [names[position] for position in sorted(positions - set(columns))]
        if missing:
            raise InputError(
                f"there is no column for {listing(missing)}. "
                "Name every type, with zeros for one that has no traffic."
            )
    return np.column_stack([columns[position] for position in range(len(names))])
