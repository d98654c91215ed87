"""Which oracle a group gets."""

from dataclasses import replace

from capacity.lp.groups import Group
from capacity.lp.oracles.one_slot import matcher
from capacity.lp.oracles.one_slot.oracle import OneSlotOracle
from capacity.lp.oracles.protocol import Oracle
from capacity.lp.oracles.stored.oracle import StoredOracle
from capacity.lp.oracles.window import oracle as window
from capacity.support.errors import InputError, LimitError


def require_reachable(group: Group) -> None:
    """Refuse a group that no oracle can take, before anything is allocated."""
    if not (group.keeps_pairs or matcher.is_reachable(group)):
        window.require_reachable(group)


def require_windows(group: Group) -> None:
    """Refuse a group that the window oracle cannot take."""
    if group.keeps_pairs:
        raise InputError(
            f'{group} keep pairs between slots, which the method "window" cannot solve. Use "auto".'
        )
    window.require_reachable(group)


def oracle_for(group: Group) -> Oracle:
    """Return a new oracle for the group's model and size."""
    if group.keeps_pairs:
        return StoredOracle(group, lambda: _keeping_nothing(group))
    return OneSlotOracle(group) if matcher.is_reachable(group) else window.WindowOracle(group)


def _keeping_nothing(group: Group) -> Oracle | None:
    """Return the oracle of the same links with every pair dropped at the end of its slot."""
    switch = group.switch.with_settings(cutoff="0 slots", min_fidelity=None)
    try:
        return oracle_for(replace(group, switch=switch))
    except LimitError:
        return None
