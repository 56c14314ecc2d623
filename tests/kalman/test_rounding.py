"""A Kalman update beside very precise data is right, or NaN."""

import jax
import numpy as np
import pytest
from scipy import linalg

import cesjax

TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])  # so that the precise direction is no parameter's own


def linear_case(random, precise_sd, copies, members=400):
    """Residuals of a precise datum and a rough one, each split into copies; and the posterior."""
    half = np.linalg.qr(random.standard_normal((members // 2, 2))).Q * (members // 2) ** 0.5
    ensemble, sd, y = np.vstack([half, -half]), np.array([precise_sd, 0.5]), np.array([0.5, 2.0])
    residuals = np.tile((ensemble @ TURN.T - y) / sd, copies) / copies**0.5
    return ensemble, residuals, y / (1 + sd**2), sd / np.sqrt(1 + sd**2)


@pytest.mark.parametrize("copies", [1, 3, 300], ids=["two outputs", "collinear", "wide"])
@pytest.mark.parametrize(
    ("dtype", "precise_sd", "resolved"),
    [
        ("float32", 1e-1, True),
        ("float32", 1e-3, True),
        ("float32", 2e-5, True),
        ("float32", 1e-8, False),
        ("float64", 1e-10, True),
    ],
)
# Rounding may reach a tenth of an sd, and EKI has the error of its perturbations too.
@pytest.mark.parametrize(("method", "error"), [(cesjax.ETKI, 0.1), (cesjax.EKI, 0.2)])
def test_one_whole_step_is_the_posterior(
    method, error, dtype, precise_sd, resolved, copies, key, random
):
    ensemble, residuals, mean, sd = linear_case(random, precise_sd, copies)
    method = method(1.0)
    state = method.step(key, method.init(ensemble.astype(dtype)), residuals.astype(dtype))[0]
    standard = (np.asarray(state.ensemble, float) @ TURN.T - mean) / sd
    if not resolved:
        assert np.isnan(standard).all()
        return
    np.testing.assert_allclose([standard.mean(0), standard.std(0) - 1], 0, atol=error)


@pytest.mark.parametrize(("copies", "resolved"), [(1, True), (3, False)])
def test_a_localised_step_is_the_posterior_too(copies, resolved, key, random):
    ensemble, residuals, mean, sd = linear_case(random, 1e-4, copies)
    method = cesjax.LocalisedEKI(1.0, power=0)
    state = method.step(key, method.init(ensemble.astype("f")), residuals.astype("f"))[0]
    standard = (np.asarray(state.ensemble, float) @ TURN.T - mean) / sd
    moments = np.array([standard.mean(0), standard.std(0) - 1])
    np.testing.assert_allclose(moments, 0 if resolved else np.nan, atol=0.2)


@pytest.mark.parametrize("method", [cesjax.GNKI(), cesjax.EKS(max_step=0.05, implicit=True)])
def test_iterated_methods_reach_the_posterior_in_float32(method, key, random):
    ensemble, _, mean, sd = linear_case(random, 1e-4, 1)

    def step(state, key):
        residuals = (state.ensemble @ TURN.T - np.array([0.5, 2.0])) / np.array([1e-4, 0.5])
        return method.step(key, state, residuals.astype("f"))[0], None

    state = jax.lax.scan(step, method.init(ensemble.astype("f")), jax.random.split(key, 150))[0]
    standard = (np.asarray(state.ensemble, float) @ TURN.T - mean) / sd
    np.testing.assert_allclose([standard.mean(0), standard.std(0) - 1], 0, atol=0.2)


@pytest.mark.parametrize("outputs", [4, 30])
def test_a_stiff_ensemble_under_vmap_changes_no_other(outputs, key, random):
    u, r = random.standard_normal((12, 3)), random.standard_normal((12, outputs))
    cases = np.stack([r, r @ linalg.block_diag(1e7, np.eye(outputs - 1))])
    method = cesjax.EKI(1.0)
    together = jax.vmap(lambda r: method.step(key, method.init(u), r)[0].ensemble)(cases)
    for found, residuals in zip(together, cases):
        alone = method.step(key, method.init(u), residuals)[0].ensemble
        np.testing.assert_allclose(found, alone, atol=1e-6)


def test_a_plain_call_says_when_even_float64_cannot_resolve_its_step(key):
    problem = cesjax.Problem(
        lambda x: x, cesjax.Normal(np.zeros(2), 1), [0, 0], noise_sd=[1e-13, 1]
    )
    with pytest.raises(ValueError, match="rounding would spoil a step of 1e"):
        cesjax.calibrate(key, problem, cesjax.ETKI(1e4), iterations=1)
