"""The results file: resuming it, refusing it, and what other programs do to it."""

import csv
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from families import CASES
from hypothesis import given, settings
from hypothesis import strategies as st
from sweeping import PAPER, paper_scale

import capacity
import simulate
from capacity import InputError, Link, Request, Switch, read_sweep, sweep
from capacity.support import progress
from capacity.sweeps import records

SAVED = Path(__file__).parents[1] / "saved"
GRID = {"p": "0.5:1:3"}


def theory(out, vary=GRID, switch=PAPER, **options):
    return sweep(switch, vary, out=out, workers=1, **options)


def simulation(out, vary=GRID, **options):
    return simulate.sweep(PAPER, vary, out=out, workers=1, **{"slots": 1000} | options)


def refused(out, message, attempt):
    before = out.read_bytes()
    with pytest.raises(InputError, match=message):
        attempt()
    assert out.read_bytes() == before
    assert list(out.parent.iterdir()) == [out]


def test_only_missing_points_are_done(out, tmp_path):
    assert theory(out).computed == 3
    stamp = out.stat().st_mtime_ns
    assert theory(out, switch=replace(PAPER, name="Retitled")).computed == 0
    assert out.stat().st_mtime_ns == stamp
    assert theory(out, {"p": "1:0.5:5"}).computed == 2
    assert len(theory(out, {"p": [1]}).rows) == 1
    theory(tmp_path / "at-once.csv", {"p": "0.5:1:5"})
    assert out.read_bytes() == (tmp_path / "at-once.csv").read_bytes()


def test_rows_are_on_disk_as_they_finish(out):
    seen = []
    with progress.watch(lambda *_: seen.append(len(pd.read_csv(out)) if out.exists() else 0)):
        theory(out)
    assert seen == [0, 1, 2, 3]


def test_a_failed_point_is_tried_again(out, monkeypatch):
    def out_of_memory(*_):
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr("capacity.sweeps.theory._measure", out_of_memory)
        assert theory(out, {"p": [1]}).rows[0]["error"] == "MemoryError()"
    assert theory(out).failed == 0
    assert list(pd.read_csv(out).p) == [0.5, 0.75, 1]


def test_a_file_cut_at_any_byte_resumes_to_the_same_file(out):
    # The failed point's reason has this name, so some cuts fall inside a character.
    switch = Switch([Link("Zoë", 0.5)], [Request(["Zoë"], rate=0.1)])
    vary = {"Zoë.p": [0.5, 2]}
    theory(out, vary, switch)
    whole = out.read_bytes()
    for size in range(len(whole)):
        out.write_bytes(whole[:size])
        result = theory(out, vary, switch)
        assert out.read_bytes() == whole
        assert result.computed == (1 if whole[: size + 1].count(b"\n") >= 2 else 2)


def test_the_zeros_of_a_power_cut_are_dropped(out):
    theory(out)
    whole = out.read_bytes()
    out.write_bytes(whole[:-40] + bytes(500))
    assert theory(out).computed == 1
    assert out.read_bytes() == whole


def test_the_files_seed_is_used_when_none_is_given(out):
    seed = simulation(out, {"p": [0.5]}).settings["seed"]
    resumed = simulation(out)
    assert (resumed.computed, resumed.settings["seed"]) == (2, seed)
    assert resumed.rows == simulation(None, seed=seed).rows


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "made with seed = 0, and this sweep has seed = 1"),
        ({"slots": None}, "slots = 1000, and this sweep has the default slots"),
        ({"policy": "greedy"}, "policy"),
        ({"arrivals": "bernoulli"}, "arrivals"),
        ({"theory": False}, "theory"),
        ({"rates": [0.1, 0.1, 0.1]}, "another switch"),
        ({"vary": {"q": [1]}}, "varies p, and this sweep varies q"),
    ],
)
def test_another_simulation_is_refused(out, options, message):
    simulation(out, seed=0)
    out.write_bytes(out.read_bytes()[:-20])  # Not even a torn line is mended.
    refused(out, message, lambda: simulation(out, **options))


