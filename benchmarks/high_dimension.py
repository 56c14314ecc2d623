"""Problems with many parameters or outputs, and their references."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize
from scipy.special import softmax

import cesjax
from benchmarks import cases
from benchmarks.cases import Case
from benchmarks.catalogue import DATA_KEY, KEY
from cesjax.models import darcy
from cesjax.models.linear import Linear


def linear_case(size: int = 200, outputs: int = 100) -> Case:
    """A dense random matrix, so that the data inform as many directions as there are outputs."""
    random = np.random.default_rng(0)
    model = Linear(random.standard_normal((outputs, size)) / size**0.5)
    y = model(random.standard_normal(size)) + 0.1 * random.standard_normal(outputs)
    exact = model.posterior(y, 0.01 * np.eye(outputs), np.zeros(size), np.eye(size))
    problem = cesjax.Problem(model, cesjax.Normal(np.zeros(size), 1), y, noise_sd=0.1)
    return Case(problem, random.multivariate_normal(*exact, 200_000))


def darcy_case() -> Case:
    """The reference is NUTS on the true model, differentiated through its linear solve.

    It needs so many draws because sampling error alone spreads 256 principal axes by ± √(256/n).
    """
    problem, _, model = darcy.example(DATA_KEY, modes=256, prior_sd=1.0)

    def residuals(theta: jax.Array) -> jax.Array:
        a = model.permeability(theta)

        def operator(inner: jax.Array) -> jax.Array:
            p = jnp.pad(inner, 1)
            down = jnp.diff((a[1:] + a[:-1]) * jnp.diff(p, axis=0), axis=0)[:, 1:-1]
            across = jnp.diff((a[:, 1:] + a[:, :-1]) * jnp.diff(p, axis=1), axis=1)[1:-1]
            return -(down + across) * (len(a) - 1) ** 2 / 2

        def solve(_: object, source: jax.Array) -> jax.Array:
            return darcy.solve_pressure(a, jnp.pad(source, 1))[1:-1, 1:-1]

        source = jnp.ones((len(a) - 2,) * 2)
        pressure = jax.lax.custom_linear_solve(operator, source, solve, symmetric=True)
        return problem.residuals(jnp.pad(pressure, 1).ravel()[model.points])

    mode, slopes_at = np.zeros(256), jax.jit(jax.jacfwd(residuals))
    for _ in range(8):  # Gauss–Newton, for the mass matrix
        slopes = slopes_at(mode)
        covariance = np.linalg.inv(slopes.T @ slopes + np.eye(256))
        mode -= covariance @ (slopes.T @ problem.residuals(jax.jit(model)(mode)) + mode)
    factor = np.linalg.cholesky(covariance)

    def log_density(z: jax.Array) -> jax.Array:
        theta = mode + factor @ z
        return -(jnp.sum(residuals(theta) ** 2) + theta @ theta) / 2

    def chain(key: jax.Array) -> jax.Array:
        def step(state: object, key: jax.Array) -> tuple[object, jax.Array]:
            state, _ = nuts.step(key, state)
            return state, state.position

        nuts, start = (
            blackjax.nuts(log_density, 0.35, jnp.ones(256), max_num_doublings=3),
            jax.random.normal(key, (256,)),
        )
        return jax.lax.scan(step, nuts.init(start), jax.random.split(key, 10_100))[1][100:]

    draws = jax.jit(jax.vmap(chain))(jax.random.split(KEY, 16))
    if not (rhat := blackjax.diagnostics.potential_scale_reduction(draws).max()) < 1.01:
        raise RuntimeError(f"The reference chains have not mixed: R-hat is {rhat}.")
    return Case(problem, mode + np.reshape(draws, (-1, 256)) @ factor.T)


def long_signal_case(outputs: int = 100_000) -> Case:
    """A damped wave on a slope. The reference weighs draws from a widened Laplace approximation."""
    times, random = np.linspace(0, 3, outputs), np.random.default_rng(0)
    mean, sd = np.array([1, 0.5, 3, 0, 0]), np.array([0.3, 0.15, 0.4, 0.5, 0.3])

    def simulator(x: jax.Array) -> jax.Array:
        return x[0] * jnp.exp(-x[1] * times) * jnp.sin(x[2] * times + x[3]) + x[4] * times

    truth = random.normal(mean, sd)
    y = np.asarray(simulator(truth)) + 0.5 * random.standard_normal(outputs)

    def scores(x: jax.Array) -> jax.Array:
        return jnp.append((simulator(x) - y) / 0.5, (x - mean) / sd)

    fit, z = optimize.least_squares(jax.jit(scores), truth), random.normal(0, 1.2, (16_000, 5))
    draws = fit.x + z @ np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac)).T
    cost = np.asarray(jax.lax.map(lambda x: jnp.sum(scores(x) ** 2), draws))
    reference = random.choice(draws, 20_000, p=softmax((np.sum(z**2, axis=1) / 1.44 - cost) / 2))
    return Case(cesjax.Problem(simulator, cesjax.Normal(mean, sd), y, noise_sd=0.5), reference)


# Each has a title, its case and a budget.
LARGE = {
    "linear_200": ("linear, p = 200, d = 100", linear_case, 1500),
    "darcy_256": ("Darcy, all 256 modes, prior sd 1", darcy_case, 3000),
    "long_signal": ("a signal, d = 100,000", long_signal_case, 500),
}


def poisson_outputs(theta: np.ndarray) -> np.ndarray:
    """Aristoff and Bangerth's model: bilinear elements on 32 × 32 cells, at 13 × 13 points."""
    a = np.kron(theta.reshape(8, 8).T, np.ones((4, 4))) / 6  # indexed by x, then y
    inside, bands = np.arange(31), np.zeros((33, 31, 31))
    bands[0] = 4 * (a[1:, 1:] + a[1:, :-1] + a[:-1, 1:] + a[:-1, :-1])
    bands[1] = -(a[1:, 1:] + a[:-1, 1:]) * (inside < 30)
    bands[30] = -2 * a[1:, :-1] * (inside > 0)
    bands[31] = -(a[1:, 1:] + a[1:, :-1])
    bands[32] = -2 * a[1:, 1:] * (inside < 30)
    u = linalg.solveh_banded(bands.reshape(33, -1), np.full(961, 10 / 1024), lower=True)
    hats = np.maximum(1 - np.abs(32 * np.arange(1, 14)[:, None] / 14 - (inside + 1)), 0)
    return (hats @ u.reshape(31, 31) @ hats.T).ravel()


def poisson64() -> tuple[cesjax.Problem, np.ndarray]:
    """The problem, and the published posterior means."""
    folder = cases.folder() / "poisson64"
    data = np.load(folder / "data.npz")
    np.testing.assert_allclose(poisson_outputs(data["test_theta"][3]), data["test_z"][3], atol=1e-9)
    prior = cesjax.LogNormal(np.full(64, 4.0), 2)
    problem = cesjax.Problem(cesjax.external(poisson_outputs), prior, data["z_hat"], noise_sd=0.05)
    return problem, np.loadtxt(folder / "posterior_means.csv", delimiter=",", skiprows=1)[:, 1]
