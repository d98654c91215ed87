"""Outer approximation of a unit square, whose oracle cannot quite decide its vertices."""

import numpy as np
from tolerance import near

from capacity.analysis.geometry.outer import outer_approximation
from capacity.analysis.geometry.polytopes import RayExit
from capacity.support.deadlines import NEVER


def approximated(shortfall):
    def ray_exit(point):
        return RayExit((1 - shortfall) / point.max(), np.eye(2)[point.argmax()], 1.0)

    return outer_approximation(ray_exit, np.ones(2), NEVER)


def test_a_small_gap_shrinks_the_polytope_and_is_reported():
    square = approximated(1e-7)
    assert square.gap == near(1e-7, 1e-5)
    assert square.vertices.max() == near(1 - 1e-7, 1e-12)


def test_a_large_gap_gives_no_polytope():
    assert approximated(1e-3) is None
