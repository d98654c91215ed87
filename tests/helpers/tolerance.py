"""Comparison by ratio alone. An absolute tolerance would pass any two tiny rates."""

import pytest


def near(expected, rel=1e-7):
    return pytest.approx(expected, rel=rel, abs=0)
