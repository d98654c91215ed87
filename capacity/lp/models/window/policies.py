"""The policies of a large group, which are the columns of its master LP.

A `WindowPolicy` is optimal for the MDP of a `Window` (see `states.py`), given an order of the
bundles and a gain for each type. A `DisjointTypesPolicy` serves types that share no link, however
many links each needs. Either can be written into a certificate, or listed state by state.
"""

import base64
import math
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from capacity.lp.bounds import Cut
from capacity.lp.groups import Group
from capacity.lp.models.window import recursion, width_two
from capacity.lp.models.window.bundles import BundledGroup
from capacity.lp.models.window.counting_cuts import CountingWitness, Resource
from capacity.lp.models.window.recursion import STEP_ERROR
from capacity.lp.models.window.states import (
    Codes,
    Visits,
    VisitScheduler,
    WindowStates,
    move_count,
    window_count,
    window_states,
)
from capacity.lp.tables import Decisions
from capacity.support.arrays import Bools, Floats, Ints
from capacity.support.errors import LimitError


@dataclass(frozen=True, eq=False)
class Window:
    """The MDP of seeing each bundle (merged links) in turn, with up to `width` pairs kept waiting.

    It holds no work arrays.
    """

    bundled: BundledGroup
    scheduler: VisitScheduler
    width: int

    @cached_property
    def label_count(self) -> int:
        """The most bundles that a policy visits: all of them, or as many as there are memories."""
        bundles = len(self.bundled.bundles)
        return min(bundles, self.bundled.group.memories or bundles)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of bundles of the types that fit in the window together with a new pair."""
        return tuple(size for size in self.bundled.distinct_sizes if size <= self.width + 1)

    @cached_property
    def is_vectorised(self) -> bool:
        """Whether `width_two`'s faster kernels apply: types of two bundles, and no swap limit."""
        return self.width == 2 and self.sizes == (2,) and self.bundled.group.max_swaps is None

    @cached_property
    def rounding(self) -> float:
        """The most that `service` takes off for rounding, as a share.

        Each step (a pair that may come) and each link merged into a bundle is allowed `STEP_ERROR`.
        The vectorised kernels add in any order, which costs some more.
        """
        steps = self.scheduler.steps + self._closing_steps
        reordering = width_two.rounding(steps, self.label_count) if self.is_vectorised else 0.0
        return reordering + STEP_ERROR * (steps + len(self.bundled.group.links))

    @property
    def states(self) -> WindowStates:
        """The tables of its states and transitions."""
        return window_states(self.label_count, self.width, self.sizes)

    @property
    def entries(self) -> int:
        """The size of its transition tables: states × moves."""
        return window_count(self.label_count, self.width) * move_count(self.width, self.sizes)

    @property
    def work(self) -> int:
        """About how many moves one backward induction compares: states × actions × steps."""
        group = self.bundled.group
        steps = self.label_count if group.memories else self.scheduler.steps
        if steps == self.label_count:
            # With a step a bundle, each meets only the states of the bundles so far. By the
            # hockey-stick identity, those add up to about this many whole tables.
            steps = (steps + self.width + 1) // (self.width + 1)
        return self.entries * (steps + self._closing_steps) * (group.max_swaps or 1)

    def visits(self, order: Ints) -> Visits:
        """Return the stages of the MDP when the bundles are looked at in this order."""
        return self.scheduler.visits(order, self._closing_steps)

    def solve(self, visits: Visits, gains: Floats) -> tuple[Floats, Codes]:
        """Maximise the mean total of `gains`. Return each type's service, and the moves' codes.

        The service is rounded down, so that it is a proved lower bound. `visits` are the stages,
        and gains[i] is what a swap of type i earns. A code is an action as a bit set, and there is
        one for each step, count of swaps left, and state.
        """
        states, incidence, group = self.states, self.bundled.incidence, self.bundled.group
        layers = 1 + (group.max_swaps or 0)
        # Each pair that a visit can show meets the states made of the bundles seen by then.
        decisions = int(states.counts[visits.top] @ visits.most) * (group.max_swaps or 1)
        moves = np.empty(decisions, dtype=np.uint16)
        rewards = recursion.rewards_of(states, incidence, visits.labels, gains)
        recursion.backward(states, incidence, visits, rewards, gains, layers, moves)
        swaps = recursion.forward(states, incidence, visits, rewards, gains, layers, moves)
        # The steps of merged links round as those of separate links would.
        steps = int(visits.most.sum()) + len(group.links)
        return group.q * swaps * (1 - STEP_ERROR * steps), moves

    def service(self, visits: Visits, gains: Floats) -> Floats:
        """Return each type's service, rounded down, under the moves of most mean total `gains`.

        `visits` are the MDP's stages. Unlike `solve` it returns no moves, so it can use the
        vectorised kernels if they apply.
        """
        if not self.is_vectorised:
            return self.solve(visits, gains)[0]
        rewards = recursion.rewards_of(self.states, self.bundled.incidence, visits.labels, gains)
        # The mean swaps of each two bundles. `rewards.request` names the type that they make up.
        by_rank = width_two.mean_swaps(visits, rewards.gain)
        served = np.flatnonzero(by_rank)
        swaps = np.zeros(len(gains))
        swaps[rewards.request[served]] = by_rank[served]
        return self.bundled.group.q * swaps * (1 - self.rounding)

    @property
    def _closing_steps(self) -> int:
        """The steps needed after the last pair: the most types that a full window can hold."""
        return self.width // self.bundled.distinct_sizes[0]


