"""An estimate for long cutoffs: the margin is nearly linear in the stride, so follow it to 1."""

from collections.abc import Callable, Sequence

from capacity.lp.models.stored.designs import Design
from capacity.lp.models.stored.solvers import Solvers
from capacity.lp.models.stored.sources import Coarsened, Fixed, Source

# The best lower bound gives up some of a long cutoff to have a short stride. An estimate corrects
# for the stride, so it follows ages this many times as far, and with this share of the work.
_FURTHER = 1.7
_WORK_SHARE = 0.5

# With fewer classes than this in the coarser design, the line cannot be trusted.
_FEWEST_CLASSES = 2


def extrapolate(
    sources: Sequence[Source], solvers: Solvers, margin_with: Callable[[Sequence[Source]], float]
) -> float | None:
    """Guess the margin from those at a stride and at twice that, or return None if none fits."""
    fine, coarse, strides = list(sources), list(sources), []
    for place, source in enumerate(sources):
        if isinstance(source, Coarsened):
            designs = _two_designs(source)
            if designs is None:
                return None
            # These limits hold only for the designs. They steer the searches, and prove nothing.
            fine[place], coarse[place] = (
                Fixed(source.cluster, solvers, design, design, exact=False) for design in designs
            )
            strides.append(designs[0].stride)
    if not strides:
        return None
    near, far = margin_with(fine), margin_with(coarse)
    return near + (near - far) * (1 - 1 / max(strides))


def _two_designs(source: Coarsened) -> tuple[Design, Design] | None:
    """Return designs with the same cutoffs, one with twice the stride of the other."""
    cluster = source.cluster
    if source.shape is None or cluster.longest == 1:
        return None
    depth, horizon = source.shape[0], min(_FURTHER * source.horizon, cluster.longest)
    finest = cluster.restricted(_WORK_SHARE * source.finest, depth, horizon)
    classes = 0 if finest is None else finest.classes // 2
    if classes < _FEWEST_CLASSES:
        return None
    # Of the strides that are nearly as short, take the one whose classes fill the horizon best.
    shortest = int(-(-horizon // (2 * classes)))
    stride = min(
        range(shortest, shortest + min(shortest // 4, 1_000) + 1),
        key=lambda s: _misfit(horizon, 2 * s),
    )
    coarse = cluster.nearest(depth, round(horizon / (2 * stride)), 2 * stride)
    views = tuple(view._replace(stride=stride) for view in coarse.views)
    return coarse._replace(views=views, stride=stride), coarse


def _misfit(horizon: float, stride: int) -> float:
    """Return the share by which whole strides miss a horizon, to a part in a thousand."""
    return round(abs(round(horizon / stride) * stride / horizon - 1), 3)
