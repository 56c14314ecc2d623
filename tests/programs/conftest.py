"""cesjax inside its users' JAX programs. These tests run with x64 off, as JAX does by default."""

import pytest

from cesjax._base.precision import precision


@pytest.fixture(autouse=True)
def x64_off():
    with precision(False):
        yield
