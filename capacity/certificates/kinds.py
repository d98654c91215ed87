"""Every kind of policy and of witness: what checks it, and which hardware it is valid for.

A check is sound only under assumptions about the hardware. So each kind lists the features that it
allows for, and is refused on links and types that have any other. A check reads its own entry of
the file, and raises InputError if that is malformed and FlawError if it is wrong.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import fields
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

from capacity.certificates import exact, plain, pool, window_bounds
from capacity.certificates.checks import Service, SupportBound, require
from capacity.certificates.reading import GroupSchedule, PolicyEntry
from capacity.certificates.stored_bounds import stored_bound
from capacity.certificates.stored_renewal import fill_service
from capacity.certificates.stored_service import stored_service
from capacity.certificates.subsets import subsets_bound, subsets_service
from capacity.certificates.sums import sum_bound
from capacity.certificates.window_service import packing_service, priority_service, window_service
from capacity.model import Switch, hardware_of
from capacity.model.swappers import swappers_of
from capacity.support import progress
from capacity.support.errors import InputError, choose, located
from capacity.support.text import listing, quote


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
        # A network's keys act only through its nodes, its links' ends and its routes.
        *("nodes", "between", "swapping", "routes", "max_routes", "max_hops"),
        *("latitude", "longitude"),
    }
)


def require_known_keys(switch: Switch) -> None:
    """Reject a certificate whose switch sets a key that the verifier does not account for.

    A key is a field of the switch or of one of its parts, and is set if it is not at its default.
    """
    parts: list[Any] = [
        switch,
        *switch.links,
        *switch.requests,
        *swappers_of(switch),
        switch.purification,
    ]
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


def _memories_if_kept(switch: Switch, group: GroupSchedule, policy: PolicyEntry) -> int:
    """Count the memories of a policy that may keep pairs: all that its group's links can occupy."""
    return sum(map(hardware_of(switch).most_occupied, group.links))


def _memories_for_a_slot(switch: Switch, group: GroupSchedule, policy: PolicyEntry) -> int:
    """Count the memories of a policy that keeps nothing: as it states, or all that it can use.

    Only the `tried` links get any, and widths[link] is the most that one can use.
    """
    if policy.memories is not None:
        return sum(policy.memories)
    return sum(hardware_of(switch).widths[link] for link in policy.tried)


class PolicyKind(NamedTuple):
    """A way to write a policy down. Its check returns what the policy is proved to serve.

    `memories` counts the most memories that such a policy occupies at once.
    """

    check: Callable[[Switch, GroupSchedule, PolicyEntry], Service]
    valid_for: frozenset[Feature]
    memories: Callable[[Switch, GroupSchedule, PolicyEntry], int] = _memories_if_kept


class WitnessKind(NamedTuple):
    """A kind of proof of an upper bound on h(weights).

    Its check is given the weights by position in the switch: only those that are positive, and only
    of types that can be served. It is also given the witness's entry in the file, less its `kind`.
    """

    check: Callable[[Switch, Mapping[int, float], dict[str, Any]], SupportBound]
    valid_for: frozenset[Feature]


def policy_services(switch: Switch, group: GroupSchedule) -> Iterator[Service]:
    """Check each of a group's policies by the method for its kind, and yield what it serves.

    A kind is a way to write a policy down, and its check is sound only for some hardware features.
    The file calls the policies `turns`.
    """
    features, own_types = features_of(switch, group.links, group.requests), set(group.requests)
    for number, policy in enumerate(group.policies):
        progress.report("Checking the schedule", number / len(group.policies))
        with located(f"turns[{number}]"):
            subject, kind = _kind_of(policy)
            require_valid(subject, kind.valid_for, features)
            served = kind.check(switch, group, policy)
        require(own_types.issuperset(served.rates), "a turn serves a type of another group")
        yield served


def memories_used(switch: Switch, group: GroupSchedule) -> int:
    """Count the most memories that any of a group's policies occupies at once."""
    kinds = ((policy, _kind_of(policy)[1]) for policy in group.policies)
    return max((kind.memories(switch, group, policy) for policy, kind in kinds), default=0)


