"""The simulator gives the same run with numba switched off, and outlives its private options."""

import os
import subprocess
import sys

from numba.core.cpu import CPUTargetOptions

from simulate.engine.compiling import lean_kernel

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


def test_reference_counts_are_off_unless_numba_drops_the_option(monkeypatch, tmp_path):
    def doubled(x):
        return 2 * x

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert lean_kernel(doubled).targetoptions["_nrt"] is False
    (owner,) = (base for base in CPUTargetOptions.__mro__ if "_nrt" in vars(base))
    monkeypatch.delattr(owner, "_nrt")
    assert lean_kernel(doubled)(21) == 42
