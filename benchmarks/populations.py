"""Populations of subjects who each took one dose of theophylline."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import cesjax
from benchmarks.cases import Case, table
from cesjax.samplers.chains import mixing

CENTRE, NOISE_SD = np.log([1.5, 0.04, 0.5]), 0.7
TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def concentration(dose: float, times: np.ndarray, p: dict[str, jax.Array]) -> jax.Array:
    absorption, clearance, volume = jnp.exp(p["x"])
    decays = jnp.exp(-clearance / volume * times) - jnp.exp(-absorption * times)
    return dose * absorption / (volume * absorption - clearance) * decays


def _population(simulators: list, data: list[np.ndarray]) -> cesjax.Population:
    start = {"x": cesjax.Normal(CENTRE, 0.6)}
    return cesjax.Population(
        [cesjax.Problem(f, start, y, noise_sd=NOISE_SD) for f, y in zip(simulators, data)],
        {"mu": cesjax.Normal(CENTRE, 0.5), "tau": cesjax.LogNormal(np.full(3, np.log(0.3)), 0.6)},
        lambda h: {"x": cesjax.Normal(h["mu"], h["tau"])},
    )


def theophylline() -> Case:
    """Twelve real subjects, each with a dose and times of their own."""
    rows = table("theophylline/data.csv")
    subjects = [rows[(rows[:, 0] == x) & (rows[:, 3] > 0)] for x in np.unique(rows[:, 0])]
    simulators = [functools.partial(concentration, x[0, 2], x[:, 3]) for x in subjects]
    population = _population(simulators, [x[:, 4] for x in subjects])
    return Case(population, table("theophylline/reference_draws.csv"))


def one_simulator(count: int) -> Case:
    """Made-up subjects like the real ones, who all have the same dose and times."""
    random, simulator = np.random.default_rng(0), functools.partial(concentration, 4.5, TIMES)
    simulate = jax.jit(jax.vmap(jax.vmap(lambda x: simulator({"x": x}))))
    truth = random.normal([0.45, -3.2, -0.78], [0.6, 0.27, 0.17], (count, 3))
    data = random.normal(simulate(truth[None])[0], NOISE_SD)
    return Case(_population([simulator] * count, list(data)), _gibbs(random, simulate, data, truth))


def _gibbs(
    random: np.random.Generator, simulate: object, data: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Draws of mu and tau by Metropolis within Gibbs, on the simulator itself."""

    def misfit(x: np.ndarray) -> np.ndarray:
        return np.sum((np.asarray(simulate(x)) - data) ** 2, axis=2) / NOISE_SD**2 / 2

    def tau_cost(logs: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return len(data) * logs + squares * np.exp(-2 * logs) / 2 + (logs - np.log(0.3)) ** 2 / 0.72

    x, logs, draws = np.tile(x, (32, 1, 1)), np.full((32, 1, 3), np.log(0.3)), []
    cost = misfit(x)
    for _ in range(8000):
        precision = len(data) * np.exp(-2 * logs) + 4
        mean = (x.sum(axis=1, keepdims=True) * np.exp(-2 * logs) + 4 * CENTRE) / precision
        mu = random.normal(mean, precision**-0.5)
        squares = np.sum((x - mu) ** 2, axis=1, keepdims=True)
        tried = random.normal(logs, 1.5 / len(data) ** 0.5)
        rise = tau_cost(tried, squares) - tau_cost(logs, squares)
        logs = np.where(rise < random.exponential(size=rise.shape), tried, logs)
        new = misfit(tried := random.normal(x, [0.17, 0.1, 0.05]))
        rise = new - cost + np.sum(((tried - mu) ** 2 - (x - mu) ** 2) * np.exp(-2 * logs), 2) / 2
        taken = rise < random.exponential(size=rise.shape)
        x, cost = np.where(taken[..., None], tried, x), np.where(taken, new, cost)
        draws.append(np.hstack([mu[:, 0], np.exp(logs[:, 0])]))
    draws = np.stack(draws[1000::10], axis=1)
    if mixing(draws)[0].max() > 1.01:
        raise RuntimeError("The reference chains have not mixed.")
    return draws.reshape(-1, 6)
