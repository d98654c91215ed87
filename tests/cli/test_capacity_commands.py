import shlex

import pytest
import typer
from command_line import APPS, run
from families import CASES
from tolerance import near

import capacity

pytestmark = pytest.mark.usefixtures("in_empty_folder")

COMMANDS = [
    f"{name} {command}"
    for name, cli in APPS.items()
    for command in ["", *typer.main.get_command(cli.app).commands]
]


@pytest.mark.parametrize(
    ("arguments", "code", "start"),
    [
        ("example:three-users", 0, "Feasible: "),
        ("example:paper", 1, "Not feasible: "),
        ("example:paper --set q=1", 0, "Feasible: the load is 99.4%"),
        ("example:paper --rates 0.504,0,0", 1, "Not feasible: the load is 100.0%"),
        ("example:paper --rates 0.3,0,0 --epsilon 0.5 --method enumerate", 1, "Not feasible: "),
        ("example:metro --rates '1 Hz,0,0,0' --quick", 0, "Feasible: "),
        (
            f"{shlex.quote(str(CASES))}/pairs-11.json --set load=0.9 --time-limit 1e-9",
            3,
            "Undecided",
        ),
    ],
)
def test_check_leads_with_its_answer_and_exits_with_it(arguments, code, start):
    ran = run(f"capacity check {arguments}")
    assert (ran.code, ran.out[: len(start)]) == (code, start)


def test_margin_from_a_start_along_named_types():
    ran = run("capacity margin example:paper --from 0.45,0,0 --direction bob-carol=1 --json")
    assert ran.json["scale"] == near(0.8 * (0.704 - 0.5))
    assert ran.json["boundary"] == near([0.45, 0.8 * 0.204, 0])
    assert ran.json["bottleneck"]["bound"] == near(0.704)


def test_a_certificate_goes_from_margin_to_verify(in_empty_folder):
    assert run("capacity margin example:purified --certificate proof.json").code == 0
    assert run("capacity verify proof.json --json").json["valid"] is True
    altered = (in_empty_folder / "proof.json").read_bytes().replace(b'"lower": 1.', b'"lower": 2.')
    ran = run("capacity verify -", altered)
    assert (ran.code, ran.out[:10]) == (1, "Not valid:")


def test_a_table_gives_a_result_for_each_row():
    table = b"label,alice-bob,bob-carol,alice-bob-carol\nday,0.35,0.2,0.15\nnight,0.252,0,0\n"
    ran = run("capacity check example:paper --table - --json", table)
    assert ran.code == 1
    assert [row["scale"] for row in ran.json["results"]] == near([0.825153488372, 2])


@pytest.mark.parametrize("name", capacity.example_names())
@pytest.mark.parametrize("form", ["", "--json"])
def test_a_printed_example_is_a_switch_file(name, form):
    run(f"capacity example {name} {form} > mine")
    assert capacity.load("mine") == capacity.load(f"example:{name}")
    assert name in run(f"capacity example {form}").out


def test_a_switch_from_standard_input():
    assert run("capacity check -", capacity.example("three-users").encode("utf-16")).code == 0


def test_the_design_commands():
    assert len(run("capacity region example:paper --json").json["facets"]) == 4
    assert run("capacity region example:paper --latex").out.count(r"&\le") == 4
    assert run("capacity sensitivity example:paper --json").json["p"][1] == near(0.82515349 / 0.8)
    assert run("capacity threshold example:paper --vary p --json").json["value"] == near(0.86824648)
    fair = run("capacity allocate example:paper --goal throughput --weights 1,0,0 --json")
    assert fair.json["rates"] == near([0.504, 0, 0])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check nowhere.toml", "nowhere.toml: cannot be read"),
        ("check .", ".: cannot be read"),
        ("check example:papr", 'Did you mean "paper"?'),
        ("check example:paper --rates 1,2", "has 2 values"),
        ("check example:paper --rates 1Hz,0,0", "needs the length of a slot"),
        ("check example:paper --set alice.p=70", 'write "70%" or 0.7'),
        ("check example:paper --set alise.p=1", 'Did you mean "alice"?'),
        ("check example:paper --set q", "expected KEY=VALUE"),
        ("check example:paper --epsilon 0", "epsilon must be at least"),
        ("check example:paper --epsilon nan", "finite"),
        ("check example:paper --method fast", 'unknown method "fast"'),
        ("check example:paper --table t.csv --rates 1,1,1", "takes no --rates"),
        ("check - --table -", "cannot both"),
        ("margin example:paper --direction 0,0,0", "all zero"),
        ("margin example:paper --from 1,1,1", "outside the region"),
        ("margin example:paper --certificate no/proof.json", "folder does not exist"),
        ("region example:metro --plot r.png", "--axes"),
        ("region example:paper --plot r.gif", ".png, .svg or .pdf"),
        ("threshold example:paper", "--vary"),
        ("verify example:paper", "cannot be read"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(line, message):
    ran = run(f"capacity {line}")
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err


@pytest.mark.parametrize(("command", "option"), [("margin", "--certificate"), ("region", "--plot")])
def test_a_bad_output_path_is_reported_before_the_work(monkeypatch, command, option):
    monkeypatch.setattr(capacity, command, lambda *_, **__: pytest.fail("the work began"))
    assert run(f"capacity {command} example:paper {option} no/file.png").code == 2


def test_a_failure_is_never_mistaken_for_no(monkeypatch):
    monkeypatch.setattr(capacity, "check", lambda *_, **__: 1 / 0)
    ran = run("capacity check example:paper")
    assert (ran.code, ran.out) == (3, "")
    assert "internal failure" in ran.err


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(command):
    ran = run(f"{command} --help")
    assert ran.code == 0
    assert command in ran.out.partition("Example")[2]


@pytest.mark.parametrize("name", APPS)
def test_version(name):
    assert run(f"{name} --version").out.startswith("qswitch-capacity 1.")


@pytest.mark.parametrize(
    ("switch", "setting", "warning"),
    [
        ("paper", "alice.length=10km", "replaced the p of alice with the link budget"),
        ("metro", "lab.p=0.1", "replaced the link budget of lab with the p"),
        ("paper", "alice.p=0.1", None),
    ],
)
def test_a_setting_that_drops_another_key_says_so(switch, setting, warning):
    ran = run(f"capacity describe example:{switch} --set {setting}")
    assert ran.code == 0
    assert warning in ran.err if warning else not ran.err
