"""From a traffic table's entries to one rate for each pair of users."""

import math
from collections.abc import Sequence

from capacity.files.imports.draft import Demand, Notes, short
from capacity.files.imports.traffic_table import Entry, read_entries
from capacity.model import units, values
from capacity.support.errors import InputError, located
from capacity.support.text import count, listing, quote

# Rates by the positions of their origin and destination.
_Flows = dict[tuple[int, int], float]


def read_traffic(
    data: bytes, users: Sequence[str], others: Sequence[str], notes: Notes
) -> list[Demand]:
    """Return the pairs of `users` that have traffic. That of the file's `others` is left out."""
    names = [*users, *others]
    entries = _between_users(read_entries(data, names, len(users), notes), names, len(users), notes)
    flows, in_hertz = _flows(entries, names)
    rates = _by_pair(flows, names, notes)
    if not rates:
        raise InputError(f"there is no traffic between any two of {listing(users)}.")
    if not in_hertz:
        notes.assumed.append("The traffic is taken to be in requests a slot.")
    _note_gaps(flows, rates, users, notes)
    return [
        Demand((names[one], names[other]), f"{short(rate)} Hz" if in_hertz else float(short(rate)))
        for (one, other), rate in sorted(rates.items())
    ]


def _between_users(
    entries: list[Entry], names: Sequence[str], users: int, notes: Notes
) -> list[Entry]:
    ends = {end for entry in entries for end in (entry.origin, entry.destination)}
    if outsiders := [names[end] for end in sorted(ends) if end >= users]:
        notes.ignored.append(f"The traffic of nodes that are not users: {listing(outsiders)}.")
    diagonal = (entry.rate for entry in entries if entry.origin == entry.destination)
    if any(rate.strip("0., ")[:1].isdigit() for rate in diagonal):
        notes.ignored.append("The traffic from a user to itself, which needs no switch.")
    inside = (entry for entry in entries if max(entry.origin, entry.destination) < users)
    return [entry for entry in inside if entry.origin != entry.destination]


def _flows(entries: list[Entry], names: Sequence[str]) -> tuple[_Flows, bool]:
    """Return the rates, and whether they are in hertz."""
    flows: _Flows = {}
    in_hertz = None
    for line, origin, destination, written in entries:
        with located(f"line {line}: from {quote(names[origin])} to {quote(names[destination])}"):
            if (origin, destination) in flows:
                raise InputError("this pair is listed twice. Keep one.")
            has_unit = units.has_unit(written)
            read = units.FREQUENCY.read if has_unit else values.non_negative
            rate = flows[origin, destination] = read(written, "the rate")
            if rate > 0 and in_hertz is None:
                in_hertz = has_unit
            if rate > 0 and has_unit != in_hertz:
                raise InputError("some rates are in Hz and some are not. Give all one kind.")
    return flows, bool(in_hertz)


def _by_pair(flows: _Flows, names: Sequence[str], notes: Notes) -> _Flows:
    """Entanglement has no direction. Equal entries state one rate twice, and others add up."""
    both_ways = [(one, other) for one, other in flows if one < other and (other, one) in flows]
    uneven = [pair for pair in both_ways if not math.isclose(flows[pair], flows[pair[::-1]])]
    if uneven:
        one, other = uneven[0]
        notes.assumed.append(
            f"The traffic is not symmetric: it differs by direction for "
            f"{count(len(uneven), 'pair')}, such as {names[one]} and {names[other]}. Entanglement "
            "has no direction, so every pair's rate is the sum of its two directions."
        )
    elif both_ways:
        notes.assumed.append(
            "The traffic is symmetric, so a pair's two entries are one rate, and are not added."
        )
    else:
        notes.assumed.append("The traffic gives each pair in one direction, which is its rate.")
    rates: _Flows = {}
    for ends, rate in flows.items():
        pair = (min(ends), max(ends))
        rates[pair] = rates.get(pair, 0.0) + rate if uneven else rate
    return {pair: rate for pair, rate in rates.items() if rate > 0}


def _note_gaps(flows: _Flows, rates: _Flows, users: Sequence[str], notes: Notes) -> None:
    stated = {frozenset(ends) for ends in flows}
    if unstated := math.comb(len(users), 2) - len(stated):
        notes.assumed.append(
            f"There is no entry, and so no traffic, for {count(unstated, 'pair')}."
        )
    busy = {user for pair in rates for user in pair}
    if idle := [name for user, name in enumerate(users) if user not in busy]:
        notes.assumed.append(f"No request uses {listing(idle)}.")
