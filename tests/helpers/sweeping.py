"""What the tests of sweeps share: a closed form, and ways to run and watch the commands."""

import subprocess
import sys
import time

import capacity

PAPER = capacity.load("example:paper")


def paper_scale(p, load=1.0):
    """The margin of the paper's switch when every link has chance p, from its four facets."""
    u1, u2, u3 = 0.35 / 0.9, 0.2 / 0.8, 0.15 / 0.7
    hub = p * (1 - (1 - p) ** 2)
    return min(p**3 / u3, p**2 / (u1 + u3), p**2 / (u2 + u3), hub / (u1 + u2 + u3)) / load


def command(line):
    """Turn "simulate sweep ..." into arguments that run it with this Python."""
    return [sys.executable, "-m", *line.split()]


def run(line, **options):
    return subprocess.run(command(line), capture_output=True, text=True, check=False, **options)


def wait_until(condition):
    """Poll. The limit is only there to end a hang."""
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)


def rows_in(path):
    return max(0, path.read_bytes().count(b"\n") - 1) if path.exists() else 0
