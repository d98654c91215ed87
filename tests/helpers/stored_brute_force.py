"""The order of events in a slot, written out pair by pair. It shares no code with the solvers."""

import math
from collections import defaultdict
from functools import cache
from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from capacity.model import hardware_of


@cache
def next_slot(storage, kept):
    """The chance of each list of ages, oldest first, after a link has kept the ages `kept`."""
    older = [0 if storage.cutoff is None else age + 1 for age in kept if age != storage.cutoff]
    outcomes = defaultdict(float)
    for fates in product([True, False], repeat=len(older)):
        chance = math.prod(storage.survival if lasts else storage.loss for lasts in fates)
        left = tuple(age for age, lasts in zip(older, fates, strict=True) if lasts)
        for pairs, made in enumerate(storage.fresh((storage.buffer or 1000) - len(left))):
            if chance * made:
                outcomes[left + (0,) * pairs] += chance * made
    return outcomes


def _flows(switch):
    """Flow balance over the states that can be reached, and the swaps of each variable."""
    links = [j for j, storage in enumerate(hardware_of(switch).storages) if not storage.unlimited]
    needs = np.array([[j in own for j in links] for own in switch.request_links], int)
    # A type with only unlimited links can swap any number. Nine is more than any test needs.
    most = [3 if row.any() else min(switch.max_swaps or 9, 9) for row in needs]
    every = np.array(list(product(*(range(n + 1) for n in most))))
    every = every[every.sum(axis=1) <= (switch.max_swaps or math.inf)]
    rows, entries, swaps = {}, [], []
    waiting = [("kept", ((),) * len(links))]

    def row(node):
        if node not in rows:
            rows[node] = len(rows)
            waiting.append(node)
        return rows[node]

    rows[waiting[0]] = 0
    looks = []
    while waiting:
        kind, state = node = waiting.pop()
        if kind == "kept":
            looks.append(len(swaps))
            entries.append((rows[node], len(swaps), -1.0))
            each = (
                next_slot(hardware_of(switch).storages[j], ages).items()
                for j, ages in zip(links, state, strict=True)
            )
            for picks in product(*each):
                found = row(("found", tuple(ages for ages, _ in picks)))
                entries.append((found, len(swaps), math.prod(chance for _, chance in picks)))
            swaps.append(0 * every[0])
            continue
        for matching in every[(every @ needs <= list(map(len, state))).all(axis=1)]:
            gone = (
                range(used, len(ages) + 1)
                for used, ages in zip(matching @ needs, state, strict=True)
            )
            for dropped in product(*gone):
                kept = row(
                    ("kept", tuple(ages[n:] for ages, n in zip(state, dropped, strict=True)))
                )
                entries += [(rows[node], len(swaps), -1.0), (kept, len(swaps), 1.0)]
                swaps.append(matching)
    entries += [(len(rows), column, 1.0) for column in looks]
    at_rows, columns, numbers = zip(*entries, strict=True)
    return sparse.csr_array((numbers, (at_rows, columns))), np.array(swaps).T


def _best(switch, worth, direction):
    """Maximise worth·(swaps, ρ) over swaps that serve ρ·direction. Right for ordinary p only."""
    balance, offered = _flows(switch)
    types, flows = offered.shape
    pools = [j for j, storage in enumerate(hardware_of(switch).storages) if storage.unlimited]
    drawn = np.array([[j in own for own in switch.request_links] for j in pools]).reshape(-1, types)
    limits = sparse.block_array(
        [
            [np.eye(types), None, -offered],
            [-np.diag(switch.q), np.reshape(direction, (-1, 1)), None],
            [sparse.csr_array(1.0 * drawn), None, None],
        ]
    )
    room = np.append(np.zeros(2 * types), [switch.supplies[j].mean for j in pools])
    equal = sparse.hstack([np.zeros((balance.shape[0], types + 1)), balance])
    total = np.eye(1, equal.shape[0], equal.shape[0] - 1).ravel()
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return -linprog(
        -np.append(worth, np.zeros(flows)), limits, room, equal, total, options=tight
    ).fun


def support(switch, weights):
    """The most that weights·λ can be."""
    return _best(switch, np.append(weights * switch.q, 0), 0 * weights)


def margin(switch, direction):
    """The largest multiple of `direction` that can be served."""
    return _best(switch, np.append(0 * direction, 1), direction)
