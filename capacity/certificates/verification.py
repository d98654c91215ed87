"""Checking a certificate: a primal solution and a dual one, as in LP duality, with no LP solver.

The claim is that lower ≤ ρ* ≤ upper, where ρ* is the largest ρ with start + ρ·direction in the
capacity region Λ. It follows from two inequalities.

    service ≥ start + lower·direction       The switch can run the schedule, so its service is in
                                            Λ, and so is every smaller load.
    w·(start + upper·direction) ≥ h(w)      h(w) is the largest w·λ over Λ. If w·direction > 0,
                                            every larger ρ gives a load outside Λ.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, Literal

import numpy as np

from capacity.certificates import kinds
from capacity.certificates.checks import (
    Evidence,
    FlawError,
    is_as_recorded,
    require,
    with_underflow,
)
from capacity.certificates.reading import MAX_MEGABYTES, Proof, parse_proof
from capacity.certificates.stepwise import StepwiseEvidence
from capacity.certificates.switches import SwitchEvidence
from capacity.certificates.together import TogetherEvidence
from capacity.files.switch_file import switch_to_document
from capacity.files.text import read_text, source_name
from capacity.model import Network, Switch
from capacity.model.corrections import correction_for
from capacity.model.link import MAX_ROUNDS
from capacity.model.swappers import has_all_routes
from capacity.support.arrays import Floats
from capacity.support.errors import located
from capacity.support.output import PathLike
from capacity.support.results import Result
from capacity.support.text import columns, count, listing, paragraph, quote, sections

Arithmetic = Literal["exact", "floating-point"]

# What reads and checks the evidence about a network, by its `swapping`.
_NETWORK_EVIDENCE: dict[str, Callable[[Network, Proof], Evidence]] = {
    "together": TogetherEvidence,
    "stepwise": StepwiseEvidence,
}

_SOME_ROUTES = (
    "The upper bound holds for the listed routes only. Some were left out, and might serve more."
)

_RESORTED = (
    "The file's keys have been sorted since it was written, which can renumber its links. "
    "Try the original"
)


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Result):
    """Whether a certificate proves that its margin lies between `lower` and `upper`.

    Attributes:
        arithmetic: "exact" if every step that was checked used rational numbers.
        reason: What is wrong, if it is not valid.
        switch, direction, start: What the margin is of. In JSON, `switch` is its switch file and
            `start` is called "from", as in the certificate.
    """

    valid: bool
    arithmetic: Arithmetic
    lower: float
    upper: float
    reason: str | None
    direction: Floats
    start: Floats = field(repr=False)
    switch: Switch = field(repr=False)

    def __bool__(self) -> bool:
        return self.valid

    @property
    def all_routes(self) -> bool:
        """Whether the claim covers every route. If not, `upper` holds only for those allowed."""
        return has_all_routes(self.switch)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain JSON values, with the claim's own switch and start."""
        claim = {"from": self.start.tolist(), "switch": switch_to_document(self.switch)}
        return super().to_dict() | {"all_routes": self.all_routes} | claim

    def _report(self) -> str:
        """Give the verdict and the arithmetic that was used, and then what was claimed."""
        how = "exact rational" if self.arithmetic == "exact" else "floating-point"
        answer = f"Valid: the margin lies between {self.lower!r} and {self.upper!r}."
        if not self.valid:
            answer = f"Not valid: {self.reason}."
        verdict = f"{paragraph(answer)}\nChecked in {how} arithmetic, with no LP solver."
        if self.valid and not self.all_routes:
            verdict += f"\n{paragraph(_SOME_ROUTES)}"
        return sections(verdict, self._claim(), self._rounds())

    def _rounds(self) -> str:
        """Name the rounds of purification that are fixed on links, if any are.

        They are fixed when the certificate was made under other rounds than the switch would get.

        MAX_ROUNDS marks a link that is purified so often that it gives no pairs.
        """
        stated = [
            f"{link.name} gives no pairs"
            if link.rounds == MAX_ROUNDS
            else f"{link.name} has {link.rounds}"
            for link in self.switch.links
            if link.rounds is not None
        ]
        if not stated:
            return ""
        return paragraph(f"It holds with the rounds of purification fixed: {listing(stated)}.")

    def _claim(self) -> str:
        """Say which switch, direction and start the proof is about, for the reader to confirm."""
        switch = self.switch
        noun = "network" if isinstance(switch, Network) else "switch"
        title = f"the {noun} {quote(switch.name)}" if switch.name else f"an unnamed {noun}"
        links = f"{count(len(switch.links), 'link')} ({listing(switch.link_names)})"
        table = {"request": switch.request_names, "direction": self.direction.tolist()}
        if self.start.any():
            table["from"] = self.start.tolist()
        subject = paragraph(f"It speaks of {title}, with {links}, in these requests a slot:")
        return f"{subject}\n{columns(list(table), zip(*table.values(), strict=True))}"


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
    """Add an innocent explanation to the reason for a rejection, if the file suggests one.

    Either a tool has sorted the file's keys, or the switch uses hardware whose model has been
    corrected since an earlier release.
    """
    if proof.resorted:
        return f"{flaw}. {_RESORTED}"
    if correction := correction_for(proof.switch):
        return f"{flaw}. If an earlier release wrote the file, make it again: {correction}"
    return flaw


