"""The titles of columns and the names of attributes, as "Fibre length (km)" or "dist_m"."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from capacity.files import tables
from capacity.model import values
from capacity.model.settings import LINK_KEYS

_SYNONYMS = {
    "name": "user, link, node, site, label, link name, user name, node name, site name, location",
    "length": "distance, dist, len, fibre length, fiber length, link length, fibre, fiber",
    "loss": "insertion loss, extra loss",
    "attenuation": "fibre attenuation, fiber attenuation",
    "p": "probability, success probability",
    "from": "source, src, origin, a, node 1, node a, user 1, user a, site 1, site a",
    "to": "destination, dst, dest, target, b, node 2, node b, user 2, user b, site 2, site b",
    "rate": "traffic, demand, load, requests, value, weight",
    "latitude": "lat",
    "longitude": "lon, lng, long",
    "id": "id",
}
_MEANINGS = {
    **{word: meaning for meaning, words in _SYNONYMS.items() for word in words.split(", ")},
    **{meaning: meaning for meaning in (*_SYNONYMS, *LINK_KEYS)},
}
_UNITS = {
    **{unit.casefold(): unit for unit in ("km", "m", "dB", "dB/km", "dB/m", "Hz", "kHz", "%")},
    **{unit: unit for unit in ("s", "ms", "us", "µs", "ns", "slots", "mi", "miles", "ft")},
    **dict.fromkeys(("kilometres", "kilometers", "kilometre", "kilometer", "kms"), "km"),
    **dict.fromkeys(("metres", "meters", "metre", "meter"), "m"),
    **dict.fromkeys(("db km", "db per km"), "dB/km"),
}
_UNITS_OF = {"length": ("km", "m", "mi", "miles", "ft"), "loss": ("dB",)}
_UNITS_OF["attenuation"] = ("dB/km", "dB/m")

# A unit inside a heading. One that follows a number belongs to it, as in "The 10 MHz source".
_AFTER_NO_NUMBER = r"(?<![^\W_])(?<!\d )"
_IN_HEADING = {
    "rate": re.compile(
        rf"{_AFTER_NO_NUMBER}(?:[kmg]?hz|s\^?-1|(?:(?:1|req\.?|requests?|pairs?) ?/ ?|per )"
        r"(?:slot|s|sec|second|ms|min|minute|h|hour|day))(?![^\W_])|(?:(?<=[(\[])|(?<=in ))%",
        re.IGNORECASE,
    ),
    "length": re.compile(
        rf"{_AFTER_NO_NUMBER}(?<!/)(?<!per )(?:(?i:km|(?:kilo)?met(?:re|er)s|miles)"
        r"|(?:(?<=[(\[])|(?<=in )|(?<=: ))(?:m|mi|ft))(?![\w/])"
    ),
}
_WITH_WORD = re.compile(rf"({values.NUMBER}) ?([A-Za-z]+)")
_WORD_BREAK = re.compile(r"[\s_,-]+|(?<=[a-z]{2})(?=[A-Z\d])")


class Title(NamedTuple):
    """What a title means, such as "length" or "from", and the unit that it states, if any."""

    meaning: str | None
    unit: str = ""


def read_title(title: str) -> Title:
    """Understand a title in any letter case, with its unit in brackets or as its last word.

    >>> read_title("Fibre length [metres]"), read_title("distanceKm").unit
    (Title(meaning='length', unit='m'), 'km')
    """
    name, bracketed = tables.split_title(title[:100])
    words = _words(name)
    if words in _MEANINGS:
        return Title(_MEANINGS[words], read_unit(bracketed))
    if words == "km":
        return Title("length", "km")
    for gap in re.finditer(r" in | ?/ ?| ", words):
        start, end = words[: gap.start()], words[gap.end() :]
        if start in _MEANINGS and (end in _UNITS or end == "per slot"):
            return Title(_MEANINGS[start], read_unit(end))
    return Title(None)


def _words(title: str) -> str:
    return " ".join(_WORD_BREAK.split(tables.narrow(title))).strip().lower()


def unit_title(title: str) -> str | None:
    """Return whose units a column holds: "length" for "Length unit", "" for "Unit", else None."""
    match = re.fullmatch(r"(.*?) ?\b(?:units?|uom)(?: of (.*))?", _words(title[:100]))
    if match is None:
        return None
    whose = match[1] or match[2] or ""
    return "" if whose in ("", "measure", "measurement") else _MEANINGS.get(whose)


def units_in(headings: Iterable[str], kind: str) -> dict[str, str]:
    """Return the units of a "rate" or a "length" that headings state, each with its heading.

    >>> units_in(["Traffic in kHz", "rate_Hz", "The 10 MHz source", "Mbit/s"], "rate")
    {'kHz': 'Traffic in kHz', 'Hz': 'rate_Hz'}
    """
    return {
        read_unit(written): heading
        for heading in headings
        for written in _IN_HEADING[kind].findall(tables.narrow(heading[:999]).replace("_", " "))
    }


def read_unit(written: str) -> str:
    """Spell a unit as switch files do. One that is not known is left for them to refuse."""
    text = tables.narrow(written).strip("()[]-– ")
    return _UNITS.get(text.lower(), text)


def quantity(cell: str, unit: str) -> str:
    """Return a value as a switch file has it: with its own unit respelt, or else its column's."""
    match = _WITH_WORD.fullmatch(tables.with_unit(cell, unit))
    return f"{match[1]} {read_unit(match[2])}" if match else tables.with_unit(cell, unit)


def is_unit(cell: str, of: str | None = None) -> bool:
    """Tell whether a cell holds a unit alone, and one of the quantity `of` if that is given."""
    if of is None:
        return read_unit(cell).lower() in _UNITS or tables.rate_unit(cell) is not None
    if of == "rate":
        return tables.rate_unit(cell) is not None
    return read_unit(cell) in _UNITS_OF.get(of, ())
