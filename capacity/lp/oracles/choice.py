"""Which oracle a group gets."""

from dataclasses import replace

import numpy as np

from capacity.lp.bounds import Plan
from capacity.lp.groups import Group
from capacity.lp.oracles.multiplexed import sizing
from capacity.lp.oracles.multiplexed.oracle import MultiplexedOracle
from capacity.lp.oracles.multiplexed.rules import elasticities
from capacity.lp.oracles.one_slot import matcher
from capacity.lp.oracles.one_slot.oracle import OneSlotOracle
from capacity.lp.oracles.protocol import Oracle
from capacity.lp.oracles.stored.oracle import StoredOracle
from capacity.lp.oracles.window import oracle as window
from capacity.model import hardware_of
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, LimitError


def require_reachable(group: Group) -> None:
    """Refuse a group that no oracle can take, before anything is allocated."""
    if group.multiplexed:
        sizing.require_reachable(group)
    elif not (group.keeps_pairs or matcher.is_reachable(group)):
        window.require_reachable(group)


def require_windows(group: Group) -> None:
    """Refuse a group that the window oracle cannot take."""
    if group.keeps_pairs:
        raise InputError(
            f'{group} keep pairs between slots, which the method "window" cannot solve. Use "auto".'
        )
    if group.multiplexed:
        what = "purify after the swap" if group.purifies_swaps else "share memories among channels"
        raise InputError(f'{group} {what}, which the method "window" cannot solve. Use "auto".')
    window.require_reachable(group)


def oracle_for(group: Group) -> Oracle:
    """Return a new oracle for the group's model and size."""
    if group.keeps_pairs:
        return StoredOracle(group, lambda: _keeping_nothing(group))
    if group.multiplexed:
        return MultiplexedOracle(group)
    return OneSlotOracle(group) if matcher.is_reachable(group) else window.WindowOracle(group)


def window_oracle_for(group: Group) -> Oracle:
    """Return a new oracle of window rules, even if an exact one could take the group."""
    return window.WindowOracle(group)


def q_elasticities(plan: Plan) -> Floats:
    """Return d log(service)/d log(q) for each type, under a plan of its group's oracle."""
    return elasticities(plan) if plan.group.purifies_swaps else np.ones(len(plan.group.requests))


def _keeping_nothing(group: Group) -> Oracle | None:
    """Return the oracle of the same links with every pair dropped at the end of its slot."""
    # min_fidelity has a say in the rounds of purification, so those are first fixed as they are.
    switch = replace(group.switch, links=hardware_of(group.switch).links)
    switch = switch.with_settings(cutoff="0 slots", min_fidelity=None)
    try:
        return oracle_for(replace(group, switch=switch))
    except LimitError:
        return None
