"""A request type: a group of users who want to share entanglement."""

from collections import Counter
from dataclasses import KW_ONLY, dataclass

from capacity.model import units, values
from capacity.support.errors import InputError
from capacity.support.text import quote


@dataclass(frozen=True)
class Request:
    """A type of request, which needs one pair on the link of each of its `users`.

    Attributes:
        users: The names of its links: the paper's L.
        q: The chance that its swap succeeds.
        rate: Requests a slot, or text such as "120 Hz" on a switch that has a `slot`.
        name: A switch names its unnamed types after their users, as "alice-bob".
        swap_fidelity: The fidelity that its swap would give two perfect pairs.
    """

    users: tuple[str, ...]
    q: float = 1.0
    rate: float | str | None = None
    name: str | None = None
    _: KW_ONLY
    swap_fidelity: float = 1.0

    def __post_init__(self) -> None:
        values.assign(self, users=checked_users(self.users), q=values.probability(self.q, "q"))
        swap_fidelity = values.probability(self.swap_fidelity, "swap_fidelity", least=0.25)
        values.assign(self, swap_fidelity=swap_fidelity)
        if units.has_unit(self.rate):
            values.assign(self, rate=units.FREQUENCY.checked(self.rate, "rate"))
        elif self.rate is not None:
            values.assign(self, rate=values.non_negative(self.rate, "rate"))
        if self.name is not None:
            values.assign(self, name=values.name(self.name, "name"))


def checked_users(users: object) -> tuple[str, ...]:
    """Read a list of one or more different names."""
    entries = values.sequence(users, "users", '["alice", "bob"]')
    names = tuple(values.name(entry, "each user") for entry in entries)
    if not names:
        raise InputError("users is empty. Name at least one link.")
    if len(set(names)) < len(names):
        repeated = Counter(names).most_common(1)[0][0]
        raise InputError(f"users names {quote(repeated)} twice. Name each link once.")
    return names
