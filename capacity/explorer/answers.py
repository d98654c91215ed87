"""The questions that the page asks: first with a short time limit, then with longer ones."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Literal, NamedTuple

from capacity.analysis.design.sensitivity import sensitivity
from capacity.analysis.geometry.region import region
from capacity.analysis.margins.check import Check
from capacity.analysis.margins.margin import Margin
from capacity.analysis.margins.solver import Solver
from capacity.files.switch_file import dumps
from capacity.lp.bounds import relative_gap
from capacity.model import Network, Switch
from capacity.support.errors import InputError, SolverError
from capacity.support.results import Result

# Seconds for each question, round by round. With 100 users, margins under these limits were about
# a factor of two, 10% and 0.1% wide.
TIME_LIMITS = (0.5, 3.0, 15.0)

# A result, the text of the switch file, or a `Margin.ceiling`.
Found = Result | str | float | None
Axes = tuple[int, ...]
Topic = Literal["check", "margin", "slice", "first slice", "file", "ceiling", "improve"]


class Answer(NamedTuple):
    """What was found on a topic, or the error that says why nothing was."""

    topic: Topic
    result: Found | Exception


def answers(
    switch: Switch, axes: Axes, first: Switch | None = None, limits: Sequence[float] = TIME_LIMITS
) -> Iterator[Answer]:
    """Answer each topic, and "first slice" if there is a `first`. A later answer replaces one."""
    solver = Solver(switch)
    questions = _Questions(
        {
            "check": partial(_check, solver),
            "file": lambda time_limit: dumps(switch),
            "margin": solver.margin,
            "ceiling": partial(_ceiling, solver),
            "slice": partial(_slice, switch, axes),
            "improve": partial(sensitivity, switch),
        },
        gaps={},
    )
    if first is not None:
        questions.open["first slice"] = partial(_slice, first, axes)
    for limit in limits:
        yield from questions.ask("check", limit)
        yield from questions.ask("file", limit)
        yield from questions.ask("margin", limit)
        yield from questions.ask("check", limits[0])  # It gains from what the margin found.
        yield from questions.ask("ceiling", limit)
        yield from questions.ask("slice", limit)
        yield from questions.ask("first slice", limit)
        # Where even the margin needs more than a moment, a moment's gains are noise.
        if "margin" not in questions.open or limit > TIME_LIMITS[0]:
            yield from questions.ask("improve", limit)


class _Questions(NamedTuple):
    """The questions whose answers more time may still improve, and their narrowest gaps so far."""

    open: dict[Topic, Callable[..., Found]]
    gaps: dict[Topic, float]

    def ask(self, topic: Topic, limit: float) -> Iterator[Answer]:
        """Answer an open topic within `limit` seconds, and close it if the answer is final."""
        if topic not in self.open:
            return
        try:
            result: Found | Exception = self.open[topic](time_limit=limit)
        except (InputError, SolverError) as error:
            result = error
        if not _may_improve(result):
            del self.open[topic]
        if isinstance(result, Check | Margin):
            # Not every method carries on from its last search, so a later answer can be worse.
            gap = 0.0 if result.converged else relative_gap(result.lower, result.upper)
            if gap > self.gaps.get(topic, math.inf):
                return
            self.gaps[topic] = gap
        yield Answer(topic, result)


def _check(solver: Solver, time_limit: float) -> Check:
    result = solver.check(time_limit=time_limit)
    _ = result.routes, result.all_routes  # They are found when first read, which takes time.
    return result


def _ceiling(solver: Solver, time_limit: float) -> float | None:
    """Return the ceiling, which any margin has, however wide its own bounds."""
    if not isinstance(solver.switch, Network) or not solver.switch.rates.any():
        return None
    return solver.margin(time_limit=time_limit / 100).ceiling


def _slice(switch: Switch, axes: Axes, time_limit: float) -> Result:
    names = [switch.request_names[axis] for axis in axes]
    return region(switch, names if len(names) > 1 else None, time_limit=time_limit)


def _may_improve(result: Found | Exception) -> bool:
    if isinstance(result, Check):
        return not result.converged
    # A slice fails if its time ends before the other rates are shown to be servable.
    return isinstance(result, SolverError) or getattr(result, "timed_out", False)
