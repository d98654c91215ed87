"""What the simulator's tests share: closed forms, and ways to make and read a result."""

import math

import numpy as np

import simulate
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


def saturated(switch, policy="max-weight", *, slots, backlog=None, **options):
    """A run with no arrivals, whose queues are by default too long to run empty."""
    types = len(switch.requests)
    options |= {"backlog": backlog or [10**9] * types, "confidence": SURE}
    return simulate.run(switch, [0] * types, policy=policy, slots=slots, seed=0, **options)


def two_links(p, q=1.0, **keys):
    """One request for two links, which both have these keys."""
    return Switch.from_arrays(p, [(0, 1)], q, [1]).with_settings(keys)


def two_link_rate(p, q=1.0, *, cutoff=None, lifetime=None):
    """Its service a slot with one memory a link, when every swap is made at once."""

    def partner_comes(p):
        return p / (math.expm1(1 / lifetime) + p) if lifetime else 1 - (1 - p) ** cutoff

    first = p[0] * (1 - p[1]) * partner_comes(p[1])
    second = p[1] * (1 - p[0]) * partner_comes(p[0])
    return q * (p[0] * p[1] + first + second) / (1 + first / p[1] + second / p[0])


def max_weight_falls_short():
    """Serving pairs at once breaks up the triples. The margin is 1.254407776."""
    groups, rates = [(0, 3), (1, 3), (2, 3), (0, 1, 2)], [0.02, 0.02, 0.02, 0.01]
    switch = Switch.from_arrays([0.05, 0.05, 0.05, 1], groups, rates=rates)
    return switch.with_settings(lifetime="100 slots")
