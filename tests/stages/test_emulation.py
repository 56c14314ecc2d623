import jax
import numpy as np
import pytest

import cesjax
from cesjax._base.precision import precision
from cesjax.emulators import GaussianProcess
from tests.emulators.data import NEW, TARGETS, X, fit, smooth
from tests.problems import Y, standard


@pytest.mark.parametrize(
    "method",
    [GaussianProcess(), GaussianProcess("matern52", "zero", shared=False, length_prior="gamma")],
)
def test_leave_one_out_intervals_cover(method):
    held_out = fit(TARGETS, method=method, decorrelate="none").leave_one_out()
    assert held_out.errors.shape == (60, 3)
    assert 0.88 <= held_out.coverage(0.95) <= 1 and 0.38 <= held_out.coverage(0.5) <= 0.65


def test_an_emulator_is_a_pytree_to_jit_vmap_scan_and_differentiate():
    emulator, points = fit(smooth(X)), NEW / 2
    means = jax.jit(jax.vmap(lambda e, x: e.predict(x).mean, (None, 0)))(emulator, points)
    np.testing.assert_allclose(means, smooth(points), atol=1e-3)
    scanned = jax.lax.scan(lambda _, x: (None, emulator.predict(x).mean), None, points)[1]
    np.testing.assert_allclose(scanned, means, atol=1e-7)
    slope = jax.jacrev(lambda x: emulator.predict(x).mean)(points[0])
    np.testing.assert_allclose(slope, jax.jacrev(smooth)(points[0]), atol=3e-3)
    with precision(False):
        np.testing.assert_allclose(emulator.predict(points[0]).mean, means[0], atol=1e-7)
        coarse = jax.jit(jax.vmap(emulator.predict))(points)
    assert coarse.mean.dtype == "float32"
    np.testing.assert_allclose(coarse.mean, means, atol=5e-3)
    assert np.all(np.abs(coarse.mean - means) < 4 * np.sqrt(coarse.variance))


def test_padding_changes_nothing():
    plain, padded = (fit(TARGETS, pad=pad).predict(NEW[0]) for pad in (False, True))
    np.testing.assert_allclose(plain, padded, rtol=1e-5)


def test_runs_that_cannot_be_learnt_from_are_refused(key):
    problem = standard(None, Y)
    for parameters, message in [
        (X[:4], "at least 6 runs"),
        (X * [1, 0], "same in every run"),
        (X[:, [0, 0]], "subspace"),
    ]:
        with pytest.raises(ValueError, match=message):
            cesjax.emulate(
                key, problem, cesjax.Runs.from_arrays(problem, parameters, smooth(parameters))
            )


def test_runs_made_under_another_prior_keep_their_physical_values(key):
    theta = np.linspace(-2, 2, 21)
    first, second, narrow = (
        cesjax.Problem(None, prior, [0.0], noise_sd=0.1)
        for prior in (cesjax.Normal(0, 1), cesjax.Normal(2, 3), cesjax.Uniform(-1.1, 5))
    )
    runs = cesjax.Runs.from_arrays(first, theta, theta)
    np.testing.assert_allclose(cesjax.emulate(key, second, runs).predict(1.0).mean, 1)
    with pytest.warns(UserWarning, match="5 of these 21 runs lie outside"):
        np.testing.assert_allclose(runs.under(narrow).parameters, theta[5:], atol=1e-12)
    traced = jax.jit(lambda problem: runs.under(problem))(narrow)
    np.testing.assert_array_equal(traced.failed, theta < -1.1)
