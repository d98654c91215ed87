"""From traffic with origins and destinations to one rate for each pair of users."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from capacity.files.imports.draft import Demand, Notes, short
from capacity.model import units, values
from capacity.support.errors import InputError, located
from capacity.support.text import count, listing, quote


class Entry(NamedTuple):
    """A rate as it is written, with its unit, between two positions in the list of names.

    `place` says where it is in its file, such as "line 3".
    """

    place: str
    origin: int
    destination: int
    rate: str


# Rates by the positions of their origin and destination.
_Flows = dict[tuple[int, int], float]


def pair_demands(
    entries: list[Entry], names: Sequence[str], users: int, notes: Notes
) -> list[Demand]:
    """Return the pairs that have traffic, of the first `users` of `names`. There may be none."""
    entries = _between_users(entries, names, users, notes)
    flows, in_hertz = _flows(entries, names)
    if not any(flows.values()):
        return []
    rates = _by_pair(flows, names, notes)
    if not in_hertz:
        notes.assumed.append("The traffic is taken to be in requests a slot.")
    _note_gaps(flows, rates, names[:users], notes)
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
    for place, origin, destination, written in entries:
        with located(f"{place}: from {quote(names[origin])} to {quote(names[destination])}"):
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
