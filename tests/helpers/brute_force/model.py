"""What a switch file's keys mean, from docs/hardware.md and docs/storage.md."""

import math
from collections import defaultdict
from dataclasses import asdict
from functools import cache, cached_property, lru_cache
from itertools import count, product

BUDGET = {"length", "attenuation", "loss", "efficiency"}
UNITS = {"km": 1, "m": 1e-3, "dB": 1, "dB/km": 1, "dB/m": 1e3, "s": 1, "ms": 1e-3, "us": 1e-6}

# The seconds that a try takes for each kilometre of the link.
WAITS = {"round trip": 2 / 200_000, "one way": 1 / 200_000}

# An unlimited buffer of pairs that get lost is cut where it is this seldom full.
SELDOM = 1e-10


def quantity(text):
    number, unit = text.split()
    return float(number) * UNITS[unit]


def purified(protocol, fidelity, rounds):
    """Each round's chance of success, and the fidelity at the end."""
    successes, (a, b, c, d) = [], (fidelity, *[(1 - fidelity) / 3] * 3)
    for _ in range(rounds):
        n = (a + b) ** 2 + (c + d) ** 2
        a, b, c, d = (a * a + b * b) / n, 2 * c * d / n, (c * c + d * d) / n, 2 * a * b / n
        if protocol == "bbpssw":
            b = c = d = (1 - a) / 3
        successes.append(n)
    return tuple(successes), a


def swapped(one, other):
    return one * other + (1 - one) * (1 - other) / 3


def after_noisy_swap(fidelity, swap_fidelity, users):
    """A swap that goes wrong leaves each of the users' 2ⁿ GHZ states as likely as any other."""
    wrong = (1 - swap_fidelity) / 0.75
    return (1 - wrong) * fidelity + wrong / 2**users


def errors_after(fidelity, depolarised, dephased):
    """A pair's chance of each error (bit flip, phase flip), after so many time constants of each.

    Depolarising replaces the pair by a random one. Dephasing replaces its phase by a random one.
    """
    errors = dict.fromkeys(product((0, 1), repeat=2), (1 - fidelity) / 3) | {(0, 0): fidelity}
    kept = math.exp(-depolarised)
    errors = {error: kept * chance + (1 - kept) / 4 for error, chance in errors.items()}
    flip = -math.expm1(-dephased) / 2
    return {(x, z): (1 - flip) * errors[x, z] + flip * errors[x, 1 - z] for x, z in errors}


def ghz(pairs):
    """The chance that all bits flip or none does, and that the phase flips are even in number."""
    total = 0.0
    for x in (0, 1):
        even, odd = 1.0, 0.0
        for errors in pairs:
            even, odd = (
                even * errors[x, 0] + odd * errors[x, 1],
                odd * errors[x, 0] + even * errors[x, 1],
            )
        total += even
    return total


def binomial(tries, chance):
    return [math.comb(tries, n) * chance**n * (1 - chance) ** (tries - n) for n in range(tries + 1)]


