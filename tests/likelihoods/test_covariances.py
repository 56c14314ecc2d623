import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import cesjax
from cesjax.io.descriptions import describe, rebuild
from cesjax.io.directory import differences
from tests.problems import DATA, standard

_SEEDED = np.random.default_rng(1)  # used only here, at import
BLOCKS = [np.cov(_SEEDED.standard_normal((size, 9))).reshape(size, size) for size in (2, 1, 3, 2)]

LOADINGS, VARIANCE = _SEEDED.standard_normal((8, 3)), _SEEDED.uniform(0.1, 1, 8)

STRUCTURES = [
    (cesjax.BlockDiagonal(BLOCKS), linalg.block_diag(*BLOCKS)),
    (cesjax.LowRank(LOADINGS, VARIANCE), LOADINGS @ LOADINGS.T + np.diag(VARIANCE)),
]


@pytest.mark.parametrize(("structured", "dense"), STRUCTURES)
def test_structured_noise_is_its_dense_matrix_with_repeats_and_gaps(structured, dense, random):
    y, output = random.standard_normal((2, 8)), random.standard_normal(8)
    y[:, 3], seen = np.nan, np.arange(8) != 3
    problem = cesjax.Problem(None, cesjax.Normal(0, 1), y, noise_cov=structured)
    exact = stats.multivariate_normal(output[seen], dense[seen][:, seen]).logpdf(y[:, seen]).sum()

    @jax.jit
    def log_likelihood(data):
        return data.log_prob(output, jnp.zeros(0))

    stored = rebuild(describe(problem))
    assert not differences(describe(stored), describe(problem))
    np.testing.assert_allclose([log_likelihood(p.likelihood) for p in (problem, stored)], exact)
    root = problem.likelihood.noise.colour(np.eye(8))[:, seen]
    np.testing.assert_allclose(2 * root.T @ root, dense[seen][:, seen], atol=1e-12)


def test_structured_noise_is_never_dense():
    size = 300_000  # whose square would take 720 GB
    for cov in (
        cesjax.BlockDiagonal([4 * np.eye(100)] * 3000),
        cesjax.LowRank(np.zeros((size, 2)), 4),
    ):
        problem = cesjax.Problem(None, cesjax.Normal(0, 1), np.zeros(size), noise_cov=cov)
        np.testing.assert_allclose(problem.residuals(np.ones((2, size))), 0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: standard(None, DATA, noise_cov=STRUCTURES[0][0]), "for 8 outputs"),
        (lambda: standard(None, DATA, noise_cov=cesjax.BlockDiagonal([1, -np.eye(2)])), "Block 1"),
        (lambda: cesjax.LowRank(np.ones(3), 1), r"\(d, rank\)"),
        (lambda: cesjax.estimate_noise(np.ones((5, 2))), "same in every replicate"),
        (lambda: cesjax.EKI("fast"), "step_size"),
        (lambda: cesjax.Inflated(cesjax.UKI()), "its own"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_noise_estimate_is_the_published_formula(random):
    rows = random.standard_normal((12, 3)) @ random.standard_normal((3, 20))
    rows += random.standard_normal((12, 20))
    z, off = stats.zscore(rows, ddof=1), ~np.eye(20, dtype=bool)
    errors = 12**2 / 11**3 * np.var(z[:, :, None] * z[:, None, :], axis=0)
    shrinkage = errors[off].sum() / np.sum(np.corrcoef(rows.T)[off] ** 2)
    estimate = cesjax.estimate_noise(rows)
    dense = estimate.loadings @ estimate.loadings.T + np.diag(estimate.variance)
    np.testing.assert_allclose(dense, np.cov(rows.T) * (1 - shrinkage * off))
