"""Choosing among the steps of a pool: those in use, those of any use, and a set with no cycle."""

import numpy as np

from capacity.lp.models.stepwise.evidence import Flow
from capacity.lp.models.stepwise.kernels import NOTHING, Steps, cancel_cycles
from capacity.lp.models.stepwise.stores import Stores
from capacity.support.arrays import Ints


def in_use(flow: Flow, least_share: float) -> Ints:
    """Return the numbers of the steps that make more than this share of their store."""
    steps = flow.steps
    made = flow.rates * steps.chance
    return steps.numbers[made > least_share * np.bincount(steps.made, made)[steps.made]]


def feeding(stores: Stores, steps: Steps, roots: Ints) -> Steps:
    """Return those of the steps whose product can end up in one of the stores `roots`."""
    reached, count = np.zeros(stores.count, dtype=bool), 0
    reached[roots] = True
    while count < (count := int(reached.sum())):
        reached[steps.taken[reached[steps.made]]] = True
    return steps.at(reached[steps.made])


def acyclic(stores: Stores, steps: Steps, roots: Ints, preferred: list[Ints]) -> Steps:
    """Drop a step of each cycle, unless one of the stores `roots` could then not be made.

    `preferred` has lists of numbers of the steps to keep, with the most important last.
    """
    kept = steps.at(np.argsort(steps.made, kind="stable"))
    merits = np.ones(len(kept.numbers))
    for rank, numbers in enumerate(preferred, 1):
        merits += 100.0**rank * np.isin(kept.numbers, numbers)
    kept = kept.at(cancel_cycles(kept, merits, roots, stores.count))
    while True:  # Drop the steps that have lost an input.
        is_made = np.arange(stores.count) < stores.resources
        is_made[kept.made] = is_made[NOTHING] = True
        if is_made[kept.taken].all():
            break
        kept = kept.at(np.flatnonzero(is_made[kept.taken].all(axis=1)))
    if not is_made[roots].all():
        return steps
    return feeding(stores, kept.at(np.argsort(kept.numbers)), roots)
