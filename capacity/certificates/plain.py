"""Checks of the turns that name no `kind`, and of weights that come with no witness.

Small ones are done in rational arithmetic, and larger ones with the pricing oracle's kernels.
"""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from capacity.certificates import exact, multiplexed
from capacity.certificates.exact import require
from capacity.certificates.findings import Ceiling, Served
from capacity.certificates.reading import Part, Turn
from capacity.lp.groups import Group, group_of
from capacity.lp.models.multiplexed import sizing
from capacity.lp.models.multiplexed.model import MultiplexedModel
from capacity.lp.models.multiplexed.oracle import MemoryAllocator
from capacity.lp.models.multiplexed.policies import TABLE_PAIRS, policy_for
from capacity.lp.models.one_slot.matcher import Matcher
from capacity.model import Switch
from capacity.support.arrays import Floats

# The weights are checked exactly on up to this many states, counted once for each swap allowed.
_EXACT_STATES = 2**15

# Where memories are shared or swaps purified, on this many states and moves.
_EXACT_MULTIPLEXED_STATES, _EXACT_MOVES = 2**13, 2**20


def rows_service(switch: Switch, part: Part, turn: Turn) -> Served:
    """Check a turn that lists the table b[a,π]."""
    return Served(*exact.table_service(switch, part, turn))


def gains_service(switch: Switch, part: Part, turn: Turn) -> Served:
    """Check a turn that attempts the matching with the largest total of `gains`."""
    gains, group = np.array(turn.gains), _group(switch, part)
    require(0 <= gains.min() <= gains.max() <= 1, "a gain is not from 0 to 1")
    rates = Matcher(group).service(gains, np.isin(part.links, list(turn.tried))).tolist()
    return Served(dict(zip(group.requests, rates, strict=True)), group.most_swaps, exact=False)


def weights_service(switch: Switch, part: Part, turn: Turn) -> Served:
    """Check a turn that attempts the matching that serves most of `weights`."""
    group = _group(switch, part)
    weights, tried = np.array(turn.weights), np.isin(group.links, list(turn.tried))
    require(0 <= weights.min() <= weights.max() < 1e290, "a turn's weight is out of range")
    memories = tried * (group.widths if turn.memories is None else np.array(turn.memories))
    require(memories.sum() <= (group.memories or math.inf), "the schedule needs more memories")
    sizing.require_reachable(group)
    rates = policy_for(group, weights, memories).service.tolist()
    return Served(dict(zip(group.requests, rates, strict=True)), group.most_swaps, exact=False)


def support(switch: Switch, weights: Mapping[int, float], _entry: dict[str, Any]) -> Ceiling:
    """Return h(weights), by weighing the best matching of every T-state."""
    group = group_of(switch, list(weights))
    if MultiplexedModel().applies_to(group):
        sizing.require_reachable(group)
        if (
            sizing.states_of(group) <= _EXACT_MULTIPLEXED_STATES
            and sizing.moves_of(group) <= _EXACT_MOVES
            and max(group.shape) <= TABLE_PAIRS + 1
        ):
            return Ceiling(multiplexed.support(switch, weights))
        return _rounded(weights, lambda w: float(w @ MemoryAllocator(group).best(w).service))
    passes = min(switch.max_swaps or 1, sum(group.shape))
    if group.state_count * passes <= _EXACT_STATES:
        return Ceiling(exact.support(switch, weights))
    return _rounded(weights, Matcher(group).support)


def _rounded(weights: Mapping[int, float], h: Callable[[Floats], float]) -> Ceiling:
    vector = np.array(list(weights.values()))
    # Scaling by a power of two is exact, and keeps any weights clear of overflow and underflow.
    shift = math.frexp(vector.max())[1]
    return Ceiling(Fraction(h(np.ldexp(vector, -shift))) * Fraction(2) ** shift, exact=False)


def _group(switch: Switch, part: Part) -> Group:
    needed = {link for i in part.requests for link in switch.request_links[i]}
    require(
        bool(needed)
        and needed == set(part.links)
        and len(set(part.requests)) == len(part.requests)
        and not any(map(switch.why_unservable, part.requests)),
        "a group's links are not those of its request types, or it has a type that it cannot serve",
    )
    return group_of(switch, part.requests, part.links)
