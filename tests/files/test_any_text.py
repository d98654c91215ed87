"""Whatever text a parser is given, the result is a valid value or the project's own error."""

import json
import shlex
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from command_line import run
from hypothesis import given, settings
from hypothesis import strategies as st

import capacity
from capacity import InputError
from capacity.files.rate_table import read_rate_table
from capacity.files.switch_file import switch_to_document
from capacity.model.settings import LINK_KEYS, PURIFICATION_KEYS, REQUEST_KEYS, SWITCH_KEYS

CERTIFICATES = sorted((Path(__file__).parents[1] / "saved").glob("certificate-*.json"))
EXAMPLES = [capacity.example(name) for name in capacity.example_names()]
TABLE = "label,alice-bob,bob-carol,alice-bob-carol\nday,0.35,0.2,0.15\nnight,0.1,0,1e-3\n"
KEYS = [*LINK_KEYS, *REQUEST_KEYS, *PURIFICATION_KEYS, *SWITCH_KEYS, "load", "lab.p", "x.q"]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
more = settings(max_examples=4 * settings.default.max_examples)

pieces = st.text(max_size=6) | st.sampled_from(
    [
        *"\"'[]{}=,;.#%\\\n\t\0-",
        "1e999",
        "1e-320",
        "9" * 5000,
        "nan",
        "true",
        "0",
        "1",
        " km",
        " Hz",
    ]
)
phrases = st.lists(pieces, max_size=3).map("".join)
scalars = st.none() | st.booleans() | st.integers() | st.floats() | phrases | st.just(10**400)
json_values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(pieces, inner, max_size=2)
)


@st.composite
def edited(draw, texts):
    """Good text with a few stretches replaced."""
    text = draw(st.sampled_from(texts))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(pieces) + text[at + draw(st.integers(0, 8)) :]
    return text


@st.composite
def mutated(draw, texts):
    """A good JSON document with one value replaced, so that it gets past the syntax."""
    node = document = json.loads(draw(st.sampled_from(texts)))
    while True:
        key = draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and node[key] and draw(st.integers(0, 5))):
            node[key] = draw(json_values)
            return json.dumps(document)
        node = node[key]


def as_bytes(texts):
    return st.binary() | (st.text() | texts).map(str.encode)


DOCUMENTS = [json.dumps(switch_to_document(capacity.loads(text))) for text in EXAMPLES]


@more
@given(as_bytes(edited(EXAMPLES + DOCUMENTS) | mutated(DOCUMENTS)))
def test_switch_files(tmp_path, data):
    (path := tmp_path / "switch").write_bytes(data)
    try:
        switch = capacity.load(path)
    except InputError:
        return
    assert all(0 <= chance <= 1 for chance in [*switch.p, *switch.q])
    capacity.save(switch, path)
    assert capacity.load(path) == switch


@more
@given(as_bytes(edited([TABLE, TABLE.replace(",", ";").replace(".", ",")])))
def test_rate_tables(tmp_path, paper, data):
    (path := tmp_path / "rates.csv").write_bytes(data)
    with suppress(InputError):
        rates = np.array([rates for _, rates in read_rate_table(path, paper)])
        assert rates.shape[1] == 3
        assert ((rates >= 0) & np.isfinite(rates)).all()


@more
@given(st.data())
def test_certificates(tmp_path, data):
    texts = [path.read_text() for path in CERTIFICATES]
    (path := tmp_path / "proof").write_bytes(data.draw(as_bytes(edited(texts) | mutated(texts))))
    try:
        verdict = capacity.verify(path)
    except InputError:
        return
    assert verdict.valid == (verdict.reason is None)
    if verdict.valid:
        assert verdict.lower <= verdict.upper


@more
@given(st.sampled_from(KEYS), phrases, st.sampled_from(["metro", "purified"]))
def test_settings_on_the_command_line(key, value, example):
    ran = run(shlex.join(["capacity", "describe", f"example:{example}", f"--set={key}={value}"]))
    assert ran.code in (0, 2), ran.err


@more
@given(phrases | edited(["1 Hz,0.001,0,1e-5", "campus-bank=1Hz,campus-lab=0.1%"]))
def test_vectors_on_the_command_line(text):
    ran = run(shlex.join(["capacity", "margin", "example:metro", f"--direction={text}"]))
    assert ran.code in (0, 2), ran.err
