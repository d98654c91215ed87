"""The plots, and the commands that save them."""

import io
import json

import numpy as np
import pytest
from sweeping import PAPER, paper_scale
from typer.testing import CliRunner

import capacity.cli
import simulate.cli
from capacity import InputError, Link, Request, Switch, plots, sweep


def simulated(vary):
    return simulate.sweep(PAPER, vary, slots=200_000, seed=0, workers=1)


def invoke(package, line):
    return CliRunner().invoke(package.cli.app, ["sweep", *line.split()], catch_exceptions=False)


@pytest.mark.parametrize(("written", "axis"), [("1:0.1:4", "linear"), ("1e-3:1:4:log", "log")])
def test_one_key_gives_a_curve(written, axis):
    ax = plots.sweep(sweep(PAPER, {"load": [1], "p": written}, workers=1))
    p, scale = ax.lines[0].get_data()
    assert (ax.get_xlabel(), ax.get_xscale(), list(p)) == ("p", axis, sorted(p))
    assert scale == pytest.approx(list(map(paper_scale, p)), rel=1e-7)


def test_two_keys_give_a_map_with_the_true_boundary():
    ax = plots.sweep(sweep(PAPER, {"p": "0.6:1:5", "load": "0.5:1.3:9"}, workers=1))
    p, load = ax.collections[1].get_paths()[0].vertices.T
    assert (p.min(), p.max()) == pytest.approx((0.6, 1))
    assert load == pytest.approx(list(map(paper_scale, p)), rel=0.01)


def test_the_simulated_curve_marks_the_threshold():
    ax = simulate.plots.sweep(simulated({"p": "0.8:1:5"}))
    marks = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert 0.8 in marks["unstable"]
    assert 1 in marks["stable"]
    assert ax.lines[-2].get_xdata() == pytest.approx([0.868246] * 2, abs=1e-3)


def test_the_map_of_verdicts_has_each_in_its_place():
    ax = simulate.plots.sweep(simulated({"p": [0.5, 1, 2], "load": [2, 0.8]}))
    stable, unstable = 0, 2
    cells = ax.collections[0].get_array().filled(np.nan)
    np.testing.assert_equal(cells, [[unstable, stable, np.nan], [unstable, unstable, np.nan]])


@pytest.mark.parametrize(
    "vary",
    [
        {"$x^$.p": [0.5]},
        {"$x^$.p": [0, 1], "load": [0, 1]},
        {"protocol": "dejmps,bbpssw", "target": [0.8, 0.9]},
        {"channels": [1, 2, 4]},
    ],
)
def test_awkward_sweeps_can_be_drawn(vary):
    switch = Switch([Link("$x^$", 0.5)], [Request(["$x^$"], rate=0.1)])
    result = simulate.sweep(switch, vary, slots=1000, seed=0, workers=1)
    for draw in (plots.sweep, simulate.plots.sweep):
        ax = draw(result)
        ax.figure.savefig(io.BytesIO(), dpi=20)
        assert ax.get_xlabel().replace("\\", "") == next(iter(vary))


def test_a_plot_says_what_it_needs():
    with pytest.raises(InputError, match="needs a Sweep"):
        plots.sweep(PAPER)
    with pytest.raises(InputError, match="simulated nothing"):
        simulate.plots.sweep(sweep(PAPER, {"p": [1]}, workers=1))


@pytest.mark.parametrize(("package", "more"), [(capacity, ""), (simulate, "--slots 1e3 --seed 0")])
def test_the_commands(package, more, out):
    plot = out.with_suffix(".png")
    line = f"example:paper --set q=1 --workers 1 --json --out {out} --plot {plot} {more}"
    done = invoke(package, f"{line} --vary p=0.7:0.8:2")
    assert done.exit_code == 0
    assert [row["feasible"] for row in json.loads(done.stdout)["rows"]] == [False, True]
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert invoke(package, f"{line} --vary p=0.7,1.1").exit_code == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--vary p", "expected KEY=VALUES"),
        ("--vary p=1 --vary p=0.5", "varied twice"),
        ("--vary p=1 --plot a.txt", "must end in"),
        ("--vary p=1 --plot a.png --out a.png", "different files"),
        ("--vary p=0,1 --vary q=0,1 --vary load=1,2 --plot a.png", "one or two keys"),
    ],
)
def test_the_command_refuses_before_the_work(line, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        invoke(capacity, f"example:paper --out a.csv {line}")
    assert not list(tmp_path.iterdir())