@dataclass(frozen=True, eq=False)
class WindowPolicy:
    """Visit the bundles (merged links) in `order`, keeping a few pairs waiting, for most `gains`.

    The moves are many, so they are not stored, and are found again if they are to be written out.
    """

    window: Window
    order: Ints
    gains: Floats
    service: Floats

    @property
    def tried(self) -> Bools:
        """Which of the group's links are given a memory."""
        bundled = self.window.bundled
        links = [link for bundle in self.order for link in bundled.bundles[bundle]]
        return _tried(bundled.group, links)

    def rows(self, group: Group) -> int:
        """Count the rows of `decisions`: the ways in which the pairs can come.

        A bundle that comes whole has a row for each T-state of its links. One that is split into
        independent parts has a row for each combination of their counts.
        """
        bundled, rows = self.window.bundled, 1
        for bundle in self.order:
            how, parts = bundled.parts[bundle]
            if how == "whole":
                rows *= math.prod(group.shape[link] for link in bundled.bundles[bundle])
            else:
                rows *= math.prod(map(len, parts))
        return rows

    def decisions(self, group: Group) -> Decisions:
        """List the matching that the policy makes, for every way in which the pairs can come."""
        visits, tried = self.window.visits(self.order), self.tried
        # For each way: its T-state, the pairs seen at each stage, and its chance given the T-state.
        # `group` is there only for the `Policy` contract.
        states, shown, shares = _sample_paths(self.window.bundled, visits, tried)
        return Decisions(tried, states, self._matchings(visits, shown), shares)

    def turn(self, group: Group) -> dict[str, Any]:
        """Return its entry in a certificate: the visits and every move, for a verifier to run."""
        bundled, visits = self.window.bundled, self.window.visits(self.order)
        _, moves = self.window.solve(visits, self.gains)
        # A certificate names bundles by label: 1, 2, … in the order of their first visits.
        by_label = self.order[np.argsort(visits.labels[self.order])].tolist()
        # Of types on the same bundles only one is ever served, and the rest are listed as skips.
        served = set(self._type_on_bundles().values())
        return {
            "kind": "window",
            "tried": sorted(link for bundle in by_label for link in bundled.in_switch(bundle)),
            "width": self.window.width,
            "bundles": [bundled.in_switch(bundle) for bundle in by_label],
            "parts": [_parts_entry(bundled, bundle) for bundle in by_label],
            "visits": visits.label[:-1].tolist(),
            "closing": int(visits.most[-1]),
            "max_swaps": group.max_swaps,
            "skips": [request for i, request in enumerate(group.requests) if i not in served],
            "moves": base64.b64encode(zlib.compress(moves.astype("<u2").tobytes())).decode(),
        }

    def _type_on_bundles(self) -> dict[tuple[int, ...], int]:
        """Map each set of bundles to the type served on it: the first with the most gain."""
        needs = self.window.bundled.needs
        # Later entries of a dict overwrite earlier ones, so the best must come last.
        best_last = np.argsort(-self.gains, kind="stable")[::-1].tolist()
        return {needs[i]: i for i in best_last}

    def _matchings(self, visits: Visits, shown: list[Ints]) -> Ints:
        """Run the policy on many sample paths at once, and count each type's swaps on each.

        `shown[v][k]` is the number of pairs that visit v shows on path k. A visit is a stage, and
        each of its pairs a step. `held` has each path's waiting pairs as sorted labels (numbers of
        bundles, with 0 for none), and `ranks` that state's index. A move's code has a bit for each
        place emptied, then for the new pair, then for serving.
        """
        width, states = self.window.width, self.window.states
        max_swaps, paths = self.window.bundled.group.max_swaps, len(shown[0])
        _, moves = self.window.solve(visits, self.gains)
        type_on = self._type_on_bundles()
        # Unvisited bundles have label 0 and sort first, so the last ones are labels 1, 2, ….
        bundle_of_label = np.append(-1, np.argsort(visits.labels)[-visits.top[-1] :])
        new_pair_bit, serving_bit = 1 << width, 1 << (width + 1)

        held = np.zeros((paths, width), dtype=np.int64)
        layer = np.full(paths, (max_swaps or 1) - 1)  # The swaps still allowed, less one.
        matchings = np.zeros((paths, len(self.gains)), dtype=np.int64)
        start = 0
        for visit, pairs in enumerate(shown):
            count = states.counts[visits.top[visit]]
            for step in range(visits.most[visit], 0, -1):
                moving = np.flatnonzero((pairs >= step) & (layer >= 0))
                ranks = states.terms[np.arange(width), held[moving]].sum(axis=1)
                codes = moves[start + layer[moving] * count + ranks].astype(np.int64)
                codes[codes == 0] = new_pair_bit  # A window of probability 0 drops the new pair.
                start += count * (max_swaps or 1)

                at_hand = np.column_stack([held[moving], np.full(len(moving), visits.label[visit])])
                leaves = (codes[:, None] >> np.arange(width + 1)) & 1
                # Some place has been emptied, so sorting puts a 0 first, which is cut off.
                held[moving] = np.sort(at_hand * (1 - leaves), axis=1)[:, 1:]

                serving = (codes & serving_bit) > 0
                sets, which = np.unique((at_hand * leaves)[serving], axis=0, return_inverse=True)
                bundle_sets = [bundle_of_label[labels[labels > 0]].tolist() for labels in sets]
                types = np.array([type_on[tuple(sorted(each))] for each in bundle_sets], np.int64)
                matchings[moving[serving], types[which.ravel()]] += 1
                if max_swaps is not None:
                    layer[moving[serving]] -= 1
        return matchings


