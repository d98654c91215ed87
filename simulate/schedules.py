"""The linear program's margin and schedule: all that a run takes from it, as plain data."""

import math

import capacity
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.errors import SolverError, choose
from simulate.engine.policies import NAMES, Policy

# The exact margin is sought for this long. After that, bounds as near as a run can tell will do.
_PATIENCE = 10.0

# However short the time limit, the linear program is given this long to prove something.
_LEAST_SECONDS = 2.0


def resolved(policy: Policy, switch: Switch, direction: Floats, seconds: float) -> Policy:
    """Spell a policy's name in full, and turn "schedule" into the one at the boundary."""
    if not isinstance(policy, str):
        return policy
    name = choose(policy, (*NAMES, "schedule"), "policy")
    if name != "schedule":
        return name
    return capacity.margin(switch, direction, time_limit=_limit(seconds)).schedule


def margin_within(
    switch: Switch, direction: Floats, seconds: float, precision: float
) -> capacity.Margin:
    """Return a margin that is good enough to hold against a simulation of this precision."""
    margin = capacity.margin(switch, direction, time_limit=_limit(min(seconds, _PATIENCE)))
    gap = precision / 4
    if margin.timed_out and margin.upper > (1 + gap) * margin.lower and seconds > 2 * _PATIENCE:
        margin = capacity.margin(switch, direction, gap=gap, time_limit=_limit(seconds - _PATIENCE))
    if not 0 < margin.lower <= margin.upper < math.inf:
        raise SolverError("time ran out before the linear program had bounds. Raise --time-limit.")
    return margin


def _limit(seconds: float) -> float | None:
    return None if seconds == math.inf else max(seconds, _LEAST_SECONDS)
