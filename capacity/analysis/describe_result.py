"""The result of `describe`, and its report."""

from dataclasses import dataclass, field

from capacity.analysis.wording import limits_of, link_table, request_table
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import count, listing, paragraph, sections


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
        buffer: Its memories at the switch, or None for no limit.
        lifetime, coherence: In slots; infinite if not stated.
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
        if switch.slot is not None:
            facts.append(f"slots of {switch.slot}")
        facts += limits_of(switch)
        users = [listing(request.users) for request in switch.requests]
        requests = request_table(switch, {"users": users, "q": self.q}, {"rate": self.rates})
        title = f"{switch.name or 'The switch'}: {listing(facts)}."
        return sections(paragraph(title), link_table(switch), requests)
