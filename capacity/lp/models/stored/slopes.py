"""How the gain of a plan changes with each link's chance that one try succeeds."""

import numpy as np

from capacity.lp.bounds import PolicyMixture
from capacity.lp.models.stored.chain import Chain
from capacity.lp.models.stored.designs import Block
from capacity.lp.models.stored.policies import StoredPolicy
from capacity.lp.models.stored.pools import Pools
from capacity.lp.models.stored.solvers import Solvers
from capacity.model import hardware_of
from capacity.support.arrays import Floats


def stored_slopes(
    pools: Pools, solvers: Solvers, gains: Floats, prices: Floats, mixture: PolicyMixture
) -> Floats:
    """Return the slope for each link of the group, given the `prices` of the pools' limits.

    A pool's is its price times the rise in its pairs. Another link's is the mean, over the states
    kept, of the rise in the worth of the next look.
    """
    group, switch = pools.group, pools.group.switch
    slopes = np.zeros(len(switch.links))
    for link, price in zip(pools.links, prices, strict=False):
        rise = (
            hardware_of(switch).storages[link].fresh_slope(hardware_of(switch).storages[link].width)
        )
        slopes[link] = price * (rise @ np.arange(len(rise)))
    net = group.spread(np.maximum(gains - pools.costs(prices), 0.0))
    for block, kept in _kept_by_block(mixture).items():
        chain, own = solvers.chain(block.design), net[list(block.requests)]
        values = np.where(chain.keepable, solvers.solve(block.design, own).values, -np.inf)
        worth, _ = chain.choose(own, values)
        for place, link in enumerate(block.links):
            slopes[link] += kept @ _rise(chain, place, worth) / block.design.stride
    return slopes[list(group.links)]


def _kept_by_block(mixture: PolicyMixture) -> dict[Block, Floats]:
    """Return the share of all looks after which each block keeps each of its states."""
    kept: dict[Block, Floats] = {}
    for policy, policy_share in zip(mixture.policies, mixture.shares, strict=True):
        if not isinstance(policy, StoredPolicy) or policy_share < 1e-12:
            continue
        for phase, share in zip(policy.phases, policy.shares, strict=True):
            for block_policy in phase:
                states, shares, _ = block_policy.stationary
                total = kept.setdefault(
                    block_policy.block, np.zeros(int(block_policy.block.design.size))
                )
                total[states] += policy_share * share * shares / shares.sum()
    return kept


def _rise(chain: Chain, varied: int, worth: Floats) -> Floats:
    """Return the derivative of the mean of `worth` at the next look, in one link's p."""
    for place in reversed(range(len(chain.links))):
        link = chain.links[place]
        matrix = link.slope() if place == varied else link.matrix
        worth = (matrix @ worth.reshape(len(link.held), -1)).T.ravel()
    return worth
