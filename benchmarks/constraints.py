"""Constrained problems. Their references are by rejection sampling."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cesjax
from benchmarks.cases import Case
from benchmarks.resuming import kept_reference

_AT_ONCE, _BLOCKS = 100_000, 200


class Model(NamedTuple):
    simulator: Callable
    prior: dict
    constraint: Callable
    truth: dict  # which made the data
    sd: float


def _soil(p: dict) -> jax.Array:
    """A soil dries from its capacity towards its wilting point, which it can barely show."""
    return p["wilting"] + (p["capacity"] - p["wilting"]) * jnp.exp(-p["rate"] * np.arange(8.0))


def _mixture(p: dict) -> jax.Array:
    """The light that passes three absorbing pigments, at twelve wavelengths."""
    bands = np.exp(-((np.linspace(0, 4, 12)[:, None] - np.arange(1, 4)) ** 2))
    return jnp.exp(-2 * bands @ p["shares"])


MODELS = {
    "soil": Model(
        _soil,
        {
            "wilting": cesjax.Uniform(0, 0.5),
            "capacity": cesjax.Uniform(0, 0.5),
            "rate": cesjax.LogNormal(-1.5, 0.7),
        },
        lambda p: p["wilting"] < p["capacity"],
        {"wilting": 0.22, "capacity": 0.28, "rate": 0.3},
        0.025,
    ),
    # The best fit has shares that add up to over one, so the mode lies on the boundary.
    "pigments": Model(
        _mixture,
        {"shares": cesjax.Uniform(np.zeros(3), 1)},
        lambda p: p["shares"].sum() < 1,
        {"shares": np.array([0.5, 0.2, 0.4])},
        0.05,
    ),
}


def problem_of(model: Model, constrained: bool) -> cesjax.Problem:
    y = np.random.default_rng(0).normal(model.simulator(model.truth), model.sd)
    constraint = model.constraint if constrained else None
    return cesjax.Problem(model.simulator, model.prior, y, noise_sd=model.sd, constraint=constraint)


def rejection(model: Model) -> np.ndarray:
    problem, random = problem_of(model, False), np.random.default_rng(0)

    @jax.jit
    @jax.vmap
    def examine(latent: jax.Array) -> tuple[jax.Array, ...]:
        p = problem.prior.to_physical(latent)
        value = jax.scipy.stats.norm.logpdf(problem.y, model.simulator(p), model.sd).sum()
        return problem.prior.from_normal(latent), value, model.constraint(p)

    blocks = (random.standard_normal((_AT_ONCE, problem.prior.size)) for _ in range(_BLOCKS))
    draws, values, allowed = map(np.concatenate, zip(*map(examine, blocks)))
    draws, values = draws[allowed], values[allowed]
    kept = np.log(random.random(len(values))) < values - values.max()
    return draws[kept][:20_000]


def case_of(name: str) -> Case:
    draws = kept_reference(f"{name}, reference", rejection, MODELS[name])
    return Case(problem_of(MODELS[name], True), np.array(draws))
