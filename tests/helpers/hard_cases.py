"""Switches at real link probabilities, on which an analysis is easily slow or wrong."""

from families import CASES

import capacity


def hard_case(name):
    return capacity.load(CASES / f"{name}.toml")
