"""Writing the evidence behind an answer to a certificate."""

import json
from typing import Any, Protocol, runtime_checkable

import numpy as np

from capacity.certificates.reading import FORMAT, KIND, MAX_MEGABYTES
from capacity.files.switch_file import switch_to_document
from capacity.lp.bounds import ROUNDING, Bracket, Plan, service_of
from capacity.lp.tables import decision_table
from capacity.model import Switch
from capacity.support.errors import InputError, LimitError
from capacity.support.output import PathLike, replacing

# Shares are written a hair small, so that their exact sum is at most 1. The bounds allow for it.
_SHRINK = 1 - ROUNDING / 8


@runtime_checkable
class Provable(Protocol):
    """A result that keeps the evidence for its bounds: a `Check` or a `Margin`."""

    @property
    def switch(self) -> Switch:
        """The switch that it speaks of."""

    @property
    def _bracket(self) -> Bracket | None: ...


def save_certificate(result: Provable, path: PathLike) -> None:
    """Write the switch, a schedule that achieves `lower` and the weights that prove `upper`."""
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
    document = {
        "kind": KIND,
        "format": FORMAT,
        "lower": found.lower,
        "upper": found.upper,
        "from": found.base.tolist(),
        "direction": found.direction.tolist(),
        "weights": found.cut.weights.tolist(),
        "service": service_of(result.switch, found.plans).tolist(),
        "switch": switch_to_document(result.switch),
        "schedule": [_part(plan) for plan in found.plans],
    }
    lines = (f'"{key}": {json.dumps(v, separators=(",", ":"))}' for key, v in document.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MAX_MEGABYTES * 2**20:
        raise LimitError(f"the certificate would be larger than the limit of {MAX_MEGABYTES} MB.")
    with replacing(path) as draft:
        draft.write_text(text, encoding="ascii")


def _part(plan: Plan) -> dict[str, Any]:
    group = plan.group
    return {"links": group.links, "requests": group.requests, "turns": _turns(plan)}


def _turns(plan: Plan) -> list[dict[str, Any]]:
    """Let each rule write itself, or write one table if any of them asks for that."""
    turns = []
    for rule, share in zip(plan.rules, plan.shares.tolist(), strict=True):
        turn = rule.turn(plan.group)
        if turn is None:
            return _table_turns(plan)
        turns.append({"share": _SHRINK * share, **turn})
    return turns


def _table_turns(plan: Plan) -> list[dict[str, Any]]:
    table = decision_table(plan)
    turns: list[dict[str, Any]] = [
        {"share": _SHRINK * share, "tried": np.array(table.links)[tried].tolist(), "rows": []}
        for share, tried in zip(table.trial_shares.tolist(), table.tried, strict=True)
    ]
    requests = np.array(table.requests)
    rows = zip(table.trials, table.states.tolist(), table.matchings, table.shares, strict=True)
    for trial, state, matching, share in rows:
        turns[trial]["rows"].append([state, requests.repeat(matching).tolist(), _SHRINK * share])
    return turns
