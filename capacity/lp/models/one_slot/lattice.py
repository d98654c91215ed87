"""The T-states of a group as one flat array, and the moves that lead down through it.

A state is a mixed-radix number whose digits are the pairs on each link. `max_swaps` is one more
digit, the lowest: a link that always starts full and that every type needs. A *move* takes one pair
off a state's top link, by wasting it or by serving a type, so it subtracts a fixed offset.

The low digits number the states within a *block*, which is the unit of vector work. The high digits
number the blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from capacity.lp.groups import Group
from capacity.support.arrays import Floats, Ints

# Long enough to hide a vector loop's overhead. Longer blocks waste more work on masked lanes.
_LEAST_BLOCK = 256

WASTE = -1


class Lattice(NamedTuple):
    """Plain arrays, so that a kernel can take them.

    Attributes:
        radices: The number of values of each digit, lowest first.
        low_digits: How many digits are low.
        first_move: The moves of top digit d are first_move[d] up to first_move[d + 1]. The first
            wastes the pair, and the types follow in the group's order.
        request: For each move, the type it serves, or WASTE.
        offset: For each move, what it subtracts from a state.
        high_mask: For each move, a bit for each high digit that it needs.
        pattern: For each move, its row of `penalty`.
        penalty: For each state of a block, 0 if it has the low digits needed, else −∞.
    """

    radices: Ints
    low_digits: int
    first_move: Ints
    request: Ints
    offset: Ints
    high_mask: Ints
    pattern: Ints
    penalty: Floats


def radices_of(group: Group) -> tuple[int, ...]:
    """Return the radix of each digit, lowest first."""
    return group.shape if group.max_swaps is None else (group.max_swaps + 1, *group.shape)


def lattice_of(group: Group) -> Lattice:
    """Lay a group out for the kernels."""
    radices = np.array(radices_of(group))
    digits, types = len(radices), len(group.requests)
    strides = np.cumprod(radices) // radices
    low = int(np.count_nonzero(strides < _LEAST_BLOCK))

    budget = np.ones((types, digits - len(group.links)), dtype=bool)
    needs = np.vstack([np.eye(digits, dtype=bool), np.hstack([budget, group.needs])])
    request = np.append(np.full(digits, WASTE), np.arange(types))
    top = digits - 1 - needs[:, ::-1].argmax(axis=1)
    order = np.argsort(top, kind="stable")
    needs = needs[order]

    bits = 1 << np.arange(digits)
    low_masks, pattern = np.unique(needs[:, :low] @ bits[:low], return_inverse=True)
    block = np.arange(math.prod(radices[:low]))
    live = (block[:, None] // strides[:low] % radices[:low] > 0) @ bits[:low]
    return Lattice(
        radices=radices,
        low_digits=low,
        first_move=np.searchsorted(top[order], np.arange(digits + 1)),
        request=request[order],
        offset=needs @ strides,
        high_mask=needs[:, low:] @ bits[low:],
        pattern=pattern,
        penalty=np.where(low_masks[:, None] & ~live, -np.inf, 0.0),
    )
