"""Writing the evidence behind an answer to a certificate."""

import json
from itertools import compress
from typing import Any, Protocol, runtime_checkable

import numpy as np

from capacity.certificates.reading import FORMAT, KIND, MAX_MEGABYTES
from capacity.certificates.rounds import rounds_of, rounds_of_format_1
from capacity.files.switch_file import switch_to_document
from capacity.lp.bounds import ROUNDING, Bracket, PolicyMixture, service_of
from capacity.lp.tables import decision_table
from capacity.model import Switch
from capacity.support import progress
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
    document: dict[str, Any] = {
        "kind": KIND,
        "format": 1,
        "lower": found.lower,
        "upper": found.upper,
        "from": found.base.tolist(),
        "direction": found.direction.tolist(),
        "weights": found.cut.weights.tolist(),
        "service": service_of(result.switch, found.mixtures).tolist(),
        "switch": switch_to_document(result.switch),
        "schedule": [_part(mixture) for mixture in found.mixtures],
    }
    if found.cut.witness is not None:
        document["witness"] = found.cut.witness.entry()
    if (rounds := rounds_of(result.switch)) != rounds_of_format_1(result.switch):
        document["rounds"] = rounds
    turns = (turn for part in document["schedule"] for turn in part["turns"])
    new_keys = "witness" in document or "rounds" in document or any("kind" in t for t in turns)
    if new_keys or document["switch"]["format"] > 1:
        document["format"] = FORMAT
    lines = (f'"{key}": {json.dumps(v, separators=(",", ":"))}' for key, v in document.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    _require_small(len(text))
    with replacing(path) as draft:
        draft.write_text(text, encoding="ascii")


def _part(mixture: PolicyMixture) -> dict[str, Any]:
    group = mixture.group
    return {"links": group.links, "requests": group.requests, "turns": _turns(mixture)}


def _turns(mixture: PolicyMixture) -> list[dict[str, Any]]:
    """Let each rule write itself, and write one table for all those that ask for that."""
    turns, size, tabled = [], 0, np.zeros(len(mixture.policies))
    for k in np.flatnonzero(mixture.shares).tolist():
        progress.report("Writing the schedule", k / len(mixture.policies))
        turn = mixture.policies[k].turn(mixture.group)
        if turn is None:
            tabled[k] = mixture.shares[k]
        else:
            turns.append({"share": _SHRINK * float(mixture.shares[k]), **turn})
            size += len(json.dumps(turn, separators=(",", ":")))
            _require_small(size)
    if not tabled.any():
        return turns
    policies = tuple(compress(mixture.policies, tabled))
    return turns + _table_turns(PolicyMixture(mixture.group, policies, tabled[tabled > 0]))


def _require_small(characters: int) -> None:
    if characters > MAX_MEGABYTES * 2**20:
        raise LimitError(
            f"the certificate would be larger than the limit of {MAX_MEGABYTES} MB. A wider --gap, "
            "or `check --quick`, needs a shorter schedule."
        )


def _table_turns(mixture: PolicyMixture) -> list[dict[str, Any]]:
    table = decision_table(mixture)
    turns: list[dict[str, Any]] = [
        {"share": _SHRINK * share, "tried": np.array(table.links)[tried].tolist(), "rows": []}
        for share, tried in zip(table.trial_shares.tolist(), table.tried, strict=True)
    ]
    if table.memories is not None:
        for turn, memories in zip(turns, table.memories.tolist(), strict=True):
            turn["memories"] = memories
    requests = np.array(table.requests)
    rows = zip(table.trials, table.states.tolist(), table.matchings, table.shares, strict=True)
    for trial, state, matching, share in rows:
        turns[trial]["rows"].append([state, requests.repeat(matching).tolist(), _SHRINK * share])
    return turns
