"""Which written-out LP a group gets."""

from capacity.lp.bounds import Method
from capacity.lp.enumerated import one_slot, stored
from capacity.lp.groups import Group


def require_enumerable(group: Group) -> None:
    """Refuse a group whose LP would be too large, before any of it is built."""
    model = stored if group.keeps_pairs else one_slot
    model.require_enumerable(group)


def enumeration_for(group: Group) -> Method:
    """Write out the LP of the group's model."""
    return stored.StoredEnumeration(group) if group.keeps_pairs else one_slot.Enumeration(group)
