"""Kinetic models under bounds eight decades apart.

The parameters are the logarithms of the constants, to base 10. None has a reference posterior, so
the best run is compared with the best fit that is known.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.scipy.linalg import expm
from scipy.optimize import least_squares

import cesjax
from benchmarks import published

SNEYD_SD, SNEYD_BEST = 0.022665679544462, 134.767  # as published


class Kinetics(NamedTuple):
    problem: cesjax.Problem
    sd: np.ndarray | float  # in which the chi-squares are measured
    best: float


def _made_up(simulator: Callable, truth: list[float], low: float, sd: float) -> Kinetics:
    """The best fit is that which least squares reaches from the truth."""
    model, start = jax.jit(lambda x: simulator(10**x)), np.log10(truth)
    y = np.random.default_rng(0).normal(model(start), sd)
    fit = least_squares(lambda x: (model(x) - y) / sd, start, bounds=(low, low + 8))
    prior = cesjax.Uniform(np.full(len(truth), low), low + 8)
    return Kinetics(cesjax.Problem(model, prior, y, noise_sd=sd), sd, 2 * fit.cost)


def network() -> Kinetics:
    """Thirteen first-order reactions among six species, all of which are measured."""
    pairs = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)]
    moves = [*pairs, *(pair[::-1] for pair in pairs), (0, 2), (1, 4), (5, 0)]
    times = np.geomspace(0.05, 30, 12)

    def simulator(rates: jax.Array) -> jax.Array:
        flows = published.markov_generator(6, dict(zip(moves, rates)))
        return jax.vmap(lambda t: expm(flows * t, max_squarings=32)[:, 0])(times).ravel()

    truth = [3, 0.8, 1.5, 0.3, 0.6, 1, 0.2, 0.5, 0.1, 0.15, 0.4, 0.25, 0.05]
    return _made_up(simulator, truth, -5, 0.01)


def enzyme() -> Kinetics:
    """The rate of two isoenzymes, with inhibition by the substrate and by a drug."""
    substrate, drug = (x.ravel() for x in np.meshgrid(np.geomspace(0.01, 300, 12), [0, 0.3, 3, 30]))

    def simulator(k: jax.Array) -> jax.Array:
        first = k[1] * (1 + drug / k[2]) + substrate * (1 + drug / k[3] + substrate / k[4])
        second = k[6] * (1 + drug / k[7]) + substrate
        return substrate * (k[0] / first + k[5] / second)

    return _made_up(simulator, [2, 0.2, 0.5, 4, 15, 1, 20, 8], -3, 0.02)


def sneyd(known_sd: bool) -> Kinetics:
    narrow = published.sneyd().problem
    noise = SNEYD_SD if known_sd else cesjax.LogNormal(np.log(0.1), 5.0)
    problem = cesjax.Problem(
        lambda x: narrow.simulator.function(10**x),
        cesjax.Uniform(np.full(14, -3.0), 5),
        narrow.y,
        noise_sd=noise,
    )
    return Kinetics(problem, SNEYD_SD, SNEYD_BEST)


MODELS = {
    "network": network,
    "enzyme": enzyme,
    "sneyd": lambda: sneyd(known_sd=True),
    "sneyd_unknown_sd": lambda: sneyd(known_sd=False),
}
