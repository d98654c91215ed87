"""Which keys a switch uses, their values as text, and the stops of a slider for each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from capacity.explorer.draft import Draft
from capacity.model import Link, Network, Node, Request, Switch, values
from capacity.model.cautions import is_stepwise
from capacity.model.link import QUANTITIES
from capacity.model.network.network import SWAPPINGS
from capacity.model.node import SWAP_KEYS
from capacity.model.settings import (
    LINK_KEYS,
    NETWORK_KEYS,
    PURIFICATION_KEYS,
    REQUEST_KEYS,
    SWITCH_KEYS,
)

_AMOUNT = re.compile(rf"({values.NUMBER}) ?([^\W\d_].*)?")
_CHANCES = ("p", "q", "efficiency")
_FIDELITIES = ("fidelity", "swap_fidelity", "target", "min_fidelity")
_STOPS_A_DECADE = 50

# The keys whose value is one of a few words.
WORDS = {"protocol": ("bbpssw", "dejmps"), "stage": ("before", "after"), "swapping": SWAPPINGS}

Kind = Literal["link", "node", "type"]
Parts = Sequence[Link] | Sequence[Node] | Sequence[Request]


@dataclass(frozen=True)
class Knob:
    """A key and its value. Over several links or types that differ, the value is the first's."""

    key: str
    value: object
    varies: bool = False

    @property
    def field(self) -> str:
        """The key without its owner."""
        return self.key.rpartition(".")[2]

    @property
    def amount(self) -> tuple[float, str] | None:
        """The number and its unit, if the value is one."""
        if isinstance(self.value, int | float):
            return self.value, ""
        match = _AMOUNT.fullmatch(self.value) if isinstance(self.value, str) else None
        return match and (values.number(match[1], self.field), match[2] or "")

    @property
    def text(self) -> str:
        """The value as a user would type it."""
        if self.varies:
            return ""
        if isinstance(self.value, tuple):
            return ", ".join(map(str, self.value))
        return written(*self.amount) if self.amount else str(self.value)

    @property
    def unit(self) -> str:
        """The value's unit, or nothing."""
        return self.amount[1] if self.amount else ""

    def with_unit(self, typed: str) -> str:
        """Give a bare number the unit of the value that it was typed over."""
        is_bare = re.fullmatch(values.NUMBER, typed.strip())
        return f"{typed.strip()} {self.unit}".strip() if is_bare else typed


def written(number: float, unit: str = "") -> str:
    """Write an amount without the noise in its last digits."""
    return f"{number:.12g} {unit}".strip()


def rounded(number: float) -> float:
    """Keep the three digits that a pointer can mean."""
    return float(f"{number:.3g}")


def switch_knobs(draft: Draft) -> list[Knob]:
    """Return the load, and the keys that the switch or the network as a whole states."""
    switch = draft.switch
    stated = {key: getattr(switch, key, None) for key in (*SWITCH_KEYS, *NETWORK_KEYS)}
    stated |= {key: getattr(switch.purification, key, None) for key in PURIFICATION_KEYS}
    if is_stepwise(switch) and not _lists_routes(switch):
        del stated["max_routes"]
    knobs = (Knob(key, value) for key, value in stated.items() if value is not None)
    return [Knob("load", draft.load), *knobs]


def _lists_routes(switch: Switch) -> bool:
    """Tell whether `max_routes` bears on a network that swaps stepwise."""
    promises_fidelity = switch.min_fidelity is not None or switch.purification is not None
    return promises_fidelity or any(request.max_hops for request in switch.requests)


def parts_by_kind(switch: Switch) -> dict[Kind, Parts]:
    """Return the parts that have keys of their own."""
    if isinstance(switch, Network):
        return {"link": switch.links, "node": switch.nodes, "type": switch.requests}
    return {"link": switch.links, "type": switch.requests}


def keys_in_use(switch: Switch, kind: Kind, also: Sequence[str] = ()) -> list[str]:
    """Return q and rate, the keys that some part takes from their defaults, and those in `also`."""
    parts = parts_by_kind(switch)[kind]
    type_keys = ("rate", "max_hops") if isinstance(switch, Network) else REQUEST_KEYS
    defaults = {field.name: field.default for field in fields(parts[0])}
    return [
        key
        for key in {"link": LINK_KEYS, "node": SWAP_KEYS, "type": type_keys}[kind]
        if key in ("q", "rate", *also) or any(getattr(part, key) != defaults[key] for part in parts)
    ]


def part_knobs(parts: Parts, chosen: int | None, keys: Sequence[str]) -> list[Knob]:
    """Return the knobs of one part or, if none is chosen, those that all of them have."""
    owners: Sequence[Any] = parts if chosen is None else [parts[chosen]]
    prefix = "" if chosen is None else f"{parts[chosen].name}."
    stated = {key: [getattr(owner, key) for owner in owners] for key in keys}
    if any(stated.get("period", ())):  # It stands in place of attempts.
        stated.pop("attempts", None)
    return [
        Knob(prefix + key, each[0], varies=len(set(each)) > 1)
        for key, each in stated.items()
        if None not in each
    ]


def stops(knob: Knob) -> list[float]:
    """Return the values that a slider offers, around the present one. A word has none.

    >>> stops(Knob("buffer", 2)), stops(Knob("alice.p", 1e-7))[::150]
    ([1, 2, 3, 4, 5, 6, 7, 8], [1e-09, 1e-06, 0.001, 1.0])
    """
    if knob.amount is None:
        return []
    number, unit = knob.amount
    if isinstance(knob.value, int) or (knob.field == "cutoff" and "slot" in unit):
        none = [0] if knob.field in ("cutoff", "rounds") else []
        return sorted({number, *none, *map(round, _in_ratios(1, max(4 * number, 8)))})
    if knob.field in _FIDELITIES:
        around = _in_steps(0.25, 1, 375)
    elif knob.field in _CHANCES:
        around = _in_ratios(number / 100, 1) if 0 < number < 0.1 else _in_steps(0, 1, 200)
    elif number == 0:
        around = _in_steps(0, 100 if unit else 1, 200)
    elif knob.field in QUANTITIES:  # Kilometres and decibels are logarithms of p already.
        around = _in_steps(0, 4 * number, 200)
    else:
        factor = 10 if knob.field == "load" else 100
        around = _in_ratios(number / factor, number * factor)
    return sorted({number, *around})


def _in_steps(least: float, most: float, steps: int) -> Sequence[float]:
    return [rounded(stop) for stop in np.linspace(least, most, steps + 1)]


def _in_ratios(least: float, most: float) -> Sequence[float]:
    first, last = np.round(_STOPS_A_DECADE * np.log10(np.clip([least, most], 1e-300, 1e300)))
    return [rounded(10 ** (stop / _STOPS_A_DECADE)) for stop in np.arange(first, last + 1)]
