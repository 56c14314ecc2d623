"""Noisy runs of a smooth function of two parameters."""

import jax
import jax.numpy as jnp
import numpy as np

import cesjax
from tests.problems import NOISE_COV, Y, standard


def smooth(x):
    return jnp.stack(
        [jnp.sin(x[..., 0]) + x[..., 1], x[..., 0] * x[..., 1], jnp.cos(x[..., 1])], -1
    )


def _drawn():
    random = np.random.default_rng(0)
    x, new = random.standard_normal((60, 2)), random.standard_normal((5, 2))
    targets = np.asarray(smooth(x)) + random.standard_normal((60, 3)) * [0.02, 0.1, 0.3]
    return x, new, targets, np.concatenate([random.uniform(0.3, 1, 50), np.zeros(10)])


X, NEW, TARGETS, WEIGHTS = _drawn()


def fit(outputs, problem=None, method=cesjax.GaussianProcess(), **options):
    problem = problem or standard(None, Y, noise_cov=NOISE_COV)
    runs = cesjax.Runs.from_arrays(problem, X, outputs)
    return cesjax.emulate(jax.random.key(0), problem, runs, method, **options)
