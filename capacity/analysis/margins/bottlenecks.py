"""What a bottleneck means, in the user's names."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from capacity.analysis.margins.evidence import Inequality
from capacity.analysis.wording import (
    fidelity_columns,
    foremost,
    hardware_note,
    limits_of,
    request_table,
)
from capacity.lp.bounds import Cut
from capacity.model import Switch, hardware_of
from capacity.support.arrays import Floats
from capacity.support.text import amount, figure, listing, paragraph, rounded_up, sections

# A link that makes fewer pairs a slot than this is seldom up.
_SELDOM = 0.2

# Past this many digits a cut's bound holds only its allowance for rounding, which would turn a true
# 0.704 into "at most 0.705".
_SIGNIFICANT = 9


def bottleneck_of(cut: Cut, switch: Switch) -> Inequality:
    """Return a cut over all the switch's types as a public inequality."""
    return Inequality(cut.weights, cut.bound, switch, tuple(range(len(switch.requests))))


def explain(bottleneck: Inequality, rates: Floats | None) -> str:
    """Say which types compete for what, and how `rates` stand against that."""
    switch, used = bottleneck.switch, np.flatnonzero(bottleneck.weights)
    names = listing([switch.request_names[i] for i in used], most=4)
    if bottleneck.bound == 0:
        why = switch.why_unservable(int(used[0]))
        return paragraph(f"Bottleneck: {names} can never be served: {why}.")
    cause = _contest(switch, used.tolist(), names)
    if limits := limits_of(switch):
        cause += f", with {listing(limits)}"
    return paragraph(f"Bottleneck: {cause}. {_standing(bottleneck, rates)}")


def bottleneck_tables(
    bottleneck: Inequality,
    rates: Mapping[str, Floats],
    load: Floats,
    lower_bound: str | None = None,
) -> str:
    """Tabulate the types and the links. Of many, show those that weigh most in the bottleneck."""
    switch = bottleneck.switch
    others = fidelity_columns(switch) if switch.purification else {}
    if bottleneck.bound > 0 and not (tally := _tally(bottleneck)).alike:
        others["weight"] = tally.weights.tolist()
    by_type, by_link = bottleneck.weights * load, np.zeros(len(switch.links))
    for request in np.flatnonzero(by_type).tolist():
        by_link[list(switch.request_links[request])] += by_type[request]
    shown = foremost(by_type)
    table = request_table(switch, others, rates, shown, lower_bound=lower_bound)
    if shown is not None:
        table = f"The types that weigh most in the bottleneck:\n{table}"
    return sections(table, hardware_note(switch, foremost(by_link)))


def storage_hint(bottleneck: Inequality) -> str:
    """Point to memories, if users in the bottleneck must wait for rare links to be up together."""
    switch = bottleneck.switch
    if hardware_of(switch).keeps_pairs or switch.memories is not None or bottleneck.bound == 0:
        return ""
    if switch.purification and switch.purification.stage == "after":
        return ""
    needs = (switch.request_links[i] for i in np.flatnonzero(bottleneck.weights))
    if not any(sum(switch.supplies[j].mean < _SELDOM for j in links) > 1 for links in needs):
        return ""
    return (
        "Nothing is kept between slots here. If your switch has memories, give links a `lifetime`."
    )


def _contest(switch: Switch, requests: list[int], names: str) -> str:
    needs = [set(switch.request_links[i]) for i in requests]
    shared = set.intersection(*needs)
    if len(requests) == 1:
        return f"{names} alone, on {_links(switch, shared)}"
    if shared:
        return f"{names} {'both' if len(requests) == 2 else 'all'} need {_links(switch, shared)}"
    return f"{names} compete for {_links(switch, set.union(*needs))}"


def _standing(bottleneck: Inequality, rates: Floats | None) -> str:
    """Say how much the types can have and, given their rates, how much they need."""
    tally = _tally(bottleneck)
    if np.count_nonzero(bottleneck.weights) == 1:
        who, verb = "It", "needs"
    elif tally.alike:
        who, verb = "Together they", "need"
    else:
        who, verb = "Counted by weight, they", "need"
    seconds = bottleneck.switch.slot_seconds
    per = "a slot" if seconds is None else "a second"

    def counted(weight: float) -> float:
        return float(f"{weight * tally.factor / (seconds or 1):.{_SIGNIFICANT}g}")

    most = counted(bottleneck.bound)
    if rates is None:
        return f"{who} can have at most {amount(rounded_up(most), tally.noun)} {per}."
    need, limit = _need_and_limit(counted(float(bottleneck.weights @ rates)), most)
    needed = f"{amount(need, tally.noun, _SIGNIFICANT)} {per}"
    possible = "1 is" if limit == 1 else f"{figure(limit, _SIGNIFICANT)} are"
    return f"{who} {verb} {needed}, and at most {possible} possible."


def _need_and_limit(need: float, most: float) -> tuple[float, float]:
    """Round the limit up, and give both enough digits to keep them in their true order."""
    for digits in range(3, _SIGNIFICANT + 1):
        shown, limit = float(f"{need:.{digits}g}"), rounded_up(most, digits)
        if np.sign(shown - limit) == np.sign(need - most):
            break
    return shown, limit


class _Tally(NamedTuple):
    """The bottleneck times `factor` counts `noun`, those of each type at its entry of `weights`."""

    noun: str
    weights: Floats
    factor: float

    @property
    def alike(self) -> bool:
        return bool(np.allclose(self.weights[self.weights > 0], 1.0, rtol=1e-6, atol=0))


def _tally(bottleneck: Inequality) -> _Tally:
    """Count swaps, unless some are purified: a rate then takes no fixed number of them."""
    switch, weights = bottleneck.switch, bottleneck.weights
    hardware, used = hardware_of(switch), np.flatnonzero(weights)
    if hardware.purifies_swaps and any(hardware.deliveries[i].successes for i in used):
        return _Tally("request", weights / weights.max(), 1 / weights.max())
    return _Tally("swap", weights * switch.q, 1.0)


def _links(switch: Switch, links: set[int]) -> str:
    names = listing([switch.link_names[j] for j in sorted(links)])
    return f"link {names}" if len(links) == 1 else f"links {names}"
