"""A user's policy runs in worker processes, and a sweep resumes only if it has not changed."""

import os
import subprocess
import sys
import threading

import pytest
from sweeping import PAPER

import simulate
from capacity import InputError
from simulate.policy_digest import policy_digest

SOURCE = """
import dataclasses, functools, types
import numba, numpy as np, simulate

LIMIT, NAMES, ORDER = 1, {"a", "b", "c"}, np.array([0, 1])
helpers = types.ModuleType("helpers")
helpers.BONUS = 2

def scaled(factor):
    return lambda queue, power=3: factor * queue**power

score = scaled(4)

@numba.njit
def unused_yet(x):
    return x + 5

@functools.cache
def cached():
    return 6

class Base(simulate.Policy):
    @property
    def offset(self):
        return 7

@dataclasses.dataclass
class Own(Base):
    weight: float = 0.5
    seen: list = dataclasses.field(default_factory=list)

    def decide(self, state):
        if state.slot < 0:
            print(NAMES, helpers.BONUS, unused_yet(1), cached(), self.offset)
        up = [i for i in ORDER if state.pairs[1] and state.pairs[2 * i]]
        return sorted(up, key=lambda i: score(state.queues[i]) + state.rng.random())[-LIMIT:]

policy = Own(weight=0.25)
"""


def defined(source):
    """Run some source as a notebook would, and return its policy."""
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return namespace["policy"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= 1, {", "= 2, {"),
        ('"c"', '"d"'),
        ("[0, 1]", "[1, 0]"),
        ("BONUS = 2", "BONUS = 0"),
        ("power=3", "power=0"),
        ("scaled(4)", "scaled(0)"),
        ("x + 5", "x - 5"),
        ("return 6", "return 0"),
        ("return 7", "return 0"),
        ("0.25", "0.75"),
        ("state.queues", "state.waits"),
    ],
)
def test_a_change_to_anything_that_a_policy_uses_changes_its_digest(old, new):
    assert policy_digest(defined(SOURCE.replace(old, new))) != policy_digest(defined(SOURCE))


def test_comments_and_the_process_do_not():
    ending = "from simulate.policy_digest import policy_digest; print(policy_digest(policy))"
    command = [sys.executable, "-c", f"# A comment.\n{SOURCE}\n{ending}"]
    printed = subprocess.check_output(command, text=True, env=os.environ | {"PYTHONHASHSEED": "1"})
    assert printed.strip() == policy_digest(defined(SOURCE))


def test_a_sweep_resumes_with_the_same_policy_and_not_with_another(out):
    def sweep(policy, loads, **options):
        options |= {"slots": 300, "seed": 0, "theory": False}
        return simulate.sweep(PAPER, {"load": loads}, policy=policy, **options)

    policy = defined(SOURCE.replace("@functools.cache", ""))  # A cache cannot be pickled.
    sweep(policy, [0.5], out=out, workers=2)
    resumed = sweep(policy, [0.5, 0.7], out=out, workers=1)
    assert resumed.computed == 1
    afresh = sweep(policy, [0.5, 0.7], workers=1)
    assert resumed.column("throughput").tolist() == afresh.column("throughput").tolist()

    saved, policy.weight = out.read_bytes(), 0.3
    with pytest.raises(InputError, match='made with policy = "Own sha256'):
        sweep(policy, [0.5], out=out, workers=1)
    assert out.read_bytes() == saved


def test_a_policy_that_cannot_be_pickled_runs_only_here_and_with_no_file(out):
    lock = threading.Lock()

    def locking(queues, pairs):
        with lock:
            return []

    options = {"policy": locking, "slots": 50, "workers": 1, "theory": False}
    with pytest.raises(InputError, match=r"cannot pickle '_thread.lock'.*workers=1"):
        simulate.sweep(PAPER, {"load": [1]}, **options | {"workers": 2})
    with pytest.raises(InputError, match='could not tell if the policy "locking" had changed'):
        simulate.sweep(PAPER, {"load": [1]}, out=out, **options)
    assert simulate.sweep(PAPER, {"load": [1]}, **options).column("throughput") == [0]
