"""What each upgrade of a switch brings: the gain ρ'/ρ − 1, where ρ' is the margin with it.

A gain is a finite difference of margins. With ρ in [L, U] and ρ' in [L', U'], it is proved to lie
between L'/U − 1 and U'/L − 1. Where those bounds do not meet, L'/L − 1 is the estimate.

Solving again is expensive, so the upgrades are taken in order of promise, while time lasts. The
chain rule gives that order, and an estimate for each smooth key that is not reached.
"""

import math
from dataclasses import dataclass

import numpy as np

from capacity.analysis.budget import Budget
from capacity.analysis.design.perturbations import MET, STOPPING, Perturbations, gap_of
from capacity.analysis.margins.bracket import bracket
from capacity.lp.bounds import Bracket
from capacity.lp.methods import Methods
from capacity.model import Switch
from capacity.model.upgrades import (
    Upgrade,
    cannot_harm,
    equivalent_rise,
    is_local,
    large_enough,
    lowers_noise,
    only_lowers_noise,
)
from capacity.support import progress
from capacity.support.errors import InputError, LimitError, SolverError
from capacity.support.results import Result

# The share by which a quantity is improved. It is large enough to move a cutoff, and to show
# through bounds that have not met.
STEP = 0.1

# Where the margin's own search ended by itself, the others will too. Each may use this share of
# the time left.
_AMPLE_SHARE = 1 / 4

# Otherwise each uses all the time that it gets. The time is cut into at most so many equal parts,
# because a few careful differences are worth more than many hasty ones.
_MOST_PARTS = 12

# One link's noise can set every link's cutoff, so it is rated as at least this gain.
_PROMISE_OF_NOISE = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Improvement(Result):
    """What one key brings when it alone is made better.

    Attributes:
        key, value, improved: The key, and its values before and after, as `--set` takes them.
        step: The difference in words, such as "10% shorter" or "one more".
        gain: The share by which the margin rises. NaN if it was not measured.
        lower, upper: The true gain is proved to lie between them. They are NaN if the margin was
            not solved again, so that any `gain` is an estimate from the derivative.
    """

    key: str
    value: float | str
    improved: float | str
    step: str
    gain: float
    lower: float
    upper: float


def improvement_of(
    upgrade: Upgrade, gain: float, lower: float = math.nan, upper: float = math.nan
) -> Improvement:
    """Put an upgrade together with what it brings."""
    key, value, improved, step, *_ = upgrade
    return Improvement(key, value, improved, step, float(gain), float(lower), float(upper))


def measure(
    perturbations: Perturbations, upgrades: list[Upgrade], budget: Budget
) -> list[Improvement]:
    """Find what each upgrade brings. One that the switch's other keys forbid is left out."""
    found = {upgrade: _without_solving(perturbations, upgrade) for upgrade in upgrades}
    waiting = [upgrade for upgrade in upgrades if math.isnan(found[upgrade].upper)]
    waiting.sort(key=lambda upgrade: -_promise(perturbations, upgrade, found[upgrade].gain))
    parts = min(len(waiting) + 1, _MOST_PARTS)

    reference = perturbations.found
    if perturbations.cut_short and not budget.spent:
        # A lower bound rises with the time that it is given, so compare it with one as hasty.
        reference = _margin_of(perturbations, None, budget.part(1 / parts))
        parts -= 1
    for done, upgrade in enumerate(waiting):
        if budget.spent or not reference.lower:
            break
        progress.report("Improving each key", done / len(waiting))
        part = budget.part(1 / max(parts, 1) if perturbations.cut_short else _AMPLE_SHARE)
        try:
            with progress.watch(None):
                found[upgrade] = _solved(perturbations, upgrade, found[upgrade], reference, part)
        except (LimitError, SolverError):
            continue  # The upgraded switch cannot be solved, so its gain stays unmeasured.
        except InputError:
            del found[upgrade]  # As with a cutoff that would break min_fidelity.
        parts -= part.ran_out  # A search that ends by itself leaves its part to the others.
    return list(found.values())


