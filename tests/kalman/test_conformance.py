import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from cesjax.io.descriptions import named
from tests.helpers import assert_lowers_for_cuda_without_callbacks
from tests.problems import DATA, MATRIX, limit

# Each with its limit after 100 steps on the linear problem, and how near 4,000 members come.
CALIBRATORS = [
    (cesjax.EKI(stop_time=1), limit(), 0.07),
    (cesjax.EKI("eks", stop_time=1), limit(), 0.07),
    (cesjax.ETKI(0.03), limit(3), 1e-9),
    (cesjax.ETKI(stop_time=1), limit(), 1e-9),
    (cesjax.UKI(), limit(), 1e-9),
    (cesjax.GNKI(), limit(), 0.07),
    (cesjax.EKS(max_step=0.03), limit(), 0.1),
    (cesjax.EKS(max_step=0.03, implicit=True), limit(), 0.1),
    (cesjax.LocalisedEKI(0.01, power=0), limit(), 0.07),
    # The precision's fixed point is P = (P + Δt GᵀG)/factor, which forgets the prior.
    (cesjax.Inflated(cesjax.ETKI(1.0), 1.5), limit(2, 0), 1e-9),
    # These two only seek the best fit.
    (cesjax.LocalisedEKI(10.0), limit(1, 0)[0], 0.02),
    (cesjax.Nesterov(cesjax.ETKI(1.0)), limit(1, 0)[0], 0.002),
]

METHODS = [method for method, *_ in CALIBRATORS]


def residuals_of(ensemble):
    return ((ensemble @ MATRIX.T - DATA) / 0.5).astype(ensemble.dtype)


@pytest.mark.parametrize(("method", "expected", "tolerance"), CALIBRATORS, ids=map(named, METHODS))
def test_a_calibrator_reaches_its_known_limit_under_scan(method, expected, tolerance, key, random):
    def step(state, key):
        return method.step(key, state, residuals_of(state.ensemble))[0], None

    half = np.linalg.qr(random.standard_normal((2000, 2))).Q * 2000**0.5
    start = method.init(np.vstack([half, -half]))  # the prior's moments exactly
    steps = 400 if isinstance(method, cesjax.EKS) else 100
    ensemble = method.estimate(jax.lax.scan(step, start, jax.random.split(key, steps))[0])
    if not isinstance(expected, tuple):
        return np.testing.assert_allclose(ensemble.mean(axis=0), expected, atol=tolerance)
    white = np.linalg.solve(np.linalg.cholesky(expected[1]), (ensemble - expected[0]).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=tolerance)
    np.testing.assert_allclose(np.cov(white, bias=True), np.eye(2), atol=1.5 * tolerance)


@pytest.mark.parametrize("method", METHODS[2:-2] + METHODS[::10], ids=named)
def test_a_calibrator_survives_failures_in_float32_under_vmap_and_lowers_for_cuda(
    method, key, random
):
    state = method.init(random.standard_normal((8, 2)).astype(np.float32))
    clean = residuals_of(state.ensemble)
    cases = jnp.stack([clean.at[1].set(jnp.nan), clean.at[0, 1].set(jnp.inf), clean * jnp.nan])
    new, info = jax.jit(jax.vmap(method.step, (None, None, 0)))(key, state, cases)
    assert new.ensemble.dtype == np.float32 and np.isfinite(new.ensemble).all()
    assert info.failed.sum(axis=1).tolist() == [1, 1, len(clean)]
    assert (info.step_size > 0).tolist() == [True, True, False]
    assert_lowers_for_cuda_without_callbacks(method.step, key, state, clean)
