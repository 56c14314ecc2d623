import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

import cesjax
from cesjax.kalman import EKI, EKS
from tests.problems import (
    MATRIX,
    NOISE_COV,
    PRIOR_COV,
    PRIOR_MEAN,
    Y,
    assert_gaussian,
    correlated_linear,
    exact_posterior,
)

METHODS = [EKS(), EKI()]

KEYS = jax.random.split(jax.random.key(1), 20_000)


def curved(theta):
    return theta @ MATRIX.T + 0.3 * np.sin(theta[:, [0, 1, 0]])


def many_steps(method, problem, theta, outputs):
    """The same step under many keys, in physical units."""
    state = method.init(problem.prior.latent_rows(theta))
    step = jax.jit(jax.vmap(lambda key: method.step(key, state, problem.residuals(outputs))))
    states, info = step(KEYS)
    return problem.prior.physical_rows(np.asarray(states.ensemble)), info.step_size[0]


@pytest.mark.parametrize("aldi", [False, True])
def test_one_eks_step_is_the_papers_formula(aldi):
    members = 6
    theta = np.random.default_rng(0).multivariate_normal(PRIOR_MEAN, PRIOR_COV, members)
    g, centred = curved(theta), theta - theta.mean(axis=0)
    d = np.zeros((members, members))
    for j, k in np.ndindex(members, members):
        d[j, k] = (g[k] - g.mean(axis=0)) @ np.linalg.solve(NOISE_COV, g[j] - Y) / members
    dt, cov = 1 / np.linalg.norm(d), centred.T @ centred / members
    damping = dt * cov @ np.linalg.inv(PRIOR_COV)
    explicit = theta - dt * d @ theta + damping @ PRIOR_MEAN + aldi * dt * 3 / members * centred
    expected = np.linalg.solve(np.eye(2) + damping, explicit.T).T

    moved, step_size = many_steps(EKS(aldi=aldi), correlated_linear(), theta, g)
    np.testing.assert_allclose(step_size, dt, rtol=1e-12)
    # What is left must be the noise √(2 Δt C) ξ: independent for each member, and nothing else.
    assert_gaussian(
        (moved - expected).reshape(len(KEYS), -1),
        np.zeros(12),
        np.kron(np.eye(members), 2 * dt * cov),
        0.03,
    )


@pytest.mark.parametrize("outputs", [3, 12])
def test_the_eks_drift_is_exact_through_either_square_matrix(outputs, key, monkeypatch):
    monkeypatch.setattr("cesjax.kalman.eks.gaussian_like", lambda key, spread: 0 * spread)
    random = np.random.default_rng(0)
    u, r = random.standard_normal((7, 2)), 5 * random.standard_normal((7, outputs))
    d = r @ (r - r.mean(axis=0)).T / 7
    dt = 1 / np.linalg.norm(d)
    explicit = u - dt * d @ u + dt * 3 / 7 * (u - u.mean(axis=0))
    expected = explicit @ np.linalg.inv(np.eye(2) + dt * np.cov(u.T, bias=True))
    np.testing.assert_allclose(EKS().step(key, EKS().init(u), r)[0].ensemble, expected, rtol=1e-11)


@pytest.mark.parametrize("method", METHODS)
@given(seed=st.integers(0, 2**30))
@pytest.mark.slow
def test_steps_are_affine_invariant(method, seed):
    random, key = np.random.default_rng(seed), jax.random.key(seed)
    theta = random.multivariate_normal(PRIOR_MEAN, PRIOR_COV, 8)
    matrix, shift = random.standard_normal((2, 2)) + [[4, 0], [0, -4]], random.standard_normal(2)
    matrix[0] *= 1e3

    def stepped(matrix, shift):
        prior = cesjax.MultivariateNormal(
            matrix @ PRIOR_MEAN + shift, matrix @ PRIOR_COV @ matrix.T
        )
        problem = cesjax.Problem(None, prior, Y, noise_cov=NOISE_COV)
        state = method.init(problem.prior.latent_rows(theta @ matrix.T + shift))
        with pytest.MonkeyPatch.context() as patch:
            # A square root of C is invariant in law only; one made of the members is so exactly.
            noise = jax.random.normal(key, (8, 8))
            patch.setattr("cesjax.kalman.eks.gaussian_like", lambda key, spread: noise @ spread)
            state, _ = method.step(key, state, problem.residuals(curved(theta)))
        moved = problem.prior.physical_rows(np.asarray(state.ensemble))
        return np.linalg.solve(matrix, (moved - shift).T).T

    np.testing.assert_allclose(stepped(matrix, shift), stepped(np.eye(2), 0), atol=1e-8)


