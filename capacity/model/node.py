"""A node of a network: a user, a switch or a repeater."""

from dataclasses import KW_ONLY, dataclass

from capacity.model import values
from capacity.support.errors import InputError, located
from capacity.support.text import quote

# The keys that describe a node's swaps. A network gives them to every node that states none.
SWAP_KEYS = ("q", "max_swaps", "swap_fidelity")
_MOST_DEGREES = {"latitude": 90, "longitude": 360}


@dataclass(frozen=True)
class Node:
    """A place where links meet. What it does not state, it takes from its network.

    Attributes:
        q: The chance that a swap here succeeds. A node with q = 0 never swaps.
        max_swaps: The most swaps attempted here in a slot.
        swap_fidelity: The fidelity that a swap here would give two perfect pairs.
        latitude, longitude: In degrees. They are only for drawing.
    """

    name: str
    q: float | None = None
    _: KW_ONLY
    max_swaps: int | None = None
    swap_fidelity: float | None = None
    latitude: float | None = None
    longitude: float | None = None

    def __post_init__(self) -> None:
        values.assign(self, name=values.short_name(self.name, "a node's name"))
        with located(f"node {quote(self.name)}"):
            values.assign(self, **checked_swap_keys(self.q, self.max_swaps, self.swap_fidelity))
            for key, most in _MOST_DEGREES.items():
                if (given := getattr(self, key)) is not None:
                    if abs(degrees := values.number(given, key)) > most:
                        raise InputError(
                            f"{key} must be in degrees, from -{most} to {most}, not {quote(given)}."
                        )
                    values.assign(self, **{key: degrees})


def checked_swap_keys(q: object, max_swaps: object, swap_fidelity: object) -> dict[str, float]:
    """Read those of a node's `SWAP_KEYS` that are not None."""
    checked: dict[str, float] = {}
    if q is not None:
        checked["q"] = values.probability(q, "q")
    if max_swaps is not None:
        checked["max_swaps"] = values.whole(max_swaps, "max_swaps")
    if swap_fidelity is not None:
        checked["swap_fidelity"] = values.probability(swap_fidelity, "swap_fidelity", least=0.25)
    return checked
