"""The mixture of some rules that falls least short of a target, by least squares.

Unlike the master LP it factors no matrix, so a step costs only rules × types. What is still short
says which rule to ask for next.

Near the boundary the region is thin across its cut and across each busy link, which would slow the
descent to a crawl. So the cut's total and each link's total are rows too, beside the types'.
"""

import numpy as np

from capacity.lp.bounds import Policy
from capacity.lp.models.window import descent
from capacity.lp.models.window.layout import Layout
from capacity.support.arrays import Floats

# The numbers that a mixture may hold: 100 MB, and four times that again in the rules themselves.
_MOST_ENTRIES = 25_000_000

# Few enough that the sum of their services stays within `bounds.ROUNDING`.
_MOST_POLICIES = 4_000

# How much a total counts, beside the same relative error in each of its types. Measured on the
# benchmark's switches: without these, pairs-20 stalls at a gap of 1e-3.
_CUT_EMPHASIS, _LINK_EMPHASIS = 10.0, 2.0

# A type that wants less than this share of its solo rate is scaled as if it wanted that much.
_LEAST_SHARE = 1e-4


class Iterate:
    """Rules with their shares.

    Attributes:
        room: How many rules it can hold.
    """

    def __init__(
        self, layout: Layout, rate_alone: Floats, target: Floats, cut: Floats, pinned: bool
    ):
        """`pinned` says that the target is on the cut, so the cut's types can have no surplus."""
        self._incidence, self._q, self._cut = layout.incidence, layout.group.q, cut
        self._bundles, self._types = len(layout.bundles), len(target)
        # A rule's service of a type strays from the target by about this much.
        spread = rate_alone * np.sqrt(np.maximum(target / rate_alone, _LEAST_SHARE))
        self._target = self._rows(target)
        self._scale = np.append(1 / spread, self._scale_of_totals(target / spread))
        self._floor = np.zeros(len(self._target))
        self._floor[: self._types][(cut > 0) & pinned] = -np.inf

        self.policies: list[Policy] = []
        self.room = min(_MOST_POLICIES, _MOST_ENTRIES // len(self._target))
        self._lacks = np.empty((self.room, len(self._target)), dtype=np.float32)
        self._shares = np.zeros(self.room)
        self._lack = self._target * self._scale
        self._curvature = 1.0

    @property
    def shares(self) -> Floats:
        """Each rule's share of the time."""
        return self._shares[: len(self.policies)]

    @property
    def service(self) -> Floats:
        """What the mixture serves, to within rounding of the target."""
        return np.maximum(self._target - self._lack / self._scale, 0.0)[: self._types]

    @property
    def error(self) -> float:
        """The length of what is short."""
        return _length(self._short)

    @property
    def prices(self) -> Floats:
        """How fast the error's square falls with each type's service."""
        rows = self._short * self._scale
        own, of_cut, of_links = rows[: self._types], rows[self._types], rows[self._types + 1 :]
        links = np.add.reduceat(of_links[self._incidence.bundle], self._incidence.first_entry[:-1])
        prices: Floats = own + of_cut * self._cut + links / self._q
        return prices

    def start_from(self, policies: list[Policy], shares: Floats) -> None:
        """Take the rules with the largest shares, as many as leave room for more."""
        kept = np.argsort(shares, kind="stable")[-self.room * 3 // 4 :].tolist()
        self.policies = [policies[k] for k in kept]
        for row, policy in enumerate(self.policies):
            self._lacks[row] = self._lack_of(policy.service)
        self.shares[:] = shares[kept]
        self._rescale()

    def add(self, policy: Policy) -> float:
        """Mix a rule in, and return the cosine between the way to it and what was short."""
        lack, short = self._lack_of(policy.service), self._short
        way = self._lack - lack
        cosine = (way * short).sum() / (_length(way[short != 0]) * _length(short) or 1.0)
        share = descent.best_step(self._lack, way, self._floor) if self.policies else 1.0
        self.shares[:] *= 1 - share
        self._lacks[len(self.policies)], self._shares[len(self.policies)] = lack, share
        self.policies.append(policy)
        self._lack = (1 - share) * self._lack + share * lack
        return float(cosine)

    def settle(self, steps: int) -> None:
        """Move all the shares toward the best ones."""
        self._curvature = descent.descend(
            self._lacks[: len(self.policies)],
            self._lack,
            self._floor,
            self.shares,
            steps,
            self._curvature,
        )
        self._rescale()

    def keep(self, most: int) -> None:
        """Keep only the `most` rules with the largest shares; of idle ones, the latest."""
        if len(self.policies) <= most:
            return
        kept = np.sort(np.argsort(self.shares, kind="stable")[-most:]).tolist()
        self.policies = [self.policies[k] for k in kept]
        for row, k in enumerate(kept):
            self._lacks[row], self._shares[row] = self._lacks[k], self._shares[k]
        self._rescale()

    @property
    def _short(self) -> Floats:
        return np.maximum(self._lack, self._floor)

    def _rescale(self) -> None:
        self.shares[:] /= self.shares.sum()
        service = np.zeros(self._types)
        for k in np.flatnonzero(self.shares).tolist():
            descent.add_to(service, self._shares[k], self.policies[k].service)
        self._lack = self._lack_of(service)

    def _lack_of(self, service: Floats) -> Floats:
        return (self._target - self._rows(service)) * self._scale

    def _rows(self, rates: Floats) -> Floats:
        return np.concatenate([rates, [(self._cut * rates).sum()], self._by_link(rates / self._q)])

    def _by_link(self, of_types: Floats) -> Floats:
        incidence = self._incidence
        sums = np.bincount(incidence.bundle, of_types[incidence.request], self._bundles)
        return sums.astype(np.float64, copy=False)

    def _scale_of_totals(self, scaled_target: Floats) -> Floats:
        of_cut = _CUT_EMPHASIS * _length(scaled_target[self._cut > 0])
        of_links = _LINK_EMPHASIS * np.sqrt(self._by_link(scaled_target**2))
        totals = self._target[self._types :]
        scale: Floats = np.append(of_cut, of_links) / np.where(totals > 0, totals, 1.0)
        return np.maximum(scale, 1e-100)


def _length(vector: Floats) -> float:
    # BLAS would share a long sum among threads, and the answer would depend on their number.
    return float(np.sqrt(np.square(vector).sum()))
