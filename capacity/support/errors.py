"""The project's errors, and helpers that make them name the cause."""

import difflib
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from capacity.support.text import listing, quote

# The least likeness, by difflib's ratio, of a word and the option offered for it. One wrong letter
# in four scores 0.75, and one in three 0.67. Unrelated words, such as "delay" and "fidelity", reach
# 0.62. Of two letters, one wrong leaves too little to go on: "mi" is no slip for "m".
_NEAR, _NEAR_FOR_THREE_LETTERS = 0.75, 0.66


class InputError(ValueError):
    """The input is wrong. The message names the value and what is allowed."""


class LimitError(InputError):
    """The input is valid but passes a stated limit."""


class SolverError(RuntimeError):
    """The computation failed, or its answer did not survive being rechecked."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any input error raised inside, so that nested places add up."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def suggestion(word: str, options: Collection[str]) -> str:
    """Return a sentence that offers an option spelt nearly as `word` is, or else lists them."""
    folded = {option.casefold(): option for option in options}
    cutoff = _NEAR_FOR_THREE_LETTERS if len(word) == 3 else _NEAR
    if nearest := difflib.get_close_matches(word[:100].casefold(), folded, n=1, cutoff=cutoff):
        return f"Did you mean {quote(folded[nearest[0]])}?"
    return f"Choose from {listing(list(options), most=30)}."


def choose(word: object, options: Collection[str], what: str) -> str:
    """Return the option that `word` spells, overlooking spaces around it and letter case."""
    text = str(word).strip()
    if text in options:
        return text
    alike = [option for option in options if option.casefold() == text.casefold()]
    if len(alike) == 1:
        return alike[0]
    if alike:
        raise InputError(f"the {what} {quote(text)} could be {listing(alike, last='or')}.")
    raise InputError(f"unknown {what} {quote(text)}. {suggestion(text, options)}")
