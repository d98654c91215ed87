"""The manual's model, written out as plainly as possible. It imports nothing from the package.

Each function takes the tables of a switch file, a `Model`, or a `Switch`. Of a `Switch` it reads
the stated keys and the rounds of purification that were chosen, and nothing else.
"""

from .flows import hub_margin, margin, matchings, states, support
from .model import Model, mean, model_of, purified, refusal, swapped

__all__ = [
    "Model",
    "hub_margin",
    "margin",
    "matchings",
    "mean",
    "model_of",
    "purified",
    "refusal",
    "states",
    "support",
    "swapped",
]
