"""The upgrades that a switch allows: each key that it has, made better by one step.

A quantity steps by a share of its value, such as 10%, and a count steps by one. Ages are counted in
whole slots, so a key that acts through a cutoff steps far enough to move it by at least one.
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from capacity.model import durations, units, values
from capacity.model.link import BUDGET_KEYS, MAX_BUFFER, MAX_CHANNELS, Link, raw_pairs_slope
from capacity.model.network import Network
from capacity.model.node import Node
from capacity.model.request import Request
from capacity.model.swappers import keeps_routes, routes_of, swappers_of
from capacity.model.switch import Switch, hardware_of

# The keys that enter the chance that one channel holds a pair in a slot.
_CHANCE_KEYS = ("p", *BUDGET_KEYS, "period", "attempts")

# The keys that enter nothing but the fidelity of a pair.
_DECAY_KEYS = ("coherence", "dephasing")
_FIDELITY_KEYS = ("fidelity", "swap_fidelity")
_NOISE_KEYS = (*_DECAY_KEYS, *_FIDELITY_KEYS)

# Links often share one design of memory and of source, so these may be improved on all at once.
_SHARED_KEYS = ("lifetime", "cutoff", *_DECAY_KEYS, "fidelity")

# The keys that never enter the choice of rounds of purification.
_LOCAL_KEYS = ("p", "q", "efficiency", "loss", "attenuation", "attempts", "lifetime")

# The quantities that are better when smaller, and the word for that.
_SMALLER = {"length": "shorter", "period": "shorter", "loss": "lower", "attenuation": "lower"}

_LINK_KEYS = (*_CHANCE_KEYS, *_SHARED_KEYS, "buffer", "channels")
_MOST = {"buffer": MAX_BUFFER, "channels": MAX_CHANNELS}

# The shares that are tried in turn when the usual step moves no cutoff.
_LARGER_STEPS = (0.2, 0.5, 1.0)


class Upgrade(NamedTuple):
    """One key, made better.

    Attributes:
        key: As `--set` takes it, such as "alice.length".
        value, improved: Its values before and after, as `--set` takes them.
        step: The difference in words, such as "10% shorter".
        link, swapper: The position of the one link, or the one of `swappers_of`, that has the key.
    """

    key: str
    value: float | str
    improved: float | str
    step: str
    link: int | None = None
    swapper: int | None = None

    @property
    def field(self) -> str:
        """The part of the key after the dot."""
        return self.key.rpartition(".")[2]

    def applied_to(self, switch: Switch) -> Switch:
        """Return the upgraded switch."""
        return switch.with_settings({self.key: self.improved})


def upgrades_of(switch: Switch, share: float) -> list[Upgrade]:
    """List an upgrade for each key that the switch has, unless the key can get no better."""
    upgrades = []
    for key, value, link, swapper in _keys_of(switch):
        if stepped := _stepped(switch, key.rpartition(".")[2], value, share):
            upgrades.append(Upgrade(key, value, *stepped, link, swapper))
    return upgrades


def _keys_of(switch: Switch) -> Iterator[tuple[str, Any, int | None, int | None]]:
    """Yield each key with its value, and the position of the link, type or node that has it."""
    for j, link in enumerate(switch.links):
        for field in _LINK_KEYS:
            if (value := _value_of(switch, j, field)) is not None:
                yield f"{link.name}.{field}", value, j, None
    swappers = swappers_of(switch)
    for k, swapper in enumerate(swappers):
        yield f"{swapper.name}.q", swapper.q, None, k
        if isinstance(swapper, Node) and swapper.q and swapper.max_swaps:
            yield f"{swapper.name}.max_swaps", swapper.max_swaps, None, k
    for field in _SHARED_KEYS:
        first, *others = (_value_of(switch, j, field) for j in range(len(switch.links)))
        if first is not None and set(others) == {first}:
            yield field, first, None, None
    if _promises_fidelity(switch):
        fidelities = [swapper.swap_fidelity or 1.0 for swapper in swappers]
        if len(set(fidelities)) == 1:
            yield "swap_fidelity", fidelities[0], None, None
        else:
            for k, swapper in enumerate(swappers):
                yield f"{swapper.name}.swap_fidelity", fidelities[k], None, k
    for field in ("memories", "max_swaps"):
        if (limit := getattr(switch, field)) is not None:
            yield field, limit, None, None


def _value_of(switch: Switch, link: int, field: str) -> object:
    """Return the value of a link's key, or None if the link does not have that key."""
    value, hardware = getattr(switch.links[link], field), hardware_of(switch)
    if field == "buffer" and hardware.keeps_pairs and hardware.storages[link].keeps:
        return hardware.storages[link].buffer  # It has memories, even if it does not say how many.
    if field in ("attempts", "channels") and value == 1:
        return None
    if field == "fidelity" and not _promises_fidelity(switch):
        return None
    return value


