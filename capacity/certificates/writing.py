"""Writing an answer's policy mixtures and its cut to a file: see docs/certificates.md."""

import json
from itertools import compress
from typing import Any, Protocol, runtime_checkable

import numpy as np

from capacity.certificates.reading import KIND, MAX_MEGABYTES, rounds_of, rounds_of_format_1
from capacity.files.switch_file import switch_to_document
from capacity.lp.bounds import ROUNDING, Bracket, PolicyMixture, service_of
from capacity.lp.models.registry import by_route
from capacity.lp.tables import decision_table
from capacity.model import Network, Switch
from capacity.support import progress
from capacity.support.errors import InputError, LimitError
from capacity.support.output import PathLike, replacing

# Shares are written a hair small, so that their exact sum is at most 1. The bounds allow for it.
_SHRINK = 1 - ROUNDING / 8

# The kinds and keys, anywhere in `schedule` or `witness`, that a reader of format 2 does not know.
_NEW_IN_FORMAT_3: tuple[str, ...] = (
    # One to a line, with what it is.
    "fill",  # A policy that fills one type's links, in rounds.
    "partners",  # A limit from how often a link's pairs meet those of others.
    "priority",  # A policy that serves types in a fixed order.
    "refill",  # A limit from the time that links of one memory take to fill.
    "subsets",  # A policy and a witness over the sets of a few types.
    "sum",  # A witness that adds up cuts.
    "waiting",  # A policy with one waiting pair.
)


@runtime_checkable
class Provable(Protocol):
    """A result that keeps the evidence for its bounds: a `Check` or a `Margin`."""

    @property
    def switch(self) -> Switch:
        """The switch that it speaks of."""

    @property
    def _bracket(self) -> Bracket | None:
        """Its bounds with their mixtures and cut, or None if the rates are all zero."""


