"""A certificate speaks of the rounds of purification that it was made with."""

from collections.abc import Sequence
from dataclasses import replace

from capacity.model import Switch
from capacity.model.link import MAX_ROUNDS
from capacity.model.purification import rounds_beside_equal


def rounds_of(switch: Switch) -> list[int]:
    """Return each link's rounds. One that is out of reach of the target has more than any can."""
    return [MAX_ROUNDS if each.rounds is None else each.rounds for each in switch.supplies]


def rounds_of_format_1(switch: Switch) -> list[int]:
    """Return the rounds that format 1 implies: each link's, were its partners like itself."""
    if switch.purification is None:
        return [0] * len(switch.links)
    rounds = (rounds_beside_equal(switch.purification, link.fidelity) for link in switch.links)
    return [MAX_ROUNDS if each is None else each for each in rounds]


def under_rounds(switch: Switch, rounds: Sequence[int]) -> Switch:
    """Return the switch, with these rounds stated on its links if it would choose others."""
    if list(rounds) == rounds_of(switch):
        return switch
    links = (replace(link, rounds=each) for link, each in zip(switch.links, rounds, strict=True))
    return replace(switch, links=tuple(links))
