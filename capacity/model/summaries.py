"""What reports say about a switch's hardware, so that no analysis asks which hardware it has."""

import math
from collections.abc import Iterable
from dataclasses import replace

from capacity.model.cautions import is_stepwise
from capacity.model.link import UNLIMITED, Link, awaits_herald, tries_of
from capacity.model.network import Network
from capacity.model.settings import Key
from capacity.model.storage import Storage
from capacity.model.switch import Switch, hardware_of
from capacity.support.errors import InputError
from capacity.support.text import count, listing

# A table, as its columns by title.
Columns = dict[str, Iterable[object]]

# A link that makes fewer pairs a slot than this is seldom up.
_SELDOM = 0.2

_MOST_LINK_PROBLEMS = 5

# The keys that enter the choice of each link's rounds of purification.
_KEYS_OF_ROUNDS = (
    *("fidelity", "swap_fidelity", "target", "min_fidelity"),
    *("channels", "buffer", "memories"),
)

# These enter it too, where pairs decay while they wait for their heralds.
_KEYS_OF_WAITING = ("length", "coherence", "dephasing")


def limits_of(switch: Switch) -> list[str]:
    """Name the limits that the switch states."""
    limits = {"memories": switch.memories, "max_swaps": switch.max_swaps}
    return [f"{key} = {limit}" for key, limit in limits.items() if limit is not None]


def title_of(switch: Switch) -> str:
    """Name a switch, with its size and its keys that hold throughout."""
    facts = [count(len(switch.links), "link"), count(len(switch.requests), "request type")]
    if switch.slot is not None:
        facts.append(f"slots of {switch.slot}")
    if isinstance(switch, Network):
        facts = [count(len(switch.nodes), "node"), *facts, f'swapping = "{switch.swapping}"']
        return f"{switch.name or 'The network'}: {listing(facts)}."
    return f"{switch.name or 'The switch'}: {listing(facts + limits_of(switch))}."


def node_columns(switch: Switch) -> Columns:
    """Return each node's keys, leaving out those that none states. A switch has no nodes."""
    if not isinstance(switch, Network):
        return {}
    table: Columns = {"node": switch.node_names}
    for key in ("q", "max_swaps", "swap_fidelity"):
        stated = [getattr(node, key) for node in switch.nodes]
        if any(value is not None for value in stated):
            table[key] = stated
    return table


def request_columns(switch: Switch) -> Columns:
    """Return each type's users, and its q or else its routes; then any fidelity."""
    table: Columns = {"users": [listing(request.users) for request in switch.requests]}
    if isinstance(switch, Network):
        listed = switch.request_routes
        table["routes"] = ["any" if routes is None else len(routes) for routes in listed]
        if any(listed):
            table["hops of the best"] = [len(each[0].links) if each else None for each in listed]
    else:
        table["q"] = switch.q.tolist()
    return table | fidelity_columns(switch)


def fresh_fidelities(switch: Switch) -> list[float]:
    """Return the fidelity that each type gets from fresh pairs.

    In a network it is the least over the request's routes, and NaN if none is listed.
    """
    if isinstance(switch, Network):
        return [
            min((route.fidelity for route in routes or ()), default=math.nan)
            for routes in switch.request_routes
        ]
    return [delivery.fidelity for delivery in hardware_of(switch).deliveries]


def storage_of(switch: Switch, link: int) -> Storage:
    """Return what a link does with its pairs between slots."""
    storage = hardware_of(switch).storages[link]
    return replace(storage, buffer=None, cutoff=None) if is_stepwise(switch) else storage


def has_plain_links(switch: Switch) -> bool:
    """Tell whether each link is a stated p and nothing more, so that a table adds nothing."""
    if switch.purification or hardware_of(switch).mentions_storage:
        return False
    return all(
        link.p is not None and link.channels == 1 and not _retries(link) for link in switch.links
    )


def link_columns(switch: Switch) -> Columns:
    """Return what each link works out to, leaving out the columns that would say nothing."""
    supplies = switch.supplies
    table: Columns = {"link": switch.link_names}
    if isinstance(switch, Network):
        table["between"] = [listing(link.between or ()) for link in switch.links]
    if any(map(_retries, switch.links)):
        table["p of a try"] = [link.try_probability for link in switch.links]
    if any(map(awaits_herald, switch.links)):
        table["tries a slot"] = [_tries_shown(link) for link in hardware_of(switch).links]
    table["p"] = switch.p.tolist()
    if switch.purification:
        table["rounds"] = [supply.rounds for supply in supplies]
        table["yield"] = [supply.pair_yield for supply in supplies]
        table["fidelity"] = [supply.fidelity for supply in supplies]
    means = [supply.mean for supply in supplies]
    if not all(map(math.isclose, means, switch.p)):
        table["usable pairs a slot"] = means
    if hardware_of(switch).mentions_storage and not is_stepwise(switch):
        table |= _storage_columns(switch)
    return table


