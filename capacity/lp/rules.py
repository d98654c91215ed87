"""What every rule can do, whichever model it comes from. Every schedule is a mixture of rules."""

from typing import Any, NamedTuple, Protocol

from capacity.lp.groups import Group
from capacity.support.arrays import Bools, Floats, Ints


class Decisions(NamedTuple):
    """Try the links `tried`; on finding `states[r]`, attempt `matchings[r]` with `shares[r]`.

    Where channels share too few memories, each link is given its `memories`.
    """

    tried: Bools
    states: Ints
    matchings: Ints
    shares: Floats
    memories: Ints | None = None


class Rule(Protocol):
    """A way to run a group's links without looking at the queues."""

    @property
    def service(self) -> Floats:
        """The mean rate at which it provably serves each of the group's types."""

    def rows(self, group: Group) -> int:
        """Count the rows of `decisions`, without listing them."""

    def decisions(self, group: Group) -> Decisions:
        """Write the rule out state by state, as a simulator can follow it."""

    def turn(self, group: Group) -> dict[str, Any] | None:
        """Return its compact entry in a certificate, or None if a table should stand there."""
