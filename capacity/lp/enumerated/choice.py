"""Which written-out LP a group gets."""

from capacity.lp.bounds import Method
from capacity.lp.enumerated import one_slot
from capacity.lp.groups import Group
from capacity.support.errors import LimitError


def require_enumerable(group: Group) -> None:
    """Refuse a group whose LP would be too large, before any of it is built."""
    if group.keeps_pairs:
        raise LimitError(f"{group} keep pairs between slots, which this method cannot solve.")
    one_slot.require_enumerable(group)


def enumeration_for(group: Group) -> Method:
    """Write out the LP of the group's model."""
    return one_slot.Enumeration(group)
