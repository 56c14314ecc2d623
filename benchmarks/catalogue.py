"""The problems that `run` is scored on, each with a reference and a budget."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import softmax

import cesjax
from benchmarks import cases, error_models, families, published
from benchmarks.cases import Case, gold_standard
from cesjax.models import Example, darcy, lorenz63, lorenz96
from cesjax.models.averaging import AveragedModel

DATA_KEY, KEY = jax.random.split(jax.random.key(0))


class Entry(NamedTuple):
    title: str
    build: Callable[[], Case]
    budget: int = 500  # that of `run`, unless the problem may need more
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


def ridge_case() -> Case:
    """The start of a saturating curve on a slope, measured so well that the posterior is a thread.

    Given the rate, the model is linear. So the reference is exact, on a fine grid of rates.
    """
    times, sd, random = np.linspace(0.015, 0.3, 20), 2e-5, np.random.default_rng(0)

    def simulator(x: jax.Array) -> jax.Array:
        return -x[1] * jnp.expm1(-x[0] * times) + x[2] * times

    y = random.normal(simulator(np.array([0.2, 2.3, 0.4])), sd)
    scores = random.standard_normal(400_000)
    rates, mean = 0.3 * np.exp(0.5 * scores), np.array([2.0, 0.0])
    design = np.stack(np.broadcast_arrays(-np.expm1(-rates[:, None] * times), times), axis=2) / sd
    precision, gaps = design.mT @ design + np.eye(2), y / sd - design @ mean
    moves = np.linalg.solve(precision, design.mT @ gaps[..., None])
    cost = np.sum((gaps - (design @ moves)[..., 0]) ** 2, axis=1) + np.sum(moves**2, axis=(1, 2))
    rows = random.choice(
        len(rates), 20_000, p=softmax(-(cost + np.linalg.slogdet(precision)[1]) / 2)
    )
    root = np.linalg.cholesky(precision[rows]).mT
    linear = moves[rows] + np.linalg.solve(root, random.standard_normal((len(rows), 2, 1)))
    prior = {"rate": cesjax.LogNormal(np.log(0.3), 0.5), "sizes": cesjax.Normal(mean, 1)}
    problem = cesjax.Problem(
        lambda p: simulator(jnp.append(p["rate"], p["sizes"])), prior, y, noise_sd=sd
    )
    return Case(problem, np.column_stack([rates[rows], mean + linear[..., 0]]))


def long_average_case(example: Example, points: int, times_longer: int) -> Case:
    """The posterior under a regression on much longer averages, without any emulator.

    Passes of shorter averages first widen the design from the truth to the posterior. All is in
    physical units, in which the energy balances of Lorenz '96 are straight.
    """
    problem, truth, model = example
    prior, random = problem.prior, np.random.default_rng(0)
    latent = prior.to_latent(truth) + 0.03 * random.standard_normal((points, prior.size))
    draws = prior.physical_values(np.asarray(latent))
    long_runs = []
    for longer in (1, 1, 2, times_longer, times_longer):
        design = 1.4 * random.choice(draws, points, replace=False) - 0.4 * draws.mean(axis=0)
        long_model = dataclasses.replace(model, window=longer * model.window)
        outputs = _averages(long_model, prior.unflatten(design), random.integers(2**30))
        if curved := longer == times_longer:
            # A run far from the data would bend the fit where the posterior is.
            near = np.sum(problem.residuals(outputs) ** 2, axis=1) < 200
            long_runs.append((design[near], outputs[near]))
            design, outputs = map(np.vstack, zip(*long_runs))
        draws = _regression_posterior(random, problem, design, outputs, curved)
    return Case(problem, draws)


def _averages(model: AveragedModel, parameters: dict[str, np.ndarray], seed: int) -> np.ndarray:
    keys = jax.random.split(jax.random.key(seed), len(next(iter(parameters.values()))))
    return np.asarray(jax.jit(jax.vmap(model))(parameters, jax.vmap(model.initial_state)(keys))[0])


def _regression_posterior(
    random: np.random.Generator,
    problem: cesjax.Problem,
    design: np.ndarray,
    outputs: np.ndarray,
    curved: bool,
) -> np.ndarray:
    """By importance sampling from Student's t, refitted a few times.

    A `curved` regression is quadratic in the parameters, and in each latent coordinate.
    """
    prior, whiten = problem.prior, np.linalg.inv(np.linalg.cholesky(np.cov(design.T))).T

    @jax.jit
    @jax.vmap
    def terms_and_log_prior(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        # The parameters are independent, so the Jacobian is diagonal.
        u, slopes = jax.jvp(
            lambda x: prior.to_latent(prior.unflatten(x)), (x,), (jnp.ones_like(x),)
        )
        z = jnp.append((x - design.mean(axis=0)) @ whiten, 1)
        terms = jnp.hstack([jnp.outer(z, z)[np.triu_indices(len(z))], u, u**2]) if curved else z
        return terms, jnp.sum(jnp.log(slopes) - u**2 / 2)

    terms = np.asarray(terms_and_log_prior(design)[0])
    fit, draws = np.linalg.lstsq(terms, outputs, rcond=1e-9)[0], design
    miss = np.sqrt(np.mean(problem.likelihood.noise.whiten(terms @ fit - outputs) ** 2))
    # In standard form, since SciPy takes the covariance of a thin posterior for a singular one.
    proposal = stats.multivariate_t(np.zeros(prior.size), df=4, seed=random)
    for _ in range(4):
        standard = proposal.rvs(500_000)
        tried = draws.mean(axis=0) + standard @ np.linalg.cholesky(np.cov(draws.T)).T
        terms, log_prior = jax.device_get(terms_and_log_prior(tried))
        log_weights = log_prior - np.sum(problem.residuals(terms @ fit) ** 2, axis=1) / 2
        weights = softmax(np.nan_to_num(log_weights - proposal.logpdf(standard), nan=-np.inf))
        draws = random.choice(tried, 20_000, p=weights)
    effective = 1 / np.sum(weights**2)
    print(f"Regression misses by {miss:.2f} noise sd; {effective:.0f} draws.", file=sys.stderr)
    return draws


def _nist(name: str, budget: int = 500) -> Entry:
    return Entry(f"{name} (NIST)", functools.partial(cases.nist, name), budget)


def _lorenz63() -> Case:
    """The data are the mean of many windows plus noise, since rounding would change any one."""
    example, random = lorenz63.example(DATA_KEY), np.random.default_rng(0)
    windows = _averages(example.model, {k: np.full(4000, x) for k, x in example.truth.items()}, 0)
    cov, old = np.cov(windows.T), example.problem
    y = windows.mean(axis=0) + np.linalg.cholesky(cov) @ random.standard_normal(len(cov))
    problem = cesjax.Problem(old.simulator, old.prior, y, noise_cov=cov)
    return long_average_case(example._replace(problem=problem), 512, 200)


def _lorenz96() -> Case:
    return long_average_case(lorenz96.example(DATA_KEY), 96, 15)


# By the table that they are in.
TABLES = {
    "accuracy": {
        "zheng": Entry("Zheng, histone methylation, p = 45", published.zheng, 3500),
        "hymod": Entry("HYMOD, rainfall and runoff, p = 5", published.hymod),
        "climate": Entry("two-layer climate model, p = 8", published.climate),
        "sneyd": Entry("Sneyd, an ion channel, p = 14", published.sneyd, 1300),
        "darcy": Entry("Darcy, p = 10", darcy_case, public=False),
        "Thurber": _nist("Thurber", 1500),
        "lotka_volterra": Entry("Lotka–Volterra (sbibm)", cases.lotka_volterra),
        **{name: _nist(name) for name in ("Misra1a", "BoxBOD", "Rat43", "Kirby2")},
        "eight_schools": Entry("eight schools (posteriordb)", cases.eight_schools),
        "kilpisjarvi": Entry("Kilpisjärvi (posteriordb)", cases.kilpisjarvi),
        "bounded_linear": Entry("bounded linear (sbibm)", cases.bounded_linear),
        "two_modes": Entry("two modes", two_modes_case, public=False),
        "lynx_hare": Entry("lynx–hare (posteriordb)", cases.lynx_hare),
        "lorenz63": Entry("Lorenz '63", _lorenz63, 600, public=False),
        "lorenz96": Entry("Lorenz '96", _lorenz96, 1500, public=False),
    },
    "economy": {"Rat42": Entry("Rat42 (NIST)", cases.rat42, public=False)},
    "ridge": {"ridge": Entry("a thin, curved ridge", ridge_case, 800, public=False)},
    "directions": {
        f"{kind}_{size}_{directions}": Entry(
            f"{directions} {kind} directions, p = {size}",
            functools.partial(families.family_case, kind, size, directions),
            3000,
            public=False,
        )
        for kind, size, directions in families.MEMBERS
    },
    "likelihoods": {
        "influenza": Entry("influenza in a school, `NegativeBinomial`", error_models.influenza),
        "sir": Entry("SIR epidemic (sbibm), `Binomial`", error_models.sir),
        "outliers": Entry(
            "a curve with 10% outliers, `StudentT`", error_models.outliers, public=False
        ),
        "hymod_student": Entry(
            "HYMOD, proportional and autocorrelated `StudentT`", error_models.hymod_student
        ),
        "climate_autocorrelated": Entry(
            "two-layer climate model, autocorrelated `Gaussian`",
            error_models.climate_autocorrelated,
        ),
        "spectrum": Entry(
            "a spectrum of four peaks, `Poisson`", error_models.spectrum, 2000, public=False
        ),
    },
}
CATALOGUE = {name: entry for table in TABLES.values() for name, entry in table.items()}
