"""An upgrade that rewrites the built-in solvers is no change of simulator. All else still is."""

import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from cesjax.execution import runner_for
from cesjax.models import time_average
from cesjax.models.darcy import Darcy
from cesjax.storage.provenance import JAX_FUNCTION, changes


def recorded(simulator):
    problem = cesjax.Problem(simulator, cesjax.Normal(np.zeros(2), 1), [0, 0], noise_sd=1)
    return runner_for(problem).provenance()


def as_released(provenance, digest=None):
    """Version 0.2 stored the digest alone."""
    return {JAX_FUNCTION: {k: digest or x.split()[0] for k, x in provenance[JAX_FUNCTION].items()}}


def averaged(window):
    return lambda p: time_average(lambda t, x, _: -x, jnp.sin, p, window=window, step=0.1)[0]


@pytest.mark.parametrize("build", [averaged, lambda x: Darcy(5, 2, [6, 7], tau=x)])
def test_only_another_edition_of_the_solvers_excuses_another_digest(build):
    now, own = recorded(build(1.0)), recorded(jnp.sinh)
    assert not changes(as_released(now, "0123"), now) and not changes(now, recorded(build(1.0)))
    assert changes(now, recorded(build(2.0))) and changes(now, own) and changes(own, now)


def test_a_released_digest_of_the_users_own_function_is_still_compared():
    before = as_released(recorded(jnp.sinh))
    assert not changes(before, recorded(jnp.sinh)) and changes(before, recorded(jnp.tanh))
