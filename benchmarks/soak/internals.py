"""The private names that the checks against the brute force reach for, all in one place."""

import json
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

from capacity.certificates.checks import FlawError
from capacity.certificates.reading import parse_proof
from capacity.certificates.verification import _Verifier

_AS_IF = {
    "small": {},
    # Still exact, but by way of window policies, and with certificates that hold no tables.
    "medium": {
        "lp.models.window.model._EXPENSIVE_FROM": 0,
        "lp.models.few_types.subsets.MAX_TYPES": 2,
        "lp.models.one_slot.oracle.TABLE_STATES": 0,
        "lp.models.multiplexed.policies.TABLE_STATES": 0,
        "certificates.plain._EXACT_STATES": 0,
        "certificates.plain._EXACT_MULTIPLEXED_STATES": 0,
    },
    # Past the exact oracles: narrow windows, witnesses, and stored pairs in coarse models.
    "large": {
        "lp.models.few_types.subsets.MAX_TYPES": 0,
        "lp.models.one_slot.matcher.is_reachable": lambda group: False,
        "lp.models.window.escalation._MOST_SUBSWITCH_STATES": 0,
        "lp.models.window.oracle._SUBSWITCH_STATES": 0,
        "lp.models.window.oracle.WindowOracle._wider": lambda self, work=0: None,
        "lp.models.window.bundles._FACTOR_FROM": 2,
        "lp.models.stored.subproblems.EXACT_WORK": 0,
        "lp.models.stored.subproblems._FINEST_WORK": 300,
    },
}


def as_if(size: str) -> ExitStack:
    """Within this context, a small switch takes the paths of a "medium" or a "large" one."""
    stack = ExitStack()
    for name, value in _AS_IF[size].items():
        stack.enter_context(mock.patch(f"capacity.{name}", value))
    return stack


def credited_service(certificate: dict[str, Any]) -> np.ndarray | None:
    """Return what the verifier finds that a schedule serves, or None if it refuses the schedule."""
    try:
        service = _Verifier(parse_proof(json.dumps(certificate)))._service()
    except FlawError:
        return None
    return np.array([float(service[i]) for i in range(len(certificate["service"]))])