@dataclass(frozen=True, eq=False)
class DisjointTypesPolicy:
    """Serve each of `requests`, which are types that share no link, as often as its links allow."""

    single_class: "WindowSingleClass"
    requests: tuple[int, ...]

    @property
    def service(self) -> Floats:
        """The single-class capacity of each of its types, and 0 for the others.

        It is not cached, because thousands of these vectors would be too large to store.
        """
        service = np.zeros(len(self.single_class.rates))
        service[list(self.requests)] = self.single_class.rates[list(self.requests)]
        return service

    @property
    def tried(self) -> Bools:
        """Which of the group's links are given a memory."""
        return _tried(self.single_class.group, self._links)

    def rows(self, group: Group) -> int:
        """Count the rows of `decisions`: the T-states of the links tried."""
        return math.prod(group.shape[link] for link in np.flatnonzero(self.tried))

    def decisions(self, group: Group) -> Decisions:
        """List each T-state's matching: a type swaps as many pairs as its poorest link has."""
        # Each link tried holds from 0 to its most pairs, and the others hold none.
        states = _all_counts((np.array(group.shape) - 1) * self.tried)
        matchings = np.zeros((len(states), len(group.requests)), dtype=np.int64)
        for i in self.requests:
            matchings[:, i] = states[:, self.single_class.bundled.links_of[i]].min(axis=1)
        if group.max_swaps is not None:
            matchings = np.minimum(matchings, group.max_swaps)
        return Decisions(self.tried, states, matchings, np.ones(len(states)))

    def turn(self, group: Group) -> dict[str, Any]:
        """Return its entry in a certificate, where a set of disjoint types is a "packing"."""
        return {
            "kind": "packing",
            "tried": sorted(group.links[link] for link in self._links),
            "requests": [group.requests[i] for i in self.requests],
        }

    @property
    def _links(self) -> list[int]:
        """The links that its types need."""
        return [link for i in self.requests for link in self.single_class.bundled.links_of[i]]