def test_another_switch_kind_or_unit_is_refused(out):
    switch = PAPER.with_settings(slot="1 ms")
    theory(out, {"rate": "0.1,0.2"}, switch)
    refused(out, "another switch", lambda: theory(out, {"rate": [1]}, switch.with_settings(q=1)))
    refused(out, "epsilon", lambda: theory(out, {"rate": [1]}, switch, epsilon=0.1))
    refused(out, "units", lambda: theory(out, {"rate": "0.1Hz"}, switch))
    refused(out, "capacity sweep, not of simulate sweep", lambda: simulation(out))


@pytest.mark.parametrize("content", [b"notes", b"p,scale\n0.5,1\n", b"PK\x03\x04", b"\n\0\xff"])
def test_someone_elses_file_is_refused(out, content):
    out.write_bytes(content)
    refused(out, "results.csv: this is", lambda: theory(out))


def test_two_files_joined_are_refused(out):
    theory(out, epsilon=0.1)
    last = out.read_text().splitlines()[-1]
    out.unlink()
    theory(out)
    out.write_text(f"{out.read_text()}{last}\n")
    refused(out, "line 5 belongs to another sweep", lambda: theory(out))


def test_a_later_format_is_refused_by_name(out):
    out.write_text("p,format,new\n0.5,3,x\n")
    refused(out, "format 3", lambda: theory(out))


def resave(out, *, encoding="utf-8", respell=str, **dialect):
    rows = list(csv.reader(out.read_text().splitlines()))
    with out.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, **dialect).writerows([map(respell, row) for row in rows])


@pytest.mark.parametrize(
    "how",
    [
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16"},
        {"lineterminator": "\r"},
        {"lineterminator": "\n,,,\n"},
        {"lineterminator": ",\n"},
        {"quoting": csv.QUOTE_ALL},
        {"respell": lambda cell: {"True": "TRUE", "False": "FALSE", "1.0": "1"}.get(cell, cell)},
    ],
)
def test_a_copy_that_lost_nothing_is_resumed(out, how):
    rows = theory(out).rows
    resave(out, **how)
    assert read_sweep(out).rows == rows
    assert theory(out, {"p": "0.5:1:5"}).computed == 2
    assert list(pd.read_csv(out).p) == [0.5, 0.625, 0.75, 0.875, 1]


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"respell": lambda cell: cell[:11] if cell.startswith("0.8") else cell}, "line 3 is not"),
        ({"respell": lambda cell: cell.replace("True", "False")}, "line 4 is not"),
        ({"respell": lambda cell: cell.replace("upper", "lower")}, "line 2 is not"),
        ({"delimiter": ";"}, "columns have been changed"),
    ],
)
def test_a_copy_that_lost_something_is_refused(out, how, message):
    theory(out)
    resave(out, **how)
    out.write_bytes(out.read_bytes().rstrip())
    refused(out, message, lambda: theory(out))


@pytest.mark.parametrize("name", ["=1+1", "@a", "-a", "+a", "'a", 'a,"b"', "a\x1b[0m", "东京"])
def test_a_name_stays_text(out, name):
    switch = Switch([Link(name, 0.5)], [Request([name], rate=0.1)])
    result = theory(out, {f"{name}.p": [0.5, 2]}, switch)
    cells = [cell for row in csv.reader(out.read_text("utf-8").splitlines()) for cell in row]
    assert not any(cell.startswith(tuple("=+-@")) or "\x1b" in cell for cell in cells)
    assert read_sweep(out).rows == result.rows


def test_a_second_sweep_on_the_same_file_is_refused(out):
    def intrude(*_):
        with pytest.raises(InputError, match="another sweep is writing") as refusal:
            theory(out)
        refusals.append(refusal)

    refusals = []
    with progress.watch(intrude):
        assert theory(out).failed == 0
    assert len(refusals) == 4
    assert list(out.parent.iterdir()) == [out]


