"""The event calendar of a schedule, and what else its parts remember from slot to slot."""

from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Bools, Floats, Ints
from simulate.engine.switch_arrays import NONE


class Calendar(NamedTuple):
    """The state of a schedule in one replication. Slots count from the start of the chunk in hand.

    Its *entries* are the decision tables, then the one-waiting-pair policies, then the rules that
    fill a request's links, and last the types that are in none of these. The middle two kinds are
    *renewal policies*: each runs in rounds, which start with no pair held.

    Attributes:
        next_slots: For each entry, the slot in which it is next run.
        committed: For a table, whether it has already been drawn that it acts in that slot.
        stages: For a renewal policy, how far its round has come. It is NONE at the start.
        last_slots: For a renewal policy, the slot in which its round ends at the latest.
        tokens: For each type, its token bucket at the start of the chunk, less those spent since.
    """

    next_slots: Ints
    committed: Bools
    stages: Ints
    last_slots: Ints
    tokens: Floats


def new_calendar(entries: int, types: int) -> Calendar:
    """Return a calendar of so many entries, with empty token buckets for so many request types."""
    return Calendar(
        next_slots=np.zeros(entries, np.int64),
        committed=np.zeros(entries, np.bool_),
        stages=np.full(entries, NONE, np.int64),
        last_slots=np.zeros(entries, np.int64),
        tokens=np.zeros(types),
    )
