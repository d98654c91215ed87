"""The linear program's margin and schedule: all that a run takes from it, as plain data."""

import math

import capacity
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.deadlines import Deadline
from capacity.support.errors import SolverError, choose
from simulate.engine.pacing import as_time_limit
from simulate.engine.policies import NAMES, PolicyLike

# The exact margin is sought for this long. After that, bounds as near as a run can tell will do.
_SECONDS_FOR_EXACT = 10.0

# However short the time limit, the linear program is given this long to prove something.
_LEAST_SECONDS = 2.0


def resolve_policy(
    policy: PolicyLike, switch: Switch, direction: Floats, deadline: Deadline
) -> PolicyLike:
    """Spell a policy's name in full. "schedule" becomes the LP's, at the boundary along a ray."""
    if not isinstance(policy, str):
        return policy
    name = choose(policy, (*NAMES, "schedule"), "policy")
    if name != "schedule":
        return name
    time_limit = as_time_limit(deadline, _LEAST_SECONDS)
    return capacity.margin(switch, direction, time_limit=time_limit).schedule


def margin_within(
    switch: Switch, direction: Floats, deadline: Deadline, precision: float
) -> capacity.Margin:
    """Return the exact margin if that is quick, and else bounds within a quarter of `precision`."""
    has_time_for_two = deadline.seconds_left > 2 * _SECONDS_FOR_EXACT
    time_limit = as_time_limit(min(deadline, Deadline.after(_SECONDS_FOR_EXACT)), _LEAST_SECONDS)
    margin = capacity.margin(switch, direction, time_limit=time_limit)
    gap = precision / 4
    if margin.timed_out and margin.upper > (1 + gap) * margin.lower and has_time_for_two:
        time_limit = as_time_limit(deadline, _LEAST_SECONDS)
        margin = capacity.margin(switch, direction, gap=gap, time_limit=time_limit)
    if not 0 < margin.lower <= margin.upper < math.inf:
        raise SolverError("time ran out before the linear program had bounds. Raise --time-limit.")
    return margin