def _stepped(
    switch: Switch, field: str, value: Any, share: float
) -> tuple[float | str, str] | None:
    """Return a key's better value and the step in words, or None if it has no better value."""
    percent = f"{share:.0%}"
    if field in ("p", "q", "efficiency"):
        raised = _rounded(value * (1 + share))
        if not 0 < value < 1:
            return None
        return (raised, f"{percent} higher") if raised <= 1 else (1.0, "up to 1")
    if field in _FIDELITY_KEYS:
        raised = _rounded(value + share * (1 - value))
        return (raised, f"{percent} less error") if value < 1 else None
    if isinstance(value, int):
        if field == "attempts" and value * share >= 2:
            return round(value * (1 + share)), f"{percent} more"
        return (value + 1, "one more") if value < _MOST.get(field, math.inf) else None
    if not units.has_unit(value):  # A word, such as "unlimited".
        return None
    if field in _SMALLER:
        smaller = _scaled(value, 1 - share)
        return (smaller, f"{percent} {_SMALLER[field]}") if smaller != _scaled(value, 1) else None
    longer = _scaled(value, 1 + share)
    if field == "cutoff":
        slots = durations.whole_slots(value, field, switch.slot_seconds)
        if slots * share < 1:
            return f"{slots + 1} slots", "one more slot"
    return longer, f"{percent} longer"


def _scaled(quantity: str, factor: float) -> str:
    """Multiply a quantity, and keep its unit.

    >>> _scaled("8.5 ms", 1.1)
    '9.35 ms'
    """
    return re.sub(values.NUMBER, lambda n: f"{float(n[0]) * factor:.15g}", quantity, count=1)


def _rounded(number: float) -> float:
    """Drop the digits that binary arithmetic adds, so that 0.1·1.1 is 0.11."""
    return float(f"{number:.15g}")


def _promises_fidelity(switch: Switch) -> bool:
    """Tell whether noise can bear on rates: by the cutoffs, or by the rounds of purification."""
    return switch.min_fidelity is not None or switch.purification is not None


def is_local(switch: Switch, upgrade: Upgrade) -> bool:
    """Tell whether an upgrade leaves every other link, and every route, as it was.

    Under purification, it may move other links' rounds. Under `min_fidelity`, one that enters the
    noise or the age of pairs may move their cutoffs.
    """
    if not keeps_routes(switch):
        return False
    if switch.purification is not None:
        return upgrade.field in _LOCAL_KEYS
    return switch.min_fidelity is None or upgrade.field not in (*_NOISE_KEYS, "length", "cutoff")


def cannot_harm(switch: Switch, upgrade: Upgrade) -> bool:
    """Tell whether the upgraded switch can serve all that this one can.

    A new choice of rounds may suit some types less. A longer cutoff on one link shortens the one
    that `min_fidelity` leaves for the others. In a network, a route that gets better may take the
    place of another, or need a shorter cutoff.
    """
    if is_local(switch, upgrade):
        return True
    keeps_rounds_and_routes = switch.purification is None and not isinstance(switch, Network)
    return keeps_rounds_and_routes and upgrade.field != "cutoff"


