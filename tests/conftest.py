import gc
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

import capacity

# numba makes millions of objects as it compiles. Collecting less often saves a tenth of that time.
gc.set_threshold(100_000, 50, 100)

# Seeded and quick by default. HYPOTHESIS_PROFILE=search looks further, with fresh seeds.
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "search", settings.get_profile("quick"), derandomize=False, max_examples=2000
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture
def paper():
    return capacity.load("example:paper")


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def hearing():
    """A test run in the background starts deaf."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
