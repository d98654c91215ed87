"""Whatever the source imports is declared, and can be installed."""

import ast
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
PACKAGES = {"capacity", "simulate"}

# Modules whose distribution has another name.
PROVIDERS = {"distributed": "dask", "mpl_toolkits": "matplotlib", "tomli_w": "tomli-w"}


@pytest.fixture(scope="module")
def imported():
    """The dotted name of everything that the source imports from outside itself."""
    names = set()
    for file in (file for package in PACKAGES for file in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names.update(prefix + alias.name for alias in node.names)
    return {name for name in names if top(name) not in PACKAGES | sys.stdlib_module_names}


def top(name):
    return name.partition(".")[0]


def test_every_import_is_declared(imported):
    extras = PROJECT["optional-dependencies"]
    lines = [*PROJECT["dependencies"], *extras["dask"], *extras["explore"]]
    needed = {PROVIDERS.get(top(name), top(name)) for name in imported}
    assert needed - {Requirement(line).name for line in lines} == set()


def test_workers_are_reached_by_public_names(imported):
    used = {name for name in imported if top(name) in ("distributed", "joblib", "loky")}
    assert used == {"distributed.Client", "loky", "loky.cpu_count"}


@pytest.mark.parametrize(
    ("platform", "machine", "has_wheels"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True)],
)
def test_only_intel_macs_are_kept_below_numba_0_63(platform, machine, has_wheels):
    here = {"sys_platform": platform, "platform_machine": machine}
    ranges = [
        needed.specifier
        for needed in map(Requirement, PROJECT["dependencies"])
        if needed.name == "numba" and (needed.marker is None or needed.marker.evaluate(here))
    ]
    assert all("0.62.1" in allowed for allowed in ranges)
    assert all("0.63.0" in allowed for allowed in ranges) == has_wheels
