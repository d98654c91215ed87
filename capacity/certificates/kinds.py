"""The kinds of turn and of witness that format 2 can hold, and what checks each.

A check reads its own entry, raising InputError if it is malformed and FlawError if it is wrong.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from capacity.certificates.findings import Ceiling, Served
from capacity.certificates.reading import Part, Turn
from capacity.certificates.stored.limits import stored_ceiling
from capacity.certificates.stored.turns import stored_service
from capacity.certificates.windows import witnesses
from capacity.certificates.windows.turns import packing_service, window_service
from capacity.model import Switch

TURNS: dict[str, Callable[[Switch, Part, Turn], Served]] = {
    "stored": stored_service,
    "window": window_service,
    "packing": packing_service,
}

# A check is given the weights by position in the switch: only those that are positive, and only
# of types that can be served.
WITNESSES: dict[str, Callable[[Switch, Mapping[int, float], dict[str, Any]], Ceiling]] = {
    "stored": stored_ceiling,
    "apart": witnesses.apart,
    "pools": witnesses.pools,
    "overflow": witnesses.overflow,
    "trials": witnesses.trials,
    "hubs": witnesses.hubs,
}

# The witnesses that hold for links that keep pairs. Any other speaks only of one slot.
WITNESSES_FOR_STORAGE: Sequence[str] = ("stored",)
