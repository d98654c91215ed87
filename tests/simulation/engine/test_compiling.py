"""With numba switched off, every kernel runs as plain Python and gives the same run."""

import os
import subprocess
import sys

PROGRAM = """
from itertools import combinations
import capacity, simulate

paper = capacity.load("example:paper")
def pairs(links, p):
    groups = list(combinations(range(links), 2))
    return capacity.Switch.from_arrays([p] * links, groups, 0.9, [0.02] * len(groups))

for switch, policy in [
    (paper, "max-weight"),
    (paper, "schedule"),
    (paper, "random"),
    (paper, lambda queues, pairs: [0] if pairs[:2].all() else []),
    (paper.with_settings(channels=2), "max-weight"),
    (paper.with_settings(p=0.1), "max-weight"),
    (paper.with_settings(memories=2), "max-weight"),
    (paper.with_settings(buffer=2, lifetime="3 slots", coherence="9 slots"), "max-weight"),
    (pairs(2, 0.5).with_settings(buffer=1), "schedule"),
    (pairs(10, 0.7), "max-weight"),
    (pairs(18, 0.7), "max-weight"),
]:
    print(simulate.run(switch, slots=39, seed=0, policy=policy).served.tolist())
"""


def test_the_simulator_runs_without_numba(capsys):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", PROGRAM]
    settings = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    plain = subprocess.run(command, env=settings, capture_output=True, text=True, timeout=120)
    assert plain.returncode == 0, plain.stderr
    exec(PROGRAM, {})
    assert plain.stdout == capsys.readouterr().out
