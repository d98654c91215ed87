"""One number for each request type, from a list, a mapping or the switch's own rates."""

import math
from collections.abc import Callable

import numpy as np

from capacity.model import values
from capacity.model.network import Network
from capacity.model.switch import Rates, Switch
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, located
from capacity.support.text import count, listing, quote

# Between these, no product or ratio that the solvers form can leave the range of a double.
SMALLEST_RATE, LARGEST_RATE = 1e-100, 1e100


def rate_vector(switch: Switch, rates: Rates | None, what: str = "rates") -> Floats:
    """Return rates a slot; None stands for the switch's own. A mapping must name every type."""
    return _rates(switch, rates, what, omitted=math.nan)


def sparse_rate_vector(switch: Switch, rates: Rates | None, what: str) -> Floats:
    """As `rate_vector`, but a type that a mapping leaves out gets zero."""
    return _rates(switch, rates, what, omitted=0.0)


def direction_vector(switch: Switch, direction: Rates | None) -> Floats:
    """As `sparse_rate_vector`, but some entry must be positive."""
    vector = sparse_rate_vector(switch, direction, "direction")
    if not vector.any():
        raise InputError(
            "the direction is all zero, so it never meets the boundary. "
            "Give at least one request type a positive rate."
        )
    return vector


def by_request(
    switch: Switch, given: object, what: str, read: Callable[[object], float], omitted: float
) -> Floats:
    """Read a list or a mapping with `read`. A type that a mapping leaves out gets `omitted`."""
    require_switch(switch)
    names = switch.request_names
    entries: dict[int, object] = {}
    if hasattr(given, "items"):  # A pandas Series too, whose order may not be the switch's.
        with located(what):
            for name, entry in given.items():
                if (position := switch.request_index(name)) in entries:
                    raise InputError(f"{quote(names[position])} is given twice.")
                entries[position] = entry
    else:
        entries = dict(enumerate(values.sequence(given, what, "[0.2, 0.1]")))
        if len(entries) != len(names):
            raise InputError(
                f"{what} has {count(len(entries), 'value')}, and the switch has "
                f"{count(len(names), 'request type')}: {listing(names)}. Give one for each."
            )
    vector = np.full(len(names), omitted)
    for position, entry in entries.items():
        try:
            vector[position] = read(entry)
        except InputError as error:
            raise type(error)(f"{what}: {quote(names[position])}: {error}") from None
    return vector


def require_switch(switch: object) -> None:
    """Catch the easy slip of passing a file's name where a switch belongs."""
    if not isinstance(switch, Switch):
        raise InputError(f"expected a Switch, not {quote(switch)}. capacity.load opens a file.")


def require_network(switch: object, purpose: str) -> Network:
    """Return the argument if it is a network, which `purpose` needs."""
    require_switch(switch)
    if not isinstance(switch, Network):
        raise InputError(
            f"{purpose} needs a network, whose links have between, and this is a single switch."
        )
    return switch


def _rates(switch: Switch, given: Rates | None, what: str, omitted: float) -> Floats:
    require_switch(switch)
    if given is None:
        vector, remedy = switch.rates.copy(), f"Give each request a rate, or pass the {what}."
    else:
        vector = by_request(switch, given, what, switch.per_slot, omitted)
        remedy = "Name every type, with 0 for one that has no traffic."
    if missing := [switch.request_names[i] for i in np.flatnonzero(np.isnan(vector))]:
        raise InputError(f"there is no rate for {listing(missing)}. {remedy}")
    out_of_range = (vector > LARGEST_RATE) | ((vector > 0) & (vector < SMALLEST_RATE))
    if out_of_range.any():
        i = int(out_of_range.argmax())
        raise InputError(
            f"{what}: {quote(switch.request_names[i])}: a rate must be 0, or from "
            f"{SMALLEST_RATE:g} to {LARGEST_RATE:g}, not {vector[i]:g}."
        )
    return vector
