"""Rechecking a certificate: its schedule serves `lower`, and its weights rule out `upper`."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import nullcontext
from fractions import Fraction

import numpy as np

from capacity.certificates import kinds
from capacity.certificates.exact import FlawError, require
from capacity.certificates.features import features_of, require_known_keys, require_valid
from capacity.certificates.findings import Served
from capacity.certificates.reading import MAX_MEGABYTES, Part, Proof, Turn, parse_proof
from capacity.certificates.verification_result import Arithmetic, Verification
from capacity.files.text import read_text, source_name
from capacity.model import Switch, hardware_of
from capacity.model.corrections import correction_for
from capacity.support import progress
from capacity.support.errors import choose, located
from capacity.support.output import PathLike

# No sum in floating point loses more than this to underflow, if its largest weight is 1.
_UNDERFLOW = Fraction(1, 10**280)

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
            reason = _with_likely_cause(str(flaw), proof)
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


def _with_likely_cause(flaw: str, proof: Proof) -> str:
    if proof.resorted:
        return f"{flaw}. {_RESORTED}"
    if correction := correction_for(proof.switch):
        return f"{flaw}. If an earlier release wrote the file, make it again: {correction}"
    return flaw


class _Verifier:
    def __init__(self, proof: Proof) -> None:
        self.proof, self.switch = proof, proof.switch
        self.arithmetic: Arithmetic = "exact"

    def check(self) -> None:
        proof = self.proof
        numbers = (proof.lower, proof.upper, *proof.start, *proof.direction, *proof.weights)
        require(min(numbers) >= 0, "a bound, a rate or a weight is negative")
        require_known_keys(self.switch)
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
        """Return a number that is at least h(weights)."""
        switch = self.switch
        weights = {
            i: w for i, w in enumerate(self.proof.weights) if w and not switch.why_unservable(i)
        }
        if not weights:
            return Fraction(0)
        subject, kind = "an upper bound with no witness", kinds.NO_WITNESS
        if entry := dict(self.proof.witness or {}):
            name = choose(entry.pop("kind", None), kinds.WITNESSES, "kind of witness")
            subject, kind = f'the witness "{name}"', kinds.WITNESSES[name]
        links = {link for i in weights for link in switch.request_links[i]}
        require_valid(subject, kind.valid_for, features_of(switch, links, weights))
        with located("witness") if self.proof.witness else nullcontext():
            ceiling = kind.check(switch, weights, entry)
        if ceiling.exact:
            return ceiling.bound
        self.arithmetic = "floating-point"
        return ceiling.bound + _UNDERFLOW * Fraction(max(weights.values()))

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
        return service

    def _turns(self, part: Part) -> Iterator[Served]:
        """Check each of a group's turns."""
        features = features_of(self.switch, part.links, part.requests)
        own_types = set(part.requests)
        for number, turn in enumerate(part.turns):
            progress.report("Checking the schedule", number / len(part.turns))
            with located(f"turns[{number}]"):
                subject, kind = _kind_of(turn)
                require_valid(subject, kind.valid_for, features)
                served = kind.check(self.switch, part, turn)
            require(own_types.issuperset(served.rates), "a turn serves a type of another group")
            yield served


def _kind_of(turn: Turn) -> tuple[str, kinds.TurnKind]:
    """Return a turn's kind, and what to call it."""
    if turn.kind is not None:
        name = choose(turn.kind, kinds.TURNS, "kind of turn")
        return f'a turn of the kind "{name}"', kinds.TURNS[name]
    key = next(key for key in kinds.PLAIN_TURNS if getattr(turn, key) is not None)
    return f"a turn with {key}", kinds.PLAIN_TURNS[key]


def _memories(switch: Switch, turn: Turn) -> int:
    if turn.memories is not None:
        return sum(turn.memories)
    return sum(hardware_of(switch).widths[link] for link in turn.tried)
