"""Each check holds the answers about a small switch against the brute force, or against physics."""

import json
import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import capacity
from benchmarks.soak.checks import at_most, overlap
from benchmarks.soak.internals import as_if
from benchmarks.soak.pairwise import Document
from capacity import InputError, LimitError, Margin, Switch
from tests.helpers import brute_force

# Bounds that need not meet are sought to this gap, by a clock that ticks when it is read.
_ROUGH_GAP, _TICKS = 1e-3, 60


def loaded(document: Document) -> tuple[Switch, brute_force.Model] | None:
    """Read a file both ways. Return None if it is refused, as the manual says that it must be."""
    try:
        switch = capacity.loads(json.dumps(document))
    except InputError as error:
        words = str(error)
    else:
        # The rounds are a choice that the manual leaves to the package.
        rounds = [supply.rounds for supply in switch.supplies]
        assert not (missed := brute_force.refusal(document, rounds)), f"not refused: {missed}"
        return switch, brute_force.Model(document, rounds)
    choices = ([rounds] * len(document["links"]) for rounds in range(3))
    expected = filter(None, (brute_force.refusal(document, rounds) for rounds in choices))
    assert any(each in words for each in expected), f"wrongly refused: {words}"
    return None


def verified(certificate: Document) -> capacity.Verification:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof.json")
        path.write_text(json.dumps(certificate))
        return capacity.verify(path)


def certificate_of(found: Margin) -> Document:
    with tempfile.TemporaryDirectory() as folder:
        capacity.save_certificate(found, path := Path(folder, "proof.json"))
        return json.loads(path.read_text())


class SmallCase:
    """A small switch, a direction in which every type that can be served counts, and the truth.

    Attributes:
        certificates: Those of the answers so far.
        tally: How often each thing was done, so that a check that never runs is noticed.
    """

    def __init__(self, document: Document, switch: Switch, model: brute_force.Model, seed: int):
        self.document, self.switch, self.model = document, switch, model
        self.rng = np.random.default_rng([6, seed])
        alone = [brute_force.support(model, unit) for unit in np.eye(len(model.types))]
        self.direction = alone * self.rng.uniform(0.5, 1, len(alone))
        self.truth = brute_force.margin(model, self.direction) if any(alone) else 0.0
        self.certificates: list[Document] = []
        self.tally = Counter[str]()

    def margin(self, switch: Switch, method: Any = "generate", exact: bool = True) -> Margin:
        if exact:
            return capacity.margin(switch, self.direction, method=method)
        with mock.patch("time.monotonic", count().__next__):
            return capacity.margin(
                switch, self.direction, method=method, gap=_ROUGH_GAP, time_limit=_TICKS
            )


def servable_types(case: SmallCase) -> None:
    """A type is called "never served" if and only if the brute force cannot serve it."""
    for i, rate in enumerate(case.direction):
        why = case.switch.why_unservable(i)
        assert (why is None) == (rate > 0), f"type {i}: {why}"


def methods(case: SmallCase) -> None:
    """Every method's bounds hold the true margin, meet if it is exact, and are certified."""
    if not case.truth:
        return
    ways = [("enumerate", "small"), ("generate", "small"), ("window", "small")]
    ways += [("generate", "large")] + [("generate", "medium")] * (not case.model.keeps)
    for method, size in ways:
        what, exact = f"{method}, as if {size}", method != "window" and size != "large"
        with as_if(size):
            try:
                found = case.margin(case.switch, method, exact)
            except (InputError, LimitError) as error:
                if not any(words in str(error) for words in _refusals(case.model, method)):
                    raise
                continue
            overlap((case.truth, case.truth), found, what)
            if exact and _must_meet(case.model, method):
                at_most(found.upper, found.lower, f"the gap of {what}")
            try:
                case.certificates.append(certificate_of(found))
            except InputError:
                if not (method == "enumerate" and case.model.pooled):
                    raise
                case.tally["enumerate, with a pool"] += 1  # Its schedule has no certificate.
                continue
            verdict = verified(case.certificates[-1])
        assert verdict.valid, f"{what}: {verdict.reason}"
        _require_enough_tries(case, found)
        case.tally[what] += 1


def _must_meet(model: brute_force.Model, method: str) -> bool:
    """Tell whether an exact method's bounds must meet. By default a pool is only bounded."""
    return not (_is_stiff(model) if method == "enumerate" else model.pooled)


