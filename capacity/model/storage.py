"""What a link does with its pairs between slots. docs/storage.md has the order of events."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from capacity.model import durations, heralding
from capacity.model.fidelity import Decay, werner_of
from capacity.model.link import Link
from capacity.model.purification import Purification
from capacity.model.supply import supply_of, supply_slope
from capacity.support.arrays import Floats, frozen
from capacity.support.errors import located
from capacity.support.text import quote


@dataclass(frozen=True)
class Storage:
    """One link's memories, worked out in slots. A link that keeps nothing has a cutoff of 0.

    Attributes:
        buffer: Its memories at the switch, or None for no limit.
        lifetime: The mean life of a stored pair; infinite if pairs are never lost.
        cutoff: The greatest age at which a pair is used, `min_fidelity` included; None for any.
        coherence: The age at which a pair's Werner parameter has fallen by 1/e; may be infinite.
        werner: The Werner parameter of a usable pair that has spent no time in memory.
        dephasing: The age at which its off-diagonal terms have fallen by 1/e; may be infinite.
        herald_age: The time that a fresh pair has already spent in memory, which need not be
            whole. Add it to the pair's age for `coherence` and `dephasing`, and for nothing else.
    """

    buffer: int | None
    lifetime: float
    cutoff: int | None
    coherence: float
    werner: float
    _link: Link = field(repr=False)
    _purification: Purification | None = field(repr=False)
    dephasing: float = math.inf
    herald_age: float = 0.0

    def __hash__(self) -> int:
        # Solvers look links up by this very often, and hashing the whole link takes long.
        return hash((self.buffer, self.lifetime, self.cutoff, self._link.p, self._link.length))

    @property
    def keeps(self) -> bool:
        """Whether a pair can outlive its slot."""
        return self.cutoff != 0

    @property
    def unlimited(self) -> bool:
        """Whether every pair made can be kept for ever."""
        return self.buffer is None and self.cutoff is None and self.lifetime == math.inf

    @property
    def survival(self) -> float:
        """The chance that a stored pair, under its cutoff, lasts to the next slot."""
        return math.exp(-1 / self.lifetime)

    @property
    def loss(self) -> float:
        """1 − `survival`, with all its digits."""
        return -math.expm1(-1 / self.lifetime)

    @property
    def width(self) -> int:
        """The most free memories that a slot can use."""
        return self._link.most_pairs

    def fresh(self, free: int) -> Floats:
        """Return the chances of 0, 1, 2, … fresh usable pairs in a slot, given `free` memories."""
        return supply_of(self._link, self._purification, free).distribution

    def fresh_slope(self, free: int) -> Floats:
        """Return the derivative of `fresh` in the link's chance that one try succeeds."""
        return _fresh_slope(self, free)


@lru_cache(maxsize=4096)  # Each of a link's types asks for it.
def _fresh_slope(storage: Storage, free: int) -> Floats:
    slope = supply_slope(storage._link, storage._purification, free)
    most = len(storage.fresh(free)) - 1
    return frozen(np.append(slope[:most], slope[most:].sum()))


def decay_of(link: Link, slot_seconds: float | None) -> Decay:
    """Return how a link's pairs age, unpurified, with the cutoff that it states itself."""
    with located(f"link {quote(link.name)}"):
        coherence = _slots(link.coherence, "coherence", slot_seconds)
        dephasing = _slots(link.dephasing, "dephasing", slot_seconds)
        cutoff, herald_age = None, 0.0
        if link.period in heralding.CROSSINGS:
            herald_age = heralding.period_in_slots(link.period, link.length, slot_seconds)
        if link.cutoff is not None:
            cutoff = durations.whole_slots(link.cutoff, "cutoff", slot_seconds)
    return Decay(werner_of(link.fidelity), coherence, cutoff, dephasing, herald_age)


def storages_of(
    links: Sequence[Link],
    cutoffs: Sequence[int | None],
    decays: Sequence[Decay],
    purification: Purification | None,
    slot_seconds: float | None,
) -> tuple[Storage, ...]:
    """Work out each link's storage, given the cutoff that holds for it."""
    storages = []
    for link, cutoff, decay in zip(links, cutoffs, decays, strict=True):
        with located(f"link {quote(link.name)}"):
            lifetime = _slots(link.lifetime, "lifetime", slot_seconds)
        buffer = None if isinstance(link.buffer, str) else link.buffer or max(1, link.most_pairs)
        nothing_survives = math.exp(-1 / lifetime) == 0
        storages.append(
            Storage(
                buffer=buffer,
                lifetime=lifetime,
                cutoff=0 if nothing_survives else cutoff,
                coherence=decay.coherence,
                werner=decay.werner,
                dephasing=decay.dephasing,
                herald_age=decay.herald_age,
                _link=replace(link, name="link"),  # So that equal links have equal storage.
                _purification=purification,
            )
        )
    return tuple(storages)


def _slots(duration: str | None, key: str, slot_seconds: float | None) -> float:
    if duration is None:
        return math.inf
    return max(durations.in_slots(duration, key, slot_seconds), 1e-300)
