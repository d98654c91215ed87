"""Carving a unit square, when the tests of its corners cannot quite decide."""

import math

import numpy as np
from tolerance import near

from capacity.analysis.geometry.outer import carve
from capacity.analysis.geometry.polytopes import Crossing, Extreme


def carved(shortfall):
    def farthest(weights):
        return Extreme((weights > 0) * (1 - shortfall), weights.sum())

    def crossing(point):
        return Crossing((1 - shortfall) / point.max(), np.eye(2)[point.argmax()], 1.0)

    return carve(farthest, crossing, np.ones(2), math.inf)


def test_a_little_doubt_shrinks_the_polytope_and_is_reported():
    square = carved(1e-7)
    assert square.gap == near(1e-7, 1e-5)
    assert square.vertices.max() == near(1 - 1e-7, 1e-12)


def test_much_doubt_gives_no_polytope():
    assert carved(1e-3) is None
