"""Every kind of policy and of witness: what checks it, and which hardware it is valid for.

A check is sound only under assumptions about the hardware. So each kind lists the features that it
allows for, and is refused on links and types that have any other. A check reads its own entry of
the file, and raises InputError if that is malformed and FlawError if it is wrong.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import fields
from enum import Enum
from typing import Any, NamedTuple

from capacity.certificates import exact, plain, window_bounds
from capacity.certificates.checks import Service, SupportBound, require
from capacity.certificates.reading import GroupSchedule, PolicyEntry
from capacity.certificates.stored_bounds import stored_bound
from capacity.certificates.stored_renewal import fill_service
from capacity.certificates.stored_service import stored_service
from capacity.certificates.window_service import packing_service, window_service
from capacity.model import Switch, hardware_of
from capacity.support.text import listing


class Feature(Enum):
    """A way in which hardware departs from the paper's model."""

    SEVERAL_PAIRS = "several pairs on a link"
    STORED_PAIRS = "links that keep pairs"
    MEMORIES = "a limit on memories"
    SHARED_MEMORIES = "memories shared among channels"
    MAX_SWAPS = "max_swaps"
    PURIFIED_SWAPS = "purification after the swap"


# Every key that acts only through the links' distributions and the features above. It is written
# out, and not taken from the model's classes, so that a new key is refused until it has been
# thought about here.
KNOWN_KEYS = frozenset(
    {
        *("links", "requests", "name", "slot", "memories", "max_swaps", "min_fidelity"),
        *("purification", "protocol", "target", "stage"),
        *("p", "length", "attenuation", "loss", "efficiency", "pairs"),
        *("attempts", "period", "channels", "fidelity", "rounds"),
        *("buffer", "lifetime", "cutoff", "coherence", "dephasing"),
        *("users", "q", "rate", "swap_fidelity"),
    }
)


def require_known_keys(switch: Switch) -> None:
    """Reject a certificate whose switch sets a key that the verifier does not account for.

    A key is a field of the switch or of one of its parts, and is set if it is not at its default.
    """
    parts: list[Any] = [switch, *switch.links, *switch.requests, switch.purification]
    unknown = {
        field.name
        for part in filter(None, parts)
        for field in fields(part)
        if field.name not in KNOWN_KEYS and getattr(part, field.name) != field.default
    }
    require(not unknown, f"no kind of proof is valid for a switch with {listing(sorted(unknown))}")


def features_of(switch: Switch, links: Collection[int], requests: Iterable[int]) -> set[Feature]:
    """Return the ways in which these links and request types depart from the paper's model."""
    hardware, memories = hardware_of(switch), switch.memories
    usable_memories = [hardware.widths[link] for link in links]
    scarce = memories is not None and memories < sum(usable_memories)
    present = {
        Feature.SEVERAL_PAIRS: any(switch.supplies[link].most > 1 for link in links),
        Feature.STORED_PAIRS: any(hardware.storages[link].keeps for link in links),
        Feature.MEMORIES: memories is not None,
        Feature.SHARED_MEMORIES: scarce and max(usable_memories) > 1,
        Feature.MAX_SWAPS: switch.max_swaps is not None,
        # `successes` has a chance for each round of purification, so it is empty if there is none.
        Feature.PURIFIED_SWAPS: hardware.purifies_swaps
        and any(hardware.deliveries[request].successes for request in requests),
    }
    return {feature for feature, is_present in present.items() if is_present}


def require_valid(subject: str, valid_for: Collection[Feature], found: Iterable[Feature]) -> None:
    """Reject a step of the proof if the hardware has a feature that its check does not allow for.

    `found` has the hardware's features, and `valid_for` those under which the check is sound.
    `subject` is what the message calls the step.
    """
    others = sorted(feature.value for feature in found if feature not in valid_for)
    require(not others, f"{subject} is not valid for hardware with {listing(others)}")


class PolicyKind(NamedTuple):
    """A way to write a policy down. Its check returns what the policy is proved to serve."""

    check: Callable[[Switch, GroupSchedule, PolicyEntry], Service]
    valid_for: frozenset[Feature]


class WitnessKind(NamedTuple):
    """A kind of proof of an upper bound on h(weights).

    Its check is given the weights by position in the switch: only those that are positive, and only
    of types that can be served. It is also given the witness's entry in the file, less its `kind`.
    """

    check: Callable[[Switch, Mapping[int, float], dict[str, Any]], SupportBound]
    valid_for: frozenset[Feature]


# Each set names its features one by one, so that a new feature is in none of them.
_ONE_PAIR = frozenset({Feature.MEMORIES, Feature.MAX_SWAPS})
_ONE_SLOT = _ONE_PAIR | {Feature.SEVERAL_PAIRS}
_MULTIPLEXED = _ONE_SLOT | {Feature.SHARED_MEMORIES, Feature.PURIFIED_SWAPS}
_STORED = frozenset({Feature.SEVERAL_PAIRS, Feature.STORED_PAIRS, Feature.MAX_SWAPS})

# A link that can keep pairs can also drop them, so a policy for one slot can be run on it.
_DROPPING = frozenset({Feature.STORED_PAIRS})

# Policies that are told apart by which of these keys they have.
PLAIN_POLICIES = {
    "rows": PolicyKind(exact.table_service, _MULTIPLEXED | _DROPPING),
    "gains": PolicyKind(plain.gains_service, _ONE_SLOT | _DROPPING),
    "weights": PolicyKind(plain.weights_service, _MULTIPLEXED | _DROPPING),
}

# Policies that name their `kind`.
POLICIES = {
    "stored": PolicyKind(stored_service, _STORED),
    "fill": PolicyKind(fill_service, _STORED),
    "window": PolicyKind(window_service, _ONE_SLOT | _DROPPING),
    "packing": PolicyKind(packing_service, _ONE_SLOT | _DROPPING),
}

# With no witness, h(weights) is worked out in full.
NO_WITNESS = WitnessKind(plain.support, _MULTIPLEXED)

WITNESSES = {
    "stored": WitnessKind(stored_bound, _STORED),
    "apart": WitnessKind(window_bounds.single_class_bound, _ONE_SLOT),
    "pools": WitnessKind(window_bounds.counting_bound, _ONE_SLOT),
    "overflow": WitnessKind(window_bounds.overflow_bound, _ONE_SLOT),
    "trials": WitnessKind(window_bounds.allocation_bound, _ONE_PAIR),
    "hubs": WitnessKind(window_bounds.star_bound, _ONE_PAIR),
}
