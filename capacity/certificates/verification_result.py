"""The result of `verify`, and its report."""

from dataclasses import dataclass, field
from typing import Any, Literal

from capacity.files.switch_file import switch_to_document
from capacity.model import Switch
from capacity.model.link import MAX_ROUNDS
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import columns, count, listing, paragraph, quote, sections

Arithmetic = Literal["exact", "floating-point"]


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

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain JSON values, with the claim's own switch and start."""
        claim = {"from": self.start.tolist(), "switch": switch_to_document(self.switch)}
        return super().to_dict() | claim

    def _report(self) -> str:
        how = "exact rational" if self.arithmetic == "exact" else "floating-point"
        answer = f"Valid: the margin lies between {self.lower!r} and {self.upper!r}."
        if not self.valid:
            answer = f"Not valid: {self.reason}."
        verdict = f"{paragraph(answer)}\nChecked in {how} arithmetic, with no LP solver."
        return sections(verdict, self._claim(), self._rounds())

    def _rounds(self) -> str:
        """Name the rounds that links state, as they do if the certificate was made under others."""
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
        switch = self.switch
        title = f"the switch {quote(switch.name)}" if switch.name else "an unnamed switch"
        links = f"{count(len(switch.links), 'link')} ({listing(switch.link_names)})"
        table = {"request": switch.request_names, "direction": self.direction.tolist()}
        if self.start.any():
            table["from"] = self.start.tolist()
        subject = paragraph(f"It speaks of {title}, with {links}, in these requests a slot:")
        return f"{subject}\n{columns(list(table), zip(*table.values(), strict=True))}"
