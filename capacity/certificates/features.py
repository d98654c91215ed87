"""The hardware features that a proof must allow for, beyond each link's distribution of pairs.

A piece of a proof is true only under assumptions about the hardware. So each kind lists the
features that it is valid for, and is refused on links and types that have any other.
"""

from collections.abc import Collection, Iterable
from dataclasses import fields
from enum import Enum
from typing import Any

from capacity.certificates.exact import require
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
        *("buffer", "lifetime", "cutoff", "coherence"),
        *("users", "q", "rate"),
    }
)


def require_known_keys(switch: Switch) -> None:
    """Reject a certificate whose switch sets a key that the verifier does not account for."""
    parts: list[Any] = [switch, *switch.links, *switch.requests, switch.purification]
    unknown = {
        field.name
        for part in filter(None, parts)
        for field in fields(part)
        if field.name not in KNOWN_KEYS and getattr(part, field.name) != field.default
    }
    require(not unknown, f"no kind of proof is valid for a switch with {listing(sorted(unknown))}")


def features_of(switch: Switch, links: Collection[int], requests: Iterable[int]) -> set[Feature]:
    """Return the features of some of a switch's links and types."""
    hardware, memories = hardware_of(switch), switch.memories
    widths = [hardware.widths[link] for link in links]
    scarce = memories is not None and memories < sum(widths)
    present = {
        Feature.SEVERAL_PAIRS: any(switch.supplies[link].most > 1 for link in links),
        Feature.STORED_PAIRS: any(hardware.storages[link].keeps for link in links),
        Feature.MEMORIES: memories is not None,
        Feature.SHARED_MEMORIES: scarce and max(widths) > 1,
        Feature.MAX_SWAPS: switch.max_swaps is not None,
        Feature.PURIFIED_SWAPS: hardware.purifies_swaps
        and any(hardware.deliveries[request].successes for request in requests),
    }
    return {feature for feature, is_present in present.items() if is_present}


def require_valid(subject: str, valid_for: Collection[Feature], found: Iterable[Feature]) -> None:
    """Reject a piece of a proof that meets a feature for which it is not valid."""
    others = sorted(feature.value for feature in found if feature not in valid_for)
    require(not others, f"{subject} is not valid for hardware with {listing(others)}")
