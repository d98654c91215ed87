"""The secret key that two users can draw from the pairs delivered to them, by BB84.

    key rate = throughput × f(e_X, e_Z),    f = max(0, 1 − h(e_X) − h(e_Z))

h is the binary entropy, and e_X and e_Z are the mean chances that the users disagree when both
measure X, or both Z (Shor and Preskill 2000). Every state delivered here has as many Y errors as X
errors, so its fidelity is F = 1 − e_X − e_Z/2. A run need therefore only add up F and e_Z.
"""

import math

import numpy as np

from capacity.model import Switch
from capacity.model.fidelity import key_fraction
from capacity.support.arrays import Floats
from simulate.engine.noise import fresh_deliveries
from simulate.evidence.batch_means import Batches, Estimate, ratio_estimate


def key_rate(switch: Switch, batches: Batches, risk: float) -> Estimate:
    """Estimate each type's secret bits a slot; NaN for a type that is not of two users.

    The interval is by the delta method: each batch's bits are taken to first order in its errors.
    Each end is wrong with probability `risk`.
    """
    served = batches.served
    if batches.fidelity.size:
        fidelities, errors_z = batches.fidelity, batches.bit_errors
    else:  # No pair is stored, so all that a type receives is alike.
        fresh_fidelity, fresh_error = fresh_deliveries(switch)
        fidelities, errors_z = served * fresh_fidelity, served * fresh_error
    errors_x = served - fidelities - errors_z / 2

    all_served = served.sum(axis=(0, 1)).clip(min=1)
    mean_x = (errors_x.sum(axis=(0, 1)) / all_served).clip(0, 1)
    mean_z = (errors_z.sum(axis=(0, 1)) / all_served).clip(0, 1)
    fractions = np.array(list(map(key_fraction, mean_x.tolist(), mean_z.tolist())), float)
    fractions[np.isnan(mean_z)] = math.nan  # The system does not follow fidelities.

    bits = served * fractions
    for errors, mean in ((errors_x, mean_x), (errors_z, mean_z)):
        bits = bits - _entropy_slope(mean) * (errors - mean * served)
    error = ratio_estimate(bits, batches.slots, risk).error
    is_pair = np.array([len(request.users) == 2 for request in switch.requests])
    rates = batches.throughput(risk).mean * fractions
    return Estimate(np.where(is_pair, rates, math.nan), np.where(is_pair, error, math.nan))


def _entropy_slope(chances: Floats) -> Floats:
    """Return the binary entropy's derivative, log₂((1 − e)/e); or 0 where e is 0 or 1."""
    inside = np.where((chances > 0) & (chances < 1), chances, 0.5)
    slopes: Floats = np.log2((1 - inside) / inside)
    return slopes
