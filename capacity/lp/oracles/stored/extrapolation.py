"""An estimate for long cutoffs: the margin is nearly linear in the stride, so follow it to 1."""

from collections.abc import Callable, Sequence

from capacity.lp.oracles.stored.solvers import Solvers
from capacity.lp.oracles.stored.sources import Source


def extrapolate(
    sources: Sequence[Source], solvers: Solvers, margin_with: Callable[[Sequence[Source]], float]
) -> float | None:
    return None
