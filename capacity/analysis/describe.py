"""`describe`: what a switch's description works out to, and whether physics allows it."""

import math
from dataclasses import dataclass, field

import numpy as np

from capacity.analysis.wording import (
    least_first,
    link_table,
    request_table,
)
from capacity.model import Link, Switch, hardware_of, units
from capacity.model.cautions import notes_on
from capacity.model.link import awaits_herald, fibre_decibels, tries_of
from capacity.model.summaries import (
    fresh_fidelities,
    node_columns,
    request_columns,
    storage_of,
    title_of,
)
from capacity.model.vectors import require_switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import (
    columns,
    count,
    paragraph,
    sections,
)

_MOST_NOTES = 5


@dataclass(frozen=True, eq=False, repr=False)
class LinkSummary(Result):
    """One link, worked out.

    Attributes:
        p: The chance that a channel holds a pair in a slot, after its attempts.
        mean_pairs: The usable pairs in a slot, on average.
        rounds: Rounds of purification before the swap, or None if none meet the target.
        pair_yield: Usable pairs for each pair made.
        fidelity: The fidelity reached.
        problem: Why the link gives nothing, if it does not.
        buffer: Its memories at the switch, or None for no limit.
        lifetime, coherence, dephasing: In slots; infinite if not stated.
        cutoff: In slots, `min_fidelity` included: 0 if it keeps nothing, None for no limit.
    """

    name: str
    p: float
    mean_pairs: float
    rounds: int | None
    pair_yield: float
    fidelity: float
    problem: str | None
    buffer: int | None
    lifetime: float
    cutoff: int | None
    coherence: float
    dephasing: float = math.inf


@dataclass(frozen=True, eq=False, repr=False)
class Description(Result):
    """A switch as the solvers see it. `requests` gives the order of every vector of rates.

    Attributes:
        fidelity: For each type, that of the Bell pair or GHZ state delivered from fresh pairs. In
            a network it is the least over the request's routes, and NaN if none is listed.
    """

    links: tuple[LinkSummary, ...]
    requests: tuple[str, ...]
    q: Floats
    rates: Floats
    switch: Switch = field(repr=False)
    fidelity: Floats

    def _report(self) -> str:
        switch = self.switch
        requests = request_table(switch, request_columns(switch), {"rate": self.rates})
        nodes = node_columns(switch)
        weakest = least_first(np.array([link.mean_pairs for link in self.links]))
        order = "" if weakest is None else "The links that give the fewest pairs:\n"
        return sections(
            paragraph(title_of(switch)),
            f"{order}{link_table(switch, weakest)}\n{_timing_notes(switch)}".rstrip(),
            _loss_table(switch),
            columns(list(nodes), zip(*nodes.values(), strict=True)) if nodes else "",
            "\n".join([requests, *map(paragraph, _request_notes(switch))]),
        )


def _request_notes(switch: Switch) -> list[str]:
    """Say which types are never served, unless a note on one of their links has said why."""
    said = {supply.problem for supply in switch.supplies}
    reasons = ((name, switch.why_unservable(i)) for i, name in enumerate(switch.request_names))
    unsaid = [(name, why) for name, why in reasons if why and why not in said]
    notes = [f"Note: {name} is never served: {why}." for name, why in unsaid[:_MOST_NOTES]]
    if (others := len(unsaid) - _MOST_NOTES) > 0:
        notes.append(f"There are such notes on {count(others, 'more request type')}.")
    if switch.purification and any(len(request.users) > 2 for request in switch.requests):
        notes.append(
            "Note: with three or more users, target holds for each two of them. The fidelity shown "
            "is that of their GHZ state."
        )
    return notes


def describe(switch: Switch) -> Description:
    """Work out each link's p, purification and storage, and each type's rate and fidelity."""
    require_switch(switch)
    links = tuple(_link_summary(switch, link) for link in range(len(switch.links)))
    fidelities = np.array(fresh_fidelities(switch))
    return Description(links, switch.request_names, switch.q, switch.rates, switch, fidelities)


def _link_summary(switch: Switch, link: int) -> LinkSummary:
    supply, storage = switch.supplies[link], storage_of(switch, link)
    return LinkSummary(
        name=switch.link_names[link],
        p=float(switch.p[link]),
        mean_pairs=supply.mean,
        rounds=supply.rounds,
        pair_yield=supply.pair_yield,
        fidelity=supply.fidelity,
        problem=supply.problem,
        buffer=storage.buffer,
        lifetime=storage.lifetime,
        cutoff=storage.cutoff,
        coherence=storage.coherence,
        dephasing=storage.dephasing,
    )


def _loss_table(switch: Switch) -> str:
    """Tabulate each link budget in dB, part by part; or return nothing if no link has one."""
    links = [link for link in switch.links if link.p is None and link.pairs is None]
    if not links:
        return ""
    rows = [[link.name, *(parts := _decibels(link)), sum(parts)] for link in links]
    table = columns(["link", "fibre (dB)", "loss (dB)", "efficiency (dB)", "total (dB)"], rows)
    if not any(all(_decibels(link)[:2]) for link in links):
        return table
    note = "Note: loss is added to the fibre's. If it is a measured total, leave out the length."
    return f"{table}\n{paragraph(note)}"


def _timing_notes(switch: Switch) -> str:
    """Name the links whose tries outlast a slot, or cannot be as quick as they are said to be."""
    notes = map(_timing_note, switch.links, hardware_of(switch).links)
    found = [f"Note: {note}." for note in notes if note]
    if (others := len(found) - _MOST_NOTES) > 0:
        found[_MOST_NOTES:] = [f"There are such notes on {count(others, 'more link')}."]
    return "\n".join(filter(None, [notes_on(switch), *map(paragraph, found)]))


def _decibels(link: Link) -> tuple[float, float, float]:
    """Return the dB lost in the fibre, by the key `loss`, and by the key `efficiency`."""
    efficiency = 1.0 if link.efficiency is None else link.efficiency
    missed = abs(10 * math.log10(efficiency)) if efficiency else math.inf
    return fibre_decibels(link), units.LOSS.read(link.loss or "0 dB", "loss"), missed


def _timing_note(link: Link, in_slots: Link) -> str | None:
    """Say so if a link's tries take no time, or if a period that it states outlasts a slot.

    `in_slots` is the same link, with its period in slots.
    """
    tries = tries_of(in_slots)
    if awaits_herald(link):
        if units.LENGTH.read(link.length, "length") > 0:
            return None
        return (
            f"link {link.name} has a length of 0, so its tries take no time. If its source has a "
            "top rate, give that as its period"
        )
    if tries < 1 - 1e-9:
        return (
            f"one try on link {link.name} outlasts a slot, so each slot has a chance of "
            f"{tries:.3g} of holding one"
        )
    return None