@pytest.mark.parametrize("name", ["missing/results.csv", ".", os.devnull])
def test_a_bad_path_is_refused_before_the_work(tmp_path, name):
    with progress.watch(pytest.fail), pytest.raises(InputError, match="cannot be written"):
        theory(tmp_path / name)


def test_a_saved_capacity_sweep_opens_and_resumes(out):
    saved = read_sweep(shutil.copy(SAVED / "sweep-capacity-1.csv", out))
    assert (saved.kind, saved.varied, saved.failed) == ("capacity", ("p", "load"), 2)
    for row in saved.rows[:4]:
        assert row["scale"] == pytest.approx(paper_scale(row["p"], row["load"]))
    resumed = theory(out, {"p": [0.5, 1, 0.75], "load": [1, 2]})
    assert (resumed.computed, resumed.rows[:4]) == (2, saved.rows[:4])


def test_a_saved_simulate_sweep_opens_and_resumes(out):
    saved = read_sweep(shutil.copy(SAVED / "sweep-simulate-1.csv", out))
    assert (saved.units, saved.settings["seed"]) == ({"lab.length": "km"}, 7)
    assert list(saved.column("verdict")) == ["undecided", "unstable"]
    switch, vary = capacity.load("example:metro"), {"lab.length": "20km,100km,60km"}
    resumed = simulate.sweep(switch, vary, out=out, slots=10**8, workers=1)
    assert (resumed.computed, resumed.rows[:2]) == (1, saved.rows)
    fresh = simulate.sweep(switch, vary, slots=100, seed=7, workers=1)
    assert list(fresh.column("seed")) == list(resumed.column("seed"))


def test_rows_that_an_earlier_release_got_wrong_are_withdrawn_and_done_again(out):
    saved = read_sweep(shutil.copy(SAVED / "sweep-capacity-1-periods.csv", out))
    assert list(saved.column("feasible")) == [True, True, True]
    switch = capacity.load(CASES / "slow-clock.toml")
    with pytest.warns(UserWarning, match="wrong in 2 rows.*period of link a"):
        resumed = theory(out, {"a.period": "0.1ms,1ms"}, switch)
    assert (resumed.computed, resumed.rows[0]) == (1, saved.rows[0])
    assert list(resumed.column("scale")) == pytest.approx([4.5, 0.45])

    kept, outside, redone = read_sweep(out).rows
    assert (kept, redone) == resumed.rows
    assert outside["scale"] is None
    assert "does not divide the slot" in outside["error"]
    assert theory(out, {"a.period": "0.1ms,1ms"}, switch).computed == 0


def test_a_saved_sweep_of_format_2_opens_and_resumes(out):
    saved = read_sweep(shutil.copy(SAVED / "sweep-capacity-2.csv", out))
    assert list(saved.column("scale")) == pytest.approx([4.5, 0.45])
    switch = capacity.load(CASES / "slow-clock.toml")
    assert theory(out, {"a.period": "0.1ms,0.5ms,1ms"}, switch).computed == 1


_GOOD = (SAVED / "sweep-capacity-1.csv").read_bytes()
_EDITED = st.builds(
    lambda at, cut, new: _GOOD[:at] + new + _GOOD[at + cut :],
    st.integers(0, len(_GOOD)),
    st.integers(0, 200),
    st.binary(max_size=3) | st.sampled_from([b",", b'"', b"\n", b"9" * 5000, b"nan", b"'"]),
)


@settings(derandomize=True, max_examples=500, deadline=None, database=None)
@given(_EDITED | st.binary() | st.text().map(str.encode))
def test_any_bytes_give_true_rows_or_our_error(data):
    try:
        _, rows = records.parse(data)
    except InputError:
        return
    _, true_rows = records.parse(_GOOD)
    assert all(row == true_rows[point] for point, row in rows.items())
