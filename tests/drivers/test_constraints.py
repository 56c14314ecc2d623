import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cesjax
from cesjax.models.linear import Linear
from tests.problems import DATA, MATRIX, assert_gaussian, standard, standard_posterior

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")

MEAN, COV = standard_posterior(DATA)
EDGE = MEAN.sum() - 0.02  # so the mode lies on the boundary


def is_allowed(theta):
    return theta.sum(axis=-1) < EDGE


def cut(constraint=is_allowed):
    return standard(Linear(MATRIX), DATA, noise_sd=0.1, constraint=constraint)


def assert_cut_posterior(draws, tolerance=0.1):
    exact = np.random.default_rng(0).multivariate_normal(MEAN, COV, 200_000)
    exact = exact[is_allowed(exact)]
    assert is_allowed(draws).all()
    assert_gaussian(draws, exact.mean(axis=0), np.cov(exact.T), tolerance)


def test_run_matches_rejection_and_its_directory_knows_the_constraint(key, tmp_path):
    result = cesjax.run(key, cut(), directory=tmp_path / "runs")
    assert_cut_posterior(result.samples)
    assert is_allowed(result.runs.parameters).all()
    whole = stats.multivariate_normal(cov=MATRIX @ MATRIX.T + 0.01 * np.eye(3)).logpdf(DATA)
    kept = stats.norm.logcdf(EDGE, MEAN.sum(), COV.sum() ** 0.5) - stats.norm.logcdf(
        EDGE, 0, 2**0.5
    )
    assert abs(result.log_evidence - whole - kept) < 0.15

    for stored in (cesjax.load(tmp_path / "runs"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(stored.forecast(key), result.forecast(key), atol=1e-6)
    for other in (None, lambda theta: theta[0] > 0):
        with pytest.raises(ValueError, match="the constraint changed"):
            cesjax.run(key, cut(other), directory=tmp_path / "runs")


@pytest.mark.parametrize("method", [cesjax.EKS(), cesjax.EKI(), cesjax.UKI()])
def test_calibration_makes_no_run_outside(method, key):
    calibration = cesjax.calibrate(key, cut(), method, iterations=8)
    assert is_allowed(calibration.runs.parameters).all() and is_allowed(calibration.ensemble).all()


@pytest.mark.slow
def test_the_stages_keep_to_a_traced_constraint(key):
    @jax.jit
    def stages(edge):
        problem = cut(lambda theta: theta.sum() < edge)
        found = cesjax.calibrate(key, problem)
        emulator = cesjax.emulate(key, problem, found.runs)
        posterior = cesjax.sample(key, problem, emulator, ensemble=found.ensemble)
        return found.runs.parameters, posterior.samples

    runs, draws = stages(EDGE)
    assert is_allowed(runs).all()
    assert_cut_posterior(draws, 0.15)
    assert np.isnan(stages(-20.0)[1]).all()


def test_the_mass_of_an_ordering_is_found():
    prior = {"free": cesjax.Normal(0, 1), "steps": cesjax.Uniform(np.zeros(4), 1)}
    problem = cesjax.Problem(
        None, prior, [0], noise_sd=1, constraint=lambda p: jnp.diff(p["steps"]) > 0
    )
    assert problem.region.columns == (1, 2, 3, 4)
    np.testing.assert_allclose(problem.region.mass, 1 / 24, rtol=0.08)


@pytest.mark.parametrize(
    "constraint, error, message",
    [
        (lambda theta: theta[0] > 5, ValueError, "leaves almost none of the prior"),
        (lambda theta: theta[0] - theta[1], TypeError, "whether parameters are allowed"),
        (lambda theta: theta[0] > 0 and theta[1] > 0, TypeError, "cannot trace"),
        ("a < b", TypeError, "must be a function"),
    ],
)
def test_refusals(constraint, error, message):
    with pytest.raises(error, match=message):
        cut(constraint)
