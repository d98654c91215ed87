"""Notes on where a right answer about the model may mislead about the real switch.

The reports of both `capacity` and `simulate` print them.
"""

import numpy as np

from capacity.model import units
from capacity.model.heralding import ROUND_TRIP
from capacity.model.link import Link, tries_of
from capacity.model.network import Network
from capacity.model.switch import Switch, hardware_of
from capacity.support.arrays import Floats
from capacity.support.text import (
    amount,
    figure,
    listing,
    paragraph,
    rounded_down,
    rounded_up,
    sections,
)

# Light in glass of index 1.4, in km/s. That is a little quicker than in any telecom fibre, so that
# what does not fit at this speed surely does not.
_FIBRE_SPEED = 299_792.458 / 1.4

PERFECT_MEMORIES_NOTE = (
    'Note: swapping = "stepwise" assumes perfect, unlimited memories. Real ones serve less.'
)


def notes_on(switch: Switch, rates: Floats | None = None) -> str:
    """Return the notes that any answer about the switch, at these `rates`, should carry."""
    return sections(scope_note(switch), heralding_note(switch, rates))


def is_stepwise(switch: Switch) -> bool:
    """Tell whether nodes keep half-built pairs, whatever the links' keys say about storage."""
    return isinstance(switch, Network) and switch.swapping == "stepwise"


def scope_note(switch: Switch) -> str:
    """Say what an answer about a network rests on: its lists of routes, and perfect memories."""
    notes = []
    if isinstance(switch, Network) and not switch.all_routes:
        notes.append(routes_note(switch))
    if is_stepwise(switch):
        notes.append(PERFECT_MEMORIES_NOTE)
    return "\n".join(map(paragraph, notes))


def routes_note(network: Network) -> str:
    """Say that an answer holds for the listed routes only, and what limits those."""
    requests, counts = network.requests, [len(each or ()) for each in network.request_routes]
    limits = {
        f"max_routes = {network.max_routes}": max(counts) >= network.max_routes,
        "the routes that requests state": any(each.routes for each in requests),
        "max_hops": any(each.max_hops for each in requests),
        "min_fidelity": network.min_fidelity is not None,
        "the target of purification": network.purification is not None,
        "joining three or more users at one neighbour": any(
            len(each.users) > 2 and routes is not None
            for each, routes in zip(requests, network.request_routes, strict=True)
        ),
    }
    causes = listing([limit for limit, applies in limits.items() if applies])
    causes = causes or "leaving out any that is served less than once in 1e180 slots"
    return paragraph(
        "Note: this holds for the listed routes only, and others might serve more. They are "
        f"limited by {causes}."
    )


def max_weight_note(switch: Switch, rates: Floats) -> str:
    """Warn that Max-Weight may not serve a feasible load, if types can compete for stored pairs."""
    if isinstance(switch, Network):
        rates = rates[[route.request for route in switch.routes]]  # A type's routes compete too.
    if is_stepwise(switch) or not hardware_of(switch).keeps_pairs or np.count_nonzero(rates) < 2:
        return ""
    return paragraph(
        "Note: Max-Weight is not throughput-optimal with stored pairs, so it can be unstable at a "
        "feasible load. The policy `schedule` follows the linear program instead. To see both, run "
        "`simulate compare` with `--policies max-weight,schedule`."
    )


def heralding_note(switch: Switch, rates: Floats | None = None) -> str:
    """Warn of links that try again before the last try can be heralded. Describe the worst.

    Given `rates`, only the links that they use count. No herald comes sooner than light crosses the
    link once, as with a station halfway, so only a link that is quicker than that is named. One
    whose period follows from its length never is.
    """
    if isinstance(switch, Network):  # The rates alone do not say which links they use.
        rates = None
    used = range(len(switch.links)) if rates is None else _pairs_needed(switch, rates)
    haste = {j: _haste(switch, j) for j in used}
    hasty = sorted((j for j in haste if haste[j] > 1), key=lambda j: -haste[j])
    if not hasty:
        return ""
    worst, *others = hasty
    sentences = [f"Note: {_too_quick(switch, worst)}.", _with_round_trip(switch, worst, rates)]
    if others:
        names = listing([switch.link_names[j] for j in others], most=4)
        subject = f"Link {names} is" if len(others) == 1 else f"Links {names} are"
        sentences.append(f"{subject} also too quick.")
    return paragraph(" ".join(sentences))


