"""The result of `verify`, and its report."""

from dataclasses import dataclass
from typing import Literal

from capacity.support.results import Result
from capacity.support.text import paragraph

Arithmetic = Literal["exact", "floating-point"]


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Result):
    """Whether a certificate proves that its margin lies between `lower` and `upper`.

    Attributes:
        arithmetic: "exact" if every step that was checked used rational numbers.
        reason: What is wrong, if it is not valid.
    """

    valid: bool
    arithmetic: Arithmetic
    lower: float
    upper: float
    reason: str | None

    def __bool__(self) -> bool:
        return self.valid

    def _report(self) -> str:
        how = "exact rational" if self.arithmetic == "exact" else "floating-point"
        answer = f"Valid: the margin lies between {self.lower!r} and {self.upper!r}."
        if not self.valid:
            answer = f"Not valid: {self.reason}."
        return f"{paragraph(answer)}\nChecked in {how} arithmetic, with no LP solver."
