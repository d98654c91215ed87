"""Evidence moved onto a switch that it was not made for. Whatever `verify` accepts must be true.

The evidence is that of the solvers' certificates for a neighbouring switch, and some plain
evidence that is written here. The forger claims all that it can.
"""

from collections.abc import Iterator
from copy import deepcopy
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from benchmarks.soak.checks import AGREE, at_most
from benchmarks.soak.internals import credited_service
from benchmarks.soak.pairwise import Document, neighbour
from benchmarks.soak.truths import SmallCase, loaded, verified
from capacity import InputError
from tests.helpers import brute_force

WITNESSES = ("none", "stored", "apart", "pools", "overflow", "trials", "hubs")
TURNS = ("rows", "rows with memories", "gains", "weights", "stored", "fill", "window", "packing")
WITNESSES += ("memories", "sum", "subsets")
TURNS += ("divided", "priority", "subsets")

_HUGE = 1e60
_BISECTIONS = 8
_BY_MEMORY_TIME = {"kind": "memories", "price": 1.0}


def forgeries(case: SmallCase) -> None:
    """Move the case's certificates, and the plain evidence, onto a neighbouring switch."""
    document = neighbour(case.document, case.rng)
    if (both := loaded(document)) is None:
        return
    forger, types = Forger(document, both[1], case.tally), case.model.types
    # Each type weighs about as much as any other, whatever its rate.
    weights = np.divide(1, case.direction, out=np.ones(len(types)), where=case.direction > 0)
    forger.claim_plainly(weights, case.rng)
    for certificate in case.certificates:
        forger.claim_upper(certificate.get("witness"), np.array(certificate["weights"]))
        forger.claim_lower(_tampered(certificate["schedule"], case.rng))


