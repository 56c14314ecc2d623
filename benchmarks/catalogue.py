"""The problems that `run` is scored on, each with a reference and a budget."""

import dataclasses
import functools
import itertools
import sys
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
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

    Passes of ordinary averages with a linear fit first widen the design from the truth to the
    posterior. All is in physical units, in which the energy balances of Lorenz '96 are straight.
    """
    problem, truth, model = example
    prior, random = problem.prior, np.random.default_rng(0)
    latent = prior.to_latent(truth) + 0.03 * random.standard_normal((points, prior.size))
    draws = prior.flatten(prior.physical_rows(np.asarray(latent)))
    for stage, (longer, degree) in enumerate([(1, 1), (1, 1), (1, 1), (times_longer, 2)]):
        long_model = dataclasses.replace(model, window=longer * model.window)
        states = jax.vmap(model.initial_state)(jax.random.split(jax.random.key(stage), points))
        design = 1.25 * random.choice(draws, points, replace=False) - 0.25 * draws.mean(axis=0)
        outputs = jax.jit(jax.vmap(long_model))(prior.unflatten(design), states)[0]
        fitted = _Polynomial.fit(prior.names, design, np.asarray(outputs), degree)
        surrogate = cesjax.Problem(
            fitted, dict(zip(prior.names, prior.blocks)), problem.y, **problem.noise_arguments
        )
        draws = gold_standard(surrogate, prior.unflatten(design), thin=400)
    misses = problem.data.noise.whiten(jax.vmap(fitted)(prior.unflatten(design)) - outputs)
    print(f"The quadratic misses by {np.sqrt(np.mean(misses**2)):.2f} noise sd.", file=sys.stderr)
    return Case(problem, draws)


class _Polynomial(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    centre: np.ndarray
    whiten: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def fit(cls, names: tuple, design: np.ndarray, outputs: np.ndarray, degree: int) -> Callable:
        centre, whiten = design.mean(axis=0), np.linalg.inv(np.linalg.cholesky(np.cov(design.T))).T
        terms = jax.vmap(lambda z: _monomials(z, degree))((design - centre) @ whiten)
        return cls(names, degree, centre, whiten, np.linalg.lstsq(terms, outputs)[0])

    def __call__(self, parameters: dict[str, jax.Array]) -> jax.Array:
        z = (jnp.stack([parameters[name] for name in self.names]) - self.centre) @ self.whiten
        return _monomials(z, self.degree) @ self.coefficients


def _monomials(z: jax.Array, degree: int) -> jax.Array:
    factors = np.array(list(itertools.combinations_with_replacement(range(len(z) + 1), degree)))
    return jnp.append(z, 1)[factors].prod(axis=1)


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
