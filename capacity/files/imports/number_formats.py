"""A number as a spreadsheet shows it under a format code (ECMA-376 part 1, section 18.8.31).

A format can change what a number means: `0%` shows 0.5 as 50%, `0\\%` shows it as 0.5%, and
`0.0," km"` shows 2500 as 2.5 km. Only its rounding is not applied.
"""

import operator
import re
from functools import lru_cache
from typing import NamedTuple

from capacity.files.imports.draft import short

_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    "=": operator.eq,
    "<>": operator.ne,
    ">=": operator.ge,
    ">": operator.gt,
}
_SECTION = re.compile(r'(?:^|;)((?:"[^"]*"|[\\_*].|[^;])*)')
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) ?(-?\d+\.?\d*)\]")
_TOKEN = re.compile(
    r'"(?P<quoted>[^"]*)"|\\(?P<escaped>.)|\[\$(?P<currency>[^\]-]*)[^\]]*\]'
    r"|(?P<layout>\[[^\]]*\]|[_*].)"
    r"|(?P<digits>(?i:general)|@|[.,]?[0#?](?:[0#?.,]|[eE][+-]|/[\d?#]+)*)"
    r"|(?P<bare>.)"
)


class _Section(NamedTuple):
    """One of a format's alternatives. It shows `before`, then scale × the number, then `after`."""

    condition: tuple[str, float] | None
    before: str
    scale: float
    least_digits: int
    after: str


def shown(number: float, code: str) -> str:
    r"""Return the text of a cell.

    >>> shown(0.5, "0.0%_);(0.0%)"), shown(0.5, r"0.0\%"), shown(2500, '[<1000]0" m";0.0," km"')
    ('50%', '0.5%', '2.5 km')
    """
    sections = _sections(code)
    # Without conditions, later sections only dress negative numbers, zeros and text.
    section = next((each for each in sections if _applies(each, number)), sections[0])
    digits = (
        repr(number).removesuffix(".0") if section.scale == 1 else short(number * section.scale)
    )
    return f"{section.before}{digits.zfill(section.least_digits)}{section.after}"


def _applies(section: _Section, number: float) -> bool:
    if section.condition is None:
        return True
    comparison, limit = section.condition
    return bool(_COMPARISONS[comparison](number, limit))


@lru_cache(maxsize=256)
def _sections(code: str) -> list[_Section]:
    return [_section(text) for text in _SECTION.findall(code)]


def _section(code: str) -> _Section:
    before, digits, after, scale = "", "", "", 1.0
    for token in _TOKEN.finditer(code):
        kind = token.lastgroup or "bare"
        if kind == "digits":
            digits += token[0]
        elif kind != "layout" and digits:
            after += token[kind]
        elif kind != "layout":
            before += token[kind]
        if token["bare"] == "%":
            scale *= 100
    thousands = len(digits) - len(digits.rstrip(","))  # Each comma at the end divides by 1,000.
    least_digits = len(digits) if set(digits) == {"0"} else 0  # So 7 under "000" is the name 007.
    stated = _CONDITION.search(code)
    condition = (stated[1], float(stated[2])) if stated else None
    if not digits:  # It shows words alone, or nothing. The number is all that there is to go on.
        return _Section(condition, "", 1.0, 0, "")
    return _Section(condition, before, scale / 1000**thousands, least_digits, after)
