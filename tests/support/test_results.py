"""Every result survives being pickled and copied."""

import copy
import pickle
from dataclasses import fields

import numpy as np
import pytest

import capacity
import simulate
from capacity.support.results import Result

PAPER = capacity.load("example:paper")


def verification():
    capacity.save_certificate(capacity.margin(PAPER), "proof.json")
    return capacity.verify("proof.json")


MAKERS = {
    "allocate": lambda: capacity.allocate(PAPER),
    "check": lambda: capacity.check(PAPER, [0.1, 0.1, 0.1]),
    "check_table": lambda: capacity.check_table(PAPER, [[0.1, 0.1, 0.1], [1, 1, 1]]),
    "describe": lambda: capacity.describe(capacity.load("example:purified")),
    "enumerate": lambda: capacity.margin(PAPER, method="enumerate"),
    "link_states": lambda: capacity.link_states(PAPER),
    "margin": lambda: capacity.margin(capacity.load("example:few-memories")),
    "project": lambda: capacity.project(PAPER),
    "region": lambda: capacity.region(PAPER),
    "run": lambda: simulate.run(PAPER, slots=1000, seed=0, trace=True),
    "sensitivity": lambda: capacity.sensitivity(PAPER),
    "sweep": lambda: capacity.sweep(PAPER, {"p": [0.5, 1]}, workers=1),
    "table": lambda: capacity.check(PAPER, [0.1, 0.1, 0.1]).table(),
    "threshold": lambda: capacity.threshold(PAPER, "p"),
    "verify": verification,
}


@pytest.mark.usefixtures("in_empty_folder")
@pytest.mark.parametrize("name", MAKERS)
def test_a_copy_says_the_same_and_is_as_frozen(name):
    result = MAKERS[name]()
    assert isinstance(result, Result)
    report = repr(result)
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result), copy.copy(result)):
        assert (twin.to_dict(), repr(twin)) == (result.to_dict(), report)
        for field in fields(result):
            value = getattr(twin, field.name)
            assert type(value) is type(getattr(result, field.name))
            assert not (isinstance(value, np.ndarray) and value.flags.writeable)


def test_a_sweeps_rows_stay_read_only():
    twin = pickle.loads(pickle.dumps(MAKERS["sweep"]()))
    with pytest.raises(TypeError):
        twin.rows[0]["scale"] = 2


def test_a_copied_schedule_decides_as_before():
    result = MAKERS["check"]()
    assert pickle.loads(pickle.dumps(result)).table().to_dict() == result.table().to_dict()
