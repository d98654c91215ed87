"""Inequalities that every servable load obeys, and what they mean in the user's names."""

import re
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from capacity.analysis.description import limits_of
from capacity.lp.bounds import Cut
from capacity.model import Switch
from capacity.support.arrays import Floats
from capacity.support.results import Result
from capacity.support.text import listing, paragraph, printable

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {char: f"\\{char}" for char in "&%$#_{}"}


@dataclass(frozen=True, eq=False, repr=False)
class Inequality(Result):
    """Every λ in the region has weights·λ ≤ bound. A bottleneck is one, and so is each facet.

    `requests` holds the position in the switch of the type that each weight belongs to.
    """

    weights: Floats
    bound: float
    switch: Switch = field(repr=False)
    requests: tuple[int, ...] = field(repr=False)

    def latex(self) -> str:
        """Return the inequality for a LaTeX formula."""
        terms, bound = self._simplest_form()
        parts = []
        for factor, name, q in terms:
            rate = rf"\lambda_{{\text{{{''.join(_LATEX.get(c, c) for c in printable(name))}}}}}"
            term = rate if q == 1 else rf"\frac{{{rate}}}{{{_latex_number(q)}}}"
            parts.append(term if factor == 1 else rf"{_latex_number(factor)}\,{term}")
        return rf"{' + '.join(parts)} \le {_latex_number(bound)}"

    def _report(self) -> str:
        terms, bound = self._simplest_form()
        parts = [
            f"{f'{factor:.6g} ' * (factor != 1)}[{name}]{f'/{q:.6g}' * (q != 1)}"
            for factor, name, q in terms
        ]
        return f"{' + '.join(parts)} <= {bound:.6g}"

    def _simplest_form(self) -> tuple[list[tuple[float, str, float]], float]:
        """Return terms factor·[name]/q and a bound, in λ or in λ/q: whichever is simpler."""
        used = np.flatnonzero(self.weights)
        requests = [self.requests[k] for k in used]
        names = [self.switch.request_names[request] for request in requests]
        weights, ones = self.weights[used], np.ones(len(used))
        forms = [(q, _whole(weights * q)) for q in (ones, self.switch.q[requests]) if q.all()]
        whole = [(q, factors) for q, factors in forms if factors is not None]
        q, factors = min(whole, key=lambda f: f[1].max(), default=(ones, weights / weights.max()))
        bound = self.bound * float(factors[0] / q[0] / weights[0])
        return list(zip(factors.tolist(), names, q.tolist(), strict=True)), bound


def bottleneck_of(cut: Cut, switch: Switch) -> Inequality:
    """Return a cut over all the switch's types as a public inequality."""
    return Inequality(cut.weights, cut.bound, switch, tuple(range(len(switch.requests))))


def explain(bottleneck: Inequality, rates: Floats | None) -> str:
    """Say which types compete for what, and how `rates` stand against that."""
    switch, used = bottleneck.switch, np.flatnonzero(bottleneck.weights)
    names = listing([switch.request_names[i] for i in used], most=4)
    if bottleneck.bound == 0:
        why = switch.why_unservable(int(used[0]))
        return paragraph(f"Bottleneck: {names} can never be served: {why}.")

    needs = [set(switch.request_links[i]) for i in used]
    shared, touched = set.intersection(*needs), set.union(*needs)
    if len(used) == 1:
        cause = f"{names} alone, on {_links(switch, shared)}"
    elif shared:
        cause = f"{names} {'both' if len(used) == 2 else 'all'} need {_links(switch, shared)}"
    else:
        cause = f"{names} compete for {_links(switch, touched)}"
    if limits := limits_of(switch):
        cause += f", with {listing(limits)}"

    seconds = switch.slot_seconds
    unit = "swaps a slot" if seconds is None else "swaps a second"
    alike = np.allclose(bottleneck.weights[used] * switch.q[used], 1.0, rtol=1e-6, atol=0)
    who = "It" if len(used) == 1 else "Together they" if alike else "Counted by weight, they"
    most = bottleneck.bound / (seconds or 1)
    if rates is None:
        return paragraph(f"Bottleneck: {cause}. {who} can have at most {most:.4g} {unit}.")
    need = float(bottleneck.weights @ rates) / (seconds or 1)
    digits = next((n for n in range(3, 10) if f"{need:.{n}g}" != f"{most:.{n}g}"), 3)
    return paragraph(
        f"Bottleneck: {cause}. {who} need{'s' * (len(used) == 1)} {need:.{digits}g} {unit}, and at "
        f"most {most:.{digits}g} are possible."
    )


def weight_column(bottleneck: Inequality) -> dict[str, list[float]]:
    """Return a column of each swap's weight, if `explain` speaks of weights."""
    gains = bottleneck.weights * bottleneck.switch.q
    alike = bottleneck.bound == 0 or np.allclose(gains[gains > 0], 1.0, rtol=1e-6, atol=0)
    return {} if alike else {"weight": gains.tolist()}


def _links(switch: Switch, links: set[int]) -> str:
    return f"link{'s' * (len(links) > 1)} {listing([switch.link_names[j] for j in sorted(links)])}"


def _whole(factors: Floats) -> Floats | None:
    """Return the smallest whole numbers in these proportions, if they are small."""
    shares = factors / factors.max()
    ratios = [Fraction(share).limit_denominator(60) for share in shares.tolist()]
    if not np.allclose(np.array(ratios, dtype=float), shares, rtol=1e-9, atol=0):
        return None
    multiple = int(np.lcm.reduce([ratio.denominator for ratio in ratios]))
    return np.array([float(ratio * multiple) for ratio in ratios]) if multiple <= 60 else None


def _latex_number(value: float) -> str:
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", f"{value:.6g}")
