"""Ways to act in a slot without looking at the queues. Every schedule is a mixture of these."""

from dataclasses import dataclass

from capacity.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class GainRule:
    """Try the links `tried`, then attempt the matching with the largest total of `gains`.

    Ties are broken as `kernels.choose` breaks them, which certificates rely on. `service` is the
    mean rate at which the rule serves each type.
    """

    tried: Bools
    gains: Floats
    service: Floats


@dataclass(frozen=True, eq=False)
class TableRule:
    """Try the links `tried`; on finding `states[r]`, attempt `matchings[r]` with `shares[r]`."""

    tried: Bools
    states: Ints
    matchings: Ints
    shares: Floats
    service: Floats


Rule = GainRule | TableRule