def _pairs_needed(switch: Switch, rates: Floats) -> dict[int, float]:
    """Return the pairs a slot that the load takes, at the least, of each link that it uses."""
    needed: dict[int, float] = {}
    for links, rate, q in zip(switch.request_links, rates.tolist(), switch.q.tolist(), strict=True):
        for j in links if rate > 0 and q > 0 else ():
            needed[j] = needed.get(j, 0.0) + rate / q
    return needed


def _crossing(link: Link) -> float:
    """Return the least time, in seconds, that light takes to cross a link."""
    return units.LENGTH.read(link.length or "0 km", "length") / _FIBRE_SPEED


def _memories(switch: Switch, position: int) -> int | None:
    """Return a link's memories, or None if nothing says that they are limited."""
    hardware = hardware_of(switch)
    if not hardware.mentions_storage:
        return None
    storage = hardware.storages[position]
    return storage.buffer if storage.keeps or hardware.links[position].buffer else None


def _haste(switch: Switch, position: int) -> float:
    """Return how many times too often a link tries, given that each try must await its herald."""
    link, memories = hardware_of(switch).links[position], _memories(switch, position)
    if switch.slot_seconds is None or link.length is None:
        return 0.0
    in_flight = tries_of(link) * _crossing(link) / switch.slot_seconds
    if memories is not None:
        return in_flight * link.most_pairs / memories
    # With one try a slot and memories to spare, the slots can overlap and nothing need wait.
    return in_flight if link.attempts > 1 or link.period is not None else 0.0


def _too_quick(switch: Switch, position: int) -> str:
    link, memories = hardware_of(switch).links[position], _memories(switch, position)
    crossing = _time(rounded_down(_crossing(link), 3))
    light = f"light takes at least {crossing} to cross its {link.length}"
    if link.period is not None:
        period = _time((switch.slot_seconds or 0.0) / tries_of(link))
        claim = f"link {link.name} has a period of {period}, but {light}"
    elif link.attempts > 1:
        claim = (
            f"the {link.attempts:,} attempts of link {link.name} cannot fit in a slot of "
            f"{switch.slot} one after another: {light}"
        )
    else:
        claim = (
            f"a try on link {link.name} cannot be heralded within a slot of {switch.slot}: {light}"
        )
    if memories is None:
        return claim
    held = "its one memory" if memories == 1 else f"each of its {memories:,} memories"
    return f"{claim}, and {held} must wait for the herald before it tries again"


def _with_round_trip(switch: Switch, position: int, rates: Floats | None) -> str:
    """Bound what a link would make if each try waited for light to go there and back."""
    link, slot = hardware_of(switch).links[position], switch.slot_seconds or 0.0
    at_once, round_trip = _memories(switch, position) or link.most_pairs, 2 * _crossing(link)
    most = at_once * link.try_probability / round_trip
    effect = (
        f"The figures here ignore that. With a round trip of {_time(round_trip)} for each try, the "
        f"link would make at most {amount(rounded_up(most, 3), 'pair')} a second"
    )
    if rates is not None:
        needed = _pairs_needed(switch, rates)[position] / slot
        effect += f", and these rates need {figure(needed, 3)}"
        if needed > most > 0:
            load = figure(100 * rounded_down(needed / most, 3))
            effect += f", so the load would be at least {load}% of capacity"
    # With more memories than channels, a channel can try again while its last try is in flight.
    in_turn = at_once > link.most_pairs
    period = _time(round_trip * link.most_pairs / at_once) if in_turn else ROUND_TRIP
    instead = " in place of attempts" if link.attempts > 1 else ""
    return f'{effect}. To allow for it, give the link period = "{period}"{instead}.'


def _time(seconds: float) -> str:
    powers = units.TIME.powers
    unit = next((unit for unit, power in powers.items() if seconds >= 10.0**power), "ps")
    return f"{figure(seconds / 10.0 ** powers[unit], 3, commas=False)} {unit}"
