"""What the simulator's tests share: one queue's closed form, and ways to read a result."""

import numpy as np

from capacity import Switch

# Served with chance 0.9 · 0.8 · 0.7 in each slot.
ONE_QUEUE, SERVICE = Switch.from_arrays([0.8, 0.7], [(0, 1)], 0.9), 0.504

# With a few dozen intervals in the suite, a correct simulator passes on almost any seeds.
SURE = 0.9999


def mean_queue(rate, second_moment, service=SERVICE):
    """At the start of a slot, given the mean and the mean square of a slot's arrivals."""
    return (rate + second_moment - 2 * rate**2) / (2 * (service - rate))


def assert_holds(result, key, truth, width):
    """The intervals hold the truth, and are narrow enough for that to mean something."""
    interval, truth = result.intervals[key], np.asarray(truth)
    assert (interval.lower <= truth).all(), (interval.lower, truth)
    assert (truth <= interval.upper).all(), (truth, interval.upper)
    assert (interval.upper - interval.lower <= width * truth.max()).all(), interval
