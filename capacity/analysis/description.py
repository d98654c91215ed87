"""What a switch's description works out to."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from capacity.model import Switch
from capacity.model.vectors import require_switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, count, listing, paragraph, sections


@dataclass(frozen=True, eq=False, repr=False)
class LinkSummary(Result):
    """One link, worked out.

    Attributes:
        p: The chance that a channel holds a pair in a slot, after its attempts.
        mean_pairs: The usable pairs in a slot, on average.
        rounds: Rounds of purification, or None if the target is out of reach.
        pair_yield: Usable pairs for each pair made.
        fidelity: The fidelity reached.
        problem: Why the link gives nothing, if it does not.
    """

    name: str
    p: float
    mean_pairs: float
    rounds: int | None
    pair_yield: float
    fidelity: float
    problem: str | None


@dataclass(frozen=True, eq=False, repr=False)
class Description(Result):
    """A switch as the solvers see it. `requests` gives the order of every vector of rates."""

    links: tuple[LinkSummary, ...]
    requests: tuple[str, ...]
    q: Floats
    rates: Floats
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        switch = self.switch
        facts = [count(len(self.links), "link"), count(len(self.requests), "request type")]
        facts += [f"slots of {switch.slot}"] * (switch.slot is not None) + limits_of(switch)
        users = [listing(request.users) for request in switch.requests]
        requests = request_table(switch, {"users": users, "q": self.q}, {"rate": self.rates})
        title = f"{switch.name or 'The switch'}: {listing(facts)}."
        return sections(paragraph(title), _link_table(self), requests)


def describe(switch: Switch) -> Description:
    """Work out each link's p and purification, and each request type's rate a slot."""
    require_switch(switch)
    links = tuple(
        LinkSummary(name, p, each.mean, each.rounds, each.pair_yield, each.fidelity, each.problem)
        for name, p, each in zip(switch.link_names, switch.p.tolist(), switch.supplies, strict=True)
    )
    return Description(links, switch.request_names, switch.q, switch.rates, switch)


def limits_of(switch: Switch) -> list[str]:
    """Name the limits that the switch states."""
    limits = {"memories": switch.memories, "max_swaps": switch.max_swaps}
    return [f"{key} = {limit}" for key, limit in limits.items() if limit is not None]


def hardware_note(switch: Switch) -> str:
    """Return the table of links for a report, or nothing if every link is a plain p."""
    plain = all(link.p is not None and link.attempts == link.channels == 1 for link in switch.links)
    return "" if plain and not switch.purification else _link_table(describe(switch))


def request_table(
    switch: Switch, others: Mapping[str, Iterable[object]], rates: Mapping[str, Floats]
) -> str:
    """Tabulate the types: `rates` a slot, and in Hz if a slot has a length; then `others`."""
    table: dict[str, Iterable[object]] = {"request": switch.request_names}
    for title, vector in rates.items():
        table[title if switch.slot is None else f"{title} a slot"] = vector
        if switch.slot_seconds is not None:
            table[f"{title} (Hz)"] = vector / switch.slot_seconds
    table.update(others)
    return columns(list(table), zip(*table.values(), strict=True))


def _link_table(description: Description) -> str:
    switch, links = description.switch, description.links
    table: dict[str, list[object]] = {"link": [link.name for link in links]}
    if any(link.attempts > 1 for link in switch.links):
        table["p of a try"] = [link.try_probability for link in switch.links]
    table["p"] = [link.p for link in links]
    if switch.purification:
        table["rounds"] = [link.rounds for link in links]
        table["yield"] = [link.pair_yield for link in links]
        table["fidelity"] = [link.fidelity for link in links]
    if not all(math.isclose(link.mean_pairs, link.p) for link in links):
        table["usable pairs a slot"] = [link.mean_pairs for link in links]
    problems = [paragraph(f"Note: {link.problem}.") for link in links if link.problem]
    return "\n".join([columns(list(table), zip(*table.values(), strict=True)), *problems[:5]])
