"""The most that any policy can serve on a switch that keeps pairs, as a sum of simple limits.

Each limit says that some gains, times the types' swaps in a slot, add up to at most a bound.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

from capacity.certificates.exact import require
from capacity.certificates.findings import Ceiling
from capacity.certificates.reading import each, positions
from capacity.certificates.stored.values import limit_by_values
from capacity.certificates.stored.views import exact_loss, mean_made
from capacity.files.documents import table
from capacity.model import Switch, hardware_of, values
from capacity.support.errors import InputError, choose
from capacity.support.text import quote

Limit = tuple[dict[int, Fraction], Fraction]


def stored_ceiling(switch: Switch, weights: Mapping[int, float], entry: dict[str, Any]) -> Ceiling:
    """Add up the witness's limits, and scale the sum until it covers every weight."""

    def term(item: object) -> tuple[Fraction, Limit]:
        if not isinstance(item, dict):
            raise InputError(f"a limit must be a table, not {quote(item)}.")
        rest = dict(item)
        factor = Fraction(values.number(rest.pop("factor", None), "factor"))
        require(factor >= 0, "a limit's factor is negative")
        return factor, _LIMITS[choose(rest.pop("by", None), _LIMITS, "limit")](switch, rest)

    covered: dict[int, Fraction] = defaultdict(Fraction)
    total = Fraction(0)
    for factor, (gains, bound) in each(
        table(entry, ("limits",), required=("limits",))["limits"], "limits", term
    ):
        total += factor * bound
        for request, gain in gains.items():
            covered[request] += factor * gain
    require(all(covered[i] for i in weights), "a type that has a weight is in none of the limits")
    times = max(
        Fraction(w) * Fraction(switch.requests[i].q) / covered[i] for i, w in weights.items()
    )
    return Ceiling(times * total)


def _by_link(switch: Switch, entry: dict[str, Any]) -> Limit:
    """A link's types swap no more pairs than it makes."""
    (link,) = positions(
        [table(entry, ("link",), required=("link",))["link"]], "link", len(switch.links)
    )
    users = (i for i, links in enumerate(switch.request_links) if link in links)
    return dict.fromkeys(users, Fraction(1)), mean_made(switch, link)


def _by_max_swaps(switch: Switch, entry: dict[str, Any]) -> Limit:
    table(entry, ())
    require(switch.max_swaps is not None, "a limit rests on max_swaps, and the switch has none")
    return dict.fromkeys(range(len(switch.requests)), Fraction(1)), Fraction(switch.max_swaps or 0)


def _by_overlap(switch: Switch, entry: dict[str, Any]) -> Limit:
    """When a swap's youngest pair is made, each of its other links holds a pair made no later."""
    given = table(entry, ("request",), required=("request",))["request"]
    (request,) = positions([given], "request", len(switch.requests))
    links = switch.request_links[request]
    holding = {link: _chance_of_holding(switch, link) for link in links}
    swaps = (
        mean_made(switch, last) * math.prod(holding[link] for link in links if link != last)
        for last in links
    )
    return {request: Fraction(1)}, sum(swaps, Fraction(0))


def _chance_of_holding(switch: Switch, link: int) -> Fraction:
    """Bound it by the mean pairs that would be held if every channel always tried."""
    storage, made, bounds = (
        hardware_of(switch).storages[link],
        mean_made(switch, link),
        [Fraction(1)],
    )
    if storage.cutoff is not None:
        bounds.append(made * (storage.cutoff + 1))
    if storage.loss:
        bounds.append(made / exact_loss(storage))
    return min(bounds)


_LIMITS: dict[str, Callable[[Switch, dict[str, Any]], Limit]] = {
    "link": _by_link,
    "max_swaps": _by_max_swaps,
    "overlap": _by_overlap,
    "values": limit_by_values,
}
