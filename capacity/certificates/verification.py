"""Rechecking a certificate: exactly if it is small enough, and else with the oracle's kernels."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction

import numpy as np

from capacity.certificates import exact, kinds, multiplexed
from capacity.certificates.exact import FlawError, require
from capacity.certificates.findings import Served
from capacity.certificates.reading import MAX_MEGABYTES, Part, Proof, Turn, parse_proof
from capacity.certificates.verification_result import Arithmetic, Verification
from capacity.files.text import read_text, source_name
from capacity.lp.groups import Group, group_of
from capacity.lp.oracles.multiplexed import sizing
from capacity.lp.oracles.multiplexed.oracle import Chooser
from capacity.lp.oracles.multiplexed.rules import TABLE_PAIRS, rule_for
from capacity.lp.oracles.one_slot.matcher import Matcher
from capacity.model import Switch, hardware_of
from capacity.support import progress
from capacity.support.arrays import Floats
from capacity.support.errors import choose, located
from capacity.support.output import PathLike

# The weights are checked exactly on up to this many states, counted once for each swap allowed.
_EXACT_STATES = 2**15

# Where memories are shared or swaps purified, on this many states and moves.
_EXACT_MULTIPLEXED_STATES, _EXACT_MOVES = 2**13, 2**20

# A table's shares are rounded when written, so its service is this near what was recorded.
_RECORDED_TO = Fraction(1, 10**9)

_RESORTED = (
    "The file's keys have been sorted since it was written, which can renumber its links. "
    "Try the original"
)


def verify(certificate: PathLike) -> Verification:
    """Recheck the certificate in a file. A file that is no certificate raises InputError."""
    with located(source_name(certificate)):
        proof = parse_proof(read_text(certificate, MAX_MEGABYTES))
        verifier, reason = _Verifier(proof), None
        try:
            verifier.check()
        except FlawError as flaw:
            reason = f"{flaw}. {_RESORTED}" if proof.resorted else str(flaw)
    return Verification(
        valid=reason is None,
        arithmetic=verifier.arithmetic,
        lower=proof.lower,
        upper=proof.upper,
        reason=reason,
        direction=np.array(proof.direction),
        start=np.array(proof.start),
        switch=proof.switch,
    )


class _Verifier:
    def __init__(self, proof: Proof) -> None:
        self.proof, self.switch = proof, proof.switch
        self.arithmetic: Arithmetic = "exact"

    def check(self) -> None:
        proof = self.proof
        numbers = (proof.lower, proof.upper, *proof.start, *proof.direction, *proof.weights)
        require(min(numbers) >= 0, "a bound, a rate or a weight is negative")
        self._check_upper()
        service = self._service()
        for i, name in enumerate(self.switch.request_names):
            wanted = Fraction(proof.start[i]) + Fraction(proof.lower) * Fraction(proof.direction[i])
            require(service[i] >= wanted, f"the schedule serves {name} less than `lower` needs")
            require(
                abs(service[i] - Fraction(proof.service[i])) <= _RECORDED_TO * service[i],
                f"the schedule does not serve {name} at the rate recorded beside it",
            )

    def _check_upper(self) -> None:
        """Past `upper`, the weighted load must exceed the most that any schedule can serve."""
        proof = self.proof
        at_start, rise = (
            sum(Fraction(w) * Fraction(rate) for w, rate in zip(proof.weights, rates, strict=True))
            for rates in (proof.start, proof.direction)
        )
        require(rise > 0, "the weights ignore the direction")
        require(
            at_start + Fraction(proof.upper) * rise >= self._support(),
            "the weights do not prove a bound as low as `upper`",
        )

    def _support(self) -> Fraction:
        switch, weights = self.switch, self.proof.weights
        requests = [i for i, w in enumerate(weights) if w and not switch.why_unservable(i)]
        if not requests:
            return Fraction(0)
        entry = dict(self.proof.witness or {})
        kind = (
            choose(entry.pop("kind", None), kinds.WITNESSES, "kind of witness") if entry else None
        )
        links = {link for i in requests for link in switch.request_links[i]}
        require(
            kind in kinds.WITNESSES_FOR_STORAGE
            or not any(hardware_of(switch).storages[j].keeps for j in links),
            "the weights are on links that keep pairs, and no witness allows for that",
        )
        group = group_of(switch, requests)
        if kind is None:
            return (
                self._multiplexed_support(group)
                if group.multiplexed
                else self._one_slot_support(group)
            )
        require(not group.multiplexed, "no witness allows for shared memories or purified swaps")
        with located("witness"):
            ceiling = kinds.WITNESSES[kind](switch, {i: weights[i] for i in requests}, entry)
        if not ceiling.exact:
            self.arithmetic = "floating-point"
        return ceiling.bound

    def _one_slot_support(self, group: Group) -> Fraction:
        passes = min(self.switch.max_swaps or 1, sum(group.shape))
        if group.state_count * passes <= _EXACT_STATES:
            return exact.support(self.switch, self.proof.weights, group.requests)
        return self._rounded_support(group, Matcher(group).support)

    def _multiplexed_support(self, group: Group) -> Fraction:
        sizing.require_reachable(group)
        if (
            sizing.states_of(group) <= _EXACT_MULTIPLEXED_STATES
            and sizing.moves_of(group) <= _EXACT_MOVES
            and max(group.shape) <= TABLE_PAIRS + 1
        ):
            return multiplexed.support(self.switch, self.proof.weights, group.requests)
        return self._rounded_support(group, lambda w: float(w @ Chooser(group).best(w).service))

    def _rounded_support(self, group: Group, support: Callable[[Floats], float]) -> Fraction:
        self.arithmetic = "floating-point"
        weights = group.take(np.array(self.proof.weights))
        # Scaling by a power of two is exact, and keeps any weights clear of overflow and underflow.
        shift = math.frexp(weights.max())[1]
        return Fraction(support(np.ldexp(weights, -shift))) * Fraction(2) ** shift

    def _service(self) -> dict[int, Fraction]:
        """Check that the schedule is one that the switch can run, and return what it serves."""
        switch, parts = self.switch, self.proof.schedule
        uses = Counter(link for part in parts for link in part.links)
        require(max(uses.values(), default=1) == 1, "the schedule uses a link twice")
        service: dict[int, Fraction] = defaultdict(Fraction)
        rounded = np.zeros(len(switch.requests))
        memories = swaps = 0
        for part in parts:
            shares = [Fraction(turn.share) for turn in part.turns]
            require(
                min(shares, default=0) >= 0 and sum(shares) <= 1,
                "the shares of a group's turns are not chances that add up to at most 1",
            )
            memories += max((_memories(switch, turn) for turn in part.turns), default=0)
            most = 0
            for share, served in zip(shares, self._turns(part), strict=True):
                most = max(most, served.most_swaps)
                if served.exact:
                    for request, rate in served.rates.items():
                        service[request] += share * Fraction(rate)
                else:  # Fractions would take minutes over thousands of turns and types.
                    self.arithmetic = "floating-point"
                    rates = np.fromiter(served.rates.values(), dtype=np.float64)
                    rounded[list(served.rates)] += float(share) * rates
            swaps += most
        for request in np.flatnonzero(rounded).tolist():
            service[request] += Fraction(rounded[request])
        require(
            not any(rate and switch.why_unservable(i) for i, rate in service.items()),
            "the schedule serves a type that cannot be served",
        )
        require(memories <= (switch.memories or memories), "the schedule needs more memories")
        require(swaps <= (switch.max_swaps or swaps), "the schedule passes max_swaps")
        return service

    def _turns(self, part: Part) -> Iterator[Served]:
        """Check each of a group's turns."""
        matcher = None
        for number, turn in enumerate(part.turns):
            progress.report("Checking the schedule", number / len(part.turns))
            if turn.kind is not None:
                with located(f"turns[{number}]"):
                    check = kinds.TURNS[choose(turn.kind, kinds.TURNS, "kind of turn")]
                    served = check(self.switch, part, turn)
                _require_unpurified(self.switch, served.rates)
                yield served
            elif turn.weights is not None:
                yield _packed(_group(self.switch, part), turn)
            elif turn.gains is None:
                yield Served(*exact.table_service(self.switch, part, turn))
            else:
                _require_unpurified(self.switch, part.requests)
                matcher = matcher or Matcher(_group(self.switch, part))
                require(0 <= min(turn.gains) <= max(turn.gains) <= 1, "a gain is not from 0 to 1")
                rates = matcher.service(np.array(turn.gains), np.isin(part.links, list(turn.tried)))
                by_request = dict(zip(part.requests, rates.tolist(), strict=True))
                yield Served(by_request, matcher.group.most_swaps, exact=False)