class _Verifier:
    """Checks one proof. `arithmetic` records whether any step so far has used floating point."""

    def __init__(self, proof: Proof) -> None:
        self.proof, self.switch = proof, proof.switch
        self.arithmetic: Arithmetic = "exact"

    def check(self) -> None:
        """Raise FlawError unless the proof establishes both its bounds on the margin."""
        proof = self.proof
        numbers = (proof.lower, proof.upper, *proof.start, *proof.direction, *proof.weights)
        require(min(numbers) >= 0, "a bound, a rate or a weight is negative")
        kinds.require_known_keys(self.switch)
        _ = self._evidence  # A malformed file is an error, whatever else is wrong with it.
        self._check_upper()
        self._check_lower()

    def _check_upper(self) -> None:
        """Check that w·direction > 0 and w·(start + upper·direction) ≥ h(w), for the weights w.

        Any load past `upper` then weighs more than h(w), the most that any policy can serve.
        """
        proof = self.proof
        at_start = _exact_dot(proof.weights, proof.start)
        slope = _exact_dot(proof.weights, proof.direction)
        require(slope > 0, "the weights ignore the direction")
        require(
            at_start + Fraction(proof.upper) * slope >= self._support_bound(),
            "the weights do not prove a bound as low as `upper`",
        )

    def _check_lower(self) -> None:
        """Check that the schedule serves each type at least start + lower·direction.

        The rates that the file records as `service` must also match those computed here.
        """
        proof, service = self.proof, self._service()
        for i, name in enumerate(self.switch.request_names):
            wanted = Fraction(proof.start[i]) + Fraction(proof.lower) * Fraction(proof.direction[i])
            require(service[i] >= wanted, f"the schedule serves {name} less than `lower` needs")
            require(
                is_as_recorded(service[i], proof.service[i]),
                f"the schedule does not serve {name} at the rate recorded beside it",
            )

    def _support_bound(self) -> Fraction:
        """Return an upper bound on the support function h at the proof's weights."""
        switch = self.switch
        # A type that can never be served adds nothing to h.
        weights = {
            i: w for i, w in enumerate(self.proof.weights) if w and not switch.why_unservable(i)
        }
        if not weights:
            return Fraction(0)
        found = self._evidence.support_bound(weights)
        if not found.exact:
            self.arithmetic = "floating-point"
        return with_underflow(found, weights)

    def _service(self) -> dict[int, Fraction]:
        """Check that the schedule can be run, and return what it serves each type."""
        rates, exact = self._evidence.service()
        if not exact:
            self.arithmetic = "floating-point"
        return defaultdict(Fraction, rates)

    @cached_property
    def _evidence(self) -> Evidence:
        """The schedule and the witness, read as the switch's or the network's model has them."""
        proof, switch = self.proof, self.switch
        if isinstance(switch, Network):
            return _NETWORK_EVIDENCE[switch.swapping](switch, proof)
        return SwitchEvidence(switch, proof.schedule, proof.witness)


def _exact_dot(first: Sequence[float], second: Sequence[float]) -> Fraction:
    """Return the inner product of two vectors of doubles, with no rounding."""
    products = (Fraction(a) * Fraction(b) for a, b in zip(first, second, strict=True))
    return sum(products, Fraction(0))
