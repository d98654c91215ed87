"""A few of a large group's links, as a switch of their own that the exact oracle can take.

Whatever bounds the types of such a *corner* when they are alone bounds them in the whole group too.
"""

import math
from typing import NamedTuple

import numpy as np

from capacity.lp.groups import Group, group_of
from capacity.lp.models.window.layout import Layout
from capacity.support.arrays import Floats, Ints

# With these, a corner is solved in about half a second. The work is its states times its types.
_MOST_TYPES, _MOST_WORK = 120, 2**22


class Corner(NamedTuple):
    """The smaller group, and the position of each of its types in the larger."""

    group: Group
    types: Ints


def corner_of(layout: Layout, types: Ints, most_states: int) -> Corner | None:
    """Return the corner of these types, unless it is too large."""
    links = {link for i in types.tolist() for link in layout.links_of[i]}
    if not 0 < len(types) <= _MOST_TYPES or _states(layout.group, links) > most_states:
        return None
    return Corner(group_of(layout.group.switch, [layout.group.requests[i] for i in types]), types)


def tightest_corner(layout: Layout, felt: Floats, most_states: int) -> Corner | None:
    """Take the links of the types that are felt most, and the types that need no others."""
    links: set[int] = set()
    by_feel = np.argsort(-felt, kind="stable").tolist()
    for i in by_feel[: min(_MOST_TYPES, np.count_nonzero(felt))]:
        if _states(layout.group, links.union(layout.links_of[i])) <= most_states:
            links.update(layout.links_of[i])
    inside = [i for i in by_feel if links.issuperset(layout.links_of[i])]
    if _states(layout.group, links) * min(len(inside), _MOST_TYPES) > _MOST_WORK:
        return tightest_corner(layout, felt, most_states // 2)
    return corner_of(layout, np.sort(inside[:_MOST_TYPES]), most_states)


def _states(group: Group, links: set[int]) -> int:
    return math.prod(group.shape[link] for link in links) * (1 + (group.max_swaps or 0))
