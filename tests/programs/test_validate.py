import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from tests.programs.small import Y, problem_of, quickly, stages

NEAR, FAR = np.sinh(Y), np.array([6.0, 5.0])


@pytest.fixture(scope="module")
def fitted():
    return stages(jax.random.key(0), problem_of(NEAR, jnp.sinh))


def reused(key, emulator, y):
    problem = problem_of(y, jnp.sinh)
    start = jnp.arcsinh(y) + 0.02 * jax.random.normal(key, (32, 2))
    posterior = cesjax.sample(key, problem, emulator, ensemble=start)
    return posterior, cesjax.validate(key, problem, emulator, posterior)


def test_an_emulator_that_is_reused_for_distant_data_fails(fitted, key):
    both = quickly(jax.vmap(reused, (None, None, 0)))(key, fitted[0], np.stack([NEAR, FAR]))
    assert both[1].passed.tolist() == [True, False] and both[0].rhat.max() < 1.05
    assert both[1].shift[0] < 0.1 < 1 < both[1].shift[1]
    near, far = (reused(key, fitted[0], y)[1] for y in (NEAR, FAR))
    assert near.passed is True and not far and len(far.runs) == 32
    assert "[1] theta[0]" in repr(both) and "Runs(32 in 1 batches, [0 0] failed)" in repr(both)


@pytest.mark.parametrize("error", [0.2, 0.6])
def test_the_shift_bounds_a_known_error_closely(error, fitted, key):
    """A simulator that differs by a constant has a posterior that is moved by as many sd."""
    problem = problem_of(NEAR, cesjax.external(lambda p: np.sinh(p) + [0.05 * error, 0]))
    found = cesjax.validate(key, problem, *fitted, runs=1000)
    assert error < found.shift < error + 0.12 and found.passed == (error < 0.35)


def test_failed_runs_and_chains_that_have_not_mixed_do_not_pass(fitted, key):
    emulator, posterior = fitted
    broken = problem_of(NEAR, lambda p: jnp.where(p[0] > Y[0] + 0.04, jnp.nan, jnp.sinh(p)))
    found = cesjax.validate(key, broken, emulator, posterior)
    assert found.shift == np.inf and not found and 0 < found.runs.failed.sum() < 16
    problem, slow = problem_of(NEAR, jnp.sinh), cesjax.RandomWalk(1e-3, adapt=False)
    with pytest.warns(UserWarning, match="chains disagree"):
        stuck = cesjax.sample(key, problem, emulator, slow, ensemble=posterior.samples[0])
    assert not cesjax.validate(key, problem, emulator, stuck)


def test_what_cannot_be_validated_is_refused(fitted, key):
    with pytest.raises(ValueError, match="at least 8"):
        cesjax.validate(key, problem_of(), *fitted, runs=4)
    with pytest.raises(ValueError, match="no simulator"):
        cesjax.validate(key, problem_of(simulator=None), *fitted)
    with pytest.raises(ValueError, match="another prior"):
        cesjax.validate(key, problem_of(prior=cesjax.Normal(np.ones(2), 1)), *fitted)
