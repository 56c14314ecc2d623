import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

from benchmarks import cases

jax.config.update("jax_enable_x64", True)
# Compilation is most of the suite's time; the workers and subprocesses share it.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

# These files compile whole inversions, or every method in turn. Their tests are short, but many.
LONG_FILES = (
    "drivers/test_constraints.py",
    "drivers/test_search.py",
    "drivers/test_stored.py",
    "drivers/test_synthetic.py",
    "adaptive/test_verdict.py",
    "cli/test_commands.py",
    "programs/*.py",
    "adaptive/test_forecast.py",
    "adaptive/test_measurements.py",
    "adaptive/test_information.py",
    "adaptive/test_method.py",
    "test_conformance.py",
)


def pytest_itemcollected(item):
    if any(map(item.path.match, LONG_FILES)):
        item.add_marker("long")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def public():
    if not cases.available():
        pytest.skip(cases.MISSING)
    return cases
