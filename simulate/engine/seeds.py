"""Every random stream is named by the user's seed and a path, never by the order of the work."""

import secrets

from numpy.random import SeedSequence

from capacity.model import values


def checked_seed(seed: object) -> int:
    """Return the user's seed, or a fresh one that is short enough to type."""
    if seed is None:
        return secrets.randbelow(10**9)
    if isinstance(seed, str) and seed.isdecimal() and len(seed) < 40:
        seed = int(seed)  # As a float, a long seed would lose its last digits.
    return values.whole(seed, "seed", least=0, most=2**64)


def branch(seed: SeedSequence | int, *path: int) -> SeedSequence:
    """Return the independent stream at `path` below `seed`."""
    if isinstance(seed, int):
        return SeedSequence(seed, spawn_key=path)
    return SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *path))
