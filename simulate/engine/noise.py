"""The noise in what a swap delivers: the formulas of `capacity.model.fidelity`, for kernels.

At age t, a link's pair has the Werner parameter W = W₀·exp(−t/coherence), and dephasing has left
the share z = z₀·exp(−t/dephasing) of its off-diagonal terms. W₀ and z₀ allow for the wait for the
herald. A swap of n pairs keeps its state with chance k, and else leaves it maximally mixed. Then

    fidelity = k·(Π (1 + W)/2 + Π (1 − W)/2 + Π z·W)/2 + (1 − k)/2ⁿ,

and two users who both measure Z disagree with chance e_Z = (1 − k·Π W)/2, the *bit error rate*.
A route between two users counts as one pair with the product of its W, and one that is perfect.
"""

import math
from typing import NamedTuple

import numpy as np

from capacity.model import Switch, hardware_of
from capacity.model.fidelity import werner_of
from capacity.model.request import parties_of
from capacity.model.storage import Storage
from capacity.support.arrays import Floats, Ints
from simulate.engine.compiling import subroutine

# After this many time constants, what decays is 0 to within rounding.
_TIME_CONSTANTS = 40.0


class NoiseArrays(NamedTuple):
    """The parameters of the noise. Times are in slots, and an age counts from the herald.

    Attributes:
        werners, phases: For each link, W₀ and z₀: the Werner parameter of a pair of age 0, and the
            share of its off-diagonal terms that dephasing has left.
        decay_rates, dephasing_rates: For each link, 1/coherence and 1/dephasing.
        faded_ages: For each link, the age past which a pair changes no more; 0 if it never does.
        swap_werners: For each type, k: the chance that its swap keeps the state.
        parties: For each type, its users.
    """

    werners: Floats
    phases: Floats
    decay_rates: Floats
    dephasing_rates: Floats
    faded_ages: Floats
    swap_werners: Floats
    parties: Ints


def noise_arrays_of(switch: Switch) -> NoiseArrays:
    """Return the parameters of a switch's noise as arrays."""
    storages = hardware_of(switch).storages
    herald_ages = np.array([each.herald_age for each in storages])
    decay_rates = np.array([1 / each.coherence for each in storages])
    dephasing_rates = np.array([1 / each.dephasing for each in storages])
    return NoiseArrays(
        werners=np.array([each.werner for each in storages]) * np.exp(-herald_ages * decay_rates),
        phases=np.exp(-herald_ages * dephasing_rates),
        decay_rates=decay_rates,
        dephasing_rates=dephasing_rates,
        faded_ages=np.array([faded_age(each) for each in storages]),
        swap_werners=np.array([werner_of(each.swap_fidelity) for each in switch.requests]),
        parties=np.array([parties_of(each) or len(each.users) for each in switch.requests]),
    )


def fresh_deliveries(switch: Switch) -> tuple[Floats, Floats]:
    """Return each type's fidelity F, and its error rate e_Z in the Z basis, from fresh pairs.

    A pair that is purified after the swap is taken to be twirled into a Werner state.
    """
    noise, deliveries = noise_arrays_of(switch), hardware_of(switch).deliveries
    fidelities = np.array([delivery.fidelity for delivery in deliveries])
    werners = noise.werners.tolist()
    products = [math.prod(werners[link] for link in links) for links in switch.request_links]
    as_swapped = (1 - noise.swap_werners * products) / 2
    as_werner = 2 * (1 - fidelities) / 3
    purified = [bool(delivery.successes) for delivery in deliveries]
    return fidelities, np.where(purified, as_werner, as_swapped)


def faded_age(storage: Storage) -> float:
    """Return the age past which a link's pair changes no more, or 0 if it never changes.

    Once the Werner parameter is 0, dephasing has nothing to act on. So `dephasing` sets this age
    only on a link with no `coherence` time.
    """
    time_constant = storage.coherence if storage.coherence < math.inf else storage.dephasing
    return _TIME_CONSTANTS * time_constant if time_constant < math.inf else 0.0


@subroutine
def aged_pair(noise: NoiseArrays, link: int, age: float) -> tuple[float, float]:
    """Return W and z for a link's pair of this age, which may be infinite.

    W is its Werner parameter, and z the share of its off-diagonal terms that dephasing has left.
    """
    werner, phase = noise.werners[link], noise.phases[link]
    if noise.decay_rates[link]:
        werner *= math.exp(-noise.decay_rates[link] * age)
    if noise.dephasing_rates[link]:
        phase *= math.exp(-noise.dephasing_rates[link] * age)
    return werner, phase
