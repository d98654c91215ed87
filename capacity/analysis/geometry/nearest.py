"""The mixture of given services that falls least short of a load."""

import numpy as np

from capacity.support.arrays import Floats

_AMPLE = 100.0


def nearest_corral(services: Floats, load: Floats) -> tuple[Floats, Floats]:
    """Return the services that the nearest mixture uses, and that mixture."""
    # A rate that dwarfs the load hides the rest of its service, so a trimmed copy is offered too.
    ample = _AMPLE * load.max()
    services = np.vstack([services, services[services.max(axis=1) > ample].clip(max=ample)])
    shares = _nearest_mixture(services, load)
    return services[shares > 0], shares @ services


def nearest_on_the_way(services: Floats, load: Floats) -> tuple[Floats, Floats]:
    """Step from the first service toward the last as far as helps, as Frank and Wolfe do."""
    from scipy.optimize import minimize_scalar

    here, way = services[0], services[-1] - services[0]

    def distance(step: float) -> float:
        return float(np.linalg.norm(np.maximum(load - here - step * way, 0.0) / load.max()))

    found = minimize_scalar(distance, bounds=(0, 1), method="bounded", options={"xatol": 1e-12})
    served = here + min(found.x, 1.0, key=distance) * way
    return served[None], served


def _nearest_mixture(services: Floats, load: Floats) -> Floats:
    """Return the shares of the mixture that falls least short of `load`.

    With each service taken relative to the load, this is a least-squares problem in non-negative
    numbers. An active-set solver gets it right to rounding, where an interior-point one would lose
    every type whose rate is a millionth of another's.
    """
    from scipy.optimize import nnls

    relative = (services - load) / load.max()
    sizes = np.maximum(np.abs(relative).max(axis=1), 1.0)
    mixing = np.column_stack([relative, np.ones(len(services))]) / sizes[:, None]
    discarding = -np.eye(len(load), len(load) + 1)
    matrix = np.vstack([mixing, discarding]).T
    amounts, _ = nnls(matrix, np.eye(1, len(matrix), len(load))[0], maxiter=100 * matrix.shape[1])
    shares: Floats = amounts[: len(services)] / sizes
    return shares / float(shares.sum())
