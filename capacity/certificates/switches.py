"""The evidence about a switch: a mixture of policies for each group of links, and a witness."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from capacity.certificates import kinds
from capacity.certificates.checks import ScheduleService, SupportBound, require, require_shares
from capacity.certificates.reading import read_group, read_list
from capacity.model import Switch, hardware_of


class SwitchEvidence:
    """Hands each policy and the witness to the check that `kinds` lists for it."""

    def __init__(self, switch: Switch, schedule: object, witness: object) -> None:
        """Read the file's `schedule`, and raise InputError if it is malformed."""
        self._switch, self._witness = switch, witness
        self._groups = read_list(schedule, "schedule", lambda group: read_group(group, switch))

    def support_bound(self, weights: Mapping[int, float]) -> SupportBound:
        """Bound h(weights) as the witness says. With no witness, h itself is computed."""
        return kinds.support_bound(self._switch, weights, self._witness)

    def service(self) -> ScheduleService:
        """Check that the switch can run the schedule, and return Σ share·service over its policies.

        The groups run side by side, so they must share no link, and their greatest needs for
        memories and for swaps must fit the switch's limits when added up.
        """
        switch, groups = self._switch, self._groups
        uses = Counter(link for group in groups for link in group.links)
        require(max(uses.values(), default=1) == 1, "the schedule uses a link twice")

        service: dict[int, Fraction] = defaultdict(Fraction)
        # Rates that are already rounded are summed as doubles. With fractions, verifying 90
        # policies on 60 links took 2.6 times as long.
        inexact_service = np.zeros(len(switch.requests))
        memories, swaps, exact = 0, 0, True
        for group in groups:
            shares = [Fraction(policy.share) for policy in group.policies]
            require_shares(shares, "a group's turns")
            group_swaps = 0
            for share, served in zip(shares, kinds.policy_services(switch, group), strict=True):
                group_swaps = max(group_swaps, served.most_swaps)
                if served.exact:
                    for request, rate in served.rates.items():
                        service[request] += share * Fraction(rate)
                else:
                    exact = False
                    rates = np.fromiter(served.rates.values(), dtype=np.float64)
                    inexact_service[list(served.rates)] += float(share) * rates
            swaps += group_swaps
            memories += kinds.memories_used(switch, group)
        for request in np.flatnonzero(inexact_service).tolist():
            service[request] += Fraction(inexact_service[request])

        served_types = [request for request, rate in service.items() if rate]
        require(
            not any(map(switch.why_unservable, served_types)),
            "the schedule serves a type that cannot be served",
        )
        require(
            not any(map(hardware_of(switch).is_too_rare, served_types)),
            "the schedule serves a type that is too rare for the arithmetic",
        )
        require(memories <= (switch.memories or memories), "the schedule needs more memories")
        require(swaps <= (switch.max_swaps or swaps), "the schedule passes max_swaps")
        return ScheduleService(service, exact)
