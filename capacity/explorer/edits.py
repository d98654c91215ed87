"""Reading a line of settings, and warning of what they do besides setting their keys."""

import re

from capacity.explorer.draft import Settings, field_of
from capacity.model import Switch, units
from capacity.model.settings import LINK_KEYS, find_key, replacements
from capacity.support.errors import InputError
from capacity.support.text import figure, listing, quote

_SEPARATOR = re.compile(r"[,;\s]+")


def read_settings(line: str, switch: Switch) -> Settings:
    """Split a line such as "protocol=dejmps, target=0.9" into keys and values.

    Values and names may hold spaces and commas themselves, so a key is known by being one.
    """
    whole_key, equals, last_value = line.rpartition("=")
    if not equals:
        raise InputError(f"expected KEY=VALUE, such as q=1, not {quote(line)}.")
    if _is_key(whole_key, switch):
        return [(whole_key.strip(), last_value.strip())]
    key, *middles = whole_key.split("=")
    settings = []
    for middle in map(str.strip, middles):  # Each is a value, and then the next key.
        gaps = list(_SEPARATOR.finditer(middle))
        if not gaps:
            raise InputError(f"put a comma between the settings of {quote(line)}.")
        gap = next((gap for gap in gaps if _is_key(middle[gap.end() :], switch)), gaps[-1])
        settings.append((key.strip(), middle[: gap.start()]))
        key = middle[gap.end() :]
    return [*settings, (key.strip(), last_value.strip())]


def _is_key(text: str, switch: Switch) -> bool:
    try:
        find_key(switch, text)
    except InputError:
        return False
    return True


def warning_of(settings: Settings, before: Switch, after: Switch) -> str:
    """Say what the settings took away, and how a rate with no unit was read among rates in Hz."""
    sentences = [f"This {replacement}." for replacement in replacements(before, after)]
    stated = {field_of(key) for key, _ in settings}
    changed = [(old, new) for old, new in zip(before.links, after.links, strict=True) if old != new]
    dropped = [
        key
        for key in LINK_KEYS
        if key not in stated and any(getattr(old, key) != getattr(new, key) for old, new in changed)
    ]
    if dropped:
        sentences.append(f"It dropped {listing(dropped, most=8)}, which Undo brings back.")
    bare = [text for key, text in settings if field_of(key) == "rate" and not units.has_unit(text)]
    if bare and after.slot_seconds and all(units.has_unit(each.rate) for each in before.requests):
        hertz = figure(after.per_slot(bare[0]) / after.slot_seconds)
        sentences.append(f"A rate with no unit counts requests a slot, so {bare[0]} is {hertz} Hz.")
    return " ".join(sentences)
