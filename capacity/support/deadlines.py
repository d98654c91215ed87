"""When a computation must stop."""

import math
import time
from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Deadline:
    """A reading of `time.monotonic`, which may be infinite."""

    at: float

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        """Return the deadline so many seconds from now. None stands for no limit."""
        return NEVER if seconds is None else cls(time.monotonic() + seconds)

    @property
    def expired(self) -> bool:
        """Whether it has passed."""
        return time.monotonic() >= self.at

    @property
    def seconds_left(self) -> float:
        """The time until it passes, or 0 if it has."""
        return max(0.0, self.at - time.monotonic())

    def share(self, fraction: float) -> "Deadline":
        """Return the deadline of a step that may take a positive fraction of the time left."""
        now = time.monotonic()
        return Deadline(now + fraction * (self.at - now))


NEVER = Deadline(math.inf)
