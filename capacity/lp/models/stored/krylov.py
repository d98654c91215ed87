"""GMRES for the corrections of `balance`.

SciPy's own spends several times as long on an iteration as these small products do, and cannot be
told to stop at a different accuracy in each row.
"""

import math
from collections.abc import Callable

import numpy as np

from capacity.support.arrays import Floats

Operator = Callable[[Floats], Floats]

# Past this reduction the true residual no longer follows the estimate, so it is worked out afresh.
_MOST_REDUCTION = 1e-10


def gmres(
    times: Operator, guess: Operator, given: Floats, allowed: Floats, most: int
) -> tuple[Floats, bool]:
    """Solve times(x) = given to within `allowed` in each row; say if `most` steps were enough.

    `guess` is a rough inverse of `times`.

    >>> x, done = gmres(lambda x: x * [2, 4], lambda x: x, np.ones(2), np.full(2, 1e-12), 5)
    >>> x.round(9).tolist(), done
    ([0.5, 0.25], True)
    """
    start = given / allowed
    norm = math.sqrt(start @ start)
    basis, hessenberg = np.empty((most + 1, len(given))), np.zeros((most + 1, most))
    basis[0] = start / norm
    # The residual is `norm` over the length of this vector, which is normal to every column.
    normal, length, done = np.ones(most + 1), 1.0, False
    for step in range(1, most + 1):
        earlier, image = basis[:step], times(guess(basis[step - 1] * allowed)) / allowed
        column = earlier @ image
        image -= column @ earlier
        again = earlier @ image
        image -= again @ earlier
        column += again
        rest = max(math.sqrt(image @ image), 1e-100)
        hessenberg[:step, step - 1], hessenberg[step, step - 1] = column, rest
        normal[step] = -(normal[:step] @ column) / rest
        length = math.hypot(length, normal[step])
        done = length >= min(2 * norm, 1 / _MOST_REDUCTION)
        if done:
            break
        basis[step] = image / rest
    # The least residual lies along `normal`, so taking that off leaves a triangular system.
    wanted = -normal[1 : step + 1] / length * (norm / length)
    weights = np.linalg.solve(hessenberg[1 : step + 1, :step], wanted)
    return guess(weights @ basis[:step] * allowed), done