def _kind_of(policy: PolicyEntry) -> tuple[str, PolicyKind]:
    """Return what a message should call a policy (a turn, in the file), and how to check it.

    A policy either names its `kind`, or is known by which of rows, gains and weights it has.
    """
    if policy.kind is not None:
        name = choose(policy.kind, POLICIES, "kind of turn")
        return f'a turn of the kind "{name}"', POLICIES[name]
    key = next(key for key in PLAIN_POLICIES if getattr(policy, key) is not None)
    return f"a turn with {key}", PLAIN_POLICIES[key]


def support_bound(switch: Switch, weights: Mapping[int, float], witness: object) -> SupportBound:
    """Bound h(weights) by the method that a `witness` names. With none, h itself is computed."""
    if not isinstance(witness, dict | None):
        raise InputError(f"witness must be a table, not {quote(witness)}.")
    subject, kind = "an upper bound with no witness", NO_WITNESS
    if entry := dict(witness or {}):
        name = choose(entry.pop("kind", None), WITNESSES, "kind of witness")
        subject, kind = f'the witness "{name}"', WITNESSES[name]
    links = {link for i in weights for link in switch.request_links[i]}
    require_valid(subject, kind.valid_for, features_of(switch, links, weights))
    with located("witness") if witness else nullcontext():
        return kind.check(switch, weights, entry)


# Each set names its features one by one, so that a new feature is in none of them.
_ONE_PAIR = frozenset({Feature.MEMORIES, Feature.MAX_SWAPS})
_ONE_SLOT = _ONE_PAIR | {Feature.SEVERAL_PAIRS}
_MULTIPLEXED = _ONE_SLOT | {Feature.SHARED_MEMORIES, Feature.PURIFIED_SWAPS}
# A pool only takes choices away, so bounds hold. A policy must fit in it, by `PolicyKind.memories`.
_STORED = _ONE_SLOT | {Feature.STORED_PAIRS}
_POOL = _STORED | {Feature.SHARED_MEMORIES}

# A link that can keep pairs can also drop them, so a policy for one slot can be run on it.
_DROPPING = frozenset({Feature.STORED_PAIRS})

# Policies that are told apart by which of these keys they have.
PLAIN_POLICIES = {
    "rows": PolicyKind(exact.table_service, _MULTIPLEXED | _DROPPING, _memories_for_a_slot),
    "gains": PolicyKind(plain.gains_service, _ONE_SLOT | _DROPPING, _memories_for_a_slot),
    "weights": PolicyKind(plain.weights_service, _MULTIPLEXED | _DROPPING, _memories_for_a_slot),
}

# Policies that name their `kind`.
POLICIES = {
    "stored": PolicyKind(stored_service, _STORED),
    "fill": PolicyKind(fill_service, _STORED),
    "divided": PolicyKind(
        partial(pool.divided_service, policy_services), _POOL, pool.divided_memories
    ),
    "window": PolicyKind(window_service, _ONE_SLOT | _DROPPING, _memories_for_a_slot),
    "packing": PolicyKind(packing_service, _ONE_SLOT | _DROPPING, _memories_for_a_slot),
    "subsets": PolicyKind(subsets_service, _ONE_PAIR | _DROPPING, _memories_for_a_slot),
    "priority": PolicyKind(priority_service, _ONE_SLOT | _DROPPING, _memories_for_a_slot),
}

# With no witness, h(weights) is worked out in full.
NO_WITNESS = WitnessKind(plain.support, _MULTIPLEXED)

WITNESSES = {
    "stored": WitnessKind(stored_bound, _STORED),
    "memories": WitnessKind(partial(pool.memories_bound, support_bound), _POOL),
    # Each of its cuts is held to the hardware that its own witness is valid for.
    "sum": WitnessKind(partial(sum_bound, support_bound), _POOL | _MULTIPLEXED),
    "apart": WitnessKind(window_bounds.single_class_bound, _ONE_SLOT),
    "pools": WitnessKind(window_bounds.counting_bound, _ONE_SLOT),
    "overflow": WitnessKind(window_bounds.overflow_bound, _ONE_SLOT),
    "subsets": WitnessKind(subsets_bound, _ONE_PAIR),
    "trials": WitnessKind(window_bounds.allocation_bound, _ONE_PAIR),
    "hubs": WitnessKind(window_bounds.star_bound, _ONE_PAIR),
}