def _is_stiff(model: brute_force.Model) -> bool:
    """With stored pairs and chances this far apart, the enumerated LP's bounds need not meet."""
    return model.keeps and any(sum(link.made()[1:]) < 1e-3 for link in model.links)


def _refusals(model: brute_force.Model, method: str) -> Iterator[str]:
    """Yield the words of each refusal that a method may give for this switch."""
    widths = [link.width for link in model.links]
    bottomless = (k for k in model.links if k.buffer == k.cutoff == np.inf and not k.unlimited)
    if method == "enumerate" and any(bottomless):
        yield "a buffer too deep to write out"
    if any(map(model.may_take_turns, range(len(model.types)))):
        yield "could purify only by taking turns"
    if method != "window":
        return
    if model.keeps:
        yield "keep pairs between slots"
    if model.after:
        yield "purify after the swap"
    if model.memories < sum(widths) and max(widths) > 1:
        yield "share memories among channels"


def _require_enough_tries(case: SmallCase, found: Margin) -> None:
    """No link delivers more pairs than it has tries that succeed."""
    swaps = found.boundary / case.model.q
    for j, link in enumerate(case.model.links):
        successes = link.width * (1 if "pairs" in link.keys else link.tries * link.p)
        spent = swaps @ [j in links for links in case.model.types]
        at_most(max(spent, case.switch.supplies[j].mean), successes, f"the pairs of link {j}")


def descriptions(case: SmallCase) -> None:
    """Two descriptions of the same hardware have the same margin."""
    if not case.truth:
        return
    found = case.margin(case.switch)
    for name, describe in DESCRIPTIONS.items():
        links = zip(case.document["links"], case.model.links, strict=True)
        twin = case.document | {"links": {n: describe(k, case.model) or k.keys for n, k in links}}
        if twin != case.document:
            other = case.margin(capacity.loads(json.dumps(twin)))
            overlap((found.lower, found.upper), other, name)
            case.tally[name] += 1


def _without(link: Any, *dropped: str) -> Document:
    return {key: value for key, value in link.keys.items() if key not in dropped}


_BUDGET = ("length", "attenuation", "loss", "efficiency")


def _budget_as_p(link: Any, model: brute_force.Model) -> Document | None:
    if "pairs" in link.keys or link.awaits_herald:
        return None
    return _without(link, *_BUDGET) | {"p": link.p}


def _wait_as_period(link: Any, model: brute_force.Model) -> Document | None:
    """The age that the wait gives a pair changes rates only through a floor or a target."""
    if not link.awaits_herald or model.floor or model.purification:
        return None
    return link.keys | {"period": f"{1 / link.tries} slots"}


def _attempts_as_period(link: Any, model: brute_force.Model) -> Document | None:
    if "attempts" in link.keys:
        return _without(link, "attempts") | {"period": f"{1 / link.tries} slots"}
    if "period" in link.keys and link.tries % 1 == 0 and not link.awaits_herald:
        return _without(link, "period") | {"attempts": int(link.tries)}
    return None


def _slow_clock_as_p(link: Any, model: brute_force.Model) -> Document | None:
    if link.tries >= 1 or link.awaits_herald:
        return None
    return _without(link, "period", *_BUDGET) | {"p": link.p * link.tries}


def _buffer_as_channels(link: Any, model: brute_force.Model) -> Document | None:
    if link.cutoff or "pairs" in link.keys or "buffer" not in link.keys:
        return None
    return _without(link, "buffer") | {"channels": link.width}


def _channels_as_pairs(link: Any, model: brute_force.Model) -> Document | None:
    """With a memory short, fewer channels try, but `pairs` makes the lesser of its draw."""
    if link.cutoff or model.memories < sum(each.width for each in model.links):
        return None
    if link.awaits_herald:
        return None
    return _without(link, "p", "attempts", "period", "channels", *_BUDGET) | {"pairs": link.made()}


def _floor_as_cutoff(link: Any, model: brute_force.Model) -> Document | None:
    if not model.floor or link.cutoff == np.inf:
        return None
    return link.keys | {"cutoff": f"{link.cutoff} slots"}


# Each writes a link in other keys, or returns None where it does not apply.
DESCRIPTIONS = {
    "a budget as p": _budget_as_p,
    "attempts as a period": _attempts_as_period,
    "a herald's wait as a period": _wait_as_period,
    "a slow clock as p": _slow_clock_as_p,
    "a buffer as channels": _buffer_as_channels,
    "channels as pairs": _channels_as_pairs,
    "min_fidelity as a cutoff": _floor_as_cutoff,
}
