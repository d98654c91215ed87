"""Each figure draws the result's own numbers, and can be rendered."""

import io
from itertools import pairwise

import numpy as np
import pytest
from families import symmetric

import simulate
from capacity import InputError, Link, Request, Switch
from simulate import plots

# Matplotlib would fail on the first name as mathematics, and leave the second out of a legend.
NAMES = (r"$\bad$", "_hidden")
SWITCH = Switch([Link("a", 0.8)], [Request(("a",), 0.9, 0.3, name) for name in NAMES], slot="2 ms")


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_a_trace_is_drawn_in_seconds_under_the_names_as_written():
    result = simulate.run(SWITCH, slots=5000, seed=0, trace=True)
    ax = plots.trace(result)
    render(ax.figure)
    assert [line.get_ydata().tolist() for line in ax.lines] == result.trace.queues.T.tolist()
    assert ax.get_xlim() == (0, pytest.approx(10))
    assert len(ax.get_legend().get_texts()) == 2


def test_a_trace_of_many_types_names_the_longest():
    result = simulate.run(symmetric(6, 0.5), slots=1000, seed=0, trace=True, backlog={"u5-u6": 999})
    labels = [text.get_text() for text in plots.trace(result).get_legend().get_texts()]
    assert labels[-2:] == ["u5-u6", "mean of the other 9"]


@pytest.mark.parametrize("time_limit", [None, 1e-9])
def test_a_validation(time_limit):
    result = simulate.validate(SWITCH, seed=0, precision=0.1, time_limit=time_limit)
    figure = plots.validation(result)
    render(figure)
    edge, _, growth = figure.axes
    assert edge.lines[0].get_xdata()[0] == pytest.approx(0.8 * 0.9 / 0.6)
    predicted, measured = growth.containers[-1].lines[0].get_data()
    assert np.array(predicted, float) == pytest.approx([0.25 * 0.36 / 0.002] * 2)
    assert np.array(measured, float) == pytest.approx(result.probes[-1].growth / 0.002)


@pytest.mark.parametrize("time_limit", [None, 1e-9])
def test_a_comparison(time_limit):
    options = {"seed": 0, "precision": 0.1, "time_limit": time_limit}
    result = simulate.compare(SWITCH, policies={NAMES[0]: "max-weight"}, **options)
    figure = plots.comparison(result)
    render(figure)
    loss = pytest.approx(100 * min(result.policies[0].share - 1, 0), nan_ok=True)
    assert figure.axes[0].patches[0].get_width() == loss
    assert "nan" not in repr(result)


def test_the_wrong_result_is_explained():
    untraced = simulate.run(SWITCH, slots=100, seed=0)
    with pytest.raises(InputError, match="trace=True"):
        plots.trace(untraced)
    with pytest.raises(InputError, match='needs a Validation, not "Run"'):
        plots.validation(untraced)


def test_long_times_do_not_run_into_each_other():
    switch = symmetric(7, 0.7, q=0.5)
    figure = plots.validation(simulate.validate(switch, seed=1, precision=0.1))
    figure.draw_without_rendering()
    for ax in figure.axes:
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
