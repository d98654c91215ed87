"""What a bottleneck means, in the user's names."""

from collections.abc import Mapping
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from capacity.analysis.margins.binding import what_binds
from capacity.analysis.margins.evidence import Inequality
from capacity.analysis.wording import (
    largest_first,
    link_table,
    request_table,
)
from capacity.model import Network, Switch
from capacity.model.summaries import (
    fidelity_columns,
    has_plain_links,
    limits_of,
    one_swap_a_request,
)
from capacity.support.arrays import Floats
from capacity.support.text import amount, figure, listing, paragraph, rounded_up

# Past this many digits a cut's bound holds only its allowance for rounding, which would turn a true
# 0.704 into "at most 0.705".
_SIGNIFICANT = 9


def explain(bottleneck: Inequality, rates: Floats | None) -> str:
    """Say which types compete for what, and how `rates` stand against that."""
    switch, used = bottleneck.switch, np.flatnonzero(bottleneck.weights)
    if bottleneck.bound == 0:
        names = listing([switch.request_names[i] for i in used], most=4)
        why = switch.why_unservable(int(used[0]))
        return paragraph(f"Bottleneck: {names} can never be served: {why}.")
    cause = _competition(switch, bottleneck)
    if limits := limits_of(switch):
        cause += f", with {listing(limits)}"
    return paragraph(f"Bottleneck: {cause}. {_demand_and_supply(bottleneck, rates)}")


def weighty_requests(
    bottleneck: Inequality,
    rates: Mapping[str, Floats],
    load: Floats,
    lower_bound: str | None = None,
) -> str:
    """Tabulate the types. Of many, show those that weigh most in the bottleneck.

    `rates` are the columns by title, of which the one titled `lower_bound` is rounded down. A type
    weighs its `load` times its weight in the bottleneck.
    """
    switch = bottleneck.switch
    others = fidelity_columns(switch) if switch.purification else {}
    if bottleneck.bound > 0 and not (units := _units_of(bottleneck)).equal_weights:
        others["weight"] = units.weights.tolist()
    shown = largest_first(bottleneck.weights * load)
    table = request_table(switch, others, rates, shown, lower_bound=lower_bound)
    if shown is not None:
        table = f"The types that weigh most in the bottleneck:\n{table}"
    return table


def weighty_links(bottleneck: Inequality, load: Floats) -> str:
    """Tabulate a switch's links, unless they are plain. Of many, show the weightiest types'."""
    switch = bottleneck.switch
    by_type, by_link = bottleneck.weights * load, np.zeros(len(switch.links))
    for request in np.flatnonzero(by_type).tolist():
        by_link[list(switch.request_links[request])] += by_type[request]
    return "" if has_plain_links(switch) else link_table(switch, largest_first(by_link))


@singledispatch
def _competition(switch: Switch, bottleneck: Inequality) -> str:
    """Say which links the bottleneck's types compete for."""
    requests = np.flatnonzero(bottleneck.weights).tolist()
    names = listing([switch.request_names[i] for i in requests], most=4)
    needs = [set(switch.request_links[i]) for i in requests]
    shared = set.intersection(*needs)
    if len(requests) == 1:
        return f"{names} alone, on {_links(switch, shared)}"
    if shared:
        return f"{names} {'both' if len(requests) == 2 else 'all'} need {_links(switch, shared)}"
    return f"{names} compete for {_links(switch, set.union(*needs))}"


_competition.register(Network, what_binds)


def _demand_and_supply(bottleneck: Inequality, rates: Floats | None) -> str:
    """Say how much the types can have and, given their rates, how much they need."""
    units = _units_of(bottleneck)
    if np.count_nonzero(bottleneck.weights) == 1:
        who, verb = "It", "needs"
    elif units.equal_weights:
        who, verb = "Together they", "need"
    else:
        who, verb = "Counted by weight, they", "need"
    seconds = bottleneck.switch.slot_seconds
    per = "a slot" if seconds is None else "a second"

    def in_units(weight: float) -> float:
        return float(f"{weight * units.factor / (seconds or 1):.{_SIGNIFICANT}g}")

    most = in_units(bottleneck.bound)
    if rates is None:
        return f"{who} can have at most {amount(rounded_up(most), units.noun)} {per}."
    need, limit = _need_and_limit(in_units(float(bottleneck.weights @ rates)), most)
    needed = f"{amount(need, units.noun, _SIGNIFICANT)} {per}"
    possible = "1 is" if limit == 1 else f"{figure(limit, _SIGNIFICANT)} are"
    return f"{who} {verb} {needed}, and at most {possible} possible."


def _need_and_limit(need: float, most: float) -> tuple[float, float]:
    """Round the limit up, and give both enough digits to keep them in their true order."""
    for digits in range(3, _SIGNIFICANT + 1):
        shown, limit = float(f"{need:.{digits}g}"), rounded_up(most, digits)
        if np.sign(shown - limit) == np.sign(need - most):
            break
    return shown, limit


class _Units(NamedTuple):
    """The units in which a report states a bottleneck.

    Attributes:
        noun: What is counted: swaps, or requests.
        weights: How much one of those counts, for each type.
        factor: What turns either side of the bottleneck's inequality into that count.
    """

    noun: str
    weights: Floats
    factor: float

    @property
    def equal_weights(self) -> bool:
        """Whether every type in the bottleneck counts 1."""
        return bool(np.allclose(self.weights[self.weights > 0], 1.0, rtol=1e-6, atol=0))


def _units_of(bottleneck: Inequality) -> _Units:
    """Count swaps, unless some are purified: a rate then takes no fixed number of them."""
    switch, weights = bottleneck.switch, bottleneck.weights
    if one_swap_a_request(switch, np.flatnonzero(weights).tolist()):
        return _Units("swap", weights * switch.q, 1.0)
    return _Units("request", weights / weights.max(), 1 / weights.max())


def _links(switch: Switch, links: set[int]) -> str:
    names = listing([switch.link_names[j] for j in sorted(links)])
    return f"link {names}" if len(links) == 1 else f"links {names}"
