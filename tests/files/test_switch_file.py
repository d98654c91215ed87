import itertools
import json

import pytest
from families import any_switch
from hypothesis import given
from hypothesis import strategies as st

import capacity
from capacity import InputError, LimitError, Link, Request, Switch

CLEAN = """\
[links]
"zoë" = 0.7
bob = 0.8

[[requests]]
users = ["zoë", "bob"]
q = 0.9
rate = 0.25
"""
EXPECTED = Switch([Link("zoë", 0.7), Link("bob", 0.8)], [Request(["zoë", "bob"], 0.9, 0.25)])


def all_pairs(links):
    requests = [{"users": "all", "each": 2}]
    return json.dumps({"links": {f"u{j}": 0.5 for j in range(links)}, "requests": requests})


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*Windows-1252 was assumed")
def test_any_encoding_and_line_ends(tmp_path, encoding, ending):
    (path := tmp_path / "switch.toml").write_bytes(CLEAN.replace("\n", ending).encode(encoding))
    assert capacity.load(path) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[links]", "[Links]"),
        ("rate =", "  RATE \xa0 ="),
        ('"bob"]', '" Bob "]'),
        ('["zoë"', '["zoe\u0308"'),
        ("0.7", '"70%"'),
        ("0.7", '{ P = " 0,7" }'),
        ("0.25", '"2.5e-1"'),
        ('["zoë", "bob"]', '"all"'),
    ],
)
def test_other_ways_to_write_the_same_thing(old, new):
    assert capacity.loads(CLEAN.replace(old, new)) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.7", "70", 'link "zoë": p must be from 0 to 1, not 70. For 70 per cent, write "70%"'),
        ("0.7", "70%", "in quotes"),
        ('"bob"]', '"bop"]', 'request 1: users: "bop" is not a link. Did you mean "bob"?'),
        ('"bob"]', '"zoë"]', "twice"),
        ("rate =", "rat =", 'unknown key "rat". Did you mean "rate"?'),
        ("q = 0.9", "q = 0.9\nQ = 1", 'the key "q" is given twice'),
        ("q = 0.9", "memories = 1", "Move it to the top of the file"),
        ("q = 0.9", "each = 3", "each must be from 1 to the 2 users"),
        ("0.25", '"1,250"', "could be 1250 or 1.250"),
        ("0.25", "nan", "finite"),
        ("[links]", "format = 4\nnovelty = 1\n[links]", "format 4"),
        ('"bob"]', "“bob”]", "straight quotes"),
        (CLEAN, "", "empty"),
        (CLEAN, '{"links": {"a": {"loss": null}}, "requests": []}', '"loss" is null'),
        (CLEAN, '{"links": {"a": 1,\n"a": 0}}', '"a" is given twice in one object, at line 2'),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, old, new, message):
    (path := tmp_path / "switch.toml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=r"switch\.toml: ") as error:
        capacity.load(path)
    assert message in str(error.value)


def test_each_expands_in_combination_order():
    assert capacity.loads(all_pairs(3)).request_names == ("u0-u1", "u0-u2", "u1-u2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (all_pairs(2001), "2,001 links"),
        (all_pairs(201), "20,100 request types"),
        (all_pairs(1000).replace('"each": 2', '"each": 500'), "about 1e.* request types"),
        ("a = " + "[" * 10**5, "nested"),
        ("a" + ".a" * 10**5 + " = 1", "nested"),
        (CLEAN + "#" * 2**24, "limit of 16 MB"),
    ],
    ids=["links", "types", "each", "brackets", "dots", "size"],
)
def test_limits(tmp_path, text, message):
    (path := tmp_path / "switch").write_text(text, encoding="utf-8")
    with pytest.raises(LimitError, match=message):
        capacity.load(path)


@given(any_switch(), st.sampled_from(["saved.toml", "saved.json"]))
def test_a_saved_switch_opens_equal(tmp_path, switch, name):
    capacity.save(switch, tmp_path / name)
    assert capacity.load(tmp_path / name) == switch


def test_types_that_differ_only_in_their_users_are_saved_with_each(tmp_path):
    switch = capacity.loads(all_pairs(20)).with_settings(q=0.9, rate=0.01)
    capacity.save(switch, tmp_path / "saved.toml")
    assert (tmp_path / "saved.toml").read_text().count("users") == 1
    assert capacity.load(tmp_path / "saved.toml") == switch


def test_the_most_types_with_uneven_rates_and_long_names_open_again(tmp_path):
    names = [f"Institute of Physics, building {number}" for number in range(200)]
    pairs = enumerate(itertools.combinations(names, 2), 1)
    requests = [capacity.Request(pair, rate=1 / number) for number, pair in pairs]
    switch = capacity.Switch([capacity.Link(name, 0.5) for name in names], requests)
    capacity.save(switch, tmp_path / "saved.json")
    assert capacity.load(tmp_path / "saved.json") == switch


def test_a_file_too_large_to_open_is_not_written(tmp_path, monkeypatch, paper):
    monkeypatch.setattr("capacity.files.switch_file.MAX_MEGABYTES", 1e-4)
    with pytest.raises(LimitError, match="could not be opened again"):
        capacity.save(paper, tmp_path / "saved.toml")
    assert list(tmp_path.iterdir()) == []


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch, paper):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "switch.toml").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match=r"switch\.toml: cannot be written: No space left"):
        capacity.save(paper, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