def lowers_noise(upgrade: Upgrade) -> bool:
    """Tell whether an upgrade enters nothing but the fidelity of what is delivered."""
    return upgrade.field in _NOISE_KEYS


def noise_note(switch: Switch, keys: Iterable[str]) -> str:
    """Explain why less noise gains nothing, if it is among `keys` and no fidelity is promised."""
    if _promises_fidelity(switch) or not any(key.endswith(_DECAY_KEYS) for key in keys):
        return ""
    return "Less noise raises the fidelity, which bears on the margin only through min_fidelity."


def only_lowers_noise(switch: Switch, upgrade: Upgrade) -> bool:
    """Tell whether an upgrade bears on fidelity alone, in a switch that promises none."""
    return lowers_noise(upgrade) and not _promises_fidelity(switch)


def large_enough(switch: Switch, upgrade: Upgrade) -> Upgrade | None:
    """Return an upgrade that changes what the switch can serve, or None if there is none.

    The margin is a step function of noise, which acts through the cutoff that `min_fidelity` sets.
    If the upgrade moves no cutoff, larger steps are tried, up to 100%.
    """
    if not lowers_noise(upgrade):
        return upgrade
    tries = [upgrade]
    for share in _LARGER_STEPS:
        if stepped := _stepped(switch, upgrade.field, upgrade.value, share):
            tries.append(upgrade._replace(improved=stepped[0], step=stepped[1]))
    before = _effects_of_noise(switch)

    def has_effect(each: Upgrade) -> bool:
        return _effects_of_noise(each.applied_to(switch)) != before

    # Most links do not set the cutoff, and the largest step shows that at once.
    return next(filter(has_effect, tries)) if has_effect(tries[-1]) else None


def _effects_of_noise(switch: Switch) -> list[object]:
    """List all that noise decides about the rates: routes, cutoffs, and how purification fares."""
    hardware = hardware_of(switch)
    cutoffs = [storage.cutoff for storage in hardware.storages]
    if switch.purification is None:
        return [routes_of(switch), cutoffs]
    before_swap = [supply.successes for supply in hardware.supplies]
    after_swap = [delivery.successes for delivery in hardware.deliveries]
    return [routes_of(switch), cutoffs, before_swap, after_swap]


def with_try_probability(switch: Switch, link: int, p: float) -> Switch:
    """Return a switch in which one try of a link succeeds with chance `p`, and all else is equal.

    A link keeps its length, made lossless, because its period and its pairs' age may follow it.
    """
    settings: dict[str, object] = {"p": p}
    if switch.links[link].length is not None:
        settings = {"efficiency": p, "attenuation": "0 dB/km", "loss": None}
    name = switch.link_names[link]
    return switch.with_settings({f"{name}.{key}": value for key, value in settings.items()})


def equivalent_rise(switch: Switch, upgrade: Upgrade) -> float:
    """Return the rise in a link's p that is worth as much as an upgrade, to first order.

    Here p is the chance that one try succeeds. It acts only through c, the chance that a channel
    holds a pair in a slot, so by the chain rule the rise is Δc/(dc/dp). Δc includes a period that
    follows the length. The result is NaN for a key that does not act through c.
    """
    if upgrade.link is None or upgrade.field not in _CHANCE_KEYS:
        return math.nan
    changes: dict[str, Any] = {upgrade.field: upgrade.improved}
    before = hardware_of(switch).links[upgrade.link]
    after = _timed(replace(switch.links[upgrade.link], **changes), switch.slot)
    slope = float(raw_pairs_slope(before, free=1)[1])
    return (after.slot_probability - before.slot_probability) / slope if slope else math.nan


def _timed(link: Link, slot: str | None) -> Link:
    """Return a link with its period in slots, as a switch of that one link works it out."""
    alone = Switch((replace(link, rounds=None, between=None),), (Request((link.name,)),), slot=slot)
    return hardware_of(alone).links[0]