def _memories(switch: Switch, turn: Turn) -> int:
    if turn.memories is not None:
        return sum(turn.memories)
    return sum(max(1, switch.links[link].most_pairs) for link in turn.tried)


def _require_unpurified(switch: Switch, requests: Iterable[int]) -> None:
    hardware = hardware_of(switch)
    require(
        not (hardware.purifies_swaps and any(hardware.deliveries[i].successes for i in requests)),
        "a turn counts each successful swap as a request served, but they are purified",
    )


def _packed(group: Group, turn: Turn) -> Served:
    """Check a turn that has weights."""
    weights, tried = np.array(turn.weights), np.isin(group.links, list(turn.tried))
    require(0 <= weights.min() <= weights.max() < 1e290, "a turn's weight is out of range")
    memories = tried * (group.widths if turn.memories is None else np.array(turn.memories))
    require(memories.sum() <= (group.memories or math.inf), "the schedule needs more memories")
    sizing.require_reachable(group)
    rates = rule_for(group, weights, memories).service.tolist()
    return Served(dict(zip(group.requests, rates, strict=True)), group.most_swaps, exact=False)


def _group(switch: Switch, part: Part) -> Group:
    needed = {link for i in part.requests for link in switch.request_links[i]}
    require(
        bool(needed)
        and needed == set(part.links)
        and len(set(part.requests)) == len(part.requests)
        and not any(map(switch.why_unservable, part.requests)),
        "a group's links are not those of its request types, or it has a type that it cannot serve",
    )
    return group_of(switch, part.requests, part.links)
