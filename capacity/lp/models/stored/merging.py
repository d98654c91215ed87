"""Adding up the flows of several policies, which gives one policy that serves their sum."""

import numpy as np

from capacity.lp.models.stored.chain import Chain
from capacity.lp.models.stored.designs import Block
from capacity.lp.models.stored.policies import BlockPolicy
from capacity.model import StoredTable
from capacity.support.arrays import Floats, Ints, distinct_rows, frozen

# Rows that are followed this much less often than the rarest type is swapped are left out.
_NEGLIGIBLE = 1e-13


class Host:
    """A block, and the policies on some or all of its links that it runs as one."""

    def __init__(self, block: Block, chain: Chain) -> None:
        self.block, self._chain = block, chain
        self._members: list[tuple[float, BlockPolicy | None]] = []
        self._found = np.zeros(chain.size)

    def fits(self, block_policy: BlockPolicy) -> bool:
        """Tell whether a policy sees its links as this block does."""
        own, other = self.block, block_policy.block
        views = dict(zip(own.links, own.design.views, strict=True))
        alike = all(
            views.get(link) == view
            for link, view in zip(other.links, other.design.views, strict=True)
        )
        return alike and (own.design.stride, own.offset) == (other.design.stride, other.offset)

    def overlap(self, block_policy: BlockPolicy | None) -> float:
        """Return the share of its time that a policy spends where the members spend theirs."""
        return float(np.minimum(self._finds(block_policy), self._found / self._found.sum()).sum())

    def add(self, share: float, block_policy: BlockPolicy | None) -> None:
        """Run a policy, or idle, for `share` of the time."""
        self._members.append((share, block_policy))
        self._found += share * self._finds(block_policy)

    def table(self) -> StoredTable:
        """Write the members out as one table."""
        chain, design = self._chain, self.block.design
        blocks = [block_policy.block for _, block_policy in self._members if block_policy]
        requests = sorted({request for block in blocks for request in block.requests})
        rows: Ints = np.zeros((0, 2 + len(requests)), np.int64)
        times = np.zeros(0)
        for share, block_policy in self._members:
            more, more_times = self._rows(block_policy, requests)
            rows, times = distinct_rows(
                np.vstack([rows, more]), np.append(times, share * more_times)
            )
        _, state_of = np.unique(rows[:, 0], return_inverse=True)
        kept = chain.digits(rows[:, 1])
        for link, holdings in enumerate(chain.links):
            kept[:, link] = holdings.counts[kept[:, link]]
        return StoredTable(
            links=self.block.links,
            requests=tuple(requests),
            stride=design.stride,
            offset=self.block.offset,
            buffers=tuple(view.buffer for view in design.views),
            cutoffs=tuple(view.cutoff for view in design.views),
            holdings=tuple(frozen(link.classes) for link in chain.links),
            states=frozen(chain.digits(rows[:, 0])),
            matchings=frozen(rows[:, 2:]),
            kept=frozen(kept),
            shares=frozen(times / np.bincount(state_of, times)[state_of]),
        )

    def _rows(self, block_policy: BlockPolicy | None, requests: list[int]) -> tuple[Ints, Floats]:
        """Return rows of state, state kept and matching, and how often each is followed."""
        found = self._finds(block_policy)
        swaps = np.zeros(0) if block_policy is None else block_policy.stationary.swaps
        states = np.flatnonzero(
            found > max(1e-280, _NEGLIGIBLE * swaps[swaps > 0].min(initial=1.0))
        )
        if block_policy is None:
            return np.pad(states[:, None], ((0, 0), (0, 1 + len(requests)))), found[states]
        own, places = self._own_chain(block_policy), self._places(block_policy)
        actions = block_policy.actions(own, self._chain.digits(states)[:, places] @ own.strides)
        states = states[actions.places]
        rows = np.zeros((len(states), 2 + len(requests)), np.int64)
        rows[:, 0], rows[:, 1] = states, own.digits(actions.kept) @ self._chain.strides[places]
        rows[:, 2 + np.searchsorted(requests, block_policy.block.requests)] = actions.matchings
        return rows, found[states] * actions.shares

    def _finds(self, block_policy: BlockPolicy | None) -> Floats:
        """Return the chance of each state, if links outside the policy are always emptied."""
        kept = np.eye(1, self._chain.size).ravel()
        if block_policy is not None:
            states, shares, _ = block_policy.stationary
            digits = self._own_chain(block_policy).digits(states)
            kept[0] = 0.0
            kept[digits @ self._chain.strides[self._places(block_policy)]] = shares / shares.sum()
        return self._chain.backward(kept)[0]

    def _own_chain(self, block_policy: BlockPolicy) -> Chain:
        design = block_policy.block.design
        return self._chain if design == self.block.design else Chain(design)

    def _places(self, block_policy: BlockPolicy) -> list[int]:
        return [self.block.links.index(link) for link in block_policy.block.links]
