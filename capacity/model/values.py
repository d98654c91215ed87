"""Numbers and names as people write them: checked, put in one form, and looked up."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence

from capacity.support.errors import InputError, LimitError, suggestion
from capacity.support.text import quote

MAX_NAME = 200

NUMBER = r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?"
_WRITTEN = re.compile(rf"({NUMBER}) ?(%?)")
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_LATIN_ACCENTS = re.compile("(?<=[A-Za-z])[\u0300-\u036f]+")


def tidy(text: str) -> str:
    """Trim and collapse spaces, and compose accents, so that text that looks equal is equal."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def number(value: object, key: str) -> float:
    """Read a finite number, which may be text, with a decimal comma or a per cent sign."""
    result = math.nan
    if isinstance(value, str):
        if match := _WRITTEN.fullmatch(tidy(value).replace("−", "-")):
            result = _from_digits(match[1], match[2], key)
    elif isinstance(value, float | numbers.Real) and not isinstance(value, bool):
        try:
            result = float(value)
        except OverflowError:
            result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{key} must be a finite number, not {quote(value)}.")
    return result + 0.0  # Adding zero turns -0.0 into 0.0.


def _from_digits(digits: str, percent: str, key: str) -> float:
    if _THOUSANDS_OR_DECIMAL.fullmatch(digits):
        raise InputError(
            f"{key} is {quote(digits)}, which could be {digits.replace(',', '')} or "
            f"{digits.replace(',', '.')}. Write one of those."
        )
    digits = digits.replace(",", ".")
    if percent and "e" not in digits.lower():
        return float(f"{digits}e-2")  # Dividing by 100 would round twice.
    return float(digits) / (100 if percent else 1)


def non_negative(value: object, key: str) -> float:
    """Read a number that is zero or more."""
    if (result := number(value, key)) < 0:
        raise InputError(f"{key} must be 0 or more, not {quote(value)}.")
    return result


def positive(value: object, key: str) -> float:
    """Read a number that is more than zero."""
    if (result := number(value, key)) <= 0:
        raise InputError(f"{key} must be more than 0, not {quote(value)}.")
    return result


def probability(value: object, key: str, *, least: float = 0.0) -> float:
    """Read a number from `least` to 1."""
    if not least <= (result := number(value, key)) <= 1:
        hint = ""
        if 1 < result <= 100 and "%" not in str(value):
            hint = f' For {result:g} per cent, write "{result:g}%" or {result / 100:g}.'
        raise InputError(f"{key} must be from {least:g} to 1, not {quote(value)}.{hint}")
    return result


def whole(value: object, key: str, *, least: int = 1, most: int = 10**18) -> int:
    """Read a whole number from `least` to `most`; 1e7 is one."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        result: float = int(value)
    else:
        result = number(value, key)
    if result != int(result) or result < least:
        raise InputError(f"{key} must be a whole number, {least} or more, not {quote(value)}.")
    if result > most:
        raise LimitError(f"{key} is {quote(value)}, and the limit is {most:,}.")
    return int(result)


def name(value: object, key: str) -> str:
    """Read a name: any text, or a whole number as its digits."""
    if not isinstance(value, str | bool) and isinstance(value, numbers.Integral):
        value = quote(int(value))
    if not isinstance(value, str) or not (text := tidy(value)):
        raise InputError(f"{key} must be some text, not {quote(value)}.")
    if not text.isascii() and re.search("[\ud800-\udfff]", text):
        raise InputError(f"{key} {quote(text)} is not valid Unicode.")
    return text


def short_name(value: object, key: str) -> str:
    """Read a name that other names are built from, and that therefore has a limit."""
    if len(text := name(value, key)) > MAX_NAME:
        raise LimitError(f"{key} {quote(text)} is over the limit of {MAX_NAME} characters.")
    return text


def look_alikes(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield each name that is an earlier one but for accents, width or a last punctuation mark.

    Where mentioning a name is enough to make a node, such a slip would cut the network in two.

    >>> list(look_alikes(["Zürich", "lab", "n1.1", "n11", "Zurich", "lab."]))
    [('Zürich', 'Zurich'), ('lab', 'lab.')]
    """
    first: dict[str, str] = {}
    for name in names:
        plain = _LATIN_ACCENTS.sub("", unicodedata.normalize("NFKD", name))
        earlier = first.setdefault(plain.casefold().rstrip(".,;: "), name)
        if earlier.casefold() != name.casefold():
            yield earlier, name


def sequence(value: object, key: str, example: str) -> tuple[object, ...]:
    """Read a list of anything. Text, sets and tables are not lists."""
    zero_dimensional = getattr(value, "ndim", 1) == 0
    if (
        not isinstance(value, Iterable)
        or isinstance(value, str | bytes | Mapping | set | frozenset)
        or zero_dimensional
    ):
        raise InputError(f"{key} must be a list, such as {example}, not {quote(value)}.")
    return tuple(value)


def assign(instance: object, **values: object) -> None:
    """Store checked values on a frozen dataclass, from its `__post_init__`."""
    for key, value in values.items():
        object.__setattr__(instance, key, value)


class NameIndex:
    """Positions by name. Letter case is overlooked wherever that leaves one candidate."""

    def __init__(self, names: Sequence[str], kind: str) -> None:
        self._kind = kind
        self._exact: dict[str, int] = {}
        self._folded: dict[str, int | None] = {}
        for position, name in enumerate(names):
            if self._exact.setdefault(name, position) != position:
                raise InputError(f"two {kind}s are named {quote(name)}. Names must differ.")
            folded = name.casefold()
            self._folded[folded] = None if folded in self._folded else position

    def find(self, name: object) -> int | None:
        """Return the position of `name`, or None."""
        if isinstance(name, str) and name in self._exact:
            return self._exact[name]
        text = tidy(str(name))
        return self._exact.get(text, self._folded.get(text.casefold()))

    def __getitem__(self, name: object) -> int:
        if (position := self.find(name)) is None:
            hint = suggestion(str(name), self._exact)
            raise InputError(f"{quote(name)} is not a {self._kind}. {hint}")
        return position
