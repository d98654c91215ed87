"""The key of what a table's links hold is the sum of a key for each pair.

The keys are 64 scrambled bits, so two of a million states share one once in 4e7 tables.
"""

from typing import Any

import numpy as np

from simulate.engine.compiling import subroutine


@subroutine
def pair_key(link: np.uint64, age_class: Any) -> Any:
    """Return the key of a pair, or of each in an array of classes, by SplitMix64's scrambler."""
    bits = (age_class * np.uint64(4096) + link + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)