def link_notes(switch: Switch) -> list[str]:
    """Return the notes under the table of links: which give nothing, and what sets the cutoffs."""
    problems = [supply.problem for supply in switch.supplies if supply.problem]
    notes = [f"Note: {problem}." for problem in problems[:_MOST_LINK_PROBLEMS]]
    if is_stepwise(switch):
        return notes
    hardware, states_a_cutoff = hardware_of(switch), any(link.cutoff for link in switch.links)
    if switch.min_fidelity is not None:
        notes += [
            f"min_fidelity = {switch.min_fidelity:g} sets the cutoff of links that state none."
        ]
    elif hardware.mentions_storage and not hardware.keeps_pairs and not states_a_cutoff:
        notes += ["Note: no pair is kept between slots. Give a link a buffer, lifetime or cutoff."]
    return notes


def fidelity_columns(switch: Switch) -> Columns:
    """Return each type's fidelity, and its rounds after the swap; or nothing if all are perfect."""
    hardware = hardware_of(switch)
    delivered = fresh_fidelities(switch)
    noisy = any(each < 1 for each in delivered) or any(link.fidelity < 1 for link in switch.links)
    if not noisy or all(map(math.isnan, delivered)):
        return {}
    table: Columns = {}
    if hardware.purifies_swaps:
        table["rounds"] = [len(delivery.successes) for delivery in hardware.deliveries]
    table["fidelity"] = delivered
    return table


def one_swap_a_request(switch: Switch, requests: Iterable[int]) -> bool:
    """Tell whether these types are served at q times their rate of swaps.

    They are not if several swaps' pairs are purified into one, nor on a network's routes.
    """
    if isinstance(switch, Network):
        return False
    hardware = hardware_of(switch)
    return not (hardware.purifies_swaps and any(hardware.deliveries[i].successes for i in requests))


def storage_hint(switch: Switch, requests: Iterable[int]) -> str:
    """Suggest stored pairs, if one of these types must wait for rare links to be up together."""
    if is_stepwise(switch) or hardware_of(switch).keeps_pairs or switch.memories is not None:
        return ""
    if switch.purification and switch.purification.stage == "after":
        return ""
    seldom_up = {j for j, supply in enumerate(switch.supplies) if supply.mean < _SELDOM}
    if not any(len(seldom_up.intersection(switch.request_links[i])) > 1 for i in requests):
        return ""
    return (
        "Nothing is kept between slots here. If your switch has memories, give links a `lifetime`."
    )


def shifts_rounds(switch: Switch, key: Key) -> bool:
    """Tell whether changing a key can move a round of purification from one link to another."""
    purification = switch.purification
    if purification is None or purification.stage == "after":
        return False
    through_wait = key.field in _KEYS_OF_WAITING and any(map(awaits_herald, switch.links))
    decays = key.field != "length" or any(k.coherence or k.dephasing for k in switch.links)
    if key.field not in _KEYS_OF_ROUNDS and not (through_wait and decays):
        return False
    if all(link.rounds is not None for link in switch.links):
        return False
    kinds = set(map(_as_rounds_see_it, switch.links))
    swaps = {request.swap_fidelity for request in switch.requests}
    limited = key.field == "memories" or switch.memories is not None
    if isinstance(switch, Network):  # Routes differ in length, so even equal links differ in need.
        return True
    return len(kinds) > 1 or len(swaps) > 1 or key.position is not None or limited


def _as_rounds_see_it(link: Link) -> tuple[object, ...]:
    """Return all of a link that the choice of its rounds depends on."""
    wait = (link.period, link.length, link.coherence, link.dephasing)
    return link.fidelity, link.most_pairs, link.rounds, wait if awaits_herald(link) else None


def require_t_states(switch: Switch) -> None:
    """Refuse a switch whose state in a slot is more than the paper's T-state."""
    if isinstance(switch, Network):
        raise InputError(
            "the paper's T-states, matchings and table b describe one switch, and this is a "
            "network. The routes of a check or a margin say how it serves its requests."
        )
    if hardware_of(switch).keeps_pairs:
        raise InputError(
            "this switch keeps pairs between slots, so the paper's T-states, matchings and table b "
            "do not describe it. A result's schedule.tables() gives its schedule, and "
            'with_settings(cutoff="0 slots") the same switch keeping nothing.'
        )


def _retries(link: Link) -> bool:
    """Tell whether a link's tries are other than one a slot."""
    return link.attempts > 1 or link.period is not None


def _tries_shown(link: Link) -> float:
    """Return a link's tries in a slot. Those over no length at all are past counting."""
    return tries if (tries := tries_of(link)) < 1e299 else math.inf


def _storage_columns(switch: Switch) -> Columns:
    """Return each link's buffer, and those of its durations that are finite for some link."""
    storages = hardware_of(switch).storages
    table: Columns = {"buffer": [each.buffer or UNLIMITED for each in storages]}
    durations = {
        "lifetime (slots)": [each.lifetime for each in storages],
        "cutoff (slots)": [math.inf if each.cutoff is None else each.cutoff for each in storages],
        "coherence (slots)": [each.coherence for each in storages],
        "dephasing (slots)": [each.dephasing for each in storages],
    }
    for title, slots in durations.items():
        if min(slots) < math.inf:
            table[title] = [None if each == math.inf else each for each in slots]
    return table
