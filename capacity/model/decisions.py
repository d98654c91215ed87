"""A randomised schedule written out as plain data, for a verifier or a simulator to follow."""

from dataclasses import dataclass

from capacity.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class DecisionTable:
    """What one group of links does in each slot, whatever the queues hold: the nonzero b[a,π].

    First draw a trial t with chance `trial_shares[t]`, and try the links `tried[t]`. Without a
    limit on memories there is one trial, of every link. Then, among the rows r of that trial whose
    `states[r]` equals the pairs found, attempt `matchings[r]` with chance `shares[r]`. Where shares
    add up to less than 1, or a state has no row, the rest of the time is idle.

    Attributes:
        links: The positions in the switch of the group's links: the columns of `tried` and
            `states`.
        requests: The positions of its request types: the columns of `matchings`.
        tried: For each trial, which links are tried.
        trial_shares: For each trial, its share of the slots.
        trials: For each row, its trial.
        states: For each row, the usable pairs on each link; 0 on a link that is not tried.
        matchings: For each row, the swaps attempted for each type.
        shares: For each row, its chance given its trial and state.
    """

    links: tuple[int, ...]
    requests: tuple[int, ...]
    tried: Bools
    trial_shares: Floats
    trials: Ints
    states: Ints
    matchings: Ints
    shares: Floats
