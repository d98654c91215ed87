"""The evidence behind an answer, as public objects.

A `Schedule` is the primal evidence for a lower bound, and an `Inequality` is the dual evidence for
an upper bound.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from capacity.lp.bounds import Cut, PolicyMixture, Witness, service_of
from capacity.lp.models.registry import by_route, model_of
from capacity.model import DecisionTable, StoredPlan, Switch
from capacity.support.arrays import Floats, frozen
from capacity.support.results import Result
from capacity.support.text import amount, count, figure, printable

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {char: f"\\{char}" for char in "&%$#_{}"}


class Schedule:
    """A static randomised policy: it depends on the links, but never on the queues.

    Attributes:
        switch: The switch that it is for.
        rates: The mean rate at which it serves each request type, given a request to serve.
    """

    def __init__(self, switch: Switch, mixtures: Sequence[PolicyMixture]) -> None:
        self.switch = switch
        self._mixtures = tuple(mixtures)
        self.rates: Floats = frozen(service_of(switch, mixtures))

    def tables(self) -> tuple[DecisionTable | StoredPlan, ...]:
        """Write the schedule out state by state, a table for each independent group of links.

        A group that keeps pairs has a `StoredPlan` for the simulator, whose form may change. In
        a network, the tables' links and types are those of its `route_switch`.
        """
        return tuple(model_of(each.group).export(each) for each in self._by_route()._mixtures)

    def _by_route(self) -> "Schedule":
        """Return the same schedule for the switch whose types are routes. A switch is its own."""
        mixtures = by_route(self._mixtures)
        return Schedule(mixtures[0].group.switch if mixtures else self.switch, mixtures)

    def __repr__(self) -> str:
        groups = count(len(self._mixtures), "group")
        served = amount(self.rates.sum(), "request")
        return f"<Schedule for {groups} of links, serving {served} a slot>"


@dataclass(frozen=True, eq=False, repr=False)
class Inequality(Result):
    """Every λ in the region has weights·λ ≤ bound. A bottleneck is one, and so is each facet.

    `requests` holds the position in the switch of the type that each weight belongs to.
    """

    weights: Floats
    bound: float
    switch: Switch = field(repr=False)
    requests: tuple[int, ...] = field(repr=False)
    _witness: Witness | None = field(default=None, repr=False)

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
        parts = []
        for factor, name, q in terms:
            term = f"[{name}]" if q == 1 else f"[{name}]/{_number(q)}"
            parts.append(term if factor == 1 else f"{_number(factor)} {term}")
        return f"{' + '.join(parts)} <= {_number(bound)}"

    def _simplest_form(self) -> tuple[list[tuple[float, str, float]], float]:
        """Return terms factor·[name]/q and a bound, in λ or in λ/q: whichever is simpler."""
        used = np.flatnonzero(self.weights)
        requests = [self.requests[k] for k in used]
        names = [self.switch.request_names[request] for request in requests]
        weights, ones = self.weights[used], np.ones(len(used))
        divisors = [q for q in (ones, self.switch.q[requests]) if q.all()]
        forms = [(q, _whole_numbers(weights * q)) for q in divisors]
        whole_forms = [(q, factors) for q, factors in forms if factors is not None]
        decimal_form = ones, weights / weights.max()
        q, factors = min(whole_forms, key=lambda form: form[1].max(), default=decimal_form)
        bound = self.bound * float(factors[0] / q[0] / weights[0])
        return list(zip(factors.tolist(), names, q.tolist(), strict=True)), bound


def bottleneck_of(cut: Cut, switch: Switch) -> Inequality:
    """Return a cut over all the switch's types as a public inequality."""
    return Inequality(
        cut.weights, cut.bound, switch, tuple(range(len(switch.requests))), cut.witness
    )


def _whole_numbers(factors: Floats) -> Floats | None:
    """Return the smallest whole numbers in these proportions, if they are small."""
    shares = factors / factors.max()
    ratios = [Fraction(share).limit_denominator(60) for share in shares.tolist()]
    if not np.allclose(np.array(ratios, dtype=float), shares, rtol=1e-9, atol=0):
        return None
    multiple = int(np.lcm.reduce([ratio.denominator for ratio in ratios]))
    return np.array([float(ratio * multiple) for ratio in ratios]) if multiple <= 60 else None


def _number(value: float) -> str:
    return figure(value, 6, commas=False)


def _latex_number(value: float) -> str:
    """Write six digits, with any exponent as a power of ten."""
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", f"{value:.6g}")
