"""Small switch files that cover every pair of hardware settings: pairwise testing.

To add a key, list its values in `SETTINGS` and give it its meaning in tests/helpers/brute_force.
"""

import math
from collections.abc import Iterable
from copy import deepcopy
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from tests.helpers import brute_force

Document = dict[str, Any]
Setting = dict[str, Any]


class Between(NamedTuple):
    """A log-uniform value, drawn afresh for each link or type so that they are uneven."""

    least: float
    most: float
    unit: str = ""

    def draw(self, rng: Generator) -> float | str:
        value = float(f"{self.least * (self.most / self.least) ** rng.random():.3g}")
        return f"{value} {self.unit}" if self.unit else value


def _values(key: str, *values: Any, **needs: Any) -> list[Setting]:
    return [{key: value, **needs} for value in values]


ORDINARY_P = Between(0.15, 0.95)
_SLOT = {"slot": "1 ms"}
# A round trip is from 0.2 to 4 slots, and the fibre is so clear that pairs are still common.
_FAR = {"length": Between(20, 400, "km"), "attenuation": "0.01 dB/km", **_SLOT}
_PURIFIED = {"protocol": "dejmps", "target": 0.85}
_NOISY = {"fidelity": Between(0.9, 0.93)}

# Each key's settings lie on both sides of the keys that it meets. A setting also has the other keys
# without which it would be refused, or would do nothing.
SETTINGS: dict[str, list[Setting]] = {
    "p": _values("p", ORDINARY_P, Between(1e-6, 1e-2), 1.0),
    "length": _values("length", Between(2, 60, "km"), Between(500, 9000, "m")),
    "attenuation": _values("attenuation", Between(0.1, 0.5, "dB/km"), length="12 km"),
    "loss": _values("loss", Between(0.5, 6, "dB")),
    "efficiency": _values("efficiency", Between(0.2, 0.9)),
    "pairs": _values("pairs", [0.3, 0.7], [0.2, 0.5, 0.3], [0.4, 0.0, 0.1, 0.5]),
    "attempts": _values("attempts", 3),
    "period": _values("period", "0.25 slots", "0.4 slots", "2.5 slots")
    + _values("period", "0.7 ms", "10 ms", **_SLOT)
    + _values("period", "round trip", "one way", **_FAR),
    "channels": _values("channels", 2, 3, 5),
    "buffer": _values("buffer", 1, 2, 4, "unlimited")
    + _values("buffer", 1, 2, 4, "unlimited", cutoff="0 slots"),
    "cutoff": _values("cutoff", "0 slots", "1 slots", "3 slots")
    + _values("cutoff", "2.5 ms", **_SLOT),
    "lifetime": _values("lifetime", Between(0.5, 1, "slots"))
    + _values("lifetime", Between(3, 300, "ms"), **_SLOT),
    "coherence": _values("coherence", "10 slots")
    + _values("coherence", "25 slots", min_fidelity=0.88),
    "dephasing": _values("dephasing", Between(10, 40, "slots"))
    + _values("dephasing", "18 slots", min_fidelity=0.88),
    "swap_fidelity": _values("swap_fidelity", Between(0.9, 0.99))
    + _values("swap_fidelity", Between(0.85, 0.99), min_fidelity=0.88),
    "min_fidelity": _values("min_fidelity", 0.6) + _values("min_fidelity", 0.84, **_NOISY),
    "fidelity": _values("fidelity", Between(0.86, 0.9), Between(0.95, 0.99)),
    "rounds": _values("rounds", 0, **_PURIFIED) + _values("rounds", 1, **_PURIFIED, **_NOISY),
    "protocol": _values("protocol", "dejmps", "bbpssw", target=0.85, **_NOISY),
    "target": _values("target", 0.7, 0.88, protocol="dejmps", **_NOISY),
    "stage": _values("stage", "before", "after", **_PURIFIED, **_NOISY),
    "slot": _values("slot", "1 ms", "0.8 ms"),
    "memories": _values("memories", 2, 3, 5, 20),
    "max_swaps": _values("max_swaps", 1, 2, 9),
    "q": _values("q", Between(0.3, 0.95), Between(1e-6, 1e-3)),
}
_OF_SWITCH = {"slot", "memories", "max_swaps", "min_fidelity"}
_OF_PURIFICATION = {"protocol", "target", "stage"}
_SOURCES = {"p", "pairs", "length", "attenuation", "loss", "efficiency"}

# Each type as the names of its links. A triangle is the least switch with an odd-set bound.
_TOPOLOGIES = (
    ["ab"],
    ["ab", "a"],
    ["ab", "ac"],
    ["ab", "ac", "bc"],
    ["ab", "ac", "bc"],
    ["ab", "bc", "abc"],
    ["ab", "cd"],
    ["ab", "bc", "cd", "ad"],
)

# A draw is repeated until the switch is allowed, serves something and has this few states.
_MOST_STATES, _DRAWS = 130, 60
_SHARE_OF_OTHER_KEYS = 0.15

