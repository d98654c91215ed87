"""The policy "schedule": the one thing that a run takes from the linear program, as plain data."""

import capacity
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.errors import choose
from simulate.engine.policies import NAMES, Policy


def resolved(policy: Policy, switch: Switch, direction: Floats) -> Policy:
    """Spell a policy's name in full, and turn "schedule" into the one at the boundary."""
    if not isinstance(policy, str):
        return policy
    name = choose(policy, (*NAMES, "schedule"), "policy")
    return capacity.margin(switch, direction).schedule if name == "schedule" else name
