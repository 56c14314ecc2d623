"""The tool that most scientists use: SciPy's least squares, with Laplace's approximation."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize

import cesjax

_DRAWS = 8000
_TOLERANCE = 1e-3  # on the cost: ample for a posterior, and far cheaper than SciPy's default


class Laplace(NamedTuple):
    draws: np.ndarray  # in physical units
    runs: int
    batches: int  # if the differences of each Jacobian are made together


def laplace(problem: cesjax.Problem, seed: int) -> Laplace:
    """A Gaussian about the mode, in the latent coordinates, from a start drawn from the prior.

    An unknown noise level is estimated from the residuals. The likelihood must be Gaussian.
    """
    prior, likelihood, random = problem.prior, problem.likelihood, np.random.default_rng(seed)
    simulate = jax.jit(lambda u: problem.simulator.function(prior.to_physical(u)))
    made = {}

    def residuals(latent: np.ndarray, level: float) -> np.ndarray:
        if latent.tobytes() not in made:
            made[latent.tobytes()] = problem.residuals(np.asarray(simulate(latent)))
        return np.append(np.nan_to_num(made[latent.tobytes()], nan=1e6) / level, latent)

    start, level, batches = random.standard_normal(prior.size), 1.0, 0
    for _ in range(1 + likelihood.nuisance_size):
        fit = optimize.least_squares(residuals, start, ftol=_TOLERANCE, args=(level,))
        start, batches = fit.x, batches + fit.nfev + fit.njev
        level *= np.sqrt(np.mean(fit.fun[: likelihood.size] ** 2))
    latent = random.multivariate_normal(fit.x, np.linalg.inv(fit.jac.T @ fit.jac), _DRAWS)
    draws = prior.physical_values(latent)
    if likelihood.nuisance is not None:
        spread = np.exp(random.standard_normal((_DRAWS, 1)) / np.sqrt(2 * likelihood.size))
        draws = np.hstack(
            [draws, likelihood.nuisance.physical_values(np.zeros(1)) * level * spread]
        )
    return Laplace(draws, len(made), batches)
