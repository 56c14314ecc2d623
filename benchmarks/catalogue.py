"""The problems that `run` is scored on, each with a reference and a budget."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

import cesjax
from benchmarks import cases
from benchmarks.cases import Case, gold_standard
from cesjax.models import Example, darcy, lorenz63, lorenz96

DATA_KEY, KEY = jax.random.split(jax.random.key(0))


class Entry(NamedTuple):
    build: Callable[[], Case]
    budget: int
    public: bool = True


def darcy_case() -> Case:
    problem = darcy.example(DATA_KEY).problem
    return Case(problem, gold_standard(problem, cesjax.calibrate(KEY, problem).ensemble, thin=20))


def two_modes_case() -> Case:
    """A sine wave's amplitude and phase: turning one over and shifting the other changes nothing.

    The prior prefers one of the two modes, by about two to one.
    """
    times = np.linspace(0, 5, 12)

    def simulator(p: dict[str, jax.Array]) -> jax.Array:
        return p["amplitude"] * jnp.sin(times + p["phase"])

    prior = {"amplitude": cesjax.Normal(0.3, 1), "phase": cesjax.Uniform(-np.pi, np.pi)}
    random = np.random.default_rng(0)
    y = 1.2 * np.sin(times + 1.1) + 0.1 * random.standard_normal(12)
    draws = np.stack(
        [random.normal(0.3, 1, 4_000_000), random.uniform(-np.pi, np.pi, 4_000_000)], 1
    )
    misfit = np.sum((draws[:, :1] * np.sin(times + draws[:, 1:]) - y) ** 2, axis=1) / 0.02
    reference = random.choice(draws, 20_000, p=softmax(-misfit))
    return Case(cesjax.Problem(simulator, prior, y, noise_sd=0.1), reference)


def long_average_case(example: Example, points: int, times_longer: int) -> Case:
    """The posterior under a quadratic fitted to much longer averages, without any emulator.

    The design is a Gaussian about the posterior, found in three passes from the truth: two of
    ordinary averages with a linear fit, and then the long ones.
    """
    problem, truth, model = example
    size, random = problem.prior.size, np.random.default_rng(0)
    mean, factor = np.asarray(problem.prior.to_latent(truth)), 0.03 * np.eye(size)
    for stage, (longer, degree) in enumerate([(1, 1), (1, 1), (times_longer, 2)]):
        long_model = dataclasses.replace(model, window=longer * model.window)
        states = jax.vmap(model.initial_state)(jax.random.split(jax.random.key(stage), points))
        design = random.standard_normal((points // 2, size))
        design = np.vstack([design, -design])
        parameters = problem.prior.physical_rows(mean + 1.5 * design @ factor.T)
        outputs = np.asarray(jax.jit(jax.vmap(long_model))(parameters, states)[0])
        fit = np.linalg.lstsq(_monomials(1.5 * design, degree), outputs)[0]
        z = 2 * random.standard_normal((2_000_000, size))
        latent = mean + z @ factor.T
        cost = np.sum(problem.residuals(_monomials(z, degree) @ fit) ** 2, axis=1)
        weights = softmax((np.sum(z**2 / 4 - latent**2, axis=1) - cost) / 2)
        draws = random.choice(latent, 20_000, p=weights)
        mean, factor = draws.mean(axis=0), np.linalg.cholesky(np.cov(draws.T))
    return Case(problem, problem.prior.flatten(problem.prior.physical_rows(draws)))


def _monomials(z: np.ndarray, degree: int) -> np.ndarray:
    columns = [np.ones(len(z)), *z.T]
    products = itertools.combinations_with_replacement(columns, degree)
    return np.stack([np.prod(factors, axis=0) for factors in products], axis=1)


def _nist(name: str, budget: int) -> Entry:
    return Entry(functools.partial(cases.nist, name), budget)


CATALOGUE = {
    "lotka_volterra": Entry(cases.lotka_volterra, 500),
    "Misra1a": _nist("Misra1a", 500),
    "BoxBOD": _nist("BoxBOD", 500),
    "Rat43": _nist("Rat43", 500),
    "darcy": Entry(darcy_case, 500, public=False),
    "lynx_hare": Entry(cases.lynx_hare, 1500),
    "eight_schools": Entry(cases.eight_schools, 1500),
    "kilpisjarvi": Entry(cases.kilpisjarvi, 1500),
    "bounded_linear": Entry(cases.bounded_linear, 1500),
    "Kirby2": _nist("Kirby2", 1500),
    "Thurber": _nist("Thurber", 5000),
    "two_modes": Entry(two_modes_case, 1500, public=False),
    "lorenz63": Entry(lambda: long_average_case(lorenz63.example(DATA_KEY), 512, 200), 600, False),
    "lorenz96": Entry(lambda: long_average_case(lorenz96.example(DATA_KEY), 96, 15), 1500, False),
}