class Forger:
    """Makes claims about one switch, and raises AssertionError if a false one is accepted."""

    def __init__(self, document: Document, model: brute_force.Model, tally: Any) -> None:
        self.model, self.tally = model, tally
        self._support = cache(lambda weights: brute_force.support(model, np.array(weights)))
        zeros = [0.0] * len(model.types)
        self.blank = {"kind": "qswitch-capacity certificate", "format": 2, "switch": document}
        self.blank |= {"lower": 0.0, "upper": _HUGE, "from": zeros, "service": zeros}
        self.blank |= {"direction": zeros, "weights": zeros, "schedule": []}

    def claim_plainly(self, weights: np.ndarray, rng: np.random.Generator) -> None:
        """Try each kind of evidence, written as if every link had one channel and kept nothing."""
        types = self.model.types
        part = {"links": sorted(set().union(*types)), "requests": [*range(len(types))]}
        for witness in _plain_witnesses(types):
            self.claim_upper(witness, weights)
        for turn in _plain_turns(types, rng):
            self.claim_lower([part | {"turns": [turn]}])
            if turn.get("kind") == "stored" and turn["tried"] and self.model.memories < _HUGE:
                self.claim_lower([part | {"turns": [self._divided(part, turn, rng)]}])

    def _divided(self, part: Document, turn: Document, rng: np.random.Generator) -> Document:
        """Wrap a turn in a division of the pool, which need not fit, nor try all the links."""
        buffers = rng.integers(1, 3, len(self.model.links)).tolist()
        tried = part["links"][: len(part["links"]) - (rng.random() < 0.3)]
        division = {"share": 1.0, "kind": "divided", "tried": tried, "buffers": buffers}
        return division | {"schedule": part | {"turns": [turn]}}

    def claim_upper(self, witness: Document | None, weights: np.ndarray) -> None:
        """Claim a hair under h(weights). If any false bound is accepted, then that one is."""
        kind = witness["kind"] if witness else "none"
        if not (most := self._support(tuple(weights))):
            return
        direction = np.full(len(weights), most / weights.sum())
        claim = {"weights": weights.tolist(), "direction": direction.tolist()}
        self.tally[f"witness {kind} moved"] += 1
        if self._accepts(claim, witness):
            self.tally[f"witness {kind} accepted"] += 1
            false = claim | {"upper": 1 - AGREE}
            assert not self._accepts(false, witness), f"the witness {kind} proves a false bound"

    def claim_lower(self, schedule: list[Document]) -> None:
        """Claim exactly what the verifier credits a schedule with."""
        kinds = sorted({_kind_of(turn) for part in schedule for turn in part["turns"]})
        self.tally.update(f"turn {kind} moved" for kind in kinds)
        schedule = self._with_most_swaps(schedule) if {"stored", "divided"} & {*kinds} else schedule
        service = self._credited(schedule)
        if service is None or not service.any():
            return
        claim = {"schedule": schedule, "lower": 1 - 1e-12, "weights": np.sign(service).tolist()}
        claim |= {"direction": service.tolist(), "service": service.tolist()}
        witnesses = (None, _by_links(self.model.types), _BY_MEMORY_TIME)
        accepted = any(self._accepts(claim, each) for each in witnesses)
        assert accepted, f"the forger cannot claim what {kinds} are credited with"
        self.tally.update(f"turn {kind} accepted" for kind in kinds)
        at_most(1, brute_force.margin(self.model, service), f"what the turns {kinds} serve")

    def _with_most_swaps(self, schedule: list[Document]) -> list[Document]:
        """Scale the swaps that stored turns claim, by bisection, as far as they are accepted."""

        def scaled(factor: float) -> list[Document]:
            copy = deepcopy(schedule)
            for turn in (turn for turn in _every_turn(copy) if "swaps" in turn):
                turn["swaps"] = [factor * swaps for swaps in turn["swaps"]]
            return copy

        low, high = -8.0, 8.0  # Powers of two.
        if self._credited(scaled(2**low)) is None:
            return schedule
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            accepted = self._credited(scaled(2**middle)) is not None
            low, high = (middle, high) if accepted else (low, middle)
        return scaled(2**low)

    def _credited(self, schedule: list[Document]) -> np.ndarray | None:
        try:
            return credited_service(self.blank | {"schedule": schedule})
        except InputError:  # An entry's size may not fit this switch.
            return None

    def _accepts(self, claim: Document, witness: Document | None) -> bool:
        try:
            return verified(self.blank | claim | ({"witness": witness} if witness else {})).valid
        except InputError:
            return False


def _every_turn(schedule: list[Document]) -> Iterator[Document]:
    """Yield a schedule's turns, and those that they run under a division of the pool."""
    for turn in (turn for part in schedule for turn in part["turns"]):
        yield turn
        if "schedule" in turn:
            yield from _every_turn([turn["schedule"]])


def _kind_of(turn: Document) -> str:
    way = turn.get("kind") or next(key for key in ("rows", "gains", "weights") if key in turn)
    return "rows with memories" if way == "rows" and "memories" in turn else way


def _tampered(schedule: list[Document], rng: np.random.Generator) -> list[Document]:
    """Sometimes understate the links that are tried, or the memories that they are given."""
    schedule, edit = deepcopy(schedule), rng.integers(6)
    for turn in (turn for part in schedule for turn in part["turns"]):
        if edit == 0:
            turn["tried"] = []
        elif edit == 1 and "memories" in turn:
            turn["memories"] = [min(1, given) for given in turn["memories"]]
        elif edit == 1 and "buffers" in turn:
            turn["buffers"] = [1] * len(turn["buffers"])
        elif edit == 2 and "buffers" in turn:
            turn["tried"] = turn["tried"][1:]
    return schedule


def _by_links(types: list[list[int]]) -> Document:
    limits = [{"by": "link", "link": link, "factor": 1.0} for link in sorted(set().union(*types))]
    return {"kind": "stored", "limits": limits}


