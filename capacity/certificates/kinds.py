"""Every kind of turn and of witness: what checks it, and which hardware it is valid for.

A check reads its own entry, raising InputError if it is malformed and FlawError if it is wrong.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from capacity.certificates import plain
from capacity.certificates.features import Feature
from capacity.certificates.findings import Ceiling, Served
from capacity.certificates.reading import Part, Turn
from capacity.certificates.stored.limits import stored_ceiling
from capacity.certificates.stored.turns import stored_service
from capacity.certificates.windows import witnesses
from capacity.certificates.windows.turns import packing_service, window_service
from capacity.model import Switch


class TurnKind(NamedTuple):
    """A kind of schedule entry. Its check returns what the entry serves."""

    check: Callable[[Switch, Part, Turn], Served]
    valid_for: frozenset[Feature]


class WitnessKind(NamedTuple):
    """A kind of proof of an upper bound on h(weights).

    Its check is given the weights by position in the switch: only those that are positive, and only
    of types that can be served.
    """

    check: Callable[[Switch, Mapping[int, float], dict[str, Any]], Ceiling]
    valid_for: frozenset[Feature]


# Each set names its features one by one, so that a new feature is in none of them.
_ONE_PAIR = frozenset({Feature.MEMORIES, Feature.MAX_SWAPS})
_ONE_SLOT = _ONE_PAIR | {Feature.SEVERAL_PAIRS}
_MULTIPLEXED = _ONE_SLOT | {Feature.SHARED_MEMORIES, Feature.PURIFIED_SWAPS}
_STORED = frozenset({Feature.SEVERAL_PAIRS, Feature.STORED_PAIRS, Feature.MAX_SWAPS})

# A link that can keep pairs can also drop them, so a turn for one slot can be run on it.
_DROPPING = frozenset({Feature.STORED_PAIRS})

# These are told by which of their keys they have.
PLAIN_TURNS = {
    "rows": TurnKind(plain.rows_service, _MULTIPLEXED | _DROPPING),
    "gains": TurnKind(plain.gains_service, _ONE_SLOT | _DROPPING),
    "weights": TurnKind(plain.weights_service, _MULTIPLEXED | _DROPPING),
}

# These name their `kind`.
TURNS = {
    "stored": TurnKind(stored_service, _STORED),
    "window": TurnKind(window_service, _ONE_SLOT | _DROPPING),
    "packing": TurnKind(packing_service, _ONE_SLOT | _DROPPING),
}

# With no witness, h(weights) is worked out in full.
NO_WITNESS = WitnessKind(plain.support, _MULTIPLEXED)

WITNESSES = {
    "stored": WitnessKind(stored_ceiling, _STORED),
    "apart": WitnessKind(witnesses.apart, _ONE_SLOT),
    "pools": WitnessKind(witnesses.pools, _ONE_SLOT),
    "overflow": WitnessKind(witnesses.overflow, _ONE_SLOT),
    "trials": WitnessKind(witnesses.trials, _ONE_PAIR),
    "hubs": WitnessKind(witnesses.hubs, _ONE_PAIR),
}