def _without_solving(perturbations: Perturbations, upgrade: Upgrade) -> Improvement:
    """Prove that an upgrade brings nothing, or else estimate its gain by the chain rule."""
    switch, found = perturbations.switch, perturbations.found
    if only_lowers_noise(switch, upgrade):
        return improvement_of(upgrade, 0.0, 0.0, 0.0)
    if upgrade.link is upgrade.swapper is None:
        return improvement_of(upgrade, math.nan)
    owner = owner_of(switch, upgrade)
    if perturbations.cannot_matter[owner] and is_local(switch, upgrade):
        # The binding cut still holds, so the margin stays under the same upper bound.
        return improvement_of(upgrade, 0.0, 0.0, gap_of(found))
    if upgrade.field == "q":
        rise = float(upgrade.improved) - float(upgrade.value)
    else:
        rise = equivalent_rise(switch, upgrade)
    return improvement_of(upgrade, perturbations.slopes[owner] * rise / found.lower)


def owner_of(switch: Switch, upgrade: Upgrade) -> int:
    """Return the position of an upgrade's link, type or node, among the p and then the q."""
    if upgrade.link is not None:
        return upgrade.link
    assert upgrade.swapper is not None
    return len(switch.links) + upgrade.swapper


def _promise(perturbations: Perturbations, upgrade: Upgrade, estimate: float) -> float:
    """Rate an upgrade for its place in the queue, given its estimated gain, which may be NaN.

    A key with no estimate is rated by what the same step in p would bring: in its own link's p, or
    in every link's if it has no link. So a second memory in a buffer is rated like a doubling.
    """
    if not math.isnan(estimate):
        return estimate
    step = 1 / upgrade.value if isinstance(upgrade.value, int) else STEP
    if upgrade.link is None:
        return step  # A margin is about proportional to all the links' p together.
    p = perturbations.switch.links[upgrade.link].try_probability
    elasticity = np.nan_to_num(perturbations.slopes[upgrade.link] * p / perturbations.found.lower)
    return max(step * float(elasticity), _PROMISE_OF_NOISE if lowers_noise(upgrade) else 0.0)


def _solved(
    perturbations: Perturbations,
    upgrade: Upgrade,
    first_order: Improvement,
    reference: Bracket,
    budget: Budget,
) -> Improvement:
    """Measure a gain by solving again. If time runs out too soon, keep the `first_order` estimate.

    `reference` is the margin of the switch as it is, found with as much effort as `budget` allows.
    """
    if (sized := large_enough(perturbations.switch, upgrade)) is None:
        return improvement_of(upgrade, 0.0, 0.0, 0.0)
    found, improved = perturbations.found, _margin_of(perturbations, sized, budget)
    least, most = improved.lower / found.upper - 1, improved.upper / found.lower - 1
    gain = improved.lower / reference.lower - 1
    if budget.ran_out and (gain < 0 or gap_of(improved) > max(2 * gap_of(reference), 0.01)):
        return first_order  # The search fell short of the reference's, so its gain is noise.
    if budget.ran_out and first_order.gain > gain:
        gain = first_order.gain  # A search that is stopped early understates the gain.
    if cannot_harm(perturbations.switch, sized):
        least = max(least, 0.0)
    if least <= STOPPING.gap and most >= 0 and (gain < 0 or most <= MET):
        gain = 0.0  # Neither a loss nor so small a gain has been shown.
    gain = min(max(gain, least), most)
    return improvement_of(sized, gain, least, most)


def _margin_of(perturbations: Perturbations, upgrade: Upgrade | None, budget: Budget) -> Bracket:
    """Bound the margin with an upgrade, or afresh with none."""
    switch, direction = perturbations.switch, perturbations.direction
    if upgrade is not None:
        if upgrade.field == "q" and not perturbations.cut_short:
            factor = float(upgrade.improved) / float(upgrade.value)
            return perturbations.margin_if_raised(owner_of(switch, upgrade), factor, budget)
        switch = upgrade.applied_to(switch)
    return bracket(Methods(switch), 0 * direction, direction, STOPPING, budget)