@lru_cache(maxsize=4096)
def survivors(chances, successes):
    """The chance of each number of pairs that the rounds leave, given the chances of 0, 1, 2, …"""
    left = dict(enumerate(chances))
    for success in successes:
        before, left = left, defaultdict(float)
        for pairs, chance in before.items():
            for kept, share in enumerate(binomial(pairs // 2, success)):
                left[kept] += chance * share
    return {pairs: chance for pairs, chance in left.items() if chance}


def mean(chances):
    return sum(pairs * chance for pairs, chance in chances.items())


class Link:
    """One link, in slots. What it holds is a tuple of ages, oldest first."""

    def __init__(self, keys, document, rounds):
        def slots(key):
            if key not in keys:
                return math.inf
            if keys[key] in WAITS:
                return WAITS[keys[key]] * quantity(keys["length"]) / quantity(document["slot"])
            if "slot" in keys[key]:
                return float(keys[key].split()[0])
            return round(quantity(keys[key]) / quantity(document["slot"]), 12)

        self.keys = keys
        self.lifetime, self.coherence = slots("lifetime"), slots("coherence")
        self.dephasing = slots("dephasing")
        self.awaits_herald = keys.get("period") in WAITS
        self.head_start = slots("period") if self.awaits_herald else 0
        self.cutoff = math.floor(slots("cutoff")) if "cutoff" in keys else math.inf
        if "min_fidelity" not in document and not keys.keys() & {"buffer", "lifetime", "cutoff"}:
            self.cutoff = 0
        self.channels = len(keys["pairs"]) - 1 if "pairs" in keys else keys.get("channels", 1)
        buffer = keys.get("buffer", self.channels)
        self.buffer = math.inf if buffer == "unlimited" else buffer
        self.width = min(self.channels, self.buffer)
        self.tries = 1 / slots("period") if "period" in keys else keys.get("attempts", 1)
        protocol = document.get("purification", {}).get("protocol")
        self.fidelity = keys.get("fidelity", 1.0)
        if protocol:  # It starts at the herald, from a Werner pair of the fidelity that is left.
            self.fidelity, self.head_start = self.errors(0)[0, 0], 0
        self.successes, self.fidelity = purified(
            protocol, self.fidelity, keys.get("rounds", rounds)
        )
        self.fresh, self.next_slot = cache(self._fresh), cache(self._next_slot)

    def errors(self, age):
        """The chances of a usable pair's errors, so many slots after its herald."""
        time = self.head_start + age
        return errors_after(self.fidelity, time / self.coherence, time / self.dephasing)

    @cached_property
    def p(self):
        """The chance that one try succeeds."""
        keys = {"length": "0 km", "attenuation": "0.2 dB/km", "loss": "0 dB"} | self.keys
        decibels = quantity(keys["length"]) * quantity(keys["attenuation"]) + quantity(keys["loss"])
        return keys.get("p", keys.get("efficiency", 1.0) * 10 ** (-decibels / 10))

    @cached_property
    def chance(self):
        """1 − (1 − p)^⌊n⌋·(1 − (n − ⌊n⌋)·p), summed over the try that succeeds first."""
        whole, p = math.floor(self.tries), self.p
        return p * (sum((1 - p) ** k for k in range(whole)) + (self.tries % 1) * (1 - p) ** whole)

    @property
    def unlimited(self):
        return self.buffer == self.cutoff == self.lifetime == math.inf

    def made(self, free=math.inf):
        """The chances of 0, 1, 2, … pairs before purification, with so many memories free."""
        most = min(self.width, free)
        if "pairs" in self.keys:
            return [*self.keys["pairs"][:most], sum(self.keys["pairs"][most:])]
        return binomial(most, self.chance)

    def _fresh(self, free=math.inf):
        return survivors(tuple(self.made(free)), self.successes)

    @cached_property
    def room(self):
        """The most pairs that it holds."""
        if self.unlimited or min(self.buffer, self.cutoff) < math.inf:
            return min(self.buffer, (self.cutoff + 1) * self.width)
        # With none spent, the factorial moments of the pairs held are at most a Poisson count's.
        held = mean(dict(enumerate(self.made()))) / -math.expm1(-1 / self.lifetime)
        logs = (n * math.log(held) - math.lgamma(n + 1) for n in count())
        return self.width + next(n for n, log in enumerate(logs) if log < math.log(SELDOM))

    def aged(self, kept):
        """The chance of each holding that the ages `kept` leave at the start of the next slot."""
        left, loss = {(): 1.0}, -math.expm1(-1 / self.lifetime)
        for age in kept:
            if age < self.cutoff:
                before, left = left, defaultdict(float)
                for ages, chance in before.items():
                    # With no cutoff, ages make no difference.
                    left[(*ages, age + 1 if self.cutoff < math.inf else 0)] += chance * (1 - loss)
                    left[ages] += chance * loss
        return {ages: chance for ages, chance in left.items() if chance}

    def joined(self, ages, memories):
        """The chance of each holding, after it has tried with so many free memories."""
        fresh = self.fresh(min(memories, self.room - len(ages)))
        return {ages + (0,) * pairs: chance for pairs, chance in fresh.items()}

    def _next_slot(self, kept, memories):
        """The chance of each holding, a slot after it has kept the ages `kept`."""
        found = defaultdict(float)
        for left, chance in self.aged(kept).items():
            for ages, share in self.joined(left, memories).items():
                found[ages] += chance * share
        return {ages: chance for ages, chance in found.items() if chance}


class Model:
    """A switch. A link that states no `rounds` has those given here, or none."""

    def __init__(self, document, rounds=None):
        names = list(document["links"])
        stated = [k if isinstance(k, dict) else {"p": k} for k in document["links"].values()]
        rounds = rounds or [0] * len(names)
        self.links = [Link(keys, document, n or 0) for keys, n in zip(stated, rounds, strict=True)]
        self.types = [[names.index(user) for user in r["users"]] for r in document["requests"]]
        self.q = [request.get("q", 1.0) for request in document["requests"]]
        self.swap_fidelity = [request.get("swap_fidelity", 1.0) for request in document["requests"]]
        self.memories = document.get("memories", math.inf)
        self.max_swaps = document.get("max_swaps", math.inf)
        self.purification = document.get("purification", {})
        self.after = self.purification.get("stage") == "after"
        self.floor = document.get("min_fidelity", 0)
        if self.floor:
            common = self._common_cutoff()
            for link in self.links:
                link.cutoff = link.cutoff if "cutoff" in link.keys else common
        self.keeps = any(link.cutoff for link in self.links)
        self.pooled = self.keeps and self.memories < math.inf
        if self.pooled:
            for link in self.links:  # Every pair held occupies one of the pool's memories.
                link.buffer = min(link.buffer, self.memories)
        self.served = cache(self._served)

    def _common_cutoff(self):
        def will_do(age):
            return all(self.oldest_fidelity(i, age) >= self.floor for i in range(len(self.types)))

        return math.inf if will_do(1e15) else next(age for age in count() if not will_do(age + 1))

    def fidelity(self, i, ages):
        """That of the GHZ state which type i gets from pairs of these ages."""
        links = [self.links[j] for j in self.types[i]]
        pairs = [link.errors(age) for link, age in zip(links, ages, strict=True)]
        return after_noisy_swap(ghz(pairs), self.swap_fidelity[i], len(links))

    def oldest_fidelity(self, i, common):
        links = [self.links[j] for j in self.types[i]]
        return self.fidelity(i, [k.cutoff if "cutoff" in k.keys else common for k in links])

    def fresh_fidelity(self, i):
        return self.fidelity(i, [0] * len(self.types[i]))

    def pair_fidelity(self, i):
        """What the target is held against."""
        if self.after and len(self.types[i]) == 1:
            return self.fresh_fidelity(i)
        poorest = sorted(self.links[j].fidelity for j in self.types[i])[:2]
        return after_noisy_swap(swapped(poorest[0], poorest[-1]), self.swap_fidelity[i], 2)

    def _served(self, i, swaps):
        """The mean requests served by so many swaps of type i in a slot."""
        if self.fresh_fidelity(i) < self.floor:
            return 0.0
        for rounds in range(8 if self.after else 1):
            protocol = self.purification.get("protocol")
            successes, reached = purified(protocol, self.pair_fidelity(i), rounds)
            if reached >= self.purification.get("target", 0):
                return mean(survivors(tuple(binomial(swaps, self.q[i])), successes))
        return 0.0

    def can_serve(self, i):
        """Whether type i, with the switch to itself, is ever served."""
        links = [self.links[j] for j in self.types[i]]
        most = min(self.max_swaps, *(max(link.fresh()) for link in links))
        swaps = next((n for n in range(1, most + 1) if self.served(i, n)), None)
        if swaps is None:
            return False
        fewest = (next(n for n in count(1) if max(link.fresh(n)) >= swaps) for link in links)
        return sum(fewest) <= self.memories or self.may_take_turns(i)

    def may_take_turns(self, i):
        """Whether the pool is too small for type i's links to purify at once, but not in turn."""
        links = [self.links[j] for j in self.types[i]]
        at_once = sum(2 ** len(link.successes) for link in links)
        return any(link.cutoff for link in links) and len(links) <= self.memories < at_once

    def allocations(self, held):
        """Each way to give out free memories of the pool, when the links hold these ages."""
        links = zip(self.links, held, strict=True)
        counts = [range(1 + min(link.width, link.room - len(ages))) for link, ages in links]
        free = self.memories - sum(map(len, held))
        return [given for given in product(*counts) if sum(given) <= free]

    def trials(self):
        """Each way to give the links as many memories as there are."""
        widths = tuple(link.width for link in self.links)
        if self.memories >= sum(widths):
            return [widths]
        return [t for t in product(*(range(n + 1) for n in widths)) if sum(t) == self.memories]


def refusal(document, rounds=None):
    """Words of the error that these keys must meet together, or None if they may be combined."""
    for keys in document["links"].values():
        tries, channels = keys.get("attempts", 1), keys.get("channels", 1)
        if ("p" in keys) + ("pairs" in keys) + bool(BUDGET & keys.keys()) != 1:
            return "give one of p, pairs, or a link budget"
        if "attenuation" in keys and "length" not in keys:
            return "attenuation needs a length"
        if "pairs" in keys and (tries > 1 or channels > 1 or "period" in keys):
            return "pairs describes the whole slot"
        if "period" in keys and tries > 1:
            return "give period or attempts, not both"
    for keys in document["links"].values():
        if keys.get("period") in WAITS and not ("length" in keys and "slot" in document):
            return "needs the length of a slot" if "length" in keys else "needs a length"
    model = Model(document, rounds)
    types = range(len(model.types))
    if not model.purification and any(link.successes for link in model.links):
        return "the switch has no purification"
    if model.after and (model.keeps or model.floor):
        return 'stage = "after" cannot be combined with stored pairs'
    if any(model.oldest_fidelity(i, 0) < model.floor <= model.fresh_fidelity(i) for i in types):
        return "cannot be met: the cutoffs that its links state"
    groups = (i for i in types if len(model.types[i]) > 2)
    if model.after and any(model.pair_fidelity(i) < model.purification["target"] for i in groups):
        return 'stage = "after" purifies only pairs'
    return None


def model_of(switch, rounds=None):
    if isinstance(switch, Model):
        return switch
    if isinstance(switch, dict):
        return Model(switch, rounds)
    return Model(_stated_keys(switch), rounds or [supply.rounds for supply in switch.supplies])


@lru_cache(maxsize=4)
def _stated_keys(switch):
    def stated(pairs):
        return {key: value for key, value in pairs if value is not None}

    document = asdict(switch, dict_factory=stated)
    return document | {"links": {link["name"]: link for link in document["links"]}}
