"""The project's errors, and helpers that make them name the cause."""

import difflib
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from capacity.support.text import listing, quote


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
    """Return a sentence that offers the option nearest to `word`, or else lists the options."""
    folded = {option.casefold(): option for option in options}
    if nearest := difflib.get_close_matches(word[:100].casefold(), folded, n=1):
        return f"Did you mean {quote(folded[nearest[0]])}?"
    return f"Choose from {listing(list(options), most=12)}."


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