def _plain_witnesses(types: list[list[int]]) -> Iterator[Document | None]:
    links = sorted(set().union(*types))
    bundles = [[link] for link in links]
    stars = [[i for i, own in enumerate(types) if link in own] for link in links]
    shares = [[1.0] * len(star) for star in stars]
    pool, fewest = [link + 1 for link in links], min(map(len, types))
    overlaps = [{"by": "overlap", "request": i, "factor": 1.0} for i in range(len(types))]
    yield None
    yield {"kind": "stored", "limits": overlaps}
    yield _BY_MEMORY_TIME
    unpooled = {"weights": [1.0] * len(types), "witness": _by_links(types)}
    yield {"kind": "memories", "price": 0.1} | unpooled
    # Each type's first link must meet its last, and its links of one memory must refill.
    meetings = [{"by": "partners", "link": own[0], "partners": own[-1:]} for own in types]
    refills = [{"by": "refill", "request": i, "step": 2, "blocks": 30} for i in range(len(types))]
    for limits in (meetings, refills):
        yield {"kind": "stored", "limits": [limit | {"factor": 1.0} for limit in limits]}
    yield {"kind": "apart"}
    yield {"kind": "subsets"}
    yield {"kind": "sum", "cuts": [{"requests": [i], "weights": [1.0]} for i in range(len(types))]}
    yield {"kind": "pools", "bundles": bundles, "pools": [pool], "each": [fewest]}
    yield {"kind": "overflow", "bundles": bundles, "width": 2}
    yield {"kind": "trials", "bundles": bundles}
    yield {"kind": "hubs", "bundles": bundles, "requests": stars, "shares": shares}


def _plain_turns(types: list[list[int]], rng: np.random.Generator) -> Iterator[Document]:
    """Yield turns that try every link, and serve the first type that has its pairs."""
    links = sorted(set().union(*types))
    turn, ones = {"share": 1.0, "tried": links}, [1.0] * len(types)
    firsts = {
        state: [i for i, own in enumerate(types) if all(state[j] for j in own)][:1]
        for state in product((0, 1), repeat=len(links))
    }
    rows = [[list(state), first, 1.0] for state, first in firsts.items() if first]
    yield turn | {"rows": rows}
    yield turn | {"rows": rows, "memories": rng.integers(1, 3, len(links)).tolist()}
    yield turn | {"gains": ones}
    yield turn | {"weights": ones}
    yield turn | {"kind": "packing", "requests": [0], "tried": sorted(types[0])}
    yield turn | {"kind": "priority", "requests": rng.permutation(len(types)).tolist()}
    yield turn | {"kind": "subsets", "gains": ones}
    fill = turn | {"kind": "fill", "request": 0}
    yield fill | {"holders": [], "step": 1, "blocks": 1, "extra_slots": 0}
    yield fill | {"holders": types[0][:1], "step": 1, "blocks": 1, "extra_slots": 2}
    yield fill | {"holders": types[0], "step": 2, "blocks": 2, "extra_slots": 0}

    views = [{"link": j, "buffer": 1, "cutoff": 0, "holdings": [[], [[0, 1]]]} for j in links]
    numbered = [[sum(n << j for j, n in enumerate(s)), first, 0, 1.0] for s, first, _ in rows]
    table = {"stride": 1, "offset": 0, "views": views, "kept": [[0, 1.0]], "rows": numbered}
    served = {first[0] for _, first, _ in rows}
    swaps = [0.05 * (i in served) for i in range(len(types))]
    phases = [{"share": 1.0, "tables": [table]}]
    stored = turn | {"kind": "stored", "swaps": swaps, "phases": phases}
    yield stored | {"tried": []}
    yield stored

    # Each link may hold the one waiting pair, for each of its types that has one other link.
    pairs = [i for i, own in enumerate(types) if len(own) == 2]
    ranked = [sorted((i for i in pairs if j in types[i]), key=types.__getitem__) for j in links]
    holders = [[j, 0.9, own, [0.8] * len(own)] for j, own in zip(links, ranked, strict=True) if own]
    phases = [{"share": 1.0, "tables": [{"kind": "waiting", "holders": holders}]}]
    yield stored | {"swaps": [0.05 * (i in pairs) for i in range(len(types))], "phases": phases}
