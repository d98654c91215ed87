"""Which oracle a group gets. No other module names one."""

from capacity.lp.groups import Group
from capacity.lp.oracles.one_slot import matcher
from capacity.lp.oracles.one_slot.oracle import OneSlotOracle
from capacity.lp.oracles.protocol import Oracle
from capacity.support.errors import LimitError


def require_reachable(group: Group) -> None:
    """Refuse a group that no oracle can take, before anything is allocated."""
    if group.keeps_pairs:
        raise LimitError(f"{group} keep pairs between slots, which this method cannot solve.")
    matcher.require_reachable(group)


def oracle_for(group: Group) -> Oracle:
    """Return a new oracle for the group's model and size."""
    return OneSlotOracle(group)
