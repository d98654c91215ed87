"""Each check runs an analysis, and holds its answer against another that was found another way.

Where a margin is only bounded, a check asks that the bounds do not contradict each other.
"""

import math
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from itertools import count
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.optimize import linprog

import capacity
from capacity import InputError, LimitError, Switch
from capacity.lp.methods import Methods, servable
from capacity.lp.models.registry import model_of
from capacity.model import hardware_of
from capacity.model.link import STORAGE_KEYS
from capacity.model.swappers import swap_chances, swappers_of
from capacity.model.upgrades import with_try_probability

# Two answers agree if they are this near: the loosest accuracy that the manual promises.
AGREE = 1e-6

# Seconds for a question whose bounds need not meet. Whatever it has by then must be true.
_BRIEF = 1.0

# A switch whose oracle costs more than this, by its own count of the work, counts as a large one.
# That is about 2**21 states where no pairs are kept.
_QUICK_MICROSECONDS = 18_000

# A hurried search runs by a clock that ticks when it is read, up to this many times.
_MOST_TICKS = 2_000


class Case:
    """A switch at 90% of its proved capacity, and a clock on every question about it.

    Attributes:
        exact: Whether every answer must converge, before the cap and not by it.
        hurried: Whether each answer under test is cut short, at a seeded point of its search.
        times: The seconds that each question has taken.
    """

    def __init__(self, switch: Switch, seed: int, cap: float, hurried: bool = False) -> None:
        oracles = (model_of(g).oracle(g) for g in Methods(switch).groups(servable(switch)))
        exact = all(each.exact and each.microseconds <= _QUICK_MICROSECONDS for each in oracles)
        self.rng, self.cap, self.exact = np.random.default_rng(seed), cap, exact
        self.hurried = hurried
        self.times: list[float] = []
        self.stored = hardware_of(switch).keeps_pairs
        self.switch = switch.with_settings(load=0.9 * self.ask(capacity.margin, switch).lower)
        self.found = self.margin()
        self.types = len(switch.requests)

    def ask(self, question: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """An exact answer has the whole cap. One that may use all it gets is given a moment."""
        start = time.monotonic()
        result = question(*arguments, time_limit=self.cap if self.exact else _BRIEF, **options)
        taken = time.monotonic() - start
        self.times.append(taken)
        assert taken < self.cap, f"{question.__name__} took {taken:.1f} s"
        return result

    def answer(self, question: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Ask about the case's own switch, and see that the answer can be shown."""
        if self.hurried:
            ticks = round(_MOST_TICKS ** self.rng.random())
            with mock.patch("time.monotonic", count().__next__):
                result = question(self.switch, *arguments, time_limit=ticks, **options)
        else:
            result = self.ask(question, self.switch, *arguments, **options)
            assert result.converged or not self.exact, f"{question.__name__} did not converge"
        assert str(result)
        return result

    def margin(self, direction: Any = None, **options: Any) -> capacity.Margin:
        return self.ask(capacity.margin, self.switch, direction, **options)

    def brief_if(self, costly: bool) -> "Case":
        brief = copy(self)
        brief.exact &= not costly
        return brief

    def uneven(self) -> np.ndarray:
        return self.rng.uniform(0.2, 3, self.types)

    def minimum(self) -> np.ndarray:
        return self.switch.rates * self.rng.random(self.types) * self.rng.integers(0, 2, self.types)


def at_most(small: float, large: float, what: str, tolerance: float = AGREE) -> None:
    assert small <= large * (1 + tolerance), f"{what}: {small!r} is above {large!r}"


def overlap(ours: tuple[float, float], theirs: Any, what: str) -> None:
    at_most(ours[0], theirs.upper, what)
    at_most(theirs.lower, ours[1], what)


def margins(case: Case) -> None:
    """The margin against the LP written out, against `check`, and against its certificate."""
    found, switch = case.answer(capacity.margin), case.switch
    assert found.lower <= found.estimate <= found.upper
    assert (found.schedule.rates >= found.boundary).all()
    with suppress(LimitError):
        if len(switch.links) <= 6:
            written_out = case.brief_if(case.stored).margin(method="enumerate")
            overlap((found.lower, found.upper), written_out, "enumerate")
    for rates, wrong in ((found.lower * 0.999, False), (found.upper * 1.001, True)):
        verdict = case.ask(capacity.check, switch, switch.rates * rates).feasible
        assert verdict is not wrong
        assert verdict is not None or not case.exact
    with tempfile.TemporaryDirectory() as folder, suppress(LimitError):
        capacity.save_certificate(found, Path(folder, "proof.json"))
        verdict = capacity.verify(Path(folder, "proof.json"))
        assert verdict.valid, verdict.reason


def allocations(case: Case) -> None:
    """The least max-min rate against `margin`, and each goal's value against the others' rates."""
    weights = case.uneven()
    minimum = case.minimum() if case.rng.random() < 0.5 else np.zeros(case.types)
    values = {
        "max-min": lambda rates: (rates / weights).min(),
        "throughput": lambda rates: weights @ rates,
        "proportional": lambda rates: np.prod(rates ** (weights / weights.sum())),
    }
    # With stored pairs, the later levels of max-min can hang on digits that the oracle lacks.
    askers = dict.fromkeys(values, case) | {"max-min": case.brief_if(case.stored)}
    shares = {
        goal: asker.answer(capacity.allocate, goal, weights=weights, minimum=minimum)
        for goal, asker in askers.items()
    }
    for goal, share in shares.items():
        assert (share.rates >= minimum).all(), goal
        assert (share.schedule.rates >= share.rates).all(), goal
        for other in shares.values():
            if math.isfinite(share.gap):
                at_most(
                    values[goal](other.rates), values[goal](share.rates) * (1 + share.gap), goal
                )
    if minimum.any():
        return
    least = values["max-min"](shares["max-min"].rates)
    if math.isfinite(shares["max-min"].gap):
        overlap((least, least * (1 + shares["max-min"].gap)), case.margin(weights), "least rate")
    if shares["proportional"].converged:
        prices = weights / shares["proportional"].rates
        best = case.answer(capacity.allocate, "throughput", weights=prices)
        at_most(prices @ best.rates, weights.sum(), "proportional change", 1e-5)


def regions(case: Case) -> None:
    """The facets of the region, or of a slice, against `margin`."""
    axes, held = np.arange(case.types), np.zeros(case.types)
    sliced = case.types > 6 or (case.types > 2 and case.rng.random() < 0.3)
    if sliced:
        axes = case.rng.choice(case.types, case.rng.integers(2, 4), replace=False)
        held = np.where(np.isin(np.arange(case.types), axes), 0.0, case.switch.rates)
    # Such a region may have vertices past counting.
    pooled = hardware_of(case.switch).shares_memories
    case = case.brief_if(case.stored or (pooled and len(axes) > 4))
    region = case.answer(capacity.region, axes.tolist() if sliced else None)
    if region.note is not None:
        assert case.hurried or not case.exact, region.note
        return
    extent = region.vertices.max(axis=0)
    anywhere = extent * case.rng.random(len(axes))
    for direction in (case.switch.rates[axes], extent, anywhere, _boldest_corner(region)):
        scale = 1 / max(facet.weights @ direction / facet.bound for facet in region.facets)
        step = np.zeros(case.types)
        step[axes] = direction
        overlap((scale, scale * (1 + region.gap)), case.margin(step, start=held), "facets")


def _boldest_corner(region: capacity.Region) -> np.ndarray:
    """Look for the corner of the facets that is farthest past the vertices: a facet is missing."""
    extent = region.vertices.max(axis=0)
    facets = np.array([facet.weights * extent / facet.bound for facet in region.facets])
    objectives = np.random.default_rng(0).random((20, len(extent))) ** 3
    corners = np.array([linprog(-w, facets, np.ones(len(facets))).x for w in objectives])
    levels = (objectives @ (region.vertices / extent).T).max(axis=1)
    corner = corners[((objectives * corners).sum(axis=1) / levels).argmax()]
    return extent * np.where(corner > 1e-9, corner, 0.0)


def sensitivities(case: Case) -> None:
    """The best key's derivative and gain, and another's, against differences of margins."""
    switch, result = case.switch, case.answer(capacity.sensitivity)
    keys = [f"{name}.p" for name in switch.link_names] + [
        f"{each.name}.q" for each in swappers_of(switch)
    ]
    values = [link.try_probability for link in switch.links] + list(swap_chances(switch))
    slopes, gains = np.append(result.p, result.q), np.append(result.p_gain, result.q_gain)
    doubts = np.append(result.p_doubt, result.q_doubt)

    def raised(key: int, factor: float) -> capacity.Margin:
        value = min(1.0, values[key] * factor)
        if key < len(switch.links):
            return case.ask(capacity.margin, with_try_probability(switch, key, value), gap=1e-10)
        return case.ask(capacity.margin, switch.with_settings({keys[key]: value}), gap=1e-10)

    # The last in the ranking is often one that was ruled out without solving again.
    for each in result.improvements[:1] + result.improvements[-1:]:
        if not math.isnan(each.upper):
            better = switch.with_settings({each.key: each.improved})
            proved = result.scale * (1 + each.lower), result.upper * (1 + each.upper)
            overlap(proved, case.ask(capacity.margin, better, gap=1e-10), each.key)

    for key in {int(np.nanargmax(gains)), int(case.rng.integers(len(keys)))}:
        if math.isnan(doubts[key]):
            continue
        least, most = 1 + gains[key] - doubts[key], 1 + gains[key] + doubts[key]
        overlap((result.scale * least, result.upper * most), raised(key, 1.01), keys[key])
        step = 1e-5
        if result.converged and values[key] * (1 + step) < 1:
            nudged = raised(key, 1 + step)
            rises = nudged.lower / result.upper - 1, nudged.upper / result.scale - 1
            slope = slopes[key] * values[key] / result.scale
            assert rises[0] / step - 1e-3 <= slope <= rises[1] / step + 1e-3, keys[key]


def thresholds(case: Case) -> None:
    """A threshold by substitution: the load fits at its value, and not just past it."""
    switch = case.switch
    key = str(case.rng.choice(_keys(switch, case.rng)))
    case = case.brief_if(case.stored)  # Other values may be past the exact method's reach.
    try:
        result = case.answer(capacity.threshold, key)
    except InputError as error:
        if "the cutoffs that its links state" in str(error):  # Some value breaks min_fidelity.
            return
        raise

    def at(value: float) -> capacity.Margin:
        setting = f"{value!r} {result.unit}" if result.unit else value
        return case.ask(capacity.margin, switch.with_settings({key: setting}))

    assert result.fits != "never", f"{key}: the load fits as it is"
    if result.value is not None and (key, result.value) != ("load", 0):  # No load has no margin.
        at_most(1, at(result.value).upper, f"{key} at its threshold")
    if result.fails_at is not None:
        try:
            assert at(result.fails_at).lower < 1, f"{key} past its threshold"
        except LimitError as error:
            # At the far end of a key's range a type may be too rare to solve, so no load fits.
            if "less often than once in" not in str(error):
                raise
    if result.converged and isinstance(result.value, float) and result.value > 0:
        harder = result.value * (1 - 1e-4 if result.fits == "at least" else 1 + 1e-4)
        at_most(at(harder).lower, 1, f"{key} just past its threshold", 1e-9)


def _keys(switch: Switch, rng: np.random.Generator) -> list[str]:
    """List keys whose present value is in their range, so that some value must fit."""
    link = switch.links[rng.integers(len(switch.links))]
    own = ["p", "channels", "period" if link.period else "attempts"] if link.pairs is None else []
    own += [key for key in ("length", "loss", "efficiency") if getattr(link, key) is not None]
    if getattr(switch, "swapping", None) != "stepwise":  # Its memories are perfect.
        own += [key for key in STORAGE_KEYS if getattr(link, key) is not None]
    whole = [key for key in ("memories", "max_swaps", "min_fidelity") if getattr(switch, key)]
    if switch.min_fidelity:
        whole += ["swap_fidelity"]
    if switch.purification:
        whole += ["fidelity", "target"]
    return ["q", "load", *whole, *(f"{link.name}.{key}" for key in own)]


def projections(case: Case) -> None:
    """The projection is servable, and nothing servable is further along what is left."""
    load = case.switch.rates * case.found.upper * case.rng.uniform(1.01, 10)
    result = case.answer(capacity.project, load)
    assert result.growth.any()
    blur = 1e-8 * load.max()
    firm = np.where(result.rates > blur + 1e-90, result.rates - blur, 0.0)
    if firm.any():
        at_most(1, case.margin(firm).upper, "the projection's margin")
    if result.converged and result.growth.max() > 1e3 * blur:
        best = case.answer(capacity.allocate, "throughput", weights=result.growth)
        further = result.growth @ (best.rates - result.rates)
        assert further <= 10 * blur * np.maximum(best.rates, load).sum(), "a nearer load"


CHECKS = (margins, allocations, regions, sensitivities, thresholds, projections)