class WindowSingleClass:
    """Single-class capacities: a type alone swaps as many pairs as its poorest link has."""

    def __init__(self, bundled: BundledGroup) -> None:
        """Compute the capacities, and refuse any too small to work with.

        They have a closed form, so the `rates` served are also the upper bounds, `ceilings`.
        """
        self.bundled, self.group = bundled, bundled.group
        self.rates = self.ceilings = self.group.q * self.group.swaps_alone
        self.group.require_not_too_rare(self.rates)

    def policy(self, request: int) -> DisjointTypesPolicy:
        """Return the policy that serves only this type."""
        return DisjointTypesPolicy(self, (request,))

    def cut(self, request: int) -> Cut:
        """Return the cut λ_request ≤ its capacity: each swap takes a pair of each bundle needed.

        A bundle is a set of links that the same types use. Its proof counts the pairs of each one
        apart, as a `Resource` from which a swap takes 1.
        """
        resources = tuple(Resource((bundle,), 1) for bundle in self.bundled.needs[request])
        weights = self.group.unit_vector(request)
        return Cut(weights, float(self.ceilings[request]), CountingWitness(self.bundled, resources))

    def greedy_packing(self, weights: Floats) -> DisjointTypesPolicy:
        """Greedy set packing: take disjoint types in order of weight × capacity per bundle.

        Together they must fit the switch's `memories` and `max_swaps`. A type's size is its number
        of bundles (links that the same types use). The first is always taken.
        """
        bundled, group = self.bundled, self.group
        memories, swaps = group.memories or math.inf, group.max_swaps or math.inf
        taken: list[int] = []
        busy: set[int] = set()
        for i in np.argsort(-weights * self.rates / bundled.sizes, kind="stable").tolist():
            links = bundled.links_of[i]
            if busy.isdisjoint(links):
                most_swaps = min(group.shape[link] for link in links) - 1
                if not taken or (len(links) <= memories and most_swaps <= swaps):
                    taken.append(i)
                    busy.update(links)
                    memories, swaps = memories - len(links), swaps - most_swaps
        return DisjointTypesPolicy(self, tuple(taken))


def _tried(group: Group, links: list[int]) -> Bools:
    """Mark `links` as given a memory, and all the others too if memories are not limited.

    The policies of a mixture then try the same links wherever they can, and so share one table.
    """
    tried = np.full(len(group.links), group.memories is None)
    tried[links] = True
    return tried


def _parts_entry(bundled: BundledGroup, bundle: int) -> str | list[list[float]]:
    """Describe a bundle's parts to a verifier: by name, or by the factors' distributions.

    A bundle is a set of links that the same types use. Its parts are independent counts that its
    pairs come in. A verifier can rebuild those called "whole" or "channels", but "factors" are
    found numerically, and must be listed.
    """
    how, parts = bundled.parts[bundle]
    return [chances.tolist() for chances in parts] if how == "factors" else how


def _all_counts(most: Ints) -> Ints:
    """List every vector of whole numbers from 0 up to `most`, one a row."""
    return np.indices((most + 1).tolist()).reshape(len(most), -1).T


def _sample_paths(
    bundled: BundledGroup, visits: Visits, tried: Bools
) -> tuple[Ints, list[Ints], Floats]:
    """List every way in which the pairs of the links `tried` can come to a window.

    Returns each path's T-state; for each visit, the pairs that it shows on each path; and each
    path's chance given its T-state. Paths share a T-state where a link is split into channels. A
    visit is a stage of the policy. It shows the pairs of a whole bundle (links that the same types
    use), or of one channel of a link. The last visit only lets waiting pairs be served.
    """
    group, visited = bundled.group, visits.bundle[:-1].tolist()
    if any(bundled.parts[bundle].how == "factors" for bundle in visited):
        raise LimitError(
            f"the schedule of {group} draws on their pairs at random, and cannot be written out "
            "state by state. A certificate holds it in a compact form."
        )
    # A path is a count for each link that comes whole, and one for each visit to a channel.
    split = [visit for visit, bundle in enumerate(visited) if bundled.parts[bundle].how != "whole"]
    split_links = [bundled.bundles[visited[visit]][0] for visit in split]
    most = (np.array(group.shape) - 1) * tried
    most[split_links] = 0
    paths = _all_counts(np.append(most, visits.most[split]))

    states, chances = paths[:, : len(most)].copy(), np.ones(len(paths))
    shown = [states[:, bundled.bundles[bundle]].min(axis=1) for bundle in visited]
    for visit, link, pairs in zip(split, split_links, paths[:, len(most) :].T, strict=True):
        shown[visit] = pairs
        states[:, link] += pairs
        chances *= visits.chances[visits.first_chance[visit] + pairs]
    shown.append(np.full(len(paths), visits.most[-1]))  # The closing steps always come.

    possible = (chances > 0) & (states < group.shape).all(axis=1)
    states, chances = states[possible], chances[possible]
    state_index = np.ravel_multi_index(tuple(states.T), group.shape)
    given_state = chances / np.bincount(state_index, chances)[state_index]
    return states, [pairs[possible] for pairs in shown], given_state
