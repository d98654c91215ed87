"""Ranked lists of links, from which the first that is up and wins a coin toss is chosen.

A link is *up* in a slot if it makes a pair. Links are independent, so with a coin of chance a_r at
entry r, whose link is up with chance p_r,

    P(entry r is chosen) = p_r·a_r·Π_{earlier r'} (1 − p_r'·a_r').

A link may have several entries, next to each other. They then share its one chance of being up.
"""

from typing import NamedTuple

import numpy as np

from capacity.support.arrays import Floats, Ints
from capacity.support.compiled import kernel


class Rankings(NamedTuple):
    """Several ranked lists: list k has the entries starts[k] up to starts[k + 1], each a link."""

    starts: Ints
    links: Ints


@kernel
def chances_chosen(rankings: Rankings, coins: Floats, up: Floats, down: Floats) -> Floats:
    """Return the chance that each entry is the one chosen from its list, given its coin's chance.

    `up` has each link's chance of making a pair, and `down` is 1 − `up` with all its digits.
    """
    chosen = np.zeros(len(coins))
    for k in range(len(rankings.starts) - 1):
        # The chances that nothing is chosen yet and that the latest link is up, or is down.
        passed_up, passed_down, latest = 0.0, 1.0, -1
        for r in range(rankings.starts[k], rankings.starts[k + 1]):
            link = rankings.links[r]
            if link != latest:
                passed = passed_up + passed_down
                passed_up, passed_down, latest = passed * up[link], passed * down[link], link
            chosen[r] = passed_up * coins[r]
            passed_up *= 1 - coins[r]
    return chosen


@kernel
def coins_for(rankings: Rankings, chosen: Floats, up: Floats, down: Floats) -> Floats:
    """Return the coins with which each entry is chosen from its list with the chance `chosen`.

    This inverts `chances_chosen`. An entry that cannot be chosen so often gets a coin of 1. `up`
    has each link's chance of making a pair, and `down` is 1 − `up`.
    """
    coins = np.zeros(len(chosen))
    for k in range(len(rankings.starts) - 1):
        # The chances that nothing is chosen yet and that the latest link is up, or is down.
        passed_up, passed_down, latest = 0.0, 1.0, -1
        for r in range(rankings.starts[k], rankings.starts[k + 1]):
            link = rankings.links[r]
            if link != latest:
                passed = passed_up + passed_down
                passed_up, passed_down, latest = passed * up[link], passed * down[link], link
            if chosen[r] > 0:
                coins[r] = chosen[r] / max(passed_up, chosen[r])
            passed_up *= 1 - coins[r]
    return coins


@kernel
def best_coins(rankings: Rankings, rewards: Floats, fallbacks: Floats, up: Floats) -> Floats:
    """Return the coins, each 0 or 1, that maximise each list's mean reward, by backward induction.

    Choosing entry r pays rewards[r], and choosing none from list k pays fallbacks[k]. An entry is
    taken if it pays more than going on. `up` has each link's chance of making a pair.
    """
    coins = np.zeros(len(rewards))
    for k in range(len(rankings.starts) - 1):
        # The mean reward from here on, if the latest link is up and if it is down.
        if_up, if_down, latest = fallbacks[k], fallbacks[k], 0
        for r in range(rankings.starts[k + 1] - 1, rankings.starts[k] - 1, -1):
            if rankings.links[r] != latest:
                if_down += up[latest] * (if_up - if_down)
                if_up, latest = if_down, rankings.links[r]
            if rewards[r] > if_up:
                coins[r], if_up = 1.0, rewards[r]
    return coins