def trajectory(method, key, members, steps, dtype=float):
    problem = correlated_linear()

    def step(state, key):
        outputs = jax.vmap(problem.prior.to_physical)(state.ensemble) @ MATRIX.T
        state, _ = method.step(key, state, problem.residuals(outputs).astype(dtype))
        return state, jax.vmap(problem.prior.to_physical)(state.ensemble)

    start = method.init(jax.random.normal(jax.random.fold_in(key, steps), (members, 2), dtype))
    return jax.lax.scan(step, start, jax.random.split(key, steps))[1]


@pytest.mark.slow
def test_aldi_samples_the_exact_posterior_with_few_members_where_plain_eks_is_too_narrow():
    def draws(aldi):
        method = EKS(aldi=aldi, max_step=0.005)
        return jax.jit(jax.vmap(lambda key: trajectory(method, key, 6, 6000)[2000::50]))(KEYS[:100])

    mean, cov = exact_posterior()
    assert_gaussian(draws(True), mean, cov, 0.05)
    assert np.all(draws(False).reshape(-1, 2).var(axis=0) < 0.75 * np.diag(cov))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_eki_steps_that_sum_to_one_give_the_exact_posterior(dtype, key):
    assert_gaussian(trajectory(EKI(0.25), key, 20_000, 4, dtype)[-1], *exact_posterior(), 0.05)


@pytest.mark.parametrize(("members", "outputs"), [(4, 9), (9, 4)])
def test_eki_is_the_kalman_update_and_allows_fewer_members_than_parameters(members, outputs, key):
    random, method = np.random.default_rng(0), EKI(0.3, perturb=False)
    u, r = random.standard_normal((members, 6)), random.standard_normal((members, outputs))
    cov = np.cov(np.hstack([u, r]).T, bias=True)
    expected = u - r @ np.linalg.solve(cov[6:, 6:] + np.eye(outputs) / 0.3, cov[6:, :6])
    np.testing.assert_allclose(method.step(key, method.init(u), r)[0].ensemble, expected)


def test_eks_refuses_too_few_members():
    with pytest.raises(ValueError, match="at least 7 members for 5 parameters"):
        EKS().init(np.eye(5))


@pytest.mark.parametrize("method", [EKS(), EKI(perturb=False)])
def test_failed_members_are_masked_and_redrawn(method):
    theta = np.random.default_rng(0).multivariate_normal(PRIOR_MEAN, PRIOR_COV, 11)
    outputs = curved(theta)
    outputs[8:, 0] = np.nan, np.inf, 1e19
    moved, step_size = many_steps(method, correlated_linear(), theta, outputs)
    clean, clean_size = many_steps(method, correlated_linear(), theta[:8], outputs[:8])
    np.testing.assert_allclose(step_size, clean_size)
    np.testing.assert_allclose(moved[:, :8].mean(axis=0), clean.mean(axis=0), atol=0.01)
    survivors = clean.reshape(-1, 2)
    assert_gaussian(moved[:, 8:], survivors.mean(axis=0), np.cov(survivors.T), 0.03)


@pytest.mark.parametrize("method", METHODS)
def test_a_step_without_survivors_keeps_the_ensemble(method, key):
    start = method.init(jax.random.normal(key, (5, 2)))
    state, info = jax.jit(method.step)(key, start, jnp.full((5, 3), jnp.nan))
    np.testing.assert_array_equal(state.ensemble, start.ensemble)
    assert info.failed.all() and info.step_size == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_vmap_and_scan_agree_with_a_plain_loop(method):
    batched = jax.jit(jax.vmap(lambda key: trajectory(method, key, 6, 3)))(KEYS[:2])
    with jax.disable_jit():
        np.testing.assert_allclose(batched[1], trajectory(method, KEYS[1], 6, 3), rtol=1e-9)


def test_the_implicit_step_is_not_stalled_by_a_stiff_output_and_has_its_stated_bias(key):
    problem = cesjax.Problem(
        lambda theta: MATRIX @ theta, cesjax.Normal(np.zeros(2), 1), Y, noise_sd=[1e-5, 0.01, 0.01]
    )
    noise_cov = np.diag([1e-5, 0.01, 0.01]) ** 2
    cov = np.linalg.inv(MATRIX.T @ np.linalg.solve(noise_cov, MATRIX) + np.eye(2))
    mean = cov @ MATRIX.T @ np.linalg.solve(noise_cov, Y)
    found = cesjax.calibrate(key, problem, EKS(implicit=True), members=2000, iterations=100)
    np.testing.assert_array_equal(found.step_sizes, 0.1)
    settled = found.runs[found.runs.batch >= 70].parameters
    assert_gaussian(settled, mean, (0.8**-0.5 - 1) / 0.1 * cov, 0.04)