# Usable pairs a slot. Where pairs are stored, the brute force was 4e-5 out at 1e-12.
_RAREST_STORED = 1e-7


def _pairs() -> list[tuple[tuple[str, Setting], tuple[str, Setting]]]:
    """List every two settings of different keys, shuffled so that any run of seeds is varied."""
    settings = [(key, setting) for key, each in SETTINGS.items() for setting in each]
    pairs = [
        ((key, one), (other_key, other))
        for (key, one), (other_key, other) in combinations(settings, 2)
        if key != other_key
    ]
    return [pairs[k] for k in np.random.default_rng(5).permutation(len(pairs))]


PAIRS = _pairs()


def small_switch(seed: int) -> Document:
    """Return a switch with no rates, whose first link has the seed's pair of settings.

    It has other keys at random. If the pair is one that is refused, so is the switch.
    """
    rng = np.random.default_rng([5, seed])
    (key, one), (other_key, other) = PAIRS[seed % len(PAIRS)]
    pair = one | other | {key: one[key], other_key: other[other_key]}
    for _ in range(_DRAWS):
        keys, users = _others(rng) | pair, _TOPOLOGIES[rng.integers(len(_TOPOLOGIES))]
        document = _switch(rng, keys, users)
        if _is_useful(document):
            return document
        if _is_always_refused(pair):
            break
    return _switch(rng, pair, ["ab"], alike=0)


def neighbour(document: Document, rng: Generator) -> Document:
    """Return the same links and types, with a key or two added, changed or dropped."""
    for _ in range(_DRAWS):
        changed = deepcopy(document)
        for key in rng.choice(list(SETTINGS), rng.integers(1, 3)).tolist():
            if key != "slot" and rng.random() < 0.3:  # Durations may need the slot.
                for table in (changed, *changed["links"].values()):
                    table.pop(key, None)
            else:
                _apply(changed, _one_of(key, rng), changed["links"], rng)
        if changed != document and _is_useful(changed):
            return changed
    return document


def _one_of(key: str, rng: Generator) -> Setting:
    return SETTINGS[key][rng.integers(len(SETTINGS[key]))]


def _others(rng: Generator) -> Setting:
    keys: Setting = {}
    for key in SETTINGS:
        # Purification, shared memories and the parts of a window all need several channels.
        if rng.random() < (0.5 if key == "channels" else _SHARE_OF_OTHER_KEYS):
            keys |= _one_of(key, rng)
    return keys


def _switch(rng: Generator, keys: Setting, users: list[str], alike: float = 0.6) -> Document:
    """Give the keys to the first link, and to each other with the chance `alike`."""
    names = sorted(set("".join(users)))
    document = {"links": {name: {} for name in names}, "requests": [{"users": [*u]} for u in users]}
    unlike = [name for name in names[1:] if rng.random() >= alike]
    for name in unlike if alike else ():
        _apply(document, _others(rng), [name], rng)
    _apply(document, keys, [name for name in names if name not in unlike], rng)
    for link in document["links"].values():
        if not _SOURCES & link.keys():
            link["p"] = ORDINARY_P.draw(rng)
    return document


def _apply(document: Document, keys: Setting, links: Iterable[str], rng: Generator) -> None:
    for key, value in keys.items():
        if key in _OF_SWITCH:
            tables = [document]
        elif key in _OF_PURIFICATION:
            tables = [document.setdefault("purification", {})]
        elif key in ("q", "swap_fidelity"):
            tables = document["requests"]
        else:
            tables = [document["links"][name] for name in links]
        for table in tables:
            table[key] = value.draw(rng) if isinstance(value, Between) else value


def _is_always_refused(pair: Setting) -> bool:
    """Tell whether the keys clash within one link, which no other key can mend."""
    refusal = brute_force.refusal(_switch(np.random.default_rng(0), pair, ["a"]))
    return refusal is not None and ("give" in refusal or "pairs describes" in refusal)


def _is_useful(document: Document) -> bool:
    """The package chooses the rounds of purification, so both of the likely choices are tried."""
    choices = [[n] * len(document["links"]) for n in range(1 + ("purification" in document))]
    if any(brute_force.refusal(document, rounds) for rounds in choices):
        return False
    models = [brute_force.Model(document, rounds) for rounds in choices]
    if not all(map(_suits_brute_force, models)):
        return False
    return any(model.can_serve(i) for model in models for i in range(len(model.types)))


def _suits_brute_force(model: brute_force.Model) -> bool:
    if any(map(model.may_take_turns, range(len(model.types)))):
        return False  # The LP refuses these.
    rare = any(0 < brute_force.mean(link.fresh()) < _RAREST_STORED for link in model.links)
    return math.prod(map(_holdings, model.links)) <= _MOST_STATES and not (model.keeps and rare)


def _holdings(link: Any) -> int:
    """Bound the number of different holdings that a link can have."""
    if link.unlimited:
        return 2
    ages = 1 if link.cutoff == math.inf else link.cutoff + 1
    return min(math.comb(link.room + ages, ages), (link.width + 1) ** ages if ages > 1 else 10**9)
