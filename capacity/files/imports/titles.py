"""The titles of columns and the names of attributes, as "Fibre length (km)" or "dist_m"."""

import re
from typing import NamedTuple

from capacity.files import tables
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
    **dict.fromkeys(("kilometres", "kilometers"), "km"),
    **dict.fromkeys(("metres", "meters"), "m"),
    **dict.fromkeys(("db km", "db per km"), "dB/km"),
}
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
    words = " ".join(_WORD_BREAK.split(tables.narrow(name))).strip().lower()
    if words in _MEANINGS:
        return Title(_MEANINGS[words], read_unit(bracketed))
    if words == "km":
        return Title("length", "km")
    for gap in re.finditer(r" in | ?/ ?| ", words):
        start, end = words[: gap.start()], words[gap.end() :]
        if start in _MEANINGS and (end in _UNITS or end == "per slot"):
            return Title(_MEANINGS[start], read_unit(end))
    return Title(None)


def read_unit(written: str) -> str:
    """Spell a unit as switch files do. One that is not known is left for them to refuse."""
    text = tables.narrow(written).strip("()[]-– ")
    return _UNITS.get(text.lower(), text)


def is_unit(cell: str) -> bool:
    """Tell whether a cell holds a unit alone."""
    return read_unit(cell).lower() in _UNITS or tables.rate_unit(cell) is not None
