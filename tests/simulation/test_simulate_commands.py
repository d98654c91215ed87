"""The commands' JSON, reports and exit codes, and what is said to bad input."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from command_line import run

import simulate
from capacity import InputError

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def test_run_prints_what_the_function_returns(paper):
    ran = run(
        "simulate run example:paper --rates 0.2,0.1,0.05 --slots 1e5 --seed 3 --json "
        "--arrivals bursty --burst 5 --backlog alice-bob=9 --percentiles 50,99% --replications 2"
    )
    options = {"arrivals": "bursty", "burst": 5, "backlog": [9, 0, 0], "percentiles": [50, 99]}
    result = simulate.run(paper, [0.2, 0.1, 0.05], slots=10**5, seed=3, replications=2, **options)
    assert (ran.code, ran.json) == (0, result.to_dict())
    assert (ran.json["verdict"], ran.json["seed"], ran.json["slots"]) == ("stable", 3, 10**5)
    for key in ("arrivals", "served", "backlog", "mean_queue", "mean_wait", "growth"):
        assert len(ran.json[key]) == 3


@pytest.mark.parametrize(
    ("arguments", "code", "opening"),
    [
        ("example:three-users --slots 1e6", 0, "Stable: "),
        ("example:three-users --slots 1e5 --policy schedule --set load=0.5", 0, "Stable: "),
        ("example:paper --slots 1e5", 0, "Unstable: requests for alice-bob, "),
        ("example:paper --slots 10", 3, "Undecided: the run is too short"),
    ],
)
def test_run_leads_with_its_verdict(arguments, code, opening):
    ran = run(f"simulate run {arguments} --seed 0")
    assert ran.code == code
    assert ran.out.startswith(opening)
    assert "seed 0" in ran.out


def test_a_switch_with_a_slot_is_reported_in_seconds():
    ran = run("simulate run example:metro --set load=0.5 --seed 0")
    assert "requests a second" in ran.out
    assert "Mean wait (s)" in ran.out
    _, rate, throughput, *_ = ran.out[ran.out.index("campus-bank ") :].split()
    assert (rate, float(throughput)) == ("0.6", pytest.approx(0.6, rel=0.03))


def test_boundary():
    ran = run("simulate boundary example:paper --direction 1,0,0 --precision 10% --seed 0 --json")
    assert (ran.code, ran.json["confidence"]) == (0, 0.99)
    assert ran.json["lower"] < 0.504 < ran.json["upper"]
    assert ran.json["scale"] == pytest.approx(0.504, rel=0.1)
    assert run("simulate boundary example:paper --time-limit 1e-9").code == 3


def test_validate(in_empty_folder, paper, monkeypatch):
    line = "simulate validate example:paper --seed 0 --precision 10%"
    ran = run(f"{line} --json --plot v.svg")
    assert (ran.code, ran.json["agree"], len(ran.json["probes"])) == (0, True, 3)
    assert ran.json["theory"]["scale"] == pytest.approx(0.825153488372)
    assert ran.json["simulated"]["scale"] == pytest.approx(0.825, rel=0.1)
    assert "Theory and simulation agree" in (in_empty_folder / "v.svg").read_text()
    assert run(f"{line} --time-limit 1e-9").code == 3
    mistaken = partial(simulate.validate, against=paper.with_settings(q=1))
    monkeypatch.setattr(simulate, "validate", mistaken)
    assert run(line).code == 1


def test_compare(in_empty_folder):
    ran = run(
        "simulate compare example:paper --policies max-weight --load 50% --precision 10% "
        "--seed 0 --json --plot c.png"
    )
    (only,) = ran.json["policies"]
    assert (ran.code, ran.json["load"], only["verdict"]) == (0, 0.5, "stable")
    assert only["lower"] < 0.825153488372 < only["upper"]
    assert len(only["mean_wait"]) == 3
    assert (in_empty_folder / "c.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --slots 0", 'slots must be a whole number, 1 or more, not "0"'),
        ("run --slots many", 'slots must be a finite number, not "many"'),
        ("run --slots 1e20", "counted in 64 bits"),
        ("run --slots 1e20 --set load=1e-15 --percentiles 50", "counted in 64 bits"),
        ("run --seed -1", "seed must be a whole number, 0 or more"),
        ("run --rates 0.1,0.2", "rates has 2 values"),
        ("run --rates 1e6,0,0", "the limit is 100,000"),
        ("run --policy max-wait", 'Did you mean "max-weight"?'),
        ("run --priority alice-bob", "which is not in use"),
        ("run --policy priority --priority alice-bob,alice-bob", "is given twice"),
        ("run --arrivals bursty", "Give both, or neither"),
        ("run --arrivals bursty --burst 0.5", "burst must be from 1"),
        ("run --arrivals bernoulli --rates 2,0,0", 'the rate of "alice-bob" is 2'),
        ("run --backlog 1,2,-3", 'backlog: "alice-bob-carol"'),
        ("run --percentiles 101", "each percentile must be from 0 to 100"),
        ("run --confidence 99", 'write "99%"'),
        ("run --replications 1000", "the limit is 256"),
        ("run --workers 0", "workers must be a whole number"),
        ("run --slots 1e15 --plot queues.jpg", "must end in .png, .svg or .pdf"),
        ("boundary --direction 0,0,0", "the direction is all zero"),
        ("boundary --precision 0", "precision must be from 0.0001 to 0.5"),
        ("boundary --time-limit 0", "time_limit must be more than 0"),
        ("validate --precision 1e-4 --plot nowhere/v.png", "its folder does not exist"),
        ("compare --set q=0", "there is nothing to compare"),
    ],
)
def test_bad_input(arguments, message):
    ran = run(f"simulate {arguments} example:paper")
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arrivals": [[1, 0]]}, r"3 columns.*its shape is \(1, 2\)"),
        ({"arrivals": [[1, 0, 0], [1]]}, "or an array of counts"),
        ({"arrivals": [[1, 0, 0.5]]}, r"arrivals\[0, 2\] must be a whole number"),
        ({"arrivals": [[1, np.nan, 0]]}, r"arrivals\[0, 1\] must be a whole number"),
        ({"arrivals": [[1, 0, 0]], "rates": [1, 1, 1]}, "has its own rates"),
        ({"arrivals": [[1, 0, 0]], "slots": 5}, "has 1 row"),
        ({"arrivals": [[1, 0, 0]], "replications": 2}, "replications must be 1"),
        ({"policy": 3}, "a schedule or a function, not 3"),
    ],
)
def test_bad_input_in_python(paper, options, message):
    with pytest.raises(InputError, match=message):
        simulate.run(paper, **options)


def test_names_stay_text_in_a_report(paper):
    first, *others = paper.requests
    switch = replace(paper, requests=(replace(first, name="\x1b[31m<b>"), *others))
    result = simulate.run(switch, slots=1e5, seed=0)
    assert "\x1b" not in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()
