"""TOML and JSON text to plain tables and lists, and the checks that every table gets."""

import json
import re
import tomllib
from collections.abc import Collection
from itertools import accumulate
from typing import Any

from capacity.model import values
from capacity.support.errors import InputError, LimitError, choose
from capacity.support.text import quote

MAX_NESTING = 16

# An unclosed string runs to the end of its line or file, which keeps the scan linear.
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|'''
    r"""'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{MAX_NESTING}}}")
_TOO_DEEP = f"the file is nested more deeply than the limit of {MAX_NESTING} levels."


def parse_document(text: str) -> object:
    """Parse TOML, or JSON if the text starts as JSON does."""
    if not text.strip():
        raise InputError("the file is empty.")
    _require_shallow(text)
    text = text.replace("\xa0", " ")  # Pasted text brings no-break spaces, which neither allows.
    if re.match(r"\s*(\{|\[\s*\{|//)", text):
        return parse_json(text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"this is not valid TOML: {error}.{_toml_hint(text, error)}") from None


def parse_json(text: str) -> object:
    """Parse JSON, refusing a key that is given twice."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except _RepeatedKey as repeat:
        key = repeat.args[0]
        raise InputError(
            f"the key {quote(key)} is given twice in one object{_line_of_repeat(text, key)}."
        ) from None
    except RecursionError:
        raise LimitError(_TOO_DEEP) from None
    except ValueError as error:
        raise InputError(f"this is not valid JSON: {error}.") from None


def table(value: object, keys: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    """Return a table with its keys spelt as in `keys`. A null counts as left out."""
    if not isinstance(value, dict):
        raise InputError(f"expected a table of keys and values, not {quote(value)}.")
    entries: dict[str, Any] = {}
    for written, entry in value.items():
        key = choose(written, keys, "key")
        if key in entries:
            raise InputError(f"the key {quote(key)} is given twice.")
        entries[key] = entry
    for key in required:
        if entries.get(key) is None:
            raise InputError(f"the key {quote(key)} is missing.")
    return {key: entry for key, entry in entries.items() if entry is not None}


def require_format(document: object, newest: int) -> None:
    """Refuse a later format by name, before its unknown keys can confuse the message."""
    if not isinstance(document, dict):
        return
    for key, value in document.items():
        if key.strip().casefold() != "format":
            continue
        found = values.whole(value, key)
        if found > newest:
            raise InputError(
                f"this file is in format {found}, and this version reads up to format {newest}. "
                "Upgrade qswitch-capacity."
            )


class _RepeatedKey(Exception):
    pass


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    entries: dict[str, object] = {}
    for key, value in pairs:
        if key in entries:
            raise _RepeatedKey(key)
        entries[key] = value
    return entries


def _line_of_repeat(text: str, key: str) -> str:
    """Find where `key` is repeated, which the parser's hook is not told."""
    seen = [False]
    for token in re.finditer(r'("(?:[^"\\]|\\.)*+")(\s*:)?|[{}]', text):
        if token[0] == "{":
            seen.append(False)
        elif token[0] == "}":
            seen.pop()
        elif token[2] and json.loads(token[1]) == key:
            if seen[-1]:
                line = text.count("\n", 0, token.start()) + 1
                return f", at line {line}"
            seen[-1] = True
    return ""


def _require_shallow(text: str) -> None:
    """Refuse deep nesting unparsed: tomllib takes quadratic time and memory on a dotted key."""
    bare = _STRING_OR_COMMENT.sub("s", text)
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    if max(accumulate(steps), default=0) > MAX_NESTING or _DEEP_KEY.search(bare):
        raise LimitError(_TOO_DEEP)


def _toml_hint(text: str, error: ValueError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    hint = f" The line is {quote(line)}."
    if re.search("[“”‘’]", line):
        return f"{hint} Use straight quotes."
    if re.search(r"=\s*[\d.]+(\s*[%a-df-zA-DF-Zµ]|,\d)", line[:200]):
        return f'{hint} Put a unit, a per cent sign or a decimal comma in quotes, as "20 km".'
    if not line.partition("=")[0].isascii():
        return f"{hint} Put a name with accents or in another script in quotes."
    return hint