def save_certificate(result: Provable, path: PathLike) -> None:
    """Write the switch, a schedule that achieves `lower` and the weights that prove `upper`.

    The schedule is a mixture of policies for each group of links, and the weights w are those of
    the cut w·λ ≤ bound. The file gets the oldest format that can hold it.
    """
    if not isinstance(result, Provable):
        raise InputError("a certificate is made from the result of check or margin.")
    found = result._bracket
    if found is None:
        raise InputError("the rates are all zero, so there is nothing to certify.")
    if found.on_edge:
        raise InputError(
            "the rates to start from are on the boundary to within rounding, so no schedule can be "
            "proved to serve them. Start a little further inside."
        )
    switch, mixtures = result.switch, by_route(found.mixtures)
    document: dict[str, Any] = {
        "kind": KIND,
        "format": 1,
        "lower": found.lower,
        "upper": found.upper,
        "from": found.base.tolist(),
        "direction": found.direction.tolist(),
        "weights": found.cut.weights.tolist(),
        "service": service_of(result.switch, found.mixtures).tolist(),
        "switch": switch_to_document(switch),
        "schedule": [_group_entry(mixture) for mixture in mixtures],
    }
    if isinstance(switch, Network) and switch.swapping == "together":
        document |= _route_entries(switch, mixtures)
    if found.cut.witness is not None:
        document["witness"] = found.cut.witness.entry()
    # The rounds of purification are written only if a reader of format 1 would infer others.
    if (rounds := rounds_of(result.switch)) != rounds_of_format_1(result.switch):
        document["rounds"] = rounds
    document["format"] = _format_of(document)
    # One line for each key, with its value in compact JSON.
    lines = (f'"{key}": {json.dumps(v, separators=(",", ":"))}' for key, v in document.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    _require_small(len(text))
    with replacing(path) as draft:
        draft.write_text(text, encoding="ascii")


def _route_entries(network: Network, mixtures: list[PolicyMixture]) -> dict[str, Any]:
    """List the routes with what the route switch's `mixtures` serve, and add that up by request."""
    rates = service_of(network.route_switch, mixtures).tolist() if network.routes else []
    routes = list(zip(network.routes, rates, strict=True))
    service = [0.0] * len(network.requests)
    for route, rate in routes:
        service[route.request] += rate
    listed = [[route.request, route.links, rate] for route, rate in routes]
    return {"routes": listed, "service": service}


def _format_of(document: dict[str, Any]) -> int:
    """Return the earliest format that can hold a certificate."""
    # These two hold no names of the user's, so any text in them is a kind or a key.
    evidence = json.dumps([document["schedule"], document.get("witness")])
    if document["switch"]["format"] == 3 or any(f'"{new}"' in evidence for new in _NEW_IN_FORMAT_3):
        return 3
    return 2 if _needs_format_2(document) else 1


def _needs_format_2(document: dict[str, Any]) -> bool:
    """Tell whether a certificate has any key that a reader of format 1 would not know."""
    policies = (policy for group in document["schedule"] for policy in group["turns"])
    return (
        "witness" in document
        or "rounds" in document
        or any("kind" in policy for policy in policies)
        or document["switch"]["format"] > 1
    )


def _group_entry(mixture: PolicyMixture) -> dict[str, Any]:
    """Return one group's item of the file's `schedule`. Its `turns` are the mixture's policies."""
    group = mixture.group
    return {"links": group.links, "requests": group.requests, "turns": _policy_entries(mixture)}


def _policy_entries(mixture: PolicyMixture) -> list[dict[str, Any]]:
    """Return the JSON entry of each policy in the mixture that has a share of the time.

    A policy's `turn` is its compact entry, or None if it has none. Those with none are merged, and
    listed state by state. `_SHRINK` keeps the shares' exact sum from passing 1 by rounding.
    """
    entries, characters = [], 0
    listed_shares = np.zeros(len(mixture.policies))
    for k in np.flatnonzero(mixture.shares).tolist():
        progress.report("Writing the schedule", k / len(mixture.policies))
        entry = mixture.policies[k].turn(mixture.group)
        if entry is None:
            listed_shares[k] = mixture.shares[k]
        else:
            entry = {key: _written(value) for key, value in entry.items()}
            entries.append({"share": _SHRINK * float(mixture.shares[k]), **entry})
            characters += len(json.dumps(entry, separators=(",", ":")))
            _require_small(characters)
    if not listed_shares.any():
        return entries
    policies = tuple(compress(mixture.policies, listed_shares))
    listed = PolicyMixture(mixture.group, policies, listed_shares[listed_shares > 0])
    return entries + _table_entries(listed)


def _written(value: object) -> object:
    """Return a value of a policy's entry as JSON. One that is itself a mixture is written out."""
    return _group_entry(value) if isinstance(value, PolicyMixture) else value


def _require_small(characters: int) -> None:
    """Refuse to write a certificate that is too long for `verify` to read."""
    if characters > MAX_MEGABYTES * 2**20:
        raise LimitError(
            f"the certificate would be larger than the limit of {MAX_MEGABYTES} MB. A wider --gap, "
            "or `check --quick`, needs a shorter schedule."
        )


def _table_entries(mixture: PolicyMixture) -> list[dict[str, Any]]:
    """Write a mixture as tables b[a,π]: one policy with `rows` for each set of links that it tries.

    `DecisionTable` calls such a set, with the memories given to its links, a trial. Each row is
    [state, matching, chance], and goes to the entry of its trial k. `_SHRINK` keeps the exact sums
    of shares from passing 1 by rounding.
    """
    table = decision_table(mixture)
    entries: list[dict[str, Any]] = [
        {"share": _SHRINK * share, "tried": np.array(table.links)[tried].tolist(), "rows": []}
        for share, tried in zip(table.trial_shares.tolist(), table.tried, strict=True)
    ]
    if table.memories is not None:
        for entry, memories in zip(entries, table.memories.tolist(), strict=True):
            entry["memories"] = memories
    requests = np.array(table.requests)
    rows = zip(table.trials, table.states.tolist(), table.matchings, table.shares, strict=True)
    for k, state, swaps, share in rows:
        matching = requests.repeat(swaps).tolist()  # A type is listed once for each swap.
        entries[k]["rows"].append([state, matching, _SHRINK * share])
    return entries
