"""The scorecard's forecasts: of the end of two real records, and of hard shapes.

The reference is MCMC on the true model with the shorter record, pushed through that model.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import cesjax
from benchmarks import cases, published
from benchmarks.resuming import kept_reference
from benchmarks.scoring import Score, score

DRAWS = 8000
_LEAST_SHARE = 1e-4  # of the variance: a principal axis with less is not scored


class Record(NamedTuple):
    problem: cesjax.Problem
    simulator: Callable
    ensemble: object  # for the reference's chains
    budget: int


def hymod() -> Record:
    simulator, prior, y = published.hymod_model()
    y = np.append(y[:-365], np.full(365, np.nan))
    problem = cesjax.Problem(simulator, prior, y, noise_sd=cesjax.LogNormal(np.log(10), 1))
    return Record(problem, simulator, cases.table("spotpy_hymod/reference_draws.csv")[:64, :5], 500)


def climate() -> Record:
    """The ocean's heat gain is left out too, since it ends with the record."""
    simulator, prior, y = published.climate_model()
    noise = 0.01 * linalg.toeplitz(0.5 ** np.arange(145))
    problem = cesjax.Problem(simulator, prior, np.append(y[:145], [np.nan] * 31), noise_cov=noise)
    ensemble = cesjax.calibrate(jax.random.key(0), problem, cesjax.GNKI()).ensemble
    return Record(problem, simulator, ensemble, 500)


def _made_up(forecast: Callable) -> Record:
    """A decay with five data, and a third parameter that none of them depends on."""

    def simulator(x: jax.Array) -> jax.Array:
        return jnp.append(jnp.exp(0.3 * x[0] - jnp.exp(0.4 * x[1]) * np.arange(5) / 2), forecast(x))

    y = [1.19, 0.68, 0.50, 0.22, 0.19, np.nan]
    problem = cesjax.Problem(simulator, cesjax.Normal(np.zeros(3), 1), y, noise_sd=0.05)
    return Record(problem, simulator, np.random.default_rng(0).normal(0, 0.5, (64, 3)), 500)


MADE_UP = {
    "threshold": lambda x: jnp.maximum(x[0] - x[1] - 0.75, 0),
    "exponential": lambda x: jnp.exp(12 * x[0] - 6 * x[1]),
    "unconstrained": lambda x: x[0] + jnp.sin(2 * x[2]) + x[2] ** 2 / 2,
}
RECORDS = {"hymod": hymod, "climate": climate}
RECORDS |= {name: functools.partial(_made_up, x) for name, x in MADE_UP.items()}


@functools.cache
def with_reference(name: str) -> tuple[Record, np.ndarray, np.ndarray]:
    problem, simulator, ensemble, _ = record = RECORDS[name]()
    draws = np.array(kept_reference(f"{name} forecast", cases.gold_standard, problem, ensemble, 30))
    parameters = problem.prior.unflatten(draws[:, : problem.prior.size])
    return record, draws, np.asarray(jax.jit(jax.vmap(simulator))(parameters))[:, ~problem.measured]


def error_of(name: str, draws: np.ndarray, reference: np.ndarray) -> Score:
    if name != "threshold":
        return score(draws, reference, _LEAST_SHARE)
    # Normal scores cannot rank the draws that are exactly zero.
    ratio = draws.std() / reference.std()
    return Score(abs(draws.mean() - reference.mean()) / reference.std(), ratio, ratio)
